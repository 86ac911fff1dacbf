"""The covariance between rows at points: spatial part, random effects and partition."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .._typing import Array, Sparse
from ..linalg.ties import fused_product, without_ties
from .covariance import Covariance

SHAPE = ("log_length", "extra", "rotate", "scale")
PANEL = 60_000  # elements worked on at once, so that temporaries stay in cache


@dataclass(frozen=True)
class Groups:
    """Each row's partition level, and its level and slope in each random-effect term."""

    partition: Array | None = None
    random: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)

    def take(self, rows: Array | slice) -> "Groups":
        partition = None if self.partition is None else self.partition[rows]
        return Groups(partition, {name: (codes[rows], x[rows]) for name, (codes, x) in self.random.items()})

    def loadings(self, name: str) -> Sparse:
        """Z of one term. A level has a separate effect in each partition."""
        codes, x = self.random[name]
        if self.partition is not None:
            codes = codes * (self.partition.max() + 1) + self.partition
        levels, codes = np.unique(codes, return_inverse=True)
        return sp.csr_array((x, codes, np.arange(len(x) + 1)), shape=(len(x), len(levels)))


@dataclass(frozen=True)
class Sites:
    """Rows' coordinates and groups."""

    coordinates: Array
    groups: Groups = field(default_factory=Groups)

    def __len__(self) -> int:
        return len(self.coordinates)

    def take(self, rows: Array | slice) -> "Sites":
        return Sites(self.coordinates[rows], self.groups.take(rows))


def panels(n: int) -> Iterator[tuple[slice, slice]]:
    """Rows and columns of strips that cover a lower triangle."""
    start = 0
    while start < n:
        stop = min(n, start + max(16, int((np.sqrt(start**2 + 4 * PANEL) - start) / 2)))
        yield slice(start, stop), slice(0, stop)
        start = stop


@dataclass(frozen=True)
class Kernel:
    """Covariance parameters in the form that computation wants.

    Attributes
    ----------
    values
        `de`; `nugget`, the variance added for a row of the data; those of `SHAPE`; and a variance
        for each random-effect term.
    fresh
        The variance added for a fresh measurement: `ie`, without the floor that `nugget` has.
    format_1
        Whether the fit comes from a file of format 1, which leaves ties among neighbours to rounding.
    """

    function: Covariance
    values: Mapping[str, float]
    fresh: float = 0.0
    format_1: bool = False

    def stretch(self, coordinates: Array) -> Array:
        """Coordinates in which distance is t, and anisotropy is gone."""
        out = coordinates * np.exp(-self.values["log_length"])
        if self.values["scale"] != 1:
            out[..., :2] = out[..., :2] @ self._untilt()
        return out

    def _untilt(self) -> Array:
        cos = np.cos(self.values["rotate"])
        sin = np.sin(self.values["rotate"])
        return np.array([[cos, -sin / self.values["scale"]], [sin, cos / self.values["scale"]]])

    def for_neighbours(self, coordinates: Array, reference: Array) -> Array:
        """The stretched coordinates by which neighbours are chosen. `reference` holds those of the observed rows."""
        if not self.format_1:
            return self.stretch(without_ties(coordinates, reference))
        out = coordinates * np.exp(-self.values["log_length"])
        if self.values["scale"] != 1:  # such files were written by processors that fuse
            out[:, :2] = fused_product(out[:, :2], self._untilt())
        return out

    def with_shape(self, **values: float) -> "Kernel":
        return replace(self, values={**self.values, **values})

    def correlation(self, t: Array) -> Array:
        return self.function(t, self.values["extra"])

    def moved(self, name: str, step: float) -> "Kernel":
        return replace(self, values={**self.values, name: self.values[name] + step})

    def between(self, a: Sites, b: Sites) -> Array:
        """The covariance of two sets of rows, without any nugget."""
        return self._combine(a, b, self._correlations(a, b), outer=True)

    def paired(self, a: Sites, b: Sites) -> Array:
        """The same for row i of `a` and row i of `b`."""
        ends = (np.moveaxis(self.stretch(sites.coordinates), -1, 0) for sites in (a, b))
        t = np.sqrt(sum((u - v) ** 2 for u, v in zip(*ends, strict=True)))
        return self._combine(a, b, self.correlation(t), outer=False)

    def _correlations(self, a: Sites, b: Sites) -> Array:
        return self.correlation(cdist(self.stretch(a.coordinates), self.stretch(b.coordinates)))

    def _combine(self, a: Sites, b: Sites, correlations: Array, outer: bool) -> Array:
        total = self.values["de"] * correlations
        for name in a.groups.random:
            total += self.values[name] * _shared(a, b, name, outer)
        return _masked(total, a, b, outer)

    def derivatives(self, names: list[str], a: Sites, b: Sites) -> Iterator[Array]:
        """Of `between`, in some of `values` other than the nugget. Those in `SHAPE` are central differences."""
        h, t = 1e-5, cdist(self.stretch(a.coordinates), self.stretch(b.coordinates))
        sides = {
            name: [
                self.correlation(t * np.exp(-step))
                if name == "log_length"
                else self.moved(name, step)._correlations(a, b)
                for step in (h, -h)
            ]
            for name in names
            if name in SHAPE
        }
        for name in names:
            if name in SHAPE:
                out = np.subtract(*sides[name]) * (self.values["de"] / (2 * h))
            elif name == "de":
                out = np.add(*sides["log_length"]) / 2 if "log_length" in sides else self.correlation(t)
            else:
                out = _shared(a, b, name, True)
            yield _masked(out, a, b, True)

    def lower(self, sites: Sites, diagonal: Array | float) -> Array:
        """A square array that holds the covariance, plus `diagonal`, in its lower triangle."""
        out = np.zeros((len(sites),) * 2)
        for rows, columns in panels(len(sites)):
            out[rows, columns] = self.between(sites.take(rows), sites.take(columns))
        out[np.diag_indices(len(sites))] += diagonal
        return out


def _shared(a: Sites, b: Sites, name: str, outer: bool) -> Array:
    (a_codes, a_x), (b_codes, b_x) = a.groups.random[name], b.groups.random[name]
    if outer:
        a_codes, a_x = a_codes[:, None], a_x[:, None]
    return (a_codes == b_codes) * (a_x * b_x)


def _masked(values: Array, a: Sites, b: Sites, outer: bool) -> Array:
    if a.groups.partition is not None:
        values *= (a.groups.partition[:, None] if outer else a.groups.partition) == b.groups.partition
    return values
