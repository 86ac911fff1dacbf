"""The parameters of a correlation that falls with distance: its range, and the angle and ratio of its ellipse."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ..parameters import TINY, Axis, Distribution, ModelParameter, Values
from .functions import Covariance
from .sites import Extent

REMOTE = 50  # a range of over so many times the data's diameter cannot be told from an infinite one


@dataclass(frozen=True)
class Range(ModelParameter):
    """A range. It is searched as a *length*, the distance at which t = 1, whatever power of that `range` is."""

    lower: float = TINY
    upper: float = np.inf
    function: Covariance = field(kw_only=True)
    extent: Extent = field(kw_only=True)

    def power(self, theta: Values) -> float:
        return self.function.power(self._extra(theta))

    def _extra(self, theta: Values) -> float:
        if self.function.extra is None:
            return 0.0
        return theta.get(self.prefix + "extra", self.function.extra[1])

    def length(self, theta: Values) -> float:
        return float(np.exp(np.log(theta[self.name]) / self.power(theta)))

    def is_remote(self, theta: Values) -> bool:
        """Whether it lies far beyond the data."""
        return bool(np.log(theta[self.name]) / self.power(theta) > np.log(REMOTE * self.extent.diameter))

    def axis(self, fixed: Values, variance: float) -> Axis:
        return replace(
            Axis.logarithmic(self.extent.spacing / 100, self.extent.diameter * 1e4),
            outward=lambda length, theta: length ** self.power(theta),
            inward=lambda value, theta: value ** (1 / self.power(theta)),
        )

    def start_values(self, fixed: Values) -> Sequence[float]:
        """The ranges that halve the correlation at distances from half the spacing to half the diameter."""
        t = np.geomspace(0.01, 100, 200)
        is_halved = np.r_[self.function(t[:-1], self._extra(fixed)) < 0.5, True]
        distances = np.geomspace(self.extent.spacing / 2, self.extent.diameter / 2, 24 if self.function.rugged else 6)
        return ((distances / t[is_halved.argmax()]) ** self.power(fixed)).tolist()

    def default_prior(self) -> Distribution:
        """It is log-uniform, from half the spacing of the rows to their diameter."""
        from scipy import stats

        power = self.function.power(1.0)
        return stats.loguniform(*sorted([(self.extent.spacing / 2) ** power, self.extent.diameter**power]))


@dataclass(frozen=True)
class Shape(ModelParameter):
    """A function's shape, which is searched on the logarithmic scale even if its lower bound is zero."""

    @property
    def is_logarithmic(self) -> bool:
        return self.lower >= 0

    @property
    def estimation_bounds(self) -> tuple[float, float]:
        return self.lower or 1e-9, self.upper

    def axis(self, fixed: Values, variance: float) -> Axis:
        return Axis.logarithmic(*self.estimation_bounds) if self.is_logarithmic else super().axis(fixed, variance)


@dataclass(frozen=True)
class Angle(ModelParameter):
    """The direction of an ellipse's long axis, which repeats after half a turn."""

    lower: float = 0.0
    upper: float = np.pi + 1e-4
    starts: Sequence[float] = tuple((np.pi * (np.arange(4) + 0.5) / 4).tolist())
    is_angle: ClassVar[bool] = True

    def axis(self, fixed: Values, variance: float) -> Axis:
        return Axis(float, float, -2 * np.pi, 3 * np.pi)


@dataclass(frozen=True)
class AxisRatio(ModelParameter):
    """An ellipse's short axis over its long one."""

    lower: float = 1e-6
    upper: float = 1.0
    starts: Sequence[float] = (0.5,)

    def axis(self, fixed: Values, variance: float) -> Axis:
        """With the range and the angle free too, a ratio above 1 is the same ellipse turned by a quarter."""
        may_turn = self.prefix + "range" not in fixed and self.prefix + "rotate" not in fixed
        return Axis.logarithmic(1e-3, 1e3 if may_turn else 1.0)

    def default_prior(self) -> Distribution:
        from scipy import stats

        return stats.uniform(self.lower, self.upper - self.lower)
