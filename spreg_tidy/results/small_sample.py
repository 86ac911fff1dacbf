"""The information on a linear model's covariance parameters, for `fit(small_sample=True)`."""

import numpy as np

from .._typing import Array
from ..estimates import Estimates
from ..linalg.dense import scaled_inverse
from ..memory import require_memory
from ..parameters import NUGGET, Theta, Variance
from ..predictors.small_sample import Shift, SmallSample, observed_covariance
from ..specifications.covariance import CovarianceSpecification

STEP = 1e-4  # for differences, as a share of a parameter's size


def _ends(specification: CovarianceSpecification, theta: Theta, name: str) -> tuple[Theta, Theta]:
    """The parameters with one of them a little lower and a little higher, within its range."""
    covariance = specification.covariance
    parameter = specification.parameters[name]
    lower, upper = parameter.estimation_bounds
    value = theta[name]
    if isinstance(parameter, Variance):
        size = max(value, 1e-2 * covariance.sill(theta) / parameter.weight)
        lower = max(lower, 1e-3 * value)
    elif parameter.is_angle:
        size = 1.0
        lower = -np.inf
        upper = np.inf
    elif parameter.is_logarithmic:
        size = value
    else:
        size = max(upper - value, 1e-6 * (upper - lower))
    low = value - STEP * size if value - STEP * size > lower else value
    high = value + STEP * size if value + STEP * size < upper else value

    # Under its floor the nugget does nothing, and on its floor it would rise with a spatial variance.
    is_on_floor = covariance.nugget(theta | {NUGGET: 0.0}) > 0.999 * theta[NUGGET]
    if is_on_floor and name == NUGGET:
        low = covariance.nugget(theta)
        high = low + STEP * size
    elif is_on_floor and name in covariance.spatial_variances and low < value:
        high = value
    return theta | {name: low}, theta | {name: high}


def small_sample_adjustment(specification: CovarianceSpecification, estimates: Estimates) -> SmallSample:
    x = specification.observed_design
    require_memory((len(estimates.free) + 5.0) * len(x) ** 2, "small_sample=True", "Leave it out.")

    def covariances(theta: Theta) -> tuple[Array, Array]:
        """Those of the rows and of the coefficients."""
        field = specification.field(theta)
        return observed_covariance(field), np.linalg.inv(x.T @ field.solve(x))

    sigma, cov = covariances(estimates.theta)
    precision = np.linalg.inv(sigma)
    projection = precision - (precision @ x @ cov) @ (x.T @ precision)
    shifts = []
    projected_slopes = []
    for name in estimates.free:
        below, above = _ends(specification, estimates.theta, name)
        width = above[name] - below[name]
        sigma_below, cov_below = covariances(below)
        sigma_above, cov_above = covariances(above)
        change = projection @ (sigma_above - sigma_below)
        if np.linalg.norm(change) > 1e-10:  # a range has no effect if its variance is zero
            shifts.append(Shift((below, above), width, (cov_below, cov_above)))
            projected_slopes.append(change / width)
    information = np.array([[np.vdot(a, b.T) / 2 for b in projected_slopes] for a in projected_slopes])
    return SmallSample(cov, shifts, scaled_inverse(information.reshape(len(shifts), len(shifts)), 1e-8))
