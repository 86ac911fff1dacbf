"""The main view: one layer of one predictor on the map, and what a clicked unit was conditioned on."""

from collections.abc import Hashable
from contextlib import suppress
from html import escape
from typing import Protocol

import ipywidgets as ipw
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from traitlets.utils.bunch import Bunch

from spreg_tidy import SpregTidyError, plots

from .canvas import Map, Scale, encode
from .chrome import View, control, html_table, note, picture, png, row
from .scene import SCORES, Choice, Scene

LAYERS = ("prediction", "standard error", "interval width", "residual", "observed", "difference")
DEFAULTS = {"X": "X", "XW": "TC", "XWy": "BP"}
KNOWS = {"X": "own covariates", "XW": "and neighbours' covariates", "XWy": "and neighbours' responses"}
SCORED_AT_ONCE = 2000  # with more units than this, scoring every predictor waits for a click


class State(Protocol):
    """What the view reads from the explorer, whose docstring describes these."""

    model: str
    predictor: str
    layer: str
    level: float
    other: Choice
    side_by_side: bool
    period: Hashable

    @property
    def code(self) -> str: ...

    @property
    def result(self) -> pd.DataFrame: ...


class PredictionView(View):
    """Draws the state that the explorer holds in its traits."""

    def __init__(self, state: State, scene: Scene) -> None:
        super().__init__()
        self.state = state
        self.scene = scene
        self._scales: dict[str, Scale] = {}
        self._scores: dict[tuple[Choice, float], list[float]] = {}
        self._make_controls()
        self.knows = ipw.HTML()
        self.detail = ipw.HTML()
        self.table = ipw.HTML()
        self.code = ipw.HTML()
        self.map: Map | None = None
        if scene.geometry is not None:
            units = scene.visible(scene.periods[0] if scene.periods else None)
            self.map = Map(geometry=encode(scene.geometry, scene.fresh[units]))
        self.plot = picture()
        self.children = self._arranged()
        for widget in (self.rescale, self.show_scores, self.show_code):
            widget.observe(self.refresh, "value")
        if self.map is not None:
            self.map.observe(self.refresh, "selection")

    def _make_controls(self) -> None:
        scene = self.scene
        self.model = control(ipw.Dropdown, "Model", options=list(scene.models))
        self.condset = control(
            ipw.ToggleButtons,
            "Condition on",
            options=list(DEFAULTS),
            tooltips=list(KNOWS.values()),
            style={"button_width": "56px"},
        )
        self.predictor = control(ipw.Dropdown, "Predictor")
        self.layer = control(ipw.Dropdown, "Layer", options=LAYERS)
        self.level = control(
            ipw.FloatSlider,
            "Level",
            "230px",
            min=0.5,
            max=0.99,
            step=0.01,
            continuous_update=False,
            readout_format=".0%",
        )
        # Without periods it is never shown, and a slider cannot hold None.
        kind = ipw.SelectionSlider if scene.periods else ipw.Dropdown
        self.period = control(kind, "Period", "340px", options=[(str(p), p) for p in scene.periods])
        self.other = control(ipw.Dropdown, "Compare with")
        self.side_by_side = control(ipw.Checkbox, "Side by side", indent=False)
        self.rescale = control(ipw.Checkbox, "Fit colours to this view", indent=False)
        quick = len(scene.rows) <= SCORED_AT_ONCE and all(res.method != "bayes" for res in scene.models.values())
        self.show_scores = control(ipw.ToggleButton, "Scores", value=quick)
        self.show_code = control(ipw.ToggleButton, "Show code")

    def _arranged(self) -> list[ipw.Widget]:
        """The widgets from top to bottom, without the controls that have no use for this scene."""
        above = [self.condset, self.predictor, self.layer, self.level]
        if len(self.scene.models) > 1:
            above.insert(0, self.model)
        below = [self.other]
        if self.map is not None:
            below += [self.side_by_side, self.rescale]
        below += [self.show_scores, self.show_code]
        header = [row(*above)]
        if self.scene.periods:
            header.append(self.period)
        display = self.plot if self.map is None else self.map
        return [*header, self.knows, display, self.detail, row(*below), self.status, self.code, self.table]

    def title(self, choice: Choice) -> str:
        """The predictor's name, after the model's if there are several models."""
        model, predictor = choice
        return f"{model} · {predictor}" if len(self.scene.models) > 1 else predictor

    def values(self, choice: Choice, layer: str, level: float) -> np.ndarray:
        """One layer's value for each unit of the scene."""
        scene = self.scene
        if layer == "observed":
            return scene.observed
        if layer == "interval width":
            return scene.column(choice, level, ".upper") - scene.column(choice, level, ".lower")
        values = scene.column(choice, level, ".se_fit" if layer == "standard error" else ".fitted")
        if layer == "difference":
            return values - scene.column(self.state.other, level, ".fitted")
        return scene.observed - values if layer == "residual" else values

    def _scale(self, layer: str, shown: list[np.ndarray]) -> Scale:
        """The layer's colour scale. It is kept, unless the user asks otherwise, so that toggles can be compared."""
        diverging = layer in ("residual", "difference")
        is_response = layer in ("prediction", "observed")
        colours = "viridis" if is_response else "magma_r"
        if self.rescale.value:
            return Scale.over(shown, diverging, colours=colours)
        if layer not in self._scales:
            covered = [self.scene.observed] if is_response else shown + self._default_values(layer)
            scale = Scale.over(covered, diverging, colours=colours)
            self._scales[layer] = Scale(0.0, scale.high, colours) if layer == "interval width" else scale
        return self._scales[layer]

    def _default_values(self, layer: str) -> list[np.ndarray]:
        """The layer under the default predictors, which its scale should hold. Intervals are at their widest."""
        level = 0.99 if layer == "interval width" else self.state.level
        values = []
        for name in ("TC", "BP"):
            with suppress(SpregTidyError):  # a scenario has no BP
                values.append(self.values((self.state.model, name), layer, level))
        return values

    def panes(self) -> tuple[Scale, list[tuple[str, np.ndarray]]]:
        """The scale, and each pane's title and values."""
        state = self.state
        layer = state.layer
        choice = (state.model, state.predictor)
        if layer == "difference":
            wanted = [(f"{self.title(choice)} minus {self.title(state.other)}", choice, layer)]
        elif layer == "observed":
            wanted = [("Observed", choice, layer), (f"Prediction, {self.title(choice)}", choice, "prediction")]
        else:
            wanted = [(f"{layer.capitalize()}, {self.title(one)}", one, layer) for one in (choice, state.other)]
        if not state.side_by_side:
            wanted = wanted[:1]
        shown = [(title, self.values(one, its_layer, state.level)) for title, one, its_layer in wanted]
        scale = self._scale(layer, [values for _, values in shown])
        when = f", {state.period}" if self.scene.periods else ""
        return scale, [(title + when, self.scene.on_map(values, state.period)) for title, values in shown]

    def refresh(self, change: Bunch | None = None) -> None:
        """Redraw everything from the current state."""
        state = self.state
        predictor = self.scene.predictor(state.predictor)
        self.knows.value = f"<b>{escape(predictor.name)}</b> {note(predictor.description)}"
        self.code.value = f"<pre>{escape(state.code)}</pre>" if self.show_code.value else ""
        with self.working():
            if self.map is None:
                self.plot.value = png(self.draw, (7, 3.6))
                self.detail.value = html_table(pd.DataFrame(state.result).filter(regex=r"^\.").head(15))
            elif self.map.selection and (unit := self.scene.visible(state.period)[self.map.selection[0]]) >= 0:
                self._explain(self.map, int(unit))
            else:
                scale, shown = self.panes()
                self.map.panes = [scale.pane(title, values) for title, values in shown]
                self.detail.value = note("Click a unit to see what its prediction was conditioned on.")
            self.table.value = self._score_table() if self.show_scores.value else ""

    def failed(self) -> None:
        self.detail.value = ""
        self.table.value = ""
        self.plot.value = b""
        if self.map is not None:
            self.map.panes = [Scale(0, 1).pane("No prediction", np.nan * self.scene.visible(self.state.period))]

    def _explain(self, canvas: Map, unit: int) -> None:
        """Map the weight of each response in one unit's prediction, and describe that prediction."""
        state = self.state
        scene = self.scene
        label = str(scene.rows["entity"].iloc[unit] if scene.periods else scene.rows.index[unit])
        choices = [(state.model, state.predictor)]
        if state.side_by_side:
            choices.append(state.other)
        lines = []
        shown = []
        for choice in choices:
            sentence, weights = self._prediction_of(unit, choice)
            lines.append(sentence)
            shown.append((f"Weight in {label}, {self.title(choice)}", scene.on_map(weights, state.period)))
        truth = "" if np.isnan(scene.observed[unit]) else f"Observed {scene.observed[unit]:.5g}."
        self.detail.value = " ".join([f"<b>{escape(label)}</b>:", *lines, truth, note("Click it again to go back.")])
        scale = Scale.over([weights for _, weights in shown], diverging=True, tails=0)
        canvas.panes = [scale.pane(title, values, "not used") for title, values in shown]

    def _prediction_of(self, unit: int, choice: Choice) -> tuple[str, np.ndarray]:
        """A sentence on one unit's prediction, and each response's weight in it, with NaN for those not used."""
        scene = self.scene
        level = self.state.level
        value = scene.column(choice, level, ".fitted")[unit]
        if np.isnan(value):
            return "It lacks a covariate, so it has no prediction.", np.full(len(scene.rows), np.nan)
        lower = scene.column(choice, level, ".lower")[unit]
        upper = scene.column(choice, level, ".upper")[unit]
        weights = scene.weights(choice, unit)
        weights[np.abs(weights) <= 1e-12] = np.nan
        used = int((~np.isnan(weights)).sum())
        source = f"the responses of {used:,} units" if used else "no response"
        sentence = (
            f"{escape(self.title(choice))} predicts <b>{value:.5g}</b> ({level:.0%} interval {lower:.5g} to "
            f"{upper:.5g}) from {source}."
        )
        return sentence, weights

    def _score_table(self) -> str:
        """The scores of every predictor of the current model, as HTML."""
        state = self.state
        columns = {}
        for name in self.scene.names(state.model):
            key = ((state.model, name), state.level)
            if key not in self._scores:
                try:
                    self._scores[key] = self.scene.scores(*key)
                except Exception:  # choosing that predictor shows why
                    self._scores[key] = [np.nan] * len(SCORES)
            columns[name] = self._scores[key]
        held_out = self.scene.held_out.sum()
        heading = f"{held_out:,} new units" if held_out else "Leave one out"
        table = pd.DataFrame(columns, list(SCORES.values())).rename_axis(heading)
        return html_table(table, state.predictor)

    def draw(self, figure: Figure) -> None:
        """The current view as a still picture."""
        scene = self.scene
        state = self.state
        scale, shown = self.panes()
        if scene.geometry is None:
            left, right = figure.subplots(1, 2)
            predicted = self.values((state.model, state.predictor), "prediction", state.level)
            plots.observed_predicted(scene.observed, predicted, ax=left)
            title, values = shown[0]
            right.hist(values[np.isfinite(values)], 20)
            right.set_title(title, parse_math=False)
            return
        frame = scene.geometry.to_frame()
        thinned = slice(None, None, len(frame) // 20_000 + 1)
        if len(frame) > 5000:  # so many polygons would take matplotlib minutes
            frame = frame[thinned].set_geometry(frame[thinned].representative_point().array)
        for ax, (title, values) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            named = frame.assign(**{state.layer: values[thinned]})
            plots.map(named, state.layer, ax=ax, limits=(scale.low, scale.high), cmap=scale.colours)
            ax.set_title(title, parse_math=False)
