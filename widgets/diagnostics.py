"""The Diagnostics tab: is there a pattern left in the residuals, and where? Its plots and its map share a selection."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import ipywidgets as ipw
import numpy as np
import pandas as pd
import scipy.sparse as sp

from spreg_tidy import EconometricResults, SpregTidyError

from .autocorrelation import CLUSTERS, FEWEST_UNITS, Autocorrelation, autocorrelation, links_among, nearest_links
from .code import IMPORTS, literal
from .colours import categories
from .errors import ExplorerError, collected_warnings
from .layers import Layer, values_of, with_period
from .memo import Memo
from .page import Chart, Control, Fact, Line, Page, Pane
from .scene import Scene
from .state import DEFAULT_PREDICTORS, State
from .tab import (
    Host,
    Tab,
    map_controls,
    model_controls,
    observed_against_predicted,
    period_controls,
    prediction_facts,
    predictor_controls,
    put_cautions,
    put_places,
    scale_controls,
)
from .terms import is_generalised
from .words import counted, number

RESIDUALS = {"The model's own": "model", "The predictor's errors": "predictor"}
SIGNIFICANCE = {
    "5% false discoveries": (0.05, True),
    "1% for each unit": (0.01, False),
    "5% for each unit": (0.05, False),
}


@dataclass(frozen=True, eq=False)
class _Findings:
    """The autocorrelation among the `units` that have a residual, and the words that go with it."""

    units: np.ndarray
    residuals: np.ndarray
    moran: Autocorrelation
    neighbours: str
    caution: str


class DiagnosticsView(Tab):
    """Moran's I and local clusters of the residuals, observed against predicted values, and a semivariogram.

    Attributes
    ----------
    residuals
        A control. Its `value` is `"model"` for the residuals that the model takes to be independent, or `"predictor"`
        for the errors of the current predictor.
    significance
        A control whose `value` is one of its `options`.
    selection
        The positions of the brushed places.
    """

    name = "diagnostics"

    def __init__(self, host: Host, scene: Scene) -> None:
        super().__init__(host, scene)
        self.residuals = ipw.Dropdown(options=list(RESIDUALS.items()))
        self.significance = ipw.Dropdown(options=list(SIGNIFICANCE))
        self.selection: list[int] = []
        self._memo = Memo(24)
        for control in (self.residuals, self.significance):
            control.observe(self.refresh, "value")

    def select(self, positions: Iterable[int | np.integer]) -> None:
        """Brush the places at these positions."""
        self.selection = self.scene.units.checked_places(positions)
        self.refresh()

    def take_selection(self, places: list[int]) -> None:
        self.selection = places  # the browser has drawn it already

    @property
    def clusters(self) -> pd.DataFrame:
        """For each unit that has one, its `residual`, the `lag` of their standard scores, `p_value` and `cluster`."""
        found = self._findings(self._state, self.residuals.value)
        codes = found.moran.clusters(*SIGNIFICANCE[self.significance.value])
        columns = {
            "residual": found.residuals,
            "lag": found.moran.lagged,
            "p_value": found.moran.p_values,
            "cluster": pd.Categorical.from_codes(np.nan_to_num(codes, nan=-1).astype(int), list(CLUSTERS)),
        }
        return pd.DataFrame(columns, self.scene.units.rows.index[found.units])

    @property
    def moran(self) -> pd.Series:
        """Moran's `I`, its standard score `z`, and the `p_value` against positive autocorrelation."""
        moran = self._findings(self._state, self.residuals.value).moran
        return pd.Series({"I": moran.statistic, "z": moran.z, "p_value": moran.p_value})

    # The numbers.

    def _model_residuals(self, model: str) -> np.ndarray:
        """Innovations, decorrelated residuals or deviance residuals, for each unit."""
        scene = self.scene
        res = scene.models[model]
        residuals = res.residuals("deviance" if is_generalised(res) else "pearson")
        by_row = np.full(len(res.data), np.nan)
        by_row[_positions(residuals.index, res.rows())] = residuals.to_numpy()
        return scene.units.joined(scene.aligned(model, by_row), None)

    def _findings(self, state: State, kind: str) -> _Findings:
        predictor = (id(self.scene.predictor(state.predictor)), state.scale) if kind == "predictor" else None
        return self._memo.get((state.model, state.period, predictor), partial(self._find, state, kind))

    def _find(self, state: State, kind: str) -> _Findings:
        scene = self.scene
        if kind == "model":
            values = self._memo.get(("residuals", state.model), partial(self._model_residuals, state.model))
        else:
            values = values_of(scene, state, Layer("residual", state.choice))
        units = np.flatnonzero(np.isfinite(values) & scene.units.in_period(state.period) & ~scene.units.is_new)
        if len(units) < FEWEST_UNITS or not np.ptp(values[units]) > 0:
            advice = "Choose a period of the fit." if scene.units.periods else "Fit to more rows."
            raise ExplorerError(
                f"The diagnostics need {FEWEST_UNITS} residuals that are not all alike, and the fit has "
                f"{counted(len(units), 'residual')} here. {advice}"
            )
        units, w, neighbours = self._weights(state.model, units)
        moran = autocorrelation(values[units], w)
        exact = self._exact_score(state.model, moran.statistic) if kind == "model" else None
        if exact is not None:
            return _Findings(units, values[units], replace(moran, z=exact), neighbours, "")
        return _Findings(units, values[units], moran, neighbours, self._caution(state, kind))

    def _weights(self, model: str, units: np.ndarray) -> tuple[np.ndarray, sp.csr_array, str]:
        """The units that can be linked, their weights, and what those are in words."""
        scene = self.scene
        w = scene.models[model].weights_matrix()
        if w is not None:
            positions = scene.positions[model][units]
            among = links_among(sp.csr_array(w), positions)
            if among.nnz:
                return units, among, "the model's weights"
        with collected_warnings():  # those of the map, which the page has already
            geometry = scene.units.geometry(False)
        if geometry is None:
            raise ExplorerError(
                "Moran's I needs neighbours, and this fit has neither weights nor geometry. Give it one."
            )
        boxes = geometry.boxes[scene.units.place[units]]
        has_place = np.isfinite(boxes).all(axis=1)
        w = nearest_links((boxes[has_place, :2] + boxes[has_place, 2:]) / 2)
        return units[has_place], w, f"each unit's {w.indptr[1]} nearest"

    def _exact_score(self, model: str, statistic: float) -> float | None:
        """The score of `specification_tests`, which allows for the fitting, if it has one for this very statistic."""
        res = self.scene.models[model]
        if not isinstance(res, EconometricResults) or self.scene.units.periods:
            return None
        try:
            with collected_warnings():
                tests = res.specification_tests().set_index("test")
        except SpregTidyError:
            return None
        if "moran" not in tests.index or not np.isclose(tests.loc["moran", "estimate"], statistic, atol=1e-6):
            return None
        score = float(tests.loc["moran", "statistic"])
        return None if np.isnan(score) else score

    def _caution(self, state: State, kind: str) -> str:
        if kind == "model":
            return "Fitting takes some pattern out of residuals, so this test errs towards finding none."
        if self.scene.predictor(state.predictor).condset == "XWy":
            return "Neighbours predict each other here, so their errors have opposite signs even under a true model."
        return "This predictor ignores the neighbours' responses, so a pattern is what they could add."

    # The page.

    def _fill(self, page: Page, state: State, **changes: Any) -> None:
        scene = self.scene
        kind = changes.get("residuals", self.residuals.value)
        significance = changes.get("significance", self.significance.value)
        page.controls = [
            *model_controls(scene, state),
            *predictor_controls(scene, state),
            Control("list", "residuals", "Residuals", kind, list(RESIDUALS.items())),
            Control("list", "significance", "Clusters at", significance, [(one, one) for one in SIGNIFICANCE]),
            *scale_controls(scene, state),
            *period_controls(scene.units, state),
            *map_controls(scene.units, state, has_classes=False),
        ]
        put_places(page, scene, state, scene.units)
        found = self._findings(state, kind)
        moran = found.moran

        def on_map(values: np.ndarray) -> np.ndarray:
            by_unit = np.full(scene.units.size, np.nan)
            by_unit[found.units] = values
            return scene.units.on_map(by_unit, state.period)

        codes = moran.clusters(*SIGNIFICANCE[significance])
        of = "residuals" if kind == "model" else f"errors of {scene.title(state.choice)}"
        title = with_period(scene, state, f"Local clusters of the {of}")
        page.panes = [Pane(title, on_map(codes), categories(CLUSTERS), "not tested")]
        page.charts = [
            _moran_chart(moran, on_map(moran.standardised), on_map(moran.lagged)),
            observed_against_predicted(scene, state),
            *self._semivariogram(state.model),
        ]
        page.tips = [Fact("Residual", on_map(found.residuals)), Fact("Local p-value", on_map(moran.p_values))]
        page.tips += prediction_facts(scene, state)
        page.lead = "Drag across a plot, or click or shift-drag on the map, to see the same units in all of them."
        page.notes = [_verdict(found), _clusters_in_words(codes, significance)]
        put_cautions(page, scene, [state.model])
        page.selects = "brush"
        page.selection = self.selection
        page.code = self._code(state, kind, significance)

    def _semivariogram(self, model: str) -> list[Chart]:
        res = self.scene.models[model]

        def table() -> pd.DataFrame | None:
            try:
                return res.semivariogram() if hasattr(res, "semivariogram") else None
            except SpregTidyError:  # it is a model for areas
                return None

        bins = self._memo.get(("semivariogram", model), table)
        if bins is None:
            return []
        title = "Semivariogram, and the model's"
        if "time_lag" in bins:
            bins = bins[bins["time_lag"] == bins["time_lag"].min()]
            title += f", at time lag {number(bins['time_lag'].min())}"
        bins = bins[bins["np"] > 0]
        distances = bins["dist"].to_numpy()
        lines = [Line([0, distances.max()], [0, 0], is_guide=True), Line(distances, bins[".fitted"].to_numpy())]
        return [Chart(title, "Distance", "Semivariance", distances, bins["gamma"].to_numpy(), lines, is_linked=False)]

    def _code(self, state: State, kind: str, significance: str) -> str:
        names = self._host.names
        arguments = ["res", *([] if self.scene.newdata is None else ["newdata"]), 'tab="diagnostics"']
        arguments += [
            f"model={state.model!r}",
            f"predictor={names.predictor(state.predictor)}",
            f"scale={state.scale!r}",
        ]
        if self.scene.units.periods:
            arguments.append(f"period={literal(state.period)}")
        lines = [
            *IMPORTS[2:],
            "",
            f"view = st.widgets.explore({', '.join(arguments)})",
            f"view.diagnostics.residuals.value = {kind!r}",
            f"view.diagnostics.significance.value = {significance!r}",
            "moran = view.diagnostics.moran",
            "clusters = view.diagnostics.clusters",
        ]
        return "\n".join(lines)

    def pages_to_share(self, state: State) -> Iterator[Callable[[], Page]]:
        scene = self.scene
        if scene.is_quick:
            choices = [(model, name) for model in scene.models for name in reversed(DEFAULT_PREDICTORS.values())]
            kinds = list(RESIDUALS.values())
        else:
            choices = []
            kinds = [self.residuals.value]
        periods = [state.period]
        if scene.is_quick:
            periods = scene.units.periods or periods
        for (model, name), period, kind in product(dict.fromkeys([*choices, state.choice]), periods, kinds):
            other = replace(
                state, model=model, predictor=name, period=period, scale=scene.terms(model, state.scale).scale
            )
            for significance in SIGNIFICANCE:
                yield partial(self.page, other, residuals=kind, significance=significance)


def _positions(labels: pd.Index, rows: pd.DataFrame) -> np.ndarray:
    """The rows of the data that have these labels. Where labels repeat, they must be all the rows with a response."""
    if rows.index.is_unique:
        return rows.index.get_indexer(labels)
    observed = np.flatnonzero(rows["response"].notna())
    if len(observed) != len(labels):
        raise ExplorerError("The data's labels repeat, so the residuals cannot be placed. Fit with a unique index.")
    return observed


def _moran_chart(moran: Autocorrelation, x: np.ndarray, y: np.ndarray) -> Chart:
    ends = np.array([moran.standardised.min(), moran.standardised.max()])
    fitted = np.polyval(np.polyfit(moran.standardised, moran.lagged, 1), ends)
    heights = [moran.lagged.min(), moran.lagged.max()]
    lines = [Line(ends, [0, 0], is_guide=True), Line([0, 0], heights, is_guide=True), Line(ends, fitted)]
    title = f"Moran's I = {number(moran.statistic, 2)}, {_p_text(moran.p_value)}"
    return Chart(title, "Residual, in standard deviations", "Neighbours' residuals", x, y, lines)


def _p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _verdict(found: _Findings) -> str:
    moran = found.moran
    finding = (
        "Neighbours' residuals are alike" if moran.p_value < 0.05 else "No sign that neighbours' residuals are alike"
    )
    test = f"z = {number(moran.z, 3)}, one-sided {_p_text(moran.p_value)}, on {found.neighbours}"
    return f"{finding} ({test}). {found.caution}".strip()


def _clusters_in_words(codes: np.ndarray, significance: str) -> str:
    level, controls_discoveries = SIGNIFICANCE[significance]
    tested = (~np.isnan(codes)).sum()
    sentence = f"The map marks {(codes > 0).sum():,} of {counted(tested, 'unit')}"
    if controls_discoveries:
        return f"{sentence}, allowing for the number of tests."
    return f"{sentence}; chance alone would mark about {number(level * tested, 2)}."
