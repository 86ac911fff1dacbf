"""What a family is, and the observed rows under one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._typing import Array
from ..parameters import ModelParameter, Values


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
        Whether each row has a number of trials. Otherwise an offset is the logarithm of an exposure.
    parameters
        Those that are estimated along with the covariance.
    """

    name: ClassVar[str]
    kind: ClassVar[str]
    has_trials: ClassVar[bool] = False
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

    @abstractmethod
    def log_curvature_slope(self, eta: Array) -> Array:
        """The derivative in η of the logarithm of the curvature."""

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
class Observations:
    """The observed rows' responses, offsets and family. Their *latent values* w are η less the offset."""

    y: Array
    offset: Array
    family: Family

    @property
    def start(self) -> Array:
        """Latent values that fit each response closely."""
        return self.family.start(self.y) - self.offset

    def log_density(self, theta: Values, latent: Array) -> float:
        return float(self.family.at(theta).log_density(self.y, latent + self.offset).sum())

    def working(self, theta: Values, latent: Array) -> tuple[Array, Array]:
        """The Gaussian data that stand in for the responses near these latent values, and their noise variances."""
        gradient, curvature = self.family.at(theta).derivatives(self.y, latent + self.offset)
        noise = 1 / np.maximum(curvature, 1e-12)
        return latent + gradient * noise, noise
