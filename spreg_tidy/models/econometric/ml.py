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
    """Zero for each of ρ and λ that the model does not have."""
    zeros = {}
    if not lattice.recipe.lag:
        zeros["rho"] = 0.0
    if not lattice.recipe.error:
        zeros["lambda"] = 0.0
    return zeros


def maximum_likelihood(lattice: Lattice, y: Array, fixed: dict[str, float], cov_type: str | None) -> Fit:
    """Estimate the parameters that are not `fixed`. `cov_type` names the information that gives their covariance."""
    check_choice("cov_type", cov_type, (None, "expected", "observed"))
    if cov_type is None:
        cov_type = "expected" if len(y) <= EXPECTED_UP_TO else "observed"
    likelihood = Likelihood(lattice, y, fixed.get("sigma2"))
    estimates_sigma2 = "sigma2" not in fixed
    if estimates_sigma2:
        refuse_exact_fit(likelihood.regression(0.0, 0.0).squares, y)
    search = Search(likelihood, fixed | switched_off(lattice))
    mode = search.best()
    free = search.free
    rho, lam = map(float, mode.point)
    beta = likelihood.regression(rho, lam).beta
    sigma2 = likelihood.sigma2(rho, lam)

    if cov_type == "expected":
        field = AutoregressiveField(lattice, rho, lam, sigma2, observed=~np.isnan(y))
        cov = information.expected(field, beta, likelihood.drift, free, estimates_sigma2)
    else:
        resolvents = (lattice.w, lattice.m)
        steps = np.array([1e-4 * resolvents[k].margin(mode.point[k]) for k in free])
        cov = information.observed(likelihood, mode.point, free, mode.hessian, steps, estimates_sigma2)
    names = [NAMES[k] for k in free]
    if estimates_sigma2:
        names.append("sigma2")
        cov[-1] *= sigma2  # from log σ² to σ²
        cov[:, -1] *= sigma2

    notes = Notes()
    notes.boundary({NAMES[k]: float(mode.point[k]) for k in np.array(free, int)[mode.on_edge]})
    notes.convergence(mode.converged, cov)
    return Fit(
        method="ml",
        beta=beta,
        theta={"rho": rho, "lambda": lam, "sigma2": sigma2},
        free=tuple(names),
        cov=cov,
        covered=tuple(names),
        llf=mode.llf,
        converged=mode.converged,
        notes=tuple(notes),
        facts={"Information": cov_type},
        drift=likelihood.drift,
    )
