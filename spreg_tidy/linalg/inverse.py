"""Chosen elements of the inverse of a sparse positive definite matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from .blas import one_thread
from .cholesky import Cholesky
from .sparse import batches, pattern, sandwich, selector, with_data
from .supernodes import Supernodes
from .threads import in_chunks

Elements = Callable[[Array, Array], Array]
FEW = 64  # up to this many right-hand sides, solving beats the selected inverse
FEW_BLOCKS = 20
KEPT_SIZES = range(1000, 300_001)  # below these a solve is as fast, and above them the memory is too dear
_LONG = 1000  # a row this long would fill the factor, so it is solved for


class SelectedInverse:
    """A⁻¹ on the pattern of A's Cholesky factor, which includes the pattern of A."""

    def __init__(self, factor: Cholesky, is_last_use: bool = False) -> None:
        from . import _takahashi

        self.supernodes = factor.export(is_last_use)
        with one_thread():
            _takahashi.invert(self.supernodes)
        self.rank = np.argsort(self.supernodes.order)

    def __call__(self, i: Array, j: Array) -> Array:
        from . import _takahashi

        return _takahashi.look_up(self.supernodes, self.rank[i], self.rank[j])

    def on_pattern(self, rows: Sparse) -> Sparse:
        """The product of `rows` and A⁻¹, at the entries that `rows` stores. A must cover the pattern of rows' rows."""
        from . import _takahashi

        positions = self.rank[rows.indices]
        starts = rows.indptr.astype(np.int64)
        products = np.zeros(rows.nnz)

        def work(start: int, stop: int) -> None:
            _takahashi.products_on_pattern(self.supernodes, starts[start : stop + 1], positions, rows.data, products)

        in_chunks(work, rows.shape[0], "Traces", 1024)
        return with_data(rows, products)


class Inverse:
    """The inverse of a sparse positive definite matrix, never formed."""

    def __init__(self, a: Sparse, factor: Cholesky | None = None) -> None:
        self.matrix = a
        self.n = a.shape[0]
        self._factor = factor

    @cached_property
    def factor(self) -> Cholesky:
        return self._factor or Cholesky(self.matrix)

    def elements(self, wanted: Sparse) -> Elements:
        """A function (i, j) → elements of A⁻¹, valid on the pattern of the symmetric matrix `wanted`."""
        wanted = wanted.tocsr()
        columns = np.flatnonzero(np.diff(wanted.indptr))
        if len(columns) > FEW:
            return SelectedInverse(Cholesky(self.matrix, wanted), is_last_use=True)
        block = np.zeros((len(columns), len(columns)))
        for part in batches(np.full(len(columns), self.n), 1e7):
            block[:, part] = self.factor.solve(selector(columns[part], self.n).T.toarray())[columns]
        return lambda i, j: block[np.searchsorted(columns, i), np.searchsorted(columns, j)]

    @cached_property
    def _factor_and_inverse(self) -> tuple[Supernodes, SelectedInverse]:
        factor = Cholesky(self.matrix)
        return factor.export(), SelectedInverse(factor, is_last_use=True)

    def blocks(self, members: Sparse, pairs: Callable[[], tuple[Array, Array]], will_recur: bool) -> Array:
        """The block of A⁻¹ on each row's entries, one after another, row by row. `pairs` lists those elements.

        If such small requests `will_recur`, the selected inverse is kept, and their time does not grow with A.
        """
        if not will_recur or members.shape[0] > FEW_BLOCKS or self.n not in KEPT_SIZES:
            ones = pattern(members)
            return self.elements(ones.T @ ones)(*pairs())
        from . import _forward

        factor, inverse = self._factor_and_inverse
        rows = np.split(inverse.rank[members.indices], members.indptr[1:-1])
        with one_thread():
            found = [_forward.inverse_block(factor, inverse.supernodes, row).ravel() for row in rows if len(row)]
        return np.concatenate([np.zeros(0), *found])

    def sandwich(self, left: Sparse, right: Sparse | None = None) -> Array:
        """diag(left A⁻¹ right'); `right` defaults to `left`."""
        right = left if right is None else right
        out = np.zeros(left.shape[0])
        n_left = np.diff(left.indptr)
        n_right = np.diff(right.indptr)
        nonzero = (n_left > 0) & (n_right > 0)
        is_long = np.maximum(n_left, n_right) > _LONG
        by_solving = nonzero if nonzero.sum() <= FEW else nonzero & is_long
        rows = np.flatnonzero(by_solving)
        for part in batches(np.full(len(rows), self.n), 1e7):
            solved = self.factor.solve(right[rows[part]].T.toarray())
            out[rows[part]] = (left[rows[part]].toarray() * solved.T).sum(axis=1)
        rows = np.flatnonzero(nonzero & ~by_solving)
        if len(rows):
            left = left[rows]
            right = right[rows]
            pairs = pattern(left).T @ pattern(right)
            out[rows] = sandwich(left, self.elements(pairs + pairs.T), right)
        return out

    def quadratic(self, rows: Sparse) -> Array:
        """diag(rows A⁻¹ rows'), for rows that may each have many entries."""
        if not rows.nnz or rows.shape[0] <= FEW:
            return self.sandwich(rows)
        from . import _forward

        factor = self.factor.export()
        positions = np.argsort(factor.order)[rows.indices]

        def work(start: int, stop: int) -> Array:
            return _forward.squared_lengths(factor, rows.indptr[start : stop + 1], positions, rows.data)

        return np.concatenate(in_chunks(work, rows.shape[0], "Errors of totals", 64))


def trace_product(elements: Elements, other: Sparse) -> float:
    """tr(A⁻¹ other), from the elements of A⁻¹ on the pattern of `other`."""
    other = other.tocoo()
    return float(elements(other.row, other.col) @ other.data)
