"""What only a Bayesian fit has: its draws, WAIC and PSIS-LOO."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from .._typing import Array
from ..errors import InputError, count, warn
from ..estimators.bayes.libraries import inference_data, smoothed_weights
from ..memory import room_for_draws
from ..predictors import KP3
from ..predictors.draws import from_posterior
from ..predictors.posterior import Posterior
from ..specifications.covariance import CovarianceSpecification
from ..tidiers.protocol import HasFit
from .access import whole_fit


def _posterior(res: HasFit) -> Posterior:
    fit = whole_fit(res)
    if fit.posterior is not None:
        return fit.posterior
    if "periods" in fit.features:
        advice = "Panels have no Bayesian fit: compare them by glances() or cross_validate()."
    elif fit.estimator.chosen_by is not None:
        advice = f"Fit with method='bayes', and without {fit.estimator.chosen_by}=."
    else:
        advice = "Fit with method='bayes'."
    raise InputError(f"A {fit.estimates.method!r} fit has no posterior draws. {advice}")


def posterior_draws(res: HasFit) -> pd.DataFrame:
    """The posterior's draws, with the chains end to end.

    Parameters
    ----------
    res
        A fit by `method="bayes"`.

    Returns
    -------
    DataFrame
        A row per draw, and a column per estimated parameter. For `plots.trace`, its `attrs` hold `draws_per_chain`, and
        each parameter's `r_hat` and `ess`.
    """
    posterior = _posterior(res)
    diagnostics = posterior.diagnostics()
    draws = pd.DataFrame(posterior.flat, columns=posterior.names, copy=True)
    draws.attrs["draws_per_chain"] = posterior.chains.shape[1]
    draws.attrs["r_hat"] = diagnostics["R-hat"].to_dict()
    draws.attrs["ess"] = diagnostics["ESS"].to_dict()
    return draws


def log_densities(res: HasFit) -> Array:
    """Draws × observed rows: each response's density given all the others or, for counts, given its latent value."""
    fit = whole_fit(res)
    posterior = _posterior(fit)
    y = fit.table.y[fit.table.observed]
    with room_for_draws("draws= to fit, or compare the models by cross_validate", len(posterior.usable), len(y)):
        specification = fit.specification
        if isinstance(specification, CovarianceSpecification) and specification.family is not None:
            parameters = posterior.family_parameters(specification.family_parameters, None)
            return specification.observations.at(parameters).log_densities(posterior.latent)
        plan = fit.own_plan(np.flatnonzero(fit.table.observed))
        mean, sd = from_posterior(plan, KP3(), posterior.groups(None), np.random.default_rng(0), "marginal")
        if specification.noise is not None:
            sd = np.sqrt(sd**2 + specification.noise)
        return -0.5 * ((y - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


def _log_mean_density(densities: Array) -> Array:
    return logsumexp(densities, axis=0) - np.log(len(densities))


def _row(name: str, densities: Array, elpd: Array, **more: float) -> pd.DataFrame:
    """The table of a criterion, from each row's expected log predictive density."""
    row = {
        "elpd": elpd.sum(),
        "elpd_se": np.sqrt(len(elpd) * elpd.var()),
        "p_eff": (_log_mean_density(densities) - elpd).sum(),
        name: -2 * elpd.sum(),
    }
    return pd.DataFrame([row | more])


def waic(res: HasFit) -> pd.DataFrame:
    """The widely applicable information criterion, from each response's conditional density.

    Parameters
    ----------
    res
        A fit by `method="bayes"`.

    Returns
    -------
    DataFrame
        One row: the expected log predictive density `elpd` (higher is better), its standard error `elpd_se`, the
        effective number of parameters `p_eff`, and `waic`, which is −2 `elpd`.
    """
    densities = log_densities(res)
    return _row("waic", densities, _log_mean_density(densities) - densities.var(axis=0, ddof=1))


def psis_loo(res: HasFit) -> pd.DataFrame:
    """Leave-one-out cross-validation by Pareto-smoothed importance sampling. It needs the `bayes` extra.

    Parameters
    ----------
    res
        A fit by `method="bayes"`.

    Returns
    -------
    DataFrame
        One row: `elpd`, `elpd_se` and `p_eff` as in `waic`, then `looic`, which is −2 `elpd`, and `max_pareto_k`, which
        should be under 0.7.
    """
    densities = log_densities(res)
    weights, k = smoothed_weights(densities.T)
    if (k > 0.7).any():
        warn(f"PSIS-LOO is unreliable for {count((k > 0.7).sum(), 'row')} (Pareto k > 0.7). Use cross_validate.")
    return _row("looic", densities, logsumexp(weights + densities.T, axis=1), max_pareto_k=k.max())


def _variable_name(name: str, names: list[str]) -> str:
    """ArviZ would silently drop a variable that is named like one of its dimensions."""
    if name in ("chain", "draw"):
        while name in names:
            name += "_"
    return name


def to_arviz(res: HasFit, log_likelihood: bool = True) -> Any:
    """Hand the draws to ArviZ. It needs the `bayes` extra.

    Parameters
    ----------
    res
        A fit by `method="bayes"`.
    log_likelihood
        Whether to include each response's conditional density. A generalised model's draws are then thinned to those
        whose latent values were kept.

    Returns
    -------
    InferenceData or DataTree
        The first under ArviZ 0.x, and the second under ArviZ 1, where a / in a name becomes ÷. A coefficient called
        `chain` or `draw` gets a final underscore.
    """
    posterior = _posterior(res)
    table = whole_fit(res).table
    y = table.y[table.observed]
    chains = len(posterior.chains)
    rows = posterior.usable if log_likelihood else np.arange(len(posterior.flat))
    rows = rows[: len(rows) // chains * chains]
    groups = {"observed_data": {"y": y}}
    groups["posterior"] = {
        _variable_name(name, posterior.names): posterior.flat[rows, k].reshape(chains, -1)
        for k, name in enumerate(posterior.names)
    }
    if log_likelihood:
        groups["log_likelihood"] = {"y": log_densities(res)[: len(rows)].reshape(chains, -1, len(y))}
    return inference_data(groups)
