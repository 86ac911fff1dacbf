"""I − ρW as a function of ρ: its valid range, exact log-determinant and solves."""

from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from . import spectrum
from .cholesky import Cholesky
from .sparse import identity, reciprocal, row_sums, scale_rows


class Resolvent:
    """Everything about I − ρW for one non-negative W with a zero diagonal.

    A symmetrisable W is similar to a symmetric S, and I − ρS is factored. One-way links need
    (I − ρW)'(I − ρW). Either way one symbolic analysis serves every ρ.
    """

    def __init__(self, w: Sparse) -> None:
        self.w = w
        self.n = w.shape[0]
        self._logdets: dict[float, float] = {0.0: 0.0}  # every exact value computed so far

    @cached_property
    def symmetrizer(self) -> Array | None:
        return spectrum.symmetrizer(self.w)

    @cached_property
    def upper(self) -> float:
        """1 / the largest eigenvalue. A graph without cycles has none, and its row sums set the scale."""
        return 1.0 / (spectrum.spectral_radius(self.w) or row_sums(self.w).max(initial=0.0) or 1.0)

    @cached_property
    def lower(self) -> float:
        """1 / the smallest eigenvalue: at most −upper, and far dearer to find."""
        smallest = spectrum.smallest_eigenvalue(self.w)
        return min(1.0 / smallest, -self.upper) if smallest < 0 else -self.upper

    def margin(self, rho: float) -> float:
        """A lower bound on the distance from ρ to the edge of its range; not positive outside it."""
        return min(self.upper - rho, rho - (-self.upper if rho > -0.9 * self.upper else self.lower))

    @cached_property
    def _factor(self) -> Cholesky:
        w, eye = self.w, identity(self.n)
        if self.symmetrizer is None:
            return Cholesky(eye, w + w.T, w.T @ w)
        return Cholesky(eye, spectrum.symmetric_form(w))

    def logdet(self, rho: float) -> float:
        """log |I − ρW|."""
        if rho not in self._logdets:
            if self.symmetrizer is None:
                self._logdets[rho] = 0.5 * self._factor.at(1.0, -rho, rho**2).logdet()
            else:
                self._logdets[rho] = self._factor.at(1.0, -rho).logdet()
        return self._logdets[rho]

    def logdet_derivatives(self, rho: float) -> tuple[float, float]:
        """−tr G and −tr G² for G = W(I − ρW)⁻¹, by five-point differences of exact values."""
        h = 0.004 * self.margin(rho)
        f = np.array([self.logdet(rho + k * h) for k in range(-2, 3)])
        return f @ [1, -8, 0, 8, -1] / (12 * h), f @ [-1, 16, -30, 16, -1] / (12 * h * h)

    def solve(self, rho: float, b: Array, transpose: bool = False) -> Array:
        """(I − ρW)⁻¹ b, or the same with W'."""
        if rho == 0:
            return b
        if self.symmetrizer is not None:
            root = (self.symmetrizer ** (-0.5 if transpose else 0.5)).reshape(-1, *[1] * (b.ndim - 1))
            return self._factor.at(1.0, -rho).solve(root * b) / root
        factor, a = self._factor.at(1.0, -rho, rho**2), identity(self.n) - rho * self.w
        x = np.zeros(b.shape)
        for _ in range(2):  # one refinement wins back the digits that normal equations lose
            x += a @ factor.solve(b - a.T @ x) if transpose else factor.solve(a.T @ (b - a @ x))
        return x


def standardized(links: Sparse, style: str | None) -> Sparse:
    """W from raw links: rows that sum to one, a spectral radius of one, or the links as they are."""
    if style == "row":
        return scale_rows(links, reciprocal(row_sums(links)))
    if style == "spectral":
        return links * Resolvent(links).upper
    return links
