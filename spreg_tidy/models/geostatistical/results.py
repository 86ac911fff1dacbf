"""Results of the models for points and areas."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Seed
from ...errors import InputError, check_choice, quietly
from ...fields.base import JointField
from ...inputs.table import Rows
from ...linalg.basis import is_constant
from ...linalg.dense import leverage
from ...memory import require_memory
from ...predictors.engine import Estimates, Plan
from ...predictors.small_sample import observed_covariance
from ...predictors.variances import standard_errors
from ...tidiers.nesting import Structure
from ...tidiers.summary import estimate_table
from ...tidiers.tables import positive_limits, wald_table
from .. import impacts
from ..profile import Profile
from ..results import Results, influence
from .domain import Domain
from .likelihood import Objective, Regression
from .points import PointDomain
from .search import Search
from .semivariogram import semivariance
from .small_sample import small_sample_adjustment

SMALL_SAMPLE = 150  # rows; with more, plug-in 95% intervals cover over 94%


class CovarianceResults(Results):
    """What the results of linear and generalised models share."""

    @cached_property
    def _domain(self) -> Domain:
        if "approximation" not in self._options:
            return self.model._domain
        ellipse = dict(zip(("rotate", "scale"), self._fit.arrays["ellipse"], strict=True))
        return self.model._domain.approximated(self._options["approximation"], ellipse)

    def _comparable(self) -> dict[str, Hashable]:
        return super()._comparable() | {"their approximation": self._domain.likelihood_kind}

    @property
    def spcov(self) -> pd.Series:
        """The spatial covariance's parameters."""
        return pd.Series({name: self._fit.theta[name] for name in self._domain.spcov}, dtype=float)

    @property
    def randcov(self) -> pd.Series:
        """The variances of the random effects."""
        return pd.Series({name: self._fit.theta[name] for name in self._domain.randcov}, dtype=float)

    @property
    def scale(self) -> float:
        """The spatial variance `de` plus the nugget `ie`."""
        return self._fit.theta["de"] + self._fit.theta["ie"]

    def _new_field(self, theta: dict[str, float]) -> JointField:
        return self._domain.noisy(theta)(self._noise(theta))

    def _conditioning_values(self, y: Array, sites: Any, design: Array) -> Array:
        """What the field observes, for rows with these responses."""
        return y

    def _noise(self, theta: Any) -> Array | None:
        """Variance that the observed units' `_response` has beyond the model's."""
        return None

    @property
    def _variances(self) -> list[str]:
        return self._domain.variances

    def _effect_names(self, kind: str) -> list[str]:
        return [*self._domain.spcov, *self.model._more_parameters] if kind == "spcov" else self._domain.randcov

    @property
    def _coordinates(self) -> Array | None:
        return self._domain.sites.coordinates if isinstance(self._domain, PointDomain) else super()._coordinates

    @cached_property
    def _departures(self) -> Array:
        """The observed units' response less its mean."""
        return (self._response - self._domain.design @ self._fit.beta)[self._table.observed]

    @property
    def _has_local_mean(self) -> bool:
        return not len(self._domain.recipe.lagged)

    def _typical_variance(self, theta: dict[str, float], rows: Rows) -> Array:
        """A random slope's share depends on the row's own covariate."""
        variance = super()._typical_variance(theta, rows)
        for name in [name for name in self._domain.randcov if name not in rows.absent]:
            typical_square = np.mean(self._domain.groups.random[name][1] ** 2)
            variance += theta[name] * (self._table.numbers(name, rows, 1.0) ** 2 - typical_square)
        return variance

    def _placed_plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        return self._domain.plan(self, newdata, w, y_obs, units)

    def _simulate(self, rng: np.random.Generator, size: int) -> Array:
        return self.model._draw(self._domain, self._fit.theta, self._fit.beta, rng, size)

    def _other_effects(self, kind: str, level: float) -> pd.DataFrame:
        names = self._effect_names(kind)
        estimate = np.array([self._fit.theta[name] for name in names])
        errors = standard_errors(self._fit.covariance(names))[len(self._fit.beta) :]
        lower, upper = np.array([self._domain.limits(name) for name in names]).reshape(-1, 2).T
        positive = np.array([self._domain.is_positive(name) for name in names], bool)
        table = positive_limits(wald_table(names, estimate, errors, level), positive, level)
        if "rotate" in names:  # an angle's limits may wrap round
            k = names.index("rotate")
            lower[k] = estimate[k] - np.pi / 2
            upper[k] = estimate[k] + np.pi / 2
        table["conf_high"] = [
            np.inf if name == "range" and self._domain.remote(self._fit.theta | {"range": limit}) else limit
            for name, limit in zip(names, table["conf_high"], strict=True)
        ]
        if "range" in self._fit.free and self._domain.remote(self._fit.theta):  # only their ratio is known
            table.loc[table["term"].isin({"de", "range"} & set(self._fit.free)), ["conf_low", "conf_high"]] = [
                0.0,
                np.inf,
            ]
        limits = {"conf_low": np.maximum(table["conf_low"], lower), "conf_high": np.minimum(table["conf_high"], upper)}
        return table.assign(statistic=np.nan, p_value=np.nan, **limits)

    def _impact_inputs(self) -> impacts.Inputs:
        domain = self._domain
        rows = np.arange(len(self._table.rows))[:, None]
        return impacts.Inputs(
            domain.recipe, domain.spillover(), self._table, rows, self._fit, self._posterior, self._degrees_of_freedom
        )

    @property
    def _design(self) -> Array:
        return self._domain.design

    def _structure(self) -> Structure:
        table = self._table
        parts = self._domain.components(self.model._fixed)
        return Structure(table.index, table.observed, self._design, self.model._offset, parts)

    @cached_property
    def _full_likelihood_fit(self) -> Results:
        options = self._options | {"method": "ml"}
        options.pop("small_sample", None)
        if "coefficients" in options:
            options["coefficients"] = "marginal"
        if options == self._options:
            return self
        with quietly():
            return self.model.fit(**options)

    def _held_coefficient(self, columns: Array, offset: Array) -> float:
        seen = self._table.observed
        objective, variance = self._objective_for(columns[seen], offset[seen])
        search = Search(self._domain, self.model._space(self.model._fixed, variance), variance)
        return -search.run(objective, self._fit.theta).value

    def _cautions(self, level: float) -> list[str]:
        if self._posterior is not None:
            return []
        table = pd.concat(
            [self._other_effects(kind, level) for kind in ("spcov", "randcov")[: 1 + bool(self._domain.randcov)]]
        )
        notes = []
        unbounded = table["term"][np.isinf(table["conf_high"])]
        if len(unbounded):
            notes.append(
                f"The data put no upper limit on {', '.join(unbounded)}, to judge by the likelihood's curvature."
            )
        if table["conf_high"].notna().any():
            notes.append(
                "The covariance's limits are rough unless the data are many. profile_intervals() gives better ones."
            )
        if "range" in self._fit.free and is_constant(self._design).any() and not self._options.get("small_sample"):
            notes.append(
                "The intercept is hard to tell from a spatial effect of long range, so its limits are too narrow. So "
                "are those of any covariate that varies only slowly over the map."
            )
        return notes

    def _facts(self) -> dict[str, Any]:
        held = [name for name, value in self.model._fixed.items() if self._domain.held.get(name) != value]
        return self._domain.facts() | {"Fixed": ", ".join(held) if len(held) < 4 else f"{len(held)} parameters"}

    def _summary_tables(self, level: float) -> list[pd.DataFrame]:
        both = pd.concat(
            [self._effects(kind, level) for kind in ("spcov", "randcov")[: 1 + bool(self._domain.randcov)]]
        )
        held = [name for name, value in self._domain.held.items() if self.model._fixed.get(name) == value]
        covariance = estimate_table(both[~both["term"].isin(held)], "Covariance", level)
        return [*super()._summary_tables(level), covariance.rename(columns={"coef": "estimate"})]

    def _objective_for(self, x: Array, offset: Array | float) -> tuple[Objective, float]:
        """Minus the log-likelihood, and a typical variance, for the observed rows' design `x` plus an `offset`."""
        regression = Regression(x, self._response[self._table.observed] - offset)
        return self._domain.likelihood(regression, self.method == "reml"), regression.variance

    def _profile(self, name: str) -> Profile:
        domain, theta = self._domain, self._fit.theta
        objective, variance = self._objective_for(self._design[self._table.observed], 0.0)
        # A one-parameter space gives this parameter's own axis, with the others at their estimates.
        line = self.model._space({key: value for key, value in theta.items() if key != name}, variance)
        centre = float(line.position(theta)[0])
        lower, upper = (centre - np.pi / 2, centre + np.pi / 2) if name == "rotate" else (*line.lower, *line.upper)

        def natural(x: float) -> float:
            value = line.theta(np.array([x]))[name]
            return 0.0 if x == lower and name in domain.variances else np.inf if x == upper and endless else value

        def llf(x: float) -> float:
            space = self.model._space(self.model._fixed | {name: line.theta(np.array([x]))[name]}, variance)
            return domain.restriction(self.method) - Search(domain, space, variance).run(objective, theta).value

        endless = domain.valid(name)[1] == np.inf
        return Profile(llf, centre, 0.3, lower, upper, natural)

    def varcomp(self) -> pd.DataFrame:
        """Split the variation into the covariates' share, which is the pseudo R², and that of each variance.

        Returns
        -------
        DataFrame
            Each `term` with its `proportion`. They add up to one.
        """
        theta, groups = self._fit.theta, self._domain.groups
        parts = {"de": theta["de"], "ie": theta["ie"]}
        parts |= {name: theta[name] * float(np.mean(groups.random[name][1] ** 2)) for name in self._domain.randcov}
        rest = (1 - self.pseudo_r_squared) / (sum(parts.values()) or 1.0)
        shares = {"covariates": self.pseudo_r_squared} | {name: value * rest for name, value in parts.items()}
        return pd.DataFrame({"term": list(shares), "proportion": list(shares.values())})

    def components(self) -> pd.DataFrame:
        """Split each observed row into its fitted parts. In a linear model they add up to the response.

        Returns
        -------
        DataFrame
            The columns are the mean `fixed`, the spatial error `de`, the nugget `ie`, and each random term.
        """
        theta, seen = self._fit.theta, self._table.observed
        pull, groups = self._field.solve(self._departures), self._domain.groups.take(seen)
        parts = {"ie": self._domain.nugget(theta) * pull}
        for name in self._domain.randcov:
            parts[name] = theta[name] * (groups.loadings(name) @ (groups.loadings(name).T @ pull))
        fixed = (self._domain.design @ self._fit.beta + self.model._offset)[seen]
        spatial = self._smooth(pull) - np.sum(list(parts.values()), axis=0)
        return pd.DataFrame({"fixed": fixed, "de": spatial} | parts, self._table.index[seen])

    def _smooth(self, pull: Array) -> Array:
        """The sum of the random parts, given Σ⁻¹r."""
        return self._departures

    def random_effects(self) -> pd.DataFrame:
        """Predict the effect of each level of each random term.

        Returns
        -------
        DataFrame
            The columns are `term`, `level` and `estimate`.
        """
        table, seen, grouping = self._table, self._table.observed, self._domain.grouping
        pull, groups = self._field.solve(self._departures), self._domain.groups.take(seen)
        frame, rows = table.data.iloc[table.rows[seen]], []
        for term in grouping.terms:
            z = groups.loadings(term.name)
            first = frame.iloc[np.unique(z.indices, return_index=True)[1]]
            levels = first[list(dict.fromkeys(term.factors + grouping.partition))].astype(str).agg(":".join, axis=1)
            values = self._fit.theta[term.name] * (z.T @ pull)
            rows += [(term.name, level, value) for level, value in sorted(zip(levels, values, strict=True))]
        return pd.DataFrame(rows, columns=["term", "level", "estimate"])

    def covmatrix(self) -> pd.DataFrame:
        """The fitted covariance matrix Σ of the observed rows.

        Returns
        -------
        DataFrame
            A row and a column per observed row. It is dense, so it is refused where it would not fit in memory.
        """
        field = self._domain.field(self._fit.theta)
        index = self._table.index[self._table.observed]
        require_memory(3.0 * field.size * self.nobs, f"A dense covariance of {self.nobs:,} rows", "Use spcov instead.")
        return pd.DataFrame(observed_covariance(field), index, index)

    @property
    def _points(self) -> PointDomain:
        if not isinstance(self._domain, PointDomain):
            raise InputError("An areal covariance is no function of distance. Use covmatrix(), or fit a point model.")
        return self._domain

    def semivariogram(
        self, bins: int = 15, cutoff: float | None = None, robust: bool = False, max_sites: int = 10_000, seed: Seed = 0
    ) -> pd.DataFrame:
        """A point model's empirical semivariogram beside its fitted one, with any fitted anisotropy undone.

        Parameters
        ----------
        bins
            The number of distance classes, which are equally wide.
        cutoff
            The greatest distance between the sites of a pair. The default is half the greatest of all, and
            `attrs["cutoff"]` has the one that was used.
        robust
            Whether to use Cressie and Hawkins' estimator, which outliers sway less.
        max_sites
            With more sites than this, a random sample of so many is used.
        seed
            For that sample.

        Returns
        -------
        DataFrame
            A row per bin: its `lower` and `upper` ends, the mean distance `dist`, the semivariance `gamma` and the
            number of pairs `np`. The fitted semivariance is `.fitted`.
        """
        table = self._points.semivariogram(self._response, self._fit.theta, bins, cutoff, robust, max_sites, seed)
        table[".fitted"] = self.covariance_curve(table["dist"].fillna(table["upper"]))["gamma"]
        return table

    def covariance_curve(self, distances: Any = None) -> pd.DataFrame:
        """A point model's fitted covariance as a function of distance.

        Parameters
        ----------
        distances
            Under anisotropy they run along the long axis. The default is 200 of them, from zero to about half the
            data's extent.

        Returns
        -------
        DataFrame
            The `covariance` and the semivariance `gamma` at each `dist`.
        """
        domain = self._points
        h = np.linspace(0, domain.extent[1] / 2, 200) if distances is None else np.atleast_1d(distances).astype(float)
        gamma = semivariance(domain.kernel(self._fit.theta), h)
        return pd.DataFrame({"dist": h, "covariance": self.scale - gamma, "gamma": gamma})


class LinearResults(CovarianceResults):
    """A fitted `PointLM` or `ArealLM`. `fittedvalues` is Xβ, plus any offset."""

    @property
    def objective(self) -> float:
        """What the estimator minimised: −2 `llf`, or the semivariogram method's criterion."""
        return float(self._fit.arrays.get("objective", -2 * self.llf))

    @property
    def _residuals(self) -> Array:
        return self._departures

    @cached_property
    def _estimates(self) -> Estimates:
        if not self._options.get("small_sample"):
            return super()._estimates
        return replace(super()._estimates, small_sample=small_sample_adjustment(self._domain, self._fit))

    def _cautions(self, level: float) -> list[str]:
        notes = super()._cautions(level)
        could_adjust = np.isfinite(self.llf) and self._domain.likelihood_kind is None and bool(self._fit.free)
        if could_adjust and self.nobs <= SMALL_SAMPLE and not self._options.get("small_sample"):
            notes.append(
                f"With {self.nobs} rows, tests and prediction intervals that take the covariance as known are a little "
                "too bold. fit('reml', small_sample=True) allows for its estimation."
            )
        return notes

    @cached_property
    def _deviances(self) -> tuple[float, float]:
        y = self._response[self._table.observed]
        columns = np.c_[self._departures, y - y.mean(), np.ones(len(y))]
        gram = columns.T @ self._field.solve(columns)
        return float(gram[0, 0]), float(gram[1, 1] - gram[1, 2] ** 2 / gram[2, 2])

    @cached_property
    def _whitened(self) -> tuple[Array, Array]:
        """Pearson residuals and leverage."""
        basis = Regression(self._domain.design[self._table.observed], self._departures).columns[:, :-1]
        white = self._field.whiten(np.column_stack([self._residuals, basis]))
        return white[:, 0], leverage(white[:, 1:])

    def _diagnostics(self) -> dict[str, Array]:
        columns = {".fitted": self.fittedvalues.to_numpy(), ".resid": self._residuals}
        return columns | influence(*self._whitened, len(self._fit.beta))

    def residuals(self, kind: str = "response") -> pd.Series:
        """The observed rows' departures from Xβ.

        Parameters
        ----------
        kind
            `"response"` gives y − Xβ, `"pearson"` multiplies that by the symmetric root of Σ⁻¹, which removes its
            correlation, and `"standardized"` also allows for each row's leverage.

        Returns
        -------
        Series
            One value per observed row.
        """
        check_choice("kind", kind, ("response", "pearson", "standardized"))
        if kind == "response":
            return self.resid
        return self._series(self._whitened[0] if kind == "pearson" else self._diagnostics()[".std_resid"])
