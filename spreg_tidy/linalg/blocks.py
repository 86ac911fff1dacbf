"""Block-diagonal matrices, held as CSR arrays whose blocks are full."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from .blas import one_thread
from .sparse import entry_rows, ranges


class Blocks:
    """A layout of consecutive square blocks, and batched dense algebra on it."""

    def __init__(self, sizes: Array) -> None:
        sizes = sizes.astype(np.int64)
        self.sizes = sizes
        self.n = int(sizes.sum())
        self._first = np.repeat(np.cumsum(sizes) - sizes, sizes)  # per row: its block's first row
        self._lengths = np.repeat(sizes, sizes)
        self._indptr = np.r_[0, np.cumsum(self._lengths)]

    def pairs(self) -> tuple[Array, Array]:
        """Row and column of every element inside a block, in storage order."""
        return np.repeat(np.arange(self.n), self._lengths), ranges(self._first, self._lengths)

    def place(self, i: Array, j: Array) -> Array:
        """Where elements (i, j) are stored."""
        return self._indptr[i] + j - self._first[i]

    def pack(self, a: Sparse) -> Array:
        """The stored form of a block-diagonal sparse matrix."""
        return np.bincount(self.place(entry_rows(a), a.indices), a.data, self._indptr[-1])

    def matrix(self, data: Array) -> Sparse:
        """The block-diagonal sparse matrix whose stored form is `data`."""
        return sp.csr_array((data, ranges(self._first, self._lengths), self._indptr), shape=(self.n, self.n))

    def _stacks(self) -> Iterator[Array]:
        """For each size k, where the blocks of that size are stored, as blocks × k × k."""
        offsets = np.cumsum(self.sizes**2) - self.sizes**2
        for k in np.unique(self.sizes[self.sizes > 0]):
            yield offsets[self.sizes == k, None, None] + np.arange(k * k).reshape(k, k)

    def apply(self, function: Callable[..., Array], *operands: Array) -> Array:
        """Call `function` on stacks of equal-sized blocks, and store what it returns."""
        out = np.empty(self._indptr[-1])
        with one_thread():
            for stack in self._stacks():
                out[stack] = function(*(operand[stack] for operand in operands))
        return out
