"""Values from what `encoding.py` made of them.

Only the kinds listed here are built, and no size is believed. Any exception that is not this package's own means that
the file is damaged.
"""

from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Json, Sparse
from . import shapes
from .archive import Archive
from .columns import Column, column_of_type, objects
from .limits import NESTING
from .scalars import CONTAINERS, SCALARS
from .zones import zone_named


class Decoder:
    """Builds the values in one archive.

    Parameters
    ----------
    records
        What builds each kind of record from its fields.

    Attributes
    ----------
    conversions
        A sentence for each type of column that could not be built as it was.
    """

    def __init__(self, records: Mapping[str, Callable[..., object]], archive: Archive, trusted: bool) -> None:
        self._records = records
        self._unused = dict(enumerate(archive.arrays))
        self._size = archive.size
        self.conversions: list[str] = []
        self._builders: dict[str, Callable[..., object]] = {
            "objects": self._objects,
            "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
            "sparse": self._sparse,
            "distribution": _distribution,
            "frame": _frame,
            "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
            "range index": self._range_index,
            "multi index": pd.MultiIndex.from_arrays,
            "index": _index,
            "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
            "interval": pd.Interval,
            "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
            "geometry": lambda data, ends, crs: shapes.unpacked(data, ends, crs, trusted),
            "zoned": self._zoned,
            "plain": lambda values: values,
            "extension": self._extension,
        }

    def decode(self, value: Json, depth: int = 0) -> Any:
        """Build the value that `Encoder.encode` turned into this JSON."""
        if isinstance(value, list):
            raise ValueError("it has a list where a value belongs")
        if not isinstance(value, dict):
            return value
        ((kind, payload),) = value.items()
        if kind in SCALARS and isinstance(payload, str):
            return SCALARS[kind].from_text(payload)
        if kind == "array":
            if payload not in self._unused:  # an array used many times would multiply the file's size
                raise ValueError(f"array {payload!r} is absent, or is used twice")
            return self._unused.pop(payload)
        if depth >= NESTING:
            raise ValueError(f"its values are nested over {NESTING} deep")
        if not isinstance(payload, list):
            raise ValueError(f"a value of the kind {kind!r} has no parts")
        parts = [self.decode(part, depth + 1) for part in payload]
        if kind in CONTAINERS:
            return CONTAINERS[kind](parts)
        if kind in self._records:
            return self._records[kind](**parts[0])
        return self._builders[kind](*parts)

    def _check_length(self, length: int) -> None:
        """Refuse a length that the file is too small to hold."""
        if length > self._size:
            raise ValueError(f"it claims a length of {length:,}, and holds only {self._size:,} bytes")

    def _objects(self, shape: tuple[int, ...], values: list[object]) -> Array:
        self._check_length(max(shape, default=0))
        return objects(values).reshape(shape)

    def _range_index(self, start: int, stop: int, step: int, name: Hashable) -> pd.RangeIndex:
        self._check_length(len(range(start, stop, step)))
        return pd.RangeIndex(start, stop, step, name=name)

    def _sparse(self, data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Sparse:
        """A CSR matrix with checked indices. Compiled code trusts them, and scipy's own check skips some."""
        rows, columns = shape
        self._check_length(columns)
        is_sound = (
            indices.dtype.kind == indptr.dtype.kind == "i"
            and indptr.shape == (rows + 1,)
            and indptr[0] == 0
            and (indptr[1:] >= indptr[:-1]).all()
            and data.shape == indices.shape == (indptr[-1],)
            and ((indices >= 0) & (indices < columns)).all()
        )
        if not is_sound:
            raise ValueError("the indices of a sparse matrix do not fit its shape")
        return sp.csr_array((data, indices, indptr), shape=shape)

    def _zoned(self, instants: Array, name: str) -> Column:
        """A column of times in a named zone, from their instants in UTC."""
        zone = zone_named(name)
        if zone is None:
            self.conversions.append(f"The time zone {name!r} is unknown, so those times are the same instants in UTC.")
        return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone or "UTC").array

    def _extension(self, values: list[object], name: str) -> Column:
        column = column_of_type(values, name)
        if column is None:
            self.conversions.append(f"The type {name} cannot be built here, so such columns hold plain Python values.")
            return objects(values)
        return column


def _index(values: Column, name: Hashable, frequency: str | None = None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if frequency is not None and isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        with suppress(ValueError):  # a frequency with holidays has no name that says which
            index.freq = frequency
    return index


def _distribution(name: str, arguments: tuple[object, ...], options: dict[str, object]) -> object:
    """One of scipy's continuous distributions, frozen."""
    from scipy import stats

    family = getattr(stats, name)
    if not isinstance(family, stats.rv_continuous):
        raise ValueError(f"{name} is no distribution")
    return family(*arguments, **options)


def _frame(
    index: pd.Index, names: pd.Index, columns: list[Column], geometry: Hashable, attrs: dict[Hashable, object]
) -> pd.DataFrame:
    if not isinstance(index, pd.Index) or not isinstance(names, pd.Index):
        raise ValueError("a table has no labels")
    for values in columns:
        if np.shape(values) != (len(index),):
            raise ValueError(f"a table of {len(index):,} rows has a column of the shape {np.shape(values)}")
    series = {position: pd.Series(values, dtype=values.dtype) for position, values in enumerate(columns)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)
    if geometry is not None:
        import geopandas

        frame = geopandas.GeoDataFrame(frame, geometry=geometry)
    frame.attrs = attrs
    return frame
