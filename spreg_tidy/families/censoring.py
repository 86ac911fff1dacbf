"""Counts that are known only to be at most some bound c.

Such a row's likelihood is F(c). For the Poisson and the negative binomial alike, its derivative in η is −(c + 1) f(c +
1).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array
from ..parameters import ModelParameter
from .base import STEP
from .counts import UnboundedCounts


@dataclass(frozen=True)
class AtMost:
    """The likelihood of counts that are each at most a bound. It answers as a family does for exact ones."""

    family: UnboundedCounts

    def log_density(self, bound: Array, eta: Array) -> Array:
        chance = self.family.cdf(bound, eta)
        is_lost = chance < 1e-250
        if not is_lost.any():
            return np.log(chance)
        # So far below the mean, the probabilities fall from the bound as a geometric series does.
        at_bound = self.family.log_density(bound, eta)
        log_ratio = np.minimum(self.family.log_density(np.maximum(bound - 1, 0), eta) - at_bound, -1e-9)
        in_tail = at_bound - np.where(bound > 0, np.log(-np.expm1(log_ratio)), 0.0)
        return np.where(is_lost, in_tail, np.log(np.maximum(chance, 1e-300)))

    def _hazard(self, bound: Array, eta: Array) -> Array:
        """Minus the derivative of log F(c) in η."""
        return (bound + 1) * np.exp(self.family.log_density(bound + 1, eta) - self.log_density(bound, eta))

    def derivatives(self, bound: Array, eta: Array) -> tuple[Array, Array]:
        hazard = self._hazard(bound, eta)
        return -hazard, hazard * (self.family.derivatives(bound + 1, eta)[0] + hazard)

    def working_curvature(self, bound: Array, eta: Array, curvature: Array) -> Array:
        """A bound far above the mean tells nothing, and a noise that is all but infinite would cost digits."""
        return curvature + 1e-7

    def curvature_slope(self, bound: Array, eta: Array) -> Array:
        hazard = self._hazard(bound, eta)
        gradient_above, curvature_above = self.family.derivatives(bound + 1, eta)
        log_slope = gradient_above + hazard
        return hazard * (log_slope**2 + hazard * log_slope - curvature_above)

    def parameter_scores(self, bound: Array, eta: Array) -> dict[str, float]:
        scores = {}
        for parameter in self.family.parameters:
            value = getattr(self.family, parameter.name)
            above, below = (AtMost(self.family.at({parameter.name: value * (1 + step)})) for step in (STEP, -STEP))
            change = above.log_density(bound, eta) - below.log_density(bound, eta)
            scores[parameter.name] = change.sum() / (2 * STEP * value)
        return scores

    def deviances(self, bound: Array, eta: Array) -> Array:
        """A mean of zero would make the bound certain."""
        return -2 * self.log_density(bound, eta)

    def expected_count(self, bound: Array, eta: Array) -> Array:
        """The mean of the counts up to the bound. The score is linear in the count, and its mean there is known."""
        eta = np.maximum(eta, -300)
        mean = self.family.mean(eta)
        return np.clip(mean - self._hazard(bound, eta) * self.family.variance(eta) / mean, 0, bound)


@dataclass(frozen=True)
class Truncated:
    """Counts to be predicted, with each row's distribution cut at its bound. Rows without one have NaN in `bounds`."""

    family: UnboundedCounts
    bounds: Array

    @property
    def parameters(self) -> tuple[ModelParameter, ...]:
        return self.family.parameters

    def at(self, theta: Mapping[str, float | Array]) -> Self:
        return replace(self, family=self.family.at(theta))

    @property
    def _cut(self) -> Array:
        return np.flatnonzero(~np.isnan(self.bounds))

    def mean(self, eta: Array) -> Array:
        means = self.family.mean(eta)
        means[..., self._cut] = AtMost(self.family).expected_count(self.bounds[self._cut], eta[..., self._cut])
        return means

    def _log_cdf(self, count: Array, eta: Array) -> Array:
        """That of the rows that are cut, for counts from 0 to their bounds."""
        at_most = AtMost(self.family)
        return at_most.log_density(count, eta) - at_most.log_density(self.bounds[self._cut], eta)

    def survival(self, threshold: Array | float, eta: Array) -> Array:
        chances = self.family.survival(threshold, eta)
        limit = np.broadcast_to(threshold, len(self.bounds))[self._cut]
        count = np.clip(np.floor(limit), 0, self.bounds[self._cut])
        chances[..., self._cut] = np.where(limit < 0, 1.0, 0.0 - np.expm1(self._log_cdf(count, eta[..., self._cut])))
        return chances

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        """The rows that are cut are drawn by inverting their distribution function, by bisection."""
        draws = self.family.draw(eta, rng)
        eta = eta[..., self._cut]
        log_uniform = -rng.standard_exponential(eta.shape)
        low = np.zeros(eta.shape)
        high = low + self.bounds[self._cut]
        while (low < high).any():
            middle = (low + high) // 2
            is_enough = self._log_cdf(middle, eta) >= log_uniform
            high = np.where(is_enough, middle, high)
            low = np.where(is_enough, low, middle + 1)
        draws[..., self._cut] = high
        return draws
