"""Impacts: summaries of ∂μ/∂xₖ = (I − ρW)⁻¹(βₖI + γₖW).

Each is βₖ·a(ρ) + γₖ·b(ρ) for two multipliers that are the same for every covariate. Standard errors
come from the delta method.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._typing import Array
from ..fields.autoregressive import Recipe
from ..inputs.table import Table
from ..linalg.dense import quadratic_rows, triangle
from ..linalg.inverse import Inverse
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import identity
from ..predictors.variances import nonnegative
from ..tidiers.tables import wald_table
from .bayes.posterior import Posterior, quantile_table
from .fit import Fit

EFFECTS = ("direct", "indirect", "total")
UnitImpacts = tuple[str, list[tuple[Array, Array]]]  # a column's name, and each effect's values and standard errors


def _columns(recipe: Recipe, table: Table) -> list[tuple[str, list[int]]]:
    """For each column of X that varies: its name, and where its β and γ are, or −1."""
    own = {j: k for k, j in enumerate(recipe.plain)}
    lagged = {j: len(own) + k for k, j in enumerate(recipe.lagged)}
    return [
        (table.names[j], [own.get(j, -1), lagged.get(j, -1)]) for j in sorted(own | lagged) if np.ptp(table.x[:, j])
    ]


def _covariates(recipe: Recipe, table: Table, fit: Fit) -> list[tuple[str, Array, Array]]:
    """The same columns' names, (β, γ), and the covariance of (β, γ, ρ)."""
    values, cov, p = np.r_[fit.beta, 0.0], np.pad(fit.covariance(["rho"]), (0, 1)), len(fit.beta)
    return [(name, values[rows], cov[np.ix_([*rows, p], [*rows, p])]) for name, rows in _columns(recipe, table)]


def _with_errors(multipliers: Array, slopes: Array, coefficients: Array, cov: Array) -> tuple[Array, Array]:
    gradients = np.column_stack([multipliers, slopes @ coefficients])
    variance = nonnegative(quadratic_rows(gradients, cov), lambda: gradients**2 @ np.diag(cov))
    return multipliers @ coefficients, np.sqrt(variance)


def _received(resolvent: Resolvent, rho: float) -> Array:
    """Row sums of (I − ρW)⁻¹ and of (I − ρW)⁻¹W."""
    ones = np.ones(resolvent.n)
    return resolvent.solve(rho, np.c_[ones, resolvent.w @ ones])


def _multipliers(resolvent: Resolvent, rho: float, estimated: bool) -> Array:
    """Of β and γ in each effect, and their slopes in ρ."""
    n = resolvent.n
    first, second = resolvent.logdet_derivatives(rho) if rho or estimated else (0.0, 0.0)
    direct = np.array([[n - rho * first, -first], [-first - rho * second, -second]]) / n
    received = _received(resolvent, rho)
    total = np.array([received.mean(axis=0), resolvent.solve(rho, resolvent.w @ received).mean(axis=0)])
    return np.stack([direct, total - direct, total], axis=1)


def _interpolation(resolvent: Resolvent, rho: Array) -> tuple[Array, Array]:
    """A few values of ρ, and the weights, draws × values, that take multipliers at those to multipliers at each draw.

    The multipliers are smooth in log(upper − ρ), so a few exact ones give them all.
    """
    from scipy.interpolate import make_interp_spline

    gap = np.log(resolvent.upper - rho)
    if gap.min() == gap.max():
        return rho[:1], np.ones((len(rho), 1))
    nodes = np.linspace(gap.min(), gap.max(), 5 + int(12 * np.ptp(gap)))
    spline = make_interp_spline(nodes, np.eye(len(nodes)), min(5, len(nodes) - 1))
    return resolvent.upper - np.exp(nodes), spline(gap)


def _rho_draws(recipe: Recipe, posterior: Posterior) -> Array:
    return posterior.values("rho") if recipe.lag else np.zeros(len(posterior.beta))


def _posterior_impacts(
    recipe: Recipe, resolvent: Resolvent, table: Table, posterior: Posterior, level: float
) -> pd.DataFrame:
    """The average impacts, draw by draw."""
    nodes, weights = _interpolation(resolvent, _rho_draws(recipe, posterior))
    multipliers = np.tensordot(weights, [_multipliers(resolvent, float(rho), False)[0] for rho in nodes], 1)
    beta = np.pad(posterior.beta, ((0, 0), (0, 1)))
    found = _columns(recipe, table)
    draws = [(multipliers @ beta[:, rows, None])[..., 0] for _, rows in found]
    return quantile_table([name for name, _ in found for _ in EFFECTS], np.hstack([beta[:, :0], *draws]), level)


def average_impacts(
    recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit, level: float, posterior: Posterior | None
) -> pd.DataFrame:
    if posterior is not None:
        out = _posterior_impacts(recipe, resolvent, table, posterior, level)
        out.insert(1, "effect", list(EFFECTS) * (len(out) // 3))
        return out
    multipliers, slopes = _multipliers(resolvent, fit.theta["rho"], "rho" in fit.covered)
    covariates = _covariates(recipe, table, fit)
    values = np.array([_with_errors(multipliers, slopes, *rest) for _, *rest in covariates]).reshape(-1, 2, 3)
    estimate, se = values[:, 0].ravel(), values[:, 1].ravel()
    out = wald_table([name for name, *_ in covariates for _ in EFFECTS], estimate, se, level)
    out.loc[(se == 0) & (estimate == 0), ["std_error", "conf_low", "conf_high"]] = 0.0  # no spillover, for certain
    out.insert(1, "effect", list(EFFECTS) * len(covariates))
    return out


def _unit_multipliers(resolvent: Resolvent, rho: float) -> Array:
    """Of β and γ, as effects × units × 2."""
    a = identity(resolvent.n) - rho * resolvent.w
    loop = Inverse(a.T @ a).sandwich(resolvent.w, a) if rho else np.zeros(resolvent.n)  # diag W(I − ρW)⁻¹
    direct = np.c_[1 + rho * loop, loop]
    total = _received(resolvent, rho)
    sent = resolvent.solve(rho, np.ones(resolvent.n), transpose=True)
    return np.array([direct, total - direct, total, np.c_[sent, resolvent.w.T @ sent] - direct])


def _units_by_delta_method(recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit) -> Iterator[UnitImpacts]:
    rho = fit.theta["rho"]
    at = _unit_multipliers(resolvent, rho)
    slopes = 0 * at
    if "rho" in fit.covered:
        step = 1e-4 * resolvent.margin(rho)
        slopes = (_unit_multipliers(resolvent, rho + step) - _unit_multipliers(resolvent, rho - step)) / (2 * step)
    for name, coefficients, cov in _covariates(recipe, table, fit):
        yield name, [_with_errors(*parts, coefficients, cov) for parts in zip(at, slopes, strict=True)]


def _units_by_posterior(
    recipe: Recipe, resolvent: Resolvent, table: Table, posterior: Posterior
) -> Iterator[UnitImpacts]:
    """An impact is linear in the products of a draw's coefficients and interpolation weights."""
    nodes, weights = _interpolation(resolvent, _rho_draws(recipe, posterior))
    multipliers = np.concatenate([_unit_multipliers(resolvent, float(rho)) for rho in nodes], axis=2)
    beta = np.pad(posterior.beta, ((0, 0), (0, 1)))
    for name, rows in _columns(recipe, table):
        products = (weights[:, :, None] * beta[:, None, rows]).reshape(len(beta), -1)
        mean = products.mean(axis=0)
        root = triangle(products - mean) / np.sqrt(len(beta) - 1)
        yield name, [(part @ mean, np.linalg.norm(part @ root.T, axis=1)) for part in multipliers]


def unit_impacts(
    recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit, posterior: Posterior | None
) -> pd.DataFrame:
    if posterior is None:
        found = _units_by_delta_method(recipe, resolvent, table, fit)
    else:
        found = _units_by_posterior(recipe, resolvent, table, posterior)
    units = table.data.iloc[table.rows]
    units = units[[units.active_geometry_name] if table.places is not None else []]
    frames = []
    for name, effects in found:
        columns = {"term": np.repeat(name, len(units))}
        for effect, (estimate, error) in zip((*EFFECTS, "outgoing"), effects, strict=True):
            columns[effect] = estimate
            columns[f"{effect}_se"] = error
        frames.append(units.assign(**columns))
    return pd.concat(frames) if frames else units[:0].assign(term="")
