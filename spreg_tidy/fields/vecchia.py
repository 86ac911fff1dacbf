"""The Vecchia field: each row is conditioned on its nearest earlier ones, so the precision is sparse."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import SingularError, check_choice, check_count
from ..linalg.ordering import Ordering, order_points
from ..linalg.sparse import identity, scale_rows, selector
from ..linalg.threads import in_chunks
from .base import Affine
from .covariance import Covariance, LogTable
from .kernel import Kernel, Sites
from .points import PointField

EXACT_VARIANCES = 3000  # targets; with more, ancestors of negligible weight are not followed


@dataclass(frozen=True)
class Vecchia:
    """Condition each site on its nearest earlier sites. Time and memory are linear in their number.

    Parameters
    ----------
    neighbors
        How many. With as many as there are sites, the fit is exact.
    ordering
        `"maxmin"`, where each site is the farthest from all before it, or `"random"`.
    prediction_neighbors
        How many for a target, among the data and the earlier targets; by default twice `neighbors`.
    seed
        For the random ordering.
    """

    neighbors: int = 30
    ordering: str = "maxmin"
    prediction_neighbors: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("neighbors", self.neighbors)
        check_count("prediction_neighbors", self.for_prediction)
        check_count("seed", self.seed, 0)
        check_choice("ordering", self.ordering, ("maxmin", "random"))

    @property
    def for_prediction(self) -> int:
        """The number of neighbours that a target is conditioned on."""
        return 2 * self.neighbors if self.prediction_neighbors is None else self.prediction_neighbors

    @property
    def label(self) -> str:
        """The approximation's name in a summary."""
        return f"Vecchia, {self.neighbors}, {self.ordering}"

    def order(self, points: Array, level: Array | None) -> Ordering:
        """Order some sites, and find each one's earlier neighbours. `fit` calls this for you.

        Parameters
        ----------
        points
            The coordinates, with a row per site.
        level
            Each site's level of the partition, or None. Sites in different levels are never neighbours.

        Returns
        -------
        Ordering
            The order and the neighbours.
        """
        given = np.zeros(len(points), bool)
        return order_points(points, level, given, self.neighbors, self.ordering, np.random.default_rng(self.seed))


@lru_cache(maxsize=8)
def tabulated(function: Covariance, extra: float) -> LogTable:
    return LogTable(lambda t: function(t, extra), 1e-12, 1e5, 8192)


def compiled_form(kernel: Kernel, sites: Sites, diagonal: Array) -> tuple[Array, Array, float, Array, Array]:
    """The arguments that the numba kernels take for a covariance."""
    table = tabulated(kernel.function, kernel.values["extra"])
    grid = np.array([table.start, 1 / table.step])
    return kernel.stretch(sites.coordinates), diagonal, float(kernel.values["de"]), table.pieces, grid


def singular() -> SingularError:
    return SingularError(
        "A neighbourhood's covariance is not positive definite. Allow a nugget, or choose another cov."
    )


class Chain:
    """y = By + e on the rows of an ordering, with independent e."""

    def __init__(self, kernel: Kernel, sites: Sites, diagonal: Array, ordering: Ordering) -> None:
        from . import _vecchia

        self.ordering, self.n = ordering, len(sites)
        self.weights, self.variance = np.zeros(ordering.neighbours.shape), np.empty(len(ordering.points))
        form = compiled_form(kernel, sites, diagonal)

        def work(start: int, stop: int) -> None:
            rows = slice(start, stop)
            _vecchia.conditionals(
                ordering.points[rows], ordering.neighbours[rows], *form, self.weights[rows], self.variance[rows]
            )

        in_chunks(work, len(self.variance), "Conditioning")
        if np.isnan(self.variance).any():
            raise singular()

    def propagate(self, v: Array, transpose: bool = False) -> Array:
        """(I − B)⁻¹v, or its transpose's, in place."""
        from . import _vecchia

        _vecchia.propagate(
            self.ordering.points, self.ordering.neighbours, self.weights, self.ordering.sequence, v, transpose
        )
        return v

    def root(self) -> Sparse:
        """U, with U'U the precision, and a row for each point."""
        neighbours, points = self.ordering.neighbours, self.ordering.points
        starts = np.arange(len(points) + 1) * neighbours.shape[1]
        b = sp.csr_array((self.weights.ravel(), np.maximum(neighbours, 0).ravel(), starts), shape=(len(points), self.n))
        return scale_rows(selector(points, self.n) - b, self.variance**-0.5)[np.argsort(points)]

    def variances(self) -> Array:
        """Of each row given the points that have no row."""
        from . import _vecchia

        ordering, out = self.ordering, np.empty(len(self.variance))
        turn_of, rows = np.argsort(ordering.sequence), np.arange(len(out))
        by_point = np.full(self.n + 1, -1, np.int32)  # its last entry answers for an absent neighbour
        by_point[ordering.points] = turn_of
        shared = by_point[ordering.neighbours], self.weights, self.variance, turn_of, ordering.sequence
        floor = 0.0 if len(out) <= EXACT_VARIANCES else 2e-4
        in_chunks(lambda a, b: _vecchia.variances(rows[a:b], *shared, floor, out[a:b]), len(out), "Variances")
        return out


def vecchia_draw(field: PointField, options: Vecchia, rng: np.random.Generator, size: int) -> Array:
    """The spatial part by the approximation, and the nugget and random effects exactly."""
    kernel, sites = field.kernel, field.sites
    jitter = np.full(field.size, 1e-8 * kernel.values["de"] + 1e-300)
    points = kernel.for_neighbours(sites.coordinates, sites.coordinates)
    chain = Chain(kernel, sites, jitter, options.order(points, sites.groups.partition))
    out = np.empty((field.size, size))
    out[chain.ordering.points] = np.sqrt(chain.variance)[:, None] * rng.standard_normal(out.shape)
    chain.propagate(out)
    parts: list[tuple[Any, Sparse]] = [(field.diagonal, identity(field.size))]
    parts += [(kernel.values[name], sites.groups.loadings(name)) for name in sites.groups.random]
    for variance, loadings in parts:
        out += loadings @ (np.sqrt(variance) * rng.standard_normal((size, loadings.shape[1]))).T
    return out


class VecchiaField(PointField):
    """Targets come after the data, and lean on earlier targets too, which carries information into wide gaps.

    `ordering` gives that of the observed rows, when it is first needed.
    """

    def __init__(self, exact: PointField, options: Vecchia, ordering: Callable[[], Ordering] | None = None) -> None:
        super().__init__(exact.kernel, exact.sites, exact.trend, exact.observed, exact.noise)
        self.options, self._ordering = options, ordering

    def like(self, exact: PointField) -> PointField:
        return VecchiaField(exact, self.options)

    @property
    def cost_per_target(self) -> int:
        return 5  # two million targets at a time

    @property
    def _root(self) -> Sparse:
        def make() -> Sparse:
            known = self.known
            if self._ordering is not None:
                ordering = self._ordering()
            else:
                points = self.kernel.for_neighbours(known.coordinates, known.coordinates)
                ordering = self.options.order(points, known.groups.partition)
            return Chain(self.kernel, known, self.diagonal[self.observed], ordering).root()

        return self.cached("root", make)

    def whiten(self, v: Array) -> Array:
        """Each row's standardised innovation: the symmetric root is out of reach."""
        return self._root @ v

    def solve(self, v: Array) -> Array:
        return self._root.T @ (self._root @ v)

    def logdet(self) -> float:
        return -2 * float(np.log(self._root.diagonal()).sum())

    def sharpness(self) -> Array:
        return np.bincount(self._root.indices, self._root.data**2, len(self.known))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return vecchia_draw(self, self.options, rng, size)

    def _krige(self, targets: Array) -> Affine:
        n, distinct = len(self.known), np.unique(targets, return_inverse=True)
        sites = self.sites.take(np.r_[np.flatnonzero(self.observed), distinct[0]])
        # Targets lean on each other's signal, which screens better than a noisy measurement would.
        jitter = min(self.kernel.fresh, 1e-6 * self.kernel.values["de"]) or 1e-10 * self.kernel.values["nugget"]
        diagonal = np.r_[self.diagonal[self.observed], np.full(len(distinct[0]), jitter)]
        how, rng = self.options.ordering if self.together else "alone", np.random.default_rng(self.options.seed)
        points = self.kernel.for_neighbours(sites.coordinates, self.known.coordinates)
        given = np.arange(len(sites)) < n
        ordering = order_points(points, sites.groups.partition, given, self.options.for_prediction, how, rng)
        chain, place = Chain(self.kernel, sites, diagonal, ordering), n + distinct[1]
        pick = selector(place, len(sites))
        weights = self._from_observed(
            len(targets),
            lambda y: chain.propagate(np.pad(np.ascontiguousarray(y, float), ((0, len(sites) - n), (0, 0))))[place],
            lambda v: chain.propagate(np.ascontiguousarray(pick.T @ v), transpose=True)[:n],
        )

        def variance() -> Array:
            return chain.variances()[np.argsort(ordering.points)][place - n] - jitter + self.kernel.fresh

        return Affine(self.trend[targets] - weights @ self.trend, weights, variance)
