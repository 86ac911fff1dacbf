"""Block-diagonal matrices, held as CSR arrays whose blocks are full."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from .blas import one_thread
from .sparse import entry_rows, ranges
from .threads import in_chunks

LARGE = 100  # a block of so many rows is worked on alone, where it lies


class Blocks:
    """A layout of consecutive square blocks, and batched dense algebra on it."""

    def __init__(self, sizes: Array) -> None:
        sizes = sizes.astype(np.int64)
        self.sizes = sizes
        self.n = int(sizes.sum())
        self._first = np.repeat(np.cumsum(sizes) - sizes, sizes)  # per row: its block's first row
        self._lengths = np.repeat(sizes, sizes)
        self.row_starts = np.r_[0, np.cumsum(self._lengths)]
        self.size = int(self.row_starts[-1])  # of the stored form

    def pairs(self) -> tuple[Array, Array]:
        """Row and column of every element inside a block, in storage order."""
        return np.repeat(np.arange(self.n), self._lengths), ranges(self._first, self._lengths)

    def place(self, i: Array, j: Array) -> Array:
        """Where elements (i, j) are stored."""
        return self.row_starts[i] + j - self._first[i]

    def pack(self, a: Sparse) -> Array:
        """The stored form of a block-diagonal sparse matrix."""
        return np.bincount(self.place(entry_rows(a), a.indices), a.data, self.size)

    def matrix(self, data: Array) -> Sparse:
        """The block-diagonal sparse matrix whose stored form is `data`."""
        return sp.csr_array((data, ranges(self._first, self._lengths), self.row_starts), shape=(self.n, self.n))

    def _stacks(self) -> Iterator[tuple[int, Array | slice]]:
        """Sizes k, each with the places where some blocks of that size are stored."""
        offsets = np.cumsum(self.sizes**2) - self.sizes**2
        for k in np.unique(self.sizes[self.sizes > 0]):
            starts = offsets[self.sizes == k]
            if k < LARGE:
                yield k, (starts[:, None] + np.arange(k * k)).ravel()
            else:
                yield from ((k, slice(start, start + k * k)) for start in starts)

    def apply(self, function: Callable[..., Array], *operands: Array) -> Array:
        """Call `function` on stacks of equal-sized blocks, and store what it returns."""
        out = np.empty(self.size)
        stacks = list(self._stacks())

        def work(start: int, stop: int) -> None:
            for k, places in stacks[start:stop]:
                out[places] = function(*(operand[places].reshape(-1, k, k) for operand in operands)).ravel()

        with one_thread():
            in_chunks(work, len(stacks), "Updating", 1 if self.size > 1e6 else max(len(stacks), 1))
        return out
