"""The quadratic moment conditions from which λ is estimated."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array, Sparse
from ...linalg.full import inner_products
from ...linalg.resolvent import Resolvent
from ...linalg.sparse import diagonal
from .sandwich import Influence, Quadratic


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

    @cached_property
    def _products(self) -> dict[tuple[int, int], Sparse]:
        pairs = combinations_with_replacement(range(len(self.matrices)), 2)
        return {(r, s): self.matrices[r].multiply(self.matrices[s]).tocsr() for s, r in pairs}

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
        linear = linear_parts(self.matrices, e, z, influence)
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


def linear_parts(matrices: list[Sparse], e: Array, z: Array | None, influence: Array) -> Array:
    """How each innovation moves each moment through the coefficients of endogenous regressors z, if there are any."""
    if z is None:
        return np.zeros((len(influence), len(matrices)))
    return np.column_stack([-2 * influence @ (z.T @ (a @ e)) for a in matrices])


def moment_loadings(moment_cov: Array, slope: Array) -> Array:
    """How far each moment moves the efficient estimate of λ. `slope` is the rate at which they fall with λ."""
    weighted_slope = np.linalg.solve(moment_cov, slope)
    return weighted_slope / (slope @ weighted_slope)


def joint_covariance(cov: Array, moment_cov: Array, cross_cov: Array, loadings: Array) -> Array:
    """The coefficients' covariance `cov`, with a last row and column for λ."""
    joint = block_diag(cov, loadings @ moment_cov @ loadings)
    joint[-1, :-1] = cross_cov @ loadings
    joint[:-1, -1] = joint[-1, :-1]
    return joint


def with_lambda(by_row: Influence, matrices: list[Sparse], linear: Array, loadings: Array) -> Influence:
    """The rows' terms in the coefficients' errors, with a last column for λ."""
    e = by_row.left

    def times(values: Array, transpose: bool) -> Array:
        return np.sum([loading * (a @ values) for loading, a in zip(loadings, matrices, strict=True)], axis=0)

    of_lambda = e * (times(e, False) + linear @ loadings)
    terms = np.column_stack([by_row.terms, of_lambda - of_lambda.mean()])
    return Influence(terms, by_row.weights, e, e, [Quadratic(np.eye(terms.shape[1])[-1], times)])
