"""The fields of a panel's periods, each with the entity effects that the other periods tell."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError
from ..fields.autoregressive import Lattice
from ..fields.panel import PeriodField
from ..linalg.sparse import identity
from ..parameters import Values
from ..specifications.dynamics import Dynamics
from ..specifications.panel import DynamicSpecification, PanelSpecification
from .effect_estimates import EffectEstimates, Told


@dataclass(frozen=True)
class Span:
    """Rows that are predicted together: one period, or the first few after a dynamic panel's last.

    Attributes
    ----------
    period
        Its position among the fit's, or −1.
    lattice
        The rows' values and links, period after period.
    entities
        Each row's position among the fit's entities, which are followed by `new_entities` others.
    y
        The responses to condition on.
    changes
        In a dynamic panel: entities × the fit's periods × columns, by which newdata changes the design and the offset.
    """

    period: int
    lattice: Lattice
    entities: Array
    y: Array
    new_entities: int = 0
    changes: Array | None = None


class Periods:
    """A panel at one value of its parameters."""

    def __init__(self, specification: PanelSpecification, estimates: EffectEstimates, theta: Values) -> None:
        self._specification = specification
        self.estimates = estimates
        self._theta = theta
        self._dynamics = specification.dynamics if isinstance(specification, DynamicSpecification) else None

    @cached_property
    def _told_by_all(self) -> Told:
        return self.estimates.told(-1)

    def _entity_effects(self, span: Span) -> tuple[Array | float, tuple[Sparse, Array] | None]:
        """The rows' effects, and what `PeriodField` needs to know of their errors."""
        if not self.estimates.has_entity_effects:
            return 0.0, None
        effects, precision = self._told_by_all if span.period < 0 else self.estimates.told(span.period)
        positions = span.entities
        if span.new_entities:
            mean, prior_precision = self.estimates.prior
            positions = np.where(positions < len(effects), positions, positions - len(effects) + precision.shape[0])
            effects = np.vstack([effects, np.tile(mean, (span.new_entities, 1))])
            precision = sp.block_diag([precision, prior_precision * identity(span.new_entities)], format="csr")
        return effects[span.entities], (precision, positions)

    def _inherited(self, dynamics: Dynamics, span: Span, columns: int) -> Array:
        """What the fit's responses add to the first period of the span. Changed covariates have moved those."""
        before = span.period - 1 if span.period >= 0 else dynamics.history.shape[1] - 2
        previous = np.zeros((len(dynamics.history), columns))
        if span.changes is not None and before >= 0:
            previous += dynamics.respond(self._theta, span.changes[:, : before + 1])[:, -1]
        previous[:, -1] += dynamics.history[:, before + 1]
        return np.pad(dynamics.carried(self._theta, previous), ((0, len(span.entities) - len(previous)), (0, 0)))

    def _length(self, span: Span) -> int:
        """Its number of periods."""
        return 1 if self._dynamics is None else len(span.entities) // len(self._dynamics.history)

    def _mean(self, span: Span, trend: Array) -> Array:
        """The expected responses that follow from what the rows' own equations add."""
        if self._dynamics is None:
            return span.lattice.w.solve(self._theta["rho"], trend)
        by_period = trend.reshape(self._length(span), -1, trend.shape[1]).swapaxes(0, 1)
        return self._dynamics.respond(self._theta, by_period).swapaxes(0, 1).reshape(trend.shape)

    def _carry(self, span: Span) -> Sparse | None:
        length = self._length(span)
        if length == 1:
            return None
        w = self._specification.lattice.w.w
        one_step = self._theta["tau"] * identity(w.shape[0]) + self._theta["eta"] * w
        return sp.kron(sp.eye_array(length, k=-1), one_step, format="csr")

    def field(self, span: Span) -> PeriodField:
        theta = self._theta
        lattice = span.lattice
        lattice.check(theta["rho"], theta["lambda"])
        process = lattice.process(theta["rho"], theta["lambda"])
        own = np.column_stack([lattice.design, lattice.offset])
        known, errors = self._entity_effects(span)
        if self._dynamics is not None:
            known = known + self._inherited(self._dynamics, span, own.shape[1])
        carry = self._carry(span)
        seen = ~np.isnan(span.y)

        def build(known: Array | float) -> PeriodField:
            mean = self._mean(span, own + known)
            if carry is not None:
                known = known + carry @ mean
            designs = (own + known, lattice.form.without_lags(own) + known, mean)
            return PeriodField(process, theta["sigma2"], designs, errors, seen, span.period < 0, carry)

        if not self._specification.effects.by_period:
            return build(known)
        if span.period >= 0:
            return build(known + self.estimates.of_periods[span.period])
        return build(known + self._new_period_effects(span, build(known)))

    def _new_period_effects(self, span: Span, without: PeriodField) -> Array:
        """Each row's effect of its new period, by generalised least squares on the responses that were given."""
        seen = ~np.isnan(span.y)
        length = self._length(span)
        if not seen.reshape(length, -1).any(axis=1).all():
            raise InputError(
                "A new period's own effect is unknown. Use effects='individual', or in augment and predict pass some "
                "responses in y_obs=. A scenario is the same in any period, so try it on one of the fit's."
            )
        dummies = np.repeat(np.eye(length), len(seen) // length, axis=0)
        regressors = self._mean(span, dummies)[seen]
        residuals = -without.mean[without.observed]
        residuals[:, -1] += span.y[seen]
        weighted = without.solve(regressors)
        return dummies @ np.linalg.solve(weighted.T @ regressors, weighted.T @ residuals)
