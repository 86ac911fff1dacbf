"""The posterior of a linear model for points or areas."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._typing import Array, Seed
from ...errors import DataWarning, SingularError, generator
from ..bayes.collapsed import Collapsed, Conditional
from ..bayes.priors import Parameter, Priors, half_t, read_priors
from ..fit import Fit, Notes
from .domain import Domain
from .gaussian import regression_of
from .space import Theta


def shape_parameters(domain: Domain, free: list[str], chosen: dict[str, Any]) -> list[Parameter]:
    """Those of the free spatial parameters that are not variances."""
    names = [name for name in free if name in domain.spcov and name not in domain.variances]
    return [Parameter(name, *domain.prior(name)[:2], chosen.get(name, domain.prior(name)[2])) for name in names]


def sample(domain: Domain, y: Array, fixed: Theta, draws: int, chains: int, seed: Seed, priors: Priors) -> Fit:
    """One variance sets the scale, and the others go as ratios to it unless they have priors of their own."""
    from scipy import stats

    regression = regression_of(domain, y, fixed)
    likelihood = domain.likelihood(regression, True)
    free = [name for name in (*domain.spcov, *domain.randcov) if name not in fixed]
    coefficient_prior, chosen = read_priors(priors, domain.names, free, domain.recipe.basis)
    variances = [name for name in free if name in domain.variances]
    relative = not any(name in chosen or fixed.get(name) for name in domain.variances)
    parameters = shape_parameters(domain, free, chosen)
    for name in variances[relative:]:  # a ratio r has r/(1 + r) uniform
        default = (
            stats.betaprime(1, 1, scale=domain.typical(name))
            if relative
            else half_t(regression.variance * domain.typical(name))
        )
        parameters.append(Parameter(name, 0.0, np.inf, chosen.get(name, default)))
    unit = {variances[0]: 1.0} if relative and variances else {}

    def given(values: Theta) -> Conditional | None:
        try:
            gls = likelihood.gls(fixed | unit | values)
        except SingularError:
            return None
        beta, root = regression.original(gls.beta, np.linalg.cholesky(gls.cov), both_sides=False)
        return Conditional(-0.5 * (gls.logdet + gls.information_logdet), beta, root, gls.deviance)

    scaled = variances if unit else []
    posterior = Collapsed(parameters, given, regression.n, coefficient_prior, scaled, None, regression.variance)
    fit = posterior.sample(fixed, draws, chains, generator(seed), nodes=(200, 36))
    notes = Notes(fit.notes)
    if (clash := domain.shared_sites(fit.theta)) is not None:
        notes.warn(clash, DataWarning)
    return replace(fit, notes=tuple(notes))
