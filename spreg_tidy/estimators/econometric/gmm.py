"""Moment estimators: spatial two-stage least squares, generalised moments, and both together (GS2SLS).

The steps and the joint covariance follow Drukker, Egger and Prucha (2013) for equal variances, and Arraiz,
Drukker, Kelejian and Prucha (2010) for unequal ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import Array, Sparse
from ...errors import BoundaryWarning, DataWarning, InputError, count
from ...estimates import Estimates, Notes
from ...fields.autoregressive import Lattice
from ...linalg.basis import Basis, distinct_columns, is_constant
from ...linalg.dense import independent_columns, least_squares, triangle, triangular_inverse
from ...linalg.resolvent import Resolvent
from ...specifications.estimability import refuse_exact_fit
from .endogeneity import Endogeneity
from .ml import switched_off
from .moments import Moments, joint_covariance, linear_parts, moment_loadings, with_lambda
from .sandwich import Influence, Sandwich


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
                "The instruments do not identify every coefficient. Each endogenous column needs an instrument of its "
                "own. Wy needs a covariate that varies, or else method='ml'."
            )
        root = triangular_inverse(triangle(projected))
        influence = (projected @ root) @ root.T
        if instruments is not None:
            influence = instruments @ influence
        return cls(influence.T @ y, influence)


@dataclass(frozen=True)
class _Solution:
    """The solution of an `_Equation`. `cov` and `by_row` cover the coefficients, and then λ if that was estimated."""

    coefficients: Array
    lam: float
    sigma2: float
    cov: Array
    innovations: Array
    influence: Array
    by_row: Influence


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
        by_row = Influence(e[:, None] * influence, influence, e, e)
        if moments is not None:
            moment_cov, cross_cov = self._moment_covariance(moments, u, lam, influence)
            loadings = moment_loadings(moment_cov, slope=-moments.polynomials(u) @ [0, 1, 2 * lam])
            cov = joint_covariance(cov, moment_cov, cross_cov, loadings)
            z = None if self.instruments is None else self._filtered(self.z, lam)
            by_row = with_lambda(by_row, moments.matrices, linear_parts(moments.matrices, e, z, influence), loadings)
        return _Solution(regression.coefficients, lam, sigma2, cov, innovations=e, influence=influence, by_row=by_row)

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


def instrument_basis(
    lag: Callable[[Array], Array], style: str | None, exogenous: Array, scales: Array, lags: int
) -> Array:
    """An orthonormal basis of the exogenous columns and their lags. `scales` evens out the case weights."""
    reduced = triangle(exogenous)
    distinct = distinct_columns(exogenous, reduced)
    basis = Basis.of(exogenous[:, distinct], reduced[:, distinct])
    working = basis.working(exogenous[:, distinct])
    blocks = [scales[:, None] * working]
    lagged = blocks[0][:, ~is_constant(working) | (style != "row")]
    for _ in range(lags):
        lagged = lag(lagged)
        blocks.append(lagged)
    candidates = np.hstack(blocks)
    r = triangle(candidates)
    keep = independent_columns(r, basis.tolerance)
    to_orthonormal = np.eye(len(keep))[:, keep] @ triangular_inverse(triangle(r[:, keep]))
    return candidates @ to_orthonormal


def warn_out_of_range(notes: Notes, lattice: Lattice, estimated: dict[str, float]) -> None:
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


def generalised_moments(
    lattice: Lattice,
    y: Array,
    fixed: dict[str, float],
    robust: bool,
    endogeneity: Endogeneity,
    sandwich: Sandwich | None,
) -> Estimates:
    """Estimate the parameters that are not `fixed` by instruments and moments.

    With `robust` the innovations' variances may differ, and with a `sandwich` they may be correlated too.
    """
    notes = Notes()
    fixed = fixed | switched_off(lattice)
    estimates_rho = "rho" not in fixed
    seen = np.flatnonzero(~np.isnan(y))
    scales = lattice.scales[seen]
    design = scales[:, None] * lattice.design[seen]
    observed = _observed_lattice(lattice, seen, notes).with_equal_variances()
    size = len(y)
    y = scales * y[seen]
    w = observed.w.w

    # y and Wy are replaced by their residuals on the design, so that a large mean or trend costs no digits.
    both = np.column_stack([y - observed.offset, w @ y])
    explained = least_squares(design, both)
    own, lagged = (both - design @ explained).T
    if "sigma2" not in fixed:
        refuse_exact_fit(own @ own, y)
    instruments = None
    if estimates_rho or endogeneity.columns.any():
        exogenous = np.hstack([lattice.columns()[np.ix_(seen, ~endogeneity.columns)], endogeneity.outside[seen]])
        if estimates_rho and lattice.form.has_offset:  # its lags move Wy as a covariate's do
            exogenous = np.column_stack([exogenous, lattice.offset[seen]])
        instruments = instrument_basis(
            observed.w.w.dot, lattice.form.style, exogenous, scales, endogeneity.lags if estimates_rho else 0
        )
    if estimates_rho:
        equation = _Equation(own, np.column_stack([design, lagged]), instruments, observed.m)
    else:
        equation = _Equation(own - fixed["rho"] * lagged, design, instruments, observed.m)
    estimates = equation.estimate(fixed, robust)

    rho = float(estimates.coefficients[-1]) if estimates_rho else fixed["rho"]
    theta = {"rho": rho, "lambda": estimates.lam, "sigma2": estimates.sigma2}
    covered = tuple(name for name in ("rho", "lambda") if name not in fixed)
    warn_out_of_range(notes, lattice, {name: theta[name] for name in covered})
    arrays = {}
    facts = {"Standard errors": "robust"} if robust else {"Variances": "equal"}
    facts["Instruments"] = ""
    if instruments is not None:
        facts["Instruments"] = str(instruments.shape[1])
        if not lattice.form.error and w.nnz:
            arrays["anselin_kelejian"] = _anselin_kelejian(w, equation.z, estimates)
        facts |= endogeneity.first_stages(equation.z, instruments, len(seen), notes)
    found = Estimates(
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
    return found if sandwich is None else sandwich.applied(found, estimates.by_row.spread(seen, size))
