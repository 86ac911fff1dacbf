"""The fit of a panel model."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.nesting import NestedPart
from ..errors import InputError, warn_unused
from ..estimators.econometric.panel import highest
from ..estimators.econometric.search import NAMES
from ..fields.panel import PeriodField
from ..inputs.table import Rows
from ..linalg.basis import Basis, distinct_columns
from ..linalg.dense import leverage, triangle
from ..parameters import Theta, Values
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan, PlugIn, forecast
from ..specifications.econometric import PanelSpecification
from ..specifications.panel_effects import PanelEffects, in_each_period
from ..tidiers.nesting import NestingStructure
from . import specification_tests
from .fit import Whitened
from .lattice_fit import LatticeFit
from .likelihood_profile import Profile
from .periods import Periods
from .planning.lattice import field_on
from .planning.panel import plan_periods
from .specification_tests import Test


class PanelFit(LatticeFit):
    """Each period is predicted with the entity effects that the other periods tell."""

    specification: PanelSpecification

    @property
    def _cells(self) -> Array:
        return self.specification.cells

    @property
    def _effects(self) -> PanelEffects:
        return self.specification.effects

    @property
    def _is_random(self) -> bool:
        return self._effects.kind == "random"

    def _by_unit(self, values: Array) -> Array:
        """From entities × periods to the table's units."""
        return values.reshape(self._cells.size, *values.shape[2:])[np.argsort(self._cells.ravel())]

    @cached_property
    def _periods_by_theta(self) -> dict[tuple[float, ...], Periods]:
        return {}

    def _periods_at(self, theta: Values) -> Periods:
        key = tuple(theta.values())
        if key not in self._periods_by_theta:
            design = self.specification.design[self._cells]
            self._periods_by_theta[key] = Periods(self.lattice, design, self.table.y[self._cells], self._effects, theta)
        return self._periods_by_theta[key]

    @property
    def _periods(self) -> Periods:
        return self._periods_at(self.estimates.theta)

    # The effects.

    @property
    def _level(self) -> float:
        """What the effects gain because the working design is centred."""
        return float(self.specification.basis.centre @ self.reported.beta)

    @property
    def entity_effects(self) -> Array:
        effects = self._periods.entity_effects()[0] @ self.plug_in.beta
        return effects if self._effects.by_period else effects - self._level

    @property
    def period_effects(self) -> Array:
        effects = self._periods.period_effects @ self.plug_in.beta
        return effects - self._level if self._effects.by_period else effects

    # Fields and plans.

    @cached_property
    def plug_in(self) -> PlugIn:
        """β has a last element, 1, for the part of the effects that does not depend on it."""
        plain = super().plug_in
        p = len(plain.beta)
        cov = np.insert(np.insert(plain.cov, p, 0.0, axis=0), p, 0.0, axis=1)
        drift = {name: np.r_[slope, 0.0] for name, slope in plain.drift.items()}
        return replace(plain, beta=np.r_[plain.beta, 1.0], cov=cov, drift=drift)

    @property
    def field_basis(self) -> Basis:
        return self.specification.basis.with_unit_column()

    @cached_property
    def gls_cov(self) -> Array:
        return np.pad(self.estimates.covariance([]), (0, 1))

    @property
    def links(self) -> Sparse:
        return self._among_rows(self.lattice.w.w)

    @property
    def has_local_mean(self) -> bool:
        """A fixed effect is part of the mean, and belongs to an entity or a period."""
        return super().has_local_mean and self._is_random

    def new_field(self, theta: Values) -> PeriodField:  # type: ignore[override]
        """The first period's, which tells the structure of each."""
        first = self._cells[:, 0]
        return self._periods_at(theta).field(0, self.specification.design[first], self.table.y[first])

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        n = len(self._cells)
        variances = field_on(self.lattice, theta, np.zeros(n, bool)).covariance(sp.eye_array(n, format="csr"))
        return np.full(len(rows.x), variances.mean() + theta["ratio"] * theta["sigma2"])

    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        if units != "auto":
            warn_unused(f"units={units!r}", "a panel's rows are told by their entity and period")
        if w is not None:
            raise InputError("A panel predicts its own entities, so it takes no w=. Leave it out.")
        return plan_periods(self.specification, self._periods_at, self.table.read(newdata), y_obs)

    def own_plan(self, units: Array) -> Plan:
        return plan_periods(self.specification, self._periods_at, self._own_rows(units), None)

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        """A row is the fit's if its entity and period are."""
        panel = self.specification.panel
        period, entity = panel.place(rows, panel.periods)
        columns = {"entity": rows.frame[panel.entity].to_numpy(), "period": rows.frame[panel.time].to_numpy()}
        return np.where(period < 0, -1, panel.cells[period, entity]), columns

    def conditioning_units(self, row: Rows) -> Array:
        panel = self.specification.panel
        period = panel.place(row, panel.periods)[0][0]
        return panel.cells[period] if period >= 0 else np.arange(0)

    def leave_one_out(self, predictor: PredictorLike, moments: bool) -> Forecast:
        """β and the period effects stay as they are: one row among so many hardly moves them."""
        plan = self.own_plan(np.flatnonzero(self.table.observed))
        return forecast(plan, predictor, self.plug_in, se=True, gls_cov=self.gls_cov if moments else None)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Fixed effects stay at their estimates; random ones are drawn afresh."""
        theta = self.estimates.theta
        n, periods = self._cells.shape
        if self._is_random:
            effects = np.sqrt(theta["ratio"] * self.scale) * rng.standard_normal((n, 1, size))
        else:
            effects = (self.entity_effects[:, None] + self.period_effects + self._level)[..., None]
        innovations = np.sqrt(self.scale) * rng.standard_normal((n, periods * size))
        errors = self.lattice.m.solve(theta["lambda"], innovations).reshape(n, periods, size)
        trend = self.specification.design[self._cells] @ self.estimates.beta
        total = trend[..., None] + effects + errors
        return self._by_unit(self.lattice.w.solve(theta["rho"], total.reshape(n, -1)).reshape(total.shape))

    # The observed rows.

    @cached_property
    def _innovations(self) -> Array:
        return self._by_unit(self._periods.innovations(self.plug_in.beta))

    @cached_property
    def deviances(self) -> tuple[float, float]:
        """The constant mean keeps the effects, so the pseudo R² is that within them."""
        y = self.table.y[self._cells]
        constant = Periods(self.lattice, np.ones((*y.shape, 1)), y, self._effects, self.estimates.theta)
        ones, null = (constant.innovations(coefficients).ravel() for coefficients in np.eye(2))
        if self._is_random:
            null = null - ones * (ones @ null) / (ones @ ones)
        return float((self._innovations**2).sum()) / self.scale, float(null @ null) / self.scale

    @cached_property
    def whitened(self) -> Whitened:
        n, periods = self._cells.shape
        columns = self.specification.design[self._cells]
        filtered = columns - self.estimates.theta["lambda"] * in_each_period(self.lattice.m.w, columns)
        hat = leverage(self._by_unit(self._effects.beyond_fixed(filtered))[self.table.observed])
        unexplained = 1.0  # the share of a row's own innovation that the effects leave
        if self._is_random:
            weight = periods * self.estimates.theta["ratio"]
            unexplained *= 1 - weight / (1 + weight) / periods
        elif self._effects.by_entity:
            unexplained *= 1 - 1 / periods
        if self._effects.by_period:
            unexplained *= 1 - 1 / n
        return Whitened(self.pearson_residuals, hat + 1 - unexplained)

    # Tables, tests and profiles.

    def parameter_names(self, kind: str) -> list[str]:
        return ["ratio"] if kind == "randcov" and self._is_random else super().parameter_names(kind)

    def facts(self) -> dict[str, object]:
        variance = self.estimates.theta["ratio"] * self.scale
        return super().facts() | {"Effects' variance": variance if variance > 0 else ""}

    def comparable(self) -> dict[str, Hashable]:
        removed = None if self._is_random else self._effects.kind
        return super().comparable() | {"the fixed effects that they remove": removed}

    @property
    def _entity_rows(self) -> Array:
        return self._cells

    def _among_rows(self, links: Sparse) -> Sparse:
        order = np.argsort(self._cells.ravel())
        return sp.kron(links, sp.eye_array(self._cells.shape[1]), format="csr")[order][:, order]

    def nesting_structure(self) -> NestingStructure:
        plain = super().nesting_structure()
        design = self._by_unit(self._effects.beyond_fixed(self.specification.design[self._cells]))
        parts = dict(plain.parts)
        if self._is_random:
            entities = np.argsort(self._cells.ravel()) // self._cells.shape[1]
            parts["ratio"] = NestedPart("random", {"ratio": None}, entities, switch="ratio")
        return replace(plain, design=design, parts=parts)

    def _maximum(self, design: Array, effects: PanelEffects, fixed: Theta, offset: Array | float = 0.0) -> float:
        """The highest log-likelihood for a design of entities × periods × columns."""
        return highest(self.lattice, design, self.table.y[self._cells], effects, fixed, offset).llf

    def highest_likelihood(self, design: Array, offset: Array) -> float:
        return self._maximum(design[self._cells], self._effects, self.specification.fixed, offset[self._cells])

    def _likelihood_holding(self, held: Theta) -> float:
        return self._maximum(self.specification.design[self._cells], self._effects, self.specification.fixed | held)

    def profile(self, name: str) -> Profile:
        if name in NAMES:
            return super().profile(name)
        return Profile(
            llf=lambda x: self._likelihood_holding({"ratio": np.expm1(x)}),
            estimate=np.log1p(self.estimates.theta[name]),
            se=0.2,
            lower=0.0,
            upper=20.0,
            natural=np.expm1,
        )

    def specification_tests(self) -> pd.DataFrame:
        tests = [*specification_tests.walds(self.estimates)]
        tests += specification_tests.ratios(self.estimates, self._likelihood_holding)
        if not self._effects.by_period:
            tests += self._mundlak()
        return specification_tests.table(tests)

    def _mundlak(self) -> list[Test]:
        """The likelihood ratio for adding each entity's mean covariates to the model with random effects.

        Hausman's own statistic divides by a difference of covariances, which is not positive definite just when the
        random effects are most wrong.
        """
        y = self.table.y[self._cells]
        columns = self.specification.columns(self.specification.full_form)[self._cells]
        means = np.repeat(columns.mean(axis=1, keepdims=True), y.shape[1], axis=1)
        both = np.column_stack([np.ones(y.size), columns.reshape(y.size, -1), means.reshape(y.size, -1)])
        seen = ~np.isnan(y).ravel()
        keep = distinct_columns(both[seen], triangle(both[seen]))
        without_means = int(keep[: 1 + columns.shape[2]].sum())
        with_means = int(keep.sum())
        if not without_means < with_means < seen.sum():
            return []
        working = Basis.of(both[np.ix_(seen, keep)]).working(both[:, keep]).reshape(*y.shape, -1)
        fixed = {name: value for name, value in self.specification.fixed.items() if name != "ratio"}
        small = self._maximum(working[..., :without_means], PanelEffects("random"), fixed)
        large = self._maximum(working, PanelEffects("random"), fixed)
        added = with_means - without_means
        # The means are tested as in a regression with a row for each entity, which has this correction.
        bartlett = max(len(y) - added / 2 - 2, 1) / len(y)
        null = "the effects are unrelated to the covariates (Mundlak, with Bartlett's correction)"
        return [specification_tests.Test("hausman", null, 2 * (large - small), added, bartlett=bartlett)]
