"""Small operations on CSR arrays."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse


def identity(n: int) -> Sparse:
    return sp.eye_array(n, format="csr")


def diagonal(values: Array) -> Sparse:
    n = len(values)
    return sp.csr_array((np.asarray(values, float), np.arange(n), np.arange(n + 1)), shape=(n, n))


def selector(positions: Array, n: int) -> Sparse:
    """The rows `positions` of the n × n identity."""
    m = len(positions)
    return sp.csr_array((np.ones(m), np.asarray(positions, np.int64), np.arange(m + 1)), shape=(m, n))


def entry_rows(a: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(a.shape[0]), np.diff(a.indptr))


def rows_of(a: Sparse, entries: Array) -> Array:
    """The row of each of some stored entries."""
    return np.searchsorted(a.indptr, entries, side="right") - 1


def with_data(a: Sparse, data: Array) -> Sparse:
    """Other values on the pattern of `a`."""
    return sp.csr_array((data, a.indices.copy(), a.indptr.copy()), shape=a.shape)


def pattern(a: Sparse) -> Sparse:
    """Ones where `a` stores an entry, so that sums and products cannot cancel."""
    return with_data(a.tocsr(), np.ones(a.nnz))


def scale_rows(a: Sparse, factors: Array) -> Sparse:
    """diag(factors) a, on the pattern of `a`."""
    return with_data(a, a.data * np.repeat(factors, np.diff(a.indptr)))


def keep_entries(a: Sparse, keep: Array) -> Sparse:
    """`a` with only the stored entries that `keep` marks."""
    out = with_data(a, np.where(keep, a.data, 0.0))
    out.eliminate_zeros()
    return out


def submatrix(a: Sparse, positions: Array) -> Sparse:
    """The square block of `a` on `positions`, in their order."""
    if len(positions) == a.shape[0] and np.array_equal(positions, np.arange(a.shape[0])):
        return a
    out = a[positions][:, positions]
    out.sort_indices()
    return out


def row_sums(a: Sparse) -> Array:
    return a @ np.ones(a.shape[1])


def reciprocal(values: Array) -> Array:
    """1 / values, and 0 where values is 0."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def same_matrix(a: Sparse, b: Sparse, rtol: float = 1e-9) -> bool:
    """Whether two matrices store as many entries, and agree to within `rtol` of the largest."""
    if a.shape != b.shape or a.nnz != b.nnz:
        return False
    return bool(a.nnz == 0 or abs(a - b).max() <= rtol * abs(a).max())


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of arange(start, start + length) over the pairs."""
    ends = np.cumsum(lengths)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - (ends - lengths), lengths)


def batches(costs: Array, budget: float) -> Iterator[slice]:
    """Consecutive slices whose costs sum to about `budget` each."""
    total = np.cumsum(costs, dtype=float)
    start = 0
    while start < len(costs):
        spent = total[start - 1] if start else 0.0
        stop = max(start + 1, int(np.searchsorted(total, spent + budget, side="right")))
        yield slice(start, stop)
        start = stop


def sandwich(left: Sparse, entries: Callable[[Array, Array], Array], right: Sparse) -> Array:
    """diag(left Σ right'), where `entries(i, j)` gives elements of Σ."""
    n_left = np.diff(left.indptr).astype(np.int64)
    n_right = np.diff(right.indptr).astype(np.int64)
    out = np.zeros(left.shape[0])
    for part in batches(n_left * n_right, 4e6):
        # Each stored entry of `left` is paired with every one in the same row of `right`.
        row = np.repeat(np.arange(part.start, part.stop), n_left[part])
        in_left = np.repeat(np.arange(left.indptr[part.start], left.indptr[part.stop]), n_right[row])
        in_right = ranges(right.indptr[row], n_right[row])
        terms = left.data[in_left] * right.data[in_right] * entries(left.indices[in_left], right.indices[in_right])
        out[part] = np.bincount(np.repeat(row - part.start, n_right[row]), terms, part.stop - part.start)
    return out


def grown(a: Sparse, n: int) -> Sparse:
    """`a` in the corner of an n × n matrix."""
    return sp.csr_array((a.data, a.indices, np.pad(a.indptr, (0, n - a.shape[0]), "edge")), shape=(n, n))


def with_pattern(a: Sparse, wider: Sparse) -> Sparse:
    """`a`, with zeros stored wherever else `wider` has an entry."""
    both = sp.csr_array(a + 1j * pattern(wider))  # a sum drops its zeros, and the imaginary part prevents those
    return with_data(both, both.data.real.copy())
