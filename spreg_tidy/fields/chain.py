"""The Vecchia approximation as a chain of regressions, each of one row on its nearest earlier ones."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.kernel import Kernel
from ..covariances.nearness import nearness_under
from ..covariances.sites import Sites
from ..errors import check_choice, check_count
from ..linalg.ordering import Ordering, order_points
from ..linalg.sparse import selector
from ..linalg.threads import in_chunks
from .regressions import Regressions, Regressor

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


def order_under(kernel: Kernel, sites: Sites, options: Vecchia) -> Ordering:
    """Order some sites, with the neighbours that are nearest under the kernel itself."""
    return options.order(nearness_under(kernel, sites).points(sites, sites), sites.groups.partition)


def on_members(ordering: Ordering, weights: Array, size: int) -> Sparse:
    """A matrix with each row's weights at its neighbours and then at its own point, in the order of those points.

    It stores zeros too, so that its pattern does not depend on the weights.
    """
    order = np.argsort(ordering.points)
    members = np.column_stack([ordering.neighbours, ordering.points])[order]
    is_present = members >= 0
    starts = np.r_[0, np.cumsum(is_present.sum(axis=1))]
    return sp.csr_array((weights[order][is_present], members[is_present], starts), shape=(len(order), size))


def root_slopes(regressor: Regressor, ordering: Ordering) -> dict[str, Sparse]:
    """The derivatives of `Chain.root` in the regressor's parameters, where every point has a row."""
    rows, neighbours = ordering.neighbours.shape
    weights = np.empty((len(regressor.names), rows, neighbours + 1))

    def work(batches: Iterator[Regressions]) -> None:
        for batch in batches:
            weights[:, batch.rows] = batch.weights()[1:]

    regressor.in_batches(ordering, work, "Derivatives")
    return {name: on_members(ordering, one, rows) for name, one in zip(regressor.names, weights, strict=True)}


class Chain:
    """y = By + e on the rows of an ordering, with independent innovations e.

    Attributes
    ----------
    weights
        The entries of B, for each row's neighbours.
    variance
        That of each row's innovation.
    """

    def __init__(self, kernel: Kernel, sites: Sites, diagonal: Array, ordering: Ordering) -> None:
        self.ordering = ordering
        self.size = len(sites)
        self.weights = np.empty(ordering.neighbours.shape)
        self.variance = np.empty(len(ordering.points))

        def work(batches: Iterator[Regressions]) -> None:
            for batch in batches:
                weights = batch.weights()[0]
                self.weights[batch.rows] = weights[:, :-1] / -weights[:, -1:]
                self.variance[batch.rows] = weights[:, -1] ** -2.0

        Regressor(kernel, sites, diagonal).in_batches(ordering, work, "Conditioning")

    def among(self, numbers: Array) -> "Chain":
        """The same chain among more points, where its own have these ascending numbers and the last is the last."""
        ordering = self.ordering
        neighbours = np.where(ordering.neighbours < 0, -1, numbers[ordering.neighbours]).astype(np.int32)
        other = copy.copy(self)
        other.ordering = Ordering(numbers[ordering.points], neighbours, ordering.sequence)
        other.size = int(numbers[-1]) + 1
        return other

    def propagate(self, v: Array, transpose: bool = False) -> Array:
        """Replace v by (I − B)⁻¹v, or by (I − B)⁻ᵀv."""
        from . import _chain

        ordering = self.ordering
        _chain.propagate(ordering.points, ordering.neighbours, self.weights, ordering.sequence, v, transpose)
        return v

    def solve_root(self, v: Array, transpose: bool = False) -> Array:
        """U⁻¹v, or U⁻ᵀv, for the U of `root`, where every point has a row."""
        deviations = np.empty((self.size, 1))
        deviations[self.ordering.points, 0] = np.sqrt(self.variance)
        if transpose:
            return deviations * self.propagate(np.array(v, order="C"), transpose=True)
        return self.propagate(np.ascontiguousarray(deviations * v))

    def root(self) -> Sparse:
        """The matrix U for which U'U is the precision. Its rows are in the order of their points."""
        weights = np.column_stack([-self.weights, np.ones(len(self.weights))]) / np.sqrt(self.variance)[:, None]
        return on_members(self.ordering, weights, self.size)

    def variances(self) -> Array:
        """The variance of each row's point given the points that have no row, in the order of the points."""
        points = self.ordering.points
        return self.combined_variances(selector(points, self.size))[np.argsort(points)]

    def combined_variances(self, combinations: Sparse) -> Array:
        """The same for combinations of the points that have rows."""
        from . import _chain

        ordering = self.ordering
        turn_of_point = np.full(self.size + 1, -1, np.int32)  # its last entry answers for a lacking neighbour
        turn_of_point[ordering.points] = np.argsort(ordering.sequence)
        turns = turn_of_point[ordering.neighbours]
        floor = 0.0 if len(turns) <= EXACT_VARIANCES else 2e-4
        first_turns = turn_of_point[combinations.indices]

        def work(start: int, stop: int) -> Array:
            starts = combinations.indptr[start : stop + 1]
            return _chain.variances(
                starts, first_turns, combinations.data, turns, self.weights, self.variance, ordering.sequence, floor
            )

        rows = combinations.shape[0]
        size = max(4096 * rows // max(combinations.nnz, 1), 1)
        return np.concatenate([np.zeros(0), *in_chunks(work, rows, "Variances", size)])


def chains_by_term(kernel: Kernel, sites: Sites, options: Vecchia) -> Iterator[tuple[Array, Chain]]:
    """For each spatial term: the rows' loadings on it, and a chain with the neighbours that suit it alone."""
    unloaded = Sites(sites.coordinates, sites.groups, sites.columns)
    for term in kernel.spatial:
        alone = kernel.only(term.without_slope())
        jitter = np.full(len(sites), 1e-8 * alone.sill + 1e-300)
        yield sites.loading(term.variance), Chain(alone, unloaded, jitter, order_under(alone, unloaded, options))


def draw_by_chain(
    kernel: Kernel, sites: Sites, diagonal: Array, options: Vecchia, rng: np.random.Generator, size: int
) -> Array:
    """Sites × `size` draws: each spatial term by a chain of its own, and `diagonal` and the random effects exactly."""
    draws = np.zeros((len(sites), size))
    for loadings, chain in chains_by_term(kernel, sites, options):
        innovations = np.empty(draws.shape)
        innovations[chain.ordering.points] = np.sqrt(chain.variance)[:, None] * rng.standard_normal(draws.shape)
        draws += loadings[:, None] * chain.propagate(innovations)
    draws += (np.sqrt(diagonal) * rng.standard_normal((size, len(sites)))).T
    for name in sites.groups.random:
        design = sites.groups.design(name)
        draws += design @ (np.sqrt(kernel.values[name]) * rng.standard_normal((size, design.shape[1]))).T
    return draws
