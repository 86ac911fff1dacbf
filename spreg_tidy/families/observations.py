"""The observed rows of a generalised model, and their likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._typing import Array
from ..parameters import Theta
from .base import Family
from .censoring import AtMost
from .counts import Binomial, UnboundedCounts

LEAST_CURVATURE = 1e-12


class Working(NamedTuple):
    """The Gaussian data that stand in for the responses near some latent values.

    Attributes
    ----------
    noise
        Their variances: one over the working curvature.
    excess
        How far the working curvature exceeds the true one.
    """

    values: Array
    noise: Array
    excess: Array


@dataclass(frozen=True)
class Observations:
    """The observed rows' responses, offsets and family. Their *latent values* w are η less the offset.

    In a row that `is_censored`, `y` holds the bound.
    """

    y: Array
    offset: Array
    family: Family
    is_censored: Array

    def at(self, theta: Mapping[str, float | Array]) -> Self:
        """The same rows under the family with these parameters."""
        return replace(self, family=self.family.at(theta))

    def take(self, rows: Array) -> "Observations":
        family = self.family
        if isinstance(family, Binomial):
            family = family.with_trials(np.broadcast_to(family.trials, len(self.y))[rows])
        return Observations(self.y[rows], self.offset[rows], family, self.is_censored[rows])

    @property
    def _at_most(self) -> AtMost:
        assert isinstance(self.family, UnboundedCounts)
        return AtMost(self.family)

    def _by_row(self, compute: Callable[[Family | AtMost, Array, Array], Array], latent: Array) -> Array:
        """What `compute` makes of each row's likelihood, response and η. The rows are the last axis."""
        eta = latent + self.offset
        values = compute(self.family, self.y, eta)
        if self.is_censored.any():
            rows = self.is_censored
            values[..., rows] = compute(self._at_most, self.y[rows], eta[..., rows])
        return values

    @property
    def rough_y(self) -> Array:
        """The responses, with half its bound for each that is censored."""
        return np.where(self.is_censored, self.y / 2, self.y)

    @property
    def start(self) -> Array:
        """Latent values that fit each response closely."""
        return self.family.start(self.rough_y) - self.offset

    def log_densities(self, latent: Array) -> Array:
        return self._by_row(lambda rows, y, eta: rows.log_density(y, eta), latent)

    def log_density(self, latent: Array) -> float:
        return float(self.log_densities(latent).sum())

    def gradient(self, latent: Array) -> Array:
        return self._by_row(lambda rows, y, eta: rows.derivatives(y, eta)[0], latent)

    def working(self, latent: Array) -> Working:
        def derivatives(rows: Family | AtMost, y: Array, eta: Array) -> Array:
            gradient, curvature = rows.derivatives(y, eta)
            return np.array([gradient, curvature, rows.working_curvature(y, eta, curvature)])

        gradient, curvature, working_curvature = self._by_row(derivatives, latent)
        noise = 1 / np.maximum(working_curvature, LEAST_CURVATURE)
        return Working(latent + gradient * noise, noise, working_curvature - curvature)

    def curvature_slope(self, latent: Array) -> Array:
        return self._by_row(lambda rows, y, eta: rows.curvature_slope(y, eta), latent)

    def deviances(self, latent: Array) -> Array:
        return self._by_row(lambda rows, y, eta: rows.deviances(y, eta), latent)

    def residuals(self, latent: Array) -> Array:
        """Each response less its mean. A censored one counts at its expected value under the bound."""
        eta = latent + self.offset
        y = self.y.copy()
        if self.is_censored.any():
            y[self.is_censored] = self._at_most.expected_count(y[self.is_censored], eta[self.is_censored])
        return y - self.family.mean(eta)

    def parameter_scores(self, latent: Array) -> Theta:
        """The derivative of the log density in each of the family's parameters."""
        eta = latent + self.offset
        if not self.is_censored.any():
            return self.family.parameter_scores(self.y, eta)
        rows = self.is_censored
        exact = self.family.parameter_scores(self.y[~rows], eta[~rows])
        censored = self._at_most.parameter_scores(self.y[rows], eta[rows])
        return {name: exact[name] + censored[name] for name in exact}
