"""Queen and rook contiguity, which forgive the hairline gaps and overlaps of digitised borders.

libpysal's `build_contiguity` is slower, and by default loses the link across any such gap.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import shapely

from .._typing import Array
from ..errors import InputError
from .geometry import Places
from .rules import LinkRule, require_room


@dataclass(frozen=True)
class Contiguity(LinkRule):
    """Polygons that meet, or that miss each other by at most `snap`."""

    snap: float | None = None

    def __post_init__(self) -> None:
        if self.snap is None:
            return
        if isinstance(self.snap, bool) or not isinstance(self.snap, Real) or not 0 <= float(self.snap) < np.inf:
            raise InputError(
                f"{type(self).__name__}(snap={self.snap!r}) is not a distance. Pass a number, 0 or more, or leave "
                "it out for one centimetre."
            )

    def pairs(self, left: Places, right: Places) -> tuple[Array, Array]:
        if not (left.polygonal and right.polygonal):
            raise InputError(
                f"w={type(self).__name__.lower()!r} links polygons, but this geometry has points or lines. "
                "Use weights.KNN(k) or weights.DistanceBand(d)."
            )
        snap = right.snap_distance if self.snap is None else float(self.snap)
        reach = shapely.box(*left.boxes(snap).T) if snap else left.shapes
        tree = right.shape_tree
        require_room(
            self,
            left,
            right,
            lambda some: sum(len(tree.query(shape)) for shape in reach[some]),
            "Use a smaller snap=, keep one row for each polygon, or use weights.KNN(k).",
        )
        i, j = tree.query(reach)
        if left is right:
            once = i < j
            i = i[once]
            j = j[once]
        try:
            linked = self._linked(left.shapes[i], right.shapes[j], right, snap)
        except shapely.errors.GEOSException:
            linked = self._linked(shapely.make_valid(left.shapes[i]), shapely.make_valid(right.shapes[j]), right, snap)
        i = i[linked]
        j = j[linked]
        if left is right:
            return np.r_[i, j], np.r_[j, i]
        return i, j

    @abstractmethod
    def _linked(self, first: Array, second: Array, places: Places, snap: float) -> Array:
        """Mark the pairs of polygons that are neighbours. `places` tells their CRS."""


@dataclass(frozen=True)
class Queen(Contiguity):
    """Link polygons that share a border or a corner. `w="queen"` is `Queen()`.

    Parameters
    ----------
    snap
        Polygons that miss each other by at most this distance are neighbours too. It is in the units of the CRS; for
        longitude and latitude, in metres. The default is one centimetre or, without a CRS, a ten-millionth of the
        data's extent. With 0, polygons must meet exactly.
    """

    def _linked(self, first: Array, second: Array, places: Places, snap: float) -> Array:
        return _within_snap(first, second, places, snap)


@dataclass(frozen=True)
class Rook(Contiguity):
    """Link polygons that share a stretch of border, and not just a corner. `w="rook"` is `Rook()`.

    Parameters
    ----------
    snap
        Borders that run within this distance of each other are one border, and corners within it are one corner.
        Its unit and its default are those of `Queen`.
    """

    def _linked(self, first: Array, second: Array, places: Places, snap: float) -> Array:
        if not snap:
            return np.logical_or(*_contact(first, second))
        linked = np.zeros(len(first), bool)
        first, second = places.flattened(first, second)
        candidates = np.flatnonzero(_common_length(first, second) > 2 * snap)
        overlap, border = _contact(first[candidates], second[candidates])
        linked[candidates] = border & ~overlap

        doubtful = candidates[~linked[candidates]]
        doubtful = doubtful[_within_snap(first[doubtful], second[doubtful], Places(first, None), snap)]
        one = shapely.snap(first[doubtful], second[doubtful], snap)
        other = shapely.snap(second[doubtful], one, snap)
        linked[doubtful] = np.logical_or(*_contact(shapely.make_valid(one), shapely.make_valid(other)))
        return linked


def with_default_snap(rule: LinkRule, places: Places) -> LinkRule:
    """The rule, with a default `snap` worked out for the fit's places so that later rows cannot change it."""
    if isinstance(rule, Contiguity) and rule.snap is None:
        return replace(rule, snap=places.snap_distance)
    return rule


def _within_snap(first: Array, second: Array, places: Places, snap: float) -> Array:
    """Mark the pairs that meet, or that miss each other by at most `snap`."""
    linked = shapely.intersects(first, second)
    apart = np.flatnonzero(~linked)
    if snap and len(apart):
        # Preparing a polygon indexes its edges. It changes the object, so the caller's are copied first.
        one, other = places.flattened(shapely.transform(first[apart], np.copy), second[apart])
        shapely.prepare(one)
        linked[apart] = shapely.dwithin(one, other, snap)
    return linked


def _contact(first: Array, second: Array) -> tuple[Array, Array]:
    """Mark the pairs whose interiors overlap, and those whose boundaries share a line."""
    relations = shapely.relate(first, second)
    overlap = np.array([relation[0] != "F" for relation in relations], bool)
    border = np.array([relation[4] == "1" for relation in relations], bool)
    return overlap, border


def _common_length(first: Array, second: Array) -> Array:
    """The longer side of the box that each pair's bounding boxes have in common."""
    one = shapely.bounds(first)
    other = shapely.bounds(second)
    return (np.minimum(one[:, 2:], other[:, 2:]) - np.maximum(one[:, :2], other[:, :2])).max(axis=1)
