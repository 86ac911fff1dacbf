"""How the columns of the design change when one variable does."""

import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, examples, warn
from ..linalg.dense import least_squares
from . import frames
from .table import Rows, Table


@dataclass(frozen=True)
class Change:
    """One unit of change in something: `amounts`, units × `columns`, is what it does to those columns of X."""

    name: str
    columns: Array
    amounts: Array


def _refuse_learner(table: Table) -> None:
    if table.has_learner:
        raise InputError(
            "With learner= a covariate has no one slope, and so no impacts. For what a given change does, use "
            "scenario() or marginal_effect()."
        )


def by_column(table: Table) -> Iterator[Change]:
    """A unit change in each column of X that varies, with the other columns held fixed."""
    _refuse_learner(table)
    for j in np.flatnonzero(np.ptp(table.x, axis=0)):
        yield Change(table.names[j], np.array([j]), np.ones((len(table.x), 1)))


def _terms_of(table: Table, variable: Hashable) -> list[str]:
    """The terms of the formula that use a variable."""
    return [term for term in table.terms.slices if variable in table.terms.term_columns(term)]


def _is_factor(table: Table, variable: Hashable) -> bool:
    """Whether the variable's own values are a factor's levels. In C(x > 0) they are not."""
    values = frames.plain(table.data[variable].iloc[table.rows])
    direct = rf"""C\((Q\(['"])?{re.escape(str(variable))}(['"]\))?[,)]"""
    return values.dtype.kind not in "if" or any(re.search(direct, term) for term in _terms_of(table, variable))


def entangled_variables(table: Table) -> list[Hashable]:
    """The variables whose columns cannot change one at a time: they enter several terms, or one spline."""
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

    def obeys_relation(part: Array) -> bool:
        tolerance = 1e-6 * np.abs(part[:, dropped]).max(initial=1e-6)
        return np.allclose(part[:, kept] @ relation, part[:, dropped], rtol=1e-4, atol=tolerance)

    return obeys_relation(x) and obeys_relation(amounts)


def _design_at(table: Table, frame: pd.DataFrame, variable: Hashable, columns: Array, values: object) -> Array:
    """Some columns of X, had one variable taken these values."""
    changed = pd.DataFrame(frame[table.terms.columns])
    changed[variable] = values
    return table.terms.matrix(changed, np.arange(len(frame)), "the data")[:, columns]


def by_variable(table: Table) -> Iterator[Change]:
    """The slope in each numeric variable, and the step from a factor's first level to each other one."""
    _refuse_learner(table)
    table.terms.refuse_batch_terms()
    frame = table.data.iloc[table.rows]
    for variable in table.terms.columns:
        positions = np.arange(table.x.shape[1])
        columns = np.concatenate([positions[table.terms.slices[term]] for term in _terms_of(table, variable)])
        design_at = partial(_design_at, table, frame, variable, columns)
        values = frames.plain(frame[variable])
        levels = list(values.drop_duplicates().sort_values())
        if _is_factor(table, variable):
            reference = design_at(levels[0])
            for level in levels[1:]:
                yield Change(f"{variable}[T.{level}]", columns, design_at(level) - reference)
        elif len(levels) == 2:  # an indicator has no values in between
            rise = design_at(levels[1]) - design_at(levels[0])
            yield Change(str(variable), columns, rise / (levels[1] - levels[0]))
        elif len(levels) > 2:
            yield Change(str(variable), columns, _slopes(table, variable, columns, values.to_numpy(float), design_at))


def _affine_slopes(table: Table, key: str) -> tuple[Array, bool]:
    """The slope of each column of X that is an affine function of a declared number, and zero for the others.

    It also tells whether those are all the columns that depend on the number's variables.
    """
    values = table.numbers(key, table.units)
    terms = {term for variable in table.number_columns(key) for term in _terms_of(table, variable)}
    slopes = np.zeros(table.x.shape[1])
    are_all_affine = True
    centred = values - values.mean()
    for j in [j for term in terms for j in range(len(slopes))[table.terms.slices[term]]]:
        column = table.x[:, j] - table.x[:, j].mean()
        slope = centred @ column / (centred @ centred)
        if np.linalg.norm(column - slope * centred) <= 1e-7 * np.linalg.norm(column):
            slopes[j] = slope
        else:
            are_all_affine = False
    return slopes, are_all_affine


def has_constant_slope(table: Table, key: str) -> bool:
    """Whether Xβ has the same slope in a declared number whatever the covariates are."""
    return _affine_slopes(table, key)[1] or len(table.number_columns(key)) != 1


def slopes_in(table: Table, key: str, rows: Rows) -> Array:
    """Rows × columns of X: their slopes in a declared number, through any powers, splines and interactions."""
    affine = np.tile(_affine_slopes(table, key)[0], (len(rows.x), 1))
    if has_constant_slope(table, key) or not len(rows.x):
        return affine
    (variable,) = table.number_columns(key)
    own = table.data[variable].iloc[table.rows]
    levels = list(frames.plain(own).drop_duplicates().sort_values())
    if len(levels) == 2:  # an indicator has no values in between
        ends = levels
    elif _is_factor(table, variable):
        return affine
    else:
        values = np.r_[own.to_numpy(float), rows.frame[variable].iloc[rows.rows].to_numpy(float)]
        ends = [end[len(own) :] for end in _neighbouring_values(values)]
    designs = []
    numbers = []
    for end in ends:
        frame = pd.DataFrame(rows.frame.iloc[rows.rows]).copy()
        frame[variable] = end
        moved = replace(rows, frame=frame, rows=np.arange(len(frame)))
        designs.append(table.terms.matrix(frame, moved.rows, "newdata"))
        numbers.append(table.numbers(key, moved))
    run = (numbers[1] - numbers[0])[:, None]
    return np.where(run == 0, affine, (designs[1] - designs[0]) / np.where(run == 0, 1.0, run))


def _neighbouring_values(values: Array, share: float = 1.0) -> tuple[Array, Array]:
    """Values a little below and above each one, on its side of zero and within the data, where terms are defined."""
    step = 2e-4 * np.minimum(values.std(), np.where(values == 0, np.inf, np.abs(values)))
    step = np.maximum(step, np.minimum(1e-7 * np.abs(values), 0.02 * values.std()))  # large numbers have few digits
    return np.maximum(values - share * step, values.min()), np.minimum(values + share * step, values.max())


def _slopes(
    table: Table, variable: Hashable, columns: Array, values: Array, design_at: Callable[[Array], Array]
) -> Array:
    """The columns' slopes by central differences. A term such as I(x > 0) also jumps, and a jump has no slope."""
    below, above = _neighbouring_values(values)
    here = table.x[:, columns]
    rise = design_at(above) - here
    fall = here - design_at(below)
    slopes = (rise + fall) / (above - below)[:, None]
    # Where a row sits on a jump, the side that does not cross it has the slope.
    jumps = np.maximum(np.abs(rise), np.abs(fall)) > 0.02 * np.ptp(here, axis=0)
    with np.errstate(invalid="ignore"):
        slope_above = rise / (above - values)[:, None]
        slope_below = fall / (values - below)[:, None]
    gentler = np.where(np.abs(rise) < np.abs(fall), slope_above, slope_below)
    slopes = np.where(jumps, np.nan_to_num(gentler), slopes)

    if values.min() == 0:  # where a root is infinitely steep, a shorter step gives a steeper slope
        nearer = _neighbouring_values(values, 0.01)[1]
        at_zero = values == 0
        nearer_slopes = np.abs(design_at(nearer) - here)[at_zero] / nearer[at_zero, None]
        is_steeper = nearer_slopes > 1.5 * np.abs(slopes[at_zero]) + 1e-12
        if (is_steeper & (slopes[at_zero] != 0)).any():
            warn(
                f"The slope in {variable} is infinite where it is 0, so it has no average and is NaN. Compare "
                "predictions with predictor='TC' at two values."
            )
            return np.full(slopes.shape, np.nan)

    varies_without_slope = ~slopes.any(axis=0) & (np.ptp(here, axis=0) > 0)
    has_steps = jumps.any(axis=0) | varies_without_slope
    if has_steps.any():
        warn(
            f"The slope in {variable} leaves out the jumps of {examples(np.array(table.names)[columns[has_steps]])}. "
            "For those, compare predictions with predictor='TC' at two values."
        )
    return slopes
