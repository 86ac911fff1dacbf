"""From a plan to predictions on the scale that was asked for, or to draws of new observations."""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import chdtri, ndtri

from .._typing import Array, Seed
from ..errors import DataWarning, InputError, check_choice, check_count, check_flag, generator, warn, warn_unused
from ..families import Family, Truncated, UnboundedCounts
from ..inputs import frames
from ..inputs.logarithm import written_logarithm
from ..linalg.operators import Map
from ..memory import room_for_draws
from ..predictors import draws as drawing
from ..predictors.base import Predictor, PredictorLike
from ..predictors.engine import Forecast, Plan, PlugIn, forecast, mean_predictor
from ..predictors.variances import upper_tail
from .protocol import Fit, HasFit, fit_of


def given_effects(effects: ArrayLike | None, alpha: ArrayLike | None, interval: bool = False) -> ArrayLike | None:
    """`effects=`, or `alpha=`, which is another name for it and is easily taken for a significance level."""
    if alpha is None:
        return effects
    if effects is not None:
        raise InputError("alpha= is another name for effects=, and both were given. Pass effects= alone.")
    suspect_below = 1 if interval else 0.21
    if isinstance(alpha, float) and 0 < alpha < suspect_below:
        warn(
            f"alpha={alpha:g} is not a significance level here: it adds a latent effect of {alpha:g} to the expected "
            f"value. For the interval's coverage, pass level={1 - alpha:g}. For the effect, pass effects={alpha:g}."
        )
    return alpha


def _effect_draws(effects: ArrayLike | pd.Series, plan: Plan) -> Array:
    """`effects=` as draws × rows."""
    n = len(plan.rows.frame)
    if isinstance(effects, pd.Series) and not effects.index.equals(plan.rows.frame.index):
        positions = frames.locate(plan.rows.frame.index, effects.index)
        if effects.index.is_unique and (positions >= 0).all():
            effects = effects.iloc[positions]
    values = frames.numbers(effects, "effects")
    if values.ndim > 2 or values.shape[-1:] not in ((), (1,), (n,)):
        raise InputError(
            f"effects (or alpha) has shape {values.shape}, for {n:,} rows. Pass a number, a value per row, or draws "
            "as an array of draws × rows or draws × 1."
        )
    return np.atleast_2d(values)


def choose(
    plan: Plan, predictor: PredictorLike, confidence: bool = False, effects: ArrayLike | None = None
) -> Predictor:
    """The predictor to use, after any warning that it calls for."""
    wants_mean = effects is not None or (confidence and plan.why_no_responses is not None)
    chosen = plan.choose("TC" if predictor is None and wants_mean else predictor)
    if effects is not None and chosen.condset == "XWy":
        raise InputError(
            f"{chosen.name} predicts the effects that effects= (or alpha=) would give. Pass one, or predictor='TC'."
        )
    if predictor is None and plan.why_no_responses and not wants_mean:
        message = (
            f"The default predictor is TC here, and not BP, because {plan.why_no_responses}. TC is the expected "
            "value and uses no response, so compare it only with other TC predictions. Pass predictor='TC' to confirm "
            "it."
        )
        warn(message if plan.unplaced is None else f"{message} What BP lacks: {plan.unplaced}")
    used = mean_predictor(chosen) if confidence else chosen
    for caveat in plan.caveats:
        if (warning := caveat(used)) is not None:
            warn(warning, DataWarning)
    return chosen


def warn_of_logged_response(
    fit: Fit, scale: str, advice: str = "To undo that, use augment(back_transform=True)"
) -> None:
    """Warn that `scale="response"` undoes a link, and not the formula's logarithm, as is easily expected."""
    if scale == "response" and fit.family is None and written_logarithm(fit.table) is not None:
        warn_unused(
            "scale='response'",
            f"the predictions are of {fit.table.response_name}. {advice}",
        )


def refuse_back_transform_of_family(fit: Fit) -> None:
    if fit.family is not None:
        raise InputError("back_transform is for a logged Gaussian response. For this family, pass scale='response'.")


def warn_of_learned_mean(fit: Fit) -> None:
    """A new observation's error holds the learner's, since the residuals do. That of an expected value cannot."""
    if fit.table.has_learner:
        warn(
            "The errors and limits of an expected value, or of a change in one, take the learner as known, and so are "
            "far too narrow. Only those of predictions allow for it."
        )


def gives_rates(plan: Plan) -> bool:
    """Whether the rows lack their exposure or their trials."""
    return bool({"offset", "trials"} & plan.rows.absent)


def response_family(fit: Fit, plan: Plan, predictor: Predictor, is_mean: bool = False) -> Family | Truncated | None:
    """Each row's distribution given its link. A predictor that uses responses also uses their bounds."""
    family = fit.family_for(plan)
    if plan.bounds is None or predictor.condset != "XWy" or is_mean or gives_rates(plan):
        return family
    assert isinstance(family, UnboundedCounts)
    return Truncated(family, plan.bounds)


def warn_of_weights(plan: Plan) -> None:
    if plan.weights_warning is not None:
        warn(plan.weights_warning, DataWarning)


def observe(family: Family | Truncated, link: Array, rng: np.random.Generator) -> Array:
    """Draw a response at each value of the linear predictor, with NaN where that is NaN."""
    return np.where(np.isnan(link), np.nan, family.draw(np.nan_to_num(link), rng))


def resized(draws: Array, size: int) -> Array:
    """Exactly `size` draws, by thinning or repeating the given ones evenly."""
    return draws[np.arange(size) * len(draws) // size]


def _normal_scores(size: int) -> Array:
    """Evenly spaced quantiles of the standard normal distribution, which stand in for draws from it."""
    return ndtri((np.arange(size) + 0.5) / size)


def predict(
    fit: Fit,
    plan: Plan,
    predictor: PredictorLike,
    *,
    se: bool = False,
    confidence: bool = False,
    parameter_uncertainty: bool = True,
    nugget: bool = True,
    moments: bool = False,
    scale: str = "link",
    effects: ArrayLike | None = None,
) -> Forecast:
    """Predict the rows of a plan, from the estimates or the posterior, on the scale that is asked for.

    Any draws come from a fixed seed, so the result is a function of the arguments.
    """
    check_choice("scale", scale, ("link", "response"))
    chosen = choose(plan, predictor, confidence, effects)
    mean_only = confidence or effects is not None  # no latent effect is left to predict
    family = response_family(fit, plan, chosen, mean_only)
    rng = np.random.default_rng(0)
    if (se and nugget and not mean_only) or ("links" in plan.features and chosen.condset == "XWy" and not mean_only):
        warn_of_weights(plan)
    if se and mean_only:
        warn_of_learned_mean(fit)
    has_no_exposure = np.isinf(plan.offsets)
    plan = replace(plan, offset=np.where(np.isinf(plan.offset), 0.0, plan.offset))
    if moments:
        refuse_back_transform_of_family(fit)
    if fit.posterior is None or not parameter_uncertainty or moments:
        result = forecast(
            plan,
            chosen,
            fit.plug_in,
            se=se,
            confidence=mean_only,
            parameter_uncertainty=parameter_uncertainty,
            nugget=nugget,
            gls_cov=fit.gls_cov if moments else None,
        )
    else:
        result = _posterior_forecast(fit, plan, chosen, rng, se=se, confidence=mean_only, nugget=nugget)
    if effects is not None:
        result = _with_effects(result, _effect_draws(effects, plan))
    if has_no_exposure.any():
        result = _without_exposure(result, has_no_exposure)
    if family is None or scale == "link":
        return result
    return on_response_scale(result, family, confidence or gives_rates(plan), rng)


def _posterior_forecast(
    fit: Fit, plan: Plan, predictor: Predictor, rng: np.random.Generator, *, se: bool, confidence: bool, nugget: bool
) -> Forecast:
    """The mixture, over the posterior draws, of each draw's normal predictive distribution."""
    if confidence:
        predictor = mean_predictor(predictor)
    assert fit.posterior is not None
    groups = fit.posterior.groups(fit.posterior.summary_size)
    errors_as = "marginal" if se and not confidence else None
    mean, sd = drawing.from_posterior(plan, predictor, groups, rng, errors_as, nugget)
    result = mixture(plan.rows.frame, predictor, mean, sd, rng)
    return replace(result, se=result.se if se else None, confidence=confidence)


def mixture(frame: pd.DataFrame, predictor: Predictor, mean: Array, sd: Array, rng: np.random.Generator) -> Forecast:
    """The forecast that is an equal mixture of normal distributions, whose parameters are draws × rows."""
    scores = rng.permutation(_normal_scores(len(mean)))[:, None]
    return Forecast(
        frame,
        predictor,
        fitted=mean.mean(axis=0),
        se=np.sqrt(mean.var(axis=0) + (sd**2).mean(axis=0)),
        sample=mean + sd * scores,
        survival=lambda threshold: upper_tail(threshold - mean, sd).mean(axis=0),
    )


def _with_effects(result: Forecast, effects: Array) -> Forecast:
    """Add draws × rows of latent effects to a forecast, and their spread to its errors."""
    sample = result.sample
    if sample is not None:
        sample = sample + resized(effects, len(sample))
    if result.se is None:
        se = None
    elif sample is None:
        se = np.hypot(result.se, effects.std(axis=0))
    else:
        se = sample.std(axis=0)
    return replace(result, fitted=result.fitted + effects.mean(axis=0), se=se, sample=sample, survival=None)


def _without_exposure(result: Forecast, rows: Array) -> Forecast:
    """The forecast with a link of −∞ in these rows, whose mean is zero."""
    shift = np.where(rows, -np.inf, 0.0)
    sample = None if result.sample is None else result.sample + shift

    def survival(threshold: Array | float) -> Array:
        return np.where(rows, 0.0, result.exceedance(threshold))

    return replace(
        result, fitted=result.fitted + shift, sample=sample, survival=None if result.se is None else survival
    )


def on_response_scale(
    link: Forecast, family: Family | Truncated, confidence: bool, rng: np.random.Generator
) -> Forecast:
    """The mean at the predicted link, with draws of it or, unless `confidence`, of a new count."""
    centre = family.mean(link.fitted)
    if link.se is None:
        return replace(link, fitted=centre, sample=None)
    sample = link.sample
    if sample is None:
        size = int(np.clip(2e7 / max(len(centre), 1), 200, 2001))
        sample = link.fitted + link.se * _normal_scores(size)[:, None]
    links = sample

    def survival(threshold: Array | float) -> Array:
        if confidence and isinstance(family, Family):
            return link.exceedance(family.link_at(threshold, len(centre)))
        return np.where(np.isinf(link.fitted), np.less(threshold, 0), family.survival(threshold, links).mean(axis=0))

    sample = family.mean(links) if confidence else observe(family, links, rng)
    return replace(link, fitted=centre, se=sample.std(axis=0), sample=sample, survival=survival)


def _widening(
    plan: Plan, predictor: Predictor, plug_in: PlugIn, rng: np.random.Generator | None, expected: bool
) -> Map:
    """What stretches normal draws to the errors of `small_sample=True` and, with `rng`, into its t distributions.

    All rows share a draw's stretch.
    """
    adjusted = forecast(plan, predictor, plug_in, se=True, confidence=expected)
    plain = forecast(plan, predictor, replace(plug_in, small_sample=None), se=True, confidence=expected)

    def widen(draws: Array) -> Array:
        assert adjusted.df is not None and adjusted.se is not None
        stretch = 1.0 if rng is None else np.sqrt(adjusted.df / chdtri(adjusted.df, rng.random((len(draws), 1))))
        return adjusted.fitted + (draws - adjusted.fitted) * stretch * adjusted.se / plain.se

    return widen


def draw_count(fit: Fit, size: int | None) -> int:
    """Without a `size`, there are as many draws as the posterior has, or else 1,000."""
    return size or (1000 if fit.posterior is None else len(fit.posterior.usable))


def link_draws(
    fit: Fit,
    plan: Plan,
    predictor: Predictor,
    size: int,
    rng: np.random.Generator,
    errors_as: str | None,
    heavy_tails: bool = True,
) -> Iterator[tuple[slice, Array]]:
    """Blocks of draws × rows on the scale of the link. `heavy_tails` concerns the t of `small_sample=True`."""
    if fit.posterior is not None:
        return drawing.posterior_in_blocks(plan, predictor, fit.posterior.groups(size), rng, errors_as)
    blocks = drawing.around_estimates(plan, predictor, fit.plug_in, rng, size, errors_as)
    if fit.plug_in.small_sample is None:
        return blocks
    widen = _widening(plan, predictor, fit.plug_in, rng if heavy_tails else None, errors_as is None)
    return ((block, widen(link)) for block, link in blocks)


def draw_responses(
    fit: Fit, family: Family | Truncated, link: Array, size: int, block: slice, rng: np.random.Generator
) -> Array:
    """A response at each link in one block of `size` draws, under each draw's own dispersion."""
    if fit.posterior is not None:
        family = family.at(fit.posterior.family_parameters([one.name for one in family.parameters], size, block))
    return observe(family, link, rng)


def draw(
    fit: Fit,
    plan: Plan,
    predictor: PredictorLike,
    size: int,
    rng: np.random.Generator,
    effects: ArrayLike | None,
    expected: bool,
) -> Array:
    """Draws × rows of new observations or, if they are `expected`, of their means."""
    if gives_rates(plan) and not expected:
        raise InputError(
            "A new count depends on its exposure or its trials, which newdata lacks. Add that column, or pass "
            "expected=True for draws of the rate."
        )
    is_generalised = fit.family is not None
    chosen = choose(plan, predictor, expected and not is_generalised, effects)
    if is_generalised:
        has_errors = effects is None and not (expected and chosen.condset != "XWy")
    else:
        has_errors = not expected
        chosen = mean_predictor(chosen) if expected else chosen
    added = None if effects is None else _effect_draws(effects, plan)
    draws = np.empty((size, len(plan.rows.frame)))
    family = response_family(fit, plan, chosen, expected or effects is not None)
    if has_errors:
        warn_of_weights(plan)
    else:
        warn_of_learned_mean(fit)
    for block, link in link_draws(fit, plan, chosen, size, rng, "joint" if has_errors else None):
        if added is not None:
            link += added[np.arange(size)[block] * len(added) // size]
        if family is None:
            draws[block] = link
        else:
            draws[block] = family.mean(link) if expected else draw_responses(fit, family, link, size, block, rng)
    return draws


def posterior_predict(
    res: HasFit,
    newdata: pd.DataFrame | None = None,
    predictor: PredictorLike = None,
    *,
    draws: int | None = None,
    seed: Seed = None,
    alpha: ArrayLike | None = None,
    w: object = None,
    y_obs: Hashable | ArrayLike | None = None,
    units: str = "auto",
    effects: ArrayLike | None = None,
    expected: bool = False,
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
    expected
        Draw the expected value in place of an observation. In a linear model it is what `interval="confidence"` bounds.
        In a generalised one it is the mean count or the rate, with the spatial and random effects that the predictor
        tells: under TC they are zero.

    Returns
    -------
    ndarray
        A row per draw, and a column per row of `newdata`.
    """
    fit = fit_of(res)
    if draws is not None:
        check_count("draws", draws)
    plan = fit.plan(newdata, w, y_obs, units)
    check_flag("expected", expected, "The level of an interval is yours to take from the draws.")
    size = draw_count(fit, draws)
    with room_for_draws("draws=", size, len(plan.rows.frame), copies=1.1):
        return draw(fit, plan, predictor, size, generator(seed), given_effects(effects, alpha), expected)
