"""Specification tests for the econometric models."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from .._typing import Array, Sparse
from ..estimates import Estimates
from ..estimators.econometric import information
from ..estimators.econometric.likelihood import ConcentratedLikelihood
from ..estimators.econometric.ml import highest_likelihood
from ..estimators.econometric.search import NAMES
from ..fields.autoregressive import AutoregressiveField, Lattice
from ..fields.dense_autoregressive import autoregressive_field
from ..linalg.basis import Basis, distinct_columns
from ..linalg.dense import independent_columns, triangle, triangular_inverse
from ..specifications.panel_effects import NO_EFFECTS, UnitData
from ..specifications.period_graphs import PeriodGraphs
from ..tidiers.anova import wald
from .hypotheses import Test
from .lagrange import lagrange_tests


def specification_tests(
    lattice: Lattice,
    y: Array,
    innovations: Array,
    estimates: Estimates,
    fixed: dict[str, float],
    exogenous: bool,
) -> list[Test]:
    """Every test that applies to the fit of a cross-section.

    Unless the covariates are `exogenous`, least squares is inconsistent, and the tests that rest on it are left out.
    With case weights the tests concern the scaled responses, whose `innovations` have one variance.
    """
    seen = ~np.isnan(y)
    field = _scaled_field(lattice, estimates, seen)
    scaled = lattice.scales * y
    filtered_design = field.filtered_trend[seen, : len(estimates.beta)]
    tests: list[Test] = []
    if _observed_lattice(lattice, seen).w_links.nnz:
        tests += autocorrelation(lattice, y, innovations, estimates, exogenous).tests
        if exogenous:
            data = UnitData(lattice.design, y, lattice.offset, lattice.values.case_weights)
            tests += lagrange_tests(PeriodGraphs.of_cross_section(lattice), NO_EFFECTS, data, lattice.x, lattice.form)
    if estimates.method == "ml":
        tests += ratios(estimates, lambda zeros: highest_likelihood(lattice, y, fixed | zeros))
        if not fixed:
            tests += _common_factor(lattice, y, estimates)
    tests += walds(estimates)
    if lattice.form.error and not lattice.form.lag and len(estimates.beta) and estimates.method == "ml":
        tests.append(_hausman(field, scaled, estimates))
    tests += _breusch_pagan(innovations[seen], filtered_design, lattice.form.basis.tolerance)
    if "anselin_kelejian" in estimates.arrays:
        statistic = float(estimates.arrays["anselin_kelejian"])
        tests.append(Test("anselin_kelejian", "the instrumented fit needs no lambda", statistic, df=1))
    return tests


class Autocorrelation(NamedTuple):
    """The observed units' innovations, their spatial lag, and the tests of them, of which Moran's I is the first."""

    innovations: Array
    lagged: Array
    tests: list[Test]


def autocorrelation(
    lattice: Lattice, y: Array, innovations: Array, estimates: Estimates, exogenous: bool, is_tested: bool = True
) -> Autocorrelation:
    """Moran's I and, if it `is_tested`, the tests of the residuals' autocorrelation. They need no other fit."""
    seen = ~np.isnan(y)
    field = _scaled_field(lattice, estimates, seen)
    weights = _observed_lattice(lattice, seen).m.w
    moran = _moran(weights, innovations[seen], field.filtered_trend[seen, : len(estimates.beta)])
    tests = _residual_tests(moran, field, lattice.scales * y, estimates, exogenous) if is_tested else [_untested(moran)]
    return Autocorrelation(innovations[seen], weights @ innovations[seen], tests)


def _scaled_field(lattice: Lattice, estimates: Estimates, seen: Array) -> AutoregressiveField:
    """The fitted distribution of the responses, once they are scaled to innovations of one variance."""
    theta = estimates.theta
    return autoregressive_field(lattice.with_equal_variances(), theta["rho"], theta["lambda"], theta["sigma2"], seen)


def _observed_lattice(lattice: Lattice, seen: Array) -> Lattice:
    """The graph of the observed units, for the tests that have no exact form with missing responses."""
    return lattice.among(np.flatnonzero(seen)).with_equal_variances()


def _basis(x: Array) -> Array:
    """An orthonormal basis of the columns of x."""
    return qr(x, mode="economic")[0] if x.size else x


def _moran(w: Sparse, e: Array, x: Array) -> Test:
    """Moran's I, standardised by its exact moments as a regression residual (Cliff and Ord)."""
    n, p = x.shape
    s = (w + w.T) / 2
    q = _basis(x)
    lagged = s @ q
    inner = q.T @ lagged
    mean = -np.trace(inner) / (n - p)
    square = (s.data**2).sum() - 2 * (lagged**2).sum() + (inner**2).sum()
    variance = (2 * square + np.trace(inner) ** 2) / ((n - p) * (n - p + 2)) - mean**2
    ratio = e @ (s @ e) / (e @ e)
    z = (ratio - mean) / np.sqrt(variance) if variance > 0 else np.nan
    return Test("moran", "the residuals are not autocorrelated", z, estimate=ratio * n / w.sum())


def _residual_tests(
    moran: Test, field: AutoregressiveField, y: Array, estimates: Estimates, exogenous: bool
) -> list[Test]:
    """Moran's I with whatever tests of the residuals' autocorrelation are valid for this fit.

    Estimating ρ or λ takes most of the autocorrelation out of the residuals, so Cliff and Ord's moments fail.
    """
    estimated = [name for name in NAMES if name in estimates.free]
    if not estimated and exogenous:
        return [moran]
    if estimated != ["rho"] or estimates.method != "ml" or estimates.theta["lambda"]:
        return [_untested(moran)]
    z = _score_of_error(field, y, estimates)
    return [moran._replace(statistic=z), Test("lm_residual", "the lag model needs no lambda", z**2, df=1)]


def _untested(moran: Test) -> Test:
    return moran._replace(statistic=np.nan, null="none: I only describes the residuals of this fit")


def _score_of_error(field: AutoregressiveField, y: Array, estimates: Estimates) -> float:
    """The signed root of Anselin's Lagrange multiplier test of λ = 0 in a lag model."""
    rho = estimates.theta["rho"]
    lattice = field.lattice.with_form(replace(field.lattice.form, error=True))
    estimates_sigma2 = "sigma2" in estimates.free
    likelihood = ConcentratedLikelihood(lattice, y, None if estimates_sigma2 else estimates.theta["sigma2"])
    step = 1e-5 * lattice.m.margin(0.0)
    score = (likelihood(rho, step) - likelihood(rho, -step)) / (2 * step)  # log |I − λM| is flat at 0
    free = [information.RHO, information.LAMBDA]
    cov = information.expected(field, estimates.beta, likelihood.drift, free, estimates_sigma2)
    return float(score * np.sqrt(cov[len(estimates.beta) + 1, len(estimates.beta) + 1]))


def _groups(estimates: Estimates) -> list[list[str]]:
    """The sets of spatial parameters to test: each estimated one alone, and then both together."""
    free = [name for name in NAMES if name in estimates.covered]
    groups = [[name] for name in free]
    if len(free) == 2:
        groups.append(free)
    return groups


def walds(estimates: Estimates) -> Iterator[Test]:
    """Wald tests of ρ and λ."""
    p = len(estimates.beta)
    for names in _groups(estimates):
        values = np.array([estimates.theta[name] for name in names])
        statistic = wald(values, estimates.covariance(names)[p:, p:], np.eye(len(names)))
        caution = "; this test rejects too often in small samples" if len(names) == 2 else ""
        null = " = ".join([*names, "0"]) + caution
        yield Test("wald_" + "_".join(names), null, statistic, len(names), clusters=estimates.clusters)


def ratios(estimates: Estimates, held: Callable[[dict[str, float]], float]) -> Iterator[Test]:
    """Likelihood-ratio tests of ρ and λ. `held` gives the highest log-likelihood with more parameters fixed."""
    for names in _groups(estimates):
        restricted = held(dict.fromkeys(names, 0.0))
        yield Test("lr_" + "_".join(names), " = ".join([*names, "0"]), 2 * (estimates.llf - restricted), len(names))


def _columns_with_lags(lattice: Lattice, y: Array) -> Array:
    """The columns of X whose lags a full Durbin model can estimate."""
    form = lattice.form
    candidates = form.plain
    if form.style == "row":  # a constant is its own lag
        candidates = candidates[np.ptp(lattice.x[:, candidates], axis=0) > 0]
    design = lattice.with_form(replace(form, lagged=candidates)).columns()[~np.isnan(y)]
    is_distinct = distinct_columns(design, triangle(design))
    return candidates[is_distinct[len(form.plain) :]]


def _common_factor(lattice: Lattice, y: Array, estimates: Estimates) -> Iterator[Test]:
    """The likelihood-ratio test of the error model within the Durbin model, if the fit is one of the two.

    The error model is the Durbin model with γ = −ρβ, provided that every covariate is lagged.
    """
    form = lattice.form
    if form.lag == form.error or lattice.m_links is not None or form.has_offset:  # an offset has no lag
        return
    lagged = _columns_with_lags(lattice, y)
    if not len(lagged):
        return
    if form.lag and np.array_equal(form.lagged, lagged):
        other = replace(form, lag=False, error=True, lagged=lagged[:0])
    elif form.error and not len(form.lagged):
        other = replace(form, lag=True, error=False, lagged=lagged)
    else:
        return
    other = replace(other, known_basis=Basis.of(lattice.with_form(other).columns()))
    other_llf = highest_likelihood(lattice.with_form(other), y, {})
    gain = estimates.llf - other_llf if form.lag else other_llf - estimates.llf
    yield Test("common_factor", "the Durbin model reduces to the error model", 2 * gain, df=len(lagged))


def _hausman(field: AutoregressiveField, y: Array, estimates: Estimates) -> Test:
    """Least squares against the error model's own estimates (Pace and LeSage)."""
    x = np.where(field.observed[:, None], field.lattice.design, 0.0)
    r = triangle(x)
    q = x @ triangular_inverse(r)  # in this basis the least-squares estimate is q'y
    difference = q.T @ (np.nan_to_num(y - field.lattice.offset) - x @ estimates.beta)
    difference_cov = q.T @ field.dot(q) - np.linalg.inv(q[field.observed].T @ field.solve(q[field.observed]))
    values, vectors = np.linalg.eigh(difference_cov / field.sigma2)
    differs = values > 1e-10  # in other directions the two estimators coincide
    statistic = np.nan
    if differs.any():
        statistic = ((vectors.T @ difference)[differs] ** 2 / values[differs]).sum() / field.sigma2
    return Test("hausman", "least squares estimates the same coefficients", statistic, df=differs.sum())


def _breusch_pagan(e: Array, x: Array, tolerance: float) -> Iterator[Test]:
    """Breusch and Pagan's test of equal variances, in Koenker's studentised form, which does not need normal errors.

    statsmodels' `het_breuschpagan` would count collinear columns among the degrees of freedom.
    """
    x = np.column_stack([np.ones(len(e)), x])
    q = _basis(x[:, independent_columns(x, tolerance)])
    squares = e**2 - np.mean(e**2)
    if q.shape[1] > 1:
        statistic = len(e) * ((q.T @ squares) ** 2).sum() / (squares @ squares)
        yield Test("breusch_pagan", "the innovations have one variance", statistic, q.shape[1] - 1)
