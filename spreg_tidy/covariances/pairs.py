"""Pairs of rows whose covariance is wanted: all those of two sets, matched ones, or those within neighbourhoods."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array
from ..errors import InputError, examples
from .functions import Covariance
from .sites import Groups, Sites
from .tables import extra_table_of, slope_table_of, table_of

Reader: TypeAlias = Callable[[Sites], Array]  # gives a value, or a row of values, for each site
PANEL = 60_000  # elements worked on at once, so that temporaries stay in cache
STEP = 1e-5  # for central differences


class Pairs(ABC):
    """What a component's `correlation` is given: many pairs of rows at once.

    Each method returns arrays that broadcast to one value per pair, so elementwise numpy works on them.
    """

    @abstractmethod
    def column(self, name: str) -> tuple[Array, Array]:
        """Read one of the columns that the component lists in `columns`.

        Parameters
        ----------
        name
            The column or expression, as it is written there.

        Returns
        -------
        tuple of ndarray
            Its value in the first and in the second row of each pair. A date is a number of days since 1970.
        """

    @abstractmethod
    def coordinates(self) -> tuple[Array, Array]:
        """Read the coordinates, which are measured from the centre of the fit's rows.

        Returns
        -------
        tuple of ndarray
            Those of the first and of the second row of each pair. The last axis runs over the dimensions.
        """

    @abstractmethod
    def distances(self) -> Array:
        """Measure how far apart the two rows are.

        Returns
        -------
        ndarray
            The Euclidean distance of each pair.
        """


class Curve:
    """A correlation function at the scaled distances t of some pairs."""

    def __init__(self, function: Covariance, extra: float, t: Array) -> None:
        self._function = function
        self._extra = extra
        self._t = t

    def values(self) -> Array:
        return self._function(self._t, self._extra)

    def values_and_slopes(self) -> tuple[Array, Array]:
        """The correlations, and their derivatives in log t."""
        above = self._function(self._t * np.exp(STEP), self._extra)
        below = self._function(self._t * np.exp(-STEP), self._extra)
        return (above + below) / 2, (above - below) / (2 * STEP)

    def slopes_in_extra(self) -> Array:
        """The derivatives in the shape parameter, with t held."""
        above = self._function(self._t, self._extra + STEP)
        below = self._function(self._t, self._extra - STEP)
        return (above - below) / (2 * STEP)


class TabulatedCurve(Curve):
    """The same from tables, for the pairs within neighbourhoods."""

    def __init__(self, function: Covariance, extra: float, points: Array) -> None:
        from . import _tables

        self._function = function
        self._extra = extra
        self._look_up = _tables.look_up
        _, width, count = points.shape
        self._squares = np.empty((width * (width + 1) // 2, count))
        _tables.fill_squared_distances(points, self._squares)

    def values(self) -> Array:
        return self._look_up(table_of(self._function, self._extra), self._squares)

    def values_and_slopes(self) -> tuple[Array, Array]:
        return self.values(), self._look_up(slope_table_of(self._function, self._extra), self._squares)

    def slopes_in_extra(self) -> Array:
        return self._look_up(extra_table_of(self._function, self._extra), self._squares)


class MatchedPairs(Pairs):
    """Row i of one set with row i of another. It is also the base of the other layouts, which redefine `ends`."""

    def __init__(self, first: Sites, second: Sites) -> None:
        self.first = first
        self.second = second

    def ends(self, read: Reader) -> tuple[Array, Array]:
        """What `read` gives for the first and for the second row of each pair."""
        return read(self.first), read(self.second)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array with a value for each pair."""
        return np.broadcast_shapes(self.first.coordinates.shape[:-1], self.second.coordinates.shape[:-1])

    def column(self, name: str) -> tuple[Array, Array]:
        if name not in self.first.columns:
            raise InputError(
                f"A component reads {name!r}, and its `columns` list {examples(self.first.columns) or 'nothing'}. "
                "Add it there."
            )
        return self.ends(lambda sites: sites.columns[name])

    def coordinates(self) -> tuple[Array, Array]:
        return self.ends(lambda sites: sites.coordinates)

    def distances(self) -> Array:
        return self.distances_between(lambda sites: sites.coordinates)

    def _differences(self, points: Reader) -> list[Array]:
        first, second = self.ends(points)
        return [first[..., axis] - second[..., axis] for axis in range(first.shape[-1])]

    def distances_between(self, points: Reader) -> Array:
        """The distances between the points that are read for the two rows."""
        return np.sqrt(sum(difference**2 for difference in self._differences(points)))

    def curve(self, function: Covariance, extra: float, points: Reader) -> Curve:
        """A function of those distances."""
        return Curve(function, extra, self.distances_between(points))

    def direction_shares(self, points: Reader) -> tuple[Array, Array]:
        """With (u, v, …) the difference of those points and t its length: uv/t² and v²/t²."""
        differences = self._differences(points)
        share = differences[1] / (sum(difference**2 for difference in differences) + 1e-300)
        return share * differences[0], share * differences[1]

    def loadings(self, name: str) -> Array | None:
        """The product of the two rows' loadings on a term, or None if they are all one."""
        if name not in self.first.loadings and name not in self.second.loadings:
            return None
        first, second = self.ends(lambda sites: sites.loading(name))
        return first * second

    @cached_property
    def linked(self) -> Array | None:
        """Mark the pairs that may covary, or give None if all may."""
        if self.first.groups.partition is None:
            return None
        first, second = self.ends(lambda sites: np.asarray(sites.groups.partition))
        return first == second


class AllPairs(MatchedPairs):
    """Every row of one set with every row of another, as a matrix."""

    def ends(self, read: Reader) -> tuple[Array, Array]:
        return read(self.first)[:, None], read(self.second)[None]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.first), len(self.second)

    def distances_between(self, points: Reader) -> Array:
        return cdist(points(self.first), points(self.second))


class Neighbourhoods(MatchedPairs):
    """The pairs within each of many small sets: the lower triangle, row by row, × the sets.

    `members` is members × sets, with −1 where a set has too few. No set may straddle two levels of a partition. The
    number of sets is a multiple of eight.
    """

    def __init__(self, sites: Sites, members: Array) -> None:
        gathered = replace(sites, groups=Groups()).take(members)
        super().__init__(gathered, gathered)
        self.members = members

    @cached_property
    def _triangle(self) -> tuple[Array, ...]:
        return np.tril_indices(len(self.members))

    def ends(self, read: Reader) -> tuple[Array, Array]:
        values = read(self.first)
        return values[self._triangle[0]], values[self._triangle[1]]

    @property
    def shape(self) -> tuple[int, ...]:
        width, count = self.members.shape
        return width * (width + 1) // 2, count

    def _by_dimension(self, points: Reader) -> Array:
        return np.ascontiguousarray(points(self.first).transpose(2, 0, 1))

    def curve(self, function: Covariance, extra: float, points: Reader) -> Curve:
        return TabulatedCurve(function, extra, self._by_dimension(points))

    def direction_shares(self, points: Reader) -> tuple[Array, Array]:
        from . import _tables

        return _tables.direction_shares(self._by_dimension(points))

    @cached_property
    def linked(self) -> Array | None:
        present = self.members >= 0
        if present.all():
            return None
        return present[self._triangle[0]] & present[self._triangle[1]]


def panels(n: int) -> Iterator[tuple[slice, slice]]:
    """The rows and columns of strips that cover a lower triangle, each of about `PANEL` elements."""
    start = 0
    while start < n:
        height = int((np.sqrt(start**2 + 4 * PANEL) - start) / 2)
        stop = min(n, start + max(16, height))
        yield slice(start, stop), slice(0, stop)
        start = stop
