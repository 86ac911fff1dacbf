"""The likelihood of a panel with β and σ² concentrated out, apart from the Jacobian, which `panel_jacobian` has.

The effects and any missing responses are integrated out. In a balanced panel with fixed effects, that gives the
likelihood of Lee and Yu's orthonormal contrasts.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...linalg.cholesky import Cholesky
from ...linalg.dense import least_squares, triangle
from ...linalg.full import product
from ...linalg.sparse import diagonal, identity
from ...specifications.effects_system import EffectsSystem, roughly_filled
from ...specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ...specifications.period_graphs import PeriodGraphs


class ConcentratedFit(NamedTuple):
    """The estimates of β and σ² at given values of ρ, λ and the ratio."""

    llf: float
    departure: Array  # β less `PanelLikelihood.explained`
    sigma2: float
    cov: Array  # of β, given the other parameters


class PanelLikelihood(ABC):
    """y and Wy are first replaced by their residuals on the design, so that a large mean or trend costs no digits.

    Attributes
    ----------
    n
        The number of responses, less that of the fixed effects.
    drift
        The slope in ρ of the least-squares coefficients of y − ρWy on the design.
    """

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, sigma2: float | None) -> None:
        self._graphs = graphs
        self._fixed_sigma2 = sigma2
        self.p = data.design.shape[1]
        on_fixed = EffectsRegression(effects.fixed, graphs.layout, data.observed * 1.0)
        self.n = on_fixed.free_units
        if self.n <= self.p:
            raise InputError(
                "The effects leave too few observations for these coefficients. Use fewer terms or more periods."
            )
        plain_dummies = EffectsRegression(effects.fixed, graphs.layout, np.ones(len(data.y)))
        self._constant = np.log(data.case_weights).sum() / 2 + plain_dummies.log_volume

        y = self._filled(data, on_fixed)
        columns = on_fixed.residuals(np.column_stack([data.design, y - data.offset, graphs.w.lag(y)]))
        columns[~graphs.layout.linked] = 0.0
        seen = columns[data.observed]
        explained = least_squares(seen[:, : self.p], seen[:, self.p :])
        columns[:, self.p :] -= columns[:, : self.p] @ explained
        self._least_squares = explained[:, 0]
        self.drift = -explained[:, 1]
        self._columns = columns
        self._lagged = graphs.m.lag(columns) if graphs.has_error else np.zeros(columns.shape)
        self._grams: dict[tuple[float, float, float], tuple[Array, float]] = {}

    @staticmethod
    def _filled(data: UnitData, on_fixed: EffectsRegression) -> Array:
        """y with least-squares predictions for the missing responses."""
        y = roughly_filled(data.y)
        if data.observed.all():
            return y
        within = on_fixed.residuals(np.column_stack([data.design, y - data.offset]))
        seen = within[data.observed]
        residuals = within[:, -1] - within[:, :-1] @ least_squares(seen[:, :-1], seen[:, -1])
        return np.where(data.observed, y, y - residuals)

    @abstractmethod
    def _gram(self, rho: float, lam: float, ratio: float) -> tuple[Array, float]:
        """The inner products of Z, y and Wy under generalised least squares, and the integral's log-determinant."""

    def _gram_arguments(self, rho: float, lam: float, ratio: float) -> tuple[float, float, float]:
        """The parameters, with zero for any on which `_gram` does not depend."""
        return 0.0, lam, ratio

    def fit(self, rho: float, lam: float, ratio: float) -> ConcentratedFit:
        """Maximise the likelihood over β and σ² at these values of the other parameters."""
        arguments = self._gram_arguments(rho, lam, ratio)
        if arguments not in self._grams:
            self._grams[arguments] = self._gram(*arguments)
        gram, logdet = self._grams[arguments]
        subtract_lag = np.eye(self.p + 2, self.p + 1)  # takes [Z, y, Wy] to [Z, y − ρWy]
        subtract_lag[-1, -1] = -rho
        gram = subtract_lag.T @ gram @ subtract_lag
        inverse = np.linalg.inv(gram[:-1, :-1])
        departure = inverse @ gram[:-1, -1]
        squares = max(gram[-1, -1] - departure @ gram[:-1, -1], 1e-300)
        sigma2 = self._fixed_sigma2 or squares / self.n
        llf = self._constant - (logdet + self.n * np.log(2 * np.pi * sigma2) + squares / sigma2) / 2
        return ConcentratedFit(float(llf), departure, float(sigma2), cov=sigma2 * inverse)

    def explained(self, rho: float) -> Array:
        """The least-squares coefficients of y − ρWy on the design."""
        return self._least_squares + rho * self.drift


class BalancedLikelihood(PanelLikelihood):
    """The filters take dummies to combinations of dummies, so the effects are removed by weighted means.

    Random effects enter the entities' means alone, and only entity-sized matrices are factored.
    """

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, sigma2: float | None) -> None:
        super().__init__(graphs, effects, data, sigma2)
        on_effects = EffectsRegression(effects, graphs.layout, data.case_weights)
        self._on_effects = on_effects
        self._log_volume = on_effects.log_volume
        both = np.hstack([self._columns, self._lagged])
        self._within = np.split(triangle(np.sqrt(data.case_weights)[:, None] * on_effects.residuals(both)), 2, axis=1)
        self._means = np.split(on_effects.entity_means(both), 2, axis=1)
        self._between = None
        if effects.is_random:  # the means' filtered covariance is diag(1/Σₜv) + ratio·BB'
            m = graphs.lattice.m.w
            of_error = [m + m.T, product(m, m.T)] if graphs.has_error else []
            self._between = Cholesky(diagonal(1 / on_effects.entity_totals), identity(m.shape[0]), *of_error)

    def _gram(self, rho: float, lam: float, ratio: float) -> tuple[Array, float]:
        on_effects = self._on_effects
        within = self._within[0] - lam * self._within[1]
        if self._between is None:
            filters = self._graphs.lattice.m.logdet(lam) if on_effects.effects.by_entity else 0.0
            if on_effects.period_count:
                filters += on_effects.period_count * np.log(1 - lam)
            return within.T @ within, 2 * (self._log_volume + filters)
        of_error = [-ratio * lam, ratio * lam**2] if self._graphs.has_error else []
        between = self._between.at(1.0, ratio, *of_error)
        means = self._means[0] - lam * self._means[1]
        logdet = between.logdet() + np.log(on_effects.entity_totals).sum()
        return within.T @ within + means.T @ between.solve(means), logdet


class SparseLikelihood(PanelLikelihood):
    """For any panel: one sparse factorisation removes the effects and the missing responses together."""

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, sigma2: float | None) -> None:
        super().__init__(graphs, effects, data, sigma2)
        self._system = EffectsSystem(graphs, effects, data)
        self._columns *= self._system.scales[:, None]
        self._lagged *= self._system.scales[:, None]

    def _gram_arguments(self, rho: float, lam: float, ratio: float) -> tuple[float, float, float]:
        return (rho if self._system.depends_on_rho else 0.0), lam, ratio

    def _gram(self, rho: float, lam: float, ratio: float) -> tuple[Array, float]:
        system = self._system
        factor = system.factor(rho, lam, ratio)
        _, residuals, penalised = system.regress(self._columns - lam * self._lagged, rho, lam, ratio, factor)
        penalties = system.penalties(ratio)
        logdet = factor.logdet() - np.log(penalties[penalties > 0]).sum()
        return residuals.T @ residuals + penalised.T @ penalised, logdet


def is_regular(graphs: PeriodGraphs, effects: PanelEffects) -> bool:
    """Whether the spatial filters take the effects' dummies to combinations of those dummies."""
    return graphs.layout.is_balanced and (not effects.by_period or graphs.keeps_constants)


def panel_likelihood(
    graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, sigma2: float | None
) -> PanelLikelihood:
    kind = BalancedLikelihood if is_regular(graphs, effects) and data.observed.all() else SparseLikelihood
    return kind(graphs, effects, data, sigma2)
