"""The unbiased back-transform of predictions of a logged response."""

import numpy as np

from .._typing import Array
from ..inputs.logarithm import Logarithm
from .engine import Forecast
from .variances import central_quantile, upper_tail


def back_transform(forecast: Forecast, logarithm: Logarithm, level: float | None) -> dict[str, Array]:
    """Columns for `augment`, with limits if a `level` is given.

    The prediction is scaled so that its exponential has the same mean as the target's, but for any bias that the
    predictor has on the log scale. Its error is the standard deviation of a lognormal value with that mean and with the
    log-scale error. That is conditional on the data, as the limits are, and not an average over all possible fields.
    """
    assert forecast.moments is not None and forecast.se is not None
    factor = 1 / logarithm.slope
    bias = factor * forecast.moments[:, 0]
    target_variance, covariance_with_error = factor**2 * forecast.moments[:, 1:].T
    centre = logarithm.natural(forecast.fitted)
    squared_error = (factor * forecast.se) ** 2
    if forecast.confidence:  # of the expected value exp(μ + var/2)
        centre = centre + target_variance / 2
        value = np.exp(centre - squared_error / 2)
    else:
        value = np.exp(centre + covariance_with_error - (squared_error - bias**2) / 2)
    columns = {".lgn_fitted": value - logarithm.shift, ".lgn_se": value * np.sqrt(np.expm1(squared_error))}
    if level is not None:
        half_width = central_quantile(level, forecast.df) * np.sqrt(squared_error)
        columns[".lgn_lower"] = np.exp(centre - half_width) - logarithm.shift
        columns[".lgn_upper"] = np.exp(centre + half_width) - logarithm.shift
    return columns


def exceedance(forecast: Forecast, logarithm: Logarithm, threshold: Array) -> Array:
    """The probability that each target is greater than a threshold on the original scale. It agrees with the limits."""
    assert forecast.moments is not None and forecast.se is not None
    centre = logarithm.natural(forecast.fitted)
    if forecast.confidence:
        centre = centre + forecast.moments[:, 1] / logarithm.slope**2 / 2
    with np.errstate(divide="ignore"):
        limit = np.log(np.maximum(threshold + logarithm.shift, 0.0))
    return upper_tail(limit - centre, forecast.se / abs(logarithm.slope), forecast.df)
