"""Columns of pandas' extension types, which are stored as a list of values and the name of their type."""

import ast
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._typing import Array

Column: TypeAlias = ExtensionArray | Array

_DECIMAL = re.compile(r"decimal(32|64|128|256)\((\d+), (-?\d+)\)\[pyarrow\]")
_SPARSE = re.compile(r"Sparse\[(bool|object|(?:u?int|float|complex)\d+), (?:np\.\w+\()?(.{1,100}?)\)?\]")


def objects(values: Sequence[object]) -> Array:
    """An array with one element for each value, even if the values are lists."""
    return np.fromiter(values, object, len(values))


def column_of_type(values: Sequence[object], name: str) -> Column | None:
    """The values as an array of the type so named, or None if that type cannot be built here."""
    if name == "str" and int(pd.__version__.split(".")[0]) < 3:  # pandas 2 holds such text as objects
        return objects(values)
    for build in (_sparse, _by_name, _arrow):
        with suppress(ImportError, ArithmeticError, NotImplementedError, KeyError, TypeError, ValueError, SyntaxError):
            column = build(values, name)
            if column is not None:
                return column
    return None


def is_same_column(rebuilt: ExtensionArray | None, original: ExtensionArray) -> bool:
    """Whether nothing was lost, such as nanoseconds or the difference between NaN and a missing value."""
    if rebuilt is None:
        return False
    if isinstance(original.dtype, pd.ArrowDtype) and rebuilt.dtype == original.dtype:
        return bool(rebuilt.__arrow_array__().equals(original.__arrow_array__()))
    return np.array_equal(np.asarray(pd.isna(rebuilt)), np.asarray(pd.isna(original)))


def _by_name(values: Sequence[object], name: str) -> ExtensionArray | None:
    """The column, if pandas itself knows the type by this name."""
    if "dateutil" in name or name.startswith("Sparse"):  # pandas would open a path, or take any size of item
        return None
    dtype = pd.api.types.pandas_dtype(name)
    return pd.array(values, dtype=dtype) if isinstance(dtype, pd.api.extensions.ExtensionDtype) else None


def _sparse(values: Sequence[object], name: str) -> ExtensionArray | None:
    """The column, if the name is that of a sparse type."""
    found = _SPARSE.fullmatch(name)
    if found is None:
        return None
    fill = np.nan if found[2] == "nan" else ast.literal_eval(found[2])
    return pd.arrays.SparseArray(objects(values).astype(found[1]), fill_value=fill)


def _arrow(values: Sequence[object], name: str) -> ExtensionArray | None:
    """The column, if its type is Arrow's. pandas cannot read such names with parameters, so the values tell it."""
    if not name.endswith("[pyarrow]"):
        return None
    import pyarrow

    kind = None
    if found := _DECIMAL.fullmatch(name):
        kind = getattr(pyarrow, f"decimal{found[1]}")(int(found[2]), int(found[3]))
    array = pyarrow.array([None if value is pd.NA else value for value in values], kind)
    column = pd.arrays.ArrowExtensionArray(array.dictionary_encode() if name.startswith("dictionary") else array)
    return column if str(column.dtype) == name else None
