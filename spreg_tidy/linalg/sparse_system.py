"""I − ρW by sparse Cholesky factorisations."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._typing import Array, Sparse
from . import spectrum
from .cholesky import Cholesky
from .inverse import Inverse
from .sparse import identity


class SparseSystem:
    """A symmetrisable W is similar to a symmetric S, and I − ρS is factored.

    One-way links need (I − ρW)'(I − ρW). Either way one symbolic analysis serves every ρ.
    """

    def __init__(self, w: Sparse) -> None:
        self._w = w

    @cached_property
    def symmetrizer(self) -> Array | None:
        """d > 0 such that diag(d) W is symmetric, if there is one."""
        return spectrum.symmetrizer(self._w)

    def spectral_radius(self) -> float:
        return spectrum.spectral_radius(self._w)

    def smallest_eigenvalue(self) -> float:
        return spectrum.smallest_eigenvalue(self._w)

    def prepare_logdets(self) -> bool:
        """Get ready for many log-determinants, and tell whether exact ones over the whole range are the best way."""
        return self._w.shape[0] <= 2000

    @cached_property
    def _factor(self) -> Cholesky:
        w = self._w
        eye = identity(w.shape[0])
        if self.symmetrizer is None:
            return Cholesky(eye, w + w.T, w.T @ w)
        return Cholesky(eye, spectrum.symmetric_form(w))

    def logdet(self, rho: float) -> float:
        if self.symmetrizer is None:
            return 0.5 * self._factor.at(1.0, -rho, rho**2).logdet()
        return self._factor.at(1.0, -rho).logdet()

    def solver(self, rho: float) -> Callable[[Array, bool], Array]:
        """A function of a right side, and of whether I − ρW is to be transposed."""
        return partial(self._solve, rho)

    def _solve(self, rho: float, b: Array, transpose: bool) -> Array:
        if self.symmetrizer is not None:
            root = self.symmetrizer ** (-0.5 if transpose else 0.5)
            root = np.expand_dims(root, tuple(range(1, b.ndim)))
            return self._factor.at(1.0, -rho).solve(root * b) / root
        factor = self._factor.at(1.0, -rho, rho**2)
        a = identity(len(b)) - rho * self._w
        x = np.zeros(b.shape)
        for _ in range(2):  # one refinement wins back the digits that normal equations lose
            if transpose:
                x += a @ factor.solve(b - a.T @ x)
            else:
                x += factor.solve(a.T @ (b - a @ x))
        return x

    def multiplier_diagonal(self, rho: float, units: Array) -> Array:
        """Some of the diagonal of G = W(I − ρW)⁻¹."""
        a = identity(self._w.shape[0]) - rho * self._w
        return Inverse((a.T @ a).tocsr()).sandwich(self._w[units], a[units])
