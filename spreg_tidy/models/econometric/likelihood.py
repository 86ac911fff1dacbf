"""The likelihood with β and σ² concentrated out, less the log-determinants of I − ρW and I − λM."""

from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...fields.autoregressive import Lattice
from ...linalg.cholesky import Cholesky
from ...linalg.dense import least_squares, triangle, triangular_inverse
from ...linalg.sparse import selector


class Likelihood:
    """Least squares of (I − λM)(I − ρW)y on (I − λM)Z.

    With every response observed, one QR factorisation reduces the data to a few rows. Missing
    responses are integrated out: they join β in the least squares, and add −½ log |A_U'A_U|.

    y and Wy are first replaced by their residuals on Z, so that a large mean or trend costs no digits.

    Attributes
    ----------
    drift
        The slope in ρ of the least-squares coefficients of y − ρWy on Z.
    """

    def __init__(self, lattice: Lattice, y: Array, sigma2: float | None = None, offset: Array | float = 0.0) -> None:
        self.lattice, self._sigma2 = lattice, sigma2
        self.hidden = np.flatnonzero(np.isnan(y))
        self.n, self.p = len(y) - len(self.hidden), lattice.design.shape[1]
        if len(self.hidden):  # any value will do for a missing response, and a plausible one costs no digits
            seen = ~np.isnan(y)
            y = np.where(seen, y, lattice.design @ least_squares(lattice.design[seen], y[seen]))
        columns = np.column_stack([lattice.design, y - offset, lattice.w.w @ y])
        if lattice.recipe.error:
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
        lattice, recipe = self.lattice, self.lattice.recipe
        own = selector(self.hidden, len(lattice.x)).T.tocsr()
        lagged = lattice.w.w @ own if recipe.lag else sp.csr_array(own.shape)
        terms = [own, lagged] + ([lattice.m.w @ own, lattice.m.w @ lagged] if recipe.error else [])
        pairs = combinations_with_replacement(terms, 2)
        return terms, Cholesky(*[a.T @ b if a is b else a.T @ b + b.T @ a for a, b in pairs])

    def _reduced(self, rho: float, lam: float) -> tuple[Array, float]:
        """R of the filtered [Z, y, Wy], and the missing responses' share of the likelihood."""
        key = (rho if len(self.hidden) else 0.0, lam)
        if key not in self._cache:
            if len(self._cache) > 500:  # a sampler never comes back to a point
                self._cache.clear()
            k, share = self.p + 2, 0.0
            columns = self._columns[:, :k] - lam * self._columns[:, k:] if lam else self._columns[:, :k]
            if len(self.hidden):
                terms, factor = self._missing
                signs = [1.0, -rho, -lam, rho * lam][: len(terms)]
                factor = factor.at(*[a * b for a, b in combinations_with_replacement(signs, 2)])
                absorbing = sum((sign * term for sign, term in zip(signs[1:], terms[1:], strict=True)), terms[0])
                columns = columns - absorbing @ factor.solve(absorbing.T @ columns)
                share = -0.5 * factor.logdet()
            self._cache[key] = triangle(columns), share
        return self._cache[key]

    def _at(self, tail: Array, rho: Array | float, share: float) -> Array:
        ssr = np.maximum((tail[0, 0] - rho * tail[0, 1]) ** 2 + (rho * tail[1, 1]) ** 2, 1e-300)
        sigma2 = self._sigma2 or ssr / self.n
        return share - 0.5 * (self.n * np.log(2 * np.pi * sigma2) + ssr / sigma2)

    def __call__(self, rho: float, lam: float) -> float:
        r, share = self._reduced(rho, lam)
        return float(self._at(r[self.p :, self.p :], rho, share))

    def along(self, rhos: Array, lam: float) -> Array:
        """The same for many values of ρ."""
        if len(self.hidden):
            return np.array([self(rho, lam) for rho in rhos])
        return self._at(self._reduced(0.0, lam)[0][self.p :, self.p :], rhos, 0.0)

    def regression(self, rho: float, lam: float) -> tuple[Array, float, Array]:
        """β, the sum of squared innovations, and a root of β's covariance at σ² = 1."""
        departure, squares, root = self.departure(rho, lam)
        return self._least_squares + rho * self.drift + departure, squares, root

    def departure(self, rho: float, lam: float) -> tuple[Array, float, Array]:
        """As `regression`, but with β less the least-squares coefficients of y − ρWy on Z."""
        r, p = self._reduced(rho, lam)[0], self.p
        response = r[:, p] - rho * r[:, p + 1]
        root = triangular_inverse(r[:p, :p])
        return root @ response[:p], float(response[p:] @ response[p:]), root

    def missing_share(self, rho: float, lam: float) -> float:
        return self._reduced(rho, lam)[1]

    def sigma2(self, rho: float, lam: float) -> float:
        return self._sigma2 or self.departure(rho, lam)[1] / self.n
