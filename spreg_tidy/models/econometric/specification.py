"""Specification tests for the econometric models."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.special import chdtrc, ndtr

from ..._typing import Array, Sparse
from ...fields.autoregressive import AutoregressiveField, Lattice
from ...linalg.basis import Basis, distinct_columns
from ...linalg.dense import independent_columns, triangle, triangular_inverse
from ...linalg.resolvent import standardized
from ...linalg.sparse import submatrix
from ...tidiers.anova import wald
from ..fit import Fit
from . import information
from .likelihood import Likelihood
from .ml import switched_off
from .search import NAMES, Search


class Test(NamedTuple):
    test: str
    null: str
    statistic: float
    df: float = np.nan  # NaN for a standard normal statistic
    estimate: float = np.nan
    bartlett: float = 1.0  # the statistic times this is nearer to χ²


def maximum(lattice: Lattice, y: Array, fixed: dict[str, float], offset: Array | float = 0.0) -> float:
    """The highest log-likelihood with some parameters held, and `offset` as a known part of Zβ."""
    return Search(Likelihood(lattice, y, fixed.get("sigma2"), offset), fixed | switched_off(lattice)).best().llf


def specification_tests(
    field: AutoregressiveField, y: Array, innovations: Array, fit: Fit, fixed: dict[str, float], exogenous: bool
) -> pd.DataFrame:
    """Unless the covariates are `exogenous`, least squares is inconsistent, and so are the tests that rest on it."""
    lattice, seen = field.lattice, field.observed
    tests: list[Test] = []
    links = submatrix(lattice.w_links, np.flatnonzero(seen))
    if links.nnz:  # these have no exact form with missing responses, so they use the observed units' graph
        w = standardized(links, lattice.recipe.style)
        m = w
        if lattice.m_links is not None:
            m = standardized(submatrix(lattice.m_links, np.flatnonzero(seen)), lattice.recipe.style)
        tests += _residual_tests(_moran(m, innovations[seen], field.filtered_trend[seen]), field, y, fit, exogenous)
        if exogenous:
            tests += _lagrange(w, m, lattice.design[seen], y[seen])
    if fit.method == "ml":
        tests += _likelihood_ratios(lattice, y, fit, fixed)
    tests += walds(fit)
    if lattice.recipe.error and not lattice.recipe.lag and len(fit.beta) and fit.method == "ml":
        tests.append(_hausman(field, y, fit))
    tests += _breusch_pagan(innovations[seen], field.filtered_trend[seen], lattice.recipe.basis.tolerance)
    if "anselin_kelejian" in fit.arrays:
        tests.append(
            Test("anselin_kelejian", "the instrumented fit needs no lambda", float(fit.arrays["anselin_kelejian"]), 1)
        )
    return table(tests)


def table(tests: list[Test]) -> pd.DataFrame:
    out = pd.DataFrame(tests, columns=Test._fields)
    statistic, df = out["statistic"].to_numpy(float), out["df"].to_numpy(float)
    out["p_value"] = np.where(
        np.isnan(df), 2 * ndtr(-np.abs(statistic)), chdtrc(df, np.maximum(statistic * out["bartlett"], 0))
    )
    return out[["test", "statistic", "df", "p_value", "estimate", "null"]]


def _basis(x: Array) -> Array:
    return qr(x, mode="economic")[0] if x.size else x


def _moran(w: Sparse, e: Array, x: Array) -> Test:
    """Moran's I, standardised by its exact moments as a regression residual (Cliff and Ord)."""
    n, p = x.shape
    s, q = (w + w.T) / 2, _basis(x)
    lagged = s @ q
    inner = q.T @ lagged
    mean = -np.trace(inner) / (n - p)
    square = (s.data**2).sum() - 2 * (lagged**2).sum() + (inner**2).sum()
    variance = (2 * square + np.trace(inner) ** 2) / ((n - p) * (n - p + 2)) - mean**2
    ratio = e @ (s @ e) / (e @ e)
    z = (ratio - mean) / np.sqrt(variance) if variance > 0 else np.nan
    return Test("moran", "the residuals are not autocorrelated", z, estimate=ratio * n / w.sum())


def _residual_tests(moran: Test, field: AutoregressiveField, y: Array, fit: Fit, exogenous: bool) -> list[Test]:
    """Estimating ρ or λ takes most of the autocorrelation out of the residuals, so Cliff and Ord's moments fail."""
    estimated = [name for name in NAMES if name in fit.free]
    if not estimated and exogenous:
        return [moran]
    if estimated != ["rho"] or fit.method != "ml" or fit.theta["lambda"]:
        return [moran._replace(statistic=np.nan, null="none: I only describes the residuals of this fit")]
    z = _score_of_error(field, y, fit)
    return [moran._replace(statistic=z), Test("lm_residual", "the lag model needs no lambda", z**2, 1)]


def _score_of_error(field: AutoregressiveField, y: Array, fit: Fit) -> float:
    """The signed root of Anselin's Lagrange multiplier test of λ = 0 in a lag model."""
    rho = fit.theta["rho"]
    lattice = field.lattice.with_recipe(replace(field.lattice.recipe, error=True))
    is_scaled = "sigma2" in fit.free
    likelihood = Likelihood(lattice, y, None if is_scaled else fit.theta["sigma2"])
    step = 1e-5 * lattice.m.margin(0.0)
    score = (likelihood(rho, step) - likelihood(rho, -step)) / (2 * step)  # log |I − λM| is flat at 0
    cov = information.expected(field, fit.beta, likelihood.drift, [0, 1], is_scaled)
    return float(score * np.sqrt(cov[len(fit.beta) + 1, len(fit.beta) + 1]))


def _lagrange(w: Sparse, m: Sparse, x: Array, y: Array) -> list[Test]:
    """Score tests at the least-squares fit (Anselin, Bera, Florax and Yoon)."""
    q = _basis(x)
    fitted = q @ (q.T @ y)
    e = y - fitted
    sigma2 = e @ e / len(y)
    spill = w @ fitted
    spill -= q @ (q.T @ spill)
    ww, wm, mm = (a.multiply(b + b.T).sum() for a, b in ((w, w), (w, m), (m, m)))
    ww += spill @ spill / sigma2
    lag = e @ (spill + w @ e) / sigma2
    error = e @ (m @ e) / sigma2
    apart = 1 - wm**2 / (ww * mm)  # zero when the data cannot tell a lag from an error
    apart = apart if apart > 1e-12 else np.nan
    robust_lag = (lag - wm / mm * error) ** 2 / (ww * apart)
    return [
        Test("lm_lag", "least squares needs no rho", lag**2 / ww, 1),
        Test("lm_error", "least squares needs no lambda", error**2 / mm, 1),
        Test("robust_lm_lag", "it needs no rho, even with some lambda", robust_lag, 1),
        Test(
            "robust_lm_error", "it needs no lambda, even with some rho", (error - wm / ww * lag) ** 2 / (mm * apart), 1
        ),
        Test("sarma", "it needs neither", robust_lag + error**2 / mm, 2),
    ]


def _groups(fit: Fit) -> list[list[str]]:
    free = [name for name in NAMES if name in fit.covered]
    return [[name] for name in free] + [free] * (len(free) == 2)


def walds(fit: Fit) -> Iterator[Test]:
    p = len(fit.beta)
    for names in _groups(fit):
        estimates = np.array([fit.theta[name] for name in names])
        statistic = wald(estimates, fit.covariance(names)[p:, p:], np.eye(len(names)))
        caution = "; this test rejects too often in small samples" if len(names) == 2 else ""
        yield Test("wald_" + "_".join(names), " = ".join([*names, "0"]) + caution, statistic, len(names))


def ratios(fit: Fit, held: Callable[[dict[str, float]], float]) -> Iterator[Test]:
    """Likelihood-ratio tests of ρ and λ. `held` gives the highest log-likelihood with more parameters fixed."""
    for names in _groups(fit):
        restricted = held(dict.fromkeys(names, 0.0))
        yield Test("lr_" + "_".join(names), " = ".join([*names, "0"]), 2 * (fit.llf - restricted), len(names))


def _likelihood_ratios(lattice: Lattice, y: Array, fit: Fit, fixed: dict[str, float]) -> Iterator[Test]:
    yield from ratios(fit, lambda zeros: maximum(lattice, y, fixed | zeros))

    recipe = lattice.recipe
    if fixed or recipe.lag == recipe.error or lattice.m_links is not None:
        return
    # The error model is the Durbin model with γ = −ρβ, provided that every covariate is lagged.
    varied = recipe.plain[(np.ptp(lattice.x[:, recipe.plain], axis=0) > 0) | (recipe.style != "row")]
    every_lag = lattice.with_recipe(replace(recipe, lagged=varied)).columns()[~np.isnan(y)]
    lagged = varied[distinct_columns(every_lag, triangle(every_lag))[len(recipe.plain) :]]
    if len(lagged) and np.array_equal(recipe.lagged, lagged if recipe.lag else []):
        other = replace(recipe, lag=recipe.error, error=recipe.lag, lagged=lagged[: len(lagged) * recipe.error])
        other = replace(other, known_basis=Basis.of(lattice.with_recipe(other).columns()))
        gain = (fit.llf - maximum(lattice.with_recipe(other), y, {})) * (1 if recipe.lag else -1)
        yield Test("common_factor", "the Durbin model reduces to the error model", 2 * gain, len(lagged))


def _hausman(field: AutoregressiveField, y: Array, fit: Fit) -> Test:
    """Least squares against the error model's own estimates (Pace and LeSage)."""
    x = np.where(field.observed[:, None], field.trend, 0.0)
    r = triangle(x)
    q = x @ triangular_inverse(r)  # in this basis the least-squares estimate is q'y
    gap = q.T @ (np.nan_to_num(y) - x @ fit.beta)
    spread = q.T @ field.dot(q) - np.linalg.inv(q[field.observed].T @ field.solve(q[field.observed]))
    values, vectors = np.linalg.eigh(spread / field.sigma2)
    real = values > 1e-10  # in other directions the two estimators coincide
    statistic = ((vectors.T @ gap)[real] ** 2 / values[real]).sum() / field.sigma2
    return Test(
        "hausman", "least squares estimates the same coefficients", statistic if real.any() else np.nan, real.sum()
    )


def _breusch_pagan(e: Array, x: Array, tolerance: float) -> Iterator[Test]:
    """Koenker's studentised form, which does not need normal errors."""
    x = np.column_stack([np.ones(len(e)), x])
    q, squares = _basis(x[:, independent_columns(x, tolerance)]), e**2 - np.mean(e**2)
    if q.shape[1] > 1:
        statistic = len(e) * ((q.T @ squares) ** 2).sum() / (squares @ squares)
        yield Test("breusch_pagan", "the innovations have one variance", statistic, q.shape[1] - 1)
