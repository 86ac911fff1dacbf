"""The unbiased back-transform of predictions of a logged response."""

import re

import numpy as np

from .._typing import Array
from .engine import Forecast
from .variances import nonnegative

_LOGS = {"log": (1.0, 0.0), "log10": (np.log(10), 0.0), "log2": (np.log(2), 0.0), "log1p": (1.0, 1.0)}


def logarithm(response: str) -> tuple[float, float] | None:
    """(a, b) such that the original is exp(a·y) − b, if the response is written as a logarithm."""
    call = re.fullmatch(r"(?:np\.|numpy\.)?(\w+)\(.*\)", response)
    return _LOGS.get(call[1]) if call else None


def undo(values: Array, response: str) -> Array:
    """A response that does not show its logarithm is taken for a natural one."""
    factor, shift = logarithm(response) or _LOGS["log"]
    return np.exp(factor * values) - shift


def back_transform(forecast: Forecast, response: str, reach: float | None) -> dict[str, Array]:
    """Columns for `augment`; limits `reach` standard errors out on the log scale, if it is given.

    The prediction is scaled so that its exponential has the same mean as the target's, but for
    any bias that the predictor has on the log scale.
    """
    assert forecast.moments is not None and forecast.se is not None
    factor, shift = logarithm(response) or _LOGS["log"]
    mean, bias = factor * forecast.moments[:, :2].T
    target, cross = factor**2 * forecast.moments[:, 2:].T
    centre, error = factor * forecast.fitted, (factor * forecast.se) ** 2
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
            columns[name] = np.exp(centre + sign * reach * factor * forecast.se) - shift
    return columns
