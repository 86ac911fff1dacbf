"""Data frames and their columns, reduced to the plain types that patsy and numpy handle."""

import difflib
import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

from .._typing import Array
from ..errors import InputError, InputTypeError, count, examples
from . import arrow
from .separators import separator_hint

_NUMBER = re.compile(r"\s*+[-+−(]?[$€£]?\d[\d\s,.'’]*+(e[-+]?\d+)?\s*+[%)€]?\s*+", re.IGNORECASE)
_WHOLE = re.compile(r"0|[1-9][0-9]{0,17}")
_SPELLED_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,19}")
_CODES = 10  # up to this many distinct whole numbers in a text column are taken for category codes


def as_frame(data: object, name: str) -> pd.DataFrame:
    """Take a table of pandas, polars or pyarrow, or a dict of columns, for a DataFrame, and refuse anything else."""
    if isinstance(data, pd.DataFrame):
        return data
    if arrow.is_table(data):
        return arrow.to_pandas(data, name)
    if isinstance(data, dict):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"{name} is not a table ({error}). Give each key a list of one length.") from None
    advice = "For one row, use df.iloc[[i]]." if isinstance(data, pd.Series) else "Convert it to one first."
    kind = type(data).__name__
    raise InputTypeError(f"{name} is a {kind}, not a pandas DataFrame or a polars or pyarrow table. {advice}")


def missing_column(name: Hashable, available: Iterable[Hashable], where: str) -> InputError:
    """The error for a column that is absent, which suggests a similar name if there is one."""
    names = [str(column) for column in available]
    close = [column for column in names if column.lower().strip() == str(name).lower()]
    if not close:
        close = difflib.get_close_matches(str(name), names, 1)
    advice = f"Did you mean {close[0]!r}?" if close else f"Add it, or use one of {examples(names, 12)}."
    advice = separator_hint(names, name) or advice
    return InputError(f"The model needs the column {name!r}, which {where} does not have. {advice}")


def absent_column(name: Hashable, frame: pd.DataFrame, where: str) -> InputError:
    """The same for a frame, whose index may have what is sought."""
    if not levels_among(frame, [name]):
        return missing_column(name, frame.columns, where)
    return InputError(
        f"{name!r} is a level of the index, and here it must be a column. Make it one with reset_index({name!r}), "
        "which entity=, time=, area= and coords= take just as well."
    )


def column(frame: pd.DataFrame, name: Hashable, where: str) -> pd.Series:
    """One column, or an error that names it."""
    if name not in frame.columns:
        raise absent_column(name, frame, where)
    values = frame[name]
    if isinstance(values, pd.DataFrame):
        raise InputError(f"{where} has {values.shape[1]} columns called {name!r}. Rename or drop the extras.")
    return values


def levels_among(frame: pd.DataFrame, names: Iterable[Hashable]) -> list[Hashable]:
    """Those of the names that belong to a level of the index, and to no column."""
    return [name for name in names if name is not None and name not in frame.columns and name in frame.index.names]


def with_levels(frame: pd.DataFrame, names: Iterable[Hashable]) -> pd.DataFrame:
    """The frame, in which any of these names that is a level of its index is a column too."""
    levels = levels_among(frame, names)
    if not levels:
        return frame
    frame = frame.copy(deep=False)
    for name in levels:
        if list(frame.index.names).count(name) > 1:
            raise InputError(f"The index has several levels called {name!r}. Rename or drop the extras.")
        frame[name] = frame.index.get_level_values(name).array
    return frame


def column_or_level(frame: pd.DataFrame, name: Hashable, where: str) -> pd.Series:
    """One column or, if there is none of that name, one level of the index."""
    return column(with_levels(frame, [name]), name, where)


def refuse_rows(labels: pd.Index, is_bad: Array, fault: str, advice: str) -> None:
    """Raise an error that names the marked rows, if there are any."""
    if is_bad.any():
        raise InputError(f"{fault} in {count(is_bad.sum(), 'row')} ({examples(labels[is_bad])}). {advice}.")


def blank(values: pd.Series) -> Array:
    """Mark missing values, and text that is empty."""
    out = values.isna().to_numpy(bool, copy=True)
    if not types.is_numeric_dtype(values) and len(values):
        codes, levels = pd.factorize(values)
        empty = [code for code, level in enumerate(levels) if isinstance(level, str) and not level.strip()]
        out |= np.isin(codes, empty)
    return out


def plain(values: pd.Series, format_1: bool = False) -> pd.Series:
    """A column without blanks as bool, int64, float64, categorical or dates, on a fresh index.

    Types go to pandas as `np.dtype`. Given a class, it switches all user warnings off for a moment, which can become
    lasting when threads overlap.
    """
    values = values.reset_index(drop=True)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = types.infer_dtype(values)
    if kind == "boolean":
        return values.astype(np.dtype(bool))
    if kind == "integer":
        fits = format_1 or not len(values) or -(2**63) <= int(values.min()) <= int(values.max()) < 2**63
        return values.astype(np.dtype(np.int64 if fits else float))
    if kind in ("floating", "decimal", "mixed-integer-float", "empty"):
        return values.astype(np.dtype(float))
    if kind.startswith(("date", "time", "period")):
        return values
    if kind == "complex" or values.dtype.name == "geometry":
        raise InputError(
            f"The column {values.name!r} holds {values.dtype.name} values. Compute a numeric column from it first."
        )
    return _as_categorical(values)


def _as_categorical(values: pd.Series) -> pd.Series:
    """The column as a factor with sorted levels."""
    values = values.astype(np.dtype(object))
    try:
        levels = sorted(values.unique(), key=lambda level: (type(level).__name__, level))
    except TypeError:  # such as the members of an enumeration, which have no order
        levels = sorted(values.unique(), key=str)
    return pd.Series(pd.Categorical(values, categories=pd.Index(levels, dtype=object)), name=values.name)


def refuse_numbers_as_text(values: pd.Series) -> None:
    """Stop a numeric column that was read as text from becoming a factor with a level per row."""
    if isinstance(values.dtype, pd.CategoricalDtype) or types.is_numeric_dtype(values):
        return
    if types.infer_dtype(values) not in ("string", "mixed", "mixed-integer"):
        return
    texts = pd.Index(list(dict.fromkeys(map(str, values.value_counts().index))), np.dtype(object))
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in texts])
    are_codes = numeric.sum() <= _CODES and all(text.strip().isdigit() for text in texts[numeric])
    if numeric.mean() > 0.5 and not are_codes:
        odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
        raise InputError(
            f"The column {values.name!r} holds numbers as text, such as "
            f"{examples(odd if len(odd) else texts, 3)}, and would become a factor with "
            f"{count(len(texts), 'level')}. Convert it (read_csv has decimal=, thousands= and na_values=), "
            f"or write C({values.name}) if it is a factor."
        )


def numbers(values: object, name: str) -> Array:
    """The values as floats, with NaN for blanks. Infinite ones are refused."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            out = values.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            out = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers ({error}). Convert it with pd.to_numeric.") from None
    if np.isinf(out).any():
        rows = np.flatnonzero(np.isinf(out).reshape(len(out), -1).any(axis=1)) if out.ndim else [0]
        labels = values.index[rows] if isinstance(values, pd.Series | pd.DataFrame) else rows
        raise InputError(f"{name} is infinite in rows {examples(labels)}. Correct them, or make them NaN.")
    return out


def refuse_duplicates(labels: pd.Index, what: str, advice: str) -> None:
    if not labels.is_unique:
        repeated = labels[labels.duplicated()].unique()
        raise InputError(
            f"{what} has {count(len(repeated), 'duplicate label')} ({examples(repeated)}), "
            f"so a label does not name one unit. {advice}"
        )


def locate(labels: pd.Index, within: pd.Index) -> Array:
    """Each label's position in `within` (its first, if repeated), or −1. The text "7" matches the number 7."""
    if not len(within) or not len(labels) or (labels.nlevels != within.nlevels and within.nlevels > 1):
        return np.full(len(labels), -1)
    if not within.is_unique:
        first = np.flatnonzero(~within.duplicated())
        found = _locate_among_unique(labels, within[first])
        return np.where(found < 0, -1, first[found])
    return _locate_among_unique(labels, within)


def _locate_among_unique(labels: pd.Index, within: pd.Index) -> Array:
    found = within.get_indexer(labels)
    if (found < 0).all() and _holds_text(labels) != _holds_text(within):
        if within.dtype.kind in "iu" and len(labels) < len(within):  # reading the few is faster than spelling the many
            numbers = [int(label) if _SPELLED_INTEGER.fullmatch(label) else None for label in as_text(labels)]
            return within.get_indexer(pd.Index(numbers, dtype=object)) if any(n is not None for n in numbers) else found
        spelled = within if types.is_string_dtype(within) else as_text(within)
        if spelled.is_unique:
            found = spelled.get_indexer(as_text(labels))
    return found


def _holds_text(labels: pd.Index) -> bool:
    return isinstance(labels[0], str)


def as_text(labels: pd.Index) -> pd.Index:
    """Labels as a file spells them: the number 7.0 is "7"."""
    return pd.Index([_spelling(label) for label in labels], dtype=object)


def _spelling(label: Hashable) -> str:
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    return str(label)


def whole_numbers(labels: pd.Index) -> Array | None:
    """The labels as integers, if each is one or is the plain spelling of one."""
    if types.is_integer_dtype(labels) and not labels.hasnans:
        return labels.to_numpy(np.int64)
    if not len(labels) or not _WHOLE.fullmatch(as_text(labels[:1])[0]):
        return None
    spelled = as_text(labels)
    return spelled.to_numpy().astype(np.int64) if all(map(_WHOLE.fullmatch, spelled)) else None
