"""GAL and GWT files, as GeoDa, R and libpysal write them. A KWT file is a GWT file of kernel weights.

libpysal's readers are not used, since `read_gwt` loses the islands, and `read_gal` turns the id 007 into 7.
"""

import codecs
import textwrap
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Sparse
from ..errors import InputError, count
from .frames import whole_numbers

GAL_AND_GWT = (".gal", ".gwt", ".kwt")
MOST_UNNAMED = 1_000_000  # islands that a GWT file's header may count beyond the units that its links name
_Line = tuple[int, list[str]]  # a line's number and its words
_Link = tuple[int, str, str, float]  # line, unit, neighbour, weight


def read_weights_file(path: Path) -> tuple[Sparse, pd.Index, int]:
    """The links, their ids as text, and the number of units that the header declares.

    A GWT file lists only links, so it may declare more units than it names: the rest are islands.
    """
    lines = _lines(path)
    number, header = next(lines, (1, []))
    is_long_form = len(header) > 1 and header[0] in ("0", "1")
    size = header[1] if is_long_form else " ".join(header)
    if not _is_count(size):
        raise _fault(path, number, f"the header is {_quoted(header)}, not 'n' or '0 n name id'")
    if path.suffix.lower() == ".gal":
        ids, links = _gal(path, lines)
        most_unnamed = 0
    else:
        ids, links = _gwt(path, lines, int(size))
        most_unnamed = MOST_UNNAMED
    if not 0 <= int(size) - len(ids) <= most_unnamed:
        doubt = " (if that line is a link, the header is missing)" if len(header) == 3 else ""
        raise _fault(path, number, f"the header says {size} units, but the file has {count(len(ids), 'unit')}{doubt}")
    return _matrix(path, ids, links), pd.Index(ids, dtype=object), int(size)


def _matrix(path: Path, ids: list[str], links: list[_Link]) -> Sparse:
    """The links as a sparse matrix in the order of `ids`. Unknown neighbours and repeated links are refused."""
    position = {name: k for k, name in enumerate(ids)}
    seen = set()
    for number, unit, neighbour, _ in links:
        if neighbour not in position:
            raise _fault(path, number, f"the neighbour {neighbour!r} has no record of its own")
        if (unit, neighbour) in seen:
            raise _fault(path, number, f"the link from {unit!r} to {neighbour!r} is there twice")
        seen.add((unit, neighbour))
    rows = np.array([position[unit] for _, unit, _, _ in links], int)
    columns = np.array([position[neighbour] for _, _, neighbour, _ in links], int)
    weights = [weight for _, _, _, weight in links]
    return sp.csr_array((weights, (rows, columns)), shape=(len(ids), len(ids)))


def _is_count(word: str) -> bool:
    return word.isdecimal() and len(word) < 19


def _quoted(words: list[str]) -> str:
    """The start of a line, quoted for a message."""
    return repr(textwrap.shorten(" ".join(word[:40] for word in words[:40]), 100, placeholder=" ..."))


def _fault(path: Path, number: int, what: str) -> InputError:
    return InputError(f"{path.name}, line {number}: {what}. Correct that line, or write the file again.")


def read_text(path: Path) -> str:
    """The text of a weights file, in whichever of the usual encodings it has."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"The weights file {str(path)!r} cannot be read: {error.strerror}.") from None
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # Ids that this guess garbles will not match the data's, which is an error in its turn.
        text = raw.decode("cp1252", errors="replace")
    return text.rstrip("\x1a")


def _lines(path: Path) -> Iterator[_Line]:
    """The lines that are not blank, numbered and split."""
    for number, line in enumerate(read_text(path).splitlines(), 1):
        if line.strip():
            yield number, [word.strip('"') for word in line.split()]


def _gal(path: Path, lines: Iterator[_Line]) -> tuple[list[str], list[_Link]]:
    """The ids and links of a GAL file, in which a line with an id and a count precedes a line of neighbours."""
    ids: dict[str, None] = {}
    links = []
    for number, words in lines:
        if len(words) != 2 or not _is_count(words[1]):
            raise _fault(path, number, f"{_quoted(words)} is not an id and a number of neighbours")
        unit = words[0]
        size = int(words[1])
        if unit in ids:
            raise _fault(path, number, f"the id {unit!r} has a second record")
        ids[unit] = None
        if not size:
            continue
        number, neighbours = next(lines, (number, []))
        if len(neighbours) != size:
            raise _fault(path, number, f"{unit!r} should have {size} neighbours, but has {len(neighbours)}")
        links += [(number, unit, neighbour, 1.0) for neighbour in neighbours]
    return list(ids), links


def _gwt(path: Path, lines: Iterator[_Line], size: int) -> tuple[list[str], list[_Link]]:
    """The ids and links of a GWT file, in which each line has two ids and a weight."""
    links = []
    for number, words in lines:
        try:
            unit, neighbour, weight = words
            links.append((number, unit, neighbour, float(weight)))
        except ValueError:
            raise _fault(path, number, f"{_quoted(words)} is not two ids and a weight") from None
    units = [unit for _, unit, _, _ in links]
    neighbours = [neighbour for _, _, neighbour, _ in links]
    ids = list(dict.fromkeys(units + neighbours))
    numbers = whole_numbers(pd.Index(ids))
    if numbers is not None and numbers.max(initial=0) <= size:  # a list of links need not be in the units' order
        ids.sort(key=int)
    return ids, links
