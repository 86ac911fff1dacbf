"""A sparse Cholesky factor in CHOLMOD's own layout, where runs of columns with one pattern are dense blocks.

cvxopt's way to hand a factor over, `cholmod.getfactor`, destroys it, loses the blocks, and needs four times its memory.
So the factor is read from CHOLMOD's public C structure, to which cvxopt's handle points. Where that does not look as
it should, `getfactor` serves after all.
"""

import ctypes
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from .._typing import Array


class Supernodes(NamedTuple):
    """L for A[order][:, order]. Supernode k has the columns from `columns[k]` to `columns[k + 1]`.

    Attributes
    ----------
    rows, row_starts
        Each supernode's rows in ascending order, of which the first are its own columns, and where they begin.
    values, value_starts
        Each supernode's entries, column by column with a place for every one of its rows, and where they begin.
    owner
        The supernode of each column.
    """

    order: Array
    columns: Array
    row_starts: Array
    rows: Array
    value_starts: Array
    owner: Array
    values: Array


def of_single_columns(order: Array, indptr: Array, indices: Array, data: Array) -> Supernodes:
    """The same from L in CSC form."""
    columns = np.arange(len(order) + 1)
    indptr = indptr.astype(np.int64)
    return Supernodes(order, columns, indptr, indices.astype(np.int64), indptr, columns[:-1], np.array(data))


class _Header(ctypes.Structure):
    """The leading members of `cholmod_factor`, which have been the same since version 2."""

    _fields_ = (
        *[(name, ctypes.c_size_t) for name in ("n", "minor")],
        *[(name, ctypes.c_void_p) for name in ("Perm", "ColCount", "IPerm")],
        ("nzmax", ctypes.c_size_t),
        *[(name, ctypes.c_void_p) for name in ("p", "i", "x", "z", "nz", "next", "prev")],
        *[(name, ctypes.c_size_t) for name in ("nsuper", "ssize", "xsize", "maxcsize", "maxesize")],
        *[(name, ctypes.c_void_p) for name in ("super", "pi", "px", "s")],
    )


_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _header(handle: object, n: int) -> _Header | None:
    """None unless its sizes are those of a supernodal factor of n rows. No pointer is followed before that is so."""
    name = b"CHOLMOD FACTOR D L"
    if type(handle).__name__ != "PyCapsule" or _capsule_name(handle) != name:
        return None
    header = _Header.from_address(_capsule_pointer(handle, name))
    is_supernodal = not (header.p or header.i or header.z) and header.super and header.pi and header.px and header.s
    has_its_sizes = header.n == header.minor == n and 0 < header.nsuper <= n <= header.ssize <= header.xsize <= n * n
    return header if is_supernodal and has_its_sizes else None


def _view(handle: object, address: int, size: int, kind: type) -> Array:
    """An array in the handle's own memory, which keeps the handle alive."""
    interface = {"data": (address, False), "shape": (size,), "typestr": np.dtype(kind).str, "version": 3}
    return np.asarray(SimpleNamespace(__array_interface__=interface, handle=handle))


def stored_entries(handle: object, n: int) -> int:
    """How many numbers the factor of this analysis will hold, or zero if that cannot be told."""
    header = _header(handle, n)
    return 0 if header is None else int(header.xsize)


def read(handle: object, n: int) -> Supernodes | None:
    """The handle's factor, whose values are not copied, or None if it cannot be read."""
    header = _header(handle, n)
    if header is None or not header.x:
        return None

    def integers(address: int, size: int) -> Array:
        return _view(handle, address, size, np.intp).astype(np.int64)

    columns, row_starts, value_starts = (integers(at, header.nsuper + 1) for at in (header.super, header.pi, header.px))
    if (columns[-1], row_starts[-1], value_starts[-1]) != (n, header.ssize, header.xsize):
        return None
    owner = np.repeat(np.arange(header.nsuper), np.diff(columns))
    values = _view(handle, header.x, header.xsize, np.float64)
    rows = integers(header.s, header.ssize)
    return Supernodes(integers(header.Perm, n), columns, row_starts, rows, value_starts, owner, values)
