"""CSR arrays that are so full that dense arithmetic is faster. The results are the same either way."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..memory import require_memory
from .sparse import batches

LEAST_FILL = 0.05  # from here on, two steps along the links reach much of the graph, and sparse factors are full
LEAST_NEIGHBOURS = 40
STRIP = 4e6  # elements of a dense strip
FEWER_LINKS = "Use weights with fewer links, such as weights.KNN(8), or InverseDistance with a cutoff."


def is_full(w: Sparse) -> bool:
    """Whether a square matrix of weights is better treated as dense."""
    n = w.shape[0]
    return bool(n and w.nnz >= max(LEAST_FILL * n, LEAST_NEIGHBOURS) * n)


def strips(rows: int, columns: int) -> Iterator[slice]:
    """Runs of rows that are small enough to be held as dense arrays."""
    return batches(np.full(rows, columns), STRIP)


def dense_rows(a: Sparse, rows: slice) -> Array:
    """`a[rows].toarray()`, without a sparse copy on the way."""
    entries = slice(a.indptr[rows.start], a.indptr[rows.stop])
    starts = a.indptr[rows.start : rows.stop + 1] - entries.start
    return sp.csr_array((a.data[entries], a.indices[entries], starts), (len(starts) - 1, a.shape[1])).toarray()


def from_dense(array: Array) -> Sparse:
    """`csr_array(array)`, in a third of its time and memory."""
    is_stored = array != 0
    kind = np.int32 if array.size < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(array.shape[1], dtype=kind), array.shape)[is_stored]
    starts = np.r_[0, np.cumsum(np.count_nonzero(is_stored, axis=1))].astype(kind)
    return sp.csr_array((array[is_stored], columns, starts), shape=array.shape)


def times(a: Sparse, v: Array, transpose: bool = False) -> Array:
    """The product of a matrix of weights, or of its transpose, and a dense array."""
    if v.ndim == 1 or v.shape[1] < 12 or not is_full(a):
        return a.T @ v if transpose else a @ v
    result = np.zeros(v.shape)
    for rows in strips(*a.shape):
        if transpose:
            result += dense_rows(a, rows).T @ v[rows]
        else:
            result[rows] = dense_rows(a, rows) @ v
    return result


def product(left: Sparse, right: Sparse) -> Sparse:
    """The product of two sparse matrices, as CSR."""
    rows, inner = left.shape
    columns = right.shape[1]
    sparse_steps = left.nnz * right.nnz / max(inner, 1)
    dense_steps = (rows / 100 + 1) * inner * columns + rows * (inner + columns)  # BLAS is a hundred times as fast
    if sparse_steps < max(dense_steps, 1e6):
        return sp.csr_array(left @ right)
    require_memory(inner * (rows + columns) + 3.0 * rows * columns, "A product of dense weights", FEWER_LINKS)
    return from_dense(left.toarray() @ right.toarray())


def inner_products(a: Sparse) -> Sparse:
    """A'A, as CSR."""
    return product(a.T, a)
