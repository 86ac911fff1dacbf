"""Distributions of counts given their linear predictor η."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, xlogy

from ..._typing import Array


@dataclass(frozen=True)
class Poisson:
    """`trials` and `dispersion` are read only by the families that have them."""

    trials: Array | float = 1.0
    dispersion: float = 1.0

    def mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta, 700))

    def slope(self, eta: Array) -> Array:
        """Of the mean in η."""
        return self.mean(eta)

    def variance(self, eta: Array) -> Array:
        return self.slope(eta)

    def start(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def log_density(self, y: Array, eta: Array) -> Array:
        return y * eta - self.mean(eta) - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The log density's first derivative in η, and minus its second."""
        return y - self.mean(eta), self.slope(eta)

    def log_curvature_slope(self, eta: Array) -> Array:
        """The derivative in η of the logarithm of that curvature."""
        return np.ones(len(eta))

    def deviances(self, y: Array, eta: Array) -> Array:
        return 2 * (xlogy(y, y / self.mean(eta)) - y + self.mean(eta))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e15))


class Binomial(Poisson):
    def mean(self, eta: Array) -> Array:
        return self.trials * expit(eta)

    def slope(self, eta: Array) -> Array:
        return self.trials * expit(eta) * expit(-eta)

    def start(self, y: Array) -> Array:
        return np.log((y + 0.5) / (self.trials - y + 0.5))

    def log_density(self, y: Array, eta: Array) -> Array:
        m = self.trials
        return y * eta - m * np.logaddexp(0, eta) + gammaln(m + 1) - gammaln(y + 1) - gammaln(m - y + 1)

    def log_curvature_slope(self, eta: Array) -> Array:
        return 1 - 2 * expit(eta)

    def deviances(self, y: Array, eta: Array) -> Array:
        failures = self.trials - y
        return 2 * (xlogy(y, y / self.mean(eta)) + xlogy(failures, failures / self.mean(-eta)))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(self.trials).astype(np.int64), expit(eta))


def _log_rising(k: Array | float, y: Array) -> Array:
    """log Γ(k + y) − log Γ(k). For a large k the difference would lose the digits that the search needs."""

    def stirling(x: Array | float) -> Array | float:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    series = (k - 0.5) * np.log1p(y / k) + y * (np.log(k + y) - 1) + stirling(k + y) - stirling(k)
    return np.where(k > 50, series, gammaln(y + k) - gammaln(k))


class NegativeBinomial(Poisson):
    def variance(self, eta: Array) -> Array:
        return self.mean(eta) * (1 + self.mean(eta) / self.dispersion)

    def log_density(self, y: Array, eta: Array) -> Array:
        k = self.dispersion
        odds = eta - np.log(k)
        return y * odds - (y + k) * np.logaddexp(0, odds) + _log_rising(k, y) - gammaln(y + 1)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        k, odds = self.dispersion, eta - np.log(self.dispersion)
        return y - (y + k) * expit(odds), (y + k) * expit(odds) * expit(-odds)

    def log_curvature_slope(self, eta: Array) -> Array:
        return 1 - 2 * expit(eta - np.log(self.dispersion))

    def deviances(self, y: Array, eta: Array) -> Array:
        k, mean = self.dispersion, self.mean(eta)
        return 2 * (xlogy(y, y / mean) - (y + k) * np.log((y + k) / (mean + k)))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return super().draw(eta + np.log(rng.gamma(self.dispersion, 1 / self.dispersion, eta.shape) + 1e-300), rng)


FAMILIES = {"poisson": Poisson, "binomial": Binomial, "nbinomial": NegativeBinomial}
