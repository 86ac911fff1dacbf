"""A model with its estimates. This is `tidiers.protocol.Fit`, with what every kind of model shares written once."""

import hashlib
from abc import abstractmethod
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag, null_space

from .._typing import Array
from ..covariances.nesting import NestedPart
from ..errors import check_choice, warn_unused
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..inputs import precisions
from ..inputs.learned_table import LearnedTable
from ..inputs.table import Table
from ..linalg.basis import Basis
from ..linalg.dense import independent_columns, least_squares
from ..predictors.base import PredictorLike
from ..predictors.engine import Forecast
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
from .predicting_fit import PredictingFit


class Whitened(NamedTuple):
    """The observed rows' residuals at a variance of one, before their leverage is allowed for, and that leverage."""

    residuals: Array
    leverage: Array


def fingerprint(values: Array) -> str:
    """Text that is equal for the same numbers in any order."""
    return hashlib.sha1(np.sort(values, axis=None).astype(np.float32).tobytes()).hexdigest()


class BaseFit(PredictingFit):
    """A fit with its tables, tests, statistics and refits. It never changes.

    The members that the protocol has are described there.

    Attributes
    ----------
    own_fit
        For a user's subclass of a model that has its own `fit`: what calls that for each refit.
    """

    has_nugget = False
    own_fit: "Callable[[Specification, Estimator[Any]], BaseFit] | None" = None

    def __spreg_fit__(self) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle leaves out whatever has been computed since."""
        return type(self), (self.specification, self.estimator, self.estimates), {"own_fit": self.own_fit}

    # What each kind of model supplies.

    @abstractmethod
    def parameter_names(self, kind: str) -> list[str]:
        """The parameters that `tidy` lists as `"spcov"` or `"randcov"`."""

    @abstractmethod
    def _parameter_table(self, names: list[str], level: float) -> pd.DataFrame:
        """`tidy`'s table for those parameters, unless they have a posterior."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The variance σ² of the error."""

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

    @property
    def largest_rho(self) -> float:
        return self.impact_inputs().resolvent.upper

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
