"""The empirical semivariogram: over all directions or by direction, and by time lag."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...covariances.pairs import panels
from ...covariances.sites import Extent, Sites
from ...errors import InputError, check_count
from ...inputs import frames
from ...memory import require_memory
from ...progress import track
from .precise_rows import Residuals


class PairStrip(NamedTuple):
    """Some pairs of rows: the positions of each one's two ends, and their distance."""

    first: Array
    second: Array
    distance: Array


def _marked_pairs(points: Array, sites: Sites) -> Iterator[tuple[int, Array, Array]]:
    """For each strip of rows: where it starts, its distances to the rows up to its end, and which pairs count."""
    partition = sites.groups.partition
    for rows, columns in track(list(panels(len(points))), "Pairs"):
        distance = cdist(points[rows], points[columns])
        keep = distance > 0
        for values in sites.columns.values():
            keep |= values[rows, None] != values[columns]
        keep &= np.arange(columns.stop) < np.arange(rows.start, rows.stop)[:, None]
        if partition is not None:
            keep &= partition[rows, None] == partition[columns]
        yield rows.start, distance, keep


def distinct_pairs(points: Array, sites: Sites, cutoff: float = np.inf) -> Iterator[PairStrip]:
    """The pairs within a partition level that differ in their points or in a column, a strip at a time."""
    for start, distance, keep in _marked_pairs(points, sites):
        kept = np.flatnonzero(keep & (distance <= cutoff))
        first = kept // keep.shape[1]
        yield PairStrip(first + start, kept - first * keep.shape[1], distance.ravel()[kept])


def model_semivariances(kernel: Kernel, sites: Sites, first: Array, second: Array) -> Array:
    """Half the variance of the difference between the two rows of each pair, without any random effects."""
    spatial = kernel.only(*kernel.spatial)
    variances = spatial.paired(sites, sites)
    covariances = spatial.paired(sites.take(first), sites.take(second))
    variances += sites.own_variances(kernel.fresh_nugget)
    return (variances[first] + variances[second]) / 2 - covariances


class PairNuggets(NamedTuple):
    """For pairs, or classes of them: their rows' mean nugget as a multiple of `ie`, and mean known variance."""

    share: Array
    known: Array

    @classmethod
    def of(cls, sites: Sites, first: Array, second: Array) -> "PairNuggets":
        per_row = (sites.nugget_shares, sites.own_variances(0.0))
        return cls(*[(values[first] + values[second]) / 2 for values in per_row])

    def at(self, nugget: float) -> Array:
        return nugget * self.share + self.known


@dataclass(frozen=True)
class Directions:
    """Angles in radians anticlockwise from east, each of which takes the pairs within `tolerance` of it."""

    angles: Array
    tolerance: float

    @classmethod
    def read(cls, directions: int | Sequence[float], tolerance: float | None, dimensions: int) -> "Directions":
        if dimensions < 2:
            raise InputError("directions= needs a covariance in two coordinates, and this has fewer. Leave it out.")
        if isinstance(directions, int | np.integer):
            check_count("directions", directions)
            angles = np.pi * np.arange(directions) / directions
            default = np.pi / (2 * directions)
        else:
            angles = np.ravel(frames.numbers(directions, "directions"))
            default = np.pi / 8
        if not len(angles) or not (np.abs(angles) <= 2 * np.pi).all():
            raise InputError(
                f"directions={directions!r} are not angles in radians. Pass a number of directions, such as 4, or "
                "convert degrees anticlockwise from east with np.radians."
            )
        if tolerance is not None and not 0 < tolerance <= np.pi / 2:
            raise InputError(f"tolerance={tolerance!r} is not an angle in radians from 0 to π/2. Try np.radians(22.5).")
        return cls(angles, default if tolerance is None else tolerance)

    def members(self, differences: Array) -> Iterator[Array]:
        """Mark the pairs of each direction. A pair at one site belongs to them all."""
        heading = np.arctan2(differences[:, 1], differences[:, 0])
        is_at_one_site = ~differences.any(axis=1)
        for angle in self.angles:
            # Of two directions that meet on a pair, as they can on a grid, it goes to the later one.
            turn = (heading - angle + self.tolerance + 1e-9) % np.pi
            yield (turn < 2 * self.tolerance) | is_at_one_site


@dataclass(frozen=True)
class TimeLags:
    """Classes of the lag in a column of times. Each takes the lags that are within `reach` of its centre."""

    column: str
    centres: Array
    reach: float

    @classmethod
    def read(cls, column: str, extent: Extent, lags: Array | None, count: int, pooled: bool) -> "TimeLags":
        """By default there are `count` lags from zero, in whole steps that reach at most half the span.

        Where the times come in even steps each class has one lag, unless they are `pooled`.
        """
        if lags is None:
            steps = max(int(extent.diameter / 2 / extent.spacing + 0.5), 1)
            stride = max(steps // max(count, 15), 1)
            centres = extent.spacing * np.arange(0, steps + 1, stride)[:count]
        else:
            centres = np.unique(lags)
        width = np.diff(centres).min(initial=np.inf)
        if extent.is_evenly_spaced and not pooled:
            width = min(width, extent.spacing)
        elif len(centres) == 1:
            width = extent.diameter / 30
        return cls(column, centres, width / 2)

    def classes_of(self, lags: Array) -> Array:
        """The class of each lag, or −1."""
        below = np.searchsorted(self.centres - self.reach, lags, side="right") - 1
        return np.where(lags < self.centres[below] + self.reach, below, -1)


@dataclass(frozen=True)
class Classes:
    """How pairs are grouped: into `bins` of distance up to `cutoff`, and perhaps by direction and by time lag."""

    bins: int
    cutoff: float | None = None
    directions: Directions | None = None
    time_lags: TimeLags | None = None


def _cutoff(points: Array, sites: Sites, classes: Classes) -> float:
    if classes.time_lags is not None and not np.ptp(points, axis=0).any():
        return 1.0  # every pair is at distance zero
    cutoff = classes.cutoff
    if cutoff is None:
        cutoff = max(distance[keep].max(initial=0.0) for _, distance, keep in _marked_pairs(points, sites)) / 2
    if not cutoff > 0:
        raise InputError(f"The semivariogram's cutoff is {cutoff}. It needs distinct sites and a positive cutoff.")
    return float(cutoff)


def empirical(
    points: Array,
    sites: Sites,
    residuals: Residuals,
    classes: Classes,
    robust: bool = False,
    model: Kernel | None = None,
) -> tuple[pd.DataFrame, PairNuggets]:
    """The semivariance of the residuals in each class, and its nuggets. Distances are those between the `points`.

    With a `model`, the column `.fitted` has its semivariance, averaged over the same pairs.
    """
    check_count("bins", classes.bins)
    times = classes.time_lags
    # Along the last axis, the class of distance zero comes first, and that beyond the cutoff last.
    shape = (
        1 if classes.directions is None else len(classes.directions.angles),
        1 if times is None else len(times.centres),
        classes.bins + 2,
    )
    require_memory(10.0 * np.prod(shape, dtype=float), f"A semivariogram of {classes.bins:,} bins", "Pass fewer bins=.")
    edges = np.linspace(0, _cutoff(points, sites, classes), classes.bins + 1)
    sums = {
        name: np.zeros(shape)
        for name in ("np", "dist", "gamma", "weight", "time_dist", ".fitted", *PairNuggets._fields)
    }
    are_alike = residuals.variances is None
    for first, second, distance in distinct_pairs(points, sites, edges[-1]):
        cell = np.searchsorted(edges, distance)
        values = {"dist": distance}
        if times is not None:
            values["time_dist"] = np.abs(sites.columns[times.column][first] - sites.columns[times.column][second])
            lag_class = times.classes_of(values["time_dist"])
            keep = lag_class >= 0
            cell += lag_class * shape[2]
            first = first[keep]
            second = second[keep]
            cell = cell[keep]
            values = {name: column[keep] for name, column in values.items()}
        values["gamma"] = np.abs(residuals.values[first] - residuals.values[second]) ** (0.5 if robust else 2)
        if not are_alike:
            values |= PairNuggets.of(sites, first, second)._asdict()
        if model is not None:
            values[".fitted"] = model_semivariances(model, sites, first, second)
        if not are_alike:
            weights = residuals.pair_weights(first, second)
            values = {name: weights * column for name, column in values.items()} | {"weight": weights}
        values["np"] = np.ones(len(first))
        members: Iterable[slice | Array] = (
            [slice(None)] if classes.directions is None else classes.directions.members(points[first] - points[second])
        )
        for k, member in enumerate(members):
            for name, column in values.items():
                sums[name][k] += np.bincount(cell[member], column[member], shape[1] * shape[2]).reshape(shape[1:])
    if are_alike:
        sums["share"] = sums["np"]
        sums["weight"] = sums["np"]
    return _as_table(sums, edges, classes, robust, model is not None, np.ptp(points, axis=0).any())


def _as_table(
    sums: dict[str, Array], edges: Array, classes: Classes, robust: bool, has_model: bool, has_space: np.bool_
) -> tuple[pd.DataFrame, PairNuggets]:
    direction, lag_class, distance_class = np.indices(sums["np"].shape).reshape(3, -1)
    counts = sums["np"].ravel()
    pairs = np.where(counts > 0, counts, np.nan)
    means = {name: total.ravel() / np.where(counts > 0, sums["weight"].ravel(), np.nan) for name, total in sums.items()}
    columns = {}
    if classes.directions is not None:
        columns["direction"] = classes.directions.angles[direction]
    if classes.time_lags is not None:
        columns["time_lag"] = classes.time_lags.centres[lag_class]
        columns["time_dist"] = means["time_dist"]
    columns["lower"] = np.r_[0.0, edges][distance_class]
    columns["upper"] = np.r_[edges, np.inf][distance_class]
    columns["dist"] = means["dist"]
    columns["gamma"] = means["gamma"] ** 4 / (0.457 + 0.494 / pairs) / 2 if robust else means["gamma"] / 2
    columns["np"] = counts.astype(int)
    if has_model:
        columns[".fitted"] = means[".fitted"]
    is_shown = np.where(distance_class == 0, counts > 0, (distance_class <= classes.bins) & has_space)
    table = pd.DataFrame(columns)[is_shown].reset_index(drop=True)
    table.attrs["cutoff"] = float(edges[-1]) if has_space else 0.0
    share = np.nan_to_num(means["share"], nan=float(np.nanmean(means["share"])) if counts.any() else 1.0)
    return table, PairNuggets(share[is_shown], np.nan_to_num(means["known"])[is_shown])
