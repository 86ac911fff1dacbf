"""I − ρW as a function of ρ: its valid range, exact log-determinant and solves."""

from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from ..errors import InputError
from . import spectrum
from .cholesky import Cholesky
from .sparse import entry_rows, identity, reciprocal, row_sums, scale_rows, with_data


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
        """d > 0 such that diag(d) W is symmetric, if there is one."""
        return spectrum.symmetrizer(self.w)

    @cached_property
    def upper(self) -> float:
        """The upper bound of ρ, which is 1 / the largest eigenvalue."""
        radius = spectrum.spectral_radius(self.w)
        if not radius:  # a graph without cycles sets no bound, so its row sums set the scale
            radius = row_sums(self.w).max(initial=0.0) or 1.0
        return 1.0 / radius

    @cached_property
    def lower(self) -> float:
        """The lower bound of ρ, which is 1 / the smallest eigenvalue: at most −upper, and far dearer to find."""
        smallest = spectrum.smallest_eigenvalue(self.w)
        return min(1.0 / smallest, -self.upper) if smallest < 0 else -self.upper

    def margin(self, rho: float) -> float:
        """A lower bound on the distance from ρ to the edge of its range; not positive outside it."""
        lower = -self.upper if rho > -0.9 * self.upper else self.lower
        return min(self.upper - rho, rho - lower)

    @cached_property
    def _factor(self) -> Cholesky:
        w = self.w
        eye = identity(self.n)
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
        """The first two derivatives of log |I − ρW|, by five-point differences of exact values.

        They equal −tr G and −tr G² for G = W(I − ρW)⁻¹.
        """
        h = 0.004 * self.margin(rho)
        f = np.array([self.logdet(rho + k * h) for k in range(-2, 3)])
        return f @ [1, -8, 0, 8, -1] / (12 * h), f @ [-1, 16, -30, 16, -1] / (12 * h * h)

    def solve(self, rho: float, b: Array, transpose: bool = False) -> Array:
        """Solve (I − ρW)x = b, or (I − ρW')x = b if `transpose`."""
        if rho == 0:
            return b
        if self.symmetrizer is not None:
            root = self.symmetrizer ** (-0.5 if transpose else 0.5)
            root = np.expand_dims(root, tuple(range(1, b.ndim)))
            return self._factor.at(1.0, -rho).solve(root * b) / root
        factor = self._factor.at(1.0, -rho, rho**2)
        a = identity(self.n) - rho * self.w
        x = np.zeros(b.shape)
        for _ in range(2):  # one refinement wins back the digits that normal equations lose
            if transpose:
                x += a @ factor.solve(b - a.T @ x)
            else:
                x += factor.solve(a.T @ (b - a @ x))
        return x


class SimilarResolvent(Resolvent):
    """The same for SWS⁻¹, where S is diagonal. It has the eigenvalues of W, and shares its factorisations."""

    def __init__(self, original: Resolvent, scales: Array) -> None:
        super().__init__(similar(original.w, scales))
        self._original = original
        self._scales = scales

    @cached_property
    def upper(self) -> float:
        return self._original.upper

    @cached_property
    def lower(self) -> float:
        return self._original.lower

    def logdet(self, rho: float) -> float:
        return self._original.logdet(rho)

    def solve(self, rho: float, b: Array, transpose: bool = False) -> Array:
        scales = np.expand_dims(1 / self._scales if transpose else self._scales, tuple(range(1, b.ndim)))
        return scales * self._original.solve(rho, b / scales, transpose)


def similar(w: Sparse, scales: Array) -> Sparse:
    """SWS⁻¹, for S = diag(scales)."""
    return with_data(w, w.data * scales[entry_rows(w)] / scales[w.indices])


def standardized(links: Sparse, style: str | None) -> Sparse:
    """W from raw links: rows that sum to one, a spectral radius of one, or the links as they are."""
    if style == "row":
        return scale_rows(links, reciprocal(row_sums(links)))
    if style == "spectral":
        return links * Resolvent(links).upper
    return links


def out_of_range(name: str, value: float, bounds: str = "") -> InputError:
    """The error for a value of ρ or λ at which the model has no distribution."""
    return InputError(
        f"{name} = {value:.4g} lies outside the valid range of these weights{bounds}, where the model has no "
        "distribution. If it was fixed, fix it inside that range. If it came from method='gmm', use method='ml'. If "
        "new units narrowed the range, fit with standardize='row', under which they cannot move its top."
    )
