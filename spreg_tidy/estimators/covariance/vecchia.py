"""Vecchia's likelihood, with its gradient and Fisher information (Guinness 2021, Statistics and Computing 31, 25)."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...covariances.sites import Sites
from ...fields.gls import Gls, Regression
from ...fields.regressions import Regressions, Regressor
from ...linalg.newton import Score
from ...linalg.ordering import Ordering
from ...parameters import NUGGET, Parametrisation, Theta
from ...specifications.approximations import EXACT_UP_TO
from .objective import Objective
from .scoring import KernelLikelihood

FIRST_ROWS = 1024
SAMPLED_ROWS = 3000


class Sums(NamedTuple):
    """Sums over rows: log |Σ| and the columns' inner products under Σ⁻¹, their derivatives, and the information."""

    logdet: float
    gram: Array
    logdet_slopes: Array
    gram_slopes: Array
    information: Array

    def in_order(self, order: list[int]) -> "Sums":
        """The same with some of the parameters, in this order."""
        information = self.information[order][:, order]
        return Sums(self.logdet, self.gram, self.logdet_slopes[order], self.gram_slopes[order], information)


def _total(parts: list[Sums]) -> Sums:
    return Sums(*[np.sum(values, axis=0) for values in zip(*parts, strict=True)])


def _sums(regressions: Regressions, columns: Array) -> Sums:
    """The share of some rows. `columns` has a row for each column of the regression."""
    innovations = regressions.innovations(columns)
    products = innovations @ innovations[0].T
    own = regressions.weights(slice(-1, None))[:, :, 0]  # one over each innovation's deviation, and its derivatives
    return Sums(
        logdet=-2 * float(np.log(own[0]).sum()),
        gram=products[0],
        logdet_slopes=-2 * (own[1:] / own[0]).sum(axis=1),
        gram_slopes=products[1:] + products[1:].transpose(0, 2, 1),
        information=regressions.information,
    )


class VecchiaLikelihood(KernelLikelihood):
    """One pass over the rows gives the likelihood, its gradient and the Fisher information.

    `strata` lists parts of an ordering, each with the number of rows for which one of its own stands.
    """

    def __init__(
        self,
        regression: Regression,
        reml: bool,
        kernel: Callable[[Theta], Kernel],
        sites: Sites,
        strata: list[tuple[Ordering, float]],
    ) -> None:
        super().__init__(regression, reml, kernel, sites)
        self._strata = strata
        self._columns = np.ascontiguousarray(regression.columns.T)
        self._names: list[str] = []  # the derivatives that the search wants
        self._latest: tuple[Theta, list[str], Sums] | None = None
        self.tolerance = 1e-9 if regression.n <= EXACT_UP_TO else 1e-3

    def thinned(self) -> "VecchiaLikelihood | None":
        """An unbiased estimate of this likelihood from a sample of its rows, each with all its neighbours.

        The first rows of the order lie far apart and tell most about the range, so all of them are kept.
        """
        (ordering, _), *others = self._strata
        n = self.regression.n
        if others or n <= 2 * (FIRST_ROWS + SAMPLED_ROWS):
            return None
        later = ordering.sequence[FIRST_ROWS:]
        sample = later[:: len(later) // SAMPLED_ROWS]
        strata = [
            (ordering.take(ordering.sequence[:FIRST_ROWS]), 1.0),
            (ordering.take(sample), len(later) / len(sample)),
        ]
        # A sample may lack a rare level of a factor, so it gets the least-squares residuals.
        regression = Regression(np.ones((n, min(self.regression.p, 1))), self.regression.residuals)
        thinned = VecchiaLikelihood(regression, self.reml, self.kernel, self.sites, strata)
        thinned.tolerance = 0.1
        return thinned

    def rough(self) -> Objective | None:
        if len(self._strata) > 1:
            return None
        return self.thinned() or super().rough()

    def score(self, parametrisation: Parametrisation) -> Score:
        self._names = list(dict.fromkeys([*parametrisation.axes, NUGGET]))
        return super().score(parametrisation)

    def _sums(self, theta: Theta, names: list[str]) -> Sums:
        def work(batches: Iterator[Regressions]) -> Sums:
            return _total([_sums(batch, self._columns) for batch in batches])

        if self._latest is None or self._latest[0] != theta or not set(names) <= set(self._latest[1]):
            kernel = self.kernel(theta)
            regressor = Regressor(kernel, self.sites, self.sites.own_variances(kernel.nugget), names)
            parts = []
            for ordering, weight in self._strata:
                sums = _total(regressor.in_batches(ordering, work, "Likelihood"))
                parts.append(Sums._make(weight * value for value in sums))
            self._latest = theta, regressor.names, _total(parts)
        _, held_names, sums = self._latest
        return sums.in_order([held_names.index(name) for name in names])

    def gls(self, theta: Theta) -> Gls:
        # Most trial steps are accepted, so the derivatives that a search wants are taken in the same pass.
        sums = self._sums(theta, self._names)
        return Gls(self.regression, float(sums.logdet), sums.gram)

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        sums = self._sums(theta, names)
        gls = Gls(self.regression, float(sums.logdet), sums.gram)
        residual = np.r_[-gls.beta, 1.0]
        gradient = sums.logdet_slopes + sums.gram_slopes @ residual @ residual
        if self.reml:
            gradient += np.einsum("kij,ij->k", sums.gram_slopes[:, :-1, :-1], gls.cov)
        return gradient / 2, sums.information
