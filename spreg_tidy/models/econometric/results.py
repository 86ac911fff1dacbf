"""Results of the econometric models."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Sparse
from ...errors import check_choice
from ...fields.autoregressive import AutoregressiveField, Lattice
from ...linalg.dense import leverage
from ...predictors.engine import Estimates, Plan
from ...predictors.variances import standard_errors
from ...tidiers.nesting import Component, Structure
from ...tidiers.tables import positive_limits, wald_table
from .. import impacts
from ..lags import STYLES
from ..profile import Profile
from ..results import Results, influence
from . import specification
from .planning import EconometricPlanner, field_at
from .search import EDGE, NAMES


class EconometricResults(Results):
    """A fitted econometric model. `resid` is the innovation ε̂, and `fittedvalues` is y − ε̂."""

    @property
    def _lattice(self) -> Lattice:
        return self.model._lattice

    @property
    def _spatial_params(self) -> list[str]:
        return self.model._spatial_params

    @property
    def scale(self) -> float:
        """σ², the variance of the innovations."""
        return self._fit.theta["sigma2"]

    @property
    def cov_type(self) -> str:
        """What the standard errors rest on."""
        return (
            self._fit.facts.get("Information")
            or self._options.get("cov_type")
            or {"gmm": "nonrobust"}.get(self.method, "posterior")
        )

    _field: AutoregressiveField

    def _new_field(self, theta: dict[str, float]) -> AutoregressiveField:
        return AutoregressiveField(self._lattice, theta["rho"], theta["lambda"], theta["sigma2"], self._table.observed)

    def _require_valid(self) -> None:
        """Moment estimates can fall outside the range where the model has a distribution."""
        self._lattice.check(self._fit.theta["rho"], self._fit.theta["lambda"])

    def _own_plan(self, units: Array) -> Plan:
        self._require_valid()
        return super()._own_plan(units)

    @cached_property
    def _estimates(self) -> Estimates:
        fit, resolvents = self._fit, {"rho": self._lattice.w, "lambda": self._lattice.m}
        steps = {name: 1e-4 * resolvents[name].margin(fit.theta[name]) for name in fit.covered if name in resolvents}
        drift = {} if fit.drift is None else {"rho": fit.drift}
        return Estimates(fit.beta, fit.theta, fit.covariance(list(steps)), steps, drift)

    @property
    def _has_local_mean(self) -> bool:
        return not self._lattice.recipe.lag and not len(self._lattice.recipe.lagged)

    def _placed_plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        self._require_valid()
        return EconometricPlanner(self).plan(newdata, w, y_obs, units)

    @cached_property
    def _innovations(self) -> Array:
        """For every unit, with missing responses at their conditional means."""
        field = self._field
        return field.project(field.filter @ np.nan_to_num(self._table.y) - field.filtered_trend @ self._fit.beta)

    @property
    def _residuals(self) -> Array:
        return self._innovations[self._table.observed]

    @cached_property
    def _deviances(self) -> tuple[float, float]:
        field, y = self._field, self._table.y
        centred, ones = field.project(field.filter @ np.c_[np.nan_to_num(y - np.nanmean(y)), np.ones(len(y))]).T
        null = centred - ones * (ones @ centred) / (ones @ ones)
        return float(self._innovations @ self._innovations) / self.scale, float(null @ null) / self.scale

    def _diagnostics(self) -> dict[str, Array]:
        field, seen = self._field, self._table.observed
        hat = leverage(field.project(field.filtered_trend))[seen]
        absorbed = field.hidden_inverse.sandwich(field.filter[seen][:, field.hidden]) / self.scale
        # A missing neighbour takes a share of an innovation's variance, as leverage does.
        share = np.maximum(1 - hat - absorbed, 1e-300) / np.maximum(1 - hat, 1e-300)
        columns = {".fitted": self.fittedvalues.to_numpy(), ".resid": self._residuals}
        return columns | influence(self._residuals / np.sqrt(self.scale * share), hat, len(self._fit.beta))

    def residuals(self, kind: str = "response") -> pd.Series:
        """The estimated innovations ε̂.

        Parameters
        ----------
        kind
            `"response"` gives them as `resid` does, `"pearson"` divides them by σ, and `"standardized"` also allows for
            each row's leverage.

        Returns
        -------
        Series
            One value per observed row.
        """
        check_choice("kind", kind, ("response", "pearson", "standardized"))
        if kind == "standardized":
            return self._series(self._diagnostics()[".std_resid"])
        return self.resid / (np.sqrt(self.scale) if kind == "pearson" else 1.0)

    def _simulate(self, rng: np.random.Generator, size: int) -> Array:
        self._require_valid()
        return (self._field.mean @ self._fit.beta)[:, None] + self._field.draw(rng, size)

    @property
    def _weight_count(self) -> int:
        return len(self.model._weights)

    def _effect_names(self, kind: str) -> list[str]:
        return [*self._spatial_params, "sigma2"] if kind == "spcov" else []

    def _other_effects(self, kind: str, level: float) -> pd.DataFrame:
        names = self._effect_names(kind)
        errors = standard_errors(self._fit.covariance(names))[len(self._fit.beta) :]
        table = wald_table(names, np.array([self._fit.theta[name] for name in names]), errors, level)
        table = positive_limits(table, ~np.isin(names, NAMES), level)
        # The estimate of σ² divides by n and so is too low. Its limits are centred on the unbiased one.
        table.loc[table["term"] == "sigma2", ["conf_low", "conf_high"]] *= self.nobs / max(
            self.nobs - len(self.params), 1
        )
        return self._within_range(table)

    def _within_range(self, table: pd.DataFrame) -> pd.DataFrame:
        """An estimate by moments may itself lie outside, and then keeps its limits."""
        for name, resolvent in zip(NAMES, (self._lattice.w, self._lattice.m), strict=True):
            if name in self._fit.covered and resolvent.margin(self._fit.theta[name]) > 0:
                row = table["term"] == name
                table.loc[row, "conf_high"] = table["conf_high"].clip(upper=resolvent.upper)
                if (table["conf_low"][row] < -resolvent.upper).any():  # the lower bound is dear, and no nearer to 0
                    table.loc[row, "conf_low"] = table["conf_low"].clip(lower=resolvent.lower)
        return table

    @property
    def _entity_rows(self) -> Array:
        """For each row of W, the units that it stands for."""
        return np.arange(len(self._table.rows))[:, None]

    def _impact_inputs(self) -> impacts.Inputs:
        self._require_valid()
        lattice = self._lattice
        return impacts.Inputs(
            lattice.recipe,
            lattice.w,
            self._table,
            self._entity_rows,
            self._fit,
            self._posterior,
            self._degrees_of_freedom,
        )

    @property
    def _design(self) -> Array:
        return self._lattice.design

    def _among_rows(self, links: Sparse) -> Sparse:
        """Weights as they link the units of the table."""
        return links

    def _structure(self) -> Structure:
        table = self._table
        fixed = self.model._fixed
        parts = {"nugget": Component("independent", {"ie": fixed.get("sigma2")})}
        for title, name, resolvent in (
            ("spatial lag", "rho", self._lattice.w),
            ("spatial error", "lambda", self._lattice.m),
        ):
            if name in self._spatial_params and fixed.get(name) != 0:
                parts[title] = Component(name, {name: fixed.get(name)}, self._among_rows(resolvent.w), name, {})
        return Structure(table.index, table.observed, self._design, np.zeros(len(table.y)), parts)

    def _held_coefficient(self, columns: Array, offset: Array) -> float:
        return specification.maximum(self._lattice.with_design(columns), self._table.y, self.model._fixed, offset)

    def specification_tests(self) -> pd.DataFrame:
        """Test the model's specification, by every test that applies to it.

        The Lagrange multiplier tests always concern the least-squares fit of the same design.

        Returns
        -------
        DataFrame
            A row per `test`, with its `statistic`, `df`, `p_value`, any `estimate`, and its `null` hypothesis in words.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> tests = st.OLS.from_formula("CRIME ~ INC + HOVAL", df).fit().specification_tests()
        >>> tests.set_index("test")["p_value"][["lm_lag", "lm_error"]].round(3).to_dict()
        {'lm_lag': 0.003, 'lm_error': 0.023}
        """
        field = self._field
        if not self.model._weights:  # least squares on polygons: the default weights serve
            field = field_at(self.model._default_lattice(), self._fit.theta, field.observed)
        exogenous = not len(self._options.get("endogenous", ()))
        return specification.specification_tests(
            field, self._table.y, self._innovations, self._fit, self.model._fixed, exogenous
        )

    def _profile(self, name: str) -> Profile:
        lattice, y, fixed = self._lattice, self._table.y, self.model._fixed
        resolvent = lattice.w if name == "rho" else lattice.m
        estimate, se = self._fit.theta[name], float(self.bse[name])
        # The true lower bound is dear on a large graph, and matters only to an interval that nears it.
        lower = -resolvent.upper if estimate - 20 * se > -0.85 * resolvent.upper else resolvent.lower
        clear = EDGE * (resolvent.upper - lower)

        def llf(value: float) -> float:
            return specification.maximum(lattice, y, fixed | {name: value})

        return Profile(llf, estimate, se, lower + clear, resolvent.upper - clear)

    def _cautions(self, level: float) -> list[str]:
        notes = []
        if self._posterior is None and self.nobs < 20 * len(self.params):
            notes.append(
                f"With {self.nobs} rows for {len(self.params)} estimates, tests from the normal distribution reject "
                "a little too often, and limits are a little too narrow."
            )
        if self.method == "ml" and set(NAMES) <= set(self._fit.covered):
            cov = self._fit.covariance(list(NAMES))[-2:, -2:]
            if cov[0, 1] ** 2 > 0.25 * cov[0, 0] * cov[1, 1]:
                notes.append(
                    "The estimates of rho and lambda are hard to tell apart, so their limits, and those of indirect "
                    "and total impacts, are too narrow. profile_intervals() gives better ones for rho and lambda."
                )
        return notes

    def _facts(self) -> dict[str, Any]:
        style = STYLES[self._lattice.recipe.style]
        fixed = ", ".join(self.model._fixed)
        return {"Weights": style if self.model._weights else "", "Fixed": fixed, "Sigma-squared": self.scale}
