"""Numba kernels that follow a chain of regressions, each of a point on earlier points."""

import numpy as np

from .._typing import Array
from ..linalg.compiled import FAST_ARITHMETIC, compiled


@compiled(fastmath=FAST_ARITHMETIC)
def propagate(points: Array, neighbours: Array, weights: Array, sequence: Array, v: Array, transpose: bool) -> None:
    """Replace v by (I − B)⁻¹v, or by (I − B)⁻ᵀv, where B holds the weights."""
    for turn in range(len(sequence)):
        row = sequence[len(sequence) - 1 - turn if transpose else turn]
        for k in range(neighbours.shape[1]):
            if neighbours[row, k] < 0:
                break
            target = neighbours[row, k] if transpose else points[row]
            source = points[row] if transpose else neighbours[row, k]
            for j in range(v.shape[1]):
                v[target, j] += weights[row, k] * v[source, j]


@compiled(inline="always")
def _push(heap: Array, size: int, item: int) -> None:
    """Add an item to a heap of `size` items, whose largest is first."""
    hole = size
    while hole and heap[(hole - 1) // 2] < item:
        heap[hole] = heap[(hole - 1) // 2]
        hole = (hole - 1) // 2
    heap[hole] = item


@compiled(inline="always")
def _drop_largest(heap: Array, remaining: int) -> None:
    """Remove a heap's first item, which leaves so many."""
    item = heap[remaining]
    hole = 0
    while 2 * hole + 1 < remaining:
        child = 2 * hole + 1
        if child + 1 < remaining and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= item:
            break
        heap[hole] = heap[child]
        hole = child
    heap[hole] = item


@compiled(fastmath=FAST_ARITHMETIC)
def variances(
    starts: Array,
    first_turns: Array,
    first_weights: Array,
    turns: Array,
    weights: Array,
    variance: Array,
    sequence: Array,
    floor: float,
) -> Array:
    """The variance of combinations of rows given the data: each is a weighted sum of its ancestors' innovations.

    The first three arguments are the combinations, as a CSR matrix whose columns are turns in the sequence. Ancestors
    are visited latest first, so a weight is complete when it is passed on. One below `floor` times the combination's
    length is not passed on. `turns` holds each neighbour's turn, or −1 for a given point.
    """
    totals = np.zeros(len(starts) - 1)
    pending = np.zeros(len(sequence))  # each ancestor's weight so far; zero means that it is not in the heap
    heap = np.empty(len(sequence), np.int64)
    for position in range(len(totals)):
        size = 0
        squares = 0.0
        for entry in range(starts[position], starts[position + 1]):
            if first_weights[entry] != 0.0:
                _push(heap, size, first_turns[entry])
                size += 1
                pending[first_turns[entry]] = first_weights[entry]
                squares += first_weights[entry] ** 2
        least = floor * np.sqrt(squares)
        while size:
            turn = heap[0]
            size -= 1
            _drop_largest(heap, size)
            weight = pending[turn]
            pending[turn] = 0.0
            row = sequence[turn]
            totals[position] += weight * weight * variance[row]
            if abs(weight) <= least:
                continue
            for k in range(turns.shape[1]):
                parent = turns[row, k]
                if parent < 0 or weights[row, k] == 0.0:
                    continue
                if pending[parent] == 0.0:
                    _push(heap, size, parent)
                    size += 1
                pending[parent] += weight * weights[row, k]
                if pending[parent] == 0.0:
                    pending[parent] = 1e-300
    return totals
