"""Results of the panel models."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._typing import Array
from ...errors import InputError, warn_unused
from ...inputs import frames
from ...inputs import units as identity
from ...inputs.table import Rows
from ...linalg.basis import Basis, distinct_columns
from ...linalg.dense import leverage, triangle
from ...predictors.base import Task
from ...predictors.engine import Estimates, Forecast, Part, Plan, forecast
from ...tidiers.nesting import Component, Structure
from ..econometric import specification
from ..econometric.planning import field_at
from ..econometric.results import EconometricResults
from ..econometric.search import NAMES
from ..planning import blank_rows_warning
from ..profile import Profile
from ..results import influence
from . import design, likelihood
from .likelihood import Effects, times
from .periods import Periods


class PanelResults(EconometricResults):
    """A fitted panel. Each period is predicted with the entity effects that the other periods tell."""

    @property
    def _cells(self) -> Array:
        """Entities × periods: the table's units."""
        return self.model._panel.cells.T

    def _by_unit(self, values: Array) -> Array:
        return values.reshape(self._cells.size, *values.shape[2:])[np.argsort(self._cells.ravel())]

    @cached_property
    def _cache(self) -> dict[tuple[float, ...], Periods]:
        return {}

    def _periods(self, theta: Mapping[str, float] | None = None) -> Periods:
        theta, model = theta or self._fit.theta, self.model
        key = tuple(theta.values())
        if key not in self._cache:
            self._cache[key] = Periods(
                self._lattice, model._design[self._cells], self._table.y[self._cells], model._effects, theta
            )
        return self._cache[key]

    @cached_property
    def _estimates(self) -> Estimates:
        """β has a last element, 1, for the part of the effects that does not depend on it."""
        plain, p = super()._estimates, len(self._fit.beta)
        cov = np.insert(np.insert(plain.cov, p, 0.0, axis=0), p, 0.0, axis=1)
        drift = {name: np.r_[slope, 0.0] for name, slope in plain.drift.items()}
        return replace(plain, beta=np.r_[plain.beta, 1.0], cov=cov, drift=drift)

    @property
    def _field_basis(self) -> Basis:
        return self.model._basis.with_unit_column()

    @property
    def _gls_cov(self) -> Array:
        return np.pad(self._fit.covariance([]), (0, 1))

    @property
    def _links(self) -> Any:
        return self._among_rows(self._lattice.w.w)

    def _new_field(self, theta: dict[str, float]) -> Any:
        """The first period's, which tells the structure of each."""
        return self._periods(theta).field(0, self.model._design[self._cells[:, 0]], self._table.y[self._cells[:, 0]])

    @property
    def entity_effects(self) -> pd.Series:
        """The estimated fixed effects, or the random effects' best linear unbiased predictions."""
        effects = self._periods().entity_effects()[0] @ self._estimates.beta
        return pd.Series(effects - (self._level if self._level_is_in_entities else 0.0), self.model._panel.entities)

    @property
    def period_effects(self) -> pd.Series:
        """The estimated fixed effects of the periods, or zeros."""
        effects = self._periods().period_effects @ self._estimates.beta
        return pd.Series(effects - (0.0 if self._level_is_in_entities else self._level), self.model._panel.periods)

    @property
    def _level(self) -> float:
        """What the effects gain because the working design is centred."""
        return float(self.model._basis.centre @ self._reported.beta)

    @property
    def _level_is_in_entities(self) -> bool:
        return not self.model._effects.by_period

    @property
    def _has_local_mean(self) -> bool:
        """A fixed effect is part of the mean, and belongs to an entity or a period."""
        return super()._has_local_mean and self.model._effects.kind == "random"

    def _typical_variance(self, theta: dict[str, float], rows: Rows) -> Array:
        n = len(self._cells)
        errors = field_at(self._lattice, theta, np.zeros(n, bool)).covariance(sp.eye_array(n, format="csr"))
        return np.full(len(rows.x), errors.mean() + theta["ratio"] * theta["sigma2"])

    def _placed_plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        if units != "auto":
            warn_unused(f"units={units!r}", "a panel's rows are told by their entity and period")
        if w is not None:
            raise InputError("A panel predicts its own entities, so it takes no w=. Leave it out.")
        return self._plan_rows(self._table.read(newdata), y_obs)

    def _plan_rows(self, rows: Rows, y_obs: Any) -> Plan:
        panel, table, recipe = self.model._panel, self._table, self._lattice.recipe
        periods = panel.periods_of(rows)
        (period, entity), own = panel.place(rows, periods), frames.locate(periods, panel.periods)
        slots, target = np.unique(period * len(panel.entities) + entity, return_inverse=True)
        x = np.where((own >= 0)[:, None, None], table.x[panel.cells[own]], np.nan)
        changed = (own[period] >= 0) & ~identity.same_values(rows.x, np.nan_to_num(x[period, entity]))
        x[period, entity] = rows.x
        if not identity.same_values(rows.x, x[period, entity]).all():
            panel.grid(rows, periods, "newdata")
        panel.require_complete(np.where(np.isnan(x).any(axis=2), -1, 0), periods, "newdata")
        known = (own >= 0) & ~np.isin(np.arange(len(periods)), period[changed])
        y = np.where(known[:, None], table.y[panel.cells[own]], np.nan)
        if y_obs is not None:
            y = identity.observations(y_obs, table, rows, slots[target], y.ravel(), fit_labels=False).reshape(y.shape)

        def part(k: int) -> Part:
            here = np.flatnonzero(slots // len(panel.entities) == k)
            columns = recipe.design(x[k], self._lattice.w.w @ x[k][:, recipe.lagged])

            def task(theta: Mapping[str, float]) -> Task:
                field = self._periods(theta).field(own[k], columns, y[k])
                return Task(field, slots[here] % len(panel.entities), panel.entities, self._field_basis)

            return Part(here, task, y[k])

        def parts(joint: bool) -> Iterator[Part]:
            return (part(k) for k in range(len(periods)))

        blind = "newdata changes the covariates of the fit's periods" if changed.any() and y_obs is None else None
        plan = Plan(rows, target, parts, self._features, 0.0, blind)
        blank = rows.frame.index.delete(rows.rows)
        if changed.any() and len(blank) and (recipe.lag or len(recipe.lagged)):
            return plan.noting(lambda predictor: None if predictor.condset == "X" else blank_rows_warning(blank))
        return plan

    def _rows(self, rows: Rows) -> dict[str, Array]:
        """For `rows`: a row is the fit's if its entity and period are."""
        panel = self.model._panel
        period, entity = panel.place(rows, panel.periods)
        columns = {"entity": rows.frame[panel.entity].to_numpy(), "period": rows.frame[panel.time].to_numpy()}
        return columns | {"unit": np.where(period < 0, -1, panel.cells[period, entity])}

    def _units_of(self, part: Part, row: Rows) -> Array:
        panel = self.model._panel
        period = panel.place(row, panel.periods)[0][0]
        return panel.cells[period] if period >= 0 else np.arange(0)

    def _own_plan(self, units: Array) -> Plan:
        table = self._table
        return self._plan_rows(
            Rows(table.data.iloc[table.rows[units]], np.arange(len(units)), table.x[units], None), None
        )

    def _leave_one_out(self, predictor: Any, moments: bool) -> Forecast:
        """β and the period effects stay as they are: one row among so many hardly moves them."""
        plan = self._own_plan(np.flatnonzero(self._table.observed))
        return forecast(plan, predictor, self._estimates, se=True, gls_cov=self._gls_cov if moments else None)

    @cached_property
    def _innovations(self) -> Array:
        return self._by_unit(self._periods().innovations(self._estimates.beta))

    @cached_property
    def _deviances(self) -> tuple[float, float]:
        """The constant mean keeps the effects, so the pseudo R² is that within them."""
        y = self._table.y[self._cells]
        constant = Periods(self._lattice, np.ones((*y.shape, 1)), y, self.model._effects, self._fit.theta)
        ones, null = (constant.innovations(coefficients).ravel() for coefficients in np.eye(2))
        if self.model._effects.kind == "random":
            null = null - ones * (ones @ null) / (ones @ ones)
        return float((self._innovations**2).sum()) / self.scale, float(null @ null) / self.scale

    @cached_property
    def _filtered_design(self) -> Array:
        effects = self.model._effects
        columns = self._design[self._cells]
        columns = columns - self._fit.theta["lambda"] * times(self._lattice.m.w, columns)
        return self._by_unit(effects.beyond_fixed(columns))[self._table.observed]

    def _diagnostics(self) -> dict[str, Array]:
        (n, periods), effects, weight = (
            self._cells.shape,
            self.model._effects,
            self._cells.shape[1] * self._fit.theta["ratio"],
        )
        share = weight / (1 + weight) if effects.kind == "random" else effects.by_entity
        hat = leverage(self._filtered_design) + 1 - (1 - share / periods) * (1 - effects.by_period / n)
        columns = {".fitted": self.fittedvalues.to_numpy(), ".resid": self._residuals}
        return columns | influence(self._residuals / np.sqrt(self.scale), hat, len(self._fit.beta))

    def _simulate(self, rng: np.random.Generator, size: int) -> Array:
        """Fixed effects stay at their estimates; random ones are drawn afresh."""
        theta, (n, periods) = self._fit.theta, self._cells.shape
        effects = (self.entity_effects.to_numpy()[:, None] + self.period_effects.to_numpy() + self._level)[..., None]
        if self.model._effects.kind == "random":
            effects = np.sqrt(theta["ratio"] * self.scale) * rng.standard_normal((n, 1, size))
        errors = self._lattice.m.solve(theta["lambda"], np.sqrt(self.scale) * rng.standard_normal((n, periods * size)))
        total = (
            (self.model._design[self._cells] @ self._fit.beta)[..., None] + effects + errors.reshape(n, periods, size)
        )
        return self._by_unit(self._lattice.w.solve(theta["rho"], total.reshape(n, -1)).reshape(total.shape))

    def _effect_names(self, kind: str) -> list[str]:
        return ["ratio"] * (self.model._effects.kind == "random") if kind == "randcov" else super()._effect_names(kind)

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Effects' variance": self._fit.theta["ratio"] * self.scale or ""}

    def _comparable(self) -> dict[str, Hashable]:
        kind = self.model._effects.kind
        return super()._comparable() | {"the fixed effects that they remove": None if kind == "random" else kind}

    @property
    def _entity_rows(self) -> Array:
        return self._cells

    def _structure(self) -> Structure:
        plain = super()._structure()
        kind = self.model._effects.kind
        columns = self._by_unit(self.model._effects.beyond_fixed(self._design[self._cells]))
        parts = dict(plain.parts)
        if kind == "random":
            entities = np.argsort(self._cells.ravel()) // self._cells.shape[1]
            parts["ratio"] = Component("random", {"ratio": None}, entities, "ratio")
        return replace(plain, design=columns, parts=parts)

    def _among_rows(self, links: Any) -> Any:
        order = np.argsort(self._cells.ravel())
        return sp.kron(links, sp.eye_array(self._cells.shape[1]), format="csr")[order][:, order]

    def _held_parameters(self, **fixed: float) -> float:
        """The highest log-likelihood with more parameters fixed."""
        return self._maximum(self.model._design[self._cells], self.model._effects, self.model._fixed | fixed)

    @property
    def _design(self) -> Array:
        return self.model._design

    def _profile(self, name: str) -> Profile:
        if name in NAMES:
            return replace(super()._profile(name), llf=lambda value: self._held_parameters(**{name: value}))
        return Profile(
            lambda x: self._held_parameters(ratio=np.expm1(x)),
            np.log1p(self._fit.theta[name]),
            0.2,
            0.0,
            20.0,
            np.expm1,
        )

    def specification_tests(self) -> pd.DataFrame:
        """Test ρ and λ by Wald and likelihood-ratio tests, and random against fixed entity effects by Mundlak's.

        Returns
        -------
        DataFrame
            A row per `test`, with its `statistic`, `df`, `p_value`, any `estimate`, and its `null` hypothesis in words.
        """
        tests = list(specification.walds(self._fit))
        tests += specification.ratios(self._fit, lambda zeros: self._held_parameters(**zeros))
        if self.model._effects.kind in ("individual", "random"):
            tests += self._mundlak()
        return specification.table(tests)

    def _mundlak(self) -> list[specification.Test]:
        """The likelihood ratio for adding each entity's mean covariates to the model with random effects.

        Hausman's own statistic divides by a difference of covariances, which is not positive definite just when the
        random effects are most wrong.
        """
        y = self._table.y[self._cells]
        lattice = self.model._unsettled
        columns = design.columns(lattice, self._table, self.model._panel)
        means = np.repeat(columns[self._cells].mean(axis=1, keepdims=True), y.shape[1], axis=1)
        both = np.column_stack([np.ones(y.size), columns[self._cells].reshape(y.size, -1), means.reshape(y.size, -1)])
        seen = ~np.isnan(y).ravel()
        keep = distinct_columns(both[seen], triangle(both[seen]))
        own = int(keep[: 1 + columns.shape[1]].sum())
        if not own < keep.sum() < seen.sum():
            return []
        working = Basis.of(both[np.ix_(seen, keep)]).working(both[:, keep]).reshape(*y.shape, -1)
        fixed = {name: value for name, value in self.model._fixed.items() if name != "ratio"}
        small, large = (self._maximum(working[..., :k], Effects("random"), fixed) for k in (own, keep.sum()))
        added = int(keep.sum()) - own
        # The means are tested as in a regression with a row for each entity, which has this correction.
        bartlett = max(len(y) - added / 2 - 2, 1) / len(y)
        null = "the effects are unrelated to the covariates (Mundlak, with Bartlett's correction)"
        return [specification.Test("hausman", null, 2 * (large - small), added, bartlett=bartlett)]

    def _maximum(self, columns: Array, effects: Effects, fixed: dict[str, float], offset: Array | float = 0.0) -> float:
        """The highest log-likelihood for another design, as entities × periods × columns."""
        return likelihood.highest(self._lattice, columns, self._table.y[self._cells], effects, fixed, offset).llf

    def _held_coefficient(self, columns: Array, offset: Array) -> float:
        return self._maximum(columns[self._cells], self.model._effects, self.model._fixed, offset[self._cells])
