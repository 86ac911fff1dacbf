"""Moment estimators: spatial two-stage least squares, generalised moments, and both together (GS2SLS).

The steps and the joint covariance follow Drukker, Egger and Prucha (2013) for equal variances, and Arraiz,
Drukker, Kelejian and Prucha (2010) for unequal ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array, Sparse
from ...errors import BoundaryWarning, DataWarning, InputError, check_count, count
from ...estimates import Estimates, Notes
from ...fields.autoregressive import Lattice
from ...fields.form import ModelForm
from ...inputs.table import Table
from ...linalg.basis import Basis, distinct_columns, is_constant
from ...linalg.dense import independent_columns, least_squares, triangle, triangular_inverse
from ...linalg.full import inner_products
from ...linalg.resolvent import Resolvent
from ...linalg.sparse import diagonal
from ...specifications.estimability import refuse_exact_fit
from ...specifications.lagged import named_columns
from .ml import switched_off


@dataclass(frozen=True)
class TwoStageLeastSquares:
    """An instrumented regression. The estimate's error is `influence.T` times the innovations."""

    coefficients: Array
    influence: Array

    @classmethod
    def of(cls, y: Array, z: Array, instruments: Array | None) -> "TwoStageLeastSquares":
        """Regress y on z with orthonormal `instruments`, or by ordinary least squares if there are none."""
        projected = z if instruments is None else instruments.T @ z  # in the instruments' coordinates, which are few
        if not independent_columns(projected).all():
            raise InputError(
                "The instruments do not identify every coefficient. A lag needs a covariate that varies, and each "
                "endogenous term needs an instrument of its own; or use method='ml'."
            )
        root = triangular_inverse(triangle(projected))
        influence = (projected @ root) @ root.T
        if instruments is not None:
            influence = instruments @ influence
        return cls(influence.T @ y, influence)


def _are_independent(first: Sparse, second: Sparse) -> bool:
    """Whether the first matrix is neither zero nor a multiple of the second."""
    own = first.multiply(first).sum()
    other = second.multiply(second).sum()
    shared = first.multiply(second).sum()
    return bool(own * other - shared**2 > 1e-10 * other * max(own, other))


class Moments:
    """E[ε'Aε] = 0 for two symmetric matrices A made from M.

    The first says nothing new if each unit has one neighbour, or if the units form equal closed groups. It is then
    left out. M is first scaled to a largest eigenvalue of one, so that its units do not matter.
    """

    def __init__(self, resolvent: Resolvent, robust: bool) -> None:
        self._resolvent = resolvent
        self._robust = robust
        m = resolvent.w * resolvent.upper
        square = inner_products(m)
        if robust:
            first = square - diagonal(square.diagonal())
        else:
            mean_diagonal = square.diagonal().mean()
            first = (square - diagonal(np.full(m.shape[0], mean_diagonal))) / (1 + mean_diagonal**2)
        second = (m + m.T) / 2
        self.matrices: list[Sparse] = [first, second] if _are_independent(first, second) else [second]
        pairs = combinations_with_replacement(range(len(self.matrices)), 2)
        self._products = {(r, s): self.matrices[r].multiply(self.matrices[s]).tocsr() for s, r in pairs}

    def polynomials(self, u: Array) -> Array:
        """Each moment's coefficients of 1, λ and λ², for the regression's residuals u."""
        both = np.c_[u, -(self._resolvent.w @ u)]
        grams = [both.T @ (a @ both) for a in self.matrices]
        return np.array([[g[0, 0], 2 * g[0, 1], g[1, 1]] for g in grams])

    def solve(self, u: Array, moment_cov: Array) -> float:
        """Estimate λ from the residuals u, weighting the moments by the inverse of `moment_cov`.

        The objective is a quartic: take its lowest minimum in the valid range, if it has one there.
        """
        upper = self._resolvent.upper
        polynomials = self.polynomials(u) * upper ** np.arange(3)  # in λ as a share of its upper bound
        flipped = np.fliplr(polynomials.T @ np.linalg.solve(moment_cov, polynomials))
        quartic = np.polynomial.Polynomial([flipped.trace(2 - k) for k in range(5)])
        turning_points = np.asarray(quartic.deriv().roots(), complex)
        real_points = turning_points.real[np.abs(turning_points.imag) < 1e-9]
        minima = real_points[quartic.deriv(2)(real_points) >= 0]
        valid = minima[(minima >= -3) & (minima < 1)]
        candidates = valid if len(valid) else minima
        return upper * float(candidates[np.argmin(quartic(candidates))])

    def covariance(self, e: Array, z: Array | None, influence: Array) -> tuple[Array, Array]:
        """The covariance of the moments, and that of the coefficients with them, from the innovations e.

        Estimating the coefficients of endogenous regressors `z` moves the moments. It is None if all are exogenous.
        """
        size = len(self.matrices)
        variance = e**2 if self._robust else np.full(len(e), np.mean(e**2))
        if z is None:
            linear = np.zeros((len(e), size))
        else:
            linear = np.column_stack([-2 * influence @ (z.T @ (a @ e)) for a in self.matrices])
        diagonals = np.column_stack([a.diagonal() for a in self.matrices])
        moment_cov = np.zeros((size, size))
        for (r, s), product in self._products.items():
            moment_cov[r, s] = 2 * variance @ (product @ variance)
            moment_cov[s, r] = moment_cov[r, s]
        third_cumulant = np.mean(e**3)
        fourth_cumulant = np.mean(e**4) - 3 * np.mean(e**2) ** 2
        skew = third_cumulant * linear.T @ diagonals
        kurtosis = fourth_cumulant * diagonals.T @ diagonals
        moment_cov += linear.T @ (variance[:, None] * linear) + skew + skew.T + kurtosis
        return moment_cov, influence.T @ (variance[:, None] * linear + third_cumulant * diagonals)


@dataclass(frozen=True)
class _Solution:
    """The solution of an `_Equation`. `cov` covers the coefficients, and then λ if that was estimated."""

    coefficients: Array
    lam: float
    sigma2: float
    cov: Array
    innovations: Array
    influence: Array


@dataclass(frozen=True)
class _Equation:
    """response = z·coefficients + u, with u = λMu + ε. `instruments` is None if all of z is exogenous."""

    response: Array
    z: Array
    instruments: Array | None
    m: Resolvent

    def estimate(self, fixed: dict[str, float], robust: bool) -> _Solution:
        """Estimate the coefficients, and λ and σ² unless they are fixed."""
        lam = fixed.get("lambda", 0.0)
        regression, u = self._regress(lam)
        influence = regression.influence
        moments = None if "lambda" in fixed else Moments(self.m, robust)
        if moments is not None:  # a consistent λ from unweighted moments gives the weights for an efficient one
            initial = moments.solve(u, np.eye(len(moments.matrices)))
            regression, u = self._regress(initial)
            moment_cov, _ = self._moment_covariance(moments, u, initial, regression.influence)
            lam = moments.solve(u, moment_cov)
            influence = TwoStageLeastSquares.of(self.response, self._filtered(self.z, lam), self.instruments).influence
        e = self._filtered(u, lam)
        sigma2 = fixed.get("sigma2", float(np.mean(e**2)))
        cov = influence.T @ ((e**2)[:, None] * influence) if robust else sigma2 * influence.T @ influence
        if moments is not None:
            cov = self._joint_covariance(cov, moments, u, lam, influence)
        return _Solution(regression.coefficients, lam=lam, sigma2=sigma2, cov=cov, innovations=e, influence=influence)

    def _filtered(self, v: Array, lam: float) -> Array:
        """Multiply v by I − λM, which removes the errors' correlation."""
        return v - lam * (self.m.w @ v) if lam else v

    def _regress(self, lam: float) -> tuple[TwoStageLeastSquares, Array]:
        """The regression of the filtered equation, and its unfiltered residuals u."""
        response = self._filtered(self.response, lam)
        regression = TwoStageLeastSquares.of(response, self._filtered(self.z, lam), self.instruments)
        return regression, self.response - self.z @ regression.coefficients

    def _moment_covariance(self, moments: Moments, u: Array, lam: float, influence: Array) -> tuple[Array, Array]:
        z = None if self.instruments is None else self._filtered(self.z, lam)
        return moments.covariance(self._filtered(u, lam), z, influence)

    def _joint_covariance(self, cov: Array, moments: Moments, u: Array, lam: float, influence: Array) -> Array:
        """The coefficients' covariance `cov`, with a last row and column for λ."""
        moment_cov, cross_cov = self._moment_covariance(moments, u, lam, influence)
        slope = -moments.polynomials(u) @ [0, 1, 2 * lam]
        weighted_slope = np.linalg.solve(moment_cov, slope)
        information = slope @ weighted_slope
        joint = block_diag(cov, 1 / information)
        joint[-1, :-1] = cross_cov @ weighted_slope / information
        joint[:-1, -1] = joint[-1, :-1]
        return joint


def _instruments(lattice: Lattice, exogenous: Array, scales: Array, lags: int) -> Array:
    """An orthonormal basis of the exogenous columns and their lags. `scales` evens out the case weights."""
    reduced = triangle(exogenous)
    distinct = distinct_columns(exogenous, reduced)
    basis = Basis.of(exogenous[:, distinct], reduced[:, distinct])
    working = basis.working(exogenous[:, distinct])
    blocks = [scales[:, None] * working]
    lagged = blocks[0][:, ~is_constant(working) | (lattice.form.style != "row")]
    for _ in range(lags):
        lagged = lattice.w.w @ lagged
        blocks.append(lagged)
    candidates = np.hstack(blocks)
    r = triangle(candidates)
    keep = independent_columns(r, basis.tolerance)
    to_orthonormal = np.eye(len(keep))[:, keep] @ triangular_inverse(triangle(r[:, keep]))
    return candidates @ to_orthonormal


def _first_stage(lagged: Array, instruments: Array, included: int) -> tuple[float, int]:
    """The F statistic of the excluded instruments, and their number. `lagged` is Wy less its fit on the design."""
    excluded = max(instruments.shape[1] - included, 1)
    explained = float(np.sum((instruments.T @ lagged) ** 2))
    residual_squares = max(float(lagged @ lagged) - explained, 1e-300)
    residual_variance = residual_squares / max(len(lagged) - instruments.shape[1], 1)
    return explained / excluded / residual_variance, excluded


def _note_weak_instruments(notes: Notes, f_statistic: float, excluded: int) -> None:
    # Stock and Yogo's threshold for a 5% test to reject at most 10% of the time is close to this line.
    is_weak = f_statistic < 14 + 2.5 * excluded
    largest_bias = (excluded - 2) / np.sqrt(excluded * f_statistic)  # in standard errors, by Nagar's expansion
    if is_weak or largest_bias > 0.25:
        notes.append(
            f"The instruments for Wy are weak for their number (F = {f_statistic:.1f} on {excluded}), so rho is "
            "biased upwards and the limits of the spatial parameters are too narrow. Try w_lags=1, fewer idle "
            "covariates, or method='ml'."
        )


def _warn_out_of_range(notes: Notes, lattice: Lattice, estimated: dict[str, float]) -> None:
    for name, resolvent in (("rho", lattice.w), ("lambda", lattice.m)):
        if name in estimated and resolvent.margin(estimated[name]) <= 0:
            notes.warn(
                f"{name} = {estimated[name]:.4g} lies outside its valid range, beyond the boundary where the model "
                "has a distribution, so it cannot predict or give impacts. Check the instruments, or use method='ml'.",
                BoundaryWarning,
            )


def _anselin_kelejian(w: Sparse, z: Array, estimates: _Solution) -> Array:
    """Anselin and Kelejian's χ² statistic for autocorrelation in the residuals of an instrumented regression."""
    e = estimates.innovations
    estimation_effect = estimates.influence @ (z.T @ (w.T @ e))
    traces = w.data @ w.data + w.multiply(w.T).data.sum()
    variance = traces + 4 * estimation_effect @ estimation_effect / estimates.sigma2
    return np.array((e @ (w @ e) / estimates.sigma2) ** 2 / variance)


def _observed_lattice(lattice: Lattice, seen: Array, notes: Notes) -> Lattice:
    """The lattice of the units in `seen`, with a warning if that leaves any out."""
    missing = len(lattice.x) - len(seen)
    if not missing:
        return lattice
    notes.warn(
        f"Moments need every neighbour's response, so the estimates use the graph without the "
        f"{count(missing, 'missing one')}. method='ml' keeps them in exactly.",
        DataWarning,
    )
    return lattice.among(seen)


def endogenous_columns(form: ModelForm, table: Table, terms: Sequence[str] | str) -> Array:
    """Mark the design's columns for these terms. An endogenous column's lag is endogenous too."""
    return np.isin(np.r_[form.plain, form.lagged], named_columns(table, terms, "endogenous"))


def generalised_moments(
    lattice: Lattice, y: Array, fixed: dict[str, float], robust: bool, lags: int, endogenous: Array, outside: Array
) -> Estimates:
    """Estimate the parameters that are not `fixed` by instruments and moments.

    Parameters
    ----------
    robust
        Whether the innovations' variances may differ.
    lags
        The highest power of W in the instruments for Wy.
    endogenous
        Marks the endogenous columns of the design.
    outside
        Further instruments.
    """
    check_count("w_lags", lags)
    notes = Notes()
    fixed = fixed | switched_off(lattice)
    estimates_rho = "rho" not in fixed
    seen = np.flatnonzero(~np.isnan(y))
    scales = lattice.scales[seen]
    design = scales[:, None] * lattice.design[seen]
    observed = _observed_lattice(lattice, seen, notes).with_equal_variances()
    y = scales * y[seen]
    w = observed.w.w

    # y and Wy are replaced by their residuals on the design, so that a large mean or trend costs no digits.
    both = np.column_stack([y - observed.offset, w @ y])
    explained = least_squares(design, both)
    own, lagged = (both - design @ explained).T
    if "sigma2" not in fixed:
        refuse_exact_fit(own @ own, y)
    instruments = None
    if estimates_rho or endogenous.any():
        exogenous = np.hstack([lattice.columns()[np.ix_(seen, ~endogenous)], outside[seen]])
        if estimates_rho and lattice.form.has_offset:  # its lags move Wy as a covariate's do
            exogenous = np.column_stack([exogenous, lattice.offset[seen]])
        instruments = _instruments(observed, exogenous, scales, lags if estimates_rho else 0)
    if estimates_rho:
        equation = _Equation(own, np.column_stack([design, lagged]), instruments, observed.m)
    else:
        equation = _Equation(own - fixed["rho"] * lagged, design, instruments, observed.m)
    estimates = equation.estimate(fixed, robust)

    rho = float(estimates.coefficients[-1]) if estimates_rho else fixed["rho"]
    theta = {"rho": rho, "lambda": estimates.lam, "sigma2": estimates.sigma2}
    covered = tuple(name for name in ("rho", "lambda") if name not in fixed)
    _warn_out_of_range(notes, lattice, {name: theta[name] for name in covered})
    arrays = {}
    facts = {"Variances": "robust" if robust else "equal", "Instruments": ""}
    if instruments is not None:
        facts["Instruments"] = str(instruments.shape[1])
        if not lattice.form.error and w.nnz:
            arrays["anselin_kelejian"] = _anselin_kelejian(w, equation.z, estimates)
        if estimates_rho:
            f_statistic, excluded = _first_stage(lagged, instruments, int((~endogenous).sum()))
            facts["First-stage F of Wy"] = f"{f_statistic:.1f}"
            _note_weak_instruments(notes, f_statistic, excluded)
    return Estimates(
        method="gmm",
        beta=estimates.coefficients[: design.shape[1]] + explained @ [1.0, -rho],
        theta=theta,
        free=tuple(name for name in theta if name not in fixed),
        cov=estimates.cov,
        covered=covered,
        notes=tuple(notes),
        facts=facts,
        arrays=arrays,
        drift=-explained[:, 1],
    )
