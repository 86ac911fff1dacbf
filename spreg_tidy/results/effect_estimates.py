"""The estimates of a panel's effects at one value of its parameters, from all its periods or from all but one.

They are linear in β, so they are held as designs with one more column, whose coefficient is 1.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.full import inner_products, product
from ..linalg.inverse import Inverse
from ..linalg.sparse import diagonal, identity
from ..parameters import Values
from ..specifications.effects_system import EffectsSystem, roughly_filled
from ..specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ..specifications.period_graphs import PeriodGraphs


class Told(NamedTuple):
    """What some periods tell: the entities' effects, and the precision times σ² of those and of any other unknowns."""

    effects: Array
    precision: Sparse


class EffectEstimates(ABC):
    """`beta` has the coefficients at which the spread of fixed effects is measured."""

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, theta: Values, beta: Array) -> None:
        self._graphs = graphs
        self._layout = graphs.layout
        self._effects = effects
        self._data = data
        self._theta = theta
        self._beta = beta
        self._on_effects = EffectsRegression(effects, graphs.layout, data.observed_weights)
        self.has_entity_effects = effects.by_entity and (not effects.is_random or theta["ratio"] > 0)
        y = roughly_filled(data.y)
        self._errors = np.column_stack([-data.design, y - theta["rho"] * graphs.w.lag(y) - data.offset])

    @property
    @abstractmethod
    def of_periods(self) -> Array:
        """Periods × columns, which are zero if the model has no such effects."""

    @property
    @abstractmethod
    def of_entities(self) -> Array:
        """Entities × columns, from all the periods. Beside the periods' effects their weighted mean is zero."""

    @property
    @abstractmethod
    def innovations(self) -> Array:
        """Units × columns: the estimates of ε, scaled to one variance."""

    @abstractmethod
    def told(self, without: int) -> Told:
        """The entities' effects from every period but one, or from all if `without` is −1."""

    @property
    def is_known(self) -> Array:
        """Mark the entities that have a response."""
        return self._on_effects.entity_totals > 0

    @cached_property
    def prior(self) -> tuple[Array, float]:
        """The mean, and the precision times σ², of an effect that no response tells.

        A fixed one is taken to be like the others, as if it were drawn from among them.
        """
        known = self.of_entities[self.is_known]
        if self._effects.is_random:
            return 0 * known[0], 1 / self._theta["ratio"]
        spread = np.var(known @ self._beta) * (len(known) + 1) / max(len(known) - 1, 1)
        return known.mean(axis=0), 1 / max(float(spread) / self._theta["sigma2"], 1e-12)


class BalancedEstimates(EffectEstimates):
    """For a panel that `BalancedLikelihood` takes. Weighted means give all but the random effects."""

    @cached_property
    def of_periods(self) -> Array:
        if not self._effects.by_period:
            return np.zeros((self._layout.shape[1], self._errors.shape[1]))
        lam = self._theta["lambda"]
        return self._on_effects.period_coefficients(self._graphs.error_filtered(self._errors, lam)) / (1 - lam)

    @cached_property
    def _filtered(self) -> Array:
        """The errors less the periods' effects, times I − λM."""
        return self._graphs.error_filtered(self._errors - self.of_periods[self._layout.period], self._theta["lambda"])

    @cached_property
    def _error_filter(self) -> Sparse:
        m = self._graphs.lattice.m.w
        lam = self._theta["lambda"]
        return identity(m.shape[0]) - lam * m if lam else identity(m.shape[0])

    @cached_property
    def _precisions(self) -> dict[bytes, Inverse]:
        return {}

    def _precision(self, totals: Array) -> Inverse:
        """That of the effects, from periods in which the entities have these total weights."""
        key = totals.tobytes()
        if key not in self._precisions:
            precision = product(self._error_filter.T @ diagonal(totals), self._error_filter)
            if self._effects.is_random:
                precision = precision + identity(len(totals)) / self._theta["ratio"]
            self._precisions[key] = Inverse(precision.tocsr())
        return self._precisions[key]

    @cached_property
    def _sums(self) -> Array:
        return self._on_effects.entity_totals[:, None] * self._on_effects.entity_means(self._filtered)

    def told(self, without: int) -> Told:
        sums = self._sums
        totals = self._on_effects.entity_totals
        if without >= 0:
            units = self._layout.cells[:, without]
            sums = sums - self._data.case_weights[units, None] * self._filtered[units]
            totals = totals - self._data.case_weights[units]
        precision = self._precision(totals)
        if self._effects.is_random:
            return Told(precision.factor.solve(self._error_filter.T @ sums), precision.matrix)
        return Told(self._graphs.lattice.m.solve(self._theta["lambda"], sums / totals[:, None]), precision.matrix)

    @cached_property
    def of_entities(self) -> Array:
        return self.told(-1).effects if self.has_entity_effects else 0 * self._sums

    @cached_property
    def innovations(self) -> Array:
        filtered_effects = (self._error_filter @ self.of_entities)[self._layout.entity]
        return np.sqrt(self._data.case_weights)[:, None] * (self._filtered - filtered_effects)


class SparseEstimates(EffectEstimates):
    """For any panel. The missing responses of the other periods are unknowns beside the effects."""

    def __init__(self, system: EffectsSystem, data: UnitData, theta: Values, beta: Array) -> None:
        super().__init__(system.graphs, system.effects, data, theta, beta)
        self._system = system
        lam = theta["lambda"]
        absorbed = system.regress(system.filtered(self._errors, lam), theta["rho"], lam, theta["ratio"])
        self._innovations = absorbed.residuals
        entities, periods = self._layout.shape
        self._of_entities = np.zeros((entities, self._errors.shape[1]))
        self._of_periods = np.zeros((periods, self._errors.shape[1]))
        if self.has_entity_effects:
            self._of_entities[:] = absorbed.coefficients[system.entities]
        if self._effects.by_period:
            self._of_periods[int(self._effects.by_entity) :] = absorbed.coefficients[system.periods]
        if self._effects.kind == "twoways":
            weights = self._graphs.error_filtered(data.case_weights * self._layout.linked, lam, transpose=True)
            level = weights @ self._of_entities[self._layout.entity] / weights.sum()
            self._of_entities -= level
            self._of_periods += level

    @property
    def of_periods(self) -> Array:
        return self._of_periods

    @property
    def of_entities(self) -> Array:
        return self._of_entities

    @property
    def innovations(self) -> Array:
        return self._innovations

    @cached_property
    def _regression(self) -> tuple[Sparse, Array]:
        """F, and the filtered errors less the periods' effects."""
        lam = self._theta["lambda"]
        errors = self._errors - self.of_periods[self._layout.period]
        return self._system.matrix(self._theta["rho"], lam), self._system.filtered(errors, lam)

    def told(self, without: int) -> Told:
        system = self._system
        layout = self._layout
        columns, errors = self._regression
        is_used = (layout.period != without) & layout.linked
        missing = system.missing.start + np.flatnonzero(is_used[system.hidden])
        rows = np.flatnonzero(is_used)
        entities = layout.shape[0]
        columns = columns[rows][:, np.r_[np.arange(entities), missing]]
        responses = np.bincount(layout.entity, is_used & self._data.observed, entities)
        mean, precision = self.prior
        penalties = np.pad(precision * ((responses == 0) | self._effects.is_random), (0, len(missing)))
        normal = Inverse(sp.csr_array(inner_products(columns) + diagonal(penalties)))
        return Told(normal.factor.solve(columns.T @ errors[rows] + np.outer(penalties, mean))[:entities], normal.matrix)
