"""Which rows of new data are units of the fit, and which are new."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import AmbiguousRowsError, DataWarning, InputError, NoPlaceError, check_choice, count, examples, warn
from . import frames
from .table import Rows, Table

CHANCE = 1e-3  # an agreement that is less likely than this is no coincidence


@dataclass(frozen=True)
class Identity:
    """What each usable row of new data is.

    Attributes
    ----------
    unit
        The fit's unit, or n + j for the j-th distinct new unit.
    new
        For each distinct new unit, the first row that describes it.
    changed
        Whether the row is a unit of the fit with other covariates.
    fresh
        Whether some new unit bears a label of the fit, as after `reset_index()`.
    """

    unit: Array
    new: Array
    changed: Array
    fresh: bool


def same_values(a: Array, b: Array) -> Array:
    """Mark the rows that are equal, up to rounding in the formula's transforms."""
    tolerance = 1e-13 * np.abs(b).max(axis=0, initial=0.0) + 1e-11 * _spans(b)
    return (np.abs(a - b) <= tolerance).all(axis=1)


def _spans(x: Array) -> Array | float:
    return np.ptp(x, axis=0) if len(x) else 0.0


def identify(table: Table, rows: Rows, units: str, needs_place: bool) -> Identity:
    """Tell the fit's units by polygon, or by label (and point, if any).

    `needs_place` says that not even the expected value can be predicted from covariates alone.
    """
    check_choice("units", units, ("auto", "same", "new"))
    n = len(table.rows)
    if rows.frame is table.data and units != "new" and len(rows.rows) == n:
        return Identity(np.arange(n), np.arange(0), np.zeros(n, bool), False)
    labelled = frames.locate(rows.index, table.index)
    unit = np.full(len(labelled), -1) if units == "new" else same_place(table, rows, units == "same")
    if units == "same":
        unit = np.where(unit < 0, labelled, unit)
        if (unit < 0).any():
            raise InputError(
                f"units='same', but the fit has no unit for {count((unit < 0).sum(), 'row')} of newdata "
                f"({examples(rows.index[unit < 0])}). Drop those rows, or leave units='auto'."
            )
    own = unit >= 0
    changed = own & ~same_values(rows.x, table.x[unit])
    if units == "auto":
        if rows.places is None or table.places is None:
            _check_labels_suffice(table, rows, unit, changed, needs_place)
        else:
            _warn_of_twins(table, rows, unit)
    _refuse_changed_groups(table, rows, unit)
    new = _distinct_new(rows, unit, n)
    _refuse_conflicting_rows(rows, unit)
    reuses_labels = bool((labelled[~own] >= 0).any())
    return Identity(unit, new, changed, reuses_labels)


def _check_labels_suffice(table: Table, rows: Rows, unit: Array, changed: Array, needs_place: bool) -> None:
    """Without geometry, refuse or warn where the fit's labels may stand for other units."""
    own = unit >= 0
    if changed.any() and not (own.all() and _covers(table, rows)):
        error = AmbiguousRowsError if table.places is None else NoPlaceError
        raise error(
            f"newdata has some of the fit's labels with other covariates ({examples(rows.index[changed])}), and "
            "no geometry to tell why. Pass units='new' if these are new units with a reset index, or "
            "units='same' if this is a scenario for the fit's units."
        )
    if own.any() and not changed.any():
        _check_equal_rows(table, rows.take(own), unit[own], needs_place)


def _refuse_changed_groups(table: Table, rows: Rows, unit: Array) -> None:
    """Refuse rows that put a unit of the fit in another group."""
    own = unit >= 0
    for name in table.labels:
        given = pd.Index(rows.labels(name)[own].tolist())
        fitted = pd.Index(table.units.labels(name).iloc[unit[own]].tolist())
        moved = frames.locate(given, fitted) != frames.locate(fitted, fitted)
        if moved.any():
            raise InputError(
                f"newdata puts units of the fit in other levels of {name!r} ({examples(rows.index[own][moved])}), "
                "but a unit keeps its groups. Restore that column, or pass units='new'."
            )


def _refuse_conflicting_rows(rows: Rows, unit: Array) -> None:
    """Refuse rows that give one unit two sets of covariates."""
    _, first_row, which = np.unique(unit, return_index=True, return_inverse=True)
    clash = ~same_values(rows.x, rows.x[first_row[which]])
    if clash.any():
        raise InputError(
            f"newdata describes one unit twice, with different covariates ({examples(rows.index[clash])}), but "
            "units affect their neighbours, so each can take one set of values. Predict each scenario in its "
            "own call, or give different units different labels."
        )


def _covers(table: Table, rows: Rows) -> bool:
    """Whether the new frame has the label of every unit of the fit."""
    return bool((frames.locate(table.index, rows.frame.index) >= 0).all())


def _chance_of_equality(known: Array, unit: Array) -> Array:
    """For each of these units, the share of the other units whose row of `known` is the same."""
    if not known.shape[1]:
        return np.ones(len(unit))
    kinds = pd.factorize(pd.util.hash_pandas_object(pd.DataFrame(known), index=False))[0]
    return (np.bincount(kinds)[kinds[unit]] - 1) / max(len(known) - 1, 1)


def is_reset(frame: pd.DataFrame) -> bool:
    """Whether the index merely counts the rows, and so may not name units."""
    return frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))


def _compare_columns(table: Table, rows: Rows, unit: Array) -> tuple[bool, list[Hashable]]:
    """Whether some column proves that the rows are these units, and the columns in which every row differs."""
    differing = []
    geometry = getattr(table.data, "active_geometry_name", None)
    for name in rows.frame.columns.intersection(table.data.columns).drop(geometry, errors="ignore"):
        fitted = table.data[[name]].iloc[table.rows].astype(str).to_numpy()
        given = rows.frame[[name]].iloc[rows.rows].astype(str).to_numpy()
        equal = (fitted[unit] == given).all(axis=1) if fitted.shape[1] == given.shape[1] else np.zeros(1, bool)
        if equal.all() and _chance_of_equality(fitted, unit).prod() < CHANCE:
            return True, []
        if not equal.any() and name not in table.columns:
            differing.append(name)
    return False, differing


def _check_equal_rows(table: Table, rows: Rows, unit: Array, needs_place: bool) -> None:
    """Rows with the fit's labels and covariates may yet be new ones, if the index was reset and covariates are few."""
    if not is_reset(rows.frame) or _chance_of_equality(table.x, unit).prod() < CHANCE:
        return
    is_proven, differing = _compare_columns(table, rows, unit)
    if is_proven:
        return
    facts = (
        f"newdata counts its rows from 0 and they have the covariates of the fit's rows with those labels "
        f"({examples(rows.index)}), but many units share those covariates"
    )
    advice = "Pass units='new' if these are new units, or units='same' if they are the fit's."
    if differing:
        raise AmbiguousRowsError(f"{facts}, and they differ in {examples(differing)}. {advice}")
    if table.places is not None and not needs_place and not _covers(table, rows):
        raise NoPlaceError(f"{facts}, and there is no geometry. Pass units='same' if they are the fit's.")
    warn(f"{facts}. They were taken for those units of the fit. {advice}", DataWarning)


def _warn_of_twins(table: Table, rows: Rows, unit: Array) -> None:
    """New units that nearly all lie on lone points of the fit may be those units, sorted and under a reset index."""
    assert table.places is not None and rows.places is not None
    new = np.flatnonzero(unit < 0)
    if table.places.polygonal or not is_reset(rows.frame) or not len(new):
        return
    found = table.places.find(rows.places.take(new))
    if np.mean(found >= 0) > 0.9 and np.mean(~_is_repeated(table.places.copies)[found]) > 0.9:
        warn(
            f"{count((found >= 0).sum(), 'row')} of newdata lie exactly on points of the fit, but nothing else shows "
            "that they are those units, so they were taken for new ones beside them. Pass units='same' if they are "
            "the fit's, or units='new' to confirm it.",
            DataWarning,
        )


def _is_repeated(original: Array) -> Array:
    """Mark the places that occur more than once, given the position of each one's first copy."""
    return np.bincount(original)[original] > 1


def without_chance_matches(table: Table, rows: Rows, labelled: Array, same_point: Array) -> Array:
    """The fit's unit for each row that has its label and its point, or −1.

    Where labels lead to other points at least as often as to the same, the index was reset and some points coincide by
    chance, as flats in one building do. A row is then the fit's only if it also has covariates that no other unit has.
    """
    unit = np.where((labelled >= 0) & same_point, labelled, -1)
    matched = np.flatnonzero(unit >= 0)
    if len(matched) and 2 * len(matched) <= (labelled >= 0).sum():
        is_proven = same_values(rows.x[matched], table.x[unit[matched]])
        is_proven &= _chance_of_equality(table.x, unit[matched]) == 0
        unit[matched[~is_proven]] = -1
    return unit


def same_place(table: Table, rows: Rows, declared_same: bool = False) -> Array:
    """The fit's unit with each row's polygon, or its label and point; or −1.

    `declared_same` says that the user declared all the rows to be the fit's.
    """
    here = table.places
    there = rows.places
    labelled = frames.locate(rows.index, table.index)
    if here is None or there is None:
        return labelled
    unknown = ~there.present | ~here.present[labelled]
    same = here.same(labelled, there) | unknown
    if not here.polygonal:
        unit = np.where(same, labelled, -1) if declared_same else without_chance_matches(table, rows, labelled, same)
        if (declared_same or is_reset(rows.frame)) and (unit < 0).any():
            return _by_point(table, rows, unit, declared_same)
        return unit
    unit = np.where((labelled >= 0) & same, labelled, -1)
    sought = np.flatnonzero(unit < 0)
    if len(sought):
        unit[sought] = _among_copies(table, rows.x[sought], here.find(there.take(sought)))
    return unit


def _by_point(table: Table, rows: Rows, unit: Array, declared_same: bool) -> Array:
    """Once the index is reset, a row is the unit at its point if its covariates, or a whole column, prove it."""
    assert table.places is not None and rows.places is not None
    found = _among_copies(table, rows.x, table.places.find(rows.places))
    return np.where(unit < 0, found if declared_same else proven(table, rows, found), unit)


def proven(table: Table, rows: Rows, found: Array) -> Array:
    """The units that were found at the rows' points, with −1 unless the covariates or a whole column confirm them."""
    at_point = np.flatnonzero(found >= 0)
    if not len(at_point):
        return found
    units = found[at_point]
    is_one_to_one = len(np.unique(units)) == len(at_point)
    if is_one_to_one and _compare_columns(table, rows.take(at_point), units)[0]:
        return found
    is_proven = (_chance_of_equality(table.x, units) == 0) & same_values(rows.x[at_point], table.x[units])
    confirmed = found.copy()
    confirmed[at_point[~is_proven]] = -1
    return confirmed


def _among_copies(table: Table, x: Array, found: Array) -> Array:
    """A place that the fit has several times names no unit, unless one of the copies has the row's covariates."""
    assert table.places is not None
    if not (found >= 0).any():
        return found
    original = table.places.copies
    is_repeated = _is_repeated(original)
    for row in np.flatnonzero((found >= 0) & is_repeated[found]):
        copies = np.flatnonzero(original == original[found[row]])
        equal = copies[same_values(x[[row]], table.x[copies])]
        found[row] = equal[0] if len(equal) == 1 else -1
    return found


def _distinct_new(rows: Rows, unit: Array, n: int) -> Array:
    """Number the new units in `unit`. A row that repeats a label and a place repeats a unit."""
    new = np.flatnonzero(unit < 0)
    key = pd.factorize(rows.index[new].to_flat_index(), use_na_sentinel=False)[0]
    if rows.places is not None and len(new) > key.max(initial=0) + 1:
        where = np.c_[key, np.nan_to_num(rows.places.centres[new])]
        key = pd.factorize(np.unique(where, axis=0, return_inverse=True)[1].ravel())[0]
    unit[new] = n + key
    return new[np.unique(key, return_index=True)[1]]


def _locate_observations(
    labels: pd.Index, table: Table, rows: Rows, unit: Array, fit_labels: bool
) -> tuple[Array, Array]:
    """The position among `y_obs`'s labels of each new row, and of each other unit of the fit; or −1."""
    frames.refuse_duplicates(labels, "y_obs", "Give one value per unit.")
    for_rows = frames.locate(rows.index, labels)
    for_fit = frames.locate(table.index, labels) if fit_labels else np.arange(0)
    both = np.isin(for_rows, for_fit[for_fit >= 0]) & (unit >= len(table.rows))
    for_fit[np.isin(for_fit, for_rows)] = -1
    if both.any() and (for_fit >= 0).any():
        raise InputError(
            f"y_obs has labels that name both a new unit and one of the fit's ({examples(rows.index[both])}). "
            "Give newdata labels of its own."
        )
    unused = np.setdiff1d(np.arange(len(labels)), np.r_[for_rows, for_fit])
    stray = unused[frames.locate(labels[unused], rows.frame.index.append(table.data.index)) < 0]
    if len(stray) or ((for_rows < 0).all() and (for_fit < 0).all()):
        unknown = labels[stray] if len(stray) else labels
        raise InputError(f"y_obs has labels that name no unit here ({examples(unknown)}). Index it like newdata.")
    return for_rows, for_fit


def observations(y_obs: object, table: Table, rows: Rows, unit: Array, y: Array, fit_labels: bool) -> Array:
    """`y`, one value per unit, overwritten with what `y_obs` says.

    `y_obs` is a column name, a Series (by newdata's labels, then by the fit's if `fit_labels`),
    or an array with a value for each row of newdata.
    """
    y = y.copy()
    if isinstance(y_obs, str):
        y_obs = frames.column(rows.frame, y_obs, "newdata")
    values = frames.numbers(y_obs, "y_obs")
    if isinstance(y_obs, pd.Series) and not y_obs.index.equals(rows.frame.index):
        for_rows, for_fit = _locate_observations(y_obs.index, table, rows, unit, fit_labels)
        y[np.flatnonzero(for_fit >= 0)] = values[for_fit[for_fit >= 0]]
        y[unit[for_rows >= 0]] = values[for_rows[for_rows >= 0]]
    elif values.shape == (len(rows.frame),):
        y[unit] = values[rows.rows]
    else:
        raise InputError(
            f"y_obs has shape {values.shape}, but newdata has {count(len(rows.frame), 'row')}. Pass one value "
            "per row, with NaN where it is unknown, or a Series indexed by label."
        )
    return y
