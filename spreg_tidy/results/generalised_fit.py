"""The fit of a generalised model."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ..covariances.nesting import NestedPart
from ..errors import InputError, check_choice, warn
from ..estimators.covariance.generalised import LaplaceApproximation, latent_variance
from ..estimators.covariance.objective import Objective
from ..families import Family, NegativeBinomial, Observations
from ..families.observations import Working
from ..fields.gls import Gls, Regression
from ..inputs.per_row import numbers_per_row
from ..linalg.dense import leverage
from ..predictors.censored import with_bounds
from ..predictors.engine import Forecast, Plan
from ..tidiers.augment import beside
from ..tidiers.nesting import NestingStructure
from ..tidiers.wording import wording_of
from .covariance_fit import CovarianceFit
from .fit import Whitened, fingerprint

LOW_COUNT = 5.0


class GeneralisedFit(CovarianceFit):
    """Its field observes the working data at the mode of the latent values, with their noise."""

    @cached_property
    def _observations(self) -> Observations:
        """The observed rows, under the family at the estimates."""
        return self.specification.observations.at(self.estimates.theta)

    @property
    def latent(self) -> Array:
        return self.estimates.arrays["mode"]

    @property
    def link(self) -> Array:
        """The observed rows' linear predictor, with their effects and offset."""
        return self.latent + self._observations.offset

    # Fields and plans.

    @cached_property
    def _working(self) -> Working:
        return self._observations.working(self.latent)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """Working data and their noise, for display. A continuous family's own can be wild, so it uses expectations."""
        family = self._observations.family
        if family.is_discrete:
            return self._working.values, self._working.noise
        slope = family.slope(self.link)
        return self.latent + self.residuals / slope, family.variance(self.link) / slope**2

    def _for_all_units(self, values: Array) -> Array:
        spread = np.full(len(self.table.y), np.nan)
        spread[self.table.observed] = values
        return spread

    @property
    def comparable_values(self) -> Array:
        return self._for_all_units(self._linearised[0])

    @property
    def field_values(self) -> Array:
        return self._for_all_units(self._working.values)

    @property
    def noise(self) -> Array:
        return self._working.noise

    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        if y_obs is not None:
            raise InputError("A generalised model cannot take y_obs=: other responses move its mode. Fit it to them.")
        return with_bounds(super()._placed_plan(newdata, w, None, units), self.table)

    def family_for(self, plan: Plan) -> Family:
        rows = plan.rows
        trials = np.ones(len(rows.frame))
        trials[rows.rows] = self.specification.trials(rows)
        return self._observations.family.with_trials(trials)

    # The observed rows.

    @property
    def fitted_values(self) -> Array:
        return self.trend

    @property
    def residuals(self) -> Array:
        return self._observations.residuals(self.latent)

    @property
    def pearson_residuals(self) -> Array:
        return self.residuals / np.sqrt(self._observations.family.variance(self.link))

    @property
    def _row_deviances(self) -> Array:
        return self._observations.deviances(self.latent)

    @property
    def deviance(self) -> float:
        return float(self._row_deviances.sum())

    @cached_property
    def deviances(self) -> tuple[float, float]:
        """Those of the working model. The family's own are both small, since the effects absorb what a mean leaves."""
        designs = (self.specification.observed_design, np.ones((self.nobs, 1)))
        values, noise = self._linearised
        field = self.field if noise is self.noise else self.specification.field(self.estimates.theta, noise)
        fitted, null = (Gls.under(field, Regression(design, values)).deviance for design in designs)
        return fitted, null

    @cached_property
    def whitened(self) -> Whitened:
        """The deviance residuals, and the leverage of an ordinary GLM."""
        family = self._observations.family
        root_weights = family.slope(self.link) / np.sqrt(family.variance(self.link))
        residuals = np.sign(self.residuals) * np.sqrt(np.maximum(self._row_deviances, 0))
        return Whitened(residuals, leverage(root_weights[:, None] * self.specification.observed_design))

    def _fitted_and_residuals(self) -> tuple[Array, Array]:
        return self.link, self.whitened.residuals

    def residuals_of_kind(self, kind: str) -> pd.Series:
        check_choice("kind", kind, ("deviance", "response", "pearson", "standardized"))
        return self.series(self.whitened.residuals) if kind == "deviance" else super().residuals_of_kind(kind)

    def _smoothed_link(self) -> Forecast:
        """Each observed row's latent value, given its own response too."""
        if self.posterior is not None:
            draws = self.posterior.latent
            return Forecast(self.table.data, None, draws.mean(axis=0), draws.std(axis=0), sample=draws)
        # A typical row's own count may tell less of its link than five Poisson cases would.
        if self.estimates.free and np.median(self.noise) > 1 / LOW_COUNT:
            cause = "counts this low" if self._observations.family.is_discrete else "responses this noisy"
            warn(
                f"With {cause} the variances are poorly known, and these limits, which take them as known, "
                "cover less often than they should. Those of fit('bayes') allow for it."
            )
        from_others = np.asarray(self.leave_one_out(None, False).se)
        return Forecast(self.table.data, None, self.latent, (1 / self.noise + from_others**-2.0) ** -0.5)

    def smoothed(self, level: float, with_offset: bool, threshold: object) -> pd.DataFrame:
        link = self._smoothed_link()
        family = self._observations.family if with_offset else self._observations.family.with_trials(1.0)
        offset = self._observations.offset if with_offset else 0.0
        lower, upper = link.limits(level)
        columns = {".fitted": link.fitted, ".lower": lower, ".upper": upper}
        rows = self.table.data.iloc[self.table.rows[self.table.observed]]
        columns = {name: family.mean(eta + offset) for name, eta in columns.items()}
        if threshold is not None:
            limit = family.link_at(numbers_per_row(threshold, rows, "threshold"), len(rows))
            columns[".exceedance"] = link.exceedance(limit - offset)
        has_sizes = self._observations.family.has_trials or np.any(self._observations.offset)
        scale = "rate" if has_sizes and not with_offset else "response"
        wording = replace(wording_of(self, scale), adjective="Smoothed", level=level, threshold=threshold)
        return beside(self, rows, columns, False, wording)

    # Tables, tests and profiles.

    def facts(self) -> dict[str, object]:
        return {"Family": self._observations.family.name, **super().facts()}

    def cautions(self, level: float) -> list[str]:
        notes = super().cautions(level)
        observations = self._observations
        if not observations.family.is_discrete:
            return notes
        if observations.is_censored.any() and not observations.y[~observations.is_censored].all():
            notes.append(
                "A censored count is taken to lie anywhere from 0 to its bound. If zeros are always reported, as some "
                "are here, the censored rows are predicted a little too low."
            )
        if self.posterior is None and "dispersion" in self.estimates.free and np.mean(observations.y == 0) > 0.4:
            notes.append(
                "With so many zeros the dispersion is poorly known, and the coefficients' limits are too narrow unless "
                "the rows are many. Those of fit('bayes') allow for it."
            )
        return [*notes, "Counts are whole numbers, so their prediction intervals may cover more often than they say."]

    def _objective(self, design: Array, offset: Array | float) -> tuple[Objective, float]:
        assert isinstance(self.estimator, LaplaceApproximation)
        shifted = replace(self._observations, offset=self._observations.offset + offset)
        return self.estimator.objective(self.specification, shifted, design), latent_variance(self.specification)

    def nesting_structure(self) -> NestingStructure:
        plain = super().nesting_structure()
        family = self._observations.family
        if not family.is_discrete:
            values = {one.name: self.specification.fixed.get(one.name) for one in family.parameters}
            return replace(plain, parts={**plain.parts, "family": NestedPart(family.name, values)})
        if not isinstance(family, NegativeBinomial):
            return plain
        # The Poisson is the negative binomial whose inverse dispersion is zero.
        held = self.specification.fixed.get("dispersion")
        part = NestedPart("nbinomial", {"dispersion": None if held is None else 1 / held}, switch="dispersion")
        return replace(plain, parts={**plain.parts, "overdispersion": part})

    def comparable(self) -> dict[str, Hashable]:
        # A fit from a file of format 1 has no such fact, and its ML value is not a likelihood.
        coefficients = self.estimates.facts.get("Coefficients") if self.estimates.method == "ml" else None
        return super().comparable() | {
            "their trials": fingerprint(self.specification.trials(self.table.units.take(self.table.observed))),
            "their kind of response": self._observations.family.kind,
            "their choice of coefficients=": coefficients,
        }
