"""The unbiased back-transform of predictions of a logged response."""

import numpy as np

from .._typing import Array
from ..inputs.logarithm import Logarithm
from .engine import Forecast
from .variances import nonnegative


def back_transform(forecast: Forecast, logarithm: Logarithm, reach: float | None) -> dict[str, Array]:
    """Columns for `augment`; limits `reach` standard errors out on the log scale, if it is given.

    The prediction is scaled so that its exponential has the same mean as the target's, but for
    any bias that the predictor has on the log scale.
    """
    assert forecast.moments is not None and forecast.se is not None
    factor = 1 / logarithm.slope
    shift = logarithm.shift
    mean = logarithm.natural(forecast.moments[:, 0])
    bias = factor * forecast.moments[:, 1]
    target, cross = factor**2 * forecast.moments[:, 2:].T
    centre = logarithm.natural(forecast.fitted)
    error = (factor * forecast.se) ** 2
    if forecast.confidence:  # of the expected value exp(μ + var/2)
        centre = centre + target / 2
        value = np.exp(centre - error / 2)
        se = value * np.sqrt(np.expm1(error))
    else:
        error = error - bias**2
        value = np.exp(centre + cross - error / 2)
        square = 1 + np.exp(2 * bias + error - 2 * cross) - 2 * np.exp(bias - cross)
        se = np.exp(mean + target) * np.sqrt(nonnegative(square, lambda: 1.0))
    columns = {".lgn_fitted": value - shift, ".lgn_se": se}
    if reach is not None:
        for name, sign in ((".lgn_lower", -1), (".lgn_upper", 1)):
            columns[name] = np.exp(centre + sign * reach * abs(factor) * forecast.se) - shift
    return columns
