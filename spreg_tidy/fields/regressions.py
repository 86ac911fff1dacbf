"""The regression of each row of an ordering on its neighbours, with its derivatives in the covariance's parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from .._typing import Array
from ..covariances.kernel import Kernel
from ..covariances.pairs import Neighbourhoods
from ..covariances.sites import Sites
from ..covariances.tables import table_of
from ..errors import SingularError
from ..linalg.blas import one_thread
from ..linalg.ordering import Ordering
from ..linalg.threads import in_chunks
from ..parameters import NUGGET

Result = TypeVar("Result")
TILE = 8  # the rows that the kernels work on at once
PAIRS_AT_ONCE = 100_000  # enough to make Python's overhead small, and few enough to stay in cache


@dataclass(frozen=True)
class Regressions:
    """A batch of rows of an ordering, each regressed on its neighbours.

    Attributes
    ----------
    members
        Rows × members: each row's neighbours, with −1 for those that it lacks, and then its own point. Rows that have
        no members at all fill the last tile.
    tiled_weights
        Tiles × kinds × members × the rows of a tile. The first kind takes the members' values to the row's standardised
        innovation, and the others are its derivatives.
    information
        The rows' Fisher information on the parameters of those derivatives.
    """

    rows: slice
    members: Array
    tiled_weights: Array
    information: Array

    @property
    def _count(self) -> int:
        return self.rows.stop - self.rows.start

    def weights(self, members: slice = slice(None)) -> Array:
        """Kinds × rows × these members."""
        weights = self.tiled_weights[:, :, members].transpose(1, 0, 3, 2)
        return weights.reshape(len(weights), len(self.members), -1)[:, : self._count]

    def innovations(self, columns: Array) -> Array:
        """Kinds × columns × rows: the innovations of some columns × points, and then their derivatives."""
        from . import _vecchia

        return _vecchia.weighted_sums(self.tiled_weights, self.members, columns)[:, :, : self._count]


class _RadialTerms(NamedTuple):
    """A sum of plain correlations, in the arrays that `_vecchia.regress_radial` takes."""

    points: Array
    tables: Array
    slots: Array
    rates: Array


def _radial_terms(kernel: Kernel, sites: Sites, wanted: Sequence[str]) -> _RadialTerms | None:
    """None if some term is a product, a slope or a user's own component."""
    terms = kernel.spatial
    points = np.zeros((len(terms), max(sites.coordinates.shape[1], 2), len(sites)))
    tables = []
    slots = np.zeros((len(terms), 5), np.int64)
    rates = np.zeros((len(terms), 4))
    for k, term in enumerate(terms):
        distance = term.distance(kernel.values)
        if distance is None or term.variance in sites.loadings:
            return None
        scaled = distance.points(sites).T
        points[k, : len(scaled)] = scaled
        shapes = ["range", "rotate", "scale", "extra"]
        names = [term.variance, *[term.factors[0].prefix + name for name in shapes]]
        slots[k] = [wanted.index(name) + 1 if name in wanted else 0 for name in names]
        rates[k, 0] = kernel.values[term.variance]
        rates[k, 1:] = [distance.rate(name) if name in distance.values else 0.0 for name in shapes[:-1]]
        table = table_of(distance.function, distance.extra)
        tables.append([table, distance.table_in_extra() if names[-1] in wanted else table])
    return _RadialTerms(points, np.array(tables), slots, rates)


def _members(ordering: Ordering, rows: slice) -> Array:
    count = rows.stop - rows.start
    members = np.full((count + -count % TILE, ordering.neighbours.shape[1] + 1), -1, np.int32)
    members[:count, :-1] = ordering.neighbours[rows]
    members[:count, -1] = ordering.points[rows]
    return members


class Regressor:
    """Regresses the rows of an ordering under the spatial terms of a kernel, plus each point's `diagonal`.

    Attributes
    ----------
    names
        The `wanted` parameters, in the order of the derivatives. That in the nugget comes last.
    """

    def __init__(self, kernel: Kernel, sites: Sites, diagonal: Array, wanted: Sequence[str] = ()) -> None:
        self._kernel = kernel.only(*kernel.spatial)
        self._sites = sites
        self._diagonal = np.ascontiguousarray(diagonal, float)
        self._shares = sites.nugget_shares
        self._of_terms = [name for name in wanted if name != NUGGET]
        self.names = self._of_terms + [name for name in wanted if name == NUGGET]
        self._radial = _radial_terms(self._kernel, sites, self._of_terms)

    def _regress(self, ordering: Ordering, rows: slice) -> Regressions:
        from . import _vecchia

        members = _members(ordering, rows)
        size = len(self.names)
        weights = np.empty((len(members) // TILE, size + 1, members.shape[1], TILE))
        information = np.zeros((size, size, TILE))
        arguments = (members, self._diagonal, self._shares, weights, information)
        if self._radial is not None:
            _vecchia.regress_radial(*self._radial, *arguments)
        else:
            pairs = Neighbourhoods(self._sites, np.ascontiguousarray(members.T))
            covariance, slopes = self._kernel.evaluate(pairs, self._of_terms)
            _vecchia.regress_given(np.array([covariance, *[slopes[name] for name in self._of_terms]]), *arguments)
        if not np.isfinite(weights[:, 0, -1]).all():
            raise SingularError(
                "A neighbourhood's covariance is not positive definite. Allow a nugget, or choose another cov."
            )
        lower = information.sum(axis=2)
        return Regressions(rows, members, weights, lower + np.tril(lower, -1).T)

    def in_batches(
        self, ordering: Ordering, work: Callable[[Iterator[Regressions]], Result], label: str
    ) -> list[Result]:
        """Share the rows among the cores. Each call of `work` gets some batches that fit in the cache."""
        width = ordering.neighbours.shape[1] + 1
        size = max(PAIRS_AT_ONCE // (width * (width + 1) // 2 * TILE), 1) * TILE
        chunk_size = 5 * size
        if self._radial is not None:  # only one tile's pairs are ever held
            size = chunk_size

        def chunk(start: int, stop: int) -> Result:
            return work(
                self._regress(ordering, slice(first, min(first + size, stop))) for first in range(start, stop, size)
            )

        with one_thread():
            return in_chunks(chunk, len(ordering.points), label, chunk_size)
