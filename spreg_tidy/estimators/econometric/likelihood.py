"""The likelihood with β and σ² concentrated out, less the log-determinants of I − ρW and I − λM."""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...fields.autoregressive import Lattice
from ...linalg.cholesky import Cholesky
from ...linalg.dense import least_squares, triangle, triangular_inverse
from ...linalg.full import product
from ...linalg.sparse import selector


class FilteredRegression(NamedTuple):
    """The least-squares fit at given values of ρ and λ."""

    beta: Array
    squares: float  # the sum of squared innovations
    root: Array  # of β's covariance at σ² = 1


class ConcentratedLikelihood:
    """Least squares of (I − λM)(I − ρW)y on (I − λM)Z.

    With every response observed, one QR factorisation reduces the data to a few rows. Missing
    responses are integrated out: they join β in the least squares, and add −½ log |A_U'A_U|.

    y and Wy are first replaced by their residuals on Z, so that a large mean or trend costs no digits.
    The lattice has no case weights: see `Lattice.with_equal_variances`.

    Attributes
    ----------
    drift
        The slope in ρ of the least-squares coefficients of y − ρWy on Z.
    """

    def __init__(self, lattice: Lattice, y: Array, sigma2: float | None = None, offset: Array | float = 0.0) -> None:
        self.lattice = lattice
        self._fixed_sigma2 = sigma2
        self.hidden = np.flatnonzero(np.isnan(y))
        self.n = len(y) - len(self.hidden)
        self.p = lattice.design.shape[1]
        if len(self.hidden):  # any value will do for a missing response, and a plausible one costs no digits
            seen = ~np.isnan(y)
            y = np.where(seen, y, lattice.design @ least_squares(lattice.design[seen], y[seen]))
        columns = np.column_stack([lattice.design, y - lattice.offset - offset, lattice.w.w @ y])
        if lattice.form.error:
            columns = np.hstack([columns, lattice.m.w @ columns])
        self._columns = columns if len(self.hidden) else triangle(columns)
        p = self.p
        explained = least_squares(self._columns[:, :p], self._columns[:, p : p + 2])
        for start in range(0, columns.shape[1], p + 2):
            block = self._columns[:, start : start + p + 2]
            block[:, p:] -= block[:, :p] @ explained
        self._least_squares = explained[:, 0]
        self.drift = -explained[:, 1]
        self._cache: dict[tuple[float, float], tuple[Array, float]] = {}

    @cached_property
    def _missing(self) -> tuple[list[Sparse], Cholesky]:
        """The terms of A_U in 1, ρ, λ and ρλ, and the factorisation of A_U'A_U."""
        lattice = self.lattice
        own = selector(self.hidden, len(lattice.x)).T.tocsr()
        lagged = lattice.w.w @ own if lattice.form.lag else sp.csr_array(own.shape)
        terms = [own, lagged]
        if lattice.form.error:
            terms += [lattice.m.w @ own, product(lattice.m.w, lagged)]
        halves = [(product(a.T, b), a is b) for a, b in combinations_with_replacement(terms, 2)]
        return terms, Cholesky(*[half if is_square else half + half.T for half, is_square in halves])

    def _without_missing(self, columns: Array, rho: float, lam: float) -> tuple[Array, float]:
        """The residuals of filtered columns on A_U, and −½ log |A_U'A_U|."""
        terms, factor = self._missing
        multiples = [1.0, -rho, -lam, rho * lam][: len(terms)]
        factor = factor.at(*[a * b for a, b in combinations_with_replacement(multiples, 2)])
        a_missing = terms[0]
        for multiple, term in zip(multiples[1:], terms[1:], strict=True):
            a_missing = a_missing + multiple * term
        return columns - a_missing @ factor.solve(a_missing.T @ columns), -0.5 * factor.logdet()

    def _reduced(self, rho: float, lam: float) -> tuple[Array, float]:
        """R of the filtered [Z, y, Wy], and the missing responses' share of the likelihood."""
        key = (rho if len(self.hidden) else 0.0, lam)
        if key not in self._cache:
            if len(self._cache) > 500:  # a sampler never comes back to a point
                self._cache.clear()
            width = self.p + 2
            columns = self._columns[:, :width]
            if lam:
                columns = columns - lam * self._columns[:, width:]
            missing_share = 0.0
            if len(self.hidden):
                columns, missing_share = self._without_missing(columns, rho, lam)
            self._cache[key] = (triangle(columns), missing_share)
        return self._cache[key]

    def _log_likelihood(self, r: Array, rho: Array | float, missing_share: float) -> Array:
        """The value at one or many ρ, from what `_reduced` gives."""
        residual = r[self.p :, self.p :]  # R of the residuals of y and Wy on Z
        squares = np.maximum((residual[0, 0] - rho * residual[0, 1]) ** 2 + (rho * residual[1, 1]) ** 2, 1e-300)
        sigma2 = self._fixed_sigma2 or squares / self.n
        return missing_share - 0.5 * (self.n * np.log(2 * np.pi * sigma2) + squares / sigma2)

    def __call__(self, rho: float, lam: float) -> float:
        """The concentrated log-likelihood, less log |I − ρW| and log |I − λM|."""
        r, missing_share = self._reduced(rho, lam)
        return float(self._log_likelihood(r, rho, missing_share))

    def along(self, rhos: Array, lam: float) -> Array:
        """The value of a call at each of many values of ρ."""
        if len(self.hidden):
            return np.array([self(rho, lam) for rho in rhos])
        r, _ = self._reduced(0.0, lam)
        return self._log_likelihood(r, rhos, 0.0)

    def regression(self, rho: float, lam: float) -> FilteredRegression:
        """Regress (I − λM)(I − ρW)y on (I − λM)Z."""
        departure, squares, root = self.departure(rho, lam)
        return FilteredRegression(self._least_squares + rho * self.drift + departure, squares, root)

    def departure(self, rho: float, lam: float) -> FilteredRegression:
        """As `regression`, but with β less the least-squares coefficients of y − ρWy on Z."""
        r, _ = self._reduced(rho, lam)
        p = self.p
        response = r[:, p] - rho * r[:, p + 1]
        root = triangular_inverse(r[:p, :p])
        return FilteredRegression(root @ response[:p], float(response[p:] @ response[p:]), root)

    def missing_share(self, rho: float, lam: float) -> float:
        """−½ log |A_U'A_U|, which integrating out the missing responses adds to the log-likelihood."""
        return self._reduced(rho, lam)[1]

    def sigma2(self, rho: float, lam: float) -> float:
        """The innovations' variance: its fixed value, or else its estimate at these parameters."""
        return self._fixed_sigma2 or self.departure(rho, lam).squares / self.n
