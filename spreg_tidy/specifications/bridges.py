"""Links for an entity whose neighbours are all absent from a period.

With a spatial lag of zero, such a row would differ from all the others by ρ times the level of the response. One row
can then draw ρ to zero. So its links pass through the absent entities, to the nearest that are present.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array, Sparse
from ..linalg.resolvent import standardized
from ..linalg.sparse import entry_rows, keep_entries, row_sums

MOST_STEPS = 10


class Bridges(NamedTuple):
    """One-way links from stranded entities. Each is added in both directions, so that symmetric weights stay so."""

    start: Array
    end: Array
    period: Array
    weight: Array


def bridges(links: Sparse, present: Array) -> Bridges:
    """`present` is entities × periods. An entity's total weight is shared as a random walk would first arrive."""
    totals = row_sums(links)
    entity, period = np.nonzero(present & (totals > 0)[:, None] & (links @ present.astype(float) == 0))
    found = [Bridges(entity[:0], entity[:0], period[:0], np.zeros(0))]
    if not len(entity):
        return found[0]
    steps = standardized(links, "row")
    walks = steps[entity]
    for _ in range(MOST_STEPS):
        walks = walks @ steps
        walks = keep_entries(walks, walks.indices != entity[entry_rows(walks)])
        arrivals = keep_entries(walks, present[walks.indices, period[entry_rows(walks)]])
        rows = entry_rows(arrivals)
        arrived = row_sums(arrivals)
        weights = totals[entity[rows]] * arrivals.data / arrived[rows]
        found.append(Bridges(entity[rows], arrivals.indices, period[rows], weights))
        walks = keep_entries(walks, arrived[entry_rows(walks)] == 0)
    return Bridges(*map(np.concatenate, zip(*found, strict=True)))
