"""Geometry as well-known binary, and its CRS as well-known text. Both are checked before compiled code reads them."""

import itertools
import re
import struct

import numpy as np
import shapely
from pandas.api.extensions import ExtensionArray

from .._typing import Array
from ..errors import NeedsTrustError
from .limits import CRS_LENGTH, SHAPE_NESTING

# The codes of well-known binary for the kinds of shape, and the flags that it adds to them.
_POINT = 1
_LINE = 2
_POLYGON = 3
_COLLECTION = 7
_HAS_Z = 0x80000000
_HAS_M = 0x40000000
_HAS_SRID = 0x20000000
_INTEGER_LAYOUTS = {0: ">I", 1: "<I"}  # by a shape's first byte, which tells its byte order
# PROJ opens the files that a CRS names. A bare name is one of its own; a path could be anything.
_NAMED_PATH = re.compile(
    r"""\binit\s*=|(?:grids|file|model)\s*=\s*(?:""[^"]*?|[^\s"]*?)[/\\]"""
    r"""|PARAMETERFILE\s*[\[(]\s*"(?:[^"]|"")*"\s*,\s*"(?:[^"]|"")*?[/\\]""",
    re.IGNORECASE,
)


def check_binary(blob: bytes) -> None:
    """Refuse a shape that claims more than it has, or is nested so deeply that GEOS would overflow the stack."""
    position = 0
    unread = [1]  # how many shapes each open collection still has
    while unread:
        if not unread[-1]:
            unread.pop()
            continue
        unread[-1] -= 1
        position, parts = _skip_shape(blob, position)
        if parts:
            unread.append(parts)
        if len(unread) > SHAPE_NESTING:
            raise ValueError(f"a geometry is nested over {SHAPE_NESTING} deep")
    if position != len(blob):
        raise ValueError(f"a geometry of {len(blob):,} bytes claims {position:,}")


def _skip_shape(blob: bytes, position: int) -> tuple[int, int]:
    """The position after one shape, or after a collection's header; and the number of that collection's parts."""
    layout = _INTEGER_LAYOUTS[blob[position]]
    (code,) = struct.unpack_from(layout, blob, position + 1)
    position += 9 if code & _HAS_SRID else 5
    kind = code & ~(_HAS_Z | _HAS_M | _HAS_SRID)
    if not _POINT <= kind <= _COLLECTION:
        raise ValueError(f"a geometry has the unknown type {kind}")
    vertex_bytes = 16
    if code & _HAS_Z:
        vertex_bytes += 8
    if code & _HAS_M:
        vertex_bytes += 8
    if kind == _POINT:
        return position + vertex_bytes, 0
    (number,) = struct.unpack_from(layout, blob, position)
    position += 4
    if kind == _LINE:
        return position + number * vertex_bytes, 0
    if kind != _POLYGON:
        return position, number
    for _ in range(number):
        position += 4 + vertex_bytes * struct.unpack_from(layout, blob, position)[0]
    return position, 0


def shape_from_text(text: str) -> shapely.Geometry:
    """One shape from its well-known binary in hexadecimal."""
    blob = bytes.fromhex(text)
    check_binary(blob)
    return shapely.from_wkb(blob)


def packed(shapes: Array) -> tuple[Array, Array]:
    """The shapes' bytes end to end, and where each begins and the last ends. A missing shape has none."""
    blobs = [blob or b"" for blob in shapely.to_wkb(shapes)]
    for position in np.flatnonzero(shapely.get_type_id(shapes) >= shapely.GeometryType.GEOMETRYCOLLECTION):
        check_binary(blobs[position])
    return np.frombuffer(b"".join(blobs), np.uint8), np.cumsum([0, *map(len, blobs)])


def unpacked(data: Array, ends: Array, crs: str | None, trusted: bool) -> ExtensionArray:
    """A geometry column from what `packed` gives."""
    import geopandas
    import pyproj

    if data.dtype != np.uint8 or ends[0] != 0 or ends[-1] != len(data) or (ends[1:] < ends[:-1]).any():
        raise ValueError("the geometries do not fill their array")
    whole = data.tobytes()
    blobs = np.empty(len(ends) - 1, object)
    for row, (start, stop) in enumerate(itertools.pairwise(ends.tolist())):
        if stop > start:
            blobs[row] = whole[start:stop]
            check_binary(blobs[row])
    if crs is not None and len(crs) > CRS_LENGTH:
        raise ValueError(f"its CRS has {len(crs):,} characters")
    if crs is not None and not trusted and _NAMED_PATH.search(crs):
        raise NeedsTrustError("Its CRS names another file to read. If you trust both, pass trusted=True.")
    return geopandas.GeoSeries(shapely.from_wkb(blobs), crs=None if crs is None else pyproj.CRS.from_wkt(crs)).array
