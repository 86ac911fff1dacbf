"""I − ρW by dense LAPACK, for weights that link much of the graph."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh, lapack
from scipy.sparse.linalg import LinearOperator

from .._typing import Array, Sparse
from ..errors import SingularError
from ..memory import require_memory
from . import spectrum
from .cholesky import NOT_POSITIVE_DEFINITE
from .full import FEWER_LINKS, strips
from .sparse import row_sums

KEPT_UP_TO = 5000  # units; a larger factor takes too much memory to keep between two solves
Factors = tuple[Array, Array | None]  # a Cholesky factor and None, or the LU factors and their pivots
Solver = Callable[[Array, bool], Array]  # of a right side, and of whether the matrix is transposed


class DenseSystem:
    """The same members as `SparseSystem`. W stays in CSR form, and a dense copy lives only as long as it is needed.

    If W is similar to a symmetric matrix, its eigenvalues give every log-determinant at once.
    """

    def __init__(self, w: Sparse) -> None:
        self._w = w
        self._n = w.shape[0]
        self._latest: tuple[float, Factors] | None = None

    def __reduce__(self) -> tuple[type, tuple[Sparse]]:
        return DenseSystem, (self._w,)

    def _array(self) -> Array:
        require_memory(1.2 * self._n**2, f"Dense weights among {self._n:,} units", FEWER_LINKS)
        return self._w.toarray()

    @cached_property
    def symmetrizer(self) -> Array | None:
        w = self._array()
        d = np.zeros(self._n)  # it spreads from one unit of each component, by dⱼ / dᵢ = wᵢⱼ / wⱼᵢ
        waiting: list[int] = []
        while not d.all():
            if not waiting:
                waiting.append(int(d.argmin()))
                d[waiting] = 1.0
            i = waiting.pop()
            reached = np.flatnonzero((d == 0) & (w[i] > 0))
            if not w[reached, i].all():
                return None
            d[reached] = np.clip(d[i] * w[i, reached] / w[reached, i], 1e-130, 1e130)
            waiting.extend(reached)
        w *= d[:, None]
        for start in range(0, self._n, 128):
            rows = w[start : start + 128, start:]
            if (np.abs(rows - w[start:, start : start + 128].T) > 1e-11 * rows).any():
                return None
        return d

    def _similar_array(self) -> Array:
        """The symmetric matrix that W is similar to, if there is one, or else W."""
        d = self.symmetrizer
        w = self._array()
        if d is not None:
            w *= np.sqrt(d)[:, None]
            w /= np.sqrt(d)
        return w

    @cached_property
    def _eigenvalues(self) -> Array:
        return eigvalsh(self._similar_array().T, overwrite_a=True, check_finite=False, driver="ev")

    def _extreme(self, largest: bool) -> float:
        assert self.symmetrizer is not None
        if "_eigenvalues" in vars(self):
            return float(self._eigenvalues[-1 if largest else 0])
        root = np.sqrt(self.symmetrizer)
        similar = LinearOperator(self._w.shape, lambda v: root * (self._w @ (v.ravel() / root)), dtype=float)
        found = spectrum.extreme_of(similar, largest, is_symmetric=True)
        return float(self._eigenvalues[-1 if largest else 0]) if found is None else found

    def spectral_radius(self) -> float:
        sums = row_sums(self._w)
        if np.ptp(sums) <= 1e-12 * sums.max() or self.symmetrizer is None:
            return spectrum.spectral_radius(self._w)
        is_even = np.ptp(sums[sums > 0]) <= 1e-12 * sums.max()  # apart from islands
        return float(sums.max()) if is_even else self._extreme(largest=True)

    def smallest_eigenvalue(self) -> float:
        return spectrum.smallest_eigenvalue(self._w) if self.symmetrizer is None else self._extreme(largest=False)

    def prepare_logdets(self) -> bool:
        if self.symmetrizer is not None:
            _ = self._eigenvalues
        return True

    def _filter_array(self, rho: float) -> Array:
        """I − ρW, or the symmetric matrix that it is similar to, in the order that LAPACK takes for its transpose."""
        array = self._similar_array()
        array *= -rho
        array[np.diag_indices(self._n)] += 1.0
        return array.T

    def logdet(self, rho: float) -> float:
        if self.symmetrizer is None:
            return float(np.log(np.abs(np.diag(self._factors(rho)[0]))).sum())
        if (rho * self._eigenvalues >= 1).any():
            raise SingularError(NOT_POSITIVE_DEFINITE)
        return float(np.log1p(-rho * self._eigenvalues).sum())

    def _factors(self, rho: float) -> Factors:
        latest = self._latest  # another thread may replace it at any moment
        if latest is not None and latest[0] == rho:
            return latest[1]
        if self.symmetrizer is None:
            factors: Factors = lapack.dgetrf(self._filter_array(rho), overwrite_a=True)[:2]
        else:
            lower, failed = lapack.dpotrf(self._filter_array(rho), lower=True, overwrite_a=True, clean=False)
            if failed:
                raise SingularError(NOT_POSITIVE_DEFINITE)
            factors = (lower, None)
        self._latest = (rho, factors) if self._n <= KEPT_UP_TO else None
        return factors

    def solver(self, rho: float) -> Solver:
        factor, pivots = self._factors(rho)
        d = self.symmetrizer

        def solve(b: Array, transpose: bool) -> Array:
            if not b.size:
                return np.zeros(b.shape)
            columns = b.reshape(self._n, -1)
            if d is None:  # scipy renumbers the pivots in place during a solve, so threads must not share them
                return lapack.dgetrs(factor, np.array(pivots), columns, trans=int(not transpose))[0].reshape(b.shape)
            root = d[:, None] ** (-0.5 if transpose else 0.5)
            return (lapack.dpotrs(factor, root * columns, lower=True)[0] / root).reshape(b.shape)

        return solve

    def multiplier(self, rho: float) -> Array:
        """The dense matrix G = W(I − ρW)⁻¹."""
        d = self.symmetrizer
        size = abs(rho) * row_sums(self._w).mean()
        if d is None or size < 1e-3:  # the shortcut below would lose its digits
            g = self._array()
            solver = self.solver(rho)
            for columns in strips(self._n, self._n) if rho else ():
                g[:, columns] = solver(g[:, columns], False)
            return g
        g = lapack.dpotri(self._factors(rho)[0], lower=True, overwrite_c=self._n > KEPT_UP_TO)[0].T  # its upper half
        for start in range(0, self._n, 128):
            stop = start + 128
            g[start:stop, start:stop] = np.triu(g[start:stop, start:stop]) + np.triu(g[start:stop, start:stop], 1).T
            g[stop:, start:stop] = g[start:stop, stop:].T
        g[np.diag_indices(self._n)] -= 1.0  # (I − ρW)⁻¹ = I + ρG
        g *= np.sqrt(d) / rho
        g /= np.sqrt(d)[:, None]
        return g

    def multiplier_diagonal(self, rho: float, units: Array) -> Array:
        return np.diag(self.multiplier(rho))[units]
