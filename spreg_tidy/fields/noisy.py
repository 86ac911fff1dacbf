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
    noise
        The variance of the noise on each observed node. A node that has none is observed exactly.
    factor
        Gives that of the base's whole precision, which lets the likelihood skip building this field's own.
    """

    noise: Array

    def __init__(self, base: SparseField, noise: Array, factor: Callable[[], Cholesky]) -> None:
        self._base = base
        self._factor = factor
        self._seen = np.flatnonzero(base.observed)[noise > 0]
        self._seen_noise = noise[noise > 0]

        self.observed = np.pad(base.observed, (0, len(self._seen)))
        self.noise = np.zeros(self.size)
        self.noise[self._seen] = self._seen_noise
        if base.case_weights is not None:
            self.case_weights = np.r_[base.case_weights, base.case_weights[self._seen]]
        self.trend = np.vstack([base.trend, base.trend[self._seen]])
        self.covariates = np.vstack([base.covariates, base.covariates[self._seen]])
        self.links = None if base.links is None else grown(base.links, self.size)

    @property
    def _observes_noisy_nodes(self) -> bool:
        """Whether the observed nodes are just those that have noise, as the shortcuts below need."""
        return np.array_equal(self.observed, self.noise > 0)

    def without_noise(self) -> SparseField:
        return self._base

    @cached_property
    def precision(self) -> Sparse:
        true_nodes = np.arange(self._base.size)
        true_nodes[self._seen] = self._base.size + np.arange(len(self._seen))
        true_values = selector(true_nodes, self.size)
        errors = selector(self._seen, self.size) - true_values[self._seen]
        prior = true_values.T @ self._base.precision @ true_values
        return (prior + errors.T @ diagonal(1 / self._seen_noise) @ errors).tocsr()

    @cached_property
    def _posterior(self) -> Cholesky:
        """The factor of the true values' precision, given the noisy ones."""
        shift = np.zeros(self._base.size)
        shift[self._seen] = 1 / self._seen_noise
        return self._factor().shifted(shift)

    def solve(self, v: Array) -> Array:
        if not self._observes_noisy_nodes:
            return super().solve(v)
        return self.weighted_errors(v, self.true_values(v))

    # The equations for the true values, which are the base's nodes.

    def _weighted(self, v: Array) -> Array:
        return (1 / self._seen_noise).reshape(-1, *[1] * (v.ndim - 1)) * v

    def on_true_nodes(self, v: Array) -> Array:
        """Values of the observed nodes, with zeros for the base's others."""
        spread = np.zeros((self._base.size, *v.shape[1:]))
        spread[self._seen] = v
        return spread

    def posterior_solve(self, v: Array) -> Array:
        """The covariance of the true values given the noisy ones, times v."""
        return self._posterior.solve(v)

    def true_values(self, v: Array) -> Array:
        """Their expectation, if the noisy values are v."""
        return self.posterior_solve(self.on_true_nodes(self._weighted(v)))

    def weighted_errors(self, v: Array, true_values: Array) -> Array:
        """The noisy values v less these true ones, over the noise. At their expectation it is `solve(v)`."""
        return self._weighted(v - true_values[self._seen])

    # What the likelihood needs beside `solve`.

    def precision_diagonal(self) -> Array:
        if not self._observes_noisy_nodes:
            return super().precision_diagonal()
        if self._base.size <= SMALL:
            posterior_variance = np.diag(self._posterior.solve(np.eye(self._base.size)))[self._seen]
        else:
            posterior_variance = SelectedInverse(self._posterior)(self._seen, self._seen)
        return (self._seen_noise - posterior_variance) / self._seen_noise**2

    def logdet(self) -> float:
        if not self._observes_noisy_nodes:
            return super().logdet()
        return self._posterior.logdet() - self.precision_logdet()

    def precision_logdet(self) -> float:
        return self._base.precision_logdet() - float(np.log(self._seen_noise).sum())
