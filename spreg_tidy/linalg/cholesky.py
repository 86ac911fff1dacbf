"""Sparse Cholesky factorisation: the one module that calls CHOLMOD (through cvxopt)."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxopt import cholmod, matrix, spmatrix

from .._typing import Array, Sparse
from ..errors import SingularError
from ..memory import require_memory
from . import supernodes
from .blas import one_thread
from .sparse import diagonal, entry_rows, row_sums
from .supernodes import Supernodes

# cvxopt's codes for what a solve applies.
_SOLVE = 0  # A⁻¹
_BACK = 5  # L'⁻¹
_PERMUTE = 7  # P
_UNPERMUTE = 8  # P'
_LOCK = threading.RLock()
NOT_POSITIVE_DEFINITE = (
    "A precision matrix is not positive definite: a spatial parameter lies at or beyond the edge of its valid range. "
    "Fix it at a smaller value with fixed=."
)
_ADVICE = "Use weights with fewer links, such as weights.KNN(8); fewer Vecchia neighbors; or fewer random levels."


@contextmanager
def _options(**options: int) -> Iterator[None]:
    """cvxopt keeps CHOLMOD's options in one global dict, which other libraries share."""
    with _LOCK:
        saved = dict(cholmod.options)
        try:
            cholmod.options.clear()
            cholmod.options.update(supernodal=2, **options)
            yield
        finally:
            cholmod.options.clear()
            cholmod.options.update(saved)


class Term(NamedTuple):
    """A matrix as a `Cholesky` holds it: where its entries lie among those of the pattern, and their values."""

    places: Array | slice
    values: Array


def _lower_triangle(matrix: Sparse) -> tuple[Array, Array]:
    """A symmetric matrix's entries on and below the diagonal, column by column: column × n + row, and their values."""
    matrix = sp.csr_array(matrix.T if matrix.format == "csc" else matrix)
    rows = entry_rows(matrix)
    upper = matrix.indices >= rows  # a row's upper half is a column's lower half
    half = sp.csr_array(
        (matrix.data[upper], matrix.indices[upper], np.r_[0, np.cumsum(upper)][matrix.indptr]), matrix.shape
    )
    half.sum_duplicates()
    return entry_rows(half) * matrix.shape[0] + half.indices, half.data


@dataclass
class _State:
    """The workspace that all matrices with one pattern share."""

    matrix: spmatrix | None = None
    handle: object = None  # CHOLMOD's analysis and factor
    order: Array | None = None  # the permutation P, once it is known
    held: tuple[float, ...] | None = None  # the coefficients whose factor the handle holds
    terms: tuple[Term, ...] | None = None
    shift: Array | None = None
    diagonal: Array | None = None  # the places of the diagonal's entries


class Cholesky:
    """P A P' = L L' for matrices A = Σ cₖ termsₖ that share one symbolic analysis.

    Parameters
    ----------
    *terms
        Symmetric sparse matrices. Their stored entries, zeros included, make the pattern.
    groups
        A number for each row. The rows of one group are then eliminated together, which suits one area's periods.
    """

    def __init__(self, *terms: Sparse, groups: Array | None = None) -> None:
        self.n = terms[0].shape[0]
        entries = sum(term.nnz for term in terms)
        require_memory(7.0 * entries, f"Factoring a sparse matrix of {entries:,} entries", _ADVICE)
        parts = [_lower_triangle(term) for term in terms]
        self._keys = parts[0][0]
        if len(parts) > 1:
            keys = np.sort(np.concatenate([key for key, _ in parts]), kind="stable")
            self._keys = keys[np.diff(keys, prepend=-1) != 0]
        self._terms = tuple(self._placed(*part) for part in parts)
        self._state = _State(order=None if groups is None else self._order_by_group(groups))
        self._shift: Array | None = None
        self._coefficients: tuple[float, ...] = (1.0,) + (0.0,) * (len(terms) - 1)

    def _placed(self, keys: Array, values: Array) -> Term:
        return Term(slice(None) if len(keys) == len(self._keys) else np.searchsorted(self._keys, keys), values)

    def term(self, matrix: Sparse) -> Term:
        """Another symmetric matrix, whose entries must lie within the pattern, in the form that `summing` takes."""
        keys, values = _lower_triangle(matrix)
        term = self._placed(keys, values)
        assert np.array_equal(self._keys[term.places], keys)
        return term

    def summing(self, *terms: Term) -> "Cholesky":
        """The sum of other terms, which shares the analysis and the workspace."""
        other = self._variant((1.0,) * len(terms), None)
        other.__dict__.update(_terms=terms)
        return other

    def _order_by_group(self, groups: Array) -> Array:
        """The rows in the order that CHOLMOD chooses for the graph of their groups."""
        labels, groups = np.unique(groups, return_inverse=True)
        first, second = (groups[ends] for ends in np.divmod(self._keys, self.n))
        links = sp.csr_array((np.ones(len(first)), (first, second)), shape=(len(labels), len(labels)))
        links = links + links.T
        order = Cholesky(links + diagonal(row_sums(links))).export().order
        return np.argsort(np.argsort(order)[groups], kind="stable")

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_state": _State(order=self._state.order)}

    def at(self, *coefficients: float) -> "Cholesky":
        """The matrix with these coefficients cₖ, in place of the first term alone.

        All such matrices share one workspace, and each factors itself again if another has used it since.
        """
        return self._variant(coefficients, None)

    def shifted(self, shift: Array) -> "Cholesky":
        """The same matrix plus a diagonal one."""
        return self._variant(self._coefficients, shift)

    def _variant(self, coefficients: tuple[float, ...], shift: Array | None) -> "Cholesky":
        """A copy that shares the workspace, which `copy.copy` would drop by way of `__getstate__`."""
        other = object.__new__(Cholesky)
        other.__dict__.update(self.__dict__, _coefficients=coefficients, _shift=shift)
        return other

    def _values(self) -> Array:
        """The entries of this matrix's lower triangle, in the order of `_keys`."""
        values = np.zeros(len(self._keys))
        for coefficient, (where, term) in zip(self._coefficients, self._terms, strict=True):
            values[where] += coefficient * term
        if self._shift is not None:
            if self._state.diagonal is None:
                self._state.diagonal = np.searchsorted(self._keys, np.arange(self.n) * (self.n + 1))
            values[self._state.diagonal] += self._shift
        return values

    def _factor(self) -> object:
        """CHOLMOD's handle on the factor of this matrix, which is computed unless the workspace holds it."""
        state = self._state
        if state.held == self._coefficients and state.shift is self._shift and state.terms is self._terms:
            return self._state.handle
        values = self._values()
        if self._state.matrix is None:
            columns, rows = np.divmod(self._keys, self.n)
            self._state.matrix = spmatrix(matrix(values), matrix(rows), matrix(columns), (self.n, self.n))
        else:
            self._state.matrix.V = matrix(values)
        self._state.held = None
        if self._state.handle is None:
            handle = self._analyse()
            entries = supernodes.stored_entries(handle, self.n)
            require_memory(entries, f"A sparse factor of {entries:,} entries", _ADVICE)
            self._state.handle = handle
        try:
            if not np.isfinite(values).all():
                raise ArithmeticError
            with _options(), one_thread(len(values) < 500_000):
                cholmod.numeric(self._state.matrix, self._state.handle)
        except ArithmeticError:
            raise SingularError(NOT_POSITIVE_DEFINITE) from None
        self._state.held = self._coefficients
        self._state.terms = self._terms
        self._state.shift = self._shift
        return self._state.handle

    def _analyse(self) -> object:
        """A new handle with the symbolic analysis, which reuses the permutation if that is known."""
        if self._state.order is None:
            with _options():
                return cholmod.symbolic(self._state.matrix)
        with _options(nmethods=1):
            return cholmod.symbolic(self._state.matrix, p=matrix(self._state.order))

    def _apply(self, b: Array, *systems: int) -> Array:
        """Solve each of `systems` in turn, starting from b."""
        if b.size == 0:
            return np.zeros(b.shape)
        x = matrix(np.asfortranarray(b.reshape(self.n, -1), dtype=float))
        with _LOCK:
            handle = self._factor()
            with _options(), one_thread():
                for system in systems:
                    cholmod.solve(handle, x, sys=system)
        return np.asarray(x).reshape(b.shape)

    def logdet(self) -> float:
        """The log-determinant of A."""
        if not self.n:
            return 0.0
        with _LOCK:
            pivots = np.asarray(cholmod.diag(self._factor()))
        return 2.0 * float(np.log(pivots).sum())

    def solve(self, b: Array) -> Array:
        """Solve A x = b."""
        return self._apply(b, _SOLVE)

    def color(self, z: Array) -> Array:
        """Turn white noise into vectors with covariance A⁻¹."""
        return self._apply(z, _BACK, _UNPERMUTE)

    def export(self, is_last_use: bool = False) -> Supernodes:
        """A copy of the factor. At its last use it is handed over instead, and this object must factor again."""
        with _options():  # its lock also keeps other threads from the handle
            handle = self._factor()
            found = supernodes.read(handle, self.n)
            if found is not None and not is_last_use:
                return found._replace(values=found.values.copy())
            if found is not None:
                self._state.handle = None
                self._state.held = None
                return found
            self._state.order = self._apply(np.arange(self.n, dtype=float), _PERMUTE).astype(np.int64)
            self._state.handle = None  # getfactor empties it
            self._state.held = None
            factor = cholmod.getfactor(handle)
        return supernodes.of_single_columns(self._state.order, *[np.asarray(part).ravel() for part in factor.CCS])
