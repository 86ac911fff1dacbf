"""Covariance parameters, and the scale on which the optimiser moves them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...linalg.differences import jacobian

Theta = dict[str, float]


@dataclass(frozen=True)
class Axis:
    """One parameter as a function of a bounded variable, in which a step of 1 is a large one."""

    value: Callable[[float], float]
    position: Callable[[float], float]
    lower: float
    upper: float
    at_upper: str | None = None  # the parameter that is on its boundary there, if not this one

    @classmethod
    def variance(cls, typical: float, least: float = 0.0) -> "Axis":
        """Logarithmic for large values and linear near zero, which is thus reached in a few steps."""
        unit = typical / 100
        return cls(lambda x: unit * np.expm1(x), lambda v: np.log1p(max(v, 0.0) / unit), np.log1p(100 * least), 25.0)

    @classmethod
    def logarithmic(cls, lower: float, upper: float) -> "Axis":
        return cls(np.exp, lambda v: np.log(max(v, lower)), np.log(lower), np.log(upper))


@dataclass(frozen=True)
class Space:
    """The map between the optimiser's vector and the parameters that users see.

    Attributes
    ----------
    outward, inward
        Between those parameters and the axes' values, where the two differ.
    """

    axes: Mapping[str, Axis]
    fixed: Mapping[str, float]
    outward: Callable[[Theta], Theta] = dict
    inward: Callable[[Theta], Theta] = dict

    @property
    def lower(self) -> Array:
        return np.array([axis.lower for axis in self.axes.values()])

    @property
    def upper(self) -> Array:
        return np.array([axis.upper for axis in self.axes.values()])

    def theta(self, x: Array) -> Theta:
        free = {name: float(axis.value(v)) for (name, axis), v in zip(self.axes.items(), x, strict=True)}
        return self.outward({**self.fixed, **free})

    def position(self, theta: Theta) -> Array:
        values = self.inward({**theta, **self.fixed})
        return np.clip([axis.position(values[name]) for name, axis in self.axes.items()], self.lower, self.upper)

    def inside(self, x: Array) -> Array:
        return (x > self.lower + 1e-7) & (x < self.upper - 1e-7)

    def edges(self, x: Array) -> list[str]:
        """The parameters that are on a boundary."""
        ends = zip(self.axes.items(), x, self.inside(x), strict=True)
        return [(v > axis.lower + 1 and axis.at_upper) or name for (name, axis), v, free in ends if not free]

    def slopes(self, x: Array, read: Callable[[Theta], Mapping[str, float]]) -> dict[str, Array]:
        """The derivatives in x of whatever `read` makes of the parameters, where they are not zero."""
        names = list(read(self.theta(x)))
        centre = np.clip(x, self.lower + 2e-6, self.upper - 2e-6)
        slopes = jacobian(lambda v: np.array(list(read(self.theta(v)).values())), centre, np.full(len(x), 1e-6))
        return {name: row for name, row in zip(names, slopes, strict=True) if row.any()}
