"""Python, numpy and pandas values as JSON, with their arrays set aside.

Anything but None, a boolean, text or a finite number becomes `{kind: payload}`. Decoding builds only
the kinds listed here.
"""

import dataclasses
import datetime
import decimal
import itertools
import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely

from .._typing import Array
from ..errors import InputError

# kind: (class, to text, from text). A subclass comes before its base.
_SCALARS: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "complex": (complex, repr, complex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "na": (type(pd.NA), str, lambda text: pd.NA),
    "nat": (type(pd.NaT), str, lambda text: pd.NaT),
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "shape": (shapely.Geometry, lambda value: value.wkb_hex, shapely.from_wkb),
}
_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set}


@dataclasses.dataclass
class _Column:
    """Stored as its values alone. The name is for the error, if they cannot be."""

    name: Any
    values: Any


class Codec:
    """`records` names the dataclasses that may be stored, field by field, or the functions that now build them."""

    def __init__(self, records: Mapping[str, Callable[..., Any]], arrays: list[Array] | None = None) -> None:
        self._records, self.arrays = records, [] if arrays is None else arrays

    def encode(self, value: Any) -> Any:
        if isinstance(value, _Column):
            try:
                return self.encode(value.values)
            except InputError as error:
                raise InputError(f"in the column {value.name!r}, {error}") from None
        if isinstance(value, np.generic):
            value = pd.Series([value]).iloc[0] if value.dtype.kind in "mM" else value.item()
        if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
            return value
        for kind, (cls, to_text, _) in _SCALARS.items():
            if isinstance(value, cls):
                return {kind: to_text(value)}
        kind, parts = self._parts(value)
        return {kind: parts if isinstance(parts, int) else [self.encode(part) for part in parts]}

    def _parts(self, value: Any) -> tuple[str, Any]:
        """The kind, and the values that `_build` takes."""
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return "objects", [value.shape, list(value.ravel())]
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        for kind, cls in _CONTAINERS.items():
            if isinstance(value, cls):
                return kind, value
        for kind, record in self._records.items():
            if dataclasses.is_dataclass(value) and type(value) is record:
                return kind, [{field.name: getattr(value, field.name) for field in dataclasses.fields(value)}]
        if isinstance(value, range):
            return "list", value
        if isinstance(value, Mapping):
            return "dict", [list(value), list(value.values())]
        if sp.issparse(value):
            return "sparse", [value.data, value.indices, value.indptr, value.shape]
        if hasattr(value, "dist") and hasattr(value, "kwds"):
            return "distribution", [value.dist.name, value.args, value.kwds]
        return self._pandas_parts(value)

    def _pandas_parts(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, pd.DataFrame):
            columns = [_Column(name, values.array) for name, values in value.items()]
            geometry = getattr(value, "active_geometry_name", None) if type(value) is not pd.DataFrame else None
            return "frame", [value.index, value.columns, columns, geometry, value.attrs]
        if isinstance(value, pd.Series):
            return "series", [value.array, value.index, value.name]
        if isinstance(value, pd.RangeIndex):
            return "range index", [value.start, value.stop, value.step, value.name]
        if isinstance(value, pd.MultiIndex):
            return "multi index", [[value.get_level_values(k) for k in range(value.nlevels)]]
        if isinstance(value, pd.Index):
            return "index", [value.array, value.name]
        if isinstance(value, pd.Period):
            return "period", [value.ordinal, value.freqstr]
        if isinstance(value, pd.Interval):
            return "interval", [value.left, value.right, value.closed]
        if isinstance(value, pd.Categorical):
            return "categorical", [value.codes, value.categories, value.ordered]
        if not isinstance(value, pd.api.extensions.ExtensionArray):
            raise InputError(f"a {type(value).__name__} cannot be saved")
        if value.dtype.name == "geometry":
            blobs = [blob or b"" for blob in shapely.to_wkb(np.array(value, dtype=object))]
            data = np.frombuffer(b"".join(blobs), np.uint8)
            return "geometry", [data, np.cumsum([0, *map(len, blobs)]), value.crs and value.crs.to_wkt()]
        if isinstance(value.dtype, pd.DatetimeTZDtype):
            return "zoned", [value.tz_convert(None).to_numpy(), str(value.tz)]
        if type(value) is pd.arrays.NumpyExtensionArray or isinstance(value.dtype, np.dtype):
            return "plain", [np.asarray(value)]
        return "extension", [list(value), str(value.dtype)]

    def decode(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, parts),) = value.items()
        if kind in _SCALARS:
            return _SCALARS[kind][2](parts)
        if kind == "array":
            return self.arrays[parts]
        parts = [self.decode(part) for part in parts]
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](parts)
        return self._records[kind](**parts[0]) if kind in self._records else _BUILDERS[kind](*parts)


def _objects(shape: tuple[int, ...], values: list[Any]) -> Array:
    return np.fromiter(values, object, len(values)).reshape(shape)


def _distribution(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    from scipy import stats

    if not isinstance(family := getattr(stats, name), stats.rv_continuous):
        raise ValueError(f"{name} is no distribution")
    return family(*args, **options)


def _geometry(data: Array, ends: Array, crs: str | None) -> Any:
    import geopandas

    blobs = [data[start:stop].tobytes() or None for start, stop in itertools.pairwise(ends)]
    return geopandas.GeoSeries(shapely.from_wkb(_objects((len(blobs),), blobs)), crs=crs).array


def _extension(values: list[Any], dtype: str) -> Any:
    if dtype == "str" and int(pd.__version__.split(".")[0]) < 3:  # pandas 2 holds such text as objects
        return _objects((len(values),), values)
    return pd.array(values, dtype=dtype)


def _frame(index: pd.Index, names: pd.Index, columns: list[Any], geometry: Any, attrs: dict[Any, Any]) -> pd.DataFrame:
    series = {k: pd.Series(values, dtype=values.dtype) for k, values in enumerate(columns)}
    frame = pd.DataFrame(series, index=pd.RangeIndex(len(index))).set_axis(index).set_axis(names, axis=1)
    if geometry is not None:
        import geopandas

        frame = geopandas.GeoDataFrame(frame, geometry=geometry)
    frame.attrs = attrs
    return frame


def _sparse(data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
    matrix = sp.csr_array((data, indices, indptr), shape=shape)
    matrix.check_format()  # compiled code trusts these indices
    return matrix


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": _objects,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "sparse": _sparse,
    "distribution": _distribution,
    "frame": _frame,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": pd.Interval,
    "categorical": pd.Categorical.from_codes,
    "geometry": _geometry,
    "zoned": lambda values, zone: pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(zone).array,
    "plain": lambda values: values,
    "extension": _extension,
}
