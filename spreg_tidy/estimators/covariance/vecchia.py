"""Vecchia's likelihood, with its gradient and Fisher information (Guinness 2021, Statistics and Computing 31, 25)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...covariances.sites import Sites
from ...fields.chain import Regressions, in_batches
from ...fields.gls import Gls, Regression
from ...linalg.ordering import Ordering
from ...parameters import NUGGET, Theta
from ...specifications.approximations import EXACT_UP_TO
from .scoring import KernelLikelihood


class Sums(NamedTuple):
    """Sums over rows: log |Σ| and the columns' inner products under Σ⁻¹, their derivatives, and the information."""

    logdet: float
    gram: Array
    logdet_slopes: Array
    gram_slopes: Array
    information: Array


def _total(parts: list[Sums]) -> Sums:
    return Sums(*[np.sum(values, axis=0) for values in zip(*parts, strict=True)])


def _sums(regressions: Regressions, columns: Array, names: list[str], nugget_shares: Array) -> Sums:
    """The share of some rows. `columns` has a row for each column of the regression."""
    weights = regressions.innovation_weights
    values = columns.take(regressions.members, axis=1)
    innovations = regressions.weighted(weights, values)
    whitened_slopes = np.empty((len(names), *weights.shape))  # L⁻¹Σₖu, with u the innovation's weights
    gram_slopes = np.empty((len(names), len(columns), len(columns)))
    for k, name in enumerate(names):
        if name == NUGGET:
            product = weights * nugget_shares[regressions.members]
        else:
            product = regressions.slope_times_weights(name)
        whitened_slopes[k] = regressions.whiten(product)
        change = regressions.weighted(regressions.whiten(whitened_slopes[k], transpose=True), values)
        half = (whitened_slopes[k, -1] / 2 * innovations - change) @ innovations.T
        gram_slopes[k] = half + half.T
    own = whitened_slopes[:, -1]
    flat = whitened_slopes.reshape(len(names), weights.size)
    logdet = -2 * float(np.log(weights[-1]).sum())
    return Sums(logdet, innovations @ innovations.T, own.sum(axis=1), gram_slopes, flat @ flat.T - own @ own.T / 2)


class VecchiaLikelihood(KernelLikelihood):
    """One pass over the rows gives the likelihood, its gradient and the Fisher information."""

    def __init__(
        self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites, ordering: Ordering
    ) -> None:
        super().__init__(regression, reml, kernel, sites)
        self._ordering = ordering
        self._columns = np.ascontiguousarray(regression.columns.T)
        self._names: list[str] = []  # the derivatives that were wanted last
        self._latest: tuple[Theta, list[str], Sums] | None = None
        self.tolerance = 1e-9 if regression.n <= EXACT_UP_TO else 1e-3

    def _sums(self, theta: Theta, names: list[str]) -> Sums:
        if self._latest is None or self._latest[:2] != (theta, names):
            kernel = self.kernel(theta)
            diagonal = self.sites.own_variances(kernel.nugget)
            shares = self.sites.nugget_shares

            def work(batches: Iterator[slice]) -> Sums:
                each = (Regressions(kernel, self.sites, diagonal, self._ordering, rows, names) for rows in batches)
                return _total([_sums(regressions, self._columns, names, shares) for regressions in each])

            self._latest = theta, names, _total(in_batches(work, self._ordering, "Likelihood"))
        return self._latest[2]

    def gls(self, theta: Theta) -> Gls:
        # Most trial steps are accepted, so the derivatives that were wanted last are taken in the same pass.
        sums = self._sums(theta, self._names)
        return Gls(self.regression, float(sums.logdet), sums.gram)

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        self._names = names
        sums = self._sums(theta, names)
        gls = self.gls(theta)
        residual = np.r_[-gls.beta, 1.0]
        gradient = sums.logdet_slopes + sums.gram_slopes @ residual @ residual
        if self.reml:
            gradient += np.einsum("kij,ij->k", sums.gram_slopes[:, :-1, :-1], gls.cov)
        return gradient / 2, sums.information
