"""Results of the econometric models."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import check_choice, check_level
from ...fields.autoregressive import AutoregressiveField, Lattice
from ...inputs.table import Table
from ...linalg.dense import leverage
from ...predictors.engine import Estimates, Plan
from ...predictors.variances import standard_errors
from ...tidiers.tables import wald_table
from .. import impacts
from ..lags import STYLES
from ..profile import Profile
from ..results import Results, influence
from . import specification
from .planning import EconometricPlanner, field_at
from .search import EDGE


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

    @property
    def _entity_table(self) -> Table:
        """A row for each row of W."""
        return self._table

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
        """`"response"` (the innovations, as in `resid`), `"pearson"` (those over σ) or `"standardized"`."""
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
        return wald_table(names, np.array([self._fit.theta[name] for name in names]), errors, level)

    def impacts(self, *, level: float = 0.95, per_unit: bool = False) -> pd.DataFrame:
        """What a unit change in each covariate does to the expected response.

        `direct` is the effect on the unit itself, feedback included; `indirect` that of the same change
        in all the other units; `total` their sum. A factor has a row for each of its columns.

        Parameters
        ----------
        per_unit
            In place of the averages, give a row per term and unit, with geometry, for mapping. Each effect
            is then a column beside its `_se`, and `outgoing` is the unit's effect on all the others.
        """
        check_level(level)
        self._require_valid()
        if per_unit:
            return impacts.unit_impacts(
                self._lattice.recipe, self._lattice.w, self._entity_table, self._reported, self._posterior
            )
        return impacts.average_impacts(
            self._lattice.recipe, self._lattice.w, self._table, self._reported, level, self._posterior
        )

    def specification_tests(self) -> pd.DataFrame:
        """The tests that apply to this model: `test, statistic, df, p_value, estimate, null`.

        The Lagrange multiplier tests always concern the least-squares fit of the same design.
        """
        field = self._field
        if not self.model._weights:  # least squares on polygons: the default weights serve
            field = field_at(self.model._default_lattice(), self._fit.theta, field.observed)
        return specification.specification_tests(field, self._table.y, self._innovations, self._fit, self.model._fixed)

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

    def _facts(self) -> dict[str, Any]:
        style = STYLES[self._lattice.recipe.style]
        fixed = ", ".join(self.model._fixed)
        return {"Weights": style if self.model._weights else "", "Fixed": fixed, "Sigma-squared": self.scale}
