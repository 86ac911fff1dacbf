"""REML and maximum likelihood for the linear models."""

from dataclasses import dataclass
from typing import Self

from ..._typing import Array
from ...errors import InputError
from ...estimates import Estimates
from ...fields.blocked import BlockedField
from ...fields.chain import Vecchia
from ...fields.gls import Gls, Regression
from ...fields.points import APPROXIMATE
from ...memory import require_memory
from ...parameters import Theta
from ...specifications.approximations import EXACT, LocalIndex
from ...specifications.covariance import CovarianceSpecification
from ...specifications.estimability import check_response_varies, refuse_exact_fit
from ...specifications.points import PointSpecification
from ..base import essential
from .approximating import Approximating
from .objective import FieldLikelihood, Likelihood
from .scoring import BlockLikelihood, ExactLikelihood, SlopedLikelihood
from .search import CovarianceSearch, Optimum, estimates_at
from .vecchia import VecchiaLikelihood

SMALL_SAMPLE_ROWS = 5000  # the most that its dense matrices allow


def regression_of(specification: CovarianceSpecification) -> Regression:
    """The observed rows' least-squares regression, unless it leaves nothing to model."""
    y = specification.response
    regression = Regression(specification.observed_design, y[specification.table.observed])
    check_response_varies(y, specification.table.response_name, not specification.free_names)
    if not set(specification.covariance.variances) <= set(specification.fixed):
        refuse_exact_fit(regression.variance * regression.n, y)
    return regression


def likelihood_of(specification: CovarianceSpecification, regression: Regression, reml: bool) -> Likelihood:
    """The likelihood of a regression on the observed rows, under the model's covariance and approximation."""
    if not isinstance(specification, PointSpecification):
        noise = specification.noise
        if noise is None:
            return FieldLikelihood(regression, reml, specification.field)
        return FieldLikelihood(regression, reml, lambda theta: specification.fields_for_likelihood(theta)(noise))
    n = regression.n
    approximation = specification.approximation
    shared = (regression, reml, specification.covariance.kernel, specification.observed_sites)
    if isinstance(approximation, Vecchia):
        require_memory(5.0 * n * min(approximation.neighbors, n), f"{approximation}", "Use fewer neighbors.")
        if specification.covariance.random:
            return SlopedLikelihood(*shared, specification.field)
        return VecchiaLikelihood(*shared, [(specification.ordering(), 1.0)])
    if isinstance(approximation, LocalIndex):
        return BlockLikelihood(*shared, specification.blocks(), approximation.n_jobs)
    require_memory(2.0 * n**2, f"An exact fit to {n:,} sites", APPROXIMATE)
    return ExactLikelihood(*shared)


def coefficients(specification: CovarianceSpecification, gls: Gls, theta: Theta) -> tuple[Array, Array]:
    """β and its covariance, which under a local index allows for the correlation between blocks."""
    if isinstance(specification, PointSpecification) and isinstance(specification.approximation, LocalIndex):
        field = specification.field(theta)
        assert isinstance(field, BlockedField)
        return gls.regression.original(
            gls.beta, specification.approximation.adjusted(field, specification.blocks(), gls)
        )
    return gls.original()


def _search(specification: CovarianceSpecification, regression: Regression, likelihood: Likelihood) -> Optimum:
    variance = regression.variance if regression.variance > 0 else 1.0
    return CovarianceSearch(specification, variance).run(likelihood, specification.start)


def by_likelihood(specification: CovarianceSpecification, method: str) -> Estimates:
    reml = method == "reml"
    regression = regression_of(specification)
    likelihood = likelihood_of(specification, regression, reml)
    optimum = _search(specification, regression, likelihood)
    gls = likelihood.gls(optimum.theta)
    beta, cov = coefficients(specification, gls, optimum.theta)
    return estimates_at(specification, method, optimum, beta, cov, gls.llf(reml))


@dataclass(frozen=True)
class _GaussianLikelihood(Approximating):
    """What the full and the restricted likelihood share."""

    def _estimate(self, specification: CovarianceSpecification) -> Estimates:
        return by_likelihood(specification, self.method)

    def _first_guess(self, specification: CovarianceSpecification) -> Theta:
        regression = regression_of(specification)
        likelihood = likelihood_of(specification, regression, self.method == "reml")
        thinned = likelihood.thinned() if isinstance(likelihood, VecchiaLikelihood) else None
        return _search(specification, regression, thinned or likelihood).theta


@dataclass(frozen=True)
class MaximumLikelihood(_GaussianLikelihood):
    """The full Gaussian likelihood."""

    methods = ("ml",)


@dataclass(frozen=True)
class Reml(_GaussianLikelihood):
    """The likelihood of the contrasts that do not depend on the coefficients."""

    small_sample: bool = essential(
        False, "small_sample=True adjusts Gaussian REML. Leave out method= and tuning=, or small_sample=."
    )
    methods = ("reml",)

    def settled(self, specification: CovarianceSpecification) -> Self:
        settled = super().settled(specification)
        rows = int(specification.table.observed.sum())
        if self.small_sample and (settled.approximation not in (None, EXACT) or rows > SMALL_SAMPLE_ROWS):
            raise InputError(
                f"small_sample=True needs the exact, dense covariance, so it takes no approximation and at most "
                f"{SMALL_SAMPLE_ROWS:,} rows. This fit has {rows:,}. Leave out one or the other."
            )
        return settled

    def full_likelihood(self) -> MaximumLikelihood:
        return MaximumLikelihood("ml", self.approximation)
