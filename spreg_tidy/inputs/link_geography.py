"""What the rows' geometry says about a match between a graph's units and the rows.

Geographic weights link a unit to the places that touch it or lie nearest to it, and weigh the nearer ones more. So a
link that is the r-th strongest of its unit should reach no farther than the r-th nearest place. Its *excess* is the
logarithm of how much farther it does reach, and is zero if it does not or if the two polygons touch. Under the right
match nearly every excess is zero. Under a wrong one, or if the weights are not geographic, many are not.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from .geometry import Places

SAMPLED_UNITS = 1500
STRONGEST = 8  # of a unit's links of unequal weight, only so many are examined
HIGHEST_RANK = 400  # a unit with more links of equal weight says little about where it lies
CRITICAL_Z = 4.0  # a difference of so many standard errors is beyond doubt


@dataclass(frozen=True)
class Links:
    """Some links of a graph: their two units, and each one's rank by weight among the links of its first unit."""

    unit: Array
    neighbour: Array
    rank: Array

    @classmethod
    def strongest(cls, links: Sparse, units: Array) -> "Links":
        """The strongest links of an even sample of `units`. Equal weights share the last of their ranks."""
        found = [np.zeros((3, 0), int)]
        for unit in units[:: len(units) // SAMPLED_UNITS + 1]:
            entries = slice(links.indptr[unit], links.indptr[unit + 1])
            weights = links.data[entries]
            neighbours = links.indices[entries]
            if len(weights) > HIGHEST_RANK + 1:  # one beyond that rank shows a tie across it, and the rest cannot count
                heaviest = np.sort(np.argpartition(weights, -HIGHEST_RANK - 1)[-HIGHEST_RANK - 1 :])
                weights = weights[heaviest]
                neighbours = neighbours[heaviest]
            rank = len(weights) - np.searchsorted(np.sort(weights), weights * (1 - 1e-9))
            last_rank = max(STRONGEST, rank.min(initial=HIGHEST_RANK))
            kept = (rank <= last_rank) & (rank <= HIGHEST_RANK)
            found.append(np.array([np.full(kept.sum(), unit), neighbours[kept], rank[kept]]))
        return cls(*np.hstack(found))


@dataclass(frozen=True)
class Misfit:
    """For each row at which examined links start: their mean excess, and that of links to rows drawn at random."""

    excess: Array
    chance: Array

    @property
    def share(self) -> float:
        """The excess as a share of chance's: about 0 for well-matched geographic weights, and 1 for random links."""
        return float(self.excess.sum() / self.chance.sum()) if self.chance.any() else np.nan

    @property
    def is_geographic(self) -> bool:
        """Whether the links are shorter than chance, by far and beyond doubt."""
        if len(self.chance) < 3 or not self.share < 0.5:
            return False
        error = self.chance.std(ddof=1) / np.sqrt(len(self.chance))
        return bool(self.chance.mean() - self.excess.mean() > CRITICAL_Z * error)

    def beats(self, rival: "Misfit") -> bool:
        """Whether geometry leaves no doubt that this match is right and the rival is wrong."""
        if not self.is_geographic or len(rival.excess) < 3:
            return False
        gap = rival.excess.mean() - self.excess.mean()
        error = np.sqrt(self.excess.var() / len(self.excess) + rival.excess.var() / len(rival.excess))
        return bool(gap > 1e-9 and (gap > 2 * self.excess.mean() or gap > CRITICAL_Z * error))


class Geography:
    """Measures the links of one graph against the places of the rows.

    Parameters
    ----------
    units
        The graph's units that some match gives a row.
    """

    def __init__(self, links: Sparse, places: Places, units: Array) -> None:
        self._size = links.shape[0]
        self._links = Links.strongest(links, units)
        self._places = places
        self._present = np.flatnonzero(places.present)
        self._tree = KDTree(places.coordinates[self._present], balanced_tree=False, compact_nodes=False)

    def misfit(self, positions: Array) -> Misfit:
        """Measure one match, in which `positions` gives the graph's unit for each row."""
        row_of = self._rows_of_units(positions)
        start = row_of[self._links.unit]
        excess = self._excess(start, row_of[self._links.neighbour])
        anywhere = np.random.default_rng(0).choice(self._present, len(start))
        chance = self._excess(start, anywhere)
        measured = ~np.isnan(excess)
        row = np.unique(start[measured], return_inverse=True)[1]
        counts = np.bincount(row)
        return Misfit(np.bincount(row, excess[measured]) / counts, np.bincount(row, chance[measured]) / counts)

    def first_displaced_row(self, sequence: Array) -> int | None:
        """About where rows went missing, if the links fit far better once some units are skipped from there on.

        The rows are taken to be the first units of `sequence`, which lists all the graph's units by id.
        """
        number = np.argsort(sequence)
        start = number[self._links.unit]
        end = number[self._links.neighbour]
        spare = self._size - len(self._places)
        short_now, long_now = self._excess_totals(start, end, 0)[:, 0]
        best_gain = 0.0
        best_row = None
        skips = np.unique(np.r_[1 : min(spare, 10) + 1, np.linspace(1, spare, 10).astype(int)])
        for skip in skips:
            short, long = self._excess_totals(start, end, skip)
            gain = short - short_now
            # The short links that chance gives come in pairs, which doubles their variance.
            beyond_chance = gain > 1.25 * CRITICAL_Z * np.sqrt(2 * (short_now + 1))
            mends_most = (long < 0.5 * long_now) & (gain > 0) & (short > 2 * long) & (long_now >= 4)
            gain = np.where(beyond_chance | mends_most, gain + long_now - long, 0.0)
            if gain.max() > best_gain:
                best_gain = gain.max()
                best_row = int(gain.argmax())
        return self._start_of_exact_tail(start, end, skips) if best_row is None else best_row

    def _start_of_exact_tail(self, start: Array, end: Array, skips: Array) -> int | None:
        """The row from which some skip mends every link. After many gaps, their sum does so for the last rows."""
        first = np.minimum(start, end)
        is_long = self._excess(start, end) > 0
        for skip in skips:
            excess = self._excess(start - skip, end - skip)
            tail_start = first[excess > 0].max(initial=skip) + 1
            mended = (first >= tail_start) & (excess == 0)
            if mended.sum() >= 24 and is_long[first >= tail_start - skip].sum() >= 8:
                return int(tail_start - skip)
        return None

    def _excess_totals(self, start: Array, end: Array, skip: int) -> Array:
        """The numbers of short links and of long ones, for each row at which `skip` units might have been dropped."""
        n = len(self._places)
        first = np.minimum(start, end)
        last = np.maximum(start, end)
        changes = np.zeros((2, n + 1))
        # By where the gap lies, both ends of a link move up, or only its later end does, or neither.
        both_move = (skip, skip, np.zeros_like(first), first - skip)
        later_moves = (np.where(start > end, skip, 0), np.where(end > start, skip, 0), first + 1, last - skip)
        neither_moves = (0, 0, last + 1, np.full(len(last), n))
        for start_shift, end_shift, earliest, latest in (both_move, later_moves, neither_moves):
            excess = self._excess(start - start_shift, end - end_shift)
            for kind, marks in enumerate((excess == 0, excess > 0)):
                counted = marks & (earliest <= latest)
                np.add.at(changes[kind], np.minimum(earliest[counted], n), 1)
                np.add.at(changes[kind], np.minimum(latest[counted] + 1, n), -1)
        totals = changes.cumsum(axis=1)[:, :n]
        return totals if skip else totals[:, :1]

    def _rows_of_units(self, positions: Array) -> Array:
        row_of = np.full(self._size, -1)
        row_of[positions] = np.arange(len(positions))
        return row_of

    def _excess(self, start: Array, end: Array) -> Array:
        """The excess of each link, if it ran between these rows; NaN where one is no row, or has no geometry."""
        places = self._places
        known = (np.minimum(start, end) >= 0) & (np.maximum(start, end) < len(places))
        known[known] = places.present[start[known]] & places.present[end[known]]
        excess = np.full(len(start), np.nan)
        if not known.any():
            return excess
        start = start[known]
        end = end[known]
        rank = np.minimum(self._links.rank[known], len(self._present) - 1)
        rows, which = np.unique(start, return_inverse=True)
        nearest = self._tree.query(places.coordinates[rows], list(range(1, rank.max() + 2)))[0]
        length = np.linalg.norm(places.coordinates[start] - places.coordinates[end], axis=1)
        # The floor keeps coincident points finite, and the slack forgives another program's idea of distance.
        floor = np.median(length) / 100 + 1e-300
        found = np.maximum(np.log((length + floor) / (nearest[which, rank] + floor)) - 0.02, 0.0)
        if places.polygonal:
            long = np.flatnonzero(found)
            boxes = [shapely.box(*places.take(rows[long]).boxes(places.snap_distance).T) for rows in (start, end)]
            found[long[shapely.intersects(*boxes)]] = 0.0
        excess[known] = found
        return excess
