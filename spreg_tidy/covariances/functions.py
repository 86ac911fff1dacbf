"""Correlation functions for points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Self, SupportsIndex

import numpy as np
from scipy import special

from .._typing import Array
from ..errors import InputTypeError, check_choice


@dataclass(frozen=True)
class Covariance:
    """A correlation function. Pass one as `cov=` to use your own.

    Parameters
    ----------
    name
        For the summary.
    correlation
        Takes an array of t = distance / range, and `extra` if the function has one. It is 1 at t = 0.
    extra
        The lowest, starting and highest value of a shape parameter.
    dimensions
        The most coordinates for which the function is valid.
    rugged
        Whether its likelihood tends to have several modes in the range, which calls for a finer search.
    """

    name: str
    correlation: Callable[..., Array]
    extra: tuple[float, float, float] | None = None
    dimensions: float = np.inf
    rugged: bool = False

    def __call__(self, t: Array, extra: float) -> Array:
        return self.correlation(t) if self.extra is None else self.correlation(t, extra)

    def power(self, extra: float) -> float:
        """Tell how the parameter `range` relates to distance.

        Parameters
        ----------
        extra
            The value of the shape parameter.

        Returns
        -------
        float
            `range` is the distance at which t = 1, raised to this power. It is 1 for your own functions.
        """
        if self == BUILT_IN["jbessel"]:
            return -1.0
        return extra if self == BUILT_IN["pexponential"] else 1.0

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        if self in BUILT_IN.values():
            return correlation_function, (self.name,)
        return super().__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and the user's function may not bear copying


def _polynomial(*coefficients: float) -> Callable[[Array], Array]:
    """A polynomial in t that reaches zero at 1, and stays there."""
    return lambda t: np.where(t < 1, np.polyval(coefficients[::-1], np.minimum(t, 1.0)), 0.0)


def _circular(t: Array) -> Array:
    t = np.minimum(t, 1.0)
    return (np.arccos(t) - t * np.sqrt(1 - t * t)) * (2 / np.pi)


def _matern_exact(t: Array, smoothness: float) -> Array:
    a = np.maximum(t * np.sqrt(2 * smoothness), 1e-40)
    return np.minimum(2 ** (1 - smoothness) / special.gamma(smoothness) * a**smoothness * special.kv(smoothness, a), 1)


@lru_cache(maxsize=16)
def _matern_table(smoothness: float) -> "LogTable":
    return LogTable(lambda t: _matern_exact(t, smoothness), 1e-30, 1e3, 32768)


def _matern(t: Array, smoothness: float) -> Array:
    if smoothness in _MATERN_POLYNOMIALS:
        a = t * np.sqrt(2 * smoothness)
        return np.exp(-a) * np.polyval(_MATERN_POLYNOMIALS[smoothness], a)
    if np.size(t) > 5000:  # Bessel functions are slow, and the table is good to 1e-11
        return _matern_table(smoothness)(t)
    return _matern_exact(t, smoothness)


_MATERN_POLYNOMIALS = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}


class LogTable:
    """A function of t ≥ 0 as cubic pieces on an even grid in log t, constant beyond its ends.

    Attributes
    ----------
    pieces
        For each interval of the grid, the coefficients of 1, s, s² and s³, where s runs from 0 to 1 across it.
    """

    def __init__(self, function: Callable[[Array], Array], low: float, high: float, size: int) -> None:
        self.start = np.log(low)
        self.step = np.log(high / low) / size
        values = function(np.exp(self.start + self.step * np.arange(-1, size + 3)))
        a, b, c, d = (values[k : k + size + 1] for k in range(4))  # at s = −1, 0, 1 and 2
        self.pieces = np.c_[b, c - b / 2 - a / 3 - d / 6, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2]

    def __call__(self, t: Array) -> Array:
        place = np.clip((np.log(np.maximum(t, 1e-300)) - self.start) / self.step, 0, len(self.pieces) - 1)
        interval = place.astype(np.intp)
        s = place - interval
        piece = self.pieces.take(interval, axis=0)
        return piece[..., 0] + s * (piece[..., 1] + s * (piece[..., 2] + s * piece[..., 3]))


BUILT_IN = {
    function.name: function
    for function in (
        Covariance("exponential", lambda t: np.exp(-t)),
        Covariance("gaussian", lambda t: np.exp(-t * t)),
        Covariance("spherical", _polynomial(1, -1.5, 0, 0.5), dimensions=3, rugged=True),
        Covariance("circular", _circular, dimensions=2, rugged=True),
        Covariance("cubic", _polynomial(1, 0, -7, 8.75, 0, -3.5, 0, 0.75), dimensions=3, rugged=True),
        Covariance("pentaspherical", _polynomial(1, -1.875, 0, 1.25, 0, -0.375), dimensions=3, rugged=True),
        Covariance("triangular", _polynomial(1, -1), dimensions=1, rugged=True),
        Covariance("cosine", np.cos, dimensions=1, rugged=True),
        Covariance("wave", lambda t: np.sinc(t / np.pi), dimensions=3, rugged=True),
        Covariance("jbessel", special.j0, dimensions=2, rugged=True),
        Covariance("gravity", lambda t: 1 / np.sqrt(1 + t * t)),
        Covariance("rquad", lambda t: 1 / (1 + t * t)),
        Covariance("magnetic", lambda t: (1 + t * t) ** -1.5),
        Covariance("cauchy", lambda t, extra: (1 + t * t) ** -extra, extra=(1e-3, 1.0, 1e3)),
        Covariance("pexponential", lambda t, extra: np.exp(-(t**extra)), extra=(0.02, 1.0, 2.0)),
        Covariance("matern", _matern, extra=(0.2, 1.0, 5.0)),
        Covariance("none", np.zeros_like),
        Covariance("ie", np.zeros_like),
    )
}
INDEPENDENT = (BUILT_IN["none"], BUILT_IN["ie"])


def correlation_function(cov: object) -> Covariance:
    """The function that `cov=` names."""
    if isinstance(cov, Covariance):
        return cov
    if not isinstance(cov, str):
        raise InputTypeError(f"cov is a {type(cov).__name__}. Pass a name such as 'exponential', or a Covariance.")
    check_choice("cov", cov.lower(), BUILT_IN)
    return BUILT_IN[cov.lower()]
