"""How the columns of the design change when one variable does."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import examples, warn
from ..linalg.dense import least_squares
from . import frames
from .table import Table


@dataclass(frozen=True)
class Change:
    """One unit of change in something: `amounts`, units × `columns`, is what it does to those columns of X."""

    name: str
    columns: Array
    amounts: Array


def by_column(table: Table) -> Iterator[Change]:
    """Each column of X that varies, alone."""
    for j in np.flatnonzero(np.ptp(table.x, axis=0)):
        yield Change(table.names[j], np.array([j]), np.ones((len(table.x), 1)))


def _terms_of(table: Table, variable: Any) -> list[str]:
    return [term for term in table.terms.slices if variable in table.terms.term_columns(term)]


def _is_factor(table: Table, variable: Any) -> bool:
    """Whether its own values are a factor's levels. In C(x > 0) they are not."""
    values = frames.plain(table.data[variable].iloc[table.rows])
    direct = rf"""C\((Q\(['"])?{re.escape(str(variable))}(['"]\))?[,)]"""
    return values.dtype.kind not in "if" or any(re.search(direct, term) for term in _terms_of(table, variable))


def entangled_variables(table: Table) -> list[Any]:
    """Those whose columns cannot change one at a time: they enter several terms, or one spline."""
    found = []
    for variable in table.terms.columns:
        terms = _terms_of(table, variable)
        width = sum(len(table.terms.names[table.terms.slices[term]]) for term in terms)
        if len(terms) > 1 or (width > 1 and not (_is_factor(table, variable) or table.terms.is_factor(variable))):
            found.append(variable)
    return found


def is_estimable(table: Table, change: Change, kept: Array) -> bool:
    """Whether the `kept` columns of X tell the effect of a change that also moves dropped ones."""
    amounts = np.zeros(table.x.shape)
    amounts[:, change.columns] = change.amounts
    dropped = np.setdiff1d(np.flatnonzero(np.nan_to_num(amounts).any(axis=0)), kept)
    if not len(dropped):
        return True
    x = table.x[table.observed]
    relation = least_squares(x[:, kept], x[:, dropped])
    return all(
        np.allclose(
            part[:, kept] @ relation,
            part[:, dropped],
            rtol=1e-4,
            atol=1e-6 * np.abs(part[:, dropped]).max(initial=1e-6),
        )
        for part in (x, amounts)
    )


def by_variable(table: Table) -> Iterator[Change]:
    """The slope in each numeric variable, and the step from a factor's first level to each other one."""
    table.terms.refuse_batch_terms()
    frame = table.data.iloc[table.rows]
    every = np.arange(len(frame))
    for variable in table.terms.columns:
        positions = np.arange(table.x.shape[1])
        columns = np.concatenate([positions[table.terms.slices[term]] for term in _terms_of(table, variable)])

        def design_at(values: Any, variable: Any = variable, columns: Array = columns) -> Array:
            changed = pd.DataFrame(frame[table.terms.columns])
            changed[variable] = values
            return table.terms.matrix(changed, every, "the data")[:, columns]

        values = frames.plain(frame[variable])
        levels = list(values.drop_duplicates().sort_values())
        if _is_factor(table, variable):
            reference = design_at(levels[0])
            for level in levels[1:]:
                yield Change(f"{variable}[T.{level}]", columns, design_at(level) - reference)
        elif len(levels) == 2:  # an indicator has no values in between
            yield Change(
                str(variable), columns, (design_at(levels[1]) - design_at(levels[0])) / (levels[1] - levels[0])
            )
        elif len(levels) > 2:
            yield Change(str(variable), columns, _slopes(table, variable, columns, values.to_numpy(float), design_at))


def _neighbouring_values(values: Array, share: float = 1.0) -> tuple[Array, Array]:
    """A little below and above each value, but on its side of zero and within the data, where every term is defined."""
    step = 2e-4 * np.minimum(values.std(), np.where(values == 0, np.inf, np.abs(values)))
    step = np.maximum(step, np.minimum(1e-7 * np.abs(values), 0.02 * values.std()))  # large numbers have few digits
    return np.maximum(values - share * step, values.min()), np.minimum(values + share * step, values.max())


def _slopes(table: Table, variable: Any, columns: Array, values: Array, design_at: Callable[[Any], Array]) -> Array:
    """Central differences. A term such as I(x > 0) also jumps, and a jump has no slope."""
    below, above = _neighbouring_values(values)
    here = table.x[:, columns]
    rise = design_at(above) - here
    fall = here - design_at(below)
    slopes = (rise + fall) / (above - below)[:, None]
    # Where a row sits on a jump, the side that does not cross it has the slope.
    jumps = np.maximum(np.abs(rise), np.abs(fall)) > 0.02 * np.ptp(here, axis=0)
    with np.errstate(invalid="ignore"):
        gentler = np.where(
            np.abs(rise) < np.abs(fall), rise / (above - values)[:, None], fall / (values - below)[:, None]
        )
    slopes = np.where(jumps, np.nan_to_num(gentler), slopes)

    if values.min() == 0:  # where a root is infinitely steep, a shorter step gives a steeper slope
        nearer = _neighbouring_values(values, 0.01)[1]
        steeper = np.abs(design_at(nearer) - here)[values == 0] / nearer[values == 0, None]
        if ((steeper > 1.5 * np.abs(slopes[values == 0]) + 1e-12) & (slopes[values == 0] != 0)).any():
            warn(
                f"The slope in {variable} is infinite where it is 0, so it has no average and is NaN. Compare "
                "predictions with predictor='TC' at two values."
            )
            return np.full(slopes.shape, np.nan)

    has_steps = jumps.any(axis=0) | (~slopes.any(axis=0) & (np.ptp(here, axis=0) > 0))
    if has_steps.any():
        warn(
            f"The slope in {variable} leaves out the jumps of {examples(np.array(table.names)[columns[has_steps]])}. "
            "For those, compare predictions with predictor='TC' at two values."
        )
    return slopes
