"""A sparse field whose observations carry independent noise of known variance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from ..linalg.cholesky import Cholesky
from ..linalg.inverse import SelectedInverse
from ..linalg.sparse import diagonal, grown, selector
from .sparse import SparseField

SMALL = 250  # nodes; up to this many, a whole inverse is quicker than a selected one


class NoisyField(SparseField):
    """Each observed node holds its noisy value, and its true value becomes an extra node.

    Parameters
    ----------
    factor
        Gives that of the base's whole precision, which lets the likelihood skip building this field's own.
    """

    noise: Array

    def __init__(self, base: SparseField, noise: Array, factor: Callable[[], Cholesky]) -> None:
        self._base, self._seen, self._factor = base, np.flatnonzero(base.observed), factor
        extra = len(self._seen)
        self.observed = np.pad(base.observed, (0, extra))
        self.noise = np.zeros(self.size)
        self.noise[self._seen] = noise
        self.trend, self.covariates = (np.vstack([x, x[self._seen]]) for x in (base.trend, base.covariates))
        self.links = grown(base.links, self.size)

    @cached_property
    def precision(self) -> Sparse:
        true = np.arange(self._base.size)
        true[self._seen] = self._base.size + np.arange(len(self._seen))
        read = selector(true, self.size)
        error = selector(self._seen, self.size) - read[self._seen]
        return (read.T @ self._base.precision @ read + error.T @ diagonal(1 / self.noise[self._seen]) @ error).tocsr()

    @cached_property
    def _posterior(self) -> Cholesky:
        shift = np.zeros(self._base.size)
        shift[self._seen] = 1 / self.noise[self._seen]
        return self._factor().shifted(shift)

    def solve(self, v: Array) -> Array:
        weight = (1 / self.noise[self._seen]).reshape(-1, *[1] * (v.ndim - 1))
        whole = np.zeros((self._base.size, *v.shape[1:]))
        whole[self._seen] = weight * v
        return weight * (v - self._posterior.solve(whole)[self._seen])

    def sharpness(self) -> Array:
        if self._base.size <= SMALL:
            remaining = np.diag(self._posterior.solve(np.eye(self._base.size)))[self._seen]
        else:
            remaining = SelectedInverse(self._posterior)(self._seen, self._seen)
        noise = self.noise[self._seen]
        return (noise - remaining) / noise**2

    def logdet(self) -> float:
        return self._posterior.logdet() - self._base.precision_logdet() + float(np.log(self.noise[self._seen]).sum())
