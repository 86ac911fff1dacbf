"""Python, numpy and pandas values as JSON, with their arrays set aside.

Anything but None, a boolean, text or a finite number becomes `{kind: payload}`. The payload is a scalar's text, an
array's number, or a list of encoded parts. `decoding.py` builds each kind from those parts.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from pandas.api.extensions import ExtensionArray

from .._typing import Array, Json
from . import shapes
from .columns import Column, column_of_type, is_same_column, objects
from .limits import WRITTEN_NESTING
from .scalars import CONTAINERS, SCALARS
from .zones import name_of_zone

Parts = tuple[str, list[object]]  # a kind, and the values from which it is built
_MOST_BITS = 10_000  # of an integer, since Python refuses to read much longer ones


class UnstorableError(Exception):
    """The format has no kind for a value."""


@dataclasses.dataclass(frozen=True)
class _Cells:
    """The values of a column or an index, which are converted if they cannot be stored as they are."""

    label: str
    values: Column


@dataclasses.dataclass(frozen=True)
class _Cell:
    """One value, which becomes text if it cannot be stored as it is."""

    label: str
    value: object


@dataclasses.dataclass(frozen=True)
class _Levels:
    """A factor's levels. Converted, two of them could become one, so the whole column is converted instead."""

    index: pd.Index


class Encoder:
    """Turns values into JSON.

    Parameters
    ----------
    records
        The dataclasses that may be stored, field by field, under their kinds.

    Attributes
    ----------
    arrays
        Those that were set aside.
    conversions
        For each column or index that could not be stored as it was, what became of it.
    """

    def __init__(self, records: Mapping[str, Callable[..., object]]) -> None:
        self._kinds = {record: kind for kind, record in records.items()}
        self._ancestors: list[int] = []  # the identities of the values being encoded, the outermost first
        self._label = ""
        self.arrays: list[Array] = []
        self.conversions: dict[str, str] = {}

    def encode(self, value: object) -> Json:
        """The value as JSON. Its arrays are added to `arrays`, and stand in the JSON by number."""
        if value is None or type(value) in (str, bool):
            return value
        if isinstance(value, _Cells):
            return self._encode_cells(value)
        if isinstance(value, _Cell):
            return self._encode_cell(value)
        if isinstance(value, np.generic):
            value = _python_value(value)
        if isinstance(value, bool):
            return value
        if isinstance(value, str):
            return str.__str__(value)
        if isinstance(value, int) and value.bit_length() <= _MOST_BITS:
            return int(value)
        if isinstance(value, float) and math.isfinite(value):
            return float(value)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return self._set_aside(value)
        return _encode_scalar(value) or self._encode_parts(value)

    def _set_aside(self, array: Array) -> dict[str, int]:
        if isinstance(array, np.ma.MaskedArray):
            raise UnstorableError("a masked array")
        self.arrays.append(array)
        return {"array": len(self.arrays) - 1}

    def _encode_parts(self, value: object) -> dict[str, list[Json]]:
        if len(self._ancestors) >= WRITTEN_NESTING or id(value) in self._ancestors:
            raise UnstorableError(
                f"a {type(value).__name__} that holds itself or is nested over {WRITTEN_NESTING} deep"
            )
        self._ancestors.append(id(value))
        try:
            kind, parts = self._parts(value)
            return {kind: [self.encode(part) for part in parts]}
        finally:
            self._ancestors.pop()

    def _attempt(self, value: object) -> Json:
        """Encode a value, and leave no arrays behind if that fails."""
        before = len(self.arrays)
        try:
            return self.encode(value)
        except UnstorableError:
            del self.arrays[before:]
            raise

    def _encode_cells(self, cells: _Cells) -> Json:
        self._label = cells.label
        try:
            return self._attempt(cells.values)
        except UnstorableError:
            self.conversions[cells.label] = "plain Python values"
            converted = objects([_Cell(cells.label, value) for value in _listed(cells.values)])
            return self.encode(pd.arrays.NumpyExtensionArray(converted))

    def _encode_cell(self, cell: _Cell) -> Json:
        try:
            return self._attempt(cell.value)
        except UnstorableError:
            if isinstance(cell.value, np.floating):
                self.conversions[cell.label] = "64-bit numbers"
                return self.encode(float(cell.value))
            self.conversions[cell.label] = "text"
            return _as_text(cell.value)

    def _parts(self, value: Any) -> Parts:
        """The kind of a compound value, and the values from which it is built."""
        if isinstance(value, np.ndarray):
            return "objects", [value.shape, list(np.asarray(value).astype(object).ravel())]
        for kind, cls in CONTAINERS.items():
            if isinstance(value, cls):
                return kind, list(value)  # type: ignore[call-overload]
        if type(value) in self._kinds:
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
            return self._kinds[type(value)], [fields]
        if isinstance(value, range):
            return "list", list(value)
        if isinstance(value, Mapping):
            return "dict", [list(value), list(value.values())]
        if sp.issparse(value) and value.format == "csr" and value.ndim == 2:
            return "sparse", [value.data, value.indices, value.indptr, value.shape]
        if _is_named_distribution(value):
            return "distribution", [value.dist.name, value.args, value.kwds]
        if isinstance(value, ExtensionArray):
            return self._column_parts(value)
        return _pandas_parts(value)

    def _column_parts(self, values: ExtensionArray) -> Parts:
        """The kind and the parts of one of pandas' arrays."""
        if isinstance(values, pd.Categorical):
            return "categorical", [values.codes, _Levels(values.categories), values.ordered]
        if values.dtype.name == "geometry":
            geometries = np.array(values, dtype=object)
            if (shapely.get_type_id(geometries) == shapely.GeometryType.LINEARRING).any():
                self.conversions[self._label] = "geometry whose bare rings are closed lines"
            try:
                data, ends = shapes.packed(geometries)
                crs = None if values.crs is None else values.crs.to_wkt()
                return "geometry", [data, ends, crs]
            except ValueError as error:
                raise UnstorableError(str(error)) from None
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            zone = name_of_zone(values)
            if zone is None:
                self.conversions[self._label] = "the same instants in UTC"
            return "zoned", [values.tz_convert(None).to_numpy(), zone or "UTC"]
        if type(values) is pd.arrays.NumpyExtensionArray or isinstance(values.dtype, np.dtype):
            return "plain", [np.asarray(values)]
        cells = _listed(values)
        name = str(values.dtype)
        if not isinstance(values.dtype, pd.StringDtype) and not is_same_column(column_of_type(cells, name), values):
            raise UnstorableError(f"a column of type {name}")
        return "extension", [cells, name]


def _pandas_parts(value: object) -> Parts:
    """The kind and the parts of a frame, a series, an index, a period or an interval."""
    if isinstance(value, pd.DataFrame):
        columns = [_Cells(f"the column {name!r}", values.array) for name, values in value.items()]
        geometry = getattr(value, "active_geometry_name", None) if type(value) is not pd.DataFrame else None
        if geometry not in value.columns:
            geometry = None
        attrs = {_Cell("attrs", key): _Cell("attrs", entry) for key, entry in value.attrs.items()}
        return "frame", [value.index, value.columns, columns, geometry, attrs]
    if isinstance(value, pd.Series):
        return "series", [value.array, value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "range index", [value.start, value.stop, value.step, _Cell("an index's name", value.name)]
    if isinstance(value, pd.MultiIndex):
        return "multi index", [[value.get_level_values(level) for level in range(value.nlevels)]]
    if isinstance(value, pd.Index):
        frequency = value.freqstr if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        return "index", [_Cells("the labels", value.array), _Cell("an index's name", value.name), frequency]
    if isinstance(value, _Levels):
        return "index", [value.index.array, None]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    raise UnstorableError(f"a {type(value).__name__}")


def _listed(values: Column) -> list[object]:
    """The elements of an array, or their text if Python has no such values, as for Arrow's dates beyond 9999."""
    try:
        return list(values)
    except (OverflowError, ValueError):
        return list(values.astype("large_string[pyarrow]"))


def _python_value(value: np.generic) -> object:
    """A numpy scalar as Python's own, or as pandas' if it is a time."""
    if value.dtype.kind not in "mM":
        return value.item()
    try:
        return pd.Timestamp(value) if value.dtype.kind == "M" else pd.Timedelta(value)
    except (ValueError, OverflowError):
        raise UnstorableError(f"the time {value}") from None


def _encode_scalar(value: object) -> dict[str, str] | None:
    """A value of one of the kinds in `SCALARS` as its kind and its text, or None for any other."""
    for kind, scalar in SCALARS.items():
        if isinstance(value, scalar.cls):
            try:
                text = scalar.to_text(value)
                restored = scalar.from_text(text)
            except (ValueError, OverflowError, NotImplementedError):
                raise UnstorableError(f"a {type(value).__name__} that is out of range") from None
            if _has_changed(kind, value, restored):
                raise UnstorableError(f"a {type(value).__name__} that would change")
            return {kind: text}
    return None


def _has_changed(kind: str, value: Any, restored: Any) -> bool:
    """Whether storing changed a value: a time loses a zone without a fixed offset, and a ring becomes a line."""
    if kind == "time":
        return value.tzinfo is not None and restored.tzinfo is None
    return kind == "shape" and restored.geom_type != value.geom_type


def _is_named_distribution(value: Any) -> bool:
    """Whether this is one of scipy's own continuous distributions, frozen."""
    if type(value).__name__ != "rv_continuous_frozen":
        return False
    from scipy import stats

    return type(getattr(stats, str(value.dist.name), None)) is type(value.dist)


def _as_text(value: object) -> str:
    try:
        return str(value)
    except Exception:  # it is the user's own object
        return f"<{type(value).__name__}>"
