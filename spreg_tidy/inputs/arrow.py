"""Tables of polars and pyarrow as pandas frames. Neither library is imported until one of its tables arrives."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, InputTypeError, require

HAS_NO_LABELS = "has_no_labels"  # in the `attrs` of a frame whose index only counts its rows
_TABLES = {
    "polars": {"DataFrame", "LazyFrame"},
    "pyarrow": {"Table", "RecordBatch"},
    "geopandas": {"ArrowTable"},  # what `GeoDataFrame.to_arrow` returns
}


def _library_of(data: object) -> str | None:
    """The name of the library whose table this is, if it is one of those above."""
    for kind in type(data).__mro__:
        library = kind.__module__.partition(".")[0]
        if kind.__name__ in _TABLES.get(library, ()):
            return library
    return None


def is_table(data: object) -> bool:
    """Whether this is a table of polars or pyarrow."""
    return _library_of(data) is not None


def to_pandas(table: Any, name: str) -> pd.DataFrame:
    """The table as a DataFrame or, if its metadata marks a geometry, as a GeoDataFrame."""
    frame = _from_polars(table, name) if _library_of(table) == "polars" else _from_arrow(table, name)
    if isinstance(frame.index, pd.RangeIndex):
        # Arrow keeps such an index of pandas only as a note, which stays as it was when the rows are sorted.
        frame = frame.reset_index(drop=True)
        frame.attrs[HAS_NO_LABELS] = True
    return frame


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert a table of polars or pyarrow, as every model does.

    Parameters
    ----------
    table
        A polars DataFrame or LazyFrame, or a pyarrow Table or RecordBatch.

    Returns
    -------
    DataFrame
        It is a GeoDataFrame if the table's metadata marks a geometry.
    """
    if not is_table(table):
        raise InputTypeError(f"A {type(table).__name__} is no table of polars or pyarrow. Pass one of those.")
    return to_pandas(table, "The table")


def _from_polars(table: Any, name: str) -> pd.DataFrame:
    """Convert column by column, since polars' own `to_pandas` needs pyarrow and rounds large integers beside nulls."""
    import polars

    if isinstance(table, polars.LazyFrame):
        try:
            table = table.collect()
        except (polars.exceptions.PolarsError, OSError) as error:
            raise InputError(
                f"{name} is a polars LazyFrame whose query fails ({error}). Correct it until its collect() works."
            ) from None
    if any(_is_geoarrow(kind) for kind in table.dtypes):
        require("pyarrow", "dev")
        return _from_arrow(table.to_arrow(), name)
    columns = {column.name: _polars_column(column) for column in table.get_columns()}
    return pd.DataFrame(columns)


def _is_geoarrow(kind: Any) -> bool:
    """Whether a type of polars is one of GeoArrow's, which only the versions with extension types keep."""
    return hasattr(kind, "ext_name") and kind.ext_name().startswith("geoarrow.")


def _polars_column(column: Any) -> pd.Series:
    """One column of polars, in the type that pandas has for such values."""
    import polars

    kind = column.dtype
    if kind == polars.Enum:
        return pd.Series(pd.Categorical(column.to_list(), categories=kind.categories.to_list(), ordered=True))
    if kind == polars.Categorical:
        # Polars numbers these levels as it meets them. Sorting keeps the reference level free of the rows' order.
        return pd.Series(pd.Categorical(column.to_list()))
    if kind == polars.Boolean and column.null_count():
        return pd.Series(pd.array(column.to_list(), dtype="boolean"))
    if kind.is_integer() and column.null_count():
        values = column.fill_null(0).to_numpy(writable=True)
        return pd.Series(pd.arrays.IntegerArray(values, column.is_null().to_numpy(writable=True)))
    if kind == polars.Datetime and kind.time_zone is not None:
        return pd.Series(column.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(kind.time_zone)
    if kind.is_nested():
        return pd.Series(column.to_list(), dtype=np.dtype(object))
    if kind == polars.Date:
        return pd.Series(column.to_numpy().astype("datetime64[ms]"))
    return pd.Series(column.to_numpy())


def _from_arrow(table: Any, name: str) -> pd.DataFrame:
    """Convert a table of pyarrow. One that came from pandas gets its index back, if that was stored as a column."""
    import pyarrow

    table = pyarrow.table(table)
    try:
        geometries = _geometries(table)
    except Exception as error:  # the parsers of JSON, WKB and the CRS each have errors of their own
        raise InputError(
            f"{name}'s metadata marks a geometry that cannot be read ({error}). Build a GeoDataFrame from it "
            "yourself, or drop that column and pass coords= or ready-made weights."
        ) from None
    frame = table.drop_columns(list(geometries)).to_pandas(date_as_object=False)
    for label, column in zip(table.column_names, table.columns, strict=True):
        is_whole = pyarrow.types.is_integer(column.type) or pyarrow.types.is_boolean(column.type)
        if is_whole and column.null_count and list(frame.columns).count(label) == 1:
            frame[label] = pd.array(column.to_pylist(), dtype=_nullable(str(column.type)))
    if not geometries:
        return frame

    import geopandas

    for label in sorted(geometries, key=table.column_names.index):
        position = min(table.column_names.index(label), frame.shape[1])
        frame.insert(position, label, geometries[label])
    return geopandas.GeoDataFrame(frame, geometry=next(iter(geometries)))


def _nullable(arrow_type: str) -> str:
    """The name of pandas' type that holds nulls beside the values of this type, such as Int64 for int64."""
    return "boolean" if arrow_type == "bool" else arrow_type.replace("u", "U").replace("int", "Int")


def _geometries(table: Any) -> dict[str, Any]:
    """The columns that GeoArrow's or GeoParquet's metadata marks as geometry, with the main one first."""
    geoparquet = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    described = geoparquet.get("columns", {})
    main = geoparquet.get("primary_column", "geometry")
    found = {}
    for field in sorted(table.schema, key=lambda field: field.name != main):
        if field.name in described:
            found[field.name] = _from_geoparquet(table, field, described[field.name])
        elif _extension_name(field).startswith("geoarrow."):
            found[field.name] = _from_geoarrow(table[field.name], field)
    return found


def _extension_name(field: Any) -> str:
    """The name of a field's extension type, whether or not pyarrow knows that type."""
    written = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", written)


def _from_geoarrow(column: Any, field: Any) -> Any:
    """The geometries of a column whose field has a GeoArrow type."""
    import geopandas
    import pyarrow

    alone = pyarrow.table([column], schema=pyarrow.schema([field]))
    return geopandas.GeoDataFrame.from_arrow(alone).geometry.array


def _from_geoparquet(table: Any, field: Any, description: Mapping[str, Any]) -> Any:
    """The geometries of a column that GeoParquet describes. In that format an absent CRS is longitude and latitude."""
    import geopandas

    marked = field.with_metadata({"ARROW:extension:name": f"geoarrow.{description['encoding'].lower()}"})
    shapes = geopandas.GeoSeries(_from_geoarrow(table[field.name], marked))
    return shapes.set_crs(description.get("crs", "OGC:CRS84"), allow_override=True).array
