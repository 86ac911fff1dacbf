"""What a family is."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._typing import Array
from ..parameters import Axis, ModelParameter, Theta

STEP = 1e-4  # for central differences
LEAST_NOISE = 1e-4  # the search for a dispersion stops where the noise is this share of the latent variance


class Invalid(NamedTuple):
    """Rows that a family cannot take: a mark on each, what is wrong with them, and what to do."""

    rows: Array
    fault: str
    advice: str


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of a response given its linear predictor η. Its parameters are its fields.

    Attributes
    ----------
    name
        What `family=` takes.
    kind
        What sort of response it describes. Only likelihoods of one sort can be compared.
    has_trials
        Whether each row has a number of trials.
    has_exposure
        Whether the link is the logarithm, so that an offset is that of an exposure.
    is_discrete
        Whether the responses are whole numbers.
    has_mass_at_edge
        Whether a response can be at the edge of the mean's range, as a zero can, and so drive η to infinity.
    parameters
        Those that are estimated along with the covariance.
    """

    name: ClassVar[str]
    kind: ClassVar[str]
    has_trials: ClassVar[bool] = False
    has_exposure: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = True
    has_mass_at_edge: ClassVar[bool] = True
    parameters: ClassVar[tuple[ModelParameter, ...]] = ()

    def at(self, theta: Mapping[str, float | Array]) -> Self:
        """The family with those of its parameters that `theta` gives. An array holds a value for each draw."""
        return replace(self, **{one.name: theta[one.name] for one in self.parameters if one.name in theta})

    def with_trials(self, trials: Array | float) -> Self:
        """The family for rows with so many trials, if it has any."""
        return self

    @abstractmethod
    def invalid(self, y: Array) -> Iterator[Invalid]:
        """Each way in which responses may be impossible. A missing one is never so."""

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    def link_at(self, mean: Array | float, rows: int) -> Array:
        """The η at which each of so many rows has this mean. For a mean that is out of reach it is ±700."""
        low = np.full(rows, -700.0)
        high = np.full(rows, 700.0)
        for _ in range(60):
            middle = (low + high) / 2
            is_above = self.mean(middle) > mean
            low = np.where(is_above, low, middle)
            high = np.where(is_above, middle, high)
        return np.where(np.isnan(mean), np.nan, low)

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """The derivative of the mean in η."""

    @abstractmethod
    def variance(self, eta: Array) -> Array: ...

    @abstractmethod
    def start(self, y: Array) -> Array:
        """A finite η whose mean is close to each response."""

    @abstractmethod
    def log_density(self, y: Array, eta: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The log density's first derivative in η, and its *curvature*, which is minus the second."""

    def working_curvature(self, y: Array, eta: Array, curvature: Array) -> Array:
        """What the Laplace approximation takes for the `curvature`. It differs where that is not safely positive."""
        return curvature

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        """The derivative in η of the working curvature."""
        above, below = (self.working_curvature(y, at, self.derivatives(y, at)[1]) for at in (eta + STEP, eta - STEP))
        return (above - below) / (2 * STEP)

    def axes(self, y: Array, variance: float) -> dict[str, Axis]:
        """The axes on which its parameters are searched, where the latent values have about this `variance`."""
        return {parameter.name: parameter.axis({}, variance) for parameter in self.parameters}

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """Values of its parameters to start a search from, given a linear predictor that has no spatial effect."""
        return [{}]

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        """The derivative of the summed log density in each of the family's parameters."""
        return {}

    @abstractmethod
    def deviances(self, y: Array, eta: Array) -> Array:
        """Each row's share of the deviance."""

    @abstractmethod
    def survival(self, threshold: Array | float, eta: Array) -> Array:
        """The probability that a response is greater than the threshold."""

    @abstractmethod
    def draw(self, eta: Array, rng: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class LogLink(Family):
    """A family whose mean is exp(η)."""

    has_exposure = True

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 700))

    def slope(self, eta: Array) -> Array:
        return self.mean(eta)
