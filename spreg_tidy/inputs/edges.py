"""Tables with a row for each link, as matrices of weights."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, check_choice, count, examples, warn
from . import frames
from .separators import separator_hint

END_NAMES = (
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("from", "to"),
    ("source", "target"),
    ("i", "j"),
    ("origin", "destination"),
    ("from_id", "to_id"),
    ("src", "dst"),
    ("row", "col"),
)
WEIGHT_NAMES = ("weight", "weights", "w", "wij", "w_ij")


@dataclass(frozen=True)
class EdgeOptions:
    """How to read a table of edges. `weights.from_edges` explains the fields, and None leaves one to the evidence."""

    focal: Hashable = None
    neighbor: Hashable = None
    weight: Hashable = None
    symmetric: bool | None = None
    duplicates: str | None = None
    ids: Iterable[Hashable] | None = None

    def __post_init__(self) -> None:
        check_choice("duplicates", self.duplicates, ("once", "sum", None))
        if not isinstance(self.symmetric, bool | np.bool_ | None):
            raise InputError(f"symmetric={self.symmetric!r} is not a switch. Pass True or False.")
        if (self.focal is None) != (self.neighbor is None) or (self.focal is not None and self.focal == self.neighbor):
            raise InputError("focal= and neighbor= name the two ends of a link. Pass two different columns, or none.")


def end_columns(frame: pd.DataFrame) -> list[tuple[Hashable, Hashable]]:
    """The pairs of columns, or of levels of the index, whose names say that they are the ends of links."""
    known = {_plain_name(label): label for label in [*frame.index.names, *frame.columns]}
    return [(known[start], known[end]) for start, end in END_NAMES if start in known and end in known]


def _plain_name(label: Hashable) -> str:
    return str(label).strip().lower()


def read_edges(frame: pd.DataFrame, options: EdgeOptions, name: str) -> tuple[Sparse, pd.Index]:
    """The matrix of the links that a table lists, and the ids of its rows and columns."""
    ends = _chosen_ends(frame, options, name)
    if not len(frame):
        raise InputError(f"{name} is a table of edges without rows, so it links nothing. Give it a row for each link.")
    focal, neighbor = (frames.column_or_level(frame, end, name) for end in ends)
    is_blank = frames.blank(focal) | frames.blank(neighbor)
    advice = "A link needs both ends. Drop those rows, and name any islands with weights.from_edges(..., ids=)"
    frames.refuse_rows(frame.index, is_blank, f"{name} lacks an id", advice)
    positions, ids = _numbered(pd.Index([*focal, *neighbor]), options.ids, name)
    links = pd.DataFrame({"i": positions[: len(frame)], "j": positions[len(frame) :]})
    links["weight"] = _weights(frame, ends, options.weight, name)
    links = links[links["weight"] != 0]  # such a row only names its units, as libpysal does for an island
    links = _without_repeats(links, ids, options.duplicates, name)
    if _is_symmetric(links, options.symmetric, name):
        links = _both_ways(links, ids, name)
    entries = (links["weight"].to_numpy(), (links["i"].to_numpy(), links["j"].to_numpy()))
    return sp.csr_array(entries, shape=(len(ids), len(ids))), ids


def _chosen_ends(frame: pd.DataFrame, options: EdgeOptions, name: str) -> tuple[Hashable, Hashable]:
    """The columns that hold the two ends of each link."""
    if options.focal is not None:
        return options.focal, options.neighbor
    found = end_columns(frame)
    if len(found) == 1:
        return found[0]
    advice = "Name the two columns with weights.from_edges(..., focal=, neighbor=)."
    if found:
        raise InputError(f"{name} has several pairs of columns that could hold its links: {examples(found)}. {advice}")
    hint = separator_hint(frame.columns)
    usual = ", ".join(f"{start}/{end}" for start, end in END_NAMES[:1] + END_NAMES[2:5])
    raise InputError(
        f"{name} has {count(len(frame), 'row')} and the columns {examples(frame.columns)}, so it is neither a square "
        f"matrix with the same ids on both sides nor a table of edges with a header such as {usual}. {hint or advice}"
    )


def _numbered(ends: pd.Index, given: Iterable[Hashable] | None, name: str) -> tuple[Array, pd.Index]:
    """The position of each end among the units, and the units' ids. Whole numbers stand in their own order."""
    positions, ids = pd.factorize(ends)
    if ids.inferred_type.startswith("mixed"):  # one column may hold 7 where the other holds "7"
        positions, ids = pd.factorize(frames.as_text(ends))
    if given is not None:
        every = _given_ids(given)
        found = frames.locate(ids, every)
        if (found < 0).any():
            raise InputError(
                f"{name} links {count((found < 0).sum(), 'unit')} ({examples(ids[found < 0])}) that ids= lacks. It "
                f"has {examples(every)}. List every unit there, spelled as in the edges."
            )
        return found[positions], every
    numbers = frames.whole_numbers(ids)
    if numbers is None:
        return positions, ids
    ordered, rank = np.unique(numbers, return_inverse=True)
    return rank[positions], pd.Index(ordered)


def _given_ids(given: Iterable[Hashable]) -> pd.Index:
    """The argument `ids=` as an index."""
    if np.ndim(given) != 1:  # type: ignore[arg-type]
        raise InputError(f"ids= is a {type(given).__name__}, which lists no units in order. Pass, say, data.index.")
    ids = pd.Index(np.asarray(given, object).tolist())
    frames.refuse_duplicates(ids, "ids=", "List each unit once.")
    return ids


def _weights(frame: pd.DataFrame, ends: tuple[Hashable, Hashable], chosen: Hashable, name: str) -> Array:
    """The weight of each link, which is 1 unless a column gives it."""
    if chosen is False:
        return np.ones(len(frame))
    if chosen is None:
        others = [label for label in frame.columns if label not in ends and not str(label).startswith("Unnamed: ")]
        named = [label for label in others if _plain_name(label) in WEIGHT_NAMES]
        if len(named) > 1:
            raise InputError(
                f"{name} has several columns of weights ({examples(named)}). Choose one with "
                "weights.from_edges(..., weight=)."
            )
        if not named:
            _warn_of_unused_numbers(frame[others], name)
            return np.ones(len(frame))
        chosen = named[0]
    values = frames.numbers(frames.column(frame, chosen, name), f"The column {chosen!r} of {name}")
    is_bad = np.isnan(values) | (values < 0)
    frames.refuse_rows(frame.index, is_bad, f"{name} has a missing or negative weight", "Make each 0 or more")
    return values


def _holds_numbers(values: pd.Series) -> bool:
    """Whether most of a column is numbers, which from a file come as text."""
    return bool(pd.to_numeric(values.head(100).astype(str), errors="coerce").notna().mean() > 0.5)


def _warn_of_unused_numbers(others: pd.DataFrame, name: str) -> None:
    numeric = [label for label, values in others.items() if _holds_numbers(values)]
    if numeric:
        warn(
            f"{name} has no column called 'weight', so each link weighs 1 and {examples(numeric)} was not used. "
            f"Pass weights.from_edges(..., weight={numeric[0]!r}) to use it, or weight=False if that is right.",
            DataWarning,
        )


def _described(links: pd.DataFrame, ids: pd.Index) -> str:
    """The number of these links, with examples, for a message."""
    pairs = links[["i", "j"]].drop_duplicates()
    shown = zip(ids[pairs["i"]].tolist(), ids[pairs["j"]].tolist(), strict=True)
    return f"{count(len(pairs), 'link')} ({examples(shown, 3)})"


def _without_repeats(links: pd.DataFrame, ids: pd.Index, duplicates: str | None, name: str) -> pd.DataFrame:
    """The links with one row for each ordered pair of units."""
    is_repeat = links.duplicated(["i", "j"])
    if not is_repeat.any():
        return links
    if duplicates == "sum":
        return links.groupby(["i", "j"], as_index=False).sum()
    conflicts = links[is_repeat & ~links.duplicated()]
    if len(conflicts):
        raise InputError(
            f"{name} repeats {_described(conflicts, ids)} with different weights. Keep one row for each link, or "
            "add them up with weights.from_edges(..., duplicates='sum')."
        )
    if duplicates is None:
        warn(
            f"{name} repeats {_described(links[is_repeat], ids)}, and each was counted once. Pass "
            "weights.from_edges(..., duplicates='once') if that is right, or duplicates='sum' to add them up.",
            DataWarning,
        )
    return links[~is_repeat]


def _reversed(links: pd.DataFrame) -> pd.DataFrame:
    return links.rename(columns={"i": "j", "j": "i"})


def _is_symmetric(links: pd.DataFrame, symmetric: bool | None, name: str) -> bool:
    """Whether a row stands for the link in both directions. Where the table leaves that open, this warns."""
    if symmetric is not None:
        return symmetric
    between = links[links["i"] != links["j"]]
    mutual = len(between.merge(_reversed(between), on=["i", "j"]))
    if mutual == len(between):
        return False
    if not mutual:
        warn(
            f"{name} lists no link in both directions, so each row was taken to link its two units both ways. Pass "
            "weights.from_edges(..., symmetric=True) if that is right, or symmetric=False if the links run one way.",
            DataWarning,
        )
        return True
    are_nearest = between["i"].value_counts().nunique() == 1 and between["j"].isin(between["i"]).all()
    if not are_nearest:
        warn(
            f"{name} lists {len(between) - mutual:,} of its {len(between):,} links in one direction only, and they "
            "were left so. Pass weights.from_edges(..., symmetric=False) if that is right, or symmetric=True to add "
            "the way back.",
            DataWarning,
        )
    return False


def _both_ways(links: pd.DataFrame, ids: pd.Index, name: str) -> pd.DataFrame:
    """The links together with their reverses."""
    both = pd.concat([links, _reversed(links)], ignore_index=True).drop_duplicates()
    conflicts = both[both.duplicated(["i", "j"]) & (both["i"] < both["j"])]
    if len(conflicts):
        raise InputError(
            f"{name} gives {_described(conflicts, ids)} another weight in each direction, so it cannot be "
            "symmetric. Make the two agree, or pass symmetric=False."
        )
    return both
