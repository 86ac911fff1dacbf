"""What the results of every model offer."""

import copy
from collections.abc import Hashable
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import FilePath
from ..errors import InputError, check_choice, check_level, count
from ..predictors.base import PredictorLike
from ..saving.writing import save
from ..specifications.base import HasSpecification, Specification
from ..tidiers import augment, predictive, tables
from ..tidiers.aggregate import aggregate
from ..tidiers.anova import anova
from ..tidiers.card import card_html
from ..tidiers.effects import marginal_effect
from ..tidiers.scenario import scenario
from ..tidiers.summary import Summary
from ..validation.loo import loocv
from ..validation.loo_frame import augment_loo
from ..validation.run import cross_validate
from . import criteria, drawing, inspection, restrictions
from .cards import fit_card
from .fit import BaseFit
from .learned import learned_table
from .members import lacking_member
from .prediction import Prediction
from .profile import profile_intervals
from .summary import summary_of


class FittedBy(HasSpecification, Protocol):
    """The model whose `fit` made some results."""

    @property
    def formula(self) -> str: ...

    def __getattr__(self, name: str) -> Any: ...


class Results:
    """A fitted model, as `fit` and `load` return it. It never changes, and each attribute is a fresh copy."""

    model: FittedBy
    _fit: BaseFit

    def __init__(self, model: FittedBy, fit: BaseFit) -> None:
        vars(self).update(model=model, _fit=fit)

    def __spreg_fit__(self) -> BaseFit:
        return self._fit

    def __spreg_specification__(self) -> Specification:
        return self._fit.specification

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results do not change, so {name!r} cannot be set. Fit again, with fixed= if need be.")

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} results: {self.model.formula}, {count(self.nobs, 'observation')}>"

    def _repr_html_(self) -> str | None:
        return card_html(lambda: fit_card(self._fit, type(self.model).__name__))

    # Estimates.

    @property
    def params(self) -> pd.Series:
        """The coefficients, then `rho` and `lambda` where the model has them."""
        return self._fit.params

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates in `params`.

        Returns
        -------
        DataFrame
            A row and a column per parameter. Those of a fixed parameter are zero.
        """
        names = self.params.index
        return pd.DataFrame(self._fit.reported.covariance(self._fit.spatial_names), names, names)

    def _column(self, name: str, level: float = 0.95) -> pd.Series:
        return pd.Series(self._fit.estimate_table("fixed", level)[name].to_numpy(), self.params.index)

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
        """Two-sided, from the normal distribution, or from t after `small_sample=True` or `cov_type="cluster"`."""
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
    def scale(self) -> float:
        """The variance σ² of the error."""
        return self._fit.scale

    # Fit statistics.

    @property
    def method(self) -> str:
        """The name of the estimator, as `fit` takes it."""
        return self._fit.estimates.method

    @property
    def converged(self) -> bool:
        """Whether the search or the sampler converged."""
        return self._fit.estimates.converged

    @property
    def notes(self) -> list[str]:
        """What `fit` warned of, such as an estimate on a boundary or a search that did not converge."""
        return list(self._fit.estimates.notes)

    @property
    def nobs(self) -> int:
        """The number of observed responses, censored ones included."""
        return self._fit.nobs

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for estimators that have none."""
        return self._fit.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion. After REML it does not count the coefficients."""
        return self._fit.criteria()["aic"]

    @property
    def aicc(self) -> float:
        """The AIC with a correction for few rows."""
        return self._fit.criteria()["aicc"]

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian information criterion."""
        return self._fit.criteria()["bic"]

    @property
    def deviance(self) -> float:
        """r'Σ⁻¹r for a Gaussian model, and the family's deviance for a generalised one."""
        return self._fit.deviance

    @property
    def pseudo_r_squared(self) -> float:
        """The share of the deviance of a constant mean, under the same covariance, that the fit removes."""
        return self._fit.pseudo_r_squared

    @property
    def pseudo_r_squared_adj(self) -> float:
        """The pseudo R², adjusted for the number of coefficients."""
        names = self._fit.specification.names
        null_df = self.nobs - 1 if {"Intercept", "const"} & set(names) else self.nobs
        return 1 - (1 - self.pseudo_r_squared) * null_df / (self.nobs - len(names))

    # Rows.

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`, for the observed rows."""
        return self._fit.series(self._fit.residuals)

    @property
    def fittedvalues(self) -> pd.Series:
        """y − ε̂ in the econometric models, and Xβ in the others."""
        return self._fit.series(self._fit.fitted_values)

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the frame that the model was given."""
        return self._fit.table.data.copy()

    @property
    def covariates(self) -> list[Hashable]:
        """The columns that the right side of the formula uses."""
        return list(self._fit.table.terms.columns)

    @property
    def learners(self) -> list[Any]:
        """With `learner=`: its fitted copies, one for each fold. A new row gets the mean of their predictions."""
        return copy.deepcopy(learned_table(self._fit.table, "learners", type(self.model).__name__).learned.copies)

    @property
    def learner_columns(self) -> list[str]:
        """With `learner=`: the names of the columns of the array that it learned from."""
        return learned_table(self._fit.table, "learner_columns", type(self.model).__name__).feature_names

    @property
    def newdata(self) -> pd.DataFrame:
        """The rows of the data that lack only the response, censored ones included."""
        table = self._fit.table
        return table.data.iloc[table.rows[np.isnan(table.y)]].copy()

    def predict(
        self,
        newdata: pd.DataFrame | None = None,
        predictor: PredictorLike = None,
        *,
        w: object = None,
        y_obs: Hashable | ArrayLike | None = None,
        units: str = "auto",
        scale: str = "link",
        effects: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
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
        predictive.warn_of_logged_response(self._fit, scale)
        plan = self._fit.plan(newdata, w, y_obs, units)
        result = predictive.predict(self._fit, plan, predictor, scale=scale, effects=effects)
        return pd.Series(result.fitted, result.frame.index)

    def get_prediction(
        self,
        newdata: pd.DataFrame | None = None,
        predictor: PredictorLike = None,
        *,
        parameter_uncertainty: bool = True,
        w: object = None,
        y_obs: Hashable | ArrayLike | None = None,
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
        plan = self._fit.plan(newdata, w, y_obs, units)
        predictive.warn_of_logged_response(self._fit, scale)
        return Prediction(self._fit, plan, predictor, parameter_uncertainty, scale)

    def impacts(
        self, *, level: float = 0.95, per_unit: bool = False, by: str = "column", horizon: str | None = None
    ) -> pd.DataFrame:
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
        horizon
            For a dynamic panel: `"short"` (the default) for the effect in the same period, or `"long"` for that of a
            lasting change, once the response has settled. The table then has the column `horizon`.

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
        check_choice("horizon", horizon, (None, "short", "long"))
        return self._fit.impacts(level, per_unit, by, horizon)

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
        raise lacking_member(name, type(vars(self).get("model")).__name__)

    def save(self, path: FilePath) -> None:
        """Write the fit and its data to one file, which `spreg_tidy.load` opens. It holds no pickle.

        A column that the file cannot hold as it is gets converted, with a warning.

        Parameters
        ----------
        path
            Where to write. A file that is already there is replaced, and keeps its permissions.
        """
        fit = self._fit
        save(path, type(self.model), type(self), fit.specification, fit.estimator, fit.estimates)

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
        return summary_of(self._fit, type(self.model).__name__, 1 - alpha)

    wald_test = restrictions.wald_test
    profile_intervals = profile_intervals
    aggregate = aggregate
    scenario = scenario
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
    weights_matrix = inspection.weights_matrix
    cross_validate = cross_validate
    plot = drawing.plot
    tidy = tables.tidy
    glance = tables.glance
    simulate = augment.simulate
    augment_loo = augment_loo
    augment = augment.augment
