"""The specification of a model whose rows lie within areas, and perhaps within periods."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from ..covariances.effects import Effect, spatial_effect
from ..covariances.shared import SharedEffect
from ..errors import InputError
from ..families import Family
from ..fields.areal import Areas
from ..fields.form import ModelForm
from ..fields.unit_values import UnitValues
from ..inputs import frames
from ..inputs.areas import AreaGraph
from ..inputs.calendar import Calendar
from ..inputs.groups import Grouping
from ..inputs.table import Rows, Table
from ..linalg.sparse import submatrix
from ..parameters import NUGGET, Theta
from .areas import WITH_INNOVATIONS, ArealSpecification
from .covariance import Sample

COSTLY = 2e5  # areas times the square of the periods
SAMPLE_AREAS = 250
TOLERANCE = 1e-5  # a covariate that differs by this share of its range has merely been rounded


class AreaRowsSpecification(ArealSpecification):
    """Rows share the effect of their *cell*, which is their area in their period. The weights link areas, not rows.

    Further keywords are those of `ArealSpecification`.
    """

    features = frozenset()

    def __init__(
        self,
        table: Table,
        grouping: Grouping,
        family: Family | None,
        graph: AreaGraph,
        calendar: Calendar | None,
        form: ModelForm,
        **options: Any,
    ) -> None:
        self.graph = graph
        self.calendar = calendar
        self._area = graph.positions(table.units)
        self._period = self._periods_of(table.units)
        self._has_repeats = bool(pd.MultiIndex.from_arrays([self._area, self._period]).has_duplicates)
        super().__init__(table, grouping, family, graph.neighbours, form, **options)
        if self._needs_nugget and self.fixed.get(NUGGET) == 0:
            reason = f"several rows share one {graph.name!r}, and would have to have the same error"
            if not self._has_repeats:
                reason = f"under cov={self._cov!r} the errors would have to add up to zero in each period"
            raise InputError(f"This model needs a nugget: {reason}. Let ie be estimated, or give it a positive value.")

    def _periods_of(self, rows: Rows) -> Array:
        if self.calendar is None:
            return np.zeros(len(rows.rows), np.int64)
        return self.calendar.positions(rows.labels(self.calendar.name))

    @property
    def _needs_nugget(self) -> bool:
        is_constrained = self.calendar is not None and self._cov not in WITH_INNOVATIONS
        return self.family is None and self.noise is None and (self._has_repeats or is_constrained)

    @property
    def held(self) -> Theta:
        """A Gaussian model has a nugget if it cannot do without, or if it has case weights for one."""
        held = dict(self.covariance.held)
        if self._cov == "bym2" and self._has_repeats:  # a random effect has taken its part
            held[NUGGET] = 0.0
        if self._needs_nugget or self.is_weighted:
            held.pop(NUGGET, None)
        return held

    def _weigh_innovations(self) -> None:
        raise InputError("With area=, case_weights= divides each row's nugget, and fixed= makes that 0. Leave ie out.")

    def _own_effect(self) -> Effect | None:
        self._areal = spatial_effect(self._cov, self.graph.neighbours.links, self.form.style, None)
        return self._shared(self._areal, self._area, self._period)

    def _shared(self, areal: Effect | None, area: Array, period: Array) -> Effect | None:
        if areal is None:
            return None
        return SharedEffect(areal, area, None if self.calendar is None else period - period.min())

    @property
    def _row_links(self) -> Sparse:
        return sp.csr_array((len(self._area), len(self._area)))

    def joined_by(self, new: Rows, values: UnitValues, w: object) -> Areas:
        """The model for the fit's rows followed by new ones. `values` covers both."""
        links, area = self.graph.extended(new, w)
        areal = self._areal
        if links is not self.graph.neighbours.links:
            areal = spatial_effect(self._cov, links, self.form.style, None)
        effect = self._shared(areal, np.r_[self._area, area], np.r_[self._period, self._periods_of(new)])
        groups = self.read_groups([self.table.units, new])
        return self._areas(effect, sp.csr_array((len(values), len(values))), groups, values)

    def sample(self) -> Sample | None:
        """A connected patch of areas. A factor's fill grows with the square of the number of periods."""
        links = self.graph.neighbours.links
        periods = 1 if self.calendar is None else self.calendar.size
        is_costly = links.shape[0] * periods**2 > COSTLY and links.shape[0] > 4 * SAMPLE_AREAS
        if not is_costly or periods < 3 or self._cov == "esf" or self._negative_range:
            return None
        observed = self.table.observed
        centre = np.bincount(self._area[observed]).argmax()
        patch = np.sort(csgraph.breadth_first_order(links, centre, directed=False)[0][:SAMPLE_AREAS])
        is_taken = np.isin(self._area, patch) & observed
        if len(patch) < SAMPLE_AREAS or len(np.unique(self._period[is_taken])) < 3 or is_taken.sum() < 3 * len(patch):
            return None
        areal = spatial_effect(self._cov, submatrix(links, patch), self.form.style, None)
        effect = self._shared(areal, np.searchsorted(patch, self._area[is_taken]), self._period[is_taken])
        size = int(is_taken.sum())
        areas = self._areas(
            effect, sp.csr_array((size, size)), self._groups.take(is_taken), self.unit_values.take(is_taken)
        )
        return Sample(
            np.flatnonzero(is_taken[observed]), partial(self._fields_for_likelihood, areas, np.ones(size, bool))
        )

    def cells_of(self, rows: Rows) -> Array:
        """One number for each row's area and period."""
        return self._periods_of(rows) * (len(self.graph.labels) + 1) + self.graph.positions(rows)

    def _keys(self, rows: Rows, with_sizes: bool) -> Array:
        """Numbers that tell rows apart, for the fit's units and then these: the cell, groups, covariates and sizes."""
        table = self.table
        batches = [table.units, rows]
        labels = [np.r_[self._area, self.graph.positions(rows)], np.r_[self._period, self._periods_of(rows)]]
        numbers = [np.vstack([table.x, rows.x])]
        for codes, slopes in self.read_groups(batches).random.values():
            labels.append(codes)
            numbers.append(slopes)
        for key in ("offset", "trials") if with_sizes else ():
            numbers.append(np.maximum(np.concatenate([table.numbers(key, batch) for batch in batches]), -1e3))
        values = np.column_stack(numbers)
        own = values[: len(table.rows)]
        spans = np.ptp(own, axis=0) + 1e-8 * np.abs(own).max(axis=0) + 1e-100
        return np.column_stack([*labels, values / spans])

    def own_units(self, rows: Rows) -> Array:
        """The fit's unit that has each row's cell, covariates and groups, or −1.

        It must have the row's label too, unless those tell all of the fit's rows apart, if need be with their sizes.
        """
        table = self.table
        n = len(table.rows)
        if rows.frame is table.data and len(rows.rows) == n:
            return np.arange(n)
        keys = self._keys(rows, with_sizes=False)
        unit = np.arange(n) if rows.index.equals(table.index) else frames.locate(rows.index, table.index)
        unit = np.where(np.abs(keys[n:] - keys[unit]).max(axis=1) <= TOLERANCE, unit, -1)
        for with_sizes in (False, True):
            if (unit >= 0).all() or (with_sizes and {"offset", "trials"} & rows.absent):
                break
            keys = self._keys(rows, with_sizes)
            tree = KDTree(keys[:n])
            if np.isinf(tree.query(keys[:n], [2], p=np.inf, distance_upper_bound=TOLERANCE)[0]).all():
                found = tree.query(keys[n:], p=np.inf, distance_upper_bound=TOLERANCE)[1]
                return np.where(found < n, found, unit)
        return unit

    def panel_columns(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Each row's `entity` and `period`, if the fit has periods and one row for an area in each."""
        if self.calendar is None or self._has_repeats:
            return {}
        names = {"entity": self.graph.name, "period": self.calendar.name}
        return {key: frames.column_or_level(frame, name, "newdata").to_numpy() for key, name in names.items()}

    def facts(self) -> dict[str, str]:
        areas = len(self.graph.labels)
        empty = areas - len(np.unique(self._area))
        return super().facts() | {
            "Areas": f"{areas:,}" + (f", {empty:,} without rows" if empty else ""),
            "Periods": "" if self.calendar is None else f"{self.calendar.size:,}",
        }
