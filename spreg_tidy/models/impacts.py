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
from ..predictors.variances import nonnegative
from ..tidiers.tables import wald_table
from .bayes.posterior import Posterior, quantile_table
from .fit import Fit

EFFECTS = ("direct", "indirect", "total")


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


def _posterior_impacts(
    recipe: Recipe, resolvent: Resolvent, table: Table, posterior: Posterior, rho: Array, level: float
) -> pd.DataFrame:
    """Draw by draw. The multipliers are smooth in log(upper − ρ), so a few exact ones give them all."""
    from scipy.interpolate import make_interp_spline

    gap = np.log(resolvent.upper - rho)
    nodes = np.linspace(gap.min(), gap.max(), 1 if gap.min() == gap.max() else 5 + int(12 * np.ptp(gap)))
    exact = np.array(
        [
            _multipliers(resolvent, float(r), False)[0]
            for r in (resolvent.upper - np.exp(nodes) if len(nodes) > 1 else rho[:1])
        ]
    )
    multipliers = make_interp_spline(nodes, exact, min(5, len(nodes) - 1))(gap) if len(nodes) > 1 else exact
    beta, found = np.pad(posterior.beta, ((0, 0), (0, 1))), _columns(recipe, table)
    draws = [(multipliers @ beta[:, rows, None])[..., 0] for _, rows in found]
    return quantile_table([name for name, _ in found for _ in EFFECTS], np.hstack([beta[:, :0], *draws]), level)


def average_impacts(
    recipe: Recipe, resolvent: Resolvent, table: Table, fit: Fit, level: float, posterior: Posterior | None
) -> pd.DataFrame:
    if posterior is not None:
        rho = posterior.values("rho") if recipe.lag else np.zeros(1)
        out = _posterior_impacts(recipe, resolvent, table, posterior, rho, level)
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
