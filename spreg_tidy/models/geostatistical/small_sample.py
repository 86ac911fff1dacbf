"""The information on a linear model's covariance parameters, for `fit(small_sample=True)`."""

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...linalg.dense import scaled_inverse
from ...memory import require_memory
from ...predictors.small_sample import Shift, SmallSample, observed_covariance
from ..fit import Fit
from .domain import Domain
from .space import Theta

MOST_ROWS = 5000


def check_small_sample(domain: Domain, method: str, is_robust: bool = False) -> None:
    """Refuse `small_sample=True` where it has no meaning."""
    if method != "reml" or is_robust:
        raise InputError("small_sample=True adjusts Gaussian REML. Leave out method= and tuning=, or small_sample=.")
    rows = int(domain.table.observed.sum())
    if domain.likelihood_kind is not None or rows > MOST_ROWS:
        raise InputError(
            f"small_sample=True needs the exact, dense covariance, so it takes no approximation and at most "
            f"{MOST_ROWS:,} rows. This fit has {rows:,}. Leave out one or the other."
        )


def _ends(domain: Domain, theta: Theta, name: str) -> tuple[Theta, Theta]:
    """The parameters with one of them a little lower and a little higher, within its range."""
    lower, upper = domain.limits(name)
    value = theta[name]
    if name in domain.variances:
        size = max(value, 1e-2 * (theta["de"] + theta["ie"]) * domain.typical(name))
        lower = max(lower, 1e-3 * value)
    elif name == "rotate":
        size, lower, upper = 1.0, -np.inf, np.inf
    else:
        size = value if domain.is_positive(name) else upper - value
    low = value - 1e-4 * size if value - 1e-4 * size > lower else value
    high = value + 1e-4 * size if value + 1e-4 * size < upper else value
    # Under its floor the nugget does nothing, and on its floor it would rise with de.
    is_on_floor = domain.nugget(theta | {"ie": 0.0}) > 0.999 * theta["ie"]
    if is_on_floor and name == "ie":
        low = domain.nugget(theta)
        high = low + 1e-4 * size
    elif is_on_floor and name == "de" and low < value:
        high = value
    return theta | {name: low}, theta | {name: high}


def small_sample_adjustment(domain: Domain, fit: Fit) -> SmallSample:
    x = domain.design[domain.table.observed]
    require_memory((len(fit.free) + 5.0) * len(x) ** 2, "small_sample=True", "Leave it out.")

    def at(theta: Theta) -> tuple[Array, Array]:
        """The covariances of the rows and of the coefficients."""
        field = domain.field(theta)
        return observed_covariance(field), np.linalg.inv(x.T @ field.solve(x))

    sigma, cov = at(fit.theta)
    precision = np.linalg.inv(sigma)
    projection = precision - (precision @ x @ cov) @ (x.T @ precision)
    shifts = []
    products = []
    for name in fit.free:
        ends = _ends(domain, fit.theta, name)
        width = ends[1][name] - ends[0][name]
        (low, low_cov), (high, high_cov) = at(ends[0]), at(ends[1])
        change = projection @ (high - low)
        if np.linalg.norm(change) > 1e-10:  # a range has no effect if its variance is zero
            shifts.append(Shift(ends, width, (low_cov, high_cov)))
            products.append(change / width)
    information = np.array([[np.vdot(a, b.T) / 2 for b in products] for a in products]).reshape(
        len(shifts), len(shifts)
    )
    return SmallSample(cov, shifts, scaled_inverse(information, 1e-8))
