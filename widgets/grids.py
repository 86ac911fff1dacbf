"""Tell whether points are the centres of a regular grid's cells, which are then drawn as a surface."""

import numpy as np

FEWEST_CELLS = 16
TOLERANCE = 0.02  # how far a centre may lie from its place, as a share of the cell's side
LEAST_JOINED = 0.6  # the share of the cells that must have a next cell, both across and up


def _steps(values: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The even step between these coordinates and the number of steps to each, or None if there is no such step."""
    gaps = np.diff(np.unique(values))
    gaps = gaps[gaps > TOLERANCE * gaps.max(initial=0.0) / 10]
    if not len(gaps):
        return None
    offsets = values - values.min()
    rough = np.median(gaps)
    step = offsets.max() / np.round(gaps / rough).sum()
    steps = np.round(offsets / step)
    if np.abs(offsets / step - steps).max() > TOLERANCE:
        return None
    return float(step), steps.astype(np.int64)


def cell_size(points: np.ndarray) -> tuple[float, float] | None:
    """The width and height of a cell, or None if the points are not on a grid or are only scattered over one."""
    if len(points) < FEWEST_CELLS:
        return None
    across = _steps(points[:, 0])
    up = _steps(points[:, 1])
    if across is None or up is None:
        return None
    row_length = across[1].max() + 2
    cells = np.unique(up[1] * row_length + across[1])
    is_joined = all(np.isin(cells + step, cells).mean() >= LEAST_JOINED for step in (1, row_length))
    return (across[0], up[0]) if is_joined else None
