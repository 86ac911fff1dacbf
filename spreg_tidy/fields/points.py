"""Fields over points, whose covariance comes from a kernel."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from ..covariances.kernel import Kernel
from ..covariances.nearness import Ellipse, Nearness, nearness_under
from ..covariances.pairs import PANEL
from ..covariances.sites import Sites
from ..linalg.blas import one_thread
from ..linalg.dense import DenseCholesky
from ..linalg.operators import Map, operator
from ..linalg.sparse import batches, sandwich, scale_rows, selector
from ..linalg.threads import in_chunks
from ..memory import require_memory
from ..progress import track
from .base import Affine, JointField, merge
from .chain import Vecchia, draw_by_chain
from .combinations import chain_factors, exact_factors
from .slopes import Slopes, dense_slopes

Cached = TypeVar("Cached")
EXACT_DRAWS = 6000  # sites; more are simulated by the Vecchia approximation
APPROXIMATE = (
    "Fit by REML or ML with approximation=Vecchia(). "
    "method='bayes' has no approximation: use fewer sites, or sum the rows into areas for ArealGLM or ArealLM."
)


class PointField(JointField):
    """Exact kriging: the observed rows' covariance is one dense matrix.

    Parameters
    ----------
    noise
        The variance that each row has on top of the kernel's.

    Attributes
    ----------
    together
        Whether an approximation may let targets lean on each other.
    exact_combinations
        The most rows for which the variance of a combination comes from every pair.
    """

    together = True
    exact_combinations: float = np.inf

    def __init__(self, kernel: Kernel, sites: Sites, trend: Array, observed: Array, noise: Array | None = None) -> None:
        self.kernel = kernel
        self.sites = sites
        self.trend = trend
        self.covariates = trend
        self.observed = observed
        self.noise = noise
        self.case_weights = sites.case_weights
        self._shared: dict[str, object] = {}  # what depends on the observed rows alone

    # Other fields with the same kernel.

    def like(self, exact: "PointField") -> "PointField":
        """Another field, under whatever approximation this one makes."""
        return exact

    def with_targets(self, sites: Sites, trend: Array, together: bool = True) -> Self:
        """The same observed rows, and their factorisation, among `sites`, which add unobserved ones at the end."""
        added = (0, len(sites) - self.size)
        other = copy.copy(self)
        other.sites = sites
        other.case_weights = sites.case_weights
        other.trend = trend
        other.covariates = trend
        other.observed = np.pad(self.observed, added)
        other.noise = None if self.noise is None else np.pad(self.noise, added)
        other.together = together
        vars(other).pop("diagonal", None)
        return other

    def with_signal_targets(self) -> Self:
        """The same field, in which the unobserved rows have no nugget."""
        other = self.with_targets(self.sites, self.trend, self.together)
        other.kernel = replace(self.kernel, fresh_nugget=0.0)
        return other

    def moved(self, sites: Sites, trend: Array, observed: Array) -> "PointField":
        """The same kernel on other rows, with any known variances that they have."""
        return self.like(PointField(self.kernel, sites, trend, observed, sites.noise(observed)))

    def observing(self, observed: Array) -> "PointField":
        return self.like(PointField(self.kernel, self.sites, self.trend, observed, self.noise))

    def on_all_rows(self, values: Array) -> Array:
        """Values of the observed rows, with zeros for the others."""
        spread = np.zeros((self.size, *values.shape[1:]))
        spread[self.observed] = values
        return spread

    def with_noise(self, noise: Array | None) -> "PointField":
        if noise is None:
            return self
        return PointField(self.kernel, self.sites, self.trend, self.observed, self.on_all_rows(noise))

    def without_noise(self) -> "PointField":
        return self.like(PointField(self.kernel, self.sites, self.trend, self.observed))

    def for_any_noise(self) -> Callable[[Array], "PointField"]:
        """`with_noise` for many noises in turn, which share the work of evaluating the kernel."""
        matrix = self._matrix(copies=5)

        def field(noise: Array) -> PointField:
            noisy_matrix = matrix.copy()
            noisy_matrix[np.diag_indices(len(noise))] += noise
            noisy = self.with_noise(noise)
            noisy.cached("factor", lambda: DenseCholesky(noisy_matrix))
            return noisy

        return field

    # The observed rows.

    def cached(self, name: str, make: Callable[[], Cached]) -> Cached:
        """Something that depends on the observed rows alone, and so is shared with `with_targets`."""
        if name not in self._shared:
            self._shared[name] = make()
        return cast(Cached, self._shared[name])

    @property
    def known(self) -> Sites:
        """The observed sites."""
        return self.cached("known", lambda: self.sites.take(self.observed))

    @property
    def nearness(self) -> Nearness:
        return self.cached("nearness", lambda: nearness_under(self.kernel, self.known))

    @property
    def cost_per_target(self) -> int:
        return len(self.known)

    @cached_property
    def diagonal(self) -> Array:
        """The variance that each row shares with no other."""
        nuggets = np.where(self.observed, float(self.kernel.nugget), self.kernel.fresh_nugget)
        nuggets *= self.sites.nugget_shares
        return nuggets if self.noise is None else nuggets + self.noise

    def _matrix(self, copies: float = 2) -> Array:
        """The lower triangle of their covariance, if there is room for so many arrays of its size."""
        n = len(self.known)
        require_memory(copies * float(n) ** 2, f"The exact covariance of {n:,} sites", APPROXIMATE)
        return self.kernel.lower(self.known, self.diagonal[self.observed])

    @property
    def _factor(self) -> DenseCholesky:
        return self.cached("factor", lambda: DenseCholesky(self._matrix()))

    def solve(self, v: Array) -> Array:
        return self._factor.solve(v)

    def logdet(self) -> float:
        return self._factor.logdet()

    def precision_diagonal(self) -> Array:
        return np.diag(self._factor.inverse()).copy()

    def slopes(self, names: list[str], vectors: Array) -> Slopes:
        """The derivatives of their covariance in these values of the kernel."""
        return dense_slopes(self.kernel, self.known, names, self._factor.inverse(), vectors)

    def whiten(self, v: Array) -> Array:
        values, vectors = np.linalg.eigh(self._matrix(copies=5))
        return vectors @ (vectors.T @ v / np.sqrt(values)[:, None])

    # The covariance of any rows.

    def elements(self, i: Array, j: Array) -> Array:
        """The covariance of nodes i and j, which broadcast."""
        return self.kernel.paired(self.sites.take(i), self.sites.take(j)) + np.where(i == j, self.diagonal[i], 0.0)

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        return sandwich(left, self.elements, left if right is None else right)

    def _across(self, rows: Array, columns: Sites) -> Array:
        """The covariance of some nodes with some sites, without any nugget."""
        matrix = np.empty((len(rows), len(columns)))
        for part in batches(np.full(len(rows), len(columns)), PANEL):
            matrix[part] = self.kernel.between(self.sites.take(rows[part]), columns)
        return matrix

    def dot(self, v: Array) -> Array:
        used = np.flatnonzero(v.any(axis=1))
        columns = self.sites.take(used)
        product = self.diagonal[:, None] * v
        for part in track(list(batches(np.full(self.size, len(used)), 4e6)), "Covariances"):
            product[part] += self._across(np.arange(part.start, part.stop), columns) @ v[used]
        return product

    def _factors(self, sites: Sites, weights: Array) -> Iterator[tuple[Array, Array]]:
        if len(sites) <= self.exact_combinations:
            return exact_factors(self.kernel, sites, weights)
        return chain_factors(self.kernel, sites, weights, Vecchia())

    def unapproximated_covariance(self, weights: Array) -> Array:
        """The covariance of some combinations of the observed rows, under the kernel itself."""
        total = weights.T @ (self.diagonal[self.observed, None] * weights)
        for left, right in self._factors(self.known, weights):
            total += left.T @ right
        return (total + total.T) / 2

    def combined_variance(self, combinations: Sparse) -> Array:
        """Rows that involve mostly the same nodes are taken together, and others one by one."""
        variances = combinations.power(2) @ self.diagonal
        lengths = np.diff(combinations.indptr).astype(float)
        used = len(np.unique(combinations.indices))
        is_shared = lengths @ lengths > used**2 or (lengths > self.exact_combinations).sum() > 1
        costs = np.full(len(lengths), used if is_shared else 2e7)
        with one_thread(not is_shared):
            for rows in track(list(batches(costs, 2e7)), "Errors of totals"):
                some = combinations[rows]
                nodes, positions = np.unique(some.indices, return_inverse=True)
                weights = sp.csr_array((some.data, positions, some.indptr), (some.shape[0], len(nodes))).toarray().T
                for left, right in self._factors(self.sites.take(nodes), weights):
                    variances[rows] += np.einsum("ij,ij->j", left, right)
        return variances

    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        variances = self.combined_variance(combinations @ selector(targets, self.size))
        for rows, across in self._combined_across(targets, combinations):
            variances[rows] -= (self._factor.whiten(across.T) ** 2).sum(axis=0)
        return variances

    def _combined_across(self, targets: Array, combinations: Sparse) -> Iterator[tuple[slice, Array]]:
        """For each batch of the combinations, their covariance with the observed rows."""
        n = len(self.known)
        for rows in batches(np.full(combinations.shape[0], n), 2e7):
            some = combinations[rows].tocsc()
            used = np.flatnonzero(np.diff(some.indptr))
            across = np.zeros((some.shape[0], n))
            for part in track(list(batches(np.full(len(used), n), 4e6)), "Covariances"):
                weights = some[:, used[part]].tocsr()
                touched = np.flatnonzero(np.diff(weights.indptr))
                across[touched] += weights[touched] @ self._across(targets[used[part]], self.known)
            yield rows, across

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        if self.size > EXACT_DRAWS:
            return draw_by_chain(self.kernel, self.sites, self.diagonal, Vecchia(), rng, size)
        # Without a nugget, smooth covariances, repeated sites and rows of one group are singular to rounding.
        variances = np.maximum(self.kernel.paired(self.sites, self.sites), self.kernel.sill)
        diagonal = np.maximum(self.diagonal, 1e-10 * variances + 1e-300)
        return DenseCholesky(self.kernel.lower(self.sites, diagonal)).color(rng.standard_normal((size, self.size)).T)

    # Prediction.

    def condition(self, targets: Array) -> Affine:
        if not self.observed.any():
            return self.linear(targets, 0 * selector(targets, self.size), None)
        is_observed = self.observed[targets]
        parts = []
        if is_observed.any():
            parts.append((np.flatnonzero(is_observed), self._leave_out(targets[is_observed])))
        if not is_observed.all():
            parts.append((np.flatnonzero(~is_observed), self._krige(targets[~is_observed])))
        return merge(parts, len(targets))

    def _from_observed(self, size: int, apply: Map, transpose: Map) -> LinearOperator:
        """An operator on all the nodes, from one on the observed."""
        return operator((size, self.size), lambda y: apply(y[self.observed]), lambda v: self.on_all_rows(transpose(v)))

    def _leave_out(self, targets: Array) -> Affine:
        """An observed row's error, given all the others, is its entry of Σ⁻¹r over its diagonal entry of Σ⁻¹."""
        variance = 1 / self.cached("precision diagonal", self.precision_diagonal)
        pick = selector((np.cumsum(self.observed) - 1)[targets], len(variance))
        to_error = scale_rows(pick, pick @ variance)
        weights = self._from_observed(
            len(targets),
            lambda y: pick @ y - to_error @ self.solve(y),
            lambda v: pick.T @ v - self.solve(to_error.T @ v),
        )
        return Affine(to_error @ self.solve(self.trend[self.observed]), weights, lambda: pick @ variance)

    def _krige(self, targets: Array) -> Affine:
        across = self._across(targets, self.known)
        weights = self._from_observed(
            len(targets), lambda y: across @ self.solve(y), lambda v: self.solve(across.T @ v)
        )

        def variance() -> Array:
            white = self._factor.whiten(across.T)
            return self.elements(targets, targets) - np.einsum("ij,ij->j", white, white)

        return Affine(self.trend[targets] - weights @ self.trend, weights, variance)

    def _most_covarying(self, targets: Array, size: int) -> Array:
        """For each target, the observed rows that covary most with it, best first."""
        chosen = np.empty((len(targets), size), int)
        for part in batches(np.full(len(targets), len(self.known)), 4e6):
            negated = -self._across(targets[part], self.known)
            best = np.argpartition(negated, size - 1, axis=1)[:, :size]
            chosen[part] = np.take_along_axis(best, np.take_along_axis(negated, best, 1).argsort(axis=1), 1)
        return chosen

    def _nearness_by(self, by: str) -> Nearness:
        return self.nearness if by == "covariance" else Ellipse(format_1=self.kernel.format_1)

    def _tree(self, by: str) -> KDTree:
        """A tree of the observed rows, in which they are near by `"covariance"` or by distance."""
        return self.cached(f"tree by {by}", lambda: KDTree(self._nearness_by(by).points(self.known, self.known)))

    def _nearest(self, targets: Array, size: int, by: str) -> Array:
        """Observed nodes for each target, best first."""
        known = self.known
        if by == "covariance" and not (self.kernel.falls_with_distance and known.groups.partition is None):
            return np.flatnonzero(self.observed)[self._most_covarying(targets, size)]
        points = self._nearness_by(by).points(self.sites.take(targets), known)
        chosen = self._tree(by).query(points, list(range(1, size + 1)))[1]
        return np.flatnonzero(self.observed)[chosen]

    def local(self, targets: Array, size: int, by: str) -> Affine:
        """Kriging from `size` observed nodes each, other than the target itself."""
        spare = 1 if self.observed[targets].any() else 0  # an observed target finds itself
        size = min(size, len(self.known) - spare)
        require_memory(
            5.0 * size * (len(targets) + size),
            f"Kriging {len(targets):,} rows from {size:,} sites each",
            "Use a smaller size= in predictors.Local.",
        )
        near = self._nearest(targets, size + spare, by)
        own_last = np.argsort(near == targets[:, None], axis=1, kind="stable")
        near = np.take_along_axis(near, own_last[:, :size], 1)
        weights = np.empty(near.shape)
        variance = self.elements(targets, targets)

        def work(start: int, stop: int) -> None:
            nodes = near[start:stop]
            across = self.elements(targets[start:stop, None], nodes)
            within = self.elements(nodes[:, :, None], nodes[:, None])
            weights[start:stop] = np.linalg.solve(within, across[..., None])[..., 0]
            variance[start:stop] -= (weights[start:stop] * across).sum(axis=1)

        with one_thread():
            in_chunks(work, len(targets), "Kriging", 4 * PANEL // size**2 + 1)
        matrix = sp.csr_array((weights.ravel(), near.ravel(), np.arange(len(near) + 1) * size), (len(near), self.size))
        return Affine(self.trend[targets] - matrix @ self.trend, matrix, lambda: variance)
