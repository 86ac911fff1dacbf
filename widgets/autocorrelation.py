"""Moran's I of residuals, for the whole map and for each unit, by esda."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.special import ndtr

NEAREST = 8  # neighbours, where the model has no weights
FEWEST_UNITS = 5
MANY_LINKS = 1e7  # above this, fewer permutations are made
BLOCK = 256  # units whose permuted lags are held at once
# The codes of the clusters follow esda's quadrants.
CLUSTERS = {
    "No cluster": "#e4e4e4",
    "High among high": "#d7191c",
    "Low among high": "#abd9e9",
    "Low among low": "#2c7bb6",
    "High among low": "#fdae61",
}


def nearest_links(points: np.ndarray) -> sp.csr_array:
    """Row-standardised weights on each point's nearest others."""
    size = len(points)
    count = min(NEAREST, (size - 1) // 2)
    found = KDTree(points).query(points, count + 1)[1]
    # Where points coincide, a point need not come first among its own nearest.
    itself_last = np.argsort(found == np.arange(size)[:, None], axis=1, kind="stable")
    neighbours = np.take_along_axis(found, itself_last, axis=1)[:, :count]
    starts = np.arange(size + 1) * count
    return sp.csr_array((np.full(size * count, 1 / count), neighbours.ravel(), starts), shape=(size, size))


def links_among(w: sp.csr_array, units: np.ndarray) -> sp.csr_array:
    """The weights among some units. If each row of `w` added up to one, each does again."""
    sums = w.sum(axis=1)
    part = sp.csr_array(w[units][:, units])
    part.eliminate_zeros()
    if not np.allclose(sums[sums != 0], 1):
        return part
    sums = part.sum(axis=1)
    return sp.csr_array(part.multiply(1 / np.where(sums == 0, 1, sums)[:, None]))


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """Moran's I, and its local parts.

    Attributes
    ----------
    standardised, lagged
        The residuals as standard scores, and W times those.
    z
        The standard score of I under random permutation.
    quadrants, p_values
        Each unit's code in `CLUSTERS`, and its two-sided p-value. A unit without neighbours has NaN.
    """

    standardised: np.ndarray
    lagged: np.ndarray
    statistic: float
    z: float
    quadrants: np.ndarray
    p_values: np.ndarray

    @property
    def p_value(self) -> float:
        """One-sided, against positive autocorrelation."""
        return float(ndtr(-self.z))

    def clusters(self, level: float, controls_discoveries: bool) -> np.ndarray:
        """Each unit's code in `CLUSTERS`. The level concerns each unit, or else the share of false discoveries."""
        is_tested = ~np.isnan(self.p_values)
        p_values = self.p_values.copy()
        if controls_discoveries:
            from scipy.stats import false_discovery_control

            p_values[is_tested] = false_discovery_control(p_values[is_tested])
        return np.where(is_tested, np.where(p_values <= level, self.quadrants, 0), np.nan)


def _as_libpysal(w: sp.csr_array) -> Any:
    from libpysal.weights import WSP

    return WSP(sp.csr_matrix(w)).to_W(silence_warnings=True)


def _distinct_draws(size: int, width: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` rows of `width` different numbers below `size`."""
    if size <= 500:  # shuffling them all is then quicker than a loop
        return rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)[:, :width]
    return np.array([rng.choice(size, width, replace=False) for _ in range(count)])


def local_p_values(values: np.ndarray, w: sp.csr_array) -> np.ndarray:
    """Two-sided p-values of each unit's lag, when its neighbours are drawn at random from all the other units.

    esda has this test too, but compiles it for half a minute in each kernel, and its time grows with the square of the
    number of units. Here one set of draws serves all units, so that their lags are one product of matrices.
    """
    size = len(values)
    counts = np.diff(w.indptr)
    width = counts.max()
    permutations = 9999 if size * width <= MANY_LINKS else 999
    rng = np.random.default_rng(0)
    # The last unit is never drawn. It stands in wherever a unit is drawn as its own neighbour.
    drawn = _distinct_draws(size - 1, width, permutations, rng)
    drawn_values = values[drawn]
    observed = w @ values
    slack = 1e-10 * np.abs(values).max() * np.abs(w.data).max()  # for ties that rounding has broken
    tails = np.empty(size)
    for start in range(0, size, BLOCK):
        block = w[start : start + BLOCK]
        units = slice(start, start + block.shape[0])
        weights = np.zeros((block.shape[0], width))
        weights[np.arange(width) < counts[units, None]] = block.data
        lags = weights @ drawn_values.T
        draw, slot = np.nonzero((drawn >= units.start) & (drawn < units.stop))
        itself = drawn[draw, slot]
        lags[itself - start, draw] += weights[itself - start, slot] * (values[-1] - values[itself])
        as_high = (lags >= observed[units, None] - slack).sum(axis=1)
        as_low = (lags <= observed[units, None] + slack).sum(axis=1)
        tails[units] = (np.minimum(as_high, as_low) + 1) / (permutations + 1)
    return np.where(counts > 0, np.minimum(2 * tails, 1), np.nan)


def autocorrelation(residuals: np.ndarray, w: sp.csr_array) -> Autocorrelation:
    """The permutations have a fixed seed, so a map's clusters are the same each time."""
    import esda

    standardised = (residuals - residuals.mean()) / residuals.std()
    weights = _as_libpysal(w)
    whole = esda.Moran(standardised, weights, transformation="o", permutations=0)
    quadrants = esda.Moran_Local(standardised, weights, transformation="o", permutations=0).q
    p_values = local_p_values(standardised, w)
    return Autocorrelation(standardised, w @ standardised, float(whole.I), float(whole.z_rand), quadrants, p_values)
