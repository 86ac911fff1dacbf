"""A field fitted as independent blocks."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Sparse
from ..linalg.blas import one_thread
from ..linalg.sparse import selector
from .base import Affine
from .points import PointField

EXACT_KRIGING = 10_000  # sites; with more, each target keeps only those that covary most with it
LOCAL_SIZE = 100


class BlockedField(PointField):
    """The likelihood and diagnostics ignore covariance between blocks. Prediction does not."""

    def __init__(self, exact: PointField, blocks: list[Array]) -> None:
        super().__init__(exact.kernel, exact.sites, exact.trend, exact.observed, exact.noise)
        self._exact = exact
        self._blocks = blocks

    def like(self, exact: PointField) -> PointField:
        return exact if exact.observed.sum() <= EXACT_KRIGING else BlockedField(exact, [])

    @property
    def cost_per_target(self) -> int:
        return len(self.known) if len(self.known) <= EXACT_KRIGING else LOCAL_SIZE

    def block(self, rows: Array) -> PointField:
        """The exact field of some observed rows."""
        sites = self.known.take(rows)
        return PointField(self.kernel, sites, np.zeros((len(rows), 0)), np.ones(len(rows), bool), sites.known_variance)

    def _by_block(self, v: Array, work: Callable[[PointField, Array], Array]) -> Array:
        result = np.empty(v.shape)
        with one_thread():
            for rows in self._blocks:
                result[rows] = work(self.block(rows), v[rows])
        return result

    def solve(self, v: Array) -> Array:
        return self._by_block(v, PointField.solve)

    def whiten(self, v: Array) -> Array:
        return self._by_block(v, PointField.whiten)

    def logdet(self) -> float:
        return sum(self.block(rows).logdet() for rows in self._blocks)

    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        if len(self.known) <= EXACT_KRIGING:
            return self._exact.with_targets(self.sites, self.trend).combined_error(targets, combinations)
        errors = selector(targets, self.size) - self.condition(targets).weights
        return self.combined_variance(combinations @ errors)

    def condition(self, targets: Array) -> Affine:
        if len(self.known) > EXACT_KRIGING:
            return self.local(targets, LOCAL_SIZE, "covariance")
        return self._exact.with_targets(self.sites, self.trend).condition(targets)
