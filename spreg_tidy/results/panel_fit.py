"""The fit of a panel model."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.nesting import NestedPart
from ..errors import warn_unused
from ..estimators.econometric.panel import entity_weight, highest
from ..estimators.econometric.panel_likelihood import is_regular
from ..estimators.econometric.sandwich_options import WithSandwich
from ..estimators.econometric.search import NAMES
from ..fields.autoregressive import Lattice
from ..fields.panel import PeriodField
from ..inputs import frames
from ..inputs.table import Rows
from ..linalg.dense import leverage
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import submatrix
from ..parameters import Theta, Values
from ..predictors.base import PredictorLike, Task
from ..predictors.engine import Forecast, Part, Plan, forecast
from ..specifications.base import values_of
from ..specifications.effects_system import EffectsSystem
from ..specifications.panel import PanelSpecification
from ..specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ..specifications.period_graphs import Layout, PeriodGraphs, period_lattice
from ..tidiers.nesting import NestingStructure
from . import panel_tests
from .effect_estimates import BalancedEstimates, EffectEstimates, SparseEstimates
from .fit import Whitened
from .hypotheses import Test
from .impacts import ImpactInputs
from .lattice_fit import LatticeFit
from .likelihood_profile import Profile
from .periods import Periods, Span
from .planning.lattice import field_on
from .planning.panel import PanelPlanner


class PanelFit(LatticeFit):
    """Each period is predicted with the entity effects that the other periods tell."""

    specification: PanelSpecification
    _planner = PanelPlanner

    @property
    def _graphs(self) -> PeriodGraphs:
        return self.specification.graphs

    @property
    def _layout(self) -> Layout:
        return self.specification.layout

    @property
    def _effects(self) -> PanelEffects:
        return self.specification.effects

    @property
    def _resolvents(self) -> dict[str, Resolvent]:
        return {"rho": self._graphs.w.resolvent, "lambda": self._graphs.m.resolvent}

    # The effects.

    @cached_property
    def _system(self) -> EffectsSystem | None:
        """It is needed unless the effects are simply means."""
        if is_regular(self._graphs, self._effects) and self.table.observed.all():
            return None
        return EffectsSystem(self._graphs, self._effects, self.specification.data)

    def _effect_estimates(self, data: UnitData, theta: Values) -> EffectEstimates:
        self.lattice.check(theta["rho"], theta["lambda"])
        if self._system is None:
            return BalancedEstimates(self._graphs, self._effects, data, theta, self.plug_in.beta)
        return SparseEstimates(self._system, data, theta, self.plug_in.beta)

    @cached_property
    def _periods_by_theta(self) -> dict[tuple[float, ...], Periods]:
        return {}

    def _periods_at(self, theta: Values) -> Periods:
        key = tuple(theta.values())
        if key not in self._periods_by_theta:
            estimates = self._effect_estimates(self.specification.data_at(theta), theta)
            self._periods_by_theta[key] = Periods(self.specification, estimates, theta)
        return self._periods_by_theta[key]

    @property
    def _estimated(self) -> EffectEstimates:
        return self._periods_at(self.estimates.theta).estimates

    @property
    def _level(self) -> float:
        """What the effects gain because the working design is centred."""
        return float(self.specification.basis.centre @ self.reported.beta)

    @property
    def entity_effects(self) -> Array:
        effects = self._estimated.of_entities @ self.plug_in.beta
        if self._effects.fixed.by_entity:
            effects = np.where(self._estimated.is_known, effects, np.nan)
        return effects if self._effects.by_period else effects - self._level

    @property
    def period_effects(self) -> Array:
        effects = self._estimated.of_periods @ self.plug_in.beta
        return effects - self._level if self._effects.by_period else effects

    def _fixed_effects(self, theta: Values) -> Array:
        """Units × columns: the design of each one's fixed effects."""
        estimates = self._periods_at(theta).estimates
        effects = estimates.of_periods[self._layout.period]
        if not self._effects.fixed.by_entity:
            return effects
        of_entities = np.where(estimates.is_known[:, None], estimates.of_entities, estimates.prior[0])
        return effects + of_entities[self._layout.entity]

    # Fields and plans.

    @property
    def _has_unit_column(self) -> bool:
        """It holds any offset, and the part of the effects that does not depend on β."""
        return True

    @cached_property
    def gls_cov(self) -> Array:
        return np.pad(self.estimates.covariance([]), (0, 1))

    @property
    def links(self) -> Sparse | None:
        return self._graphs.w.matrix if self.lattice.w.w.nnz else None

    @property
    def has_local_mean(self) -> bool:
        """A fixed effect is part of the mean, and belongs to an entity or a period."""
        return super().has_local_mean and self._effects.is_random

    def new_field(self, theta: Values) -> PeriodField:  # type: ignore[override]
        """The first period's, which tells the structure of each."""
        members = np.flatnonzero(self._layout.present[:, 0])
        units = self._layout.cells[members, 0]
        lattice = period_lattice(self.lattice, members, self.specification.unit_values.take(units))
        return self._periods_at(theta).field(Span(0, lattice, members, self.table.y[units]))

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        entity = self._layout.entity
        weights = np.bincount(entity) / np.bincount(entity, 1 / self.specification.unit_values.case_weights)
        lattice = self.lattice.with_form(self.form, replace(self.lattice.values, case_weights=weights))
        n = len(weights)
        variances = field_on(lattice, theta, np.zeros(n, bool)).covariance(sp.eye_array(n, format="csr"))
        return variances.mean() + theta["sigma2"] * (theta["ratio"] + self._excess_share(rows))

    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        if units != "auto":
            warn_unused(f"units={units!r}", "a panel's rows are told by their entity and period")
        return self._planner(self.specification, self._periods_at, self.table.read(newdata), w, y_obs).plan()

    def own_plan(self, units: Array) -> Plan:
        return self._planner(self.specification, self._periods_at, self._own_rows(units)).plan()

    def _settled_model(self, theta: Values) -> tuple[float, float]:
        """ρ, and what multiplies the trend, once the response has had time to settle."""
        return theta["rho"], 1.0

    def typical_plan(self, frame: pd.DataFrame, w: tuple[Sparse, ...] | None) -> Plan:
        """The rows get the average of the observed units' fixed effects."""
        rows = self.table.read(frame, located=False)
        size = len(rows.rows)
        links = sp.csr_array((size, size) if w is None else w[0])
        lattice = Lattice(replace(self.form, style=None), values_of(self.table, rows), links)
        every = np.arange(size)

        def task(theta: Values) -> Task:
            rho, multiplier = self._settled_model(theta)
            own = np.column_stack([lattice.design, lattice.offset])
            effects = self._fixed_effects(theta)[self.table.observed].mean(axis=0)
            trend = multiplier * (own + effects)
            covariates = multiplier * (lattice.form.without_lags(own) + effects)
            designs = (trend, covariates, lattice.w.solve(rho, trend))
            field = PeriodField(lattice.process(rho, 0.0), theta["sigma2"], designs, None, np.zeros(size, bool))
            return Task(field, every, rows.index, self.field_basis)

        return Plan(rows, every, lambda joint: [Part(every, task, np.full(size, np.nan))], self.features)

    @property
    def level_variance(self) -> float:
        """The average fixed effect has the error of a mean of the errors.

        A cluster that holds whole effects cannot tell their errors from themselves, so there their spread counts too.
        """
        if self._effects.is_random:
            return 0.0
        layout = self._layout
        shares = self.table.observed / self.nobs
        scales = np.sqrt(self.specification.unit_values.case_weights)
        of_innovations = self._graphs.m.solve(self.estimates.theta["lambda"], shares, transpose=True) / scales
        assert isinstance(self.estimator, WithSandwich)
        sandwich = self.estimator.sandwich(self.specification)
        if sandwich is None:
            return self.scale * float(of_innovations @ of_innovations)
        terms = of_innovations * self._innovations
        for codes, effects in (
            (layout.entity, self._estimated.of_entities),
            (layout.period, self._estimated.of_periods),
        ):
            if sandwich.dependence.holds_together(codes):
                values = (effects @ self.plug_in.beta)[codes]
                terms = terms + shares * (values - shares @ values)
        return max(float(sandwich.dependence.middle(terms[:, None])[0, 0]), 0.0) * sandwich.dependence.correction(
            sandwich.effects + 1
        )

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        """A row is the fit's if its entity and period are."""
        panel = self.specification.panel
        frame = frames.with_levels(rows.frame, [panel.entity, panel.time])
        columns = {"entity": frame[panel.entity].to_numpy(), "period": frame[panel.time].to_numpy()}
        return panel.units_at(*panel.place(rows, panel.periods)), columns

    def conditioning_units(self, row: Rows) -> Array:
        panel = self.specification.panel
        period = panel.place(row, panel.periods)[0][0]
        return self._layout.cells[self._layout.present[:, period], period] if period >= 0 else np.arange(0)

    def leave_one_out(self, predictor: PredictorLike, moments: bool) -> Forecast:
        """β and the period effects stay as they are: one row among so many hardly moves them."""
        plan = self.own_plan(np.flatnonzero(self.table.observed))
        return forecast(plan, predictor, self.plug_in, se=True, gls_cov=self.gls_cov if moments else None)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Fixed effects stay at their estimates; random ones are drawn afresh."""
        theta = self.estimates.theta
        layout = self._layout
        data = self.specification.data
        trend = data.design @ self.estimates.beta + data.offset + self._fixed_effects(theta) @ self.plug_in.beta
        total = trend[:, None]
        if self._effects.is_random:
            effects = np.sqrt(theta["ratio"] * self.scale) * rng.standard_normal((layout.shape[0], size))
            total = total + effects[layout.entity]
        innovations = layout.by_unit(rng.standard_normal((*layout.shape, size)))
        innovations *= np.sqrt(self.scale / data.case_weights)[:, None]
        return self._responses_to(total + self._graphs.m.solve(theta["lambda"], innovations))

    def _responses_to(self, total: Array) -> Array:
        """y, given all else that is on the right side of its equation."""
        return self._graphs.w.solve(self.estimates.theta["rho"], total)

    # The observed rows.

    @cached_property
    def _innovations(self) -> Array:
        return self._estimated.innovations @ self.plug_in.beta

    @cached_property
    def deviances(self) -> tuple[float, float]:
        """The constant mean keeps the effects, so the pseudo R² is that within them."""
        theta = self.estimates.theta
        data = self.specification.data_at(theta)
        ones, null = self._effect_estimates(data._replace(design=np.ones((len(data.y), 1))), theta).innovations.T
        if self._effects.is_random:
            null = null - ones * (ones @ null) / (ones @ ones)
        return float((self._innovations**2).sum()) / self.scale, float(null @ null) / self.scale

    @cached_property
    def whitened(self) -> Whitened:
        data = self.specification.data
        on_effects = EffectsRegression(self._effects, self._layout, data.observed_weights)
        filtered = self._graphs.error_filtered(data.design, self.estimates.theta["lambda"])
        of_effects = on_effects.leverage()
        if self._effects.is_random:
            weight = on_effects.entity_totals[self._layout.entity] * self.estimates.theta["ratio"]
            of_effects = of_effects * weight / (1 + weight)
        else:
            filtered = on_effects.residuals(filtered)
        seen = data.observed
        hat = leverage((np.sqrt(data.case_weights)[:, None] * filtered)[seen])
        return Whitened(self.pearson_residuals, hat + of_effects[seen])

    # Tables, tests and profiles.

    def parameter_names(self, kind: str) -> list[str]:
        return ["ratio"] if kind == "randcov" and self._effects.is_random else super().parameter_names(kind)

    def facts(self) -> dict[str, object]:
        variance = self.estimates.theta["ratio"] * self.scale
        return super().facts() | {"Effects' variance": variance if variance > 0 else ""}

    def cautions(self, level: float) -> list[str]:
        notes = super().cautions(level)
        if self.cov_type == "robust" and self._effects.by_entity:
            notes.append(
                "Robust errors allow no correlation between an entity's periods, and are biased if those are few. "
                "cov_type='cluster' has neither fault."
            )
        return notes

    def comparable(self) -> dict[str, Hashable]:
        removed = None if self._effects.is_random else self._effects.kind
        return super().comparable() | {"the fixed effects that they remove": removed}

    def impact_inputs(self) -> ImpactInputs:
        """In an unbalanced panel each row has impacts of its own, since each period has its own graph."""
        inputs = super().impact_inputs()
        layout = self._layout
        if layout.is_balanced:
            return replace(inputs, entity_rows=layout.cells)
        resolvent = self._graphs.w.resolvent
        units = np.flatnonzero(layout.linked)
        if not layout.linked.all():
            resolvent = Resolvent(submatrix(resolvent.w, units))
        return replace(inputs, resolvent=resolvent, entity_rows=units[:, None])

    def _links_among_rows(self, name: str) -> Sparse:
        return (self._graphs.w if name == "rho" else self._graphs.m).matrix

    def nesting_structure(self) -> NestingStructure:
        plain = super().nesting_structure()
        parts = dict(plain.parts)
        if self._effects.is_random:
            parts["ratio"] = NestedPart("random", {"ratio": None}, self._layout.entity, switch="ratio")
        return replace(plain, design=self.specification.beyond_fixed_effects(self.specification.design), parts=parts)

    def highest_likelihood(self, design: Array, offset: Array) -> float:
        data = self.specification.data
        data = data._replace(design=design, offset=data.offset + offset)
        return highest(self._graphs, self._effects, data, self.specification.fixed).llf

    def _likelihood_holding(self, held: Theta) -> float:
        return highest(self._graphs, self._effects, self.specification.data, self.specification.fixed | held).llf

    def profile(self, name: str) -> Profile:
        if name in NAMES:
            return super().profile(name)
        weight = entity_weight(self._graphs, self.specification.data) / self._layout.shape[1]
        return Profile(
            llf=lambda x: self._likelihood_holding({"ratio": np.expm1(x) / weight}),
            estimate=np.log1p(self.estimates.theta[name] * weight),
            se=0.2,
            lower=0.0,
            upper=20.0,
            natural=lambda x: np.expm1(x) / weight,
        )

    def _tests(self) -> list[Test]:
        return panel_tests.panel_tests(self.specification, self.estimates, self._likelihood_holding, self._is_exogenous)
