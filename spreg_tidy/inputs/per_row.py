"""Arguments of the verbs that give a value for each row of a frame."""

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, count, examples
from . import frames


def per_row(given: object, frame: pd.DataFrame, argument: str) -> pd.Series:
    """A column's name, a Series that is matched by its labels, or an array, as a Series in the frame's order."""
    if isinstance(given, str):
        if given not in frame.columns:
            choices = f"Name one of {examples(frame.columns, 12)}, or pass" if len(frame.columns) else "Pass"
            raise InputError(f"{argument}={given!r} names no column. {choices} the values themselves.")
        return frames.column(frame, given, "The frame")
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        frames.refuse_duplicates(given.index, argument, "Give one value for each row.")
        positions = frames.locate(frame.index, given.index)
        if (positions < 0).any():
            raise InputError(
                f"{argument} has no value for {count((positions < 0).sum(), 'row')} "
                f"({examples(frame.index[positions < 0])}). A Series is matched by its labels. Add those."
            )
        return given.iloc[positions].set_axis(frame.index)
    if np.shape(np.asarray(given, object)) != (len(frame),):
        raise InputError(
            f"{argument} has the shape {np.shape(np.asarray(given, object))}, for {count(len(frame), 'row')}. Pass the "
            "name of a column, or one value for each row."
        )
    return pd.Series(given, frame.index)


def numbers_per_row(given: object, frame: pd.DataFrame, argument: str) -> Array:
    """The same for numbers, of which one may also stand for all the rows."""
    if not isinstance(given, str) and np.asarray(given, object).ndim == 0:
        return np.full(len(frame), float(frames.numbers(given, argument)))
    return frames.numbers(per_row(given, frame, argument), argument)
