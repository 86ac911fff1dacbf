"""The Scenario tab: change a covariate in some units, and see where the effect lands."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import ipywidgets as ipw
import numpy as np
import pandas as pd
import traitlets
from traitlets.utils.bunch import Bunch

from .colours import DIVERGING, scale_over
from .effect_tables import most_affected, totals_table
from .effects import Baseline, Effects, Total
from .errors import ExplorerError, collected_warnings
from .layers import with_period
from .matching import matching_rows
from .memo import Memo
from .page import Control, Fact, Page, Pane, labelled
from .scenario_code import scenario_code
from .scene import Scene
from .state import State
from .tab import Host, Tab, level_control, map_controls, model_controls, period_controls, put_cautions, put_places
from .units import Units
from .words import counted, number, percent, span

LAYERS = ("direct and spillover", "change", "per cent", "standard error")
HOW = ("units", "per cent")
CLICKS = {"to change": "change", "to total": "total"}


class _Slider(ipw.FloatSlider):
    """A slider that grows to hold any value that it is given."""

    min: float
    max: float

    @traitlets.validate("value")
    def _validate_value(self, proposal: Bunch) -> float:
        if not np.isfinite(proposal.value):
            raise ExplorerError(f"The change is {proposal.value}. Pass a finite number.")
        self.max = max(self.max, abs(proposal.value))
        self.min = min(self.min, -abs(proposal.value))
        return proposal.value


class ScenarioView(Tab):
    """The change in the expected response, over the units of one fit and the new ones.

    Attributes
    ----------
    covariate, change, how, layer, clicks, units
        The controls: set `change.value`, and so on. `how.value` is `"units"` or `"per cent"`. Without a map,
        `units.value` holds the selection.
    """

    name = "scenario"

    def __init__(self, host: Host, scene: Scene, model: str) -> None:
        super().__init__(host, scene)
        self._model = model
        self.res = scene.models[model]
        is_first = model == next(iter(scene.models))
        self._units = scene.units if is_first else Units(self.res, scene.newdata, scene.units.outline)
        self._memo = Memo(16)
        self._changed: list[int] = []  # places
        self._totalled: list[int] = []
        self._data = self.res.data
        numeric = [name for name in self.res.covariates if self._data[name].dtype.kind in "fiu"]
        self.covariate = ipw.Dropdown(options=labelled(numeric))
        self.change = _Slider()
        self.how = ipw.Dropdown(options=HOW)
        self.layer = ipw.Dropdown(options=LAYERS)
        self.clicks = ipw.Dropdown(options=list(CLICKS.values()))
        has_map = self._units.shapes is not None
        labels = [] if has_map else self._baseline(self._state).labels
        self.units = ipw.SelectMultiple(options=[(f"{label}", row) for row, label in enumerate(labels)])
        if numeric:
            self._fit_slider()
        if has_map:
            self._changed = self._middle_place()
        for control in (self.covariate, self.how):
            control.observe(self._fit_slider, "value")
        for control in (self.covariate, self.how, self.change, self.layer, self.clicks):
            control.observe(self.refresh, "value")
        self.units.observe(lambda change: self.select(change.new), "value")

    @property
    def _state(self) -> State:
        return self._settled(self._host.state)

    def _settled(self, state: State) -> State:
        """The state for this model, which may have other periods than the first."""
        periods = self._units.periods or [None]
        return replace(state, model=self._model, period=state.period if state.period in periods else periods[-1])

    def _middle_place(self) -> list[int]:
        """The place that is nearest the middle of the map, so that there is something to look at."""
        with collected_warnings():
            geometry = self._units.geometry(False)
        assert geometry is not None
        candidates = self._units.place[self._units.in_period(self._state.period)]
        boxes = geometry.boxes[candidates]
        distances = np.nan_to_num(np.hypot(*(boxes[:, :2] + boxes[:, 2:]).T), nan=np.inf)
        return [int(candidates[distances.argmin()])]

    def _fit_slider(self, change: Bunch | None = None) -> None:
        """Let the slider span two standard deviations or so each way, or a fifth of each value, in round steps."""
        step = 1.0
        if self.how.value == "units":
            spread = float(self._data[self.covariate.value].astype(float).std()) or 1.0
            step = float(f"{spread / 10:.1g}")
        with self.change.hold_trait_notifications():
            self.change.step = step
            self.change.value = float(f"{10 * step:.1g}")
            self.change.min = -20 * step
            self.change.max = 20 * step

    # The selections.

    def _baseline(self, state: State) -> Baseline:
        return self._memo.get(("baseline", state.period), partial(Baseline, self.res, self._units, state.period))

    def _places_at(self, positions: Iterable[int | np.integer]) -> list[int]:
        places = self._baseline(self._state).places
        return places[self._units.checked_places(positions, len(places))].tolist()

    @property
    def selection(self) -> list[int]:
        """The positions of the changed units: the fit's rows come first, and in a panel only the period's count."""
        return np.flatnonzero(np.isin(self._baseline(self._state).places, self._changed)).tolist()

    def select(self, positions: Iterable[int | np.integer]) -> None:
        """Change the units at these positions."""
        self._changed = self._places_at(positions)
        if self.units.options:
            self.units.value = tuple(self.selection)
        self.refresh()

    def total_over(self, positions: Iterable[int | np.integer]) -> None:
        """Add up the change over the units at these positions, in `totals`."""
        self._totalled = self._places_at(positions)
        self.refresh()

    def take_over(self, other: "ScenarioView") -> None:
        """Make the change that another model's scenario makes, as far as this model has its covariate and units."""
        theirs, changed, totalled = other.picked
        units = matching_rows(theirs.rows, self._units.rows, self._model)

        def own(places: list[int]) -> list[int]:
            found = units[np.isin(theirs.place, places)]
            return np.unique(self._units.place[found[found >= 0]]).tolist()

        self._changed = own(changed)
        self._totalled = own(totalled)
        if self.units.options:
            self.units.value = tuple(self.selection)
        if other.covariate.value in dict(self.covariate.options).values():
            for name in ("covariate", "how", "change", "layer", "clicks"):
                getattr(self, name).value = getattr(other, name).value

    @property
    def picked(self) -> tuple[Units, list[int], list[int]]:
        """The units, with the places that are changed and those that are totalled."""
        return self._units, self._changed, self._totalled

    def take_selection(self, places: list[int]) -> None:
        if self.clicks.value == "change":
            self._changed = places
        else:
            self._totalled = places
        self.refresh()

    def answer(self, name: str, value: Any) -> None:
        if name == "clear":
            self.take_selection([])
        elif name == "all":
            self.take_selection(self._baseline(self._state).places.tolist())
        else:
            super().answer(name, value)

    # The results.

    def _effects(self, state: State) -> Effects | None:
        """None while nothing changes."""
        baseline = self._baseline(state)
        is_changed = np.isin(baseline.places, self._changed)
        if self.covariate.value is None or not is_changed.any() or not self.change.value:
            return None
        settings = (self.covariate.value, self.change.value, self.how.value == "per cent")

        def compute() -> Effects:
            effects = Effects(baseline, *settings, is_changed, state.level)
            effects.percentages  # noqa: B018 (computed here, so that the warnings are kept with it)
            return effects

        return self._memo.get((state.period, state.level, settings, tuple(self._changed)), compute)

    def _totals(self, effects: Effects) -> dict[str, Total]:
        def of(is_member: np.ndarray) -> dict[bool, Total]:
            return self._memo.get((effects, is_member.tobytes()), partial(effects.totals, is_member))

        split = of(effects.is_changed)
        found = {"Changed": split.get(True), "Others": split.get(False)}
        if not effects.is_changed.all():
            found["All"] = of(np.ones_like(effects.is_changed)).get(True)
        is_totalled = np.isin(effects.baseline.places, self._totalled)
        if is_totalled.any():
            found["Totalled"] = of(is_totalled).get(True)
        return {name: total for name, total in found.items() if total is not None}

    @property
    def effect(self) -> pd.Series | None:
        """The change in each unit's expected response, or None if `message` has an error."""
        if self.page(self._state).has_failed:
            return None
        with collected_warnings():
            effects = self._effects(self._state)
            labels = self._baseline(self._state).labels
        return pd.Series(0.0 if effects is None else effects.by_row[".change"].to_numpy(), labels, name="effect")

    def _required_effects(self) -> Effects:
        effects = self._effects(self._state)
        if effects is None:
            raise ExplorerError("Nothing changes yet. Choose units with select(), and set change.value.")
        return effects

    @property
    def result(self) -> pd.DataFrame:
        """What `scenario` returns for the current change."""
        return self._required_effects().by_row.copy()

    @property
    def totals(self) -> pd.DataFrame:
        """The `size`, `change`, `lower`, `upper` and `percentage` for the changed, other, all and totalled units."""
        totals = self._totals(self._required_effects())
        return pd.DataFrame([vars(total) for total in totals.values()], list(totals))

    # The page.

    def _controls(self, state: State, layer: str) -> list[Control]:
        change = self.change
        controls = [
            *model_controls(self.scene, state),
            Control("list", "covariate", "Change", self.covariate.value, self.covariate.options),
            Control("slider", "change", "by", change.value, limits=(change.min, change.max, change.step)),
            Control("list", "how", "", self.how.value, labelled(HOW), ["Change by an amount, or by a percentage"]),
        ]
        if self._units.shapes is None:
            controls.append(Control("several", "units", "in", self.units.value, self.units.options))
        else:
            controls += [
                Control("buttons", "clicks", "Pick units", self.clicks.value, list(CLICKS.items())),
                Control("button", "all", "All"),
                Control("button", "clear", "None"),
                Control("list", "layer", "Layer", layer, labelled(LAYERS, capital=True)),
            ]
        controls += [level_control(state), *period_controls(self._units, state)]
        return controls + map_controls(self._units, state)

    def _fill(self, page: Page, state: State, **changes: Any) -> None:
        state = self._settled(state)
        if self.covariate.value is None:
            page.controls = model_controls(self.scene, state)
            page.lead = "This model has no numeric covariate to change."
            return
        layer = changes.get("layer", self.layer.value)
        page.controls = self._controls(state, layer)
        put_places(page, self.scene, state, self._units)
        page.selects = "many"
        page.selection = self._changed if self.clicks.value == "change" else self._totalled
        page.outlined = self._totalled if self.clicks.value == "change" else self._changed
        page.is_swapped = self.clicks.value == "total"
        page.lead = "Click units, or shift-drag a box. The result is a causal effect only if the model is a causal one."
        effects = self._effects(state)
        if effects is None:
            nothing = np.zeros(len(self._units.labels))
            page.panes = [Pane("No change", nothing, scale_over(nothing, DIVERGING, "continuous"))]
            page.prompt = "Pick some units to change, and an amount."
            return
        columns = self._put_panes(page, state, effects, layer)
        assert page.places is not None
        rows = effects.by_row
        on_map = partial(self._on_map, effects)
        page.tips = [
            Fact(f"Change in {self._response}", on_map(rows[".change"])),
            Fact(f"{percent(state.level)} interval", on_map(rows[".lower"]), on_map(rows[".upper"])),
            Fact("Change, per cent", on_map(effects.percentages)),
            Fact("Expected before", on_map(effects.baseline.expected)),
        ]
        put_cautions(page, self.scene, [self._model])
        if not effects.spills_over:
            page.notes.append(effects.why_no_spillover())
        page.tables = [
            totals_table(effects, self._totals(effects), self._response),
            most_affected(effects, page.places),
        ]
        page.notes += self._standing_total(state, effects.baseline)
        page.code = scenario_code(
            self._host.names, state, self._units, effects, dict(zip(columns, page.panes, strict=True))
        )

    @property
    def _response(self) -> str:
        return self._units.own.attrs["response"]

    def _on_map(self, effects: Effects, values: Any) -> np.ndarray:
        on_map = np.full(len(self._units.labels), np.nan)
        on_map[effects.baseline.places] = values
        return on_map

    def _put_panes(self, page: Page, state: State, effects: Effects, layer: str) -> list[str]:
        """Add the panes, and return the columns of `scenario` that they show."""
        rows = effects.by_row.assign(percentage=effects.percentages)
        titles = {
            ".direct": f"Direct effect on {self._response}",
            ".spillover": f"Spillover on {self._response}",
            ".change": f"Change in {self._response}",
            ".se": f"Standard error of the change in {self._response}",
            "percentage": f"Per cent change in {self._units.own.attrs.get('original', self._response)}",
        }
        if layer == "direct and spillover":
            columns = [".direct", ".spillover"] if effects.spills_over else [".direct"]
        else:
            columns = [{"change": ".change", "per cent": "percentage", "standard error": ".se"}[layer]]
        if layer == "per cent" and rows["percentage"].isna().all():
            page.notes.append("Some expected values are negative, so a percentage of them has no meaning.")
        for column in columns:
            values = self._on_map(effects, rows[column])
            values[np.abs(values) < 1e-12 * np.nanmax(np.abs(values), initial=0.0)] = 0  # it is only rounding
            # Continuous colours span the whole slider, so that a larger change looks larger.
            reach = abs(self.change.max / self.change.value) if state.classes == "continuous" else 1.0
            covered = reach * values[values != 0] if column != ".se" else np.r_[0.0, reach * values]
            scale = scale_over(covered, "plasma" if column == ".se" else DIVERGING, state.classes, tails=0)
            title = titles[column]
            if self._units is self.scene.units:
                title = with_period(self.scene, state, title)
            page.panes.append(Pane(title, values, scale, "unknown"))
        return columns

    def _standing_total(self, state: State, baseline: Baseline) -> list[str]:
        """What the totalled units add up to before the change."""
        is_totalled = np.isin(baseline.places, self._totalled)
        if not is_totalled.any():
            return []
        key = ("standing", state.period, state.level, tuple(self._totalled))
        value, lower, upper = self._memo.get(key, partial(baseline.total, is_totalled, state.level))
        name = self._units.own.attrs.get("original", self._response)
        sentence = (
            f"Before the change, {name} adds up to {number(value)} in the {counted(is_totalled.sum(), 'totalled unit')}"
        )
        if lower == upper:
            return [f"{sentence}, as observed."]
        return [f"{sentence} ({percent(state.level)} interval {span(lower, upper)}), with unknown values predicted."]

    def pages_to_share(self, state: State) -> Iterator[Callable[[], Page]]:
        for layer in LAYERS:
            yield partial(self.page, state, layer=layer)
