"""Whether a graph has the shape of geographic weights, however its units are numbered.

Long links alone prove nothing, since trade and kinship are weights too. But a graph that is a map's own contiguity with
the units renumbered has been matched wrongly.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree, QhullError
from scipy.spatial.distance import pdist

from .._typing import Array, Sparse
from ..linalg.sparse import entry_rows, identity, keep_entries, pattern, same_matrix, scale_rows
from ..linalg.spectrum import symmetrizer
from .contiguity import Queen, Rook
from .geometry import Places
from .link_geography import STRONGEST
from .rules import KNN, DistanceBand

MOST_PAIRS = 2e7  # distances held at once


def is_renumbered_map(links: Sparse, places: Places, loosely: bool) -> bool:
    """Whether a geographic rule gives this very graph on these places, but with its units in another order.

    With `loosely` it is enough that much of it is the same, since other programs break ties in their own ways.
    """
    if not places.present.all():
        return False
    ones = pattern(links)
    if links.nnz == len(places) * (len(places) - 1):
        return any(_decays_with_distance(links, metric) for metric in _metrics(places))
    ours = _fingerprints(ones)
    for rival in _geographic_graphs(ones, places):
        if same_matrix(rival, ones):
            return False
        theirs = _fingerprints(rival)
        if np.array_equal(np.sort(theirs), np.sort(ours)) or (loosely and _share_many(ours, theirs, ones)):
            return True
    return False


def resembles_contiguity(links: Sparse, places: Places) -> bool:
    """Whether the graph is about as dense and as clustered as the polygons' contiguity, as another program's is."""
    ones = pattern(links)
    if not (places.polygonal and places.present.all() and same_matrix(ones, ones.T.tocsr())):
        return False
    own = Queen().links(places, np.arange(len(places)))
    return 0.8 * own.nnz < links.nnz < 1.1 * own.nnz and is_clustered(links, 0.55)


def is_clustered(links: Sparse, most: float = 0.8) -> bool:
    """Whether a unit's neighbours are often linked to each other, as on a map, without forming closed groups."""
    density = links.nnz / links.shape[0] ** 2
    return max(0.25, 2 * density) < _clustering(links) < most


def is_map_like(links: Sparse) -> bool:
    """Whether the graph is clustered or, if it has many links of unequal weight, its strongest ones spread in a plane.

    Weights that come from one trait, such as income, are clustered too, but spread along a line.
    """
    if is_clustered(links):
        return True
    n = links.shape[0]
    if links.nnz < 2 * STRONGEST * n or links.nnz > MOST_PAIRS:
        return False
    rows = entry_rows(links)
    order = np.lexsort((-links.data, rows))
    is_strong = np.zeros(links.nnz, bool)
    is_strong[order] = np.arange(links.nnz) - links.indptr[rows] < STRONGEST
    near = pattern(keep_entries(links, is_strong))
    within_one = near + identity(n)
    return is_clustered(near) and (within_one @ within_one).nnz > 2 * within_one.nnz


def is_lattice(links: Sparse) -> bool:
    """Whether the graph is a regular grid's: most units have four, six or eight links, and those on its edge fewer."""
    degrees = np.diff(links.indptr)
    ones = pattern(links)
    most = degrees.max()
    if most not in (4, 6, 8) or not 0.5 < np.mean(degrees == most) < 1 or not same_matrix(ones, ones.T.tocsr()):
        return False
    # Two steps reach 13, 19 or 25 units on a grid, and 17, 37 or 65 in a random network.
    within_one = ones + identity(len(degrees))
    return bool(np.diff((within_one @ within_one).indptr).max() == 3 * most + 1)


def _clustering(links: Sparse) -> float:
    """The share of paths of two links whose ends are linked too, from a sample of units."""
    ones = pattern(links)
    units = np.arange(0, links.shape[0], links.nnz // 20_000 + 1)
    paths = ones[units] @ ones
    returning = paths.data[paths.indices == units[entry_rows(paths)]].sum()
    return float(paths.multiply(ones[units]).sum() / max(paths.sum() - returning, 1))


def _fingerprints(ones: Sparse) -> Array:
    """For each unit, a number that describes the graph around it, whatever the numbering."""
    outgoing = ones.sum(axis=1)
    is_small = outgoing @ outgoing < MOST_PAIRS
    triangles = (ones @ ones).multiply(ones).sum(axis=1) if is_small else np.zeros_like(outgoing)
    own = _row_hashes(np.c_[outgoing, ones.sum(axis=0), triangles])
    own = (own % 2**30).astype(float)  # small enough for exact sums
    return _row_hashes(np.c_[own, ones @ own])


def _row_hashes(values: Array) -> Array:
    return pd.util.hash_pandas_object(pd.DataFrame(values), index=False).to_numpy()


def _occurring_once(values: Array) -> Array:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts == 1]


def _share_many(ours: Array, theirs: Array, ones: Sparse) -> bool:
    """Whether many units have surroundings that are unique in each graph and found in the other at another unit.

    With under three links a unit, surroundings are so simple that they recur by chance.
    """
    in_both = np.intersect1d(_occurring_once(ours), _occurring_once(theirs))
    moved = np.setdiff1d(in_both, ours[ours == theirs])
    return ones.nnz >= 3 * len(ours) and len(moved) > max(8, 0.12 * len(ours))


def _metrics(places: Places) -> list[Places]:
    """The places under each idea of distance. Other programs often take longitude and latitude for planar."""
    return [places, Places(places.shapes, None)] if places.geographic else [places]


def _geographic_graphs(ones: Sparse, places: Places) -> Iterator[Sparse]:
    """The graphs of the rules that could have made one with these numbers of links."""
    n = len(places)
    rank = np.arange(n)
    degrees = np.diff(ones.indptr)
    symmetric = same_matrix(ones, ones.T.tocsr())
    if symmetric and places.polygonal:
        for rule in (Queen(), Rook()):
            touching = rule.links(places, rank)
            yield touching
            within_two = pattern(touching + touching @ touching + identity(n)) - identity(n)
            yield pattern(keep_entries(within_two, within_two.data > 0))
    for metric in _metrics(places):
        if symmetric and not metric.geographic and ones.nnz < 6 * n:
            yield from _triangulations(metric.coordinates)
        if degrees.min() > 0 and (symmetric or degrees.min() == degrees.max()):
            nearest = KNN(int(degrees.min())).links(metric, rank)
            yield pattern(nearest + nearest.T) if symmetric else nearest
        if symmetric and n * degrees.max() < MOST_PAIRS:
            distances = KDTree(metric.coordinates).query(metric.coordinates, list(range(2, degrees.max() + 2)))[0]
            longest = np.partition(distances.ravel(), ones.nnz - 1)[ones.nnz - 1]
            if longest > 0:
                yield DistanceBand(float(longest)).links(metric, rank)


def _triangulations(points: Array) -> Iterator[Sparse]:
    """Delaunay's graph, and Gabriel's, which keeps the edges that face no obtuse angle."""
    try:
        corners = Delaunay(points - points.mean(axis=0)).simplices
    except QhullError:  # the points lie on a line
        return
    start, end, facing = (np.roll(corners, shift, axis=1).ravel() for shift in range(3))
    is_obtuse = ((points[start] - points[facing]) * (points[end] - points[facing])).sum(axis=1) < 0

    def edges(chosen: Array) -> Sparse:
        one_way = sp.csr_array((np.ones(chosen.sum()), (start[chosen], end[chosen])), shape=(len(points),) * 2)
        return pattern(one_way + one_way.T)

    delaunay = edges(np.ones(len(start), bool))
    yield delaunay
    gabriel = delaunay - edges(is_obtuse)
    yield keep_entries(gabriel, gabriel.data > 0)


def _decays_with_distance(links: Sparse, places: Places) -> bool:
    """Whether weights between all pairs are, in another order, a power or an exponential of these places' distances."""
    if links.nnz >= MOST_PAIRS:
        return False
    row_scales = symmetrizer(links)
    if row_scales is None:
        return False
    distances = pdist(places.coordinates)
    if distances.min() == 0 or len(distances) < 10:
        return False
    symmetric = scale_rows(links, row_scales)  # this undoes any row standardisation
    logs = np.log(symmetric.toarray()[np.triu_indices(len(places), 1)])
    if np.ptp(logs) == 0 or np.ptp(distances) == 0:
        return False
    shapes = (np.log(distances), distances, distances**2)
    in_some_order = any(np.corrcoef(np.sort(-logs), np.sort(shape))[0, 1] > 1 - 1e-7 for shape in shapes)
    return in_some_order and not any(np.corrcoef(-logs, shape)[0, 1] > 1 - 1e-7 for shape in shapes)
