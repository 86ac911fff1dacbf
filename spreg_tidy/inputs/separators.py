"""The separators of text tables, and the signs that a table was read with the wrong one."""

from collections.abc import Hashable, Iterable

SEPARATORS = (",", ";", "\t", "|")
SPACES = r"\s+"


def separator_of(header: str) -> str:
    """The separator that a header line holds most often or, if it holds none, the pattern for spaces."""
    commonest = max(SEPARATORS, key=header.count)
    return commonest if commonest in header else SPACES


def separator_hint(columns: Iterable[Hashable], wanted: Hashable = None) -> str | None:
    """Advice for a table that has a whole header for a column's name: its only column, or one that holds `wanted`."""
    names = [str(column) for column in columns if column != "geometry"]
    for name in names:
        separator = separator_of(name)
        words = name.split() if separator == SPACES else name.split(separator)
        holds_wanted = str(wanted) in [word.strip("\"' ") for word in words]
        if separator == SPACES:  # spaces are common within a single name, and so is a comma before one
            is_header = len(names) == 1 and (holds_wanted or wanted is None)
        elif separator == "," and ", " in name:
            is_header = len(names) == 1
        else:
            is_header = len(names) == 1 or holds_wanted
        if is_header and len(words) > 1:
            in_polars = " " if separator == SPACES else separator
            return (
                f"It has a column called {name[:80]!r}, so it seems to have been read with the wrong separator. Read "
                f"it again with sep={separator!r} (in polars, separator={in_polars!r})."
            )
    return None
