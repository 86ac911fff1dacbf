"""A model with its estimates. This is `tidiers.protocol.Fit`, with what every kind of model shares written once."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space

from .._typing import Array, Sparse
from ..covariances.nesting import NestedPart
from ..errors import AmbiguousRowsError, NoPlaceError, check_choice, warn_unused
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..families import Family
from ..fields.base import JointField
from ..fields.form import ModelForm
from ..fields.typical import TypicalField
from ..fields.unit_values import UnitValues
from ..inputs import precisions
from ..inputs.geometry import Places
from ..inputs.learned_table import LearnedTable
from ..inputs.table import Rows, Table
from ..inputs.units import same_place, same_values
from ..linalg.basis import Basis
from ..linalg.dense import independent_columns, least_squares, triangle, triangular_inverse
from ..linalg.sparse import batches, selector, submatrix
from ..parameters import Values
from ..predictors.base import Predictor, PredictorLike, Task
from ..predictors.engine import TARGET_BUDGET, Forecast, Part, Plan, PlugIn
from ..predictors.posterior import Posterior
from ..predictors.variances import standard_errors
from ..specifications.base import Specification
from ..tidiers.anova import wald
from ..tidiers.nesting import NestingStructure
from ..tidiers.protocol import Fit, WaldTest
from ..tidiers.summary import estimate_table
from ..tidiers.tables import quantile_table, wald_table
from ..validation.loo import leave_one_out
from . import learned
from .impacts import ImpactInputs, impacts
from .likelihood_profile import Profile


class Whitened(NamedTuple):
    """The observed rows' residuals at a variance of one, before their leverage is allowed for, and that leverage."""

    residuals: Array
    leverage: Array


def fingerprint(values: Array) -> str:
    """Text that is equal for the same numbers in any order."""
    return hashlib.sha1(np.sort(values, axis=None).astype(np.float32).tobytes()).hexdigest()


def _ignores_responses(predictor: Predictor) -> str | None:
    if predictor.condset == "XWy":
        return None
    return f"y_obs= has no effect here: {predictor.name} gives an expected value, which uses no response."


class BaseFit(ABC):
    """A specification, the estimator that was applied to it, and the estimates. It never changes.

    The members that the protocol has are described there.

    Attributes
    ----------
    own_fit
        For a user's subclass of a model that has its own `fit`: what calls that for each refit.
    """

    has_nugget = False
    own_fit: "Callable[[Specification, Estimator[Any]], BaseFit] | None" = None

    def __init__(self, specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> None:
        self.specification = specification
        self.estimator = estimator
        self.estimates = estimates

    def __spreg_fit__(self) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle leaves out whatever has been computed since."""
        return type(self), (self.specification, self.estimator, self.estimates), {"own_fit": self.own_fit}

    # What each kind of model supplies.

    @abstractmethod
    def new_field(self, theta: Values) -> JointField:
        """The distribution at these parameters, whose first nodes are the units."""

    @abstractmethod
    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        """The plan for rows whose places can be told. It raises `NoPlaceError` for others."""

    @abstractmethod
    def parameter_names(self, kind: str) -> list[str]:
        """The parameters that `tidy` lists as `"spcov"` or `"randcov"`."""

    @abstractmethod
    def _parameter_table(self, names: list[str], level: float) -> pd.DataFrame:
        """`tidy`'s table for those parameters, unless they have a posterior."""

    @property
    @abstractmethod
    def variance_names(self) -> list[str]:
        """The parameters that scale with the covariance."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The variance σ² of the error."""

    @abstractmethod
    def _weighted_variance(self, theta: Values) -> float:
        """The variance that case weights divide."""

    @property
    @abstractmethod
    def residuals(self) -> Array:
        """Those of the observed units, on the scale of the response."""

    @property
    @abstractmethod
    def whitened(self) -> Whitened: ...

    @property
    @abstractmethod
    def deviances(self) -> tuple[float, float]:
        """That of the fit, and that of a constant mean under the same covariance."""

    @abstractmethod
    def simulate(self, rng: np.random.Generator, size: int) -> Array: ...

    @abstractmethod
    def impact_inputs(self) -> ImpactInputs: ...

    @abstractmethod
    def nesting_structure(self) -> NestingStructure: ...

    def _precision_parts(self) -> dict[str, NestedPart]:
        """A model is nested only in one that has the same case weights and known variances."""
        table = self.table
        keys = {"case weights": precisions.CASE_WEIGHTS, "known variances": precisions.KNOWN_VARIANCE}
        return {
            name: NestedPart(name, {}, np.nan_to_num(table.numbers(key, table.units)))
            for name, key in keys.items()
            if key in table.declared
        }

    @abstractmethod
    def profile(self, name: str) -> Profile:
        """The profile likelihood of a parameter other than a coefficient."""

    @abstractmethod
    def highest_likelihood(self, design: Array, offset: Array) -> float:
        """The highest log-likelihood with another design, and with `offset` added to its mean."""

    @abstractmethod
    def facts(self) -> dict[str, object]:
        """What the summary says of this kind of model."""

    @abstractmethod
    def cautions(self, level: float) -> list[str]:
        """For the summary: where its tests and limits should not be taken at face value."""

    # The model.

    @property
    def table(self) -> Table:
        return self.specification.table

    @property
    def features(self) -> frozenset[str]:
        return self.specification.features

    @property
    def family(self) -> Family | None:
        return self.specification.family

    @property
    def weight_count(self) -> int:
        return len(self.specification.weights)

    @property
    def coordinates(self) -> Array | None:
        return None if self.table.places is None else self.table.places.coordinates

    @property
    def form(self) -> ModelForm:
        return self.specification.form

    @property
    def largest_rho(self) -> float:
        return self.impact_inputs().resolvent.upper

    @property
    def shortest_reach(self) -> float:
        return np.inf

    def places(self, rows: Rows) -> Places | None:
        return self.specification.places(rows)

    @property
    def has_local_mean(self) -> bool:
        form = self.specification.form
        return not form.lag and not len(form.lagged)

    @property
    def links(self) -> Sparse | None:
        links = self.field.links
        if links is None or not links.nnz:
            return None
        return submatrix(links, np.arange(len(self.table.rows)))

    @property
    def nobs(self) -> int:
        return int(self.table.observed.sum())

    # The estimates.

    @property
    def spatial_names(self) -> list[str]:
        """The names in `params` after the coefficients."""
        return []

    @cached_property
    def reported(self) -> Estimates:
        """The estimates with the coefficients of the user's own columns, which are for display and not arithmetic."""
        return self.estimates.reported(self.specification.basis)

    @property
    def params(self) -> pd.Series:
        values = np.r_[self.reported.beta, [self.estimates.theta[name] for name in self.spatial_names]]
        return pd.Series(values, index=[*self.specification.names, *self.spatial_names])

    @property
    def llf(self) -> float:
        return self.estimates.llf

    @property
    def likelihood_advice(self) -> str:
        return self.estimator.likelihood_advice

    @property
    def why_no_ratio(self) -> str | None:
        return None

    @cached_property
    def plug_in(self) -> PlugIn:
        return PlugIn(self.estimates.beta, self.estimates.theta, self.estimates.covariance([]))

    @cached_property
    def gls_cov(self) -> Array:
        p = len(self.estimates.beta)
        design = self.field.mean[self.field.observed, :p]
        to_original = triangular_inverse(triangle(design))
        orthonormal = design @ to_original
        cov = to_original @ np.linalg.inv(orthonormal.T @ self.field.solve(orthonormal)) @ to_original.T
        return np.pad(cov, (0, len(self.plug_in.beta) - p))

    @cached_property
    def posterior(self) -> Posterior | None:
        if self.estimates.method != "bayes":
            return None
        scaling = self.variance_names if self.specification.noise is None else []  # known variances do not scale
        return Posterior(self.estimates, self.specification, scaling)

    def degrees_of_freedom(self, contrasts: Array) -> Array | None:
        adjustment = self.plug_in.small_sample
        return None if adjustment is None else adjustment.degrees_of_freedom(contrasts)

    def impacts(
        self, level: float, per_unit: bool = False, by: str = "column", horizon: str | None = None
    ) -> pd.DataFrame:
        return impacts(self.impact_inputs_at(horizon), level, per_unit, by)

    def impact_inputs_at(self, horizon: str | None) -> ImpactInputs:
        if horizon is not None:
            warn_unused("horizon=", "only a panel with dynamic=True has a short run that differs from the long")
        return self.impact_inputs()

    def estimate_table(self, kind: str, level: float) -> pd.DataFrame:
        if kind == "impacts":
            return self.impacts(level)
        if self.posterior is not None:
            return self._posterior_table(self.posterior, kind, level)
        if kind == "fixed":
            return self._coefficient_table(level)
        return self._parameter_table(self.parameter_names(kind), level)

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        params = self.params
        errors = standard_errors(self.reported.covariance(self.spatial_names))
        df = self.degrees_of_freedom(np.pad(self.specification.basis.transform, ((0, len(self.spatial_names)), (0, 0))))
        return wald_table(params.index, params.to_numpy(), errors, level, df)

    def _posterior_table(self, posterior: Posterior, kind: str, level: float) -> pd.DataFrame:
        if kind == "fixed":
            terms = list(self.params.index)
            columns = [posterior.beta, *map(posterior.values, self.spatial_names)]
        else:
            terms = self.parameter_names(kind)
            columns = [posterior.beta[:, :0], *map(posterior.values, terms)]
        table = quantile_table(terms, np.column_stack(columns), level)
        return table.assign(std_error=table["std_error"].where(table["conf_low"] < table["conf_high"]))

    def wald_against(self, smaller: Fit) -> WaldTest:
        own = self.nesting_structure()
        other = smaller.nesting_structure().aligned_with(own)
        seen = own.observed
        within = least_squares(own.design[seen], np.column_stack([other.design, other.offset - own.offset])[seen])
        beyond = null_space(within[:, :-1].T).T if within.shape[1] > 1 else np.eye(len(within))
        estimates = self.estimates
        names = self.spatial_names
        tested = [name for name in names if name in estimates.covered and name not in smaller.plug_in.steps]
        gaps = [estimates.theta[name] - smaller.plug_in.theta.get(name, 0.0) for name in tested]
        rows = block_diag(beyond, np.eye(len(names))[np.isin(names, tested)])
        slopes = rows @ estimates.to_reported(Basis.identity(len(within)), names)
        return self._wald_test(np.r_[beyond @ (estimates.beta - within[:, -1]), gaps], slopes)

    def covariance_table(self, level: float) -> pd.DataFrame:
        """`tidy`'s table for the parameters that are worth showing beside `params`."""
        tables = [self.estimate_table(kind, level) for kind in ("spcov", "randcov") if self.parameter_names(kind)]
        table = pd.concat(tables, ignore_index=True)
        return table[~table["term"].isin(self.spatial_names)]

    def summary_tables(self, level: float) -> list[pd.DataFrame]:
        return [estimate_table(self.estimate_table("fixed", level), "", level)]

    def wald(self, rows: Array, values: Array) -> WaldTest:
        estimates = self.estimates
        names = self.spatial_names
        is_estimated = np.r_[np.ones(len(estimates.beta), bool), np.isin(names, estimates.covered)]
        # Repeated restrictions count once, and those on fixed parameters not at all.
        distinct = independent_columns(np.where(is_estimated, rows, 0.0).T)
        gap = (rows @ self.params.to_numpy() - values)[distinct]
        slopes = rows[distinct] @ estimates.to_reported(self.specification.basis, names)
        return self._wald_test(gap, slopes)

    def _wald_test(self, gap: Array, slopes: Array) -> WaldTest:
        """The test of independent gaps, which have these derivatives in the variables of the covariance."""
        statistic = wald(gap, self.estimates.covariance(self.spatial_names), slopes)
        adjustment = self.plug_in.small_sample
        if adjustment is None or not len(gap):
            return WaldTest(statistic, len(gap))
        return WaldTest(statistic / len(gap), len(gap), adjustment.joint_degrees_of_freedom(slopes))

    def summary_notes(self, level: float) -> list[str]:
        of_weights = [note for weights in self.specification.weights for note in weights.notes]
        return [*self.estimates.notes, *self.cautions(level), *learned.cautions(self.table), *of_weights]

    def description(self) -> dict[str, str]:
        return {"Method": self.estimates.method.upper(), **self.estimates.facts, **learned.facts(self.table)}

    # The statistics of the fit.

    def criteria(self) -> dict[str, float]:
        """The information criteria. After REML they do not count the coefficients."""
        estimates = self.estimates
        k = len(estimates.free) if estimates.method == "reml" else len(estimates.free) + len(estimates.beta)
        n = self.nobs
        return {
            "aic": -2 * self.llf + 2 * k,
            "aicc": -2 * self.llf + 2 * n * k / (n - k - 1) if n > k + 1 else np.nan,
            "bic": -2 * self.llf + k * float(np.log(n)),
        }

    @property
    def deviance(self) -> float:
        return self.deviances[0]

    @property
    def pseudo_r_squared(self) -> float:
        deviance, null = self.deviances
        if not null > 0:
            return np.nan
        share = 1 - deviance / null
        return 0.0 if abs(share) < 1e-12 else share  # a constant mean explains nothing, whatever the rounding

    def statistics(self) -> dict[str, Any]:
        estimates = self.estimates
        return {
            "nobs": self.nobs,
            "p": len(estimates.beta),
            "npar": len(estimates.free),
            "loglik": self.llf,
            **self.criteria(),
            "deviance": self.deviance,
            "pseudo_r_squared": self.pseudo_r_squared,
            "sigma2": self.scale,
            "method": estimates.method,
            "converged": estimates.converged,
        }

    def comparable(self) -> dict[str, Hashable]:
        return {
            "their responses": fingerprint(self.table.y[~np.isnan(self.table.y)]),
            "their censored rows": fingerprint(self.table.bounds[self.table.is_censored]),
            "their method": self.estimates.method,
        }

    # Refits.

    def _refitted(self, specification: Specification, estimator: Estimator[Any]) -> Self:
        if self.own_fit is not None:
            return cast(Self, self.own_fit(specification, estimator))
        estimator = estimator.settled(specification)
        return type(self)(specification, estimator, estimator.estimate(specification))

    def without(self, units: Array, refit: bool) -> Self:
        specification = self.specification.hiding(units)
        if refit:
            return self._refitted(specification, self.estimator)
        return self._with_covariance_held(specification)

    def _with_covariance_held(self, specification: Specification) -> Self:
        return self._refitted(specification.holding(self.estimates.theta), self.estimator.for_coefficients_alone())

    @property
    def full_likelihood_fit(self) -> "BaseFit":
        """The fit whose likelihood is at its maximum in the coefficients."""
        return self

    # The observed rows.

    def series(self, values: Array) -> pd.Series:
        """Values of the observed units, under their labels."""
        return pd.Series(values, self.table.index[self.table.observed], copy=True)

    @property
    def fitted_values(self) -> Array:
        return self.table.y[self.table.observed] - self.residuals

    def _fitted_and_residuals(self) -> tuple[Array, Array]:
        """What `augment` shows as such."""
        return self.fitted_values, self.residuals

    def diagnostics(self) -> dict[str, Array]:
        fitted, residuals = self._fitted_and_residuals()
        hat = self.whitened.leverage
        variance = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)  # a row that is fitted perfectly tells nothing
        standardised = self.whitened.residuals / np.sqrt(variance)
        cooks_distance = standardised**2 * hat / (max(len(self.estimates.beta), 1) * variance)
        return {
            ".fitted": fitted,
            ".resid": residuals,
            ".hat": hat,
            ".cooksd": cooks_distance,
            ".std_resid": standardised,
        }

    @property
    def pearson_residuals(self) -> Array:
        return self.whitened.residuals

    def residuals_of_kind(self, kind: str) -> pd.Series:
        check_choice("kind", kind, ("response", "pearson", "standardized"))
        if kind == "response":
            return self.series(self.residuals)
        return self.series(self.pearson_residuals if kind == "pearson" else self.diagnostics()[".std_resid"])

    def leave_one_out(self, predictor: PredictorLike, moments: bool) -> Forecast:
        if not isinstance(self.table, LearnedTable):
            return leave_one_out(self, predictor, moments)

        def on_table(table: Table) -> Forecast:
            return leave_one_out(self._with_covariance_held(self.specification.on_table(table)), predictor, moments)

        return learned.leave_one_out(self.table, on_table)

    # Fields and plans.

    @cached_property
    def field(self) -> JointField:
        """The distribution at the estimates."""
        return self.new_field(self.estimates.theta)

    def field_at(self, theta: Values) -> JointField:
        return self.field if theta == self.estimates.theta else self.new_field(theta)

    @property
    def field_basis(self) -> Basis:
        """The basis of the designs in this fit's fields."""
        return self.specification.basis

    @cached_property
    def unit_values(self) -> UnitValues:
        return self.specification.unit_values

    @property
    def field_values(self) -> Array:
        """What the field observes, for each unit."""
        return self.specification.response

    def family_for(self, plan: Plan) -> Family | None:
        return None

    def plan(self, newdata: pd.DataFrame | None, w: object = None, y_obs: object = None, units: str = "auto") -> Plan:
        check_choice("units", units, ("auto", "same", "new"))
        try:
            plan = self._placed_plan(newdata, w, y_obs, units)
        except NoPlaceError as error:
            if not self.has_local_mean or w is not None or y_obs is not None or units == "same":
                raise
            plan = self._unplaced_plan(self.table.read(newdata, located=False), error)
        self.table.warn_of_rates(plan.rows)
        plan = replace(plan, weights_warning=precisions.weights_warning(self.table, plan.rows, plan.own))
        if y_obs is not None and "periods" not in self.features:  # a panel's y_obs may tell a new period's effect
            plan = plan.noting(_ignores_responses)
        return plan

    def typical_plan(self, frame: pd.DataFrame, w: tuple[Sparse, ...] | None) -> Plan:
        return self.plan(frame, w, None, "new")

    @property
    def level_variance(self) -> float:
        return 0.0

    def _unplaced_plan(self, rows: Rows, reason: NoPlaceError) -> Plan:
        """The plan for expected values, with spatial and random effects of zero."""
        design = self.specification.form.design(rows.x, rows.x[:, :0])
        design = np.pad(design, ((0, 0), (0, len(self.plug_in.beta) - design.shape[1])))
        every = np.arange(len(design))

        def task(theta: Values) -> Task:
            weights = precisions.case_weights(self.table, rows)
            field = TypicalField(design, cache(lambda: self._typical_variance(theta, rows)), weights)
            return Task(field, every, rows.index, self.field_basis)

        return Plan(
            rows,
            every,
            lambda joint: [Part(every, task, np.full(len(every), np.nan))],
            self.features,
            self.table.numbers("offset", rows),
            why_no_responses="newdata has covariates but no places",
            unplaced=reason,
            has_default=self.table.has_covariates_alone(rows.frame) and not isinstance(reason, AmbiguousRowsError),
        )

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        """For each row, the variance about the expected value, averaged over the places of the fit."""
        field = self.field_at(theta)
        units = np.arange(len(self.table.rows))
        variances = field.covariance(selector(units, field.size))
        if field.noise is not None:
            variances = variances - field.noise[units]
        return variances.mean() + self._weighted_variance(theta) * self._excess_share(rows)

    def _excess_share(self, rows: Rows) -> Array:
        """One over each row's case weight, less the mean of that among the units."""
        return 1 / precisions.case_weights(self.table, rows) - np.mean(1 / self.specification.unit_values.case_weights)

    def _own_rows(self, units: Array) -> Rows:
        return Rows(self.table.data.iloc[self.table.rows[units]], np.arange(len(units)), self.table.x[units], None)

    def own_plan(self, units: Array) -> Plan:
        every = np.arange(len(units))

        def part(targets: Array) -> Part:
            def task(theta: Values) -> Task:
                return Task(self.field_at(theta), units[targets], self.table.index, self.field_basis)

            return Part(targets, task, self.field_values)

        def parts(joint: bool) -> list[Part]:
            costs = np.where(self.table.observed[units], 0, self.field.cost_per_target)
            return [part(every[batch]) for batch in batches(costs, TARGET_BUDGET)]

        offset = self.specification.added_offset[units]
        return Plan(self._own_rows(units), every, parts, self.features, offset, together=lambda: part(every), own=units)

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        """For `rows`: the fit's unit that each usable row is, or −1, and any further columns that describe the rows."""
        table = self.table
        units = np.arange(len(rows.x)) if rows.x is table.x else same_place(table, rows)
        if rows.places is None:  # a label alone proves nothing
            units[~same_values(rows.x, table.x[units])] = -1
        return units, {}

    def conditioning_units(self, row: Rows) -> Array:
        """The fit's units that the first nodes stand for, in the field from which one row is predicted."""
        return np.arange(len(self.table.rows))
