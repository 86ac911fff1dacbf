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
from ..estimators.econometric.panel import entity_weight, highest
from ..estimators.econometric.search import NAMES
from ..fields.panel import PeriodField
from ..inputs import frames
from ..inputs.table import Rows
from ..linalg.basis import Basis, distinct_columns
from ..linalg.dense import leverage, triangle
from ..parameters import Theta, Values
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast, Plan, forecast
from ..specifications.econometric import PanelSpecification
from ..specifications.panel_effects import EffectsRegression, PanelArrays, PanelEffects, in_each_period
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
    def _on_effects(self) -> EffectsRegression:
        return EffectsRegression(self._effects, self.specification.arrays().case_weights)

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
            self._periods_by_theta[key] = Periods(self.lattice, self.specification.arrays(), self._effects, theta)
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

    @property
    def _has_unit_column(self) -> bool:
        """It holds any offset, and the part of the effects that does not depend on β."""
        return True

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
        return self._periods_at(theta).field(0, self.specification.unit_values.take(first), self.table.y[first])

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        n = len(self._cells)
        weights = 1 / np.mean(1 / self.specification.arrays().case_weights, axis=1)
        lattice = self.lattice.with_form(self.form, replace(self.lattice.values, case_weights=weights))
        variances = field_on(lattice, theta, np.zeros(n, bool)).covariance(sp.eye_array(n, format="csr"))
        return variances.mean() + theta["sigma2"] * (theta["ratio"] + self._excess_share(rows))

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
        frame = frames.with_levels(rows.frame, [panel.entity, panel.time])
        columns = {"entity": frame[panel.entity].to_numpy(), "period": frame[panel.time].to_numpy()}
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
        data = self.specification.arrays()
        innovations = np.repeat(np.sqrt(self.scale / data.case_weights), size, axis=1)
        innovations *= rng.standard_normal((n, periods * size))
        errors = self.lattice.m.solve(theta["lambda"], innovations).reshape(n, periods, size)
        trend = data.design @ self.estimates.beta + data.offset
        total = trend[..., None] + effects + errors
        return self._by_unit(self.lattice.w.solve(theta["rho"], total.reshape(n, -1)).reshape(total.shape))

    # The observed rows.

    @cached_property
    def _innovations(self) -> Array:
        return self._by_unit(self._periods.innovations(self.plug_in.beta))

    @cached_property
    def deviances(self) -> tuple[float, float]:
        """The constant mean keeps the effects, so the pseudo R² is that within them."""
        data = self.specification.arrays(np.ones((self._cells.size, 1)))
        constant = Periods(self.lattice, data, self._effects, self.estimates.theta)
        ones, null = (constant.innovations(coefficients).ravel() for coefficients in np.eye(2))
        if self._is_random:
            null = null - ones * (ones @ null) / (ones @ ones)
        return float((self._innovations**2).sum()) / self.scale, float(null @ null) / self.scale

    @cached_property
    def whitened(self) -> Whitened:
        on_effects = self._on_effects
        columns = self.specification.design[self._cells]
        filtered = columns - self.estimates.theta["lambda"] * in_each_period(self.lattice.m.w, columns)
        of_effects = on_effects.leverage()
        if self._is_random:
            weight = on_effects.entity_totals[:, None] * self.estimates.theta["ratio"]
            of_effects = of_effects * weight / (1 + weight)
        else:
            filtered = on_effects.residuals(filtered)
        seen = self.table.observed
        hat = leverage(self._by_unit(np.sqrt(on_effects.weights)[..., None] * filtered)[seen])
        return Whitened(self.pearson_residuals, hat + self._by_unit(of_effects)[seen])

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

    def _maximum(self, data: PanelArrays, effects: PanelEffects, fixed: Theta) -> float:
        return highest(self.lattice, data, effects, fixed).llf

    def highest_likelihood(self, design: Array, offset: Array) -> float:
        return self._maximum(self.specification.arrays(design, offset), self._effects, self.specification.fixed)

    def _likelihood_holding(self, held: Theta) -> float:
        return self._maximum(self.specification.arrays(), self._effects, self.specification.fixed | held)

    def profile(self, name: str) -> Profile:
        if name in NAMES:
            return super().profile(name)
        weight = entity_weight(self.specification.arrays()) / self._cells.shape[1]
        return Profile(
            llf=lambda x: self._likelihood_holding({"ratio": np.expm1(x) / weight}),
            estimate=np.log1p(self.estimates.theta[name] * weight),
            se=0.2,
            lower=0.0,
            upper=20.0,
            natural=lambda x: np.expm1(x) / weight,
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
        data = self.specification.arrays()
        y = data.y
        columns = self.specification.columns(self.specification.full_form)[self._cells]
        means = np.repeat(self._on_effects.entity_means(columns)[:, None], y.shape[1], axis=1)
        both = np.column_stack([np.ones(y.size), columns.reshape(y.size, -1), means.reshape(y.size, -1)])
        seen = ~np.isnan(y).ravel()
        keep = distinct_columns(both[seen], triangle(both[seen]))
        without_means = int(keep[: 1 + columns.shape[2]].sum())
        with_means = int(keep.sum())
        if not without_means < with_means < seen.sum():
            return []
        working = Basis.of(both[np.ix_(seen, keep)]).working(both[:, keep]).reshape(*y.shape, -1)
        fixed = {name: value for name, value in self.specification.fixed.items() if name != "ratio"}
        small = self._maximum(data._replace(design=working[..., :without_means]), PanelEffects("random"), fixed)
        large = self._maximum(data._replace(design=working), PanelEffects("random"), fixed)
        added = with_means - without_means
        # The means are tested as in a regression with a row for each entity, which has this correction.
        bartlett = max(len(y) - added / 2 - 2, 1) / len(y)
        null = "the effects are unrelated to the covariates (Mundlak, with Bartlett's correction)"
        return [specification_tests.Test("hausman", null, 2 * (large - small), added, bartlett=bartlett)]
