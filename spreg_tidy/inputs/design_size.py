"""How many columns a formula will make, known before patsy makes them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import count
from ..memory import require_memory
from .untrusted import MOST_FACTORS, over_limit


class Width(NamedTuple):
    """The levels of a categorical factor, or the columns of a numeric one."""

    size: int
    is_categorical: bool


def width_of(value: Any) -> Width:
    """For what one factor of a formula evaluates to."""
    if hasattr(value, "contrast"):  # the result of C(...)
        return Width(_levels(value.data) if value.levels is None else len(value.levels), True)
    if np.ndim(value) == 2:
        return Width(np.shape(value)[1], False)
    dtype = getattr(value, "dtype", None)
    is_numeric = np.ndim(value) != 1 or dtype is None or (dtype.kind in "iufc" and dtype != "category")
    return Width(1, False) if is_numeric else Width(_levels(value), True)


def _levels(values: Any) -> int:
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return len(values.dtype.categories)
    return len(pd.unique(np.ravel(values)))


def check_design(terms: Mapping[str, Sequence[Width]], rows: int, most_columns: int | None) -> None:
    """Refuse a design that cannot fit in memory or, in a file's formula, one of more than `most_columns`."""
    if not terms:
        return
    cells = {name: math.prod(width.size for width in widths) for name, widths in terms.items()}
    widest = max(cells, key=cells.__getitem__)
    # Each categorical factor may lose a level to the terms before it, but together they span the widest term's cells.
    reduced = [math.prod(max(width.size - width.is_categorical, 1) for width in widths) for widths in terms.values()]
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


def most_terms(node: Any, limit: int) -> int:
    """An upper bound on the terms that patsy's parse tree expands to. Counting stops once it is over `limit`."""
    sizes = [most_terms(child, limit) for child in node.args]
    if len(sizes) < 2:
        return sum(sizes) or 1
    left, right = sizes
    if node.type == "**":
        written = node.args[1].token.extra if node.args[1].type == "NUMBER" else "1"
        power = min(int(written), left, 30) if written.isdecimal() else 1
        size = sum(math.comb(left, order) for order in range(1, power + 1))
    else:
        size = {":": left * right, "*": left * right + left + right}.get(node.type, left + right)
    return min(max(size, left, right), limit + 1)
