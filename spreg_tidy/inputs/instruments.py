"""Instruments, which are evaluated once, where `fit` is called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..errors import InputError, count, examples
from . import formula
from .table import Table


@dataclass(frozen=True)
class Instruments:
    """What `instruments=` meant to a fit. Its refits take this, since the caller's variables may have changed.

    Attributes
    ----------
    written
        Column names, or parts of a formula's right side.
    terms, columns
        Those terms, and the units' values of them. Both are None if `lost` names anything.
    lost
        Constants that the terms use, and that a file of format 1 or 2 did not store.
    """

    written: tuple[str, ...]
    terms: formula.Terms | None = None
    columns: Array | None = None
    lost: tuple[str, ...] = ()

    @classmethod
    def read(
        cls, given: "Sequence[str] | str | Instruments", table: Table, scope: Mapping[str, object]
    ) -> "Instruments":
        """Evaluate `instruments=` for the table's units, unless that has been done already."""
        if isinstance(given, Instruments):
            return given
        written = as_terms(given)
        text = right_side(written, table)
        _, terms = formula.parse(text, table.data, scope, response=False, format_1=table.format_1)
        data = table.with_vectors(terms.vectors)
        blank = ~terms.complete(data, "the data")[table.rows]
        if blank.any():
            rows = f"{count(blank.sum(), 'row')} ({examples(table.index[blank])})"
            raise InputError(f"{text.removeprefix('1 + ')} is missing in {rows}. Drop them.")
        terms.learn(data, table.rows)
        return cls(written, terms, terms.matrix(data, table.rows, "the data")[:, 1:])

    def __len__(self) -> int:
        return len(self.written)

    @property
    def borrowed(self) -> dict[str, object]:
        """What the terms took from the caller's scope, by name."""
        return {} if self.terms is None else self.terms.borrowed | self.terms.vectors

    def matrix(self) -> Array:
        """The units' values, with a column for each instrument."""
        if self.columns is None:
            raise InputError(
                f"This fit's instruments use {examples(self.lost)}, which the release that saved it did not store, so "
                "it cannot be fitted again. Define that as it was, and call load(path, trusted=True)."
            )
        return np.array(self.columns)


def as_terms(given: Sequence[str] | str) -> tuple[str, ...]:
    """One term or several, as a tuple. Empty text is no term."""
    if isinstance(given, str):
        return (given,) if given else ()
    return tuple(given)


def right_side(written: Sequence[str], table: Table) -> str:
    """The instruments as the right side of a formula."""
    quoted = [f"Q({name!r})" if name in table.data.columns else name.lstrip("~ ") for name in written]
    return " + ".join(["1", *quoted])
