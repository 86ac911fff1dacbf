"""From a plan to predictions on the scale that was asked for, or to draws of new observations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from .._typing import Array, Seed
from ..errors import DataWarning, InputError, check_choice, check_count, generator, warn, warn_unused
from ..inputs import frames
from ..inputs.logarithm import written_logarithm
from ..memory import room_for_draws
from ..predictors import draws as drawing
from ..predictors.base import Predictor
from ..predictors.engine import Estimates, Forecast, Plan, forecast, mean_predictor
from .protocol import Fitted, Observation, fitted


def given_effects(effects: Any, alpha: Any, interval: bool = False) -> Any:
    """`effects=`, or `alpha=`, which is another name for it and is easily taken for a significance level."""
    if alpha is None:
        return effects
    if effects is not None:
        raise InputError("alpha= is another name for effects=, and both were given. Pass effects= alone.")
    if isinstance(alpha, float) and 0 < alpha < (1 if interval else 0.21):
        warn(
            f"alpha={alpha:g} is not a significance level here: it adds a latent effect of {alpha:g} to the expected "
            f"value. For the interval's coverage, pass level={1 - alpha:g}. For the effect, pass effects={alpha:g}."
        )
    return alpha


def _effects(effects: Any, plan: Plan) -> Array:
    """`effects=` as draws × rows."""
    n = len(plan.rows.frame)
    if isinstance(effects, pd.Series) and not effects.index.equals(plan.rows.frame.index):
        found = frames.locate(plan.rows.frame.index, effects.index)
        effects = effects.iloc[found] if effects.index.is_unique and (found >= 0).all() else effects
    values = frames.numbers(effects, "effects")
    if values.ndim > 2 or values.shape[-1:] not in ((), (1,), (n,)):
        raise InputError(
            f"effects (or alpha) has shape {values.shape}, for {n:,} rows. Pass a number, a value per row, or draws "
            "as an array of draws × rows or draws × 1."
        )
    return np.atleast_2d(values)


def choose(plan: Plan, predictor: Any, confidence: bool = False, effects: Any = None) -> Predictor:
    """The predictor to use, after any warning that it calls for."""
    wants_mean = effects is not None or (confidence and plan.blind is not None)
    chosen = plan.choose("TC" if predictor is None and wants_mean else predictor)
    if effects is not None and chosen.condset == "XWy":
        raise InputError(
            f"{chosen.name} predicts the effects that effects= (or alpha=) would give. Pass one, or predictor='TC'."
        )
    if predictor is None and plan.blind and not wants_mean:
        message = (
            f"The default predictor is TC here, and not BP, because {plan.blind}. TC is the expected value and uses "
            "no response, so compare it only with other TC predictions. Pass predictor='TC' to confirm it."
        )
        warn(message if plan.unplaced is None else f"{message} What BP lacks: {plan.unplaced}")
    for caveat in plan.caveats:
        if (warning := caveat(mean_predictor(chosen) if confidence else chosen)) is not None:
            warn(warning, DataWarning)
    return chosen


def warn_of_logged_response(fit: Fitted, scale: str) -> None:
    """`scale="response"` undoes a link, and is easily expected to undo the formula's logarithm too."""
    if scale == "response" and not hasattr(fit, "dispersion") and written_logarithm(fit._table) is not None:
        warn_unused(
            "scale='response'",
            f"the predictions are of {fit._table.response_name}. To undo that, use augment(back_transform=True)",
        )


def _gives_rates(plan: Plan) -> bool:
    """Whether the rows lack their exposure or their trials."""
    return bool({"offset", "trials"} & plan.rows.absent)


def observe(family: Observation, link: Array, rng: np.random.Generator) -> Array:
    return np.where(np.isnan(link), np.nan, family.draw(np.nan_to_num(link), rng))


def _spread_out(values: Array, size: int) -> Array:
    return values[np.arange(size) * len(values) // size]


def predict(
    fit: Fitted,
    plan: Plan,
    predictor: Any,
    *,
    se: bool = False,
    confidence: bool = False,
    parameter_uncertainty: bool = True,
    nugget: bool = True,
    moments: bool = False,
    scale: str = "link",
    effects: Any = None,
) -> Forecast:
    """Any draws in it come from a fixed seed, so it is a function of its arguments."""
    check_choice("scale", scale, ("link", "response"))
    chosen = choose(plan, predictor, confidence, effects)
    family = fit._observation(plan)
    rng = np.random.default_rng(0)
    known = confidence or effects is not None  # no latent effect is left to predict
    if moments and family is not None:
        raise InputError("back_transform is for a logged Gaussian response. For counts, pass scale='response'.")
    if fit._posterior is None or not parameter_uncertainty or moments:
        options = {"se": se, "confidence": known, "parameter_uncertainty": parameter_uncertainty, "nugget": nugget}
        result = forecast(plan, chosen, fit._estimates, **options, gls_cov=fit._gls_cov if moments else None)
    else:
        chosen, groups = mean_predictor(chosen) if known else chosen, fit._posterior.groups(fit._summary_draws)
        mean, sd = drawing.from_posterior(plan, chosen, groups, rng, "marginal" if se and not known else None, nugget)
        scores = rng.permutation(ndtri((np.arange(len(mean)) + 0.5) / len(mean)))[:, None]
        error = np.sqrt(mean.var(axis=0) + (sd**2).mean(axis=0)) if se else None
        result = Forecast(plan.rows.frame, chosen, mean.mean(axis=0), error, None, known, mean + sd * scores)
    if effects is not None:
        given = _effects(effects, plan)
        sample = None if result.sample is None else result.sample + _spread_out(given, len(result.sample))
        error = (
            None
            if result.se is None
            else np.hypot(result.se, given.std(axis=0))
            if sample is None
            else sample.std(axis=0)
        )
        result = replace(result, fitted=result.fitted + given.mean(axis=0), se=error, sample=sample)
    if family is None or scale == "link":
        return result
    return on_response_scale(result, family, confidence or _gives_rates(plan), rng)


def on_response_scale(link: Forecast, family: Observation, confidence: bool, rng: np.random.Generator) -> Forecast:
    """The mean at the predicted link, with draws of it or, unless `confidence`, of a new count."""
    centre = family.mean(link.fitted)
    if link.se is None:
        return replace(link, fitted=centre, sample=None)
    sample = link.sample
    if sample is None:
        size = int(np.clip(2e7 / max(len(centre), 1), 200, 2001))
        sample = link.fitted + link.se * ndtri((np.arange(size) + 0.5) / size)[:, None]
    sample = family.mean(sample) if confidence else observe(family, sample, rng)
    return replace(link, fitted=centre, se=sample.std(axis=0), sample=sample)


def _widened(draws: Array, plan: Plan, predictor: Predictor, estimates: Estimates, rng: np.random.Generator) -> Array:
    """Normal draws, stretched into the t distributions of `small_sample=True`. All rows share a draw's stretch."""
    adjusted = forecast(plan, predictor, estimates, se=True)
    plain = forecast(plan, predictor, replace(estimates, small_sample=None), se=True)
    assert adjusted.df is not None and adjusted.se is not None
    stretch = np.sqrt(adjusted.df / chdtri(adjusted.df, rng.random((len(draws), 1))))
    return adjusted.fitted + (draws - adjusted.fitted) * stretch * adjusted.se / plain.se


def draw(
    fit: Fitted, plan: Plan, predictor: Any, size: int | None, rng: np.random.Generator, effects: Any = None
) -> Array:
    if _gives_rates(plan):
        raise InputError(
            "A new count depends on its exposure or its trials, which newdata lacks. Add that column, or use "
            "augment(scale='response', interval='prediction') for the rate."
        )
    chosen = choose(plan, predictor, effects=effects)
    family = fit._observation(plan)
    posterior = fit._posterior
    noise = family is None or effects is None
    if posterior is None:
        link = drawing.around_estimates(plan, chosen, fit._estimates, rng, size or 1000, noise)
        if fit._estimates.small_sample is not None:
            link = _widened(link, plan, chosen, fit._estimates, rng)
    else:
        link = np.add(*drawing.from_posterior(plan, chosen, posterior.groups(size), rng, "joint" if noise else None))
    if effects is not None:
        link += _spread_out(_effects(effects, plan), len(link))
    if family is not None and posterior is not None and "dispersion" in posterior.names:
        family = replace(family, dispersion=posterior.values("dispersion")[posterior.chosen(size)[0], None])  # type: ignore[type-var]
    return link if family is None else observe(family, link, rng)


def posterior_predict(
    res: Any,
    newdata: Any = None,
    predictor: Any = None,
    *,
    draws: int | None = None,
    seed: Seed = None,
    alpha: Any = None,
    w: Any = None,
    y_obs: Any = None,
    units: str = "auto",
    effects: Any = None,
) -> Array:
    """Draw new observations, with the uncertainty of the estimates and the noise.

    The parameters come from the posterior or, in other fits, from the normal approximation. New rows are drawn jointly
    where the predictor takes them jointly.

    Parameters
    ----------
    res
        Results, or a model to fit with the defaults.
    newdata
        The rows to predict. By default they are the fit's own. Their response is never read.
    predictor
        What to condition on: a name such as `"KP2"`, a conditioning set (`"X"`, `"XW"` or `"XWy"`) or a `Predictor`.
        The default, BP, uses every observed response.
    draws
        The number of draws. The default is all of the posterior's, or else 1,000.
    seed
        A whole number or a numpy Generator. The same seed gives the same result.
    alpha
        Another name for `effects`. It is not a significance level.
    w
        Weights that link the new units to the fit's, or that cover another region. By default the fit's own graph or
        rule links them.
    y_obs
        Responses to condition on in place of the fit's: a column name, a Series, or one value per row of `newdata`.
    units
        Whether the rows of `newdata` are `"new"` units or the `"same"` as the fit's. With `"auto"`, their labels and
        geometry decide.
    effects
        Spatial and random effects to add to an expected value, where they are otherwise zero: a number, a value per
        row, or an array of draws × rows.

    Returns
    -------
    ndarray
        A row per draw, and a column per row of `newdata`.
    """
    fit = fitted(res)
    check_count("draws", 1 if draws is None else draws)
    plan = fit._plan(newdata, w, y_obs, units)
    with room_for_draws("draws=", draws or 1000, len(plan.rows.frame)):
        return draw(fit, plan, predictor, draws, generator(seed), given_effects(effects, alpha))
