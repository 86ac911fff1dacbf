"""Whether a graph has the shape of geographic weights, however its units are numbered.

Long links alone prove nothing, since trade and kinship are weights too. But a graph that is a map's own contiguity with
the units renumbered has been matched wrongly.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from .._typing import Array, Sparse
from ..linalg.sparse import entry_rows, pattern, same_matrix, scale_rows
from ..linalg.spectrum import symmetrizer
from .contiguity import Queen, Rook
from .geometry import Places
from .rules import KNN, DistanceBand

MOST_PAIRS = 2e7  # distances held at once


def is_renumbered_map(links: Sparse, places: Places) -> bool:
    """Whether a geographic rule gives this very graph on these places, but with its units in another order."""
    if not places.present.all():
        return False
    ones = pattern(links)
    if links.nnz == len(places) * (len(places) - 1):
        return any(_decays_with_distance(links, frame) for frame in _metrics(places))
    signature = _signature(ones)
    return any(
        np.array_equal(_signature(rival), signature) and not same_matrix(rival, ones)
        for rival in _geographic_graphs(ones, places)
    )


def resembles_contiguity(links: Sparse, places: Places) -> bool:
    """Whether the graph is about as dense and as clustered as the polygons' contiguity, as another program's is."""
    ones = pattern(links)
    if not (places.polygonal and places.present.all() and same_matrix(ones, ones.T.tocsr())):
        return False
    own = Queen().links(places, np.arange(len(places)))
    return 0.8 * own.nnz < links.nnz < 1.1 * own.nnz and is_clustered(links) and _clustering(links) < 0.55


def is_clustered(links: Sparse) -> bool:
    """Whether a unit's neighbours are often linked to each other, as on a map, without forming closed groups."""
    density = links.nnz / links.shape[0] ** 2
    return max(0.25, 2 * density) < _clustering(links) < 0.8


def _clustering(links: Sparse) -> float:
    """The share of paths of two links whose ends are linked too, from a sample of units."""
    ones = pattern(links)
    units = np.arange(0, links.shape[0], links.nnz // 20_000 + 1)
    paths = ones[units] @ ones
    returning = paths.data[paths.indices == units[entry_rows(paths)]].sum()
    return float(paths.multiply(ones[units]).sum() / max(paths.sum() - returning, 1))


def _signature(ones: Sparse) -> Array:
    """Each unit's numbers of links out and in, and their sums over its neighbours, in an order free of numbering."""
    outgoing = ones.sum(axis=1)
    incoming = ones.sum(axis=0)
    table = np.array([outgoing, incoming, ones @ outgoing, ones @ incoming])
    return table[:, np.lexsort(table)]


def _metrics(places: Places) -> list[Places]:
    """Other programs often take longitude and latitude for planar coordinates."""
    return [places, Places(places.shapes, None)] if places.geographic else [places]


def _geographic_graphs(ones: Sparse, places: Places) -> Iterator[Sparse]:
    """The graphs of the rules that could have made one with these numbers of links."""
    n = len(places)
    rank = np.arange(n)
    degrees = np.diff(ones.indptr)
    symmetric = same_matrix(ones, ones.T.tocsr())
    if symmetric and places.polygonal:
        yield Queen().links(places, rank)
        yield Rook().links(places, rank)
    for frame in _metrics(places):
        if degrees.min() > 0 and (symmetric or degrees.min() == degrees.max()):
            nearest = KNN(int(degrees.min())).links(frame, rank)
            yield pattern(nearest + nearest.T) if symmetric else nearest
        if symmetric and n * degrees.max() < MOST_PAIRS:
            distances = KDTree(frame.coordinates).query(frame.coordinates, list(range(2, degrees.max() + 2)))[0]
            longest = np.partition(distances.ravel(), ones.nnz - 1)[ones.nnz - 1]
            if longest > 0:
                yield DistanceBand(float(longest)).links(frame, rank)


def _decays_with_distance(links: Sparse, places: Places) -> bool:
    """Whether weights between all pairs are, in some order, a power or an exponential of these places' distances."""
    row_scales = symmetrizer(links) if links.nnz < MOST_PAIRS else None
    distances = np.sort(pdist(places.coordinates)) if row_scales is not None else np.zeros(1)
    if row_scales is None or distances[0] == 0 or len(distances) < 10:
        return False
    symmetric = scale_rows(links, row_scales)  # this undoes any row standardisation
    logs = np.sort(np.log(symmetric.data[entry_rows(symmetric) < symmetric.indices]))[::-1]
    if np.ptp(logs) == 0 or np.ptp(distances) == 0:
        return False
    shapes = (np.log(distances), distances, distances**2)
    return any(np.corrcoef(logs, shape)[0, 1] < -1 + 1e-7 for shape in shapes)
