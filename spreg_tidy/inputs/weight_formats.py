"""A weights file of any format, as the object that it holds: a matrix, a libpysal graph or a table."""

import io
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, SpregTidyError, examples, require
from .separators import separator_of
from .weight_files import GAL_AND_GWT, read_text

_BY_SUFFIX = {".swm": "swm", ".dbf": "arcgis_dbf", ".dat": "dat", ".wk1": "wk1"}
_BY_FIRST_LINE = {r"list\s*\(.*": "geobugs_text", r"\d+": "stata_text", r"\w+": "arcgis_text"}
_WITHOUT_ISLANDS = ("arcgis_dbf", "arcgis_text", "dat", "wk1")  # these formats hold nothing but the links
TABLES = (".csv", ".tsv", ".txt", ".parquet")
SUFFIXES = (*GAL_AND_GWT, *_BY_SUFFIX, ".mat", ".mtx", *TABLES)


class DirectedEdges(NamedTuple):
    """Links from a format that gives each its direction, and the units' ids if the format lists them all."""

    edges: pd.DataFrame
    ids: list[Any] | None


def load(path: Path, name: str) -> object:
    """What a weights file holds, unless it is a GAL or GWT file."""
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(
            f"{name}={str(path)!r} is neither a rule nor a weights file. Use 'queen', 'rook', weights.KNN(k), "
            f"weights.DistanceBand(d), a libpysal graph, a matrix, or a file that ends in {', '.join(SUFFIXES)}."
        )
    if not path.is_file():
        raise InputError(f"The weights file {str(path)!r} cannot be read: there is no such file. Check the path.")
    try:
        return _load(path, suffix)
    except (SpregTidyError, MemoryError):
        raise
    except Exception as error:  # these readers check little, so a damaged file may fail in any way
        raise InputError(
            f"{path.name} cannot be read as {suffix} weights ({type(error).__name__}: {str(error)[:200]}). Check "
            "that it is whole and has that format, or write it again as a GAL file or a CSV of edges."
        ) from None


def _load(path: Path, suffix: str) -> object:
    if suffix in _BY_SUFFIX:
        return _through_libpysal(path, _BY_SUFFIX[suffix])
    if suffix in (".mat", ".mtx"):
        return _matrix(path, suffix)
    if suffix == ".parquet":
        return _parquet(path)
    text = read_text(path).lstrip()
    first_line = text.partition("\n")[0].strip()
    if suffix == ".txt":
        for pattern, format_name in _BY_FIRST_LINE.items():
            if re.fullmatch(pattern, first_line):
                return _through_libpysal(path, format_name)
    return _delimited(text, separator_of(first_line))


def _through_libpysal(path: Path, format_name: str) -> DirectedEdges:
    """The links that libpysal reads from a file of one of its formats."""
    import libpysal

    file = libpysal.io.open(str(path), "r", format_name)
    try:
        w = file.read()
    finally:
        file.close()
    rows = [
        (unit, neighbour, weight)
        for unit, neighbours in w.neighbors.items()
        for neighbour, weight in zip(neighbours, w.weights[unit], strict=True)
    ]
    # A unit without links is named by a link to itself of weight 0.
    rows += [(unit, unit, 0.0) for unit, neighbours in w.neighbors.items() if not len(neighbours)]
    edges = pd.DataFrame(rows, columns=["focal", "neighbor", "weight"])
    return DirectedEdges(edges, None if format_name in _WITHOUT_ISLANDS else list(w.neighbors))


def _matrix(path: Path, suffix: str) -> object:
    """The bare matrix in a Matrix Market or MATLAB file.

    libpysal reads these with scipy too, but it makes up ids, and takes the first of a MATLAB file's variables.
    """
    import scipy.io

    if suffix == ".mtx":
        return scipy.io.mmread(path)
    variables = {key: value for key, value in scipy.io.loadmat(path).items() if not key.startswith("__")}
    square = [key for key, value in variables.items() if value.ndim == 2 and value.shape[0] == value.shape[1] > 1]
    if len(square) != 1:
        raise InputError(
            f"{path.name} holds the variables {examples(variables)}, of which {len(square)} are square matrices, and "
            "weights are one. Pass the one that you mean, as scipy.io.loadmat(path)[name]."
        )
    return variables[square[0]]


def _parquet(path: Path) -> object:
    """The graph that libpysal wrote to a Parquet file, or else the file's table."""
    parquet = require("pyarrow.parquet", "dev")
    if b"libpysal" not in (parquet.read_schema(path).metadata or {}):
        return parquet.read_table(path)
    import libpysal

    return libpysal.graph.read_parquet(path)


def _delimited(text: str, separator: str) -> pd.DataFrame:
    """The table in a CSV file, all as text, since reading it as numbers would change ids such as 007 and NA."""
    table = pd.read_csv(io.StringIO(text), sep=separator, dtype=np.dtype(object), keep_default_na=False, na_values=[""])
    for label, values in table.items():
        values = values.str.strip()
        has_decimal_commas = separator == ";" and values.str.fullmatch(r"-?\d+(,\d+)?([eE][-+]?\d+)?", na=True).all()
        if has_decimal_commas:
            values = values.str.replace(",", ".")
        if values.str.fullmatch(r"\d+\.0", na=False).all():  # whole numbers that were written as floats
            values = values.str.removesuffix(".0")
        table[label] = values
    return table
