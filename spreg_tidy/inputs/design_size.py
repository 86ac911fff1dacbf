"""How many columns a formula will make, known before patsy makes them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Evaluated
from ..errors import count
from ..memory import require_memory
from .untrusted import MOST_FACTORS, over_limit


class Width(NamedTuple):
    """The levels of a categorical factor, or the columns of a numeric one."""

    size: int
    is_categorical: bool

    @property
    def fewest_columns(self) -> int:
        """The columns that remain if a categorical factor loses its reference level."""
        columns = self.size - 1 if self.is_categorical else self.size
        return max(columns, 1)


def width_of(value: Evaluated) -> Width:
    """The width of whatever one factor of a formula evaluates to."""
    if hasattr(value, "contrast"):  # the result of C(...)
        size = _count_levels(value.data) if value.levels is None else len(value.levels)
        return Width(size, is_categorical=True)
    if np.ndim(value) == 2:
        return Width(np.shape(value)[1], is_categorical=False)
    dtype = getattr(value, "dtype", None)
    is_numeric = np.ndim(value) != 1 or dtype is None or (dtype.kind in "iufc" and dtype != "category")
    if is_numeric:
        return Width(1, is_categorical=False)
    return Width(_count_levels(value), is_categorical=True)


def _count_levels(values: pd.Series | Array) -> int:
    dtype = getattr(values, "dtype", None)
    if dtype is not None and isinstance(dtype, pd.CategoricalDtype):
        return len(dtype.categories)
    return len(pd.unique(np.ravel(values)))


def check_design(terms: Mapping[str, Sequence[Width]], rows: int, most_columns: int | None) -> None:
    """Refuse a design that cannot fit in memory or, in a file's formula, one of more than `most_columns`."""
    if not terms:
        return
    cells = {name: math.prod(width.size for width in widths) for name, widths in terms.items()}
    widest = max(cells, key=cells.__getitem__)
    # Each categorical factor may lose a level to the terms before it, but together they span the widest term's cells.
    reduced = [math.prod(width.fewest_columns for width in widths) for widths in terms.values()]
    columns = max(sum(reduced), cells[widest])
    if most_columns is not None:
        if any(sum(width.is_categorical for width in widths) > MOST_FACTORS for widths in terms.values()):
            raise over_limit(f"has an interaction of over {MOST_FACTORS} categorical factors")
        if columns > most_columns:
            raise over_limit(f"makes over {most_columns:,} columns")
    require_memory(
        3.5 * rows * columns + 2.0 * columns**2,
        f"The term {widest} makes {count(cells[widest], 'column')}, and a design of {rows:,} × {columns:,}",
        "If it is an id, leave it out. For an effect of each of many groups, use random='(1 | g)' in ArealLM or "
        "PointLM, or entity= and time= in a panel.",
    )
