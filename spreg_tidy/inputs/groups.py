"""Random-effect terms and partition factors."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array, Scope
from ..errors import DataWarning, InputError, InputTypeError, count, examples, warn
from . import frames
from .r_syntax import split
from .table import Rows, Table


@dataclass(frozen=True)
class RandomTerm:
    """One independent random effect: a slope, which is "1" for an intercept, for each combination of some factors."""

    slope: str
    factors: tuple[Hashable, ...]

    @property
    def name(self) -> str:
        return f"{self.slope} | {':'.join(map(str, self.factors))}"


def _bare(name: str) -> str:
    """The column within Q('…'), C(…) or factor(…)."""
    quoted = re.fullmatch(r"""Q\((['"])(.*)\1\)|(?:C|factor|as\.factor)\(([\w.]+)\)""", name)
    return (quoted[2] or quoted[3]) if quoted else name


def parse_random(random: object) -> list[RandomTerm]:
    """Terms from `"g"`, `"(1 | a/b)"`, `"(x | g)"` or `"(x - 1 | g)"`, joined by +."""
    if random is None:
        return []
    if isinstance(random, list | tuple) and all(isinstance(part, str) for part in random):
        random = " + ".join(random)
    if not isinstance(random, str):
        raise InputTypeError(f"random is a {type(random).__name__}. Pass text such as '(1 | site) + (x | year)'.")
    text = random.strip().removeprefix("~").strip().replace("||", "|")
    is_one_bare_term = len(split(text, "|")) == 2
    terms = []
    for part in [f"({text})"] if is_one_bare_term else split(text, "+"):
        sides = split(part[1:-1], "|") if part.startswith("(") and part.endswith(")") else ["1", part]
        if len(sides) != 2 or not all(sides):
            raise InputError(f"random has the term {part!r}, which cannot be read. Write it as in '(1 | g)'.")
        slopes = _slopes(sides[0])
        factors: tuple[str, ...] = ()
        for nested in split(sides[1], "/"):
            factors += tuple(_bare(name) for name in split(nested, ":"))
            terms += [RandomTerm(slope, factors) for slope in slopes]
    return list(dict.fromkeys(terms))


def _slopes(written: str) -> list[str]:
    """The slopes to the left of a bar. An intercept comes first, unless `- 1` or `0` removes it."""
    rest, removals = re.subn(r"-\s*1\s*(?=\+|$)", "", written)
    parts = split(rest, "+")
    slopes = [part for part in parts if part not in ("", "0", "1")]
    if removals or "0" in parts:
        return slopes
    return ["1", *slopes]


def _from_formula(written: tuple[str, ...]) -> list[RandomTerm]:
    """In lme4 the effects in one bracket are correlated, and here they are not."""
    terms = []
    for text in written:
        found = parse_random(text)
        if len({term.slope for term in found}) > 1 and "||" not in text:
            warn(
                f"The random effects in {text} are fitted as independent, whereas lme4 would also estimate their "
                f"correlation. Write {text.replace('|', '||')} to say so, and centre the slope's covariate."
            )
        terms += found
    return terms


class Grouping:
    """Declares the columns that random effects and a partition need, and numbers their levels."""

    def __init__(self, table: Table, random: object, partition: object, scope: Scope, *more: RandomTerm) -> None:
        self.terms = list(dict.fromkeys([*more, *parse_random(random), *_from_formula(table.parts.random)]))
        if partition is not None and not isinstance(partition, str):
            raise InputTypeError(f"partition is a {type(partition).__name__}. Pass the name of a column.")
        self.partition: tuple[str, ...] = () if partition is None else (partition,)
        if partition is not None and partition not in (*table.data.columns, *table.data.index.names):
            self.partition = tuple(_bare(name) for name in split(partition.strip().removeprefix("~"), ":"))
        for name in (*self.partition, *[name for term in self.terms for name in term.factors]):
            table.add_labels(name)
        for term in self.terms:
            if term.slope in table.data.columns and frames.plain(table.data[term.slope].dropna()).dtype == "category":
                raise InputError(
                    f"The random slope in ({term.name}) is a factor, and a slope must be a number. For an effect of "
                    f"each of its levels in each group, write (1 | {':'.join(map(str, (*term.factors, term.slope)))})."
                )
            if term.slope != "1":
                table.add_numbers(term.name, term.slope, scope, "random")

    def read(self, table: Table, batches: list[Rows]) -> tuple[Array | None, dict[str, tuple[Array, Array]]]:
        """The partition's codes and each term's codes and slopes, for the batches end to end."""
        random = {}
        for term in self.terms:
            slopes = np.concatenate([table.numbers(term.name, batch, 1.0) for batch in batches])
            random[term.name] = (codes(term.factors, batches), slopes)
        partition = codes(self.partition, batches) if self.partition else None
        return partition, random


def codes(factors: tuple[Hashable, ...], batches: list[Rows]) -> Array:
    """One number for each combination of levels. Later batches may bring levels of their own."""
    combined = np.zeros(sum(len(batch.rows) for batch in batches), np.int64)
    for name in factors:
        known = pd.Index([])
        parts = []
        for batch in batches:
            found, levels = pd.factorize(batch.labels(name).astype(np.dtype(object)))
            levels = pd.Index(list(levels))
            place = frames.locate(levels, known)
            unseen = levels[place < 0]
            _warn_of_lost_zeros(name, unseen, known)
            place[place < 0] = len(known) + np.arange(len(unseen))
            if len(unseen):
                known = known.append(unseen) if len(known) else unseen
            parts.append(place[found])
        combined = pd.factorize(combined * len(known) + np.concatenate(parts))[0]
    return combined


def _warn_of_lost_zeros(name: Hashable, unseen: pd.Index, known: pd.Index) -> None:
    """A CSV file turns the code "03" into 3, which would pass for a new group."""
    if not len(known) or not len(unseen):
        return
    alike = unseen[frames.as_text(unseen).str.lstrip("0").isin(frames.as_text(known).str.lstrip("0"))]
    if len(alike):
        warn(
            f"In newdata, {name!r} has levels ({examples(alike)}) that differ from the fit's only by leading zeros, "
            "and they were taken for new groups. Spell both alike, as with astype(str).str.zfill(5).",
            DataWarning,
        )


def row_labels(table: Table, given: object, name: str) -> Array:
    """One label per observed row, from a column name, a Series, or a value per row."""
    rows = table.rows[table.observed]
    values = frames.column_or_level(table.data, given, "the data") if isinstance(given, str) else given
    if np.asarray(values, object).ndim != 1:
        raise InputTypeError(
            f"{name} is a {type(values).__name__}. Pass a label per row, a column name, or one of its options."
        )
    if isinstance(values, pd.Series) and not values.index.equals(table.data.index):
        frames.refuse_duplicates(values.index, name, "Give one label per row.")
        values = values.reindex(table.data.index)
    labels = np.asarray(values)
    if len(labels) not in (len(table.data), len(rows)):
        raise InputError(
            f"{name} has {count(len(labels), 'label')} for {count(len(table.data), 'row')}. Give one each."
        )
    if len(labels) == len(table.data):
        labels = labels[rows]
    if pd.isna(labels).any():
        raise InputError(f"{name} has no label for {count(pd.isna(labels).sum(), 'observed row')}. Give each one.")
    return labels
