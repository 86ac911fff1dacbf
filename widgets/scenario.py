"""The scenario view: change a covariate in some units, and see where the effect lands."""

from collections.abc import Hashable, Iterable
from html import escape
from typing import Any, NamedTuple

import ipywidgets as ipw
import numpy as np
import pandas as pd
import shapely
from traitlets.utils.bunch import Bunch

from .canvas import Map, Scale, encode
from .chrome import View, control, html_table, note, row
from .scene import response_scale


class _Scales(NamedTuple):
    """The two panes' colour scales, and the covariate and selection that they were made for."""

    key: tuple[Hashable, list[int]] | None
    direct: Scale
    spillover: Scale


class ScenarioView(View):
    """The change in the expected response, over the units of one fit.

    Attributes
    ----------
    units, covariate, change
        The controls: set `units.value` to positions in the fit's data, and so on.
    effect
        The latest change, by unit.
    """

    def __init__(self, res: Any) -> None:
        super().__init__()
        self.res = res
        self.data = res.data
        rows = res.rows()
        if "period" in rows:  # a panel's last period stands for all
            last = (rows["period"] == rows["period"].max()).to_numpy()
            self.data = self.data[last]
            rows = rows[last].set_index("entity")
        self._labels = rows.index
        self.effect: pd.Series | None = None
        self._baseline: np.ndarray | None = None
        self._scales: _Scales | None = None
        numeric = [name for name in res.covariates if pd.api.types.is_numeric_dtype(self.data[name])]
        self.covariate = control(ipw.Dropdown, "Covariate", options=[(str(name), name) for name in numeric])
        self.change = control(ipw.FloatSlider, "Change", "340px", continuous_update=False, readout_format=".3g")
        self.clear = control(ipw.Button, "Clear selection")
        self.summary = ipw.HTML()
        geometry: pd.Series = getattr(rows, "geometry", None)
        self.map = None if geometry is None else Map(geometry=encode(geometry, np.zeros(len(rows))), multiple=True)
        labels = [] if self.map else [(str(label), k) for k, label in enumerate(rows.index)]
        self.units = control(ipw.SelectMultiple, "Units", options=labels, rows=8)
        self.children = [
            row(self.covariate, self.change, self.clear),
            self.map or self.units,
            self.summary,
            self.status,
        ]
        if not numeric:
            self.children = [ipw.HTML(note("This model has no numeric covariate to change."))]
            return
        self._fit_slider()
        self.covariate.observe(self._fit_slider, "value")
        for widget in (self.covariate, self.change, self.units):
            widget.observe(self.refresh, "value")
        self.clear.on_click(lambda _: self.select([]))
        if self.map is not None:
            middle = shapely.centroid(shapely.box(*geometry.total_bounds))  # start with something to look at
            self.select([np.nanargmin(shapely.distance(geometry.array, middle))])
            self.map.observe(self.refresh, "selection")
        self.refresh()

    @property
    def selection(self) -> list[int]:
        """The positions of the chosen units in the fit's data."""
        return list(self.units.value if self.map is None else self.map.selection)

    def select(self, positions: Iterable[int | np.integer]) -> None:
        """Choose units by their positions in the fit's data."""
        if self.map is None:
            self.units.value = tuple(positions)
        else:
            self.map.selection = [int(position) for position in positions]

    def _fit_slider(self, change: Bunch | None = None) -> None:
        """Let the slider span two standard deviations or so each way, in round steps."""
        spread = float(self.data[self.covariate.value].astype(float).std()) or 1.0
        step = float(f"{spread / 10:.1g}")
        with self.change.hold_trait_notifications():
            self.change.min = -20 * step
            self.change.max = 20 * step
            self.change.step = step
            self.change.value = 10 * step

    def _effect(self, amount: float, chosen: np.ndarray) -> np.ndarray:
        """The change in every unit's expected response when the covariate rises by `amount` in the chosen units."""
        name = self.covariate.value
        changed = self.data.copy()
        changed[name] = changed[name].astype(float) + amount * chosen
        if self._baseline is None:
            self._baseline = self.res.predict(self.data, "TC", scale=response_scale(self.res)).to_numpy()
        return self.res.predict(changed, "TC", scale=response_scale(self.res)).to_numpy() - self._baseline

    def refresh(self, change: Bunch | None = None) -> None:
        """Compute the effect of the current change, and show it."""
        chosen = np.isin(np.arange(len(self.data)), self.selection)
        amount = self.change.value
        with self.working():
            effect = self._effect(amount, chosen) if chosen.any() else np.zeros(len(chosen))
            self.effect = pd.Series(effect, self._labels, name="effect")
            # The scales hold while the slider moves, so that a larger change looks larger.
            key = (self.covariate.value, self.selection)
            if self._scales is None or self._scales.key != key:
                at_slider_end = effect * self.change.max / (amount or np.inf)
                self._scales = _Scales(
                    key if amount else None,
                    direct=Scale.over(at_slider_end[chosen], diverging=True, tails=0),
                    spillover=Scale.over(at_slider_end[~chosen], diverging=True, tails=0),
                )
            if self.map is not None:
                self.map.panes = [
                    self._scales.direct.pane("Direct effect", np.where(chosen, effect, np.nan), "not selected"),
                    self._scales.spillover.pane("Spillover", np.where(chosen, np.nan, effect), "selected"),
                ]
            self.summary.value = self._describe(effect, chosen, amount)

    def failed(self) -> None:
        self.summary.value = ""
        self.effect = None
        if self.map is not None:
            self.map.panes = [Scale(0, 1).pane("No effect to show", np.full(len(self.data), np.nan))] * 2

    def _describe(self, effect: np.ndarray, chosen: np.ndarray, amount: float) -> str:
        """The totals of the effect in words and, where there is no map, a table of the largest effects."""
        if not chosen.any():
            return note("Click units to select them, or shift-drag a box." if self.map else "Select some units.")
        text = (
            f"Changing {escape(str(self.covariate.value))} by {amount:+.3g} in {chosen.sum():,} of the units moves "
            f"their expected response by <b>{np.nansum(effect[chosen]):+.4g}</b> in all, feedback among them "
            f"included, and that of the others by <b>{np.nansum(effect[~chosen]):+.4g}</b>."
        )
        if self.map is not None or self.effect is None:
            return f"{text} {note('Click units to select them, or shift-drag a box.')}"
        largest = np.argsort(-np.abs(np.nan_to_num(effect)))[:12]
        return text + html_table(self.effect.iloc[largest].to_frame())
