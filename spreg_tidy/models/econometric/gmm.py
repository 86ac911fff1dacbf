"""Moment estimators: spatial two-stage least squares, generalised moments, and both together (GS2SLS).

The steps and the joint covariance follow Drukker, Egger and Prucha (2013) for equal variances, and Arraiz,
Drukker, Kelejian and Prucha (2010) for unequal ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array, Sparse
from ...errors import BoundaryWarning, DataWarning, InputError, check_count, count
from ...fields.autoregressive import Lattice, Recipe
from ...inputs.table import Table
from ...linalg.basis import Basis, distinct_columns, is_constant
from ...linalg.dense import independent_columns, least_squares, triangle, triangular_inverse
from ...linalg.resolvent import Resolvent
from ...linalg.sparse import diagonal, submatrix
from ..estimability import refuse_exact_fit
from ..fit import Fit, Notes
from ..lags import named_columns
from .ml import switched_off


@dataclass(frozen=True)
class Regression:
    """Two-stage least squares. The estimate's error is `influence.T` times the innovations."""

    coefficients: Array
    influence: Array

    @classmethod
    def of(cls, y: Array, z: Array, basis: Array | None) -> "Regression":
        projected = z if basis is None else basis.T @ z  # in the basis's own coordinates, which are few
        if not independent_columns(projected).all():
            raise InputError(
                "The instruments do not identify every coefficient. A lag needs a covariate that varies, and each "
                "endogenous term needs an instrument of its own; or use method='ml'."
            )
        root = triangular_inverse(triangle(projected))
        influence = (projected @ root) @ root.T
        influence = influence if basis is None else basis @ influence
        return cls(influence.T @ y, influence)


def _are_independent(first: Sparse, second: Sparse) -> bool:
    """Whether the first matrix is neither zero nor a multiple of the second."""
    own, other, shared = (a.multiply(b).sum() for a, b in ((first, first), (second, second), (first, second)))
    return bool(own * other - shared**2 > 1e-10 * other * max(own, other))


class Moments:
    """E[ε'Aε] = 0 for two symmetric matrices A made from M.

    The first says nothing new if each unit has one neighbour, or if the units form equal closed groups. It is then
    left out.
    """

    def __init__(self, resolvent: Resolvent, robust: bool) -> None:
        self._resolvent, self._robust, m = resolvent, robust, resolvent.w
        square = (m.T @ m).tocsr()
        level = square.diagonal() if robust else np.full(m.shape[0], square.diagonal().mean())
        matrices = [(square - diagonal(level)) / (1 if robust else 1 + level[0] ** 2), (m + m.T) / 2]
        self.matrices: list[Sparse] = matrices if _are_independent(*matrices) else matrices[1:]
        self._products = [[a.multiply(b).tocsr() for b in self.matrices[: r + 1]] for r, a in enumerate(self.matrices)]

    def polynomials(self, u: Array) -> Array:
        """Each moment's coefficients of 1, λ and λ²."""
        both = np.c_[u, -(self._resolvent.w @ u)]
        grams = [both.T @ (a @ both) for a in self.matrices]
        return np.array([[g[0, 0], 2 * g[0, 1], g[1, 1]] for g in grams])

    def solve(self, u: Array, spread: Array) -> float:
        """The objective is a quartic: take its lowest minimum in the valid range, if it has one there."""
        c = self.polynomials(u)
        flipped = np.fliplr(c.T @ np.linalg.solve(spread, c))
        quartic: Any = np.polynomial.Polynomial([flipped.trace(2 - k) for k in range(5)])
        turning = np.asarray(quartic.deriv().roots(), complex)
        roots: list[float] = [r.real for r in turning if abs(r.imag) < 1e-9 and quartic.deriv(2)(r.real) >= 0]
        return float(
            min(roots, key=lambda r: (r >= self._resolvent.upper or r < -3 * self._resolvent.upper, quartic(r)))
        )

    def covariance(self, e: Array, z: Array | None, influence: Array) -> tuple[Array, Array]:
        """Of the moments, and of the coefficients with them. Estimating endogenous regressors `z` moves the moments."""
        variance = e**2 if self._robust else np.full(len(e), np.mean(e**2))
        linear = np.column_stack([0 * e if z is None else -2 * influence @ (z.T @ (a @ e)) for a in self.matrices])
        diagonals = np.column_stack([a.diagonal() for a in self.matrices])
        spread = np.zeros((len(self.matrices),) * 2)
        for r, products in enumerate(self._products):
            for s, product in enumerate(products):
                spread[r, s] = spread[s, r] = 2 * variance @ (product @ variance)
        skew, excess = np.mean(e**3) * linear.T @ diagonals, np.mean(e**4) - 3 * np.mean(e**2) ** 2
        spread += linear.T @ (variance[:, None] * linear) + skew + skew.T + excess * diagonals.T @ diagonals
        return spread, influence.T @ (variance[:, None] * linear + np.mean(e**3) * diagonals)


def _instruments(lattice: Lattice, exogenous: Array, lags: int) -> Array:
    """An orthonormal basis of the exogenous columns and their lags."""
    reduced = triangle(exogenous)
    distinct = distinct_columns(exogenous, reduced)
    basis = Basis.of(exogenous[:, distinct], reduced[:, distinct])
    blocks = [basis.working(exogenous[:, distinct])]
    lagged = blocks[0][:, ~is_constant(blocks[0]) | (lattice.recipe.style != "row")]
    for _ in range(lags):
        lagged = lattice.w.w @ lagged
        blocks.append(lagged)
    h = np.hstack(blocks)
    small = triangle(h)
    keep = independent_columns(small, basis.tolerance)
    return h @ (np.eye(len(keep))[:, keep] @ triangular_inverse(triangle(small[:, keep])))


def _first_stage(lagged: Array, instruments: Array, included: int) -> tuple[float, int]:
    """The F statistic of the excluded instruments, and their number. `lagged` is Wy less its fit on the design."""
    excluded = max(instruments.shape[1] - included, 1)
    explained = float(np.sum((instruments.T @ lagged) ** 2))
    left = max(float(lagged @ lagged) - explained, 1e-300) / max(len(lagged) - instruments.shape[1], 1)
    return explained / excluded / left, excluded


def endogenous_columns(recipe: Recipe, table: Table, terms: Sequence[str] | str) -> Array:
    """Mark the design's columns for these terms. An endogenous column's lag is endogenous too."""
    return np.isin(np.r_[recipe.plain, recipe.lagged], named_columns(table, terms, "endogenous"))


def generalised_moments(
    lattice: Lattice, y: Array, fixed: dict[str, float], robust: bool, lags: int, endogenous: Array, outside: Array
) -> Fit:
    """`endogenous` marks columns of the design, and `outside` holds further instruments."""
    check_count("w_lags", lags)
    notes, fixed, whole, seen = Notes(), fixed | switched_off(lattice), lattice, np.flatnonzero(~np.isnan(y))
    design, outside = lattice.design[seen], outside[seen]
    if len(seen) < len(y):
        notes.warn(
            f"Moments need every neighbour's response, so the estimates use the graph without the "
            f"{count(len(y) - len(seen), 'missing one')}. method='ml' keeps them in exactly.",
            DataWarning,
        )
        links = [submatrix(part, seen) for part in (lattice.w_links, lattice.m_links) if part is not None]
        lattice, y = Lattice(lattice.recipe, lattice.x[seen], *links), y[seen]
    w, m, lag = lattice.w.w, lattice.m.w, "rho" not in fixed
    # y and Wy are replaced by their residuals on the design, so that a large mean or trend costs no digits.
    both = np.column_stack([y, w @ y])
    explained = least_squares(design, both)
    own, lagged = (both - design @ explained).T
    if "sigma2" not in fixed:
        refuse_exact_fit(own @ own, y)
    z, response = (np.column_stack([design, lagged]), own) if lag else (design, own - fixed["rho"] * lagged)
    basis = None
    if lag or endogenous.any():
        exogenous = whole.columns()[np.ix_(seen, ~endogenous)]
        basis = _instruments(lattice, np.hstack([exogenous, outside]), lags * lag)

    def filtered(v: Array, lam: float) -> Array:
        return v - lam * (m @ v) if lam else v

    lam = fixed.get("lambda", 0.0)
    found = Regression.of(filtered(response, lam), filtered(z, lam), basis)
    u, influence = response - z @ found.coefficients, found.influence
    if "lambda" not in fixed:
        moments = Moments(lattice.m, robust)
        first = moments.solve(u, np.eye(len(moments.matrices)))
        found = Regression.of(filtered(response, first), filtered(z, first), basis)
        u, moving = response - z @ found.coefficients, None if basis is None else z
        lam = moments.solve(
            u,
            moments.covariance(filtered(u, first), moving if moving is None else filtered(z, first), found.influence)[
                0
            ],
        )
        influence = Regression.of(response, filtered(z, lam), basis).influence
    e = filtered(u, lam)
    sigma2 = fixed.get("sigma2", float(np.mean(e**2)))
    cov = influence.T @ ((e**2)[:, None] * influence) if robust else sigma2 * influence.T @ influence
    if "lambda" not in fixed:
        spread, across = moments.covariance(e, moving if moving is None else filtered(z, lam), influence)
        slope = -moments.polynomials(u) @ [0, 1, 2 * lam]
        weighted = np.linalg.solve(spread, slope)
        cov = block_diag(cov, 1 / (slope @ weighted))
        cov[-1, :-1] = cov[:-1, -1] = across @ weighted / (slope @ weighted)

    theta = {"rho": float(found.coefficients[-1]) if lag else fixed["rho"], "lambda": lam, "sigma2": sigma2}
    covered = tuple(name for name in ("rho", "lambda") if name not in fixed)
    for name, resolvent in (("rho", whole.w), ("lambda", whole.m)):
        if name in covered and resolvent.margin(theta[name]) <= 0:
            notes.warn(
                f"{name} = {theta[name]:.4g} lies outside its valid range, beyond the boundary where the model has a "
                "distribution, so it cannot predict or give impacts. Check the instruments, or use method='ml'.",
                BoundaryWarning,
            )
    arrays = {}
    if basis is not None and not lattice.recipe.error and w.nnz:
        moved = influence @ (z.T @ (w.T @ e))
        traces = w.data @ w.data + w.multiply(w.T).data.sum()
        arrays["anselin_kelejian"] = np.array((e @ (w @ e) / sigma2) ** 2 / (traces + 4 * moved @ moved / sigma2))
    facts = {"Variances": "robust" if robust else "equal", "Instruments": "" if basis is None else str(basis.shape[1])}
    if basis is not None and lag:
        strength, excluded = _first_stage(lagged, basis, int((~endogenous).sum()))
        facts["First-stage F of Wy"] = f"{strength:.1f}"
        # Stock and Yogo's threshold for a 5% test to reject at most 10% of the time is close to this line.
        is_weak = strength < 14 + 2.5 * excluded
        largest_bias = (excluded - 2) / np.sqrt(excluded * strength)  # in standard errors, by Nagar's expansion
        if is_weak or largest_bias > 0.25:
            notes.append(
                f"The instruments for Wy are weak for their number (F = {strength:.1f} on {excluded}), so rho is "
                "biased upwards and the limits of the spatial parameters are too narrow. Try w_lags=1, fewer idle "
                "covariates, or method='ml'."
            )
    free = covered + ("sigma2",) * ("sigma2" not in fixed)
    return Fit(
        "gmm",
        found.coefficients[: design.shape[1]] + explained @ [1.0, -theta["rho"]],
        theta,
        free,
        cov,
        covered,
        np.nan,
        True,
        tuple(notes),
        facts,
        arrays,
        -explained[:, 1],
    )
