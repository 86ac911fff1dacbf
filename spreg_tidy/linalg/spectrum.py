"""Extreme eigenvalues and symmetry of non-negative sparse matrices."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, eigsh

from .._typing import Array, Sparse
from .sparse import entry_rows, keep_entries, row_sums, submatrix

_TINY = 40  # ARPACK needs more rows than its Krylov space has vectors


def symmetrizer(w: Sparse) -> Array | None:
    """d > 0 such that diag(d) W is symmetric, if there is one."""
    n = w.shape[0]
    transposed = w.T.tocsr()
    if not (np.array_equal(w.indptr, transposed.indptr) and np.array_equal(w.indices, transposed.indices)):
        return None
    rows = entry_rows(w)

    def works(d: Array) -> bool:
        return np.allclose(d[rows] * w.data, d[w.indices] * transposed.data, rtol=1e-11, atol=0)

    for d in (np.ones(n), np.maximum(np.diff(w.indptr), 1.0)):
        if works(d):
            return d
    # d is fixed along a spanning forest: dⱼ / dᵢ = wᵢⱼ / wⱼᵢ.
    parent = spanning_forest(w)
    log_d = np.zeros(n)
    tree = w.indices == parent[rows]
    log_d[rows[tree]] = np.log(transposed.data[tree] / w.data[tree])
    while not np.array_equal(parent, parent[parent]):
        log_d = log_d + log_d[parent]
        parent = parent[parent]
    d = np.exp(np.clip(log_d, -300, 300))
    return d if works(d) else None


def spanning_forest(w: Sparse) -> Array:
    """Each node's parent in a breadth-first forest of symmetric links. A root is its own."""
    w = sp.csr_array((w.data, w.indices.astype(np.int32), w.indptr.astype(np.int32)), w.shape)  # for scipy 1.13
    _, component = csgraph.connected_components(w, directed=False)
    _, roots = np.unique(component, return_index=True)
    parent = csgraph.dijkstra(w, indices=roots, unweighted=True, min_only=True, return_predecessors=True)[1]
    parent[roots] = roots
    return parent


def cyclic_part(w: Sparse) -> tuple[Sparse, Array]:
    """The links that lie on a cycle, which alone decide the eigenvalues, and each row's component."""
    component = csgraph.connected_components(w, connection="strong")[1]
    return keep_entries(w, component[entry_rows(w)] == component[w.indices]), component


def spectral_radius(w: Sparse) -> float:
    """The largest eigenvalue."""
    sums = row_sums(w)
    top = float(sums.max(initial=0.0))
    if top - sums.min(initial=top) <= 1e-12 * top:
        return top
    cycles, component = cyclic_part(w)
    sums = row_sums(cycles)
    top = float(sums.max())
    if (np.bincount(component, sums < top * (1 - 1e-12)) == 0).any():
        return top  # some component has every row sum at the maximum
    return _extreme(cycles, largest=True)


def smallest_eigenvalue(w: Sparse) -> float:
    """The smallest real part of an eigenvalue."""
    cycles = cyclic_part(w)[0]
    return _extreme(cycles, largest=False) if cycles.nnz else 0.0


def _extreme(w: Sparse, largest: bool) -> float:
    """The largest or the smallest real part of an eigenvalue, or a bound on it if ARPACK does not converge."""
    w = submatrix(w, np.flatnonzero(np.diff(w.indptr)))
    n = w.shape[0]
    if n <= _TINY:
        values = np.linalg.eigvals(w.toarray()).real
        return float(values.max() if largest else values.min())
    is_symmetric = symmetrizer(w) is not None
    found = extreme_of(symmetric_form(w) if is_symmetric else w, largest, is_symmetric)
    bound = float(row_sums(w).max())
    if found is None:
        return bound if largest else -bound
    return found


def extreme_of(matrix: Sparse | LinearOperator, largest: bool, is_symmetric: bool) -> float | None:
    """That eigenvalue by ARPACK, or None if it does not converge."""
    n = matrix.shape[0]
    start = np.ones(n) if largest else np.random.default_rng(0).standard_normal(n)
    # On a large lattice the extreme eigenvalues crowd together, and only a looser answer is in reach.
    for tolerance in (1e-12, 1e-7, 1e-4):
        options = {"k": 1, "v0": start, "ncv": 32, "tol": tolerance, "maxiter": 150}
        try:
            if is_symmetric:
                return float(eigsh(matrix, which="LA" if largest else "SA", **options)[0][0])
            return float(eigs(matrix, which="LR" if largest else "SR", **options)[0][0].real)
        except ArpackNoConvergence:
            continue
    return None


def symmetric_form(w: Sparse) -> Sparse:
    """The symmetric matrix that a symmetrisable W is similar to."""
    return sp.csr_array(w.multiply(w.T)).sqrt()
