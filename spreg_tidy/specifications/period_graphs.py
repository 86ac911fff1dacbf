"""Which entities each period of a panel has, and the weights among them.

A period uses the entities' graph without those that it lacks. Rows of W that summed to one are scaled to do so again,
and an entity that has lost all its neighbours then gets `bridges`. Arrays have a row for each of the table's units,
unless they are called grids, which are entities × periods.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..fields.autoregressive import Lattice
from ..fields.unit_values import UnitValues
from ..linalg.full import FEWER_LINKS, times
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import entry_rows, reciprocal, scale_rows, submatrix
from ..memory import require_memory
from .bridges import bridges


@dataclass(frozen=True)
class Layout:
    """Each unit's entity and period, as positions. A unit that is not `linked` counts as absent from its period."""

    entity: Array
    period: Array
    linked: Array
    shape: tuple[int, int]

    @cached_property
    def cells(self) -> Array:
        """The grid of linked units, with −1 where there is none."""
        cells = np.full(self.shape, -1)
        cells[self.entity[self.linked], self.period[self.linked]] = np.flatnonzero(self.linked)
        return cells

    @cached_property
    def present(self) -> Array:
        return self.cells >= 0

    @cached_property
    def is_balanced(self) -> bool:
        return bool(self.present.all())

    def grid(self, values: Array) -> Array:
        """The units' values as a grid, with zeros where an entity is absent."""
        grid = values[self.cells]
        grid[~self.present] = 0
        return grid

    def by_unit(self, grid: Array) -> Array:
        return grid[self.entity, self.period]


class _StackedResolvent(Resolvent):
    """That of all the periods' graphs together. Its range is one that holds whichever entities are absent."""

    def __init__(self, w: Sparse, upper: float) -> None:
        super().__init__(w)
        self.upper = upper
        self.lower = -upper


class PeriodWeights:
    """One set of weights, applied within each period.

    Attributes
    ----------
    entities
        The weights among all the entities, which were standardised from `links`.
    bridged
        The units whose links pass through absent entities.
    """

    def __init__(self, entities: Resolvent, links: Sparse, layout: Layout, rescales_rows: bool) -> None:
        self.entities = entities
        self._layout = layout
        self._rescales_rows = rescales_rows and not layout.is_balanced
        self._links = links if self._rescales_rows else entities.w
        size = len(layout.entity)
        self._bridges = sp.csr_array((size, size))
        self.bridged = np.arange(0)
        if self._rescales_rows and layout.shape[1] > 1:
            start, end, period, weight = bridges(links, layout.present)
            self.bridged = np.unique(layout.cells[start, period])
            self._bridges = _both_ways(layout.cells[start, period], layout.cells[end, period], weight, size)

    def _unscaled_lag(self, values: Array, transpose: bool) -> Array:
        layout = self._layout
        grid = layout.grid(values)
        lagged = layout.by_unit(times(self._links, grid.reshape(len(grid), -1), transpose).reshape(grid.shape))
        lagged[~layout.linked] = 0.0
        return lagged + self._bridges @ values if self._bridges.nnz else lagged

    @cached_property
    def _row_scales(self) -> Array:
        """What each unit's links are multiplied by."""
        ones = np.ones(len(self._layout.entity))
        return reciprocal(self._unscaled_lag(ones, False)) if self._rescales_rows else ones

    def lag(self, values: Array, transpose: bool = False) -> Array:
        """W or W' times the values."""
        if not self._rescales_rows:
            return self._unscaled_lag(values, transpose)
        scales = np.expand_dims(self._row_scales, tuple(range(1, values.ndim)))
        return self._unscaled_lag(scales * values, True) if transpose else scales * self._unscaled_lag(values, False)

    @cached_property
    def matrix(self) -> Sparse:
        """W among the units."""
        links = self._links
        cells = self._layout.cells
        require_memory(6.0 * links.nnz * cells.shape[1], "The weights of all the periods together", FEWER_LINKS)
        starts = cells[entry_rows(links)]
        ends = cells[links.indices]
        exists = (starts >= 0) & (ends >= 0)
        values = np.broadcast_to(links.data[:, None], exists.shape)[exists]
        matrix = sp.csr_array((values, (starts[exists], ends[exists])), shape=self._bridges.shape) + self._bridges
        matrix.sort_indices()
        return scale_rows(matrix, self._row_scales)

    @cached_property
    def resolvent(self) -> Resolvent:
        """That of the entities in a balanced panel, whose periods are all alike, and otherwise that of `matrix`."""
        return self.entities if self._layout.is_balanced else _StackedResolvent(self.matrix, self.entities.upper)

    @property
    def copies(self) -> int:
        """How many times `resolvent` stands in `matrix`."""
        return self._layout.shape[1] if self._layout.is_balanced else 1

    def solve(self, value: float, b: Array, transpose: bool = False) -> Array:
        """Solve (I − value·W)x = b, or the same with W'."""
        if not value:
            return b
        if not self._layout.is_balanced:
            return self.resolvent.solve(value, b, transpose)
        grid = self._layout.grid(b)
        solved = self.entities.solve(value, grid.reshape(len(grid), -1), transpose)
        return self._layout.by_unit(solved.reshape(grid.shape))

    def feedback(self, value: float) -> Array:
        """The diagonal of W(I − value·W)⁻¹."""
        diagonal = self.resolvent.multiplier_diagonal(value, np.arange(self.resolvent.n))
        return diagonal[self._layout.entity] if self._layout.is_balanced else diagonal

    @cached_property
    def row_sums(self) -> Array:
        return self.lag(np.ones(len(self._row_scales)))

    @property
    def sums_to_one(self) -> bool:
        """Whether a constant is its own lag."""
        return bool(np.allclose(self.row_sums[self._layout.linked], 1))


class PeriodGraphs:
    """The weights W and M of every period. `lattice` holds the entities."""

    def __init__(self, lattice: Lattice, layout: Layout) -> None:
        self.lattice = lattice
        self.layout = layout
        self.has_lag = lattice.form.lag
        self.has_error = lattice.form.error
        rescales_rows = lattice.form.style == "row"
        self.w = PeriodWeights(lattice.w, lattice.w_links, layout, rescales_rows)
        self.m = self.w if lattice.m_links is None else PeriodWeights(lattice.m, lattice.m_links, layout, rescales_rows)

    @classmethod
    def of_cross_section(cls, lattice: Lattice) -> "PeriodGraphs":
        """A cross-section is a panel of one period."""
        n = lattice.w.n
        return cls(lattice, Layout(np.arange(n), np.zeros(n, int), np.ones(n, bool), (n, 1)))

    def among(self, units: Array) -> "PeriodGraphs":
        """The same with only the marked units present."""
        linked = self.layout.linked & units
        if np.array_equal(linked, self.layout.linked):
            return self
        return PeriodGraphs(self.lattice, replace(self.layout, linked=linked))

    @property
    def keeps_constants(self) -> bool:
        """Whether the model's filters take a constant to a constant."""
        return (not self.has_lag or self.w.sums_to_one) and (not self.has_error or self.m.sums_to_one)

    def error_filtered(self, values: Array, lam: float, transpose: bool = False) -> Array:
        """I − λM, or its transpose, times the values."""
        return values - lam * self.m.lag(values, transpose) if lam else values


def _both_ways(start: Array, end: Array, weight: Array, size: int) -> Sparse:
    one_way = sp.csr_array((weight, (start, end)), shape=(size, size))
    return sp.csr_array(one_way + one_way.T)


def _links_among(links: Sparse, members: Array) -> Sparse:
    size = links.shape[0]
    start, end, _, weight = bridges(links, np.isin(np.arange(size), members)[:, None])
    return submatrix(links + _both_ways(start, end, weight, size) if len(start) else links, members)


def period_lattice(lattice: Lattice, members: Array, values: UnitValues) -> Lattice:
    """The lattice of a period that has these of the entities, with these values."""
    if np.array_equal(members, np.arange(lattice.w.n)):
        return lattice.with_form(lattice.form, values)
    if lattice.form.style == "row":
        raw = [links for links in (lattice.w_links, lattice.m_links) if links is not None]
        return Lattice(lattice.form, values, *[_links_among(links, members) for links in raw])
    # The links keep the scale that they have among all the entities.
    links = [submatrix(resolvent.w, members) for resolvent in dict.fromkeys([lattice.w, lattice.m])]
    return Lattice(replace(lattice.form, style=None), values, *links)
