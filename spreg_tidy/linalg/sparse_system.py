"""I − ρW by sparse Cholesky factorisations."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .._typing import Array, Sparse
from . import spectrum
from .blas import one_thread
from .cholesky import Cholesky
from .inverse import FEW, Inverse, SelectedInverse, trace_product
from .sparse import entry_rows, identity, submatrix

SMALL = 2000  # up to this many units, exact log-determinants over the whole range cost next to nothing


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
        return self._w.shape[0] <= SMALL

    @cached_property
    def _factor(self) -> Cholesky:
        if self.symmetrizer is None:
            return self._new_normal_factor()
        return Cholesky(identity(self._w.shape[0]), spectrum.symmetric_form(self._w))

    def _new_normal_factor(self) -> Cholesky:
        """That of (I − ρW)'(I − ρW), whose coefficients are 1, −ρ and ρ²."""
        w = self._w
        return Cholesky(identity(w.shape[0]), w + w.T, w.T @ w)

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
        if self.symmetrizer is not None and len(units) > FEW:  # G is similar to S(I − ρS)⁻¹, and has its diagonal
            links = spectrum.symmetric_form(self._w)[units]
            rows = entry_rows(links)
            elements = SelectedInverse(self._factor.at(1.0, -rho))(units[rows], links.indices)
            return np.bincount(rows, links.data * elements, len(units))
        a = identity(self._w.shape[0]) - rho * self._w
        return Inverse((a.T @ a).tocsr()).sandwich(self._w[units], a[units])

    def multiplier_products(self, values: list[float]) -> Array:
        """tr(Gⱼ'Gₖ) for G at one or two values of ρ, from matrices that reach only two steps along the links.

        It is the trace of W'W over C = (I − ρⱼW)'(I − ρₖW). Where C is symmetric, its selected inverse gives that.
        Otherwise it is the slope of log |C + tW'W| at zero, which a central difference gives to about eight digits.
        """
        w = self._w
        square = (w.T @ w).tocsr()
        factor = self._factor if self.symmetrizer is None else self._new_normal_factor()
        inverses = (SelectedInverse(factor.at(1.0, -rho, rho**2)) for rho in values)
        products = np.diag([trace_product(inverse, square) for inverse in inverses])
        if len(values) == 1 or not products.any():
            return products
        first, second = values
        order = factor.export().order
        one_step = submatrix(sp.csr_array(identity(w.shape[0]) - first * w.T - second * w), order)
        two_steps = submatrix(square, order)

        def logdet(t: float) -> float:
            matrix = sp.csc_matrix(one_step + (first * second + t) * two_steps)
            with one_thread():
                lu = splu(matrix, "NATURAL", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
            return float(np.log(np.abs(lu.U.diagonal())).sum())

        step = 2e-4 / np.sqrt(products[0, 0] * products[1, 1])  # that root bounds the eigenvalues of C⁻¹W'W
        products[0, 1] = products[1, 0] = (logdet(step) - logdet(-step)) / (2 * step)
        return products
