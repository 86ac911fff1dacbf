"""Weights that fall with distance, between all places or up to a cutoff.

libpysal's weights of this kind cannot add a unit to links that exist, which prediction needs.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .._typing import Array, Sparse
from ..errors import InputError, count
from ..linalg.additions import Additions
from ..linalg.full import from_dense, strips
from ..linalg.sparse import same_matrix
from ..memory import require_memory
from .geometry import EARTH_RADIUS, Places
from .rules import LinkRule, pairs_within


def _is_positive_number(value: object) -> bool:
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return is_number and 0 < value < np.inf  # type: ignore[operator]


@dataclass(frozen=True)
class InverseDistance(LinkRule):
    """Weigh each pair of places by one over a power of the distance between their centroids.

    For longitude and latitude the distance is along the globe, in metres. The model's `standardize=` then scales the
    weights: `"row"` is the default, and `"spectral"` is what Stata does.

    Parameters
    ----------
    power
        The weight is the distance raised to minus this.
    cutoff
        Places that lie further apart are not linked. By default all are, which takes about 30 bytes for each pair.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df, st.weights.InverseDistance(power=2)).fit()
    >>> res.params["rho"].round(2).item()
    0.72
    """

    power: float = 1
    cutoff: float | None = None

    def __post_init__(self) -> None:
        if not _is_positive_number(self.power):
            raise InputError(
                f"InverseDistance(power={self.power!r}) does not make weights fall with distance. Pass a positive "
                "number, such as 1 or 2."
            )
        if self.cutoff is not None and not _is_positive_number(self.cutoff):
            raise InputError(
                f"InverseDistance(cutoff={self.cutoff!r}) is not a distance. Pass a positive number, or None to link "
                "all places."
            )

    def pairs(self, left: Places, right: Places) -> tuple[Array, Array]:
        if self.cutoff is None:
            rows, columns = np.indices((len(left), len(right)))
            return rows.ravel(), columns.ravel()
        reach = float(self.cutoff)
        if right.geographic:  # the tree measures chords
            reach = 2 * EARTH_RADIUS * np.sin(min(reach / (2 * EARTH_RADIUS), np.pi / 2))
        return pairs_within(self, reach, left, right)

    def _weights(self, chords: Array, places: Places, starts: Array) -> Array:
        """The weights for some straight distances, which are infinite from a place to itself.

        `starts` gives the position in `places` of one end of each, and broadcasts against them.
        """
        coincide = chords <= places.resolution
        if coincide.any():
            x, y = places.centres[np.broadcast_to(starts, chords.shape)[coincide][0]]
            raise InputError(
                f"Two units have the same centroid, at ({x:.10g}, {y:.10g}), so {self!r} would give their link an "
                "infinite weight. Merge such rows, or use weights.KNN(k) or weights.DistanceBand(d). To predict a unit "
                "of the fit, give the row its label, or pass units='same'."
            )
        is_link = np.isfinite(chords)
        if places.geographic:
            chords = np.where(
                is_link, 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS), 1.0)), np.inf
            )
        with np.errstate(over="ignore", under="ignore"):
            weights = 1 / chords**self.power if self.power != 1 else 1 / chords
        if weights.max(initial=0.0) > 1e100 or weights.min(where=is_link, initial=1.0) < 1e-100:
            raise InputError(
                f"{self!r} gives weights that are too large or too small to compute with. Use a lower power, or "
                "coordinates in other units."
            )
        return weights

    def _between(self, left: Places, right: Places) -> Sparse:
        """The weights from one set to another. If the two are the same object, no place is linked to itself."""
        if self.cutoff is not None:
            i, j = self.pairs(left, right)
            if left is right:
                i, j = i[i != j], j[i != j]
            chords = np.linalg.norm(left.coordinates[i] - right.coordinates[j], axis=1)
            return sp.csr_array((self._weights(chords, left, i), (i, j)), shape=(len(left), len(right)))
        job = f"{self!r}, which links every pair of {count(len(right), 'unit')},"
        require_memory(3.8 * len(left) * len(right), job, "Give it a cutoff, or use weights.KNN(k).")
        weights = np.empty((len(left), len(right)))
        for rows in strips(*weights.shape):
            chords = cdist(left.coordinates[rows], right.coordinates)
            if left is right:
                np.fill_diagonal(chords[:, rows], np.inf)
            weights[rows] = self._weights(chords, left, np.arange(rows.start, rows.stop)[:, None])
        return from_dense(weights)

    def links(self, places: Places, rank: Array) -> Sparse:
        return self._between(places, places)

    def joint(self, base: Sparse, old: Places, new: Places, rank: Array) -> Sparse:
        return self.links(old.join(new), rank)

    def additions(self, base: Sparse, old: Places, new: Places, rank: Array) -> Additions:
        across = self._between(new, old)
        return Additions(base, across, across)

    def explains(self, links: Sparse, places: Places) -> bool:
        return same_matrix(links, self.links(places, np.arange(len(places))))
