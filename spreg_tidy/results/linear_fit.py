"""The fits of the linear models for points and areas, robust or not."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ..covariances.sites import Sites
from ..errors import InputError
from ..estimators.covariance.gaussian import Reml, likelihood_of
from ..estimators.covariance.objective import Objective
from ..estimators.covariance.robust import Influence, RobustReml
from ..fields.base import JointField
from ..fields.gls import Regression
from ..fields.robust import RobustField
from ..inputs.per_row import numbers_per_row
from ..linalg.dense import leverage
from ..parameters import Values
from ..predictors.conditional import BP
from ..predictors.engine import PlugIn
from ..predictors.smoothing import Smoothing
from ..tidiers.augment import beside
from ..tidiers.predictive import predict
from ..tidiers.wording import wording_of
from .covariance_fit import CovarianceFit
from .fit import Whitened
from .small_sample import small_sample_adjustment

SMALL_SAMPLE = 150  # rows; with more, plug-in 95% intervals cover over 94%


class LinearFit(CovarianceFit):
    """Its residuals are the departures from Xβ."""

    @property
    def residuals(self) -> Array:
        return self.table.y[self.table.observed] - self.trend

    @cached_property
    def plug_in(self) -> PlugIn:
        plain = super().plug_in
        if isinstance(self.estimator, Reml) and self.estimator.small_sample:
            return replace(plain, small_sample=small_sample_adjustment(self.specification, self.estimates))
        return plain

    def cautions(self, level: float) -> list[str]:
        notes = super().cautions(level)
        could_adjust = (
            np.isfinite(self.llf) and self.specification.likelihood_kind is None and bool(self.estimates.free)
        )
        if could_adjust and self.nobs <= SMALL_SAMPLE and self.plug_in.small_sample is None:
            notes.append(
                f"With {self.nobs} rows, tests and prediction intervals that take the covariance as known are a little "
                "too bold. fit('reml', small_sample=True) allows for its estimation."
            )
        return notes

    def smoothed(self, level: float, threshold: object) -> pd.DataFrame:
        if self.specification.noise is None:
            raise InputError(
                "Without known_variance= each response is its row's true value, and there is nothing to smooth. For "
                "the signal without the nugget, see components()."
            )
        units = np.arange(len(self.table.rows))
        result = predict(self, self.own_plan(units), Smoothing(BP()), se=True)
        assert result.se is not None
        lower, upper = result.limits(level)
        columns = {".fitted": result.fitted, ".se_fit": result.se, ".lower": lower, ".upper": upper}
        if threshold is not None:
            columns[".exceedance"] = result.exceedance(numbers_per_row(threshold, result.frame, "threshold"))
        wording = replace(wording_of(self, "link"), adjective="Smoothed", level=level, threshold=threshold)
        return beside(self, result.frame, columns, False, wording)

    @cached_property
    def deviances(self) -> tuple[float, float]:
        y = self.field_values[self.table.observed]
        columns = np.c_[self.departures, y - y.mean(), np.ones(len(y))]
        gram = columns.T @ self.field.solve(columns)
        return float(gram[0, 0]), float(gram[1, 1] - gram[1, 2] ** 2 / gram[2, 2])

    @cached_property
    def whitened(self) -> Whitened:
        basis = Regression(self.specification.observed_design, self.departures).basis
        white = self.field.whiten(np.column_stack([self.residuals, basis]))
        return Whitened(white[:, 0], leverage(white[:, 1:]))

    def _objective(self, design: Array, offset: Array | float) -> tuple[Objective, float]:
        regression = Regression(design, self.field_values[self.table.observed] - offset)
        return likelihood_of(self.specification, regression, self.estimates.method == "reml"), regression.variance


class RobustFit(LinearFit):
    """Robust kriging is ordinary kriging, under a working covariance, of data whose outliers are drawn in."""

    @property
    def _influence(self) -> Influence | None:
        return self.estimator.influence if isinstance(self.estimator, RobustReml) else None

    @property
    def robustness_weights(self) -> Array:
        return self.estimates.arrays.get("weights", np.ones(self.nobs))

    @cached_property
    def field_values(self) -> Array:
        values = self.specification.response
        if self._influence is not None:
            trend = self.specification.observed_design @ self.estimates.beta
            values[self.table.observed] = trend + self.estimates.arrays["departures"]
        return values

    def conditioning_values(self, y: Array, sites: Sites, design: Array) -> Array:
        """Outliers among the responses in `y_obs` are drawn in too, about the fit's own trend."""
        influence = self._influence
        if influence is None or not len(y):
            return y
        kernel = self.points.covariance.kernel(self.estimates.theta)
        gamma = kernel.between(sites, sites)
        trend = design @ self.estimates.beta
        nuggets = kernel.nugget * sites.nugget_shares
        u = influence.effects(gamma, nuggets, design[:, :0], y - trend, np.ones(len(y))).u
        return trend + gamma @ u + influence.working_nugget(1.0) * nuggets * u

    def new_field(self, theta: Values) -> JointField:
        field = self.points.field(theta)
        influence = self._influence
        if influence is None:
            return field
        nugget = self.covariance.nugget(theta)
        return RobustField(field, influence.working_nugget(nugget) - nugget, influence.excess(nugget))

    def diagnostics(self) -> dict[str, Array]:
        return super().diagnostics() | {".robustness_weight": self.robustness_weights}
