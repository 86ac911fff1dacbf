"""What every fitted model has, whatever its family."""

import hashlib
from abc import abstractmethod
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, check_choice, check_level, count
from ..predictors.variances import standard_errors
from ..tidiers import augment, predictive, tables
from ..tidiers.anova import anova
from ..tidiers.effects import marginal_effect
from ..tidiers.nesting import Structure
from ..tidiers.summary import Summary, estimate_table
from ..validation.loo import loocv
from ..validation.run import cross_validate
from . import drawing, impacts, inspection, restrictions
from .bayes import criteria
from .bayes.posterior import quantile_table
from .fitted import FittedModel
from .members import lacking_member
from .prediction import Prediction
from .profile import Profile, profile_intervals

_POSTERIOR = {"coef": "mean", "estimate": "mean", "std err": "sd"}


def fingerprint(values: Array) -> str:
    """Equal for the same numbers in any order."""
    return hashlib.sha1(np.sort(values, axis=None).astype(np.float32).tobytes()).hexdigest()


class Results(FittedModel):
    """A fitted model, as `fit` and `load` return it. It never changes, and each attribute is a fresh copy."""

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results: {self.model.formula}, {count(self.nobs, 'observation')}>"

    # What each family supplies.

    @abstractmethod
    def _diagnostics(self) -> dict[str, Array]: ...

    @abstractmethod
    def _simulate(self, rng: np.random.Generator, size: int) -> Array: ...

    @abstractmethod
    def _other_effects(self, kind: str, level: float) -> pd.DataFrame: ...

    @abstractmethod
    def _effect_names(self, kind: str) -> list[str]:
        """The parameters that `tidy` lists as `"spcov"` or `"randcov"`."""

    @abstractmethod
    def _impact_inputs(self) -> impacts.Inputs: ...

    @abstractmethod
    def _profile(self, name: str) -> Profile: ...

    @abstractmethod
    def _held_coefficient(self, columns: Array, offset: Array) -> float:
        """The highest log-likelihood if the design is `columns`, and `offset` is added to its mean."""

    @property
    @abstractmethod
    def _design(self) -> Array:
        """In the working basis, for every unit."""

    @abstractmethod
    def _structure(self) -> Structure: ...

    @property
    @abstractmethod
    def _deviances(self) -> tuple[float, float]:
        """Of the fit, and of a constant mean under the same covariance."""

    @property
    @abstractmethod
    def _residuals(self) -> Array:
        """Of the observed units."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The variance σ² of the error."""

    @property
    def _spatial_params(self) -> list[str]:
        """The names in `params` after the coefficients."""
        return []

    def _facts(self) -> dict[str, Any]:
        return {}

    def _cautions(self, level: float) -> list[str]:
        """For the summary: where its tests and limits should not be taken at face value."""
        return []

    def _summary_tables(self, level: float) -> list[pd.DataFrame]:
        return [estimate_table(self._effects("fixed", level), "", level)]

    # Estimates.

    @property
    def params(self) -> pd.Series:
        """The coefficients, then `rho` and `lambda` where the model has them."""
        values = np.r_[self._reported.beta, [self._fit.theta[name] for name in self._spatial_params]]
        return pd.Series(values, index=[*self.model.exog_names, *self._spatial_params])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates in `params`.

        Returns
        -------
        DataFrame
            A row and a column per parameter. Those of a fixed parameter are zero.
        """
        names = self.params.index
        return pd.DataFrame(self._reported.covariance(self._spatial_params), names, names)

    def _effects(self, kind: str, level: float) -> pd.DataFrame:
        if kind == "impacts":
            return self.impacts(level=level)
        if self._posterior is not None:
            names = self._spatial_params if kind == "fixed" else self._effect_names(kind)
            columns = [self._posterior.beta[:, : None if kind == "fixed" else 0], *map(self._posterior.values, names)]
            table = quantile_table(self.params.index if kind == "fixed" else names, np.column_stack(columns), level)
            return table.assign(std_error=table["std_error"].where(table["conf_low"] < table["conf_high"]))
        if kind != "fixed":
            return self._other_effects(kind, level)
        params = self.params
        errors = standard_errors(self.cov_params().to_numpy())
        df = self._degrees_of_freedom(self.model._basis.transform)
        return self._within_range(tables.wald_table(params.index, params.to_numpy(), errors, level, df))

    def _within_range(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table from `wald_table`, with the limits of bounded parameters cut to their ranges."""
        return table

    def _degrees_of_freedom(self, contrasts: Array) -> Array | None:
        """For combinations of the working coefficients; None where tests use the normal distribution."""
        adjustment = self._estimates.small_sample
        return None if adjustment is None else adjustment.degrees_of_freedom(contrasts)

    def _column(self, name: str, level: float = 0.95) -> pd.Series:
        return pd.Series(self._effects("fixed", level)[name].to_numpy(), self.params.index)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for fixed parameters."""
        return self._column("std_error")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided, from the normal distribution, or from t after `small_sample=True`."""
        return self._column("p_value")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for `params`.

        Parameters
        ----------
        alpha
            One minus the coverage, so that 0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            A row per parameter, with the lower limit in column 0 and the upper in column 1, as in statsmodels.
        """
        check_level(alpha, "alpha")
        return pd.DataFrame({0: self._column("conf_low", 1 - alpha), 1: self._column("conf_high", 1 - alpha)})

    @property
    def _full_likelihood_fit(self) -> "Results":
        """The fit whose likelihood is at its maximum in the coefficients."""
        return self

    @property
    def _likelihood_advice(self) -> str:
        """What to do about a fit without a likelihood."""
        if self._options.get("tuning") is not None:
            return "A robust fit solves equations instead; leave out tuning= to get one."
        if self._posterior is not None:
            return "Its posterior is in tidy(conf_int=True), waic() and psis_loo(); or fit with method='ml'."
        return f"It was made by method={self.method!r}; fit with method='ml'."

    # Fit statistics.

    @property
    def method(self) -> str:
        """The name of the estimator, as `fit` takes it."""
        return self._fit.method

    @property
    def converged(self) -> bool:
        """Whether the search or the sampler converged."""
        return self._fit.converged

    @property
    def nobs(self) -> int:
        """The number of observed responses."""
        return int(self._table.observed.sum())

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for estimators that have none."""
        return self._fit.llf

    @property
    def _k(self) -> int:
        return len(self._fit.free) + (0 if self.method == "reml" else len(self._fit.beta))

    @property
    def aic(self) -> float:
        """Akaike's information criterion. After REML it does not count the coefficients."""
        return -2 * self.llf + 2 * self._k

    @property
    def aicc(self) -> float:
        """The AIC with a correction for few rows."""
        room = self.nobs - self._k - 1
        return -2 * self.llf + 2 * self.nobs * self._k / room if room > 0 else np.nan

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return -2 * self.llf + self._k * float(np.log(self.nobs))

    @property
    def deviance(self) -> float:
        """r'Σ⁻¹r for a Gaussian model, and the family's deviance for a generalised one."""
        return self._deviances[0]

    @property
    def pseudo_r_squared(self) -> float:
        """The share of the deviance of a constant mean, under the same covariance, that the fit removes."""
        deviance, null = self._deviances
        return 1 - deviance / null if null > 0 else np.nan

    @property
    def pseudo_r_squared_adj(self) -> float:
        """The pseudo R², adjusted for the number of coefficients."""
        intercept = bool({"Intercept", "const"} & set(self.model.exog_names))
        return 1 - (1 - self.pseudo_r_squared) * (self.nobs - intercept) / (self.nobs - len(self._fit.beta))

    def _statistics(self) -> dict[str, Any]:
        values: list[Any] = [
            self.nobs,
            len(self._fit.beta),
            len(self._fit.free),
            self.llf,
            self.aic,
            self.aicc,
            self.bic,
        ]
        values += [self.deviance, self.pseudo_r_squared, self.scale, self.method, self.converged]
        return dict(zip(tables.GLANCE, values, strict=True))

    def _comparable(self) -> dict[str, Hashable]:
        table = self._table
        restricted = fingerprint(self._columns[table.observed]) if self.method == "reml" else None
        return {
            "their responses": fingerprint(table.y[table.observed]),
            "their method": self.method,
            "their fixed effects, which REML cannot compare": restricted,
        }

    @property
    def _columns(self) -> Array:
        """The design as the user knows it."""
        recipe = self.model._recipe
        x = self._table.x
        return recipe.columns(x, x[:, :0] if not len(recipe.lagged) else self._links @ x[:, recipe.lagged])

    # Rows.

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, self._table.index[self._table.observed], copy=True)

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`, for the observed rows."""
        return self._series(self._residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """y − ε̂ in the econometric models, and Xβ in the others."""
        return self._series(self._table.y[self._table.observed] - self._residuals)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame that the model was given."""
        return self._table.data.copy()

    @property
    def covariates(self) -> list[Any]:
        """The columns that the right side of the formula uses."""
        return list(self._table.terms.columns)

    @property
    def newdata(self) -> pd.DataFrame:
        """The rows of the data that lack only the response."""
        return self._table.data.iloc[self._table.rows[~self._table.observed]].copy()

    def predict(
        self,
        newdata: Any = None,
        predictor: Any = None,
        *,
        w: Any = None,
        y_obs: Any = None,
        units: str = "auto",
        scale: str = "link",
        effects: Any = None,
        alpha: Any = None,
    ) -> pd.Series:
        """Predict the response. For errors and intervals too, see `augment`.

        Parameters
        ----------
        newdata
            The rows to predict. By default they are the fit's own. Their response is never read.
        predictor
            What to condition on: a name such as `"KP2"`, a conditioning set (`"X"`, `"XW"` or `"XWy"`) or a
            `Predictor`. The default, BP, uses every observed response.
        w
            Weights that link the new units to the fit's, or that cover another region. By default the fit's own graph
            or rule links them.
        y_obs
            Responses to condition on in place of the fit's: a column name, a Series, or one value per row of `newdata`.
        units
            Whether the rows of `newdata` are `"new"` units or the `"same"` as the fit's. With `"auto"`, their labels
            and geometry decide.
        scale
            For a generalised model, `"link"` gives the linear predictor and `"response"` gives counts or proportions.
        effects
            Spatial and random effects to add to an expected value, where they are otherwise zero: a number, a value per
            row, or an array of draws × rows.
        alpha
            Another name for `effects`. It is not a significance level.

        Returns
        -------
        Series
            One value per row, which is NaN where the row lacks a covariate.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df[:44]).fit()
        >>> res.predict(df[44:], "KP2").round(1).tolist()
        [40.7, 11.3, 23.3, 38.9, 27.0]
        """
        effects = predictive.given_effects(effects, alpha)
        predictive.warn_of_logged_response(self, scale)
        result = predictive.predict(self, self._plan(newdata, w, y_obs, units), predictor, scale=scale, effects=effects)
        return pd.Series(result.fitted, result.frame.index)

    def get_prediction(
        self,
        newdata: Any = None,
        predictor: Any = None,
        *,
        parameter_uncertainty: bool = True,
        w: Any = None,
        y_obs: Any = None,
        units: str = "auto",
        scale: str = "link",
    ) -> Prediction:
        """Predict in the manner of statsmodels, with limits for a new observation and for the expected value.

        Parameters
        ----------
        newdata
            The rows to predict. By default they are the fit's own. Their response is never read.
        predictor
            What to condition on: a name such as `"KP2"`, a conditioning set (`"X"`, `"XW"` or `"XWy"`) or a
            `Predictor`. The default, BP, uses every observed response.
        parameter_uncertainty
            Whether the errors include the share that comes from estimating the parameters.
        w
            Weights that link the new units to the fit's, or that cover another region. By default the fit's own graph
            or rule links them.
        y_obs
            Responses to condition on in place of the fit's: a column name, a Series, or one value per row of `newdata`.
        units
            Whether the rows of `newdata` are `"new"` units or the `"same"` as the fit's. With `"auto"`, their labels
            and geometry decide.
        scale
            For a generalised model, `"link"` gives the linear predictor and `"response"` gives counts or proportions.

        Returns
        -------
        Prediction
            Its `summary_frame()` has all of them in one table.
        """
        plan = self._plan(newdata, w, y_obs, units)
        predictive.warn_of_logged_response(self, scale)
        return Prediction(self, plan, predictor, parameter_uncertainty=parameter_uncertainty, scale=scale)

    def impacts(self, *, level: float = 0.95, per_unit: bool = False, by: str = "column") -> pd.DataFrame:
        """What a unit change in each covariate does to the expected response, or for counts to its link.

        `direct` is the effect on the unit itself, feedback included; `indirect` that of the same change
        in all the other units; `total` their sum.

        Parameters
        ----------
        level
            The coverage of the intervals, such as 0.95.
        per_unit
            In place of the averages, give a row per term and unit, with geometry, for mapping. Each effect is then a
            column beside its `_se`, and `outgoing` is the unit's effect on all the others.
        by
            `"column"` changes each column of the design alone. `"variable"` changes each column of the data, in all the
            terms that it enters, and averages the slope over the data; a factor has a row for each level, against its
            first. Only that makes sense for powers, splines and interactions.

        Returns
        -------
        DataFrame
            A row per `term` and `effect`, with its estimate, standard error, test and limits.

        Examples
        --------
        >>> import spreg_tidy as st
        >>> df = st.datasets.load("columbus")
        >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
        >>> res.impacts().set_index(["term", "effect"])["estimate"]["INC"].round(2).to_dict()
        {'direct': -1.1, 'indirect': -0.72, 'total': -1.82}
        """
        check_level(level)
        check_choice("by", by, ("column", "variable"))
        return impacts.impacts(self._impact_inputs(), level, per_unit, by)

    def specification_tests(self) -> pd.DataFrame:
        """Test an econometric model's specification. Other fits raise an error that says what to use.

        Returns
        -------
        DataFrame
            A row per `test`, with its `statistic`, `df`, `p_value`, any `estimate`, and its `null` hypothesis in words.
        """
        raise InputError(
            f"The specification tests concern the econometric models, not {type(self.model).__name__}. Test its "
            "covariance with anova(small, large) or profile_intervals(), or run the tests on OLS with the same formula."
        )

    def __getattr__(self, name: str) -> Any:
        """Say which fits have a member that this one lacks."""
        if hasattr(type(self), name):  # a property that raised AttributeError itself: let it say why
            return object.__getattribute__(self, name)
        raise lacking_member(name, type(self.__dict__.get("model")).__name__)

    def save(self, path: Any) -> None:
        """Write the fit and its data to one file, which `spreg_tidy.load` opens. It holds no pickle.

        A column that the file cannot hold as it is gets converted, with a warning.

        Parameters
        ----------
        path
            Where to write. A file that is already there is replaced, and keeps its permissions.
        """
        from .saving.writing import save

        save(self, path)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit on one page.

        Parameters
        ----------
        alpha
            One minus the coverage, so that 0.05 gives 95% intervals.

        Returns
        -------
        Summary
            Print it, show it in a notebook, or call its `as_html()` or `as_latex()`.
        """
        check_level(alpha, "alpha")
        table, fit = self._table, self._fit
        facts: dict[str, Any] = {"Observations": self.nobs, "Missing responses": len(table.rows) - self.nobs or ""}
        facts |= {"Rows dropped": len(table.data) - len(table.rows) or "", "Method": fit.method.upper()}
        facts |= {**fit.facts, **self._facts()}
        notes = [*fit.notes, *self._cautions(1 - alpha)]
        for weights in self.model._weights:
            facts |= weights.facts
            notes += weights.notes
        facts["Converged"] = "yes" if fit.converged else "no"
        facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "AICc": self.aicc, "BIC": self.bic}
        facts |= {"Pseudo R-squared": self.pseudo_r_squared}
        title = f"{type(self.model).__name__}: {self.model._title}"
        shown = self._summary_tables(1 - alpha)
        if self._posterior is not None:
            shown = [
                part.rename(columns=_POSTERIOR).join(self._posterior.diagnostics()).rename_axis(part.index.name)
                for part in shown
            ]
        return Summary(title, table.formula, facts, shown, notes)

    _wald = restrictions.test_of
    wald_test = restrictions.wald_test
    profile_intervals = profile_intervals
    anova = anova
    loocv = loocv
    marginal_effect = marginal_effect
    posterior_predict = predictive.posterior_predict
    posterior_draws = criteria.posterior_draws
    waic = criteria.waic
    psis_loo = criteria.psis_loo
    to_arviz = criteria.to_arviz
    rows = inspection.rows
    prediction_weights = inspection.prediction_weights
    cross_validate = cross_validate
    plot = drawing.plot
    tidy = tables.tidy
    glance = tables.glance
    simulate = augment.simulate
    augment = augment.augment


def influence(standardized: Array, hat: Array, p: int) -> dict[str, Array]:
    """Leverage, Cook's distance and standardised residuals; NaN where a row is fitted perfectly."""
    room = np.where(hat < 1 - 1e-10, 1 - hat, np.nan)
    std = standardized / np.sqrt(room)
    return {".hat": hat, ".cooksd": std**2 * hat / (max(p, 1) * room), ".std_resid": std}
