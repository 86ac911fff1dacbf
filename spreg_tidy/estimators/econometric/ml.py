"""Maximum likelihood for the general model."""

import numpy as np

from ..._typing import Array
from ...errors import check_choice
from ...estimates import Estimates, Notes
from ...fields.autoregressive import Lattice
from ...fields.dense_autoregressive import autoregressive_field
from ...specifications.estimability import refuse_exact_fit
from . import information
from .likelihood import ConcentratedLikelihood
from .search import NAMES, AutoregressionSearch

EXPECTED_UP_TO = 10_000  # units


def switched_off(lattice: Lattice) -> dict[str, float]:
    """Zero for each of ρ and λ that the model does not have."""
    zeros = {}
    if not lattice.form.lag:
        zeros["rho"] = 0.0
    if not lattice.form.error:
        zeros["lambda"] = 0.0
    return zeros


def maximum_likelihood(lattice: Lattice, y: Array, fixed: dict[str, float], cov_type: str | None) -> Estimates:
    """Estimate the parameters that are not `fixed`. `cov_type` names the information that gives their covariance."""
    check_choice("cov_type", cov_type, (None, "expected", "observed"))
    if cov_type is None:
        cov_type = "expected" if len(y) <= EXPECTED_UP_TO else "observed"
    log_scale = lattice.log_scale(~np.isnan(y))
    y = lattice.scales * y
    lattice = lattice.with_equal_variances()
    likelihood = ConcentratedLikelihood(lattice, y, fixed.get("sigma2"))
    estimates_sigma2 = "sigma2" not in fixed
    if estimates_sigma2:
        refuse_exact_fit(likelihood.regression(0.0, 0.0).squares, y)
    search = AutoregressionSearch(likelihood, fixed | switched_off(lattice))
    mode = search.best()
    free = search.free
    rho, lam = map(float, mode.point)
    beta = likelihood.regression(rho, lam).beta
    sigma2 = likelihood.sigma2(rho, lam)

    if cov_type == "expected":
        field = autoregressive_field(lattice, rho, lam, sigma2, observed=~np.isnan(y))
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
    return Estimates(
        method="ml",
        beta=beta,
        theta={"rho": rho, "lambda": lam, "sigma2": sigma2},
        free=tuple(names),
        cov=cov,
        covered=tuple(names),
        llf=mode.llf + log_scale,
        converged=mode.converged,
        notes=tuple(notes),
        facts={"Information": cov_type},
        drift=likelihood.drift,
    )


def highest_likelihood(lattice: Lattice, y: Array, fixed: dict[str, float], offset: Array | float = 0.0) -> float:
    """The highest log-likelihood with some parameters held, and `offset` as a known part of Zβ."""
    scales = lattice.scales
    likelihood = ConcentratedLikelihood(
        lattice.with_equal_variances(), scales * y, fixed.get("sigma2"), scales * offset
    )
    return AutoregressionSearch(likelihood, fixed | switched_off(lattice)).best().llf + lattice.log_scale(~np.isnan(y))
