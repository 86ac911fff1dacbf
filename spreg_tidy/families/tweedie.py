"""Tweedie's family, for amounts that are positive or exactly zero.

A response is the sum of N gamma variables, where N is Poisson with mean λ = μ^(2−p)/(φ(2 − p)). Each has the shape
α = (2 − p)/(p − 1) and the scale φ(p − 1)μ^(p−1). The density and the tail are therefore sums over N.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, gammaincc, gammaln, logsumexp, xlogy

from .._typing import Array
from ..linalg.sparse import batches
from ..parameters import TINY, Axis, Distribution, ModelParameter, Theta
from .base import LEAST_NOISE, Invalid, LogLink

TERMS = 97  # of each sum


@dataclass(frozen=True)
class Scale(ModelParameter):
    """The dispersion, whose size depends on the response's units."""

    lower: float = TINY
    upper: float = np.inf

    def default_prior(self) -> Distribution:
        from scipy import stats

        return stats.lognorm(5)


def _grid(centre: Array, spread: Array) -> tuple[Array, Array]:
    """Values × `TERMS` of N that reach at least eight spreads from each centre, and the stride between them.

    Where the terms form a wide bell, every few of them, times the stride, give the sum to rounding.
    """
    stride = np.maximum(np.floor(spread / 3), 1)
    first = np.maximum(np.round(centre) - TERMS // 2 * stride, 1)
    return first[:, None] + stride[:, None] * np.arange(TERMS), stride


def _series(y: Array, phi: Array, p: Array) -> tuple[Array, Array, Array]:
    """For positive responses: the grid of N, the logarithm of each term of the density's series, and of their sum."""
    shape = (2 - p) / (p - 1)
    centre = y ** (2 - p) / (phi * (2 - p))
    counts, stride = _grid(centre, np.sqrt(centre * (p - 1)))
    per_count = shape * np.log(y / (p - 1)) - (1 + shape) * np.log(phi) - np.log(2 - p)
    terms = counts * per_count[:, None] - gammaln(counts + 1) - gammaln(counts * shape[:, None])
    terms += np.log(stride)[:, None]
    return counts, terms, logsumexp(terms, axis=1)


def _in_parts(marked: Array) -> Iterator[Array]:
    """The flat positions of the marked values, a bounded number at a time."""
    positions = np.flatnonzero(marked)
    return (positions[part] for part in batches(np.full(len(positions), TERMS), 2e6))


@dataclass(frozen=True)
class Tweedie(LogLink):
    """Responses of 0 or more, with mean μ and variance φμ^p, where the `power` p lies between 1 and 2."""

    dispersion: Array | float = 1.0
    power: Array | float = 1.5
    name = "tweedie"
    kind = "continuous values"
    is_discrete = False
    parameters = (Scale("dispersion"), ModelParameter("power", 1.01, 1.99, transform="linear"))

    def invalid(self, y: Array) -> Iterator[Invalid]:
        yield Invalid(y < 0, "The response is negative", "The tweedie family is for amounts of 0 or more")

    def variance(self, eta: Array) -> Array:
        return self.dispersion * self.mean(self.power * eta)

    def start(self, y: Array) -> Array:
        return np.log(np.maximum(y, 0.1 * np.median(y[y > 0])))

    def axes(self, y: Array, variance: float) -> dict[str, Axis]:
        """φ is searched as the squared coefficient of variation of a typical response, which has no units."""
        typical = float(np.median(y[y > 0]))
        dispersion = replace(
            Axis.variance(variance, LEAST_NOISE),
            outward=lambda value, theta: value * typical ** (2 - theta["power"]),
            inward=lambda value, theta: value * typical ** (theta["power"] - 2),
        )
        return super().axes(y, variance) | {"dispersion": dispersion}

    def _powers(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """yμ^(1−p)/φ and μ^(2−p)/φ."""
        p = self.power
        return y * self.mean((1 - p) * eta) / self.dispersion, self.mean((2 - p) * eta) / self.dispersion

    def _kernel(self, y: Array, eta: Array) -> Array:
        """The part of the log density that depends on the mean."""
        first, second = self._powers(y, eta)
        return first / (1 - self.power) - second / (2 - self.power)

    def log_density(self, y: Array, eta: Array) -> Array:
        values, phi, p = np.broadcast_arrays(y, self.dispersion, self.power)
        constant = np.zeros(values.shape)
        for part in _in_parts(values > 0):
            constant.flat[part] = _series(values.flat[part], phi.flat[part], p.flat[part])[2] - np.log(
                values.flat[part]
            )
        return constant + self._kernel(y, eta)

    def derivatives(self, y: Array, eta: Array) -> tuple[Array, Array]:
        first, second = self._powers(y, eta)
        return first - second, (self.power - 1) * first + (2 - self.power) * second

    def curvature_slope(self, y: Array, eta: Array) -> Array:
        first, second = self._powers(y, eta)
        return (2 - self.power) ** 2 * second - (self.power - 1) ** 2 * first

    def parameter_starts(self, y: Array, eta: Array) -> list[Theta]:
        """The spatial effect is given half of the deviance."""
        eta = eta + np.log(y.sum() / self.mean(eta).sum())
        deviance = float(np.mean(self.dispersion * self.deviances(y, eta)))
        return [{"dispersion": max(deviance / 2, 1e-300), "power": float(self.power)}]

    def parameter_scores(self, y: Array, eta: Array) -> dict[str, float]:
        phi = float(self.dispersion)
        p = float(self.power)
        first, second = self._powers(y, eta)
        in_phi = -self._kernel(y, eta).sum() / phi
        in_p = (first / (1 - p) * (1 / (1 - p) - eta) - second / (2 - p) * (1 / (2 - p) - eta)).sum()
        shape = (2 - p) / (p - 1)
        for part in _in_parts(y > 0):
            counts, terms, total = _series(y[part], np.full(len(part), phi), np.full(len(part), p))
            weighted_counts = counts * np.exp(terms - total[:, None])
            in_shape = np.log(y[part, None] / (phi * (p - 1))) - digamma(counts * shape)
            in_phi -= (1 + shape) / phi * weighted_counts.sum()
            in_p += (weighted_counts * (1 / (2 - p) - shape / (p - 1) - in_shape / (p - 1) ** 2)).sum()
        return {"dispersion": in_phi, "power": in_p}

    def deviances(self, y: Array, eta: Array) -> Array:
        p = self.power
        return 2 * (y ** (2 - p) / ((1 - p) * (2 - p) * self.dispersion) - self._kernel(y, eta))

    def _compound(self, eta: Array) -> tuple[Array, Array | float, Array]:
        """λ, and the shape and the scale of each gamma variable."""
        p = self.power
        rate = np.minimum(self.mean((2 - p) * eta) / (self.dispersion * (2 - p)), 1e15)
        return rate, (2 - p) / (p - 1), self.dispersion * (p - 1) * self.mean((p - 1) * eta)

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        limit, rate, shape, scale = np.broadcast_arrays(threshold, *self._compound(eta))
        chance = np.where(limit < 0, 1.0, -np.expm1(-rate))
        for part in _in_parts((limit > 0) & (rate > 0)):
            rates = rate.flat[part]
            counts, stride = _grid(rates, np.sqrt(rates) / 2)
            weights = stride[:, None] * np.exp(xlogy(counts, rates[:, None]) - rates[:, None] - gammaln(counts + 1))
            value, term = np.nonzero(weights > 1e-16 * weights.max(axis=1, keepdims=True))
            tails = gammaincc(
                counts[value, term] * shape.flat[part][value], (limit.flat[part] / scale.flat[part])[value]
            )
            chance.flat[part] = np.minimum(np.bincount(value, weights[value, term] * tails, len(part)), 1.0)
        return chance

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        rate, shape, scale = self._compound(eta)
        return scale * rng.standard_gamma(rng.poisson(rate) * shape)
