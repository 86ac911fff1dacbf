"""Estimators for the linear models: likelihoods, and curves through the semivariogram."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array
from ...errors import InputError
from ..estimability import check_response_varies, refuse_exact_fit
from ..fit import Fit
from .domain import Domain
from .likelihood import Gls, Regression
from .points import PointDomain
from .search import Estimate, Search, remarks
from .semivariogram import CompositeLikelihood, WeightedLeastSquares, empirical
from .space import Theta


def regression_of(domain: Domain, y: Array, fixed: Theta) -> Regression:
    seen = domain.table.observed
    regression = Regression(domain.design[seen], y[seen])
    check_response_varies(y, domain.table.response_name, {*domain.spcov, *domain.randcov} <= set(fixed))
    if not set(domain.variances) <= set(fixed):
        refuse_exact_fit(regression.variance * regression.n, y)
    return regression


def assemble(domain: Domain, method: str, estimate: Estimate, fixed: Theta, beta: Array, cov: Array, llf: float) -> Fit:
    free = tuple(name for name in estimate.theta if name not in fixed)
    notes = tuple(remarks(domain, estimate, free))
    cov = block_diag(cov, estimate.cov) if estimate.covered else cov
    llf += domain.restriction(method)
    return Fit(method, beta, estimate.theta, free, cov, estimate.covered, llf, estimate.converged, notes)


def by_likelihood(domain: Domain, y: Array, method: str, fixed: Theta, start: Theta) -> Fit:
    regression = regression_of(domain, y, fixed)
    likelihood = domain.likelihood(regression, method == "reml")
    variance = regression.variance or 1.0
    estimate = Search(domain, domain.space(fixed, variance), variance).run(likelihood, start)
    gls = likelihood.gls(estimate.theta)
    return assemble(
        domain, method, estimate, fixed, *domain.coefficients(gls, estimate.theta), gls.llf(method == "reml")
    )


def by_semivariogram(
    domain: PointDomain,
    y: Array,
    method: str,
    fixed: Theta,
    start: Theta,
    weights: str,
    bins: int,
    cutoff: float | None,
) -> Fit:
    if domain.randcov or not domain.spatial or not {"rotate", "scale"} <= set(fixed):
        raise InputError(
            f"method={method!r} fits one curve to the semivariogram, so it needs a spatial covariance and cannot "
            "estimate random effects or anisotropy. Use method='reml', or give rotate and scale in fixed=."
        )
    regression, sites = regression_of(domain, y, fixed), domain.known
    pairs = domain.isotropic(sites.coordinates, fixed), regression.residuals, sites.groups.partition
    if method == "sv-cl":
        curve: CompositeLikelihood | WeightedLeastSquares = CompositeLikelihood(domain.kernel, *pairs)
    else:
        cutoff = float(np.linalg.norm(np.ptp(pairs[0], axis=0))) / 2 if cutoff is None else cutoff
        curve = WeightedLeastSquares(domain.kernel, empirical(*pairs, bins, cutoff), weights)
    space = domain.space(fixed, regression.variance, floored=False)
    estimate = replace(Search(domain, space, regression.variance).run(curve, start), covered=())
    gls = Gls.under(domain.field(estimate.theta), regression)
    fit = assemble(domain, method, estimate, fixed, *domain.coefficients(gls, estimate.theta), np.nan)
    return replace(fit, arrays={"objective": np.array(curve.objective(estimate.theta))})
