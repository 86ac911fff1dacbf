"""Lagrange multiplier tests at the least-squares fit, of a cross-section or within a panel's effects.

Those of ρ and λ are Anselin, Bera, Florax and Yoon's, and those of WX Koley and Bera's. With effects, each trace is
taken over what the effects leave, which in a balanced panel gives Debarsy and Ertur's tests.
"""

import numpy as np

from .._typing import Array, Sparse
from ..fields.form import ModelForm
from ..linalg.basis import Basis
from ..linalg.dense import triangle
from ..linalg.resolvent import similar
from ..specifications.effects_system import roughly_filled
from ..specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ..specifications.period_graphs import PeriodGraphs
from .hypotheses import Test


class LeastSquares:
    """Weighted least squares on the design and the effects. Its arrays have been multiplied by the weights' roots."""

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, tolerance: float) -> None:
        self.on_effects = EffectsRegression(effects, graphs.layout, data.observed_weights)
        self._tolerance = tolerance
        self._roots = np.sqrt(self.on_effects.weights)[:, None]
        self._design = np.zeros((len(data.y), 0))
        self._design = self.added_by(data.design)
        self.residuals = self.beyond((roughly_filled(data.y) - data.offset)[:, None])[:, 0]
        self.n = self.on_effects.free_units
        self.sigma2 = float(self.residuals @ self.residuals) / self.n

    def beyond(self, columns: Array) -> Array:
        """What the effects and the design leave of some columns."""
        within = self._roots * self.on_effects.residuals(columns)
        return within - self._design @ (self._design.T @ within)

    def added_by(self, columns: Array) -> Array:
        """An orthonormal basis of that, for columns of about one size."""
        if not columns.shape[1]:
            return columns
        beyond = self.beyond(columns)
        _, lengths, directions = np.linalg.svd(triangle(beyond))
        is_new = lengths > 100 * self._tolerance * np.linalg.norm(self._roots * columns, axis=0).max()
        return beyond @ (directions[is_new].T / lengths[is_new])


def lagrange_tests(
    graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, x: Array, form: ModelForm
) -> list[Test]:
    """The tests of ρ, λ and WX. They have no exact form with missing responses, so they use the observed graph."""
    observed = graphs.among(data.observed)
    fit = LeastSquares(observed, effects, data, form.basis.tolerance)
    e = fit.residuals
    scales = np.sqrt(data.case_weights)
    matrices = [_symmetric(one.matrix, scales) for one in dict.fromkeys([observed.w, observed.m])]
    means, products = fit.on_effects.traces(matrices)
    scores = (np.array([e @ (a @ e) for a in matrices]) / fit.sigma2 - means)[[0, -1]]
    information = 2 * (products - np.outer(means, means) / fit.n)[np.ix_([0, -1], [0, -1])]
    lagged_fit = fit.beyond(observed.w.lag(roughly_filled(data.y) - e / scales)[:, None])[:, 0]
    scores[0] += e @ lagged_fit / fit.sigma2
    information[0, 0] += lagged_fit @ lagged_fit / fit.sigma2
    if not (np.diag(information) > 0).all():
        return []
    tests = _lag_and_error(scores, information)
    plain = x[:, form.plain]
    if not effects.is_random and effects.kind != "none":  # fixed effects hold the constant
        plain = plain - plain.mean(axis=0)
    lags = fit.added_by(graphs.w.lag(Basis.of(plain).working(plain))) / np.sqrt(fit.sigma2)
    if lags.shape[1]:
        tests += _lagged_covariates(lags.T @ e, lags.T @ lagged_fit, scores[0], information[0, 0])
    return tests


def _symmetric(w: Sparse, scales: Array) -> Sparse:
    scaled = similar(w, scales)
    return (scaled + scaled.T) / 2


def _lag_and_error(scores: Array, information: Array) -> list[Test]:
    lag, error = scores**2 / np.diag(information)
    unshared = 1 - information[0, 1] ** 2 / np.prod(np.diag(information))
    if unshared <= 1e-12:  # the data cannot tell a lag from an error
        unshared = np.nan
    adjusted = scores - information[0, 1] * (scores / np.diag(information))[::-1]
    robust_lag, robust_error = adjusted**2 / (np.diag(information) * unshared)
    return [
        Test("lm_lag", "least squares needs no rho", lag, df=1),
        Test("lm_error", "least squares needs no lambda", error, df=1),
        Test("robust_lm_lag", "it needs no rho, even with some lambda", robust_lag, df=1),
        Test("robust_lm_error", "it needs no lambda, even with some rho", robust_error, df=1),
        Test("sarma", "it needs neither", robust_lag + error, df=2),
    ]


def _lagged_covariates(scores: Array, with_rho: Array, rho_score: float, rho_information: float) -> list[Test]:
    """The scores of WX are independent and standard normal. `with_rho` has their covariances with that of ρ."""
    df = len(scores)
    plain = float(scores @ scores)
    robust_lag = (rho_score - with_rho @ scores) ** 2 / (rho_information - with_rho @ with_rho)
    joint = plain + robust_lag
    return [
        Test("lm_wx", "least squares needs no further lagged covariates", plain, df),
        Test("robust_lm_wx", "it needs none, even with some rho", joint - rho_score**2 / rho_information, df),
        Test("robust_lm_lag_wx", "it needs no rho, even with some lagged covariates", robust_lag, df=1),
        Test("lm_durbin", "it needs neither rho nor lagged covariates", joint, df + 1),
    ]
