"""From a plan to predictions on the scale that was asked for, or to draws of new observations."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._typing import Array, Seed
from ..errors import InputError, check_choice, check_count, generator
from ..inputs import frames
from ..predictors import draws as drawing
from ..predictors.engine import Forecast, Plan, forecast, mean_predictor
from .protocol import Fitted, Observation, fitted


def _effects(alpha: Any, plan: Plan) -> Array:
    """`alpha=` as draws × rows."""
    values, n = frames.numbers(alpha, "alpha"), len(plan.rows.frame)
    if values.ndim > 2 or values.shape[-1:] not in ((), (1,), (n,)):
        raise InputError(
            f"alpha has shape {values.shape}, for {n:,} rows. Pass a number, a value per row, or draws as an "
            "array of draws × rows or draws × 1."
        )
    return np.atleast_2d(values)


def _chosen(plan: Plan, predictor: Any, alpha: Any) -> Any:
    chosen = plan.choose("TC" if predictor is None and alpha is not None else predictor)
    if alpha is not None and chosen.condset == "XWy":
        raise InputError(f"{chosen.name} predicts the effects that alpha= would give. Pass one, or predictor='TC'.")
    return chosen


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
    alpha: Any = None,
) -> Forecast:
    """Any draws in it come from a fixed seed, so it is a function of its arguments."""
    check_choice("scale", scale, ("link", "response"))
    chosen, family, rng = _chosen(plan, predictor, alpha), fit._observation(plan), np.random.default_rng(0)
    known = confidence or alpha is not None  # no latent effect is left to predict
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
    if alpha is not None:
        effects = _effects(alpha, plan)
        sample = None if result.sample is None else result.sample + _spread_out(effects, len(result.sample))
        error = (
            None
            if result.se is None
            else np.hypot(result.se, effects.std(axis=0))
            if sample is None
            else sample.std(axis=0)
        )
        result = replace(result, fitted=result.fitted + effects.mean(axis=0), se=error, sample=sample)
    return result if family is None or scale == "link" else on_response_scale(result, family, confidence, rng)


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


def draw(
    fit: Fitted, plan: Plan, predictor: Any, size: int | None, rng: np.random.Generator, alpha: Any = None
) -> Array:
    chosen, family, posterior = _chosen(plan, predictor, alpha), fit._observation(plan), fit._posterior
    noise = family is None or alpha is None
    if posterior is None:
        link = drawing.around_estimates(plan, chosen, fit._estimates, rng, size or 1000, noise)
    else:
        link = np.add(*drawing.from_posterior(plan, chosen, posterior.groups(size), rng, "joint" if noise else None))
    if alpha is not None:
        link += _spread_out(_effects(alpha, plan), len(link))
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
) -> Array:
    """Draws × rows of new observations: the predictor's value, the estimates' uncertainty and the noise.

    The parameters come from the posterior or, in other fits, from the normal approximation. New rows are
    drawn jointly where the predictor takes them jointly. The other arguments are those of `augment`.

    Parameters
    ----------
    draws
        How many. By default, all of the posterior's, or 1,000.
    """
    fit = fitted(res)
    check_count("draws", 1 if draws is None else draws)
    return draw(fit, fit._plan(newdata, w, y_obs, units), predictor, draws, generator(seed), alpha)
