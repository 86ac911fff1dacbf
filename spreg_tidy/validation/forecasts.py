"""Predictive distributions, one per row, and what the scores ask of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr

from .._typing import Array
from ..tidiers.tables import normal_quantile


class Predictive(ABC):
    """A predictive distribution for each row."""

    mean: Array
    sd: Array

    @abstractmethod
    def take(self, rows: Array) -> "Predictive":
        """The distributions of some of the rows."""

    @abstractmethod
    def cdf(self, value: Array | float) -> Array:
        """Each row's probability of a response at or below `value`."""

    @abstractmethod
    def pit(self, y: Array, rng: np.random.Generator) -> Array:
        """The probability integral transforms, which are uniform if the predictions are calibrated."""

    @abstractmethod
    def crps(self, y: Array) -> Array:
        """The continuous ranked probability scores. Lower is better."""

    @abstractmethod
    def log_score(self, y: Array) -> Array:
        """Minus the log density, so that lower is better."""

    @abstractmethod
    def limits(self, level: float) -> tuple[Array, Array]:
        """The lower and upper limits of central intervals."""

    def z(self, value: Array | float) -> Array:
        """Standardised errors. A certain prediction is exactly right, or infinitely wrong."""
        error = value - self.mean
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(error == 0, 0.0, error / self.sd)


@dataclass(frozen=True)
class Normal(Predictive):
    """A normal distribution for each row."""

    mean: Array
    sd: Array

    def take(self, rows: Array) -> "Normal":
        return Normal(self.mean[rows], self.sd[rows])

    def cdf(self, value: Array | float) -> Array:
        return np.where(self.sd > 0, ndtr(self.z(value)), value >= self.mean)

    def pit(self, y: Array, rng: np.random.Generator) -> Array:
        return ndtr(self.z(y))

    def crps(self, y: Array) -> Array:
        z = self.z(y)
        return (y - self.mean) * (2 * ndtr(z) - 1) + self.sd * (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)

    def log_score(self, y: Array) -> Array:
        return 0.5 * (self.z(y) ** 2 + np.log(2 * np.pi * np.maximum(self.sd**2, 1e-300)))

    def limits(self, level: float) -> tuple[Array, Array]:
        half_width = normal_quantile(level) * self.sd
        return self.mean - half_width, self.mean + half_width


class Draws(Predictive):
    """A sample per row: draws × rows. `log_scores` are those of the observations, if they are known exactly."""

    def __init__(self, draws: Array, log_scores: Array | None = None) -> None:
        self._log_scores = log_scores
        self.draws = np.sort(draws, axis=0)
        self.mean = draws.mean(axis=0)
        self.sd = draws.std(axis=0, ddof=1)

    def take(self, rows: Array) -> "Draws":
        return Draws(self.draws[:, rows], None if self._log_scores is None else self._log_scores[rows])

    @cached_property
    def _is_counts(self) -> bool:
        return bool((self.draws == np.round(self.draws)).all())

    def cdf(self, value: Array | float) -> Array:
        return (self.draws <= value).mean(axis=0)

    def pit(self, y: Array, rng: np.random.Generator) -> Array:
        """The rank of y among the draws, with ties broken at random: uniform for counts too."""
        below = (self.draws < y).sum(axis=0)
        equal = (self.draws == y).sum(axis=0)
        return (below + rng.random(len(y)) * (equal + 1)) / (len(self.draws) + 1)

    def crps(self, y: Array) -> Array:
        """E|X − y| − E|X − X'|/2, the latter over distinct draws, which makes it unbiased."""
        size = len(self.draws)
        half_mean_difference = (2 * np.arange(size) - size + 1) @ self.draws / (size * (size - 1))
        return np.abs(self.draws - y).mean(axis=0) - half_mean_difference

    def log_score(self, y: Array) -> Array:
        """Minus the log of a Gaussian kernel density or, for counts, of the frequency with half a draw added."""
        if self._log_scores is not None:
            return self._log_scores
        size = len(self.draws)
        if self._is_counts:
            return -np.log(((self.draws == y).sum(axis=0) + 0.5) / (size + 1))
        bandwidth = np.maximum(1.06 * self.sd * size**-0.2, 1e-150)
        log_kernel_sum = logsumexp(-0.5 * ((self.draws - y) / bandwidth) ** 2, axis=0)
        return np.log(size * bandwidth * np.sqrt(2 * np.pi)) - log_kernel_sum

    def limits(self, level: float) -> tuple[Array, Array]:
        tails = [(1 - level) / 2, (1 + level) / 2]
        lower, upper = np.quantile(self.draws, tails, axis=0, method="inverted_cdf" if self._is_counts else "weibull")
        return lower, upper
