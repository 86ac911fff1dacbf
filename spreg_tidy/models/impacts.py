"""Impacts: summaries of ∂μ/∂xₖ = (I − ρW)⁻¹(βₖI + γₖW).

Each is βₖ·a(ρ) + γₖ·b(ρ) for two multipliers that are the same for every covariate. Standard errors
come from the delta method.
"""

import numpy as np
import pandas as pd

from .._typing import Array
from ..fields.autoregressive import Recipe
from ..inputs.table import Table
from ..linalg.dense import quadratic_rows
from ..linalg.inverse import Inverse
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import identity
from ..tidiers.tables import wald_table
from .fit import Fit

EFFECTS = ("direct", "indirect", "total")


def _covariates(recipe: Recipe, table: Table, fit: Fit) -> list[tuple[str, Array, Array]]:
    """For each column of X that varies: its name, (β, γ), and the covariance of (β, γ, ρ)."""
    out = []
    values, cov = np.r_[fit.beta, 0.0, 0.0], np.pad(fit.covariance(["rho"]), (0, 1))
    for j in np.union1d(recipe.plain, recipe.lagged).astype(int):
        if np.ptp(table.x[:, j]):
            own, lagged = np.flatnonzero(recipe.plain == j), np.flatnonzero(recipe.lagged == j) + len(recipe.plain)
            rows = np.array([next(iter(own), -1), next(iter(lagged), -1), len(fit.beta)])
            out.append((table.names[j], values[rows[:2]], cov[np.ix_(rows, rows)]))
    return out


def _with_errors(multipliers: Array, slopes: Array, coefficients: Array, cov: Array) -> tuple[Array, Array]:
    variance = quadratic_rows(np.column_stack([multipliers, slopes @ coefficients]), cov)
    return multipliers @ coefficients, np.sqrt(np.maximum(variance, 0.0))


def _received(resolvent: Resolvent, rho: float) -> Array:
    """Row sums of (I − ρW)⁻¹ and of (I − ρW)⁻¹W."""
    ones = np.ones(resolvent.n)
    return resolvent.solve(rho, np.c_[ones, resolvent.w @ ones])


def average_impacts(recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit, level: float) -> pd.DataFrame:
    rho, n = fit.theta["rho"], resolvent.n
    first, second = resolvent.logdet_derivatives(rho) if rho or "rho" in fit.covered else (0.0, 0.0)
    direct, d_direct = np.array([[n - rho * first, -first], [-first - rho * second, -second]]) / n
    received = _received(resolvent, rho)
    total, d_total = received.mean(axis=0), resolvent.solve(rho, resolvent.w @ received).mean(axis=0)
    multipliers, slopes = np.array([direct, total - direct, total]), np.array([d_direct, d_total - d_direct, d_total])
    covariates = _covariates(recipe, table, fit)
    values = np.array([_with_errors(multipliers, slopes, *rest) for _, *rest in covariates]).reshape(-1, 2, 3)
    estimate, se = values[:, 0].ravel(), values[:, 1].ravel()
    out = wald_table([name for name, *_ in covariates for _ in EFFECTS], estimate, se, level)
    out.loc[(se == 0) & (estimate == 0), ["std_error", "conf_low", "conf_high"]] = 0.0  # no spillover, for certain
    out.insert(1, "effect", list(EFFECTS) * len(covariates))
    return out


def unit_impacts(recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit) -> pd.DataFrame:
    rho = fit.theta["rho"]

    def multipliers(rho: float) -> Array:
        """Effects × units × 2."""
        a = identity(resolvent.n) - rho * resolvent.w
        loop = Inverse(a.T @ a).sandwich(resolvent.w, a) if rho else np.zeros(resolvent.n)  # diag W(I − ρW)⁻¹
        direct, total = np.c_[1 + rho * loop, loop], _received(resolvent, rho)
        sent = resolvent.solve(rho, np.ones(resolvent.n), transpose=True)
        return np.array([direct, total - direct, total, np.c_[sent, resolvent.w.T @ sent] - direct])

    at, h = multipliers(rho), 1e-4 * resolvent.margin(rho)
    slopes = (multipliers(rho + h) - multipliers(rho - h)) / (2 * h) if "rho" in fit.covered else 0 * at
    units = table.data.iloc[table.rows]
    units = units[[units.active_geometry_name] if table.places is not None else []]
    frames = []
    for name, *rest in _covariates(recipe, table, fit):
        columns = {"term": np.repeat(name, len(units))}
        for effect, *parts in zip((*EFFECTS, "outgoing"), at, slopes, strict=True):
            columns[effect], columns[f"{effect}_se"] = _with_errors(*parts, *rest)
        frames.append(units.assign(**columns))
    return pd.concat(frames) if frames else units[:0].assign(term="")
