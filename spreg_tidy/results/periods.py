"""The fields of a panel's periods, each with the entity effects that the other periods tell."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError
from ..fields.autoregressive import Lattice
from ..fields.base import Process
from ..fields.panel import PeriodField
from ..fields.unit_values import UnitValues
from ..linalg.full import product
from ..linalg.inverse import Inverse
from ..linalg.sparse import diagonal, identity, selector
from ..specifications.panel_effects import EffectsRegression, PanelArrays, PanelEffects, in_each_period


class Periods:
    """A panel at one value of its parameters.

    The effects are linear in β, so they are held as designs with one more column, whose coefficient is 1.
    """

    def __init__(self, lattice: Lattice, data: PanelArrays, effects: PanelEffects, theta: Mapping[str, float]) -> None:
        lattice.check(theta["rho"], theta["lambda"])
        self._lattice = lattice
        self._data = data
        self._y = data.y
        self._on_effects = EffectsRegression(effects, data.case_weights)
        self._effects = effects
        self._theta = theta
        self.process = Process(lattice.w.w, lattice.m.w, theta["rho"], theta["lambda"])
        self._error_filter = self.process.error_filter(identity(len(data.y)))
        self._by_entity = effects.by_entity and (effects.kind != "random" or theta["ratio"] > 0)
        self._prior_precision = 1 / theta["ratio"] if self._by_entity and effects.kind == "random" else 0.0
        self._effect_precisions: dict[bytes, Inverse] = {}

    def _effect_precision(self, totals: Array) -> Inverse:
        """The entity effects' precision, times σ², from periods in which the entities have these total weights."""
        key = totals.tobytes()
        if key not in self._effect_precisions:
            from_data = product(self._error_filter.T @ diagonal(totals), self._error_filter)
            precision = from_data + self._prior_precision * identity(len(self._y))
            self._effect_precisions[key] = Inverse(precision.tocsr())
        return self._effect_precisions[key]

    @cached_property
    def residuals(self) -> Array:
        """(I − ρW)y − Zβ − offset as entities × periods × columns, with missing responses at their best predictions."""
        y = self._y
        entities, periods = y.shape
        lag_filter: Sparse = identity(entities) - self.process.rho * self.process.w
        known = lag_filter @ np.nan_to_num(y) - self._data.offset
        residuals = np.concatenate([-self._data.design, known[..., None]], axis=2)
        hidden = np.flatnonzero(np.isnan(y))
        if not len(hidden):
            return residuals
        # One sparse least-squares problem, over the missing responses and the effects.
        missing_columns = sp.kron(lag_filter, identity(periods), format="csr") @ selector(hidden, y.size).T
        blocks = [missing_columns]
        penalties = [np.zeros(len(hidden))]
        if self._by_entity:
            blocks.append(sp.kron(identity(entities), np.ones((periods, 1))))
            penalties.append(np.full(entities, self._prior_precision))
        if self._effects.by_period:
            dummies = sp.kron(np.ones((entities, 1)), identity(periods), format="csr")
            if self._by_entity:  # beside entity effects, the first period's is zero
                dummies = dummies[:, 1:]
            blocks.append(dummies)
            penalties.append(np.zeros(dummies.shape[1]))
        scales = diagonal(np.sqrt(self._data.case_weights).ravel())
        whiten = scales @ sp.kron(self._error_filter, identity(periods), format="csr")
        flat = residuals.reshape(y.size, -1)
        system = whiten @ sp.hstack(blocks, format="csr")
        normal = Inverse(sp.csr_array(system.T @ system + sp.diags_array(np.concatenate(penalties))))
        solution = normal.factor.solve(system.T @ (whiten @ flat))
        return (flat - missing_columns @ solution[: len(hidden)]).reshape(residuals.shape)

    @cached_property
    def period_effects(self) -> Array:
        """The periods' effects as periods × columns, which are zero if the model has none."""
        if not self._effects.by_period:
            return 0 * self.residuals[0]
        filtered = in_each_period(self._error_filter, self.residuals)
        return self._on_effects.period_coefficients(filtered) / (1 - self.process.lam)

    @cached_property
    def _weighted_errors(self) -> Array:
        """The residuals less the period effects, filtered by I − λM and multiplied by their case weights."""
        filtered = in_each_period(self._error_filter, self.residuals - self.period_effects)
        return self._data.case_weights[..., None] * filtered

    @cached_property
    def _entity_sums(self) -> Array:
        return self._weighted_errors.sum(axis=1)

    def entity_effects(self, without: int = -1) -> tuple[Array, Sparse | None]:
        """The entities' effects as entities × columns, and their precision times σ².

        They are estimated from every period but `without`, or from all if that is −1.
        """
        sums = self._entity_sums
        if not self._by_entity:
            return 0 * sums, None
        totals = self._on_effects.entity_totals
        if without >= 0:
            sums = sums - self._weighted_errors[:, without]
            totals = totals - self._data.case_weights[:, without]
        precision = self._effect_precision(totals)
        if not self._prior_precision:
            return self._lattice.m.solve(self.process.lam, sums / totals[:, None]), precision.matrix
        return precision.factor.solve(self._error_filter.T @ sums), precision.matrix

    def field(self, period: int, values: UnitValues, y: Array) -> PeriodField:
        """The field of one period, with these values and responses. `period` is −1 for a new one."""
        effects, effect_precision = self.entity_effects(period)
        seen = ~np.isnan(y)
        lattice = self._lattice.with_form(self._lattice.form, values)
        process = lattice.process(self.process.rho, self.process.lam)
        trend = np.column_stack([lattice.design, lattice.offset])
        covariates = lattice.form.without_lags(trend)

        def build(effects: Array) -> PeriodField:
            mean = self._lattice.w.solve(self.process.rho, trend + effects)
            designs = (trend + effects, covariates + effects, mean)
            return PeriodField(process, self._theta["sigma2"], designs, effect_precision, seen, period < 0)

        if not self._effects.by_period:
            return build(effects)
        if period >= 0:
            return build(effects + self.period_effects[period])
        if not seen.any():
            raise InputError(
                "A new period's own effect is unknown. Use effects='individual', or in augment and predict pass some "
                "responses in y_obs=. A scenario is the same in any period, so try it on one of the fit's."
            )
        # The new period's effect comes from the generalised least-squares mean of its residuals.
        field = build(effects)
        residuals = -field.mean[field.observed]
        residuals[:, -1] += y[seen]
        weights = field.solve(np.ones(seen.sum()))
        return build(effects + (1 - self.process.rho) * (weights @ residuals) / weights.sum())

    def innovations(self, beta: Array) -> Array:
        """The estimates of ε, scaled to one variance, as entities × periods."""
        entity_effects, _ = self.entity_effects()
        errors = (self.residuals - self.period_effects - entity_effects[:, None]) @ beta
        return np.sqrt(self._data.case_weights) * in_each_period(self._error_filter, errors)
