"""The posterior of an econometric model."""

from dataclasses import replace

import numpy as np

from ..._typing import Array, Seed
from ...errors import generator
from ...fields.autoregressive import Lattice
from ...linalg.logdet import piecewise
from ..bayes.collapsed import Collapsed, Conditional
from ..bayes.priors import Parameter, Priors, read_priors
from ..estimability import refuse_exact_fit
from ..fit import Fit
from .likelihood import Likelihood
from .ml import switched_off
from .search import NAMES, SMALL, Search


def sample(
    lattice: Lattice,
    y: Array,
    names: list[str],
    fixed: dict[str, float],
    draws: int,
    chains: int,
    seed: Seed,
    priors: Priors,
) -> Fit:
    from scipy import stats

    fixed = fixed | switched_off(lattice)
    likelihood = Likelihood(lattice, y, fixed.get("sigma2"))
    if "sigma2" not in fixed:
        refuse_exact_fit(likelihood.regression(0.0, 0.0)[1], y)
    free = [name for name in (*NAMES, "sigma2") if name not in fixed]
    coefficient_prior, chosen = read_priors(priors, names, free, lattice.recipe.basis)
    mode = Search(likelihood, fixed).best()
    parameters, logdets = [], {}
    for k, name in enumerate(NAMES):
        if name not in fixed:
            resolvent, large = (lattice.w, lattice.m)[k], len(y) > SMALL
            # On a large graph the true lower bound is dear, and the posterior has no mass near it.
            lower = -resolvent.upper if large and mode.point[k] > -0.5 * resolvent.upper else resolvent.lower
            prior = chosen.get(name, stats.uniform(lower, resolvent.upper - lower))
            parameters.append(Parameter(name, lower, resolvent.upper, prior))
            logdets[name] = piecewise(resolvent.logdet, lower, resolvent.upper)
    sigma2 = fixed.get("sigma2", 1.0)

    def given(values: dict[str, float]) -> Conditional:
        rho, lam = ((fixed | values)[name] for name in NAMES)
        beta, ssr, root = likelihood.regression(rho, lam)
        share = likelihood.missing_share(rho, lam) + np.log(np.abs(np.diag(root))).sum()
        return Conditional(
            share + sum(f(values[name]) for name, f in logdets.items()), beta, root * sigma2**0.5, ssr / sigma2
        )

    scaled = ["sigma2"] * ("sigma2" not in fixed)
    posterior = Collapsed(
        parameters, given, likelihood.n, coefficient_prior, scaled, chosen.get("sigma2"), likelihood.sigma2(*mode.point)
    )
    if len(y) > SMALL and parameters and (np.linalg.eigvalsh(mode.hessian) < 0).all():
        reach = 7 * np.sqrt(np.diag(np.linalg.inv(-mode.hessian)))
        centres = [mode.point[NAMES.index(p.name)] for p in parameters]
        posterior.hints = {p.name: (c - r, c + r) for p, c, r in zip(parameters, centres, reach, strict=True)}
    fit = posterior.sample(fixed, draws, chains, generator(seed), nodes=(400, 70))
    if "rho" not in fit.covered:
        return fit
    steady = np.concatenate(fit.arrays["draws"])
    steady[:, : likelihood.p] -= np.outer(steady[:, likelihood.p + fit.covered.index("rho")], likelihood.drift)
    return replace(fit, cov=np.atleast_2d(np.cov(steady.T)), drift=likelihood.drift)
