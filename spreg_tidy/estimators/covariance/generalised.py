"""Fit a generalised model by the Laplace approximation."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Array
from ...covariances.functions import BUILT_IN
from ...errors import InputError, check_choice
from ...estimates import Estimates, Notes
from ...families import Observations
from ...fields.chain import Vecchia
from ...fields.gls import Regression
from ...linalg.differences import jacobian
from ...parameters import Parametrisation, Theta
from ...specifications.approximations import EXACT, EXACT_COUNTS_UP_TO, Approximation, LocalIndex
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from .approximating import Approximating
from .count_checks import check_counts, refuse_separation
from .laplace import JointLaplace, joint_laplace
from .laplace_check import note_inaccuracy
from .marginal import MarginalLaplace
from .objective import Objective
from .search import CovarianceSearch, Optimum, estimates_at

# Under these, few neighbours screen off the others, and the posterior's factor grows fast with their number.
ROUGH = ("exponential", "spherical", "pentaspherical", "circular", "none", "ie")
LATENT_NEIGHBOURS = 10


def latent_variance(specification: CovarianceSpecification) -> float:
    """Roughly the variance of the latent values."""
    return max(Regression(specification.observed_design, specification.observations.start).variance, 1e-3)


def family_starts(specification: CovarianceSpecification) -> list[Theta]:
    """The user's starting values, with each set of those that the family offers for its other parameters."""
    given = specification.fixed | specification.start
    observations = specification.observations.at(given)
    start = observations.start
    eta = start - Regression(specification.observed_design, start).residuals + observations.offset
    starts = []
    for offered in observations.family.parameter_starts(observations.rough_y, eta):
        values = specification.start | {name: value for name, value in offered.items() if name not in given}
        if values not in starts:
            starts.append(values)
    return starts


@dataclass(frozen=True)
class LaplaceApproximation(Approximating):
    """REML or maximum likelihood, with the latent values integrated out around their mode."""

    coefficients: str = "marginal"
    methods = ("reml", "ml")

    def __post_init__(self) -> None:
        check_choice("coefficients", self.coefficients, ("marginal", "mode"))

    def _chosen(self, specification: PointSpecification) -> Approximation:
        name = self.approximation.lower() if isinstance(self.approximation, str) else None
        if isinstance(self.approximation, LocalIndex) or name == "local":
            raise InputError("The one approximation of a generalised model is Vecchia(). Pass that, or 'exact'.")
        if self.approximation is None and len(specification.observed_sites) <= EXACT_COUNTS_UP_TO:
            return EXACT
        if self.approximation is None:
            plain = specification.expression.plain
            is_rough = plain is not None and plain.function in [BUILT_IN[name] for name in ROUGH]
            return Vecchia(LATENT_NEIGHBOURS) if is_rough else Vecchia()
        return super()._chosen(specification)

    def full_likelihood(self) -> Self:
        if self.method == "ml" and self.coefficients == "marginal":
            return self
        return replace(self, method="ml", coefficients="marginal")

    def objective(self, specification: CovarianceSpecification, observations: Observations, x: Array) -> Objective:
        """What the covariance parameters minimise, for these observations and this design."""
        if self.method == "ml" and self.coefficients == "marginal":
            return MarginalLaplace(specification, observations, x)
        return self._joint(specification, observations, x)

    def _joint(self, specification: CovarianceSpecification, observations: Observations, x: Array) -> JointLaplace:
        return joint_laplace(specification, observations, x, self.method == "reml")

    def _noise(self, specification: CovarianceSpecification, estimates: Estimates) -> Array:
        return specification.observations.at(estimates.theta).working(estimates.arrays["mode"]).noise

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        check_counts(specification)
        refuse_separation(specification)
        return super().estimate(specification)

    def _estimate(self, specification: CovarianceSpecification) -> Estimates:
        observations = specification.observations
        x = specification.observed_design
        search = CovarianceSearch(specification, latent_variance(specification))
        optima = []
        for start in family_starts(specification):
            objective = self.objective(specification, observations, x)
            optima.append(search.run(objective, start))
        optimum = min(optima, key=lambda one: one.value)
        theta = optimum.theta

        joint = objective if isinstance(objective, JointLaplace) else self._joint(specification, observations, x)
        mode = joint.mode(theta)
        llf = joint.llf(theta, mode)
        latent = mode.latent
        beta, cov = mode.gls.original()
        if self.coefficients == "marginal":
            likelihood = MarginalLaplace(specification, observations, x)
            best = likelihood.maximum(theta, likelihood.final_tolerance, mode)
            beta = best.beta
            latent = best.latent
            cov = likelihood.covariance(theta, best)
            if self.method == "ml":
                llf = best.llf
                cov = cov + _inherited_covariance(specification, likelihood, search.parametrisation, optimum)
        estimates = estimates_at(specification, self.method, optimum, beta, cov, llf)
        notes = Notes(estimates.notes)
        if not observations.family.is_discrete and not joint.is_costly:
            note_inaccuracy(notes, specification, joint, search.parametrisation, optimum)
        return replace(
            estimates, notes=tuple(notes), arrays={"mode": latent}, facts={"Coefficients": self.coefficients}
        )


def _inherited_covariance(
    specification: CovarianceSpecification, likelihood: MarginalLaplace, axes: Parametrisation, optimum: Optimum
) -> Array | float:
    """Unlike a linear model's, these coefficients move with the variances, whose errors they thus inherit."""
    if not optimum.position_cov.size:
        return 0.0
    position = optimum.position
    inside = axes.inside(position)

    def coefficients(values: Array) -> Array:
        moved = position.copy()
        moved[inside] = values
        return likelihood.maximum(axes.theta(moved), 1e-15).beta

    to_bounds = np.minimum(position - axes.lower, axes.upper - position)[inside]
    slopes = jacobian(coefficients, position[inside], np.minimum(to_bounds, 1e-2))
    # The dispersion of counts is orthogonal to the coefficients in expectation, and is taken as known, as in any GLM.
    # That of a continuous response trades off against the spatial variance, and so must count along with it.
    if specification.observations.family.is_discrete:
        slopes[:, np.isin(np.array(list(axes.axes))[inside], list(specification.family_parameters))] = 0.0
    return slopes @ optimum.position_cov @ slopes.T
