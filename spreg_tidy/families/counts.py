"""The families for counts."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, digamma, expit, gammainc, gammaincc, gammaln, xlogy

from .._typing import Array
from ..parameters import TINY, Axis, Distribution, ModelParameter, Theta, Values
from .base import Family, Invalid, LogLink


def _least_above(threshold: Array | float) -> Array:
    """The least positive count that is greater than the threshold."""
    return np.maximum(np.floor(threshold) + 1, 1)


def _not_counts(y: Array) -> Iterator[Invalid]:
    yield Invalid(y < 0, "The response is negative", "A count is 0 or more")
    yield Invalid(y % 1 > 0, "The response is fractional", "Model the count, with offset= or trials=")


@dataclass(frozen=True)
class UnboundedCounts(LogLink):
    """Counts with no upper limit."""

    kind = "counts"

    def invalid(self, y: Array) -> Iterator[Invalid]:
        return _not_counts(y)

    @abstractmethod
    def cdf(self, count: Array, eta: Array) -> Array:
        """The probability that a response is at most this whole number."""

    def start(self, y: Array) -> Array:
        return np.log(y + 0.5)


@dataclass(frozen=True)
class Poisson(UnboundedCounts):
    """Counts whose variance is their mean."""

    name = "poisson"

    def variance(self, eta: Array) -> Array:
        return self.mean(eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * eta - self.mean(eta) - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return y - mean, mean

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        return self.mean(eta)

    def cdf(self, count: Array, eta: Array) -> Array:
        return gammaincc(count + 1, self.mean(eta))

    def deviances(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        return 2 * (xlogy(y, y / mean) - y + mean)

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        return np.where(threshold < 0, 1.0, gammainc(_least_above(threshold), self.mean(eta)))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e15))


@dataclass(frozen=True)
class Dispersion(ModelParameter):
    """The negative binomial's size. The larger it is, the nearer the counts are to Poisson."""

    lower: float = TINY
    upper: float = np.inf

    def axis(self, fixed: Values, variance: float) -> Axis:
        return Axis.logarithmic(1e-4, 1e5)

    def default_prior(self) -> Distribution:
        from scipy import stats

        return stats.gamma(2, scale=10)


def _log_rising(k: Array | float, y: Array) -> Array:
    """log Γ(k + y) − log Γ(k). For a large k the difference would lose the digits that the search needs."""

    def stirling(x: Array | float) -> Array | float:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    series = (k - 0.5) * np.log1p(y / k) + y * (np.log(k + y) - 1) + stirling(k + y) - stirling(k)
    return np.where(k > 50, series, gammaln(y + k) - gammaln(k))


@dataclass(frozen=True)
class NegativeBinomial(UnboundedCounts):
    """Counts with mean μ and variance μ + μ²/`dispersion`."""

    dispersion: Array | float = 1.0
    name = "nbinomial"
    parameters = (Dispersion("dispersion"),)

    def _log_odds(self, eta: Array) -> Array:
        return eta - np.log(self.dispersion)

    def variance(self, eta: Array) -> Array:
        mean = self.mean(eta)
        return mean * (1 + mean / self.dispersion)

    def log_density(self, y: Array, eta: Array) -> Array:
        log_odds = self._log_odds(eta)
        kernel = y * log_odds - (y + self.dispersion) * np.logaddexp(0, log_odds)
        return kernel + _log_rising(self.dispersion, y) - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        log_odds = self._log_odds(eta)
        expected = (y + self.dispersion) * expit(log_odds)
        return y - expected, expected * expit(-log_odds)

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        return self.derivatives(y, eta)[1] * (1 - 2 * expit(self._log_odds(eta)))

    def cdf(self, count: Array, eta: Array) -> Array:
        return betainc(self.dispersion, count + 1, expit(-self._log_odds(eta)))

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """Overdispersion and a short range can explain the same data, so a search starts from much and from little."""
        return [{"dispersion": 1.0}, {"dispersion": 20.0}]

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        k = self.dispersion
        scores = digamma(y + k) - digamma(k) - np.logaddexp(0, self._log_odds(eta)) - self.derivatives(y, eta)[0] / k
        return {"dispersion": scores.sum()}

    def deviances(self, y: Array, eta: Array) -> Array:
        k = self.dispersion
        mean = self.mean(eta)
        return 2 * (xlogy(y, y / mean) - (y + k) * np.log((y + k) / (mean + k)))

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        share = expit(eta - np.log(self.dispersion))
        return np.where(threshold < 0, 1.0, betainc(_least_above(threshold), self.dispersion, share))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        frailty = rng.gamma(self.dispersion, 1 / self.dispersion, eta.shape)
        return Poisson().draw(eta + np.log(frailty + 1e-300), rng)


@dataclass(frozen=True)
class Binomial(Family):
    """The successes in a number of trials, each with the probability expit(η)."""

    trials: Array | float = 1.0
    name = "binomial"
    kind = "proportions"
    has_trials = True

    def with_trials(self, trials: Array | float) -> Self:
        return replace(self, trials=trials)

    def invalid(self, y: Array) -> Iterator[Invalid]:
        yield from _not_counts(y)
        yield Invalid(y > self.trials, "The successes exceed the trials", "Pass their number in trials=")
        yield Invalid(
            (self.trials == 0) & (y == 0),
            "There are no trials",
            "Such a row tells nothing: make its response NaN, and it is simply predicted",
        )

    def mean(self, eta: Array) -> Array:
        return self.trials * expit(eta)

    def slope(self, eta: Array) -> Array:
        return self.trials * expit(eta) * expit(-eta)

    def variance(self, eta: Array) -> Array:
        return self.slope(eta)

    def start(self, y: Array) -> Array:
        return np.log((y + 0.5) / (self.trials - y + 0.5))

    def log_density(self, y: Array, eta: Array) -> Array:
        m = self.trials
        return y * eta - m * np.logaddexp(0, eta) + gammaln(m + 1) - gammaln(y + 1) - gammaln(m - y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return y - self.mean(eta), self.slope(eta)

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        return self.slope(eta) * (1 - 2 * expit(eta))

    def deviances(self, y: Array, eta: Array) -> Array:
        failures = self.trials - y
        return 2 * (xlogy(y, y / self.mean(eta)) + xlogy(failures, failures / self.mean(-eta)))

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        least = _least_above(threshold)
        chance = betainc(least, np.maximum(self.trials - least + 1, 1), expit(eta))
        return np.where(threshold < 0, 1.0, np.where(least > self.trials, 0.0, chance))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(self.trials).astype(np.int64), expit(eta))
