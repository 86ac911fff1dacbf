"""Which rows of a baseline a scenario changes."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataWarning, InputError, SpregTidyError, count, examples, quietly, warn
from ..inputs import frames
from ..inputs.geometry import Places
from ..inputs.units import is_reset
from .protocol import Fit


def _positions(fit: Fit, baseline: pd.DataFrame, changed: pd.DataFrame, is_data: bool) -> Array:
    """The row of the baseline that each changed row is: by its place where that can be told, or else by its label."""
    if changed.index.equals(baseline.index):
        positions = np.arange(len(changed))
    else:
        frames.refuse_duplicates(baseline.index, "The baseline", "Give changed the same rows in the same order.")
        positions = frames.locate(changed.index, baseline.index)
    if is_data:
        try:
            with quietly():
                rows = fit.table.read(changed)
                units = fit.identify(rows)[0]
        except SpregTidyError:  # it has only some of the columns
            return positions
        positions[rows.rows[units >= 0]] = fit.table.rows[units[units >= 0]]
    return positions


def _has_same_places(baseline: pd.DataFrame, changed: pd.DataFrame, positions: Array) -> bool:
    """Whether geometry confirms the rows, which it cannot where places repeat. It refuses labels of other places."""
    here = Places.of(baseline)
    there = Places.of(changed)
    if here is None or there is None:
        return False
    there = here.conform(there)
    is_moved = ~here.same(positions, there) & there.present & here.present[positions]
    if is_moved.any():
        raise InputError(
            f"In changed, {count(is_moved.sum(), 'row')} ({examples(changed.index[is_moved])}) lie elsewhere than the "
            "baseline's rows with those labels. Keep the baseline's index, or pass those places as baseline= too."
        )
    return bool(np.array_equal(here.copies, np.arange(len(here))))


def _check_renumbered(fit: Fit, baseline: pd.DataFrame, changed: pd.DataFrame, positions: Array) -> None:
    """An index that counts from 0 may have been reset. The columns that the scenario leaves alone then tell."""
    table = fit.table
    numbers = [key for key in table.declared if not key.startswith("coords")]
    changeable = {*table.terms.columns, *[name for key in numbers for name in table.number_columns(key)]}
    differing = []
    is_confirmed = False
    is_part = len(changed) < len(baseline)
    for name in changed.columns.intersection(baseline.columns):
        if name == getattr(baseline, "active_geometry_name", None):
            continue
        before = frames.column(baseline, name, "The baseline").astype(str).fillna("").to_numpy()
        after = frames.column(changed, name, "changed").astype(str).fillna("").to_numpy()
        is_equal = before[positions] == after
        is_confirmed |= is_equal.all() and len(set(before)) > len(before) / 2
        if not is_equal.all() and (name not in changeable or (is_part and name in table.labels)):
            differing.append(name)
    # An area's id does not tell its periods apart, however many areas there are.
    if is_confirmed and not (is_part and set(differing) & set(table.labels)):
        return
    facts = "changed counts its rows from 0, as after reset_index()"
    if differing:
        raise InputError(
            f"{facts}, and they differ in {examples(differing)} from the baseline's rows with those labels. Keep the "
            "baseline's index, or leave out those columns if you changed them on purpose."
        )
    if is_part:
        warn(
            f"{facts}, and no column confirms that they are the baseline's rows {examples(changed.index)}. Keep an id "
            "or the geometry in it.",
            DataWarning,
        )


def with_changes(fit: Fit, baseline: pd.DataFrame, changed: pd.DataFrame, is_data: bool) -> pd.DataFrame:
    """The whole baseline, with the values that `changed` gives for the model's columns."""
    table = fit.table
    positions = _positions(fit, baseline, changed, is_data)
    is_odd = (positions < 0) | pd.Index(positions).duplicated()
    if is_odd.any():
        raise InputError(
            f"changed has {count(is_odd.sum(), 'row')} ({examples(changed.index[is_odd])}) that the baseline lacks, or "
            "that come twice. For other rows than the data's, pass them before the change as baseline=."
        )
    used = [name for name in table.columns if name not in table.response_columns and name in baseline.columns]
    given = [name for name in used if name in changed.columns]
    if not given:
        raise InputError(f"changed has none of the model's columns, which are {examples(used, 12)}. Add one.")
    is_whole = changed.index.equals(baseline.index) and Places.of(changed) is not None
    if not _has_same_places(baseline, changed, positions) and is_reset(changed) and len(changed) and not is_whole:
        _check_renumbered(fit, baseline, changed, positions)
    source = np.arange(len(baseline))
    source[positions] = len(baseline) + np.arange(len(changed))
    after = baseline.copy()
    for name in given:
        both = pd.concat([frames.column(frame, name, "changed") for frame in (baseline, changed)], ignore_index=True)
        after[name] = both.iloc[source].array
    return after
