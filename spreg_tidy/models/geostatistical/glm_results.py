"""Results of the generalised models."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import InputError, check_choice, check_level, warn
from ...linalg.dense import leverage
from ...predictors.engine import Forecast, Plan
from ...tidiers.augment import beside
from ...tidiers.nesting import Component, Structure
from ...validation.loo import leave_one_out
from ..results import fingerprint, influence
from .count_fit import count_objective, typical_variance
from .families import Poisson
from .likelihood import Gls, Objective, Regression
from .results import CovarianceResults

LOW_COUNT = 5.0


class GeneralisedResults(CovarianceResults):
    """A fitted `PointGLM` or `ArealGLM`. `fittedvalues` is Xβ plus any offset; `fitted_link` has the effects too."""

    @property
    def dispersion(self) -> float:
        """Of the negative binomial; 1 for the other families."""
        return self._fit.theta.get("dispersion", 1.0)

    @property
    def _link(self) -> Array:
        return self._fit.arrays["mode"] + self.model._counts.offset

    @property
    def fitted_link(self) -> pd.Series:
        """The observed rows' linear predictor, with their spatial and random effects and offset."""
        return self._series(self._link)

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ plus any offset, for the observed rows and on the scale of the link."""
        return self._series((self._domain.design @ self._fit.beta + self.model._offset)[self._table.observed])

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        return self.model._counts.working(self._fit.theta, self._fit.arrays["mode"])

    def _on_units(self, values: Array) -> Array:
        out = np.full(len(self._table.y), np.nan)
        out[self._table.observed] = values
        return out

    @property
    def _response(self) -> Array:
        return self._on_units(self._working[0])

    def _noise(self, theta: Any) -> Array | None:
        # A posterior draw brings its own latent values, which carry no noise.
        return self._working[1] if theta == self._fit.theta else None

    def _smooth(self, pull: Array) -> Array:
        return self._departures - self._working[1] * pull

    def _placed_plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        if y_obs is not None:
            raise InputError("A generalised model cannot take y_obs=: other counts move its mode. Fit it to them.")
        return super()._placed_plan(newdata, w, None, units)

    def _observation(self, plan: Plan) -> Poisson:
        family = self.model._family(self._fit.theta, plan.rows)
        trials = np.ones(len(plan.rows.frame))
        trials[plan.rows.rows] = family.trials
        return replace(family, trials=trials)

    @property
    def _family(self) -> Poisson:
        return self.model._counts.at(self._fit.theta)

    @property
    def _residuals(self) -> Array:
        return self.model._counts.y - self._family.mean(self._link)

    @property
    def deviance(self) -> float:
        """The family's deviance, about the mean that `fitted_link` gives."""
        return float(self._family.deviances(self.model._counts.y, self._link).sum())

    @cached_property
    def _deviances(self) -> tuple[float, float]:
        """Those of the working model. The family's own are both small, since the effects absorb what a mean leaves."""
        seen = self._table.observed
        designs = (self._domain.design[seen], np.ones((self.nobs, 1)))
        fitted, null = (Gls.under(self._field, Regression(x, self._working[0])).deviance for x in designs)
        return fitted, null

    def residuals(self, kind: str = "deviance") -> pd.Series:
        """The observed rows' departures from the mean that `fitted_link` gives.

        Parameters
        ----------
        kind
            `"deviance"`, `"response"` (the count less its mean), `"pearson"` (that over its standard deviation) or
            `"standardized"` (which allows for leverage).

        Returns
        -------
        Series
            One value per observed row.
        """
        check_choice("kind", kind, ("deviance", "response", "pearson", "standardized"))
        if kind == "standardized":
            return self._series(self._diagnostics()[".std_resid"])
        if kind == "deviance":
            squares = np.maximum(self._family.deviances(self.model._counts.y, self._link), 0)
            return self._series(np.sign(self._residuals) * np.sqrt(squares))
        return self.resid / (np.sqrt(self._family.variance(self._link)) if kind == "pearson" else 1.0)

    def _diagnostics(self) -> dict[str, Array]:
        family, link, deviance = self._family, self._link, self.residuals().to_numpy()
        root = family.slope(link) / np.sqrt(family.variance(link))
        hat = leverage(root[:, None] * self._domain.design[self._table.observed])
        return {".fitted": link, ".resid": deviance} | influence(deviance, hat, len(self._fit.beta))

    @property
    def _has_low_counts(self) -> bool:
        """Whether a typical row's own count tells less of its link than five Poisson cases would."""
        return bool(np.median(self._working[1]) > 1 / LOW_COUNT)

    def _cautions(self, level: float) -> list[str]:
        notes = super()._cautions(level)
        if self._posterior is None and "dispersion" in self._fit.free and np.mean(self.model._counts.y == 0) > 0.4:
            notes.append(
                "With so many zeros the dispersion is poorly known, and the coefficients' limits are too narrow unless "
                "the rows are many. Those of fit('bayes') allow for it."
            )
        return [*notes, "Counts are whole numbers, so their prediction intervals may cover more often than they say."]

    def smoothed(self, level: float = 0.95, offset: bool = False) -> pd.DataFrame:
        """Each observed row's own rate or probability, as a disease map shows it.

        Unlike a prediction, it uses the row's own count as well as its neighbours'.

        Parameters
        ----------
        level
            The coverage of the intervals, such as 0.95.
        offset
            Include the offset and the trials, which gives expected counts.

        Returns
        -------
        DataFrame
            The observed rows, with `.fitted`, `.lower` and `.upper`.
        """
        check_level(level)
        counts, table = self.model._counts, self._table
        if self._posterior is None and self._fit.free and self._has_low_counts:
            warn(
                "With counts this low the variances are poorly known, and these limits, which take them as known, "
                "cover less often than they should. Those of fit('bayes') allow for it."
            )
        if self._posterior is not None:
            draws = self._posterior.latent
            link = Forecast(table.data, None, draws.mean(axis=0), None, sample=draws)
        else:
            variance = 1 / (1 / self._working[1] + np.asarray(leave_one_out(self).se) ** -2.0)
            link = Forecast(table.data, None, self._fit.arrays["mode"], np.sqrt(variance))
        family, shift = (self._family, counts.offset) if offset else (replace(self._family, trials=1.0), 0.0)
        values = [family.mean(eta + shift) for eta in (link.fitted, *link.limits(level))]
        columns = dict(zip((".fitted", ".lower", ".upper"), values, strict=True))
        return beside(self, table.data.iloc[table.rows[table.observed]], columns, False)

    @property
    def _coefficients(self) -> str:
        return self._options.get("coefficients", "mode")

    def _objective_for(self, x: Array, offset: Array | float) -> tuple[Objective, float]:
        counts = self.model._counts
        shifted = replace(counts, offset=counts.offset + offset)
        return count_objective(self._domain, shifted, self.method, self._coefficients, x), typical_variance(
            self._domain, counts
        )

    def _structure(self) -> Structure:
        plain = super()._structure()
        if self.model.family != "nbinomial":
            return plain
        # The Poisson is the negative binomial whose inverse dispersion is zero.
        held = self.model._fixed.get("dispersion")
        part = Component("nbinomial", {"dispersion": held and 1 / held}, None, "dispersion")
        return replace(plain, parts={**plain.parts, "overdispersion": part})

    def _comparable(self) -> dict[str, Hashable]:
        # A fit from a file of format 1 has no such fact, and its ML value is not a likelihood.
        form = self._fit.facts.get("Coefficients") if self.method == "ml" else None
        trials = fingerprint(np.broadcast_to(self._family.trials, self.nobs))
        return super()._comparable() | {
            "their trials": trials,
            "their kind of response": "proportions" if self.model.family == "binomial" else "counts",
            "their choice of coefficients=": form,
        }

    def _facts(self) -> dict[str, Any]:
        return {"Family": self.model.family} | super()._facts()
