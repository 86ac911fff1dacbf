"""Parameters beside the coefficients: their ranges, their priors, and the scale on which a search moves them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from ._typing import Array
from .errors import InputError, InputTypeError, check_choice, examples
from .linalg.differences import jacobian

Theta: TypeAlias = dict[str, float]  # a value for each parameter, by name
Values: TypeAlias = Mapping[str, float]  # the same, where they are only read
Distribution: TypeAlias = Any  # a frozen distribution of scipy.stats, which exports no type for one

NUGGET = "ie"  # the name of the variance that a row shares with no other
TINY = 1e-300  # the lower bound of a parameter that must be positive


@dataclass(frozen=True)
class Parameter:
    """One parameter of your own covariance component.

    Parameters
    ----------
    name
        What `fixed=`, `start=`, `priors=` and the tables call it. In a sum it follows its term's name, as in `c2.name`.
    lower, upper
        Its bounds, which are finite. The correlation must be valid between them and on them.
    starts
        A few values to start the search from. The default is three, spread between the bounds.
    transform
        The scale on which it is searched: `"log"` or `"linear"`. The default is `"log"` if `lower` is positive.
    prior
        A scipy distribution, for `fit("bayes")`. The default is uniform on that scale.
    """

    name: str
    lower: float
    upper: float
    starts: Sequence[float] = ()
    transform: str | None = None
    prior: Distribution | None = None


@dataclass(frozen=True)
class Axis:
    """One parameter as a function of a bounded variable, its *position*, in which a step of 1 is a large one.

    Attributes
    ----------
    value, position
        The function and its inverse.
    lower, upper
        The bounds of the position.
    at_upper
        The parameter that is on its boundary at the upper end, if it is not this one.
    outward, inward
        For a value that is relative to other parameters: given those, they convert it to what users see, and back.
    """

    value: Callable[[float], float]
    position: Callable[[float], float]
    lower: float
    upper: float
    at_upper: str | None = None
    outward: Callable[[float, Values], float] | None = None
    inward: Callable[[float, Values], float] | None = None

    @classmethod
    def variance(cls, typical: float, least: float = 0.0) -> "Axis":
        """An axis that is logarithmic for large values and linear near zero, which is thus reached in a few steps.

        `least` is the lower bound as a multiple of the `typical` value.
        """
        unit = typical / 100
        return cls(lambda x: unit * np.expm1(x), lambda v: np.log1p(max(v, 0.0) / unit), np.log1p(100 * least), 25.0)

    @classmethod
    def logarithmic(cls, lower: float, upper: float) -> "Axis":
        return cls(np.exp, lambda v: np.log(max(v, lower)), np.log(lower), np.log(upper))

    @classmethod
    def linear(cls, lower: float, upper: float) -> "Axis":
        unit = (upper - lower) / 8
        return cls(lambda x: lower + unit * x, lambda v: (v - lower) / unit, 0.0, 8.0)


@dataclass(frozen=True)
class ModelParameter(Parameter):
    """A parameter as a model holds it. `lower` and `upper` bound the values that a user may give.

    Subclasses are the kinds that need more than a plain scale, such as variances, ranges and angles.

    Attributes
    ----------
    prefix
        The part of the name that it shares with the other parameters of its component.
    """

    prefix: str = ""
    is_angle: ClassVar[bool] = False

    @staticmethod
    def of(parameter: object, owner: str) -> "ModelParameter":
        """Check one of the parameters that the component `owner` declares."""
        if isinstance(parameter, ModelParameter):
            return parameter
        if not isinstance(parameter, Parameter):
            raise InputTypeError(
                f"{owner}.parameters gave a {type(parameter).__name__}. Return a list of covariances.Parameter."
            )
        label = f"The parameter {parameter.name!r} of {owner}"
        lower = float(parameter.lower)
        upper = float(parameter.upper)
        starts = tuple(np.ravel(parameter.starts).astype(float).tolist())
        check_choice("transform", parameter.transform, (None, "log", "linear"))
        if not -np.inf < lower < upper < np.inf:
            raise InputError(f"{label} has the bounds {lower:g} and {upper:g}. Give finite ones, the lower first.")
        if parameter.transform == "log" and lower <= 0:
            raise InputError(f"{label} has transform='log' and the lower bound {lower:g}. Give a positive bound.")
        if not all(lower <= start <= upper for start in starts):
            raise InputError(f"{label} has the starts {examples(starts)}. Keep them from {lower:g} to {upper:g}.")
        return ModelParameter(parameter.name, lower, upper, starts, parameter.transform, parameter.prior)

    def prefixed(self, prefix: str) -> Self:
        """The same parameter under a longer name."""
        return replace(self, name=prefix + self.name, prefix=prefix + self.prefix)

    @property
    def is_logarithmic(self) -> bool:
        """Whether its search and its confidence limits are on the logarithmic scale."""
        return self.transform == "log" or (self.transform is None and self.lower > 0)

    @property
    def estimation_bounds(self) -> tuple[float, float]:
        """The range in which it is estimated, to which its confidence limits are cut."""
        return (0.0 if self.lower == TINY else self.lower), self.upper

    def axis(self, fixed: Values, variance: float) -> Axis:
        """Its axis in a search that holds `fixed`, for data of about this `variance`."""
        if self.is_logarithmic:
            return Axis.logarithmic(self.lower, self.upper)
        return Axis.linear(self.lower, self.upper)

    def start_values(self, fixed: Values) -> Sequence[float]:
        """The values that it takes on the grid from which a search starts."""
        if len(self.starts):
            return self.starts
        spaced = np.geomspace if self.is_logarithmic else np.linspace
        return spaced(self.lower, self.upper, 5)[1:-1].tolist()

    def default_prior(self) -> Distribution:
        """Its prior unless `priors=` gives one."""
        from scipy import stats

        if self.prior is not None:
            return self.prior
        lower, upper = self.estimation_bounds
        if self.is_logarithmic:
            return stats.loguniform(lower, upper)
        return stats.uniform(lower, upper - lower)


@dataclass(frozen=True)
class Variance(ModelParameter):
    """A parameter that scales with the covariance.

    Attributes
    ----------
    weight
        What one unit of it adds to the variance of an average row. For a slope, it is the covariate's mean square.
    least
        Where the search stops short of zero, as a share of the data's variance.
    """

    lower: float = 0.0
    upper: float = np.inf
    transform: str | None = "log"
    weight: float = 1.0
    least: float = 0.0

    def axis(self, fixed: Values, variance: float) -> Axis:
        return Axis.variance(variance / self.weight, self.least)

    def default_prior(self, variance: float = 1.0) -> Distribution:
        """Under this prior its root is half-t with three degrees of freedom, on the scale of the data's `variance`."""
        from scipy import stats

        return stats.f(1, 3, scale=variance / self.weight)


@dataclass(frozen=True)
class Parametrisation:
    """The map between an optimiser's vector, the *position*, and the parameters that users see."""

    axes: Mapping[str, Axis]
    fixed: Values

    @property
    def lower(self) -> Array:
        return np.array([axis.lower for axis in self.axes.values()])

    @property
    def upper(self) -> Array:
        return np.array([axis.upper for axis in self.axes.values()])

    def theta(self, position: Array) -> Theta:
        """All the parameters at a position."""
        theta = dict(self.fixed)
        for (name, axis), coordinate in zip(self.axes.items(), position, strict=True):
            theta[name] = float(axis.value(coordinate))
        for name, axis in self.axes.items():
            if axis.outward is not None:
                theta[name] = axis.outward(theta[name], theta)
        return theta

    def position(self, theta: Values) -> Array:
        """The position within the bounds that is nearest to these parameters."""
        theta = {**theta, **self.fixed}
        coordinates = []
        for name, axis in self.axes.items():
            value = theta[name] if axis.inward is None else axis.inward(theta[name], theta)
            coordinates.append(axis.position(value))
        return np.clip(coordinates, self.lower, self.upper)

    def inside(self, position: Array) -> Array:
        """Mark the coordinates that are clear of their bounds."""
        return (position > self.lower + 1e-7) & (position < self.upper - 1e-7)

    def on_boundary(self, position: Array) -> list[str]:
        """The names of the parameters that are on a boundary."""
        names = []
        for (name, axis), coordinate, is_inside in zip(self.axes.items(), position, self.inside(position), strict=True):
            if is_inside:
                continue
            is_at_upper = coordinate > axis.lower + 1
            names.append(axis.at_upper if is_at_upper and axis.at_upper is not None else name)
        return list(dict.fromkeys(names))

    def slopes(self, position: Array, read: Callable[[Theta], Values]) -> dict[str, Array]:
        """The derivatives in the position of whatever `read` makes of the parameters, where they are not zero."""

        def values(moved: Array) -> Array:
            return np.array(list(read(self.theta(moved)).values()))

        names = list(read(self.theta(position)))
        centre = np.clip(position, self.lower + 2e-6, self.upper - 2e-6)
        slopes = jacobian(values, centre, np.full(len(position), 1e-6))
        return {name: row for name, row in zip(names, slopes, strict=True) if row.any()}


def parameter_values(given: Any, allowed: Sequence[str], argument: str) -> Theta:
    """Check the dict passed as `fixed=` or `start=`."""
    if given is None:
        return {}
    try:
        values = {str(name): float(value) for name, value in dict(given).items()}
    except (TypeError, ValueError):
        raise InputError(f"{argument}={given!r} is not a dict of numbers. Write {{{allowed[0]!r}: 0.5}}.") from None
    for name, value in values.items():
        if name not in allowed:
            raise InputError(f"{argument} names {name!r}, which this model lacks. It has {examples(allowed, 20)}.")
        if not np.isfinite(value):
            raise InputError(f"{argument} gives {name} = {value}. Pass a finite number.")
    return values
