"""The families for positive amounts and for shares. In each, a larger `dispersion` φ means less variance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, digamma, expit, gammaincc, gammaln, log_ndtr, logit, ndtr, zeta

from .._typing import Array
from ..parameters import TINY, Axis, Distribution, ModelParameter, Theta
from .base import LEAST_NOISE, Family, Invalid, LogLink

SMALLEST = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Precision(ModelParameter):
    """A dispersion that has no units, and that tells how closely a response follows its mean."""

    lower: float = TINY
    upper: float = np.inf

    def default_prior(self) -> Distribution:
        from scipy import stats

        return stats.lognorm(2.5, scale=10)


def _precision_axis(typical: float) -> Axis:
    """A spatial effect can take up all the variation. So 1/φ, of this typical size, is searched as a nugget is."""
    noise = Axis.variance(typical, LEAST_NOISE)
    return Axis(lambda x: 1 / noise.value(-x), lambda phi: -noise.position(1 / phi), -noise.upper, -noise.lower)


@dataclass(frozen=True)
class PositiveAmounts(LogLink):
    """Positive responses with mean μ and variance μ²/φ."""

    dispersion: Array | float = 1.0
    kind = "continuous values"
    is_discrete = False
    has_mass_at_edge = False
    parameters = (Precision("dispersion"),)

    def invalid(self, y: Array) -> Iterator[Invalid]:
        yield Invalid(y <= 0, "The response is 0 or less", f"The {self.name} family is for positive amounts")

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) ** 2 / self.dispersion

    def start(self, y: Array) -> Array:
        return np.log(y)

    def axes(self, y: Array, variance: float) -> dict[str, Axis]:
        return {"dispersion": _precision_axis(variance)}

    def _ratio(self, y: Array | float, eta: Array) -> Array:
        """y/μ."""
        return y * np.exp(np.clip(-eta, -700, 700))

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """The spatial effect is given half of the variation."""
        return [{"dispersion": 2 / max(float(np.var(np.log(y) - eta)), 1e-6)}]


@dataclass(frozen=True)
class Gamma(PositiveAmounts):
    """The gamma distribution of shape φ."""

    name = "gamma"

    def start(self, y: Array) -> Array:
        """A response near zero says little of its mean, and Newton's steps would climb from it slowly."""
        return np.log(np.maximum(y, 1e-3 * np.median(y)))

    def log_density(self, y: Array, eta: Array) -> Array:
        shape = self.dispersion
        return shape * (np.log(shape * y) - eta - self._ratio(y, eta)) - np.log(y) - gammaln(shape)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        ratio = self._ratio(y, eta)
        return self.dispersion * (ratio - 1), self.dispersion * ratio

    def working_curvature(self, y: Array, eta: Array, curvature: Array) -> Array:
        """Far below its mean a response has a slope but next to no curvature, and its working value would be vast."""
        return curvature + 1e-5 * self.dispersion

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        return -self.dispersion * self._ratio(y, eta)

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        shape = self.dispersion
        return {"dispersion": (np.log(shape * y) - eta + 1 - self._ratio(y, eta) - digamma(shape)).sum()}

    def deviances(self, y: Array, eta: Array) -> Array:
        return 2 * self.dispersion * (self._ratio(y, eta) - 1 - np.log(y) + eta)

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        return gammaincc(self.dispersion, self.dispersion * self._ratio(np.maximum(threshold, 0), eta))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return self.mean(eta) * np.maximum(rng.gamma(self.dispersion, 1 / self.dispersion, eta.shape), SMALLEST)


@dataclass(frozen=True)
class InverseGaussian(PositiveAmounts):
    """The inverse Gaussian distribution of shape φμ. Its right tail is heavier than the gamma's."""

    name = "inverse_gaussian"

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """Skewed responses have a second optimum, where the spatial effect is small and they vary by themselves."""
        ratios = self._ratio(y, eta)
        alone = 1 / max(float(ratios.mean() * (1 / ratios).mean() - 1), 1e-6)
        return [{"dispersion": alone}, *super().parameter_starts(y, eta)]

    def _distance(self, y: Array, eta: Array) -> Array:
        """(y − μ)²/(yμ)."""
        return 4 * np.sinh((np.log(y) - eta) / 2) ** 2

    def log_density(self, y: Array, eta: Array) -> Array:
        phi = self.dispersion
        return (np.log(phi / (2 * np.pi)) + eta - 3 * np.log(y) - phi * self._distance(y, eta)) / 2

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        log_ratio = np.log(y) - eta
        return 0.5 + self.dispersion * np.sinh(log_ratio), self.dispersion * np.cosh(log_ratio)

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        return -self.dispersion * np.sinh(np.log(y) - eta)

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        return {"dispersion": (1 / self.dispersion - self._distance(y, eta)).sum() / 2}

    def deviances(self, y: Array, eta: Array) -> Array:
        """The shape moves with the mean, so the density is highest at a mean a little above y."""
        best = np.log(y) + np.arcsinh(0.5 / self.dispersion)
        return 2 * (self.log_density(y, best) - self.log_density(y, eta))

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        ratio = np.clip(self._ratio(threshold, eta), 1e-200, 1e200)
        root = np.sqrt(self.dispersion / ratio)
        chance = ndtr(root * (1 - ratio)) - np.exp(2 * self.dispersion + log_ndtr(-root * (1 + ratio)))
        return np.maximum(chance, 0.0)

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return self.mean(eta) * np.maximum(rng.wald(1.0, self.dispersion, eta.shape), SMALLEST)


@dataclass(frozen=True)
class Beta(Family):
    """Shares strictly between 0 and 1, with mean μ = expit(η) and variance μ(1 − μ)/(1 + φ)."""

    dispersion: Array | float = 1.0
    name = "beta"
    kind = "continuous values"
    is_discrete = False
    has_mass_at_edge = False
    parameters = (Precision("dispersion"),)

    def invalid(self, y: Array) -> Iterator[Invalid]:
        advice = "The beta family is for shares strictly between them"
        yield Invalid((y < 0) | (y > 1), "The response lies outside 0 to 1", f"{advice}, so divide percentages by 100")
        yield Invalid(
            (y == 0) | (y == 1),
            "The response is exactly 0 or 1",
            f"{advice}. Shares of a known number of trials are family='binomial', with the successes as the response",
        )

    def mean(self, eta: Array) -> Array:
        return expit(eta)

    def slope(self, eta: Array) -> Array:
        return expit(eta) * expit(-eta)

    def variance(self, eta: Array) -> Array:
        return self.slope(eta) / (1 + self.dispersion)

    def start(self, y: Array) -> Array:
        return logit(np.clip(y, 1e-3 * np.median(y), 1 - 1e-3 * np.median(1 - y)))

    def axes(self, y: Array, variance: float) -> dict[str, Axis]:
        return {"dispersion": _precision_axis(variance * float(np.median(y * (1 - y))))}

    def _shapes(self, eta: Array) -> tuple[Array, Array]:
        eta = np.clip(eta, -200, 200)
        return self.dispersion * expit(eta), self.dispersion * expit(-eta)

    def log_density(self, y: Array, eta: Array) -> Array:
        a, b = self._shapes(eta)
        return (a - 1) * np.log(y) + (b - 1) * np.log1p(-y) + gammaln(self.dispersion) - gammaln(a) - gammaln(b)

    def _information(self, eta: Array) -> Array:
        """The expected curvature."""
        a, b = self._shapes(eta)
        return (a * b / self.dispersion) ** 2 * (zeta(2, a) + zeta(2, b))

    def _gradient(self, y: Array, eta: Array) -> Array:
        a, b = self._shapes(eta)
        return a * b / self.dispersion * (logit(y) - digamma(a) + digamma(b))

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        gradient = self._gradient(y, eta)
        return gradient, self._information(eta) - (1 - 2 * expit(eta)) * gradient

    def working_curvature(self, y: Array, eta: Array, curvature: Array) -> Array:
        """An outlier's curvature can be negative. Below a fifth of its expectation it bends smoothly to a tenth."""
        bend = self._information(eta) / 5
        bent = bend / 2 * (1 + np.exp(2 * np.minimum(curvature / bend - 1, 0)))
        return np.where(curvature < bend, bent, curvature)

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """The spatial effect is given half of the variation."""
        return [{"dispersion": 2 * float(self.slope(eta).mean()) / max(float(np.var(y - expit(eta))), 1e-300)}]

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        a, b = self._shapes(eta)
        weighted = a * (np.log(y) - digamma(a)) + b * (np.log1p(-y) - digamma(b))
        return {"dispersion": (weighted / self.dispersion + digamma(self.dispersion)).sum()}

    def deviances(self, y: Array, eta: Array) -> Array:
        """The mean at which the density is highest is not y itself, and is found by bisection."""
        low = np.full(len(y), -200.0)
        high = np.full(len(y), 200.0)
        for _ in range(50):
            middle = (low + high) / 2
            is_rising = self._gradient(y, middle) > 0
            low = np.where(is_rising, middle, low)
            high = np.where(is_rising, high, middle)
        return 2 * (self.log_density(y, low) - self.log_density(y, eta))

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        a, b = self._shapes(eta)
        return betainc(b, a, 1 - np.clip(threshold, 0, 1))

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return np.clip(rng.beta(*self._shapes(eta)), SMALLEST, 1 - 2.0**-53)
