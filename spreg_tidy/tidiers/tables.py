"""`tidy`, `glance` and `glances`: a fit's estimates and statistics as data frames."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from .._typing import Array
from ..errors import InputError, check_choice, check_flag, check_level, warn, warn_unused
from ..predictors.variances import central_quantile
from .protocol import Fit, HasFit, fit_of

GLANCE = ["nobs", "p", "npar", "loglik", "aic", "aicc", "bic", "deviance", "pseudo_r_squared", "sigma2"]
GLANCE += ["method", "converged"]
TIDY = ["term", "estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
WIDEST_FACTOR = 1000.0  # limits further than this from a positive estimate only say that the data do not bound it


def normal_quantile(level: float) -> float:
    """The half-width of a central normal interval, in standard errors."""
    return float(central_quantile(level))


def wald_table(terms: Sequence[str], estimate: Array, se: Array, level: float, df: Array | None = None) -> pd.DataFrame:
    """Tests and limits from the normal distribution or, given `df`, from t. A standard error of zero means fixed."""
    se = np.where(np.asarray(se) > 0, se, np.nan)
    statistic = estimate / se
    tail = ndtr(-np.abs(statistic)) if df is None else stdtr(df, -np.abs(statistic))
    half_width = central_quantile(level, df) * se
    columns = [list(terms), estimate, se, statistic, 2 * tail, estimate - half_width, estimate + half_width]
    table = pd.DataFrame(dict(zip(TIDY, columns, strict=True)))
    if df is not None:
        table.insert(3, "df", df)
    return table


def quantile_table(terms: Sequence[str], draws: Array, level: float) -> pd.DataFrame:
    """`tidy`'s columns from draws × terms: the mean, the standard deviation and central limits. There is no test."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = [list(terms), draws.mean(axis=0), draws.std(axis=0, ddof=1), np.nan, np.nan, lower, upper]
    return pd.DataFrame(dict(zip(TIDY, columns, strict=True)))


def positive_limits(table: pd.DataFrame, positive: Array, level: float) -> pd.DataFrame:
    """A `wald_table` in which the rows marked `positive`, such as variances, have limits on the logarithmic scale.

    Such a parameter gets no test, since zero is its boundary.
    """
    positive = positive & (table["estimate"] > 0).to_numpy()
    log_half_width = normal_quantile(level) * table["std_error"] / table["estimate"].where(positive)
    factor = np.exp(log_half_width.mask(log_half_width > np.log(WIDEST_FACTOR), np.inf))
    return table.assign(
        statistic=table["statistic"].mask(positive),
        p_value=table["p_value"].mask(positive),
        conf_low=table["conf_low"].mask(positive, table["estimate"] / factor),
        conf_high=table["conf_high"].mask(positive, table["estimate"] * factor),
    )


def tidy(res: HasFit, effects: str = "fixed", conf_int: bool = False, level: float = 0.95) -> pd.DataFrame:
    """The estimates as a table.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    effects
        `"fixed"` for `params`, `"spcov"` for the spatial covariance, `"randcov"` for the variances of random effects,
        or `"impacts"`, which adds the column `effect`.
    conf_int
        Add `conf_low` and `conf_high`.
    level
        The coverage of the intervals, such as 0.95.

    Returns
    -------
    DataFrame
        A row per estimate, with `term, estimate, std_error, statistic, p_value`. After `small_sample=True` it also has
        `df`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.tidy(res).set_index("term")["estimate"].round(2).to_dict()
    {'Intercept': 45.6, 'INC': -1.05, 'HOVAL': -0.27, 'rho': 0.42}
    """
    check_choice("effects", effects, ("fixed", "spcov", "randcov", "impacts"))
    check_level(level)
    check_flag("conf_int", conf_int, "For the coverage, pass level=.")
    if level != 0.95 and not conf_int:
        warn_unused(f"level={level:g}", "pass conf_int=True for limits")
    table = fit_of(res).estimate_table(effects, level)
    return table if conf_int else table.drop(columns=["conf_low", "conf_high"])


def glance(res: HasFit) -> pd.DataFrame:
    """The statistics of a fit, as one row.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.

    Returns
    -------
    DataFrame
        The columns are `nobs, p, npar, loglik, aic, aicc, bic, deviance, pseudo_r_squared, sigma2, method, converged`.
        `p` counts the coefficients and `npar` the other estimated parameters. A statistic that has no meaning for the
        fit is NaN.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.glance(res)["aic"].round(1).item()
    375.3
    """
    return pd.DataFrame([fit_of(res).statistics()], columns=GLANCE)


def model_name(res: object) -> str:
    """The name of a model's class, given the model or its results."""
    return type(getattr(res, "model", res)).__name__


def named(models: Sequence[object], more: Mapping[str, object]) -> dict[str, Fit]:
    """Fits by name: their key where they come in a dict, or else their class's name. A repeated one is numbered."""
    fits: dict[str, Fit] = {}
    for model in models:
        if isinstance(model, Mapping):
            given = [(str(name), value) for name, value in model.items()]
        else:
            given = [(model_name(model), model)]
        for name, value in given:
            candidates = itertools.chain([name], (f"{name} {number}" for number in itertools.count(2)))
            fits[next(one for one in candidates if one not in fits and one not in more)] = fit_of(value)
    return fits | {name: fit_of(model) for name, model in more.items()}


def differences(fits: Sequence[Fit]) -> list[str]:
    """What keeps the likelihoods of these fits from being compared."""
    settings = [fit.comparable() for fit in fits]
    names = dict.fromkeys(name for setting in settings for name in setting)
    return [name for name in names if len({setting.get(name) for setting in settings}) > 1]


def glances(*models: object, **named_models: object) -> pd.DataFrame:
    """The statistics of several fits, with the best AICc first.

    If their likelihoods cannot be compared, it warns and keeps the order given.

    Parameters
    ----------
    *models
        Results or models, which are named by their classes, or dicts of them by name.
    **named_models
        Results or models under names of your choice.

    Returns
    -------
    DataFrame
        A row per fit, with its name in `model` and then the columns of `glance`.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> error = st.SEM.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.glances(error=error, lag=res)["model"].tolist()
    ['lag', 'error']
    """
    fits = named(models, named_models)
    if not fits:
        raise InputError("glances() got no models. Pass some, as in glances(lag=res1, error=res2).")
    if unlike := differences(list(fits.values())):
        warn(
            f"These likelihoods cannot be compared, so the fits are not ranked: they differ in "
            f"{' and in '.join(unlike)}. Fit them alike with method='ml', or compare them by cross_validate."
        )
    table = pd.DataFrame([fit.statistics() for fit in fits.values()], columns=GLANCE)
    table.insert(0, "model", list(fits))
    return table if unlike else table.sort_values("aicc", kind="stable", ignore_index=True)
