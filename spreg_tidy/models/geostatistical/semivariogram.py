"""The empirical semivariogram, and the estimators that fit a curve to it."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from ..._typing import Array
from ...errors import InputError, check_choice, check_count
from ...fields.kernel import Kernel, panels
from ...memory import require_memory
from ...progress import track
from .likelihood import Objective
from .space import Theta

WEIGHTS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "cressie": lambda pairs, dist, gamma: pairs / gamma**2,
    "cressie-dr": lambda pairs, dist, gamma: pairs / gamma,
    "cressie-nopairs": lambda pairs, dist, gamma: 1 / gamma**2,
    "cressie-dr-nopairs": lambda pairs, dist, gamma: 1 / gamma,
    "pairs": lambda pairs, dist, gamma: pairs,
    "pairs-invd": lambda pairs, dist, gamma: pairs / dist,
    "pairs-invrd": lambda pairs, dist, gamma: pairs / dist**2,
    "ols": lambda pairs, dist, gamma: np.ones(len(pairs)),
}


def _pairs(points: Array, e: Array, partition: Array | None) -> Iterator[tuple[Array, Array]]:
    """Distances and differences of the pairs at distinct sites within a partition level, a strip at a time."""
    for rows, columns in track(list(panels(len(e))), "Pairs"):
        h = cdist(points[rows], points[columns])
        keep = (h > 0) & (np.arange(columns.stop) < np.arange(rows.start, rows.stop)[:, None])
        if partition is not None:
            keep &= partition[rows, None] == partition[columns]
        yield h[keep], (e[rows, None] - e[columns])[keep]


def empirical(
    points: Array, e: Array, partition: Array | None, bins: int, cutoff: float | None, robust: bool = False
) -> pd.DataFrame:
    check_count("bins", bins)
    require_memory(10.0 * bins, f"A semivariogram of {bins:,} bins", "Pass fewer bins=.")
    if cutoff is None:
        cutoff = max(h.max(initial=0.0) for h, _ in _pairs(points, e, partition)) / 2
    if not cutoff > 0:
        raise InputError(f"The semivariogram's cutoff is {cutoff}. It needs distinct sites and a positive cutoff.")
    edges, sums = np.linspace(0, cutoff, bins + 1), np.zeros((3, bins))
    for h, difference in _pairs(points, e, partition):
        where = np.searchsorted(edges, h) - 1
        for total, values in zip(sums, (None, h, np.abs(difference) ** (0.5 if robust else 2)), strict=True):
            total += np.bincount(where, values, bins + 1)[:bins]
    pairs = np.where(sums[0] > 0, sums[0], np.nan)
    mean = sums[2] / pairs
    gamma = mean**4 / (0.457 + 0.494 / pairs) / 2 if robust else mean / 2
    columns = {"lower": edges[:-1], "upper": edges[1:], "dist": sums[1] / pairs, "gamma": gamma}
    table = pd.DataFrame(columns | {"np": sums[0].astype(int)})
    table.attrs["cutoff"] = float(cutoff)
    return table


def semivariance(kernel: Kernel, h: Array) -> Array:
    """At distances along the long axis."""
    return kernel.fresh + kernel.values["de"] * (1 - kernel.correlation(h / np.exp(kernel.values["log_length"])))


class _Curve(Objective):
    """The optimiser sees the objective in units that make it about as steep as a log-likelihood."""

    unit, shift = 1.0, 0.0

    def __init__(self, kernel: Callable[[Theta], Kernel], distances: Array) -> None:
        self._kernel, self.distances = kernel, distances

    def loss(self, gamma: Array) -> float:
        raise NotImplementedError

    def objective(self, theta: Theta) -> float:
        gamma = semivariance(self._kernel(theta), self.distances)
        return self.loss(gamma) if (gamma > 0).all() else np.inf

    def __call__(self, theta: Theta) -> float:
        return (self.objective(theta) - self.shift) / self.unit


class WeightedLeastSquares(_Curve):
    def __init__(self, kernel: Callable[[Theta], Kernel], table: pd.DataFrame, weights: str) -> None:
        check_choice("weights", weights, WEIGHTS)
        table = table[table["np"] > 0]
        if len(table) < 3:
            raise InputError(f"Only {len(table)} bins hold pairs, too few to fit a curve. Raise bins= or cutoff=.")
        super().__init__(kernel, table["dist"].to_numpy())
        self._pairs, self._gamma, self._weights = (
            table["np"].to_numpy(float),
            table["gamma"].to_numpy(),
            WEIGHTS[weights],
        )
        level = np.full(len(table), self._gamma.mean())
        self.unit = float(self._weights(self._pairs, self.distances, level) @ level**2) / 1000

    def loss(self, gamma: Array) -> float:
        return float(self._weights(self._pairs, self.distances, gamma) @ (self._gamma - gamma) ** 2)


class CompositeLikelihood(_Curve):
    def __init__(self, kernel: Callable[[Theta], Kernel], points: Array, e: Array, partition: Array | None) -> None:
        require_memory(
            4.0 * len(e) ** 2, f"Composite likelihood over all pairs of {len(e):,} sites", "Use method='sv-wls'."
        )
        h, differences = (np.concatenate(part) for part in zip(*_pairs(points, e, partition), strict=True))
        super().__init__(kernel, h)
        self._halves = differences**2 / 2
        self.unit, self.shift = len(h) / 1000, len(h) * (1 + np.log(self._halves.mean()))

    def loss(self, gamma: Array) -> float:
        return float((self._halves / gamma + np.log(gamma)).sum())
