"""The main view: one layer of one predictor on the map, and what a clicked unit was conditioned on."""

from html import escape
from typing import Any

import ipywidgets as ipw
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from spreg_tidy import SpregTidyError, plots

from .canvas import Map, Scale, encode
from .chrome import View, control, html_table, note, picture, png, row
from .scene import SCORES, Choice, Scene

LAYERS = ("prediction", "standard error", "interval width", "residual", "observed", "difference")
DEFAULTS = {"X": "X", "XW": "TC", "XWy": "BP"}
KNOWS = {"X": "own covariates", "XW": "and neighbours' covariates", "XWy": "and neighbours' responses"}
SCORED_AT_ONCE = 2000  # with more units than this, scoring every predictor waits for a click


class PredictionView(View):
    """Draws the state that the explorer holds in its traits."""

    def __init__(self, state: Any, scene: Scene) -> None:
        super().__init__()
        self.state, self.scene = state, scene
        self._scales: dict[str, Scale] = {}
        self._scores: dict[tuple[Choice, float], list[float]] = {}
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
        self.knows, self.detail, self.table, self.code = ipw.HTML(), ipw.HTML(), ipw.HTML(), ipw.HTML()
        self.map = (
            None
            if scene.geometry is None
            else Map(
                geometry=encode(scene.geometry, scene.fresh[scene.visible(scene.periods[0] if scene.periods else None)])
            )
        )
        self.plot = picture()
        self.children = [
            row(*[self.model] * (len(scene.models) > 1), self.condset, self.predictor, self.layer, self.level),
            *[self.period] * bool(scene.periods),
            self.knows,
            self.plot if self.map is None else self.map,
            self.detail,
            row(
                self.other,
                *[self.side_by_side, self.rescale] * (self.map is not None),
                self.show_scores,
                self.show_code,
            ),
            self.status,
            self.code,
            self.table,
        ]
        for widget in (self.rescale, self.show_scores, self.show_code):
            widget.observe(self.refresh, "value")
        if self.map is not None:
            self.map.observe(self.refresh, "selection")

    def title(self, choice: Choice) -> str:
        return f"{choice[0]} · {choice[1]}" if len(self.scene.models) > 1 else choice[1]

    def values(self, choice: Choice, layer: str, level: float) -> NDArray[Any]:
        scene = self.scene
        if layer == "observed":
            return scene.observed
        if layer == "interval width":
            return scene.column(choice, level, ".upper") - scene.column(choice, level, ".lower")
        values = scene.column(choice, level, ".se_fit" if layer == "standard error" else ".fitted")
        if layer == "difference":
            return values - scene.column(self.state.other, level, ".fitted")
        return scene.observed - values if layer == "residual" else values

    def _scale(self, layer: str, shown: list[NDArray[Any]]) -> Scale:
        """Each layer keeps one scale, wide enough for the default predictors, so that toggles can be compared."""
        diverging = layer in ("residual", "difference")
        colours = "viridis" if layer in ("prediction", "observed") else "magma_r"
        if self.rescale.value:
            return Scale.over(shown, diverging, colours=colours)
        if layer not in self._scales:
            found = [self.scene.observed] if colours == "viridis" else list(shown)
            for name in ("TC", "BP") * (colours != "viridis"):
                try:
                    found.append(
                        self.values(
                            (self.state.model, name), layer, 0.99 if layer == "interval width" else self.state.level
                        )
                    )
                except SpregTidyError:
                    continue  # a scenario has no BP
            scale = Scale.over(found, diverging, colours=colours)
            self._scales[layer] = Scale(0.0, scale.high, colours) if layer == "interval width" else scale
        return self._scales[layer]

    def panes(self) -> tuple[Scale, list[tuple[str, NDArray[Any]]]]:
        """The scale, and each pane's title and values."""
        state, layer = self.state, self.state.layer
        choice = (state.model, state.predictor)
        if layer == "difference":
            wanted = [(f"{self.title(choice)} minus {self.title(state.other)}", choice, layer)]
        elif layer == "observed":
            wanted = [("Observed", choice, layer), (f"Prediction, {self.title(choice)}", choice, "prediction")]
        else:
            wanted = [(f"{layer.capitalize()}, {self.title(c)}", c, layer) for c in (choice, state.other)]
        shown = [(title, self.values(c, what, state.level)) for title, c, what in wanted[: 1 + state.side_by_side]]
        scale, when = (
            self._scale(layer, [values for _, values in shown]),
            f", {state.period}" * bool(self.scene.periods),
        )
        return scale, [(title + when, self.scene.on_map(values, state.period)) for title, values in shown]

    def refresh(self, change: Any = None) -> None:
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
        self.detail.value = self.table.value = ""
        self.plot.value = b""
        if self.map is not None:
            self.map.panes = [Scale(0, 1).pane("No prediction", np.nan * self.scene.visible(self.state.period))]

    def _explain(self, canvas: Map, unit: int) -> None:
        state, scene, lines, shown = self.state, self.scene, [], []
        label = str(scene.rows["entity"].iloc[unit] if scene.periods else scene.rows.index[unit])
        for choice in [(state.model, state.predictor), state.other][: 1 + state.side_by_side]:
            value, lower, upper = (
                scene.column(choice, state.level, name)[unit] for name in (".fitted", ".lower", ".upper")
            )
            weights = np.zeros(len(scene.rows)) if np.isnan(value) else scene.weights(choice, unit)
            weights[np.abs(weights) <= 1e-12] = np.nan
            used = int((~np.isnan(weights)).sum())
            shown.append((f"Weight in {label}, {self.title(choice)}", scene.on_map(weights, state.period)))
            lines.append(
                f"{escape(self.title(choice))} predicts <b>{value:.5g}</b> ({state.level:.0%} interval {lower:.5g} to "
                f"{upper:.5g}) from {f'the responses of {used:,} units' if used else 'no response'}."
                if not np.isnan(value)
                else "It lacks a covariate, so it has no prediction."
            )
        truth = "" if np.isnan(scene.observed[unit]) else f"Observed {scene.observed[unit]:.5g}."
        self.detail.value = " ".join([f"<b>{escape(label)}</b>:", *lines, truth, note("Click it again to go back.")])
        scale = Scale.over([weights for _, weights in shown], diverging=True, tails=0)
        canvas.panes = [scale.pane(title, values, "not used") for title, values in shown]

    def _score_table(self) -> str:
        state, columns = self.state, {}
        for name in self.scene.names(state.model):
            key = ((state.model, name), state.level)
            if key not in self._scores:
                try:
                    self._scores[key] = self.scene.scores(*key)
                except Exception:  # choosing that predictor shows why
                    self._scores[key] = [np.nan] * len(SCORES)
            columns[name] = self._scores[key]
        held = self.scene.held_out.sum()
        table = pd.DataFrame(columns, list(SCORES.values())).rename_axis(
            f"{held:,} new units" if held else "Leave one out"
        )
        return html_table(table, state.predictor)

    def draw(self, figure: Figure) -> None:
        """The current view as a still picture."""
        scene, state = self.scene, self.state
        scale, shown = self.panes()
        if scene.geometry is None:
            left, right = figure.subplots(1, 2)
            plots.observed_predicted(
                scene.observed, self.values((state.model, state.predictor), "prediction", state.level), ax=left
            )
            title, values = shown[0]
            right.hist(values[np.isfinite(values)], 20)
            right.set_title(title, parse_math=False)
            return
        frame = scene.geometry.to_frame()
        some = slice(None, None, len(frame) // 20_000 + 1)
        if len(frame) > 5000:  # so many polygons would take matplotlib minutes
            frame = frame[some].set_geometry(frame[some].representative_point().array)
        for ax, (title, values) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
            named = frame.assign(**{state.layer: values[some]})
            plots.map(named, state.layer, ax=ax, limits=(scale.low, scale.high), cmap=scale.colours)
            ax.set_title(title, parse_math=False)
