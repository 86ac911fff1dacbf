"""Fields over points, whose covariance comes from a kernel."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Self, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree

from .._typing import Array, Sparse
from ..linalg.blas import one_thread
from ..linalg.dense import DenseCholesky
from ..linalg.operators import Map, operator
from ..linalg.sparse import batches, sandwich, scale_rows, selector
from ..linalg.threads import in_chunks
from ..memory import require_memory
from ..progress import track
from .base import Affine, JointField, merge
from .kernel import PANEL, Kernel, Sites

T = TypeVar("T")
EXACT_DRAWS = 6000  # sites; more are simulated by the Vecchia approximation
APPROXIMATE = (
    "Fit PointLM by REML or ML with approximation=Vecchia(), or LocalIndex() if it has random effects. PointGLM and "
    "method='bayes' have no approximation: use fewer sites, or sum the rows into areas for ArealGLM or ArealLM."
)


class PointField(JointField):
    """Exact kriging: the observed rows' covariance is one dense matrix.

    Parameters
    ----------
    noise
        Variance that each row has on top of the kernel's.
    """

    together = True  # whether an approximation may let targets lean on each other

    def __init__(self, kernel: Kernel, sites: Sites, trend: Array, observed: Array, noise: Array | None = None) -> None:
        self.kernel, self.sites, self.observed, self.noise = kernel, sites, observed, noise
        self.trend = self.covariates = trend
        self._shared: dict[str, object] = {}  # what depends on the observed rows alone

    def with_targets(self, sites: Sites, trend: Array, together: bool = True) -> Self:
        """The same observed rows, and their factorisation, among `sites`, which add unobserved ones at the end."""
        other = copy.copy(self)
        other.sites, other.observed = sites, np.pad(self.observed, (0, len(sites) - self.size))
        other.trend = other.covariates = trend
        other.together = together
        other.noise = None if self.noise is None else np.pad(self.noise, (0, len(sites) - self.size))
        other.__dict__.pop("diagonal", None)
        return other

    def like(self, exact: "PointField") -> "PointField":
        """Another field, under whatever approximation this one makes."""
        return exact

    def moved(self, sites: Sites, trend: Array, observed: Array) -> "PointField":
        """The same kernel on other rows."""
        return self.like(PointField(self.kernel, sites, trend, observed))

    @property
    def cost_per_target(self) -> int:
        return len(self.known)

    def observing(self, observed: Array) -> "PointField":
        return self.like(PointField(self.kernel, self.sites, self.trend, observed, self.noise))

    @cached_property
    def diagonal(self) -> Array:
        """The variance that each row shares with no other."""
        out = np.full(self.size, self.kernel.fresh)
        out[self.observed] = self.kernel.values["nugget"]
        return out if self.noise is None else out + self.noise

    def cached(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._shared:
            self._shared[name] = make()
        return cast(T, self._shared[name])

    @property
    def known(self) -> Sites:
        return self.cached("known", lambda: self.sites.take(self.observed))

    def _matrix(self) -> Array:
        require_memory(2.0 * len(self.known) ** 2, f"The exact covariance of {len(self.known):,} sites", APPROXIMATE)
        return self.kernel.lower(self.known, self.diagonal[self.observed])

    @property
    def _factor(self) -> DenseCholesky:
        return self.cached("factor", lambda: DenseCholesky(self._matrix()))

    def solve(self, v: Array) -> Array:
        return self._factor.solve(v)

    def logdet(self) -> float:
        return self._factor.logdet()

    def sharpness(self) -> Array:
        """The diagonal of the observed rows' precision."""
        return np.diag(self._factor.inverse()).copy()

    def whiten(self, v: Array) -> Array:
        require_memory(5.0 * len(self.known) ** 2, f"The symmetric root for {len(self.known):,} sites", APPROXIMATE)
        values, vectors = np.linalg.eigh(self._matrix())
        return vectors @ (vectors.T @ v / np.sqrt(values)[:, None])

    def elements(self, i: Array, j: Array) -> Array:
        return self.kernel.paired(self.sites.take(i), self.sites.take(j)) + (i == j) * self.diagonal[i]

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        return sandwich(left, self.elements, left if right is None else right)

    def _across(self, rows: Array, columns: Sites) -> Array:
        out = np.empty((len(rows), len(columns)))
        for part in batches(np.full(len(rows), len(columns)), PANEL):
            out[part] = self.kernel.between(self.sites.take(rows[part]), columns)
        return out

    def dot(self, v: Array) -> Array:
        used = np.flatnonzero(v.any(axis=1))
        out, columns = self.diagonal[:, None] * v, self.sites.take(used)
        for part in track(list(batches(np.full(self.size, len(used)), 4e6)), "Covariances"):
            out[part] += self._across(np.arange(part.start, part.stop), columns) @ v[used]
        return out

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        if self.size > EXACT_DRAWS:
            from .vecchia import Vecchia, vecchia_draw

            return vecchia_draw(self, Vecchia(), rng, size)
        # Without a nugget, smooth covariances and repeated sites are singular to rounding.
        diagonal = np.maximum(self.diagonal, 1e-10 * self.kernel.values["de"] + 1e-300)
        return DenseCholesky(self.kernel.lower(self.sites, diagonal)).color(rng.standard_normal((size, self.size)).T)

    def condition(self, targets: Array) -> Affine:
        if not self.observed.any():
            return self.linear(targets, 0 * selector(targets, self.size), None)
        seen = self.observed[targets]
        parts = [(np.flatnonzero(seen), self._leave_out(targets[seen]))] if seen.any() else []
        if not seen.all():
            parts.append((np.flatnonzero(~seen), self._krige(targets[~seen])))
        return merge(parts, len(targets))

    def _from_observed(self, size: int, apply: Map, transpose: Map) -> LinearOperator:
        """An operator on all the nodes, from one on the observed."""

        def spread(v: Array) -> Array:
            out = np.zeros((self.size, v.shape[1]))
            out[self.observed] = transpose(v)
            return out

        return operator((size, self.size), lambda y: apply(y[self.observed]), spread)

    def _leave_out(self, targets: Array) -> Affine:
        variance = 1 / self.cached("sharpness", self.sharpness)
        pick = selector((np.cumsum(self.observed) - 1)[targets], len(variance))
        step = scale_rows(pick, pick @ variance)
        weights = self._from_observed(
            len(targets), lambda y: pick @ y - step @ self.solve(y), lambda v: pick.T @ v - self.solve(step.T @ v)
        )
        return Affine(step @ self.solve(self.trend[self.observed]), weights, lambda: pick @ variance)

    def _krige(self, targets: Array) -> Affine:
        c = self._across(targets, self.known)
        weights = self._from_observed(len(targets), lambda y: c @ self.solve(y), lambda v: self.solve(c.T @ v))

        def variance() -> Array:
            white = self._factor.whiten(c.T)
            return self.elements(targets, targets) - np.einsum("ij,ij->j", white, white)

        return Affine(self.trend[targets] - weights @ self.trend, weights, variance)

    def _nearest(self, targets: Array, size: int, by: str) -> Array:
        """Observed nodes for each target, best first."""
        known, kernel, here = self.known, self.kernel, self.sites.take(targets)
        falling = not np.any(np.diff(kernel.correlation(np.linspace(0, 20, 200))) > 1e-12)
        if by == "covariance" and not (falling and known.groups.partition is None and not known.groups.random):
            found = np.empty((len(targets), size), int)
            for part in batches(np.full(len(targets), len(known)), 4e6):
                c = -self._across(targets[part], known)
                best = np.argpartition(c, size - 1, axis=1)[:, :size]
                found[part] = np.take_along_axis(best, np.take_along_axis(c, best, 1).argsort(axis=1), 1)
        else:
            metric = kernel if by == "covariance" else kernel.with_shape(log_length=0.0, scale=1.0)
            tree = self.cached(
                f"tree by {by}", lambda: KDTree(metric.for_neighbours(known.coordinates, known.coordinates))
            )
            found = tree.query(metric.for_neighbours(here.coordinates, known.coordinates), list(range(1, size + 1)))[1]
        return np.flatnonzero(self.observed)[found]

    def local(self, targets: Array, size: int, by: str) -> Affine:
        """Kriging from `size` observed nodes each, other than the target itself."""
        own = int(self.observed[targets].any())
        size = min(size, len(self.known) - own)
        require_memory(
            5.0 * size * (len(targets) + size),
            f"Kriging {len(targets):,} rows from {size:,} sites each",
            "Use a smaller size= in predictors.Local.",
        )
        near = self._nearest(targets, size + own, by)
        near = np.take_along_axis(near, np.argsort(near == targets[:, None], axis=1, kind="stable")[:, :size], 1)
        weights, variance = np.empty(near.shape), self.elements(targets, targets)

        def work(start: int, stop: int) -> None:
            nodes = near[start:stop]
            c = self.elements(targets[start:stop, None], nodes)
            weights[start:stop] = np.linalg.solve(self.elements(nodes[:, :, None], nodes[:, None]), c[..., None])[
                ..., 0
            ]
            variance[start:stop] -= (weights[start:stop] * c).sum(axis=1)

        with one_thread():
            in_chunks(work, len(targets), "Kriging", 4 * PANEL // size**2 + 1)
        matrix = sp.csr_array((weights.ravel(), near.ravel(), np.arange(len(near) + 1) * size), (len(near), self.size))
        return Affine(self.trend[targets] - matrix @ self.trend, matrix, lambda: variance)
