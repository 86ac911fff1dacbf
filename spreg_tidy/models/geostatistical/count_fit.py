"""Fit a generalised model by the Laplace approximation."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...linalg.differences import jacobian
from ..fit import Fit
from . import gaussian
from .domain import Domain
from .laplace import Counts, Laplace
from .likelihood import Objective, Regression
from .marginal import MarginalLikelihood
from .search import Estimate, Search
from .space import Space, Theta

COEFFICIENTS = ("marginal", "mode")


def typical_variance(domain: Domain, counts: Counts) -> float:
    """Of the latent values, roughly."""
    regression = Regression(domain.design[domain.table.observed], counts.family.start(counts.y) - counts.offset)
    return max(regression.variance, 1e-3)


def count_objective(
    domain: Domain, counts: Counts, method: str, coefficients: str, x: Array | None = None
) -> Objective:
    """What the covariance parameters minimise. `x` takes the place of the design."""
    if method == "ml" and coefficients == "marginal":
        return MarginalLikelihood(domain, counts, x)
    return Laplace(domain, counts, method == "reml", x)


def by_laplace(domain: Domain, counts: Counts, space: Space, start: Theta, method: str, coefficients: str) -> Fit:
    search = Search(domain, space, typical_variance(domain, counts))
    # Overdispersion and a short range can explain the same data, and each may have its own mode.
    has_two_modes = "dispersion" in space.axes and "dispersion" not in start
    starts = [start | {"dispersion": value} for value in (1.0, 20.0)] if has_two_modes else [start]
    found = [search.run(count_objective(domain, counts, method, coefficients), one) for one in starts]
    estimate = min(found, key=lambda one: one.value)
    theta = estimate.theta

    joint = Laplace(domain, counts, method == "reml")
    mode = joint.mode(theta)
    llf = joint.llf(theta, mode)
    w = mode.w
    beta, cov = mode.gls.regression.original(mode.gls.beta, mode.gls.cov)
    if coefficients == "marginal":
        likelihood = MarginalLikelihood(domain, counts)
        best = likelihood.maximum(theta, 1e-17, mode)
        beta = best.beta
        w = best.w
        cov = likelihood.covariance(theta, best)
        if method == "ml":
            llf = best.llf
            cov = cov + _share_of_other_estimates(likelihood, space, estimate, len(beta))
    fit = gaussian.assemble(domain, method, estimate, dict(space.fixed), beta, cov, llf)
    return replace(fit, arrays={"mode": w}, facts={"Coefficients": coefficients})


def _share_of_other_estimates(likelihood: MarginalLikelihood, space: Space, estimate: Estimate, p: int) -> Array:
    """Unlike a linear model's, these coefficients move with the variances, whose errors they thus inherit."""
    if estimate.position is None or estimate.position_cov is None or not estimate.position_cov.size:
        return np.zeros((p, p))
    position = estimate.position
    inside = space.inside(position)

    def coefficients(values: Array) -> Array:
        moved = position.copy()
        moved[inside] = values
        return likelihood.maximum(space.theta(moved), 1e-15).beta

    room = np.minimum(position - space.lower, space.upper - position)[inside]
    slopes = jacobian(coefficients, position[inside], np.minimum(room, 1e-2))
    # The dispersion is orthogonal to the coefficients in expectation, and is taken as known, as in any GLM.
    slopes[:, np.array(list(space.axes))[inside] == "dispersion"] = 0.0
    return slopes @ estimate.position_cov @ slopes.T
