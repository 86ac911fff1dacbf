"""I − ρW as a function of ρ: its valid range, exact log-determinant and solves."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError
from .dense_system import DenseSystem, Solver
from .full import is_full
from .sparse import reciprocal, row_sums, with_data
from .sparse_system import SparseSystem


class Resolvent:
    """Everything about I − ρW for one non-negative W with a zero diagonal.

    Attributes
    ----------
    is_dense
        Whether W is so full that the arithmetic is dense.
    """

    def __init__(self, w: Sparse) -> None:
        self.w = w
        self.n = w.shape[0]
        self.is_dense = is_full(w)
        self._system = DenseSystem(w) if self.is_dense else SparseSystem(w)
        self._logdets: dict[float, float] = {0.0: 0.0}  # every exact value computed so far

    @cached_property
    def reversed_links(self) -> Sparse:
        """W', as CSR."""
        return self.w.T.tocsr()

    @cached_property
    def largest_row_sum(self) -> float:
        return float(row_sums(self.w).max(initial=0.0))

    @property
    def symmetrizer(self) -> Array | None:
        """d > 0 such that diag(d) W is symmetric, if there is one."""
        return self._system.symmetrizer

    @cached_property
    def upper(self) -> float:
        """The upper bound of ρ, which is 1 / the largest eigenvalue."""
        radius = self._system.spectral_radius()
        if not radius:  # a graph without cycles sets no bound, so its row sums set the scale
            radius = self.largest_row_sum or 1.0
        return 1.0 / radius

    @cached_property
    def lower(self) -> float:
        """The lower bound of ρ, which is 1 / the smallest eigenvalue: at most −upper, and far dearer to find."""
        smallest = self._system.smallest_eigenvalue()
        return min(1.0 / smallest, -self.upper) if smallest < 0 else -self.upper

    def margin(self, rho: float) -> float:
        """A lower bound on the distance from ρ to the edge of its range; not positive outside it."""
        lower = -self.upper if rho > -0.9 * self.upper else self.lower
        return min(self.upper - rho, rho - lower)

    def prepare_logdets(self) -> bool:
        """Get ready for many log-determinants, and tell whether exact ones over the whole range are the best way."""
        return self._system.prepare_logdets()

    def logdet(self, rho: float) -> float:
        """log |I − ρW|."""
        if rho not in self._logdets:
            self._logdets[rho] = self._system.logdet(rho)
        return self._logdets[rho]

    def logdet_derivatives(self, rho: float) -> tuple[float, float]:
        """The first two derivatives of log |I − ρW|, by five-point differences of exact values.

        They equal −tr G and −tr G² for G = W(I − ρW)⁻¹.
        """
        h = 0.004 * self.margin(rho)
        f = np.array([self.logdet(rho + k * h) for k in range(-2, 3)])
        return f @ [1, -8, 0, 8, -1] / (12 * h), f @ [-1, 16, -30, 16, -1] / (12 * h * h)

    def solver(self, rho: float) -> Solver:
        """`solve` as a function of b and `transpose`, which holds on to its factorisation."""
        return self._system.solver(rho) if rho else lambda b, transpose: b

    def solve(self, rho: float, b: Array, transpose: bool = False) -> Array:
        """Solve (I − ρW)x = b, or (I − ρW')x = b if `transpose`."""
        return self.solver(rho)(b, transpose)

    def multiplier(self, rho: float) -> Array:
        """G = W(I − ρW)⁻¹ as a dense array, for weights that are dense."""
        system = self._system if isinstance(self._system, DenseSystem) else DenseSystem(self.w)
        return system.multiplier(rho)

    def multiplier_products(self, values: list[float]) -> Array:
        """tr(Gⱼ'Gₖ) for G at one or two values of ρ, for weights that are sparse."""
        assert isinstance(self._system, SparseSystem)
        return self._system.multiplier_products(values)

    def multiplier_diagonal(self, rho: float, units: Array) -> Array:
        """The diagonal of G at some units: the share of a unit's change that comes back to it, over ρ."""
        return self._system.multiplier_diagonal(rho, units) if rho else np.zeros(len(units))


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

    def prepare_logdets(self) -> bool:
        return self._original.prepare_logdets()

    def solver(self, rho: float) -> Solver:
        original = self._original.solver(rho)

        def solve(b: Array, transpose: bool) -> Array:
            scales = np.expand_dims(1 / self._scales if transpose else self._scales, tuple(range(1, b.ndim)))
            return scales * original(b / scales, transpose)

        return solve


def similar(w: Sparse, scales: Array) -> Sparse:
    """SWS⁻¹, for S = diag(scales)."""
    data = np.repeat(scales, np.diff(w.indptr))
    data *= w.data
    data /= scales[w.indices]
    return _on_same_pattern(w, data)


def _on_same_pattern(links: Sparse, data: Array) -> Sparse:
    """Other values on the very arrays of a pattern, which saves a third of the memory of dense weights."""
    if not links.has_canonical_format:  # scipy would one day sort them in place
        return with_data(links, data)
    return sp.csr_array((data, links.indices, links.indptr), shape=links.shape)


def standardized(links: Sparse, style: str | None) -> Sparse:
    """W from raw links: rows that sum to one, a spectral radius of one, or the links as they are."""
    if style == "row":
        data = np.repeat(reciprocal(row_sums(links)), np.diff(links.indptr))
        data *= links.data
        return _on_same_pattern(links, data)
    if style == "spectral":
        return _on_same_pattern(links, links.data * Resolvent(links).upper)
    return links


def out_of_range(name: str, value: float, bounds: str = "") -> InputError:
    """The error for a value of ρ or λ at which the model has no distribution."""
    return InputError(
        f"{name} = {value:.4g} lies outside the valid range of these weights{bounds}, where the model has no "
        "distribution. If it was fixed, fix it inside that range. If it came from method='gmm', use method='ml'. If "
        "new units narrowed the range, fit with standardize='row', under which they cannot move its top."
    )
