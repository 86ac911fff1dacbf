"""Maximum likelihood for the general model."""

import numpy as np

from ..._typing import Array
from ...errors import check_choice
from ...fields.autoregressive import AutoregressiveField, Lattice
from ..estimability import refuse_exact_fit
from ..fit import Fit, Notes
from . import information
from .likelihood import Likelihood
from .search import NAMES, Search

EXPECTED_UP_TO = 10_000  # units


def switched_off(lattice: Lattice) -> dict[str, float]:
    return {name: 0.0 for name, on in zip(NAMES, (lattice.recipe.lag, lattice.recipe.error), strict=True) if not on}


def maximum_likelihood(lattice: Lattice, y: Array, fixed: dict[str, float], cov_type: str | None) -> Fit:
    check_choice("cov_type", cov_type, (None, "expected", "observed"))
    cov_type = cov_type or ("expected" if len(y) <= EXPECTED_UP_TO else "observed")
    likelihood = Likelihood(lattice, y, fixed.get("sigma2"))
    scaled = "sigma2" not in fixed
    if scaled:
        refuse_exact_fit(likelihood.regression(0.0, 0.0)[1], y)
    search = Search(likelihood, fixed | switched_off(lattice))
    mode, free, notes = search.best(), search.free, Notes()
    rho, lam = map(float, mode.point)
    beta, sigma2 = likelihood.regression(rho, lam)[0], likelihood.sigma2(rho, lam)
    if cov_type == "expected":
        field = AutoregressiveField(lattice, rho, lam, sigma2, ~np.isnan(y))
        cov = information.expected(field, beta, likelihood.drift, free, scaled)
    else:
        steps = np.array([1e-4 * (lattice.w, lattice.m)[k].margin(mode.point[k]) for k in free])
        cov = information.observed(likelihood, mode.point, free, mode.hessian, steps, scaled)
    if scaled:  # from log σ² to σ²
        cov[-1] *= sigma2
        cov[:, -1] *= sigma2

    notes.boundary({NAMES[k]: float(mode.point[k]) for k in np.array(free, int)[mode.on_edge]})
    notes.convergence(mode.converged, cov)
    names = tuple(NAMES[k] for k in free) + ("sigma2",) * scaled
    theta = {"rho": rho, "lambda": lam, "sigma2": sigma2}
    facts = {"Information": cov_type}
    return Fit(
        "ml", beta, theta, names, cov, names, mode.llf, mode.converged, tuple(notes), facts, drift=likelihood.drift
    )
