"""The specification of a model whose rows lie within areas, and perhaps within periods."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse import csgraph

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
from ..inputs.units import same_values
from ..linalg.sparse import submatrix
from ..parameters import NUGGET, Theta
from .areas import ArealSpecification
from .covariance import Sample

COSTLY = 2e5  # areas times the square of the periods
SAMPLE_AREAS = 250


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
            raise InputError(
                f"Several rows share one {graph.name!r}, and without a nugget they would have to have the same error. "
                "Leave ie out of fixed=, or pass known_variance=."
            )

    def _periods_of(self, rows: Rows) -> Array:
        if self.calendar is None:
            return np.zeros(len(rows.rows), np.int64)
        return self.calendar.positions(rows.labels(self.calendar.name))

    @property
    def _needs_nugget(self) -> bool:
        return self.family is None and self._has_repeats and self.noise is None

    @property
    def held(self) -> Theta:
        """A Gaussian model has a nugget if its rows share cells, or if it has case weights for one."""
        held = dict(self.covariance.held)
        if self._cov == "bym2" and len(np.unique(self._area)) < len(self._area):  # a random effect has taken its part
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

    def own_units(self, rows: Rows) -> Array:
        """The fit's unit that has each row's cell, covariates and groups, or −1.

        It must have the row's label too, unless no two of the fit's rows share a cell.
        """
        table = self.table
        n = len(table.rows)
        if rows.frame is table.data and len(rows.rows) == n:
            return np.arange(n)
        area = self.graph.positions(rows)
        period = self._periods_of(rows)
        if not self._has_repeats:
            cells = pd.MultiIndex.from_arrays([self._area, self._period])
            unit = cells.get_indexer(pd.MultiIndex.from_arrays([area, period]))
        elif rows.index.equals(table.index):
            unit = np.arange(n)
        else:
            unit = frames.locate(rows.index, table.index)
        is_same = (area == self._area[unit]) & (period == self._period[unit]) & same_values(rows.x, table.x[unit])
        for codes, slopes in self.read_groups([table.units, rows]).random.values():
            is_same &= (codes[n:] == codes[:n][unit]) & (slopes[n:] == slopes[:n][unit])
        return np.where(is_same, unit, -1)

    def facts(self) -> dict[str, str]:
        areas = len(self.graph.labels)
        empty = areas - len(np.unique(self._area))
        return super().facts() | {
            "Areas": f"{areas:,}" + (f", {empty:,} without rows" if empty else ""),
            "Periods": "" if self.calendar is None else f"{self.calendar.size:,}",
        }
