"""The posterior of an econometric model."""

from dataclasses import replace

import numpy as np

from ..._typing import Array, Seed
from ...errors import generator
from ...estimates import Estimates
from ...fields.autoregressive import Lattice
from ...linalg.logdet import piecewise
from ...parameters import Distribution
from ...specifications.estimability import refuse_exact_fit
from ..bayes.collapsed import Collapsed, ConditionalRegression
from ..bayes.priors import Priors, SampledParameter, read_priors
from .likelihood import ConcentratedLikelihood
from .ml import switched_off
from .search import NAMES, AutoregressionSearch, LikelihoodMode

SMALL = 2000  # units; up to this many, the sampler can afford the whole range and a fine grid


def sample(
    lattice: Lattice,
    y: Array,
    names: list[str],
    fixed: dict[str, float],
    draws: int,
    chains: int,
    seed: Seed,
    priors: Priors,
) -> Estimates:
    """Draw from the posterior of the coefficients, which `names` labels, and of the parameters that are not `fixed`."""
    fixed = fixed | switched_off(lattice)
    y = lattice.scales * y
    lattice = lattice.with_equal_variances()
    likelihood = ConcentratedLikelihood(lattice, y, fixed.get("sigma2"))
    if "sigma2" not in fixed:
        refuse_exact_fit(likelihood.regression(0.0, 0.0).squares, y)
    free = [name for name in (*NAMES, "sigma2") if name not in fixed]
    coefficient_prior, chosen = read_priors(priors, names, free, lattice.form.basis)
    mode = AutoregressionSearch(likelihood, fixed).best()
    parameters = []
    logdets = {}
    for name, resolvent, estimate in zip(NAMES, (lattice.w, lattice.m), mode.point, strict=True):
        if name not in fixed:
            # On a large graph the true lower bound is dear, and the posterior has no mass near it.
            is_far_from_lower = len(y) > SMALL and estimate > -0.5 * resolvent.upper
            lower = -resolvent.upper if is_far_from_lower else resolvent.lower
            parameters.append(_spatial_parameter(name, lower, resolvent.upper, chosen.get(name)))
            logdets[name] = piecewise(resolvent.logdet, lower, resolvent.upper)
    sigma2 = fixed.get("sigma2", 1.0)

    def given(values: dict[str, float]) -> ConditionalRegression:
        theta = fixed | values
        beta, squares, root = likelihood.regression(theta["rho"], theta["lambda"])
        log_volume = likelihood.missing_share(theta["rho"], theta["lambda"]) + np.log(np.abs(np.diag(root))).sum()
        log_volume += sum(logdet(values[name]) for name, logdet in logdets.items())
        return ConditionalRegression(log_volume, beta, root=root * sigma2**0.5, squares=squares / sigma2)

    posterior = Collapsed(
        parameters=parameters,
        given=given,
        n=likelihood.n,
        prior=coefficient_prior,
        scaled=[] if "sigma2" in fixed else ["sigma2"],
        scale_prior=chosen.get("sigma2"),
        typical_scale=likelihood.sigma2(*mode.point),
        hints=_likely_intervals(mode, parameters) if len(y) > SMALL else {},
    )
    estimates = posterior.sample(fixed, draws, chains, generator(seed), nodes=(400, 70))
    return _with_drift(estimates, likelihood.drift) if "rho" in estimates.covered else estimates


def _spatial_parameter(name: str, lower: float, upper: float, prior: Distribution | None) -> SampledParameter:
    """ρ or λ, whose prior is uniform unless one is given."""
    from scipy import stats

    return SampledParameter(name, lower, upper, prior or stats.uniform(lower, upper - lower))


def _likely_intervals(mode: LikelihoodMode, parameters: list[SampledParameter]) -> dict[str, tuple[float, float]]:
    """Seven standard errors on each side of the likelihood's mode, if it has standard errors there."""
    roots = np.sqrt(np.abs(np.diag(mode.hessian))) + 1e-150  # these take out the units of the weights
    if not parameters or not (np.linalg.eigvalsh(mode.hessian / np.outer(roots, roots)) < 0).all():
        return {}
    half_widths = 7 * np.sqrt(np.diag(np.linalg.inv(-mode.hessian)))
    intervals = {}
    for parameter, half_width in zip(parameters, half_widths, strict=True):
        centre = mode.point[NAMES.index(parameter.name)]
        intervals[parameter.name] = (centre - half_width, centre + half_width)
    return intervals


def _with_drift(estimates: Estimates, drift: Array) -> Estimates:
    """The fit with this drift, and so with the posterior covariance of β − drift·ρ in place of that of β."""
    p = len(estimates.beta)
    draws = np.concatenate(estimates.arrays["draws"])
    draws[:, :p] -= np.outer(draws[:, p + estimates.covered.index("rho")], drift)
    return replace(estimates, cov=np.atleast_2d(np.cov(draws.T)), drift=drift)
