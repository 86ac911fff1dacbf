"""Chosen elements of the inverse of a sparse positive definite matrix."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from .blas import one_thread
from .blocks import Blocks
from .cholesky import Cholesky
from .sparse import batches, pattern, sandwich, selector, with_data
from .supernodes import Supernodes
from .threads import in_chunks

Elements = Callable[[Array, Array], Array]
FEW = 64  # up to this many right-hand sides, solving beats the selected inverse
FEW_BLOCKS = 20
KEPT_SIZES = range(500, 300_001)  # below these the whole inverse is kept, and above them the memory is too dear
_WIDE = 1000  # a supernode of so many columns is worth BLAS's threads
_LONG = 1000  # a row this long would fill the factor, so it is solved for


class SelectedInverse:
    """A⁻¹ on the pattern of A's Cholesky factor, which includes the pattern of A."""

    def __init__(self, factor: Cholesky, is_last_use: bool = False) -> None:
        from . import _takahashi

        self.supernodes = factor.export(is_last_use)
        with one_thread(np.diff(self.supernodes.columns).max(initial=0) < _WIDE):
            _takahashi.invert(self.supernodes)
        self.rank = np.argsort(self.supernodes.order)

    def __call__(self, i: Array, j: Array) -> Array:
        from . import _takahashi

        return _takahashi.look_up(self.supernodes, self.rank[i], self.rank[j])

    def blocks(self, members: Sparse) -> Array:
        """As `Inverse.blocks`, where A stores each of those blocks whole."""
        from . import _takahashi

        return _takahashi.blocks(self.supernodes, members.indptr.astype(np.int64), self.rank[members.indices])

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
    def _whole(self) -> Array:
        return self.factor.solve(np.eye(self.n))

    @cached_property
    def _factor_and_inverse(self) -> tuple[Supernodes, SelectedInverse]:
        factor = Cholesky(self.matrix)
        return factor.export(), SelectedInverse(factor, is_last_use=True)

    def blocks(self, members: Sparse, will_recur: bool) -> Array:
        """The block of A⁻¹ on each row's entries: one block after another, each row by row.

        If such requests `will_recur`, the selected inverse is kept, so that the time for a few does not grow with A.
        """
        if will_recur and self.n < KEPT_SIZES.start:
            return _of_blocks(members, lambda i, j: self._whole[i, j])
        if will_recur and members.shape[0] <= FEW_BLOCKS and self.n in KEPT_SIZES:
            from . import _forward

            sets = [one for one in np.split(members.indices, members.indptr[1:-1]) if len(one)]
            factor, inverse = self._factor_and_inverse
            with one_thread():
                found = [_forward.inverse_block(factor, inverse.supernodes, inverse.rank[one]).ravel() for one in sets]
            return np.concatenate(found)
        ones = pattern(members)
        elements = self.elements(ones.T @ ones)
        return elements.blocks(members) if isinstance(elements, SelectedInverse) else _of_blocks(members, elements)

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


def _of_blocks(members: Sparse, elements: Elements) -> Array:
    i, j = Blocks(np.diff(members.indptr)).pairs()
    return elements(members.indices[i], members.indices[j])


def trace_product(elements: Elements, other: Sparse) -> float:
    """tr(A⁻¹ other), from the elements of A⁻¹ on the pattern of `other`."""
    both_halves = other + other.T
    upper = sp.triu(both_halves, format="coo")
    weights = np.where(upper.row == upper.col, upper.data / 2, upper.data)
    return float(elements(upper.row, upper.col) @ weights)
