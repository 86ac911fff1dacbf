"""Which unit of a graph each row of a frame is.

Ids such as names or postal codes can only be labels. Ids that merely count the units, from 0 or from 1, may be labels,
positions, or labels shifted by one. Where those rival matches differ, geometry decides if it can, and a warning names
`match=` if it cannot.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from ..linalg.sparse import same_matrix, submatrix
from . import frames, link_shapes
from .arrow import HAS_NO_LABELS
from .geometry import Places
from .link_geography import Geography, Misfit
from .weights import Graph

MATCHES = ("auto", "label", "position")
LARGE = 20_000  # with more rows, weights that nearly fit the map are not worth building again to compare
BY_COLUMN = "by the column"
_FROM_ONE = "by id − 1"
_FROM_ZERO = "by id + 1"
_ADVICE = {
    "by label": "match='label'",
    "by position": "match='position'",
    _FROM_ONE: "add 1 to the index and pass match='label'",
    _FROM_ZERO: "subtract 1 from the index and pass match='label'",
    "by row number": "give the rows the index 0, 1, 2, … and pass match='label'",
}


@dataclass(frozen=True)
class Match:
    """One way to pair the rows with a graph's units.

    Attributes
    ----------
    how
        Its name, for messages and for the summary.
    graph, positions
        The graph, with any unnamed islands given the ids that this match needs, and its unit for each row.
    shift
        How much a unit's id exceeds its row's label, where ids are read as labels.
    doubt
        A warning, if the match may be wrong.
    has_long_links
        Whether the links are about as long as links drawn at random.
    """

    how: str
    graph: Graph
    positions: Array
    shift: int = 0
    doubt: str | None = None
    has_long_links: bool = False

    def differs(self, other: "Match") -> bool:
        """Whether two matches give different links among the rows. Mirror images of a lattice do not."""
        if self.graph is other.graph and np.array_equal(self.positions, other.positions):
            return False
        ours = submatrix(self.graph.links, self.positions)
        return not same_matrix(ours, submatrix(other.graph.links, other.positions))

    def under(self, labels: pd.Index) -> Graph:
        """The graph with the data's labels for ids, which needs no matching again."""
        remark = "; links not geographic" if self.has_long_links else ""
        if len(self.graph) == len(labels):
            links = submatrix(self.graph.links, self.positions)
            return Graph(links, labels, matched=self.how + remark, doubt=self.doubt)
        graph = self.graph.shifted(-self.shift)
        return replace(graph, matched=f"{self.how}, {len(labels):,} of {len(graph):,}{remark}", doubt=self.doubt)


def match_rows(
    graph: Graph, labels: pd.Index, places: Places | None, match: str, name: str, labelled: bool = True
) -> Match:
    """Pair the rows with the graph's units. `labelled` is False for plain arrays, whose rows have only positions."""
    graph = graph.for_rows(labels, labelled, name)
    return _Matcher(graph, labels, places, name).choose(match, labelled)


def match_by_column(graph: Graph, data: pd.DataFrame, name: str) -> Graph | None:
    """The graph among the rows, if they have no labels of their own and a column holds the graph's ids.

    That is the only way in which a polars table can name its rows. In a frame of pandas, ids that count the units are
    left to `match_rows`, since its index holds them too, and any column that counts the rows would by chance.
    """
    labels = data.index
    if graph.ids is None or labels.name is not None or not labels.equals(pd.RangeIndex(len(data))):
        return None
    counts_units = graph.numbers is not None and graph.numbers.max(initial=0) <= 2 * max(len(graph), len(data))
    has_no_labels = bool(data.attrs.get(HAS_NO_LABELS))
    if not has_no_labels and (counts_units or (graph.locate(labels) >= 0).all()):
        return None
    found = {}
    for column, values in data.items():
        is_plain = values.dtype.kind in "iufO" and values.dtype.name != "geometry"
        if is_plain and pd.api.types.infer_dtype(values) != "mixed" and values.is_unique:
            ids = pd.Index(values.tolist())
            if 2 * (graph.locate(ids) >= 0).sum() > len(ids):
                found[column] = ids
    if not found and has_no_labels and len(graph.completed()) > len(data):
        raise InputError(
            f"{name} has {len(graph):,} units, and the table has {len(data):,} rows with no labels and no column of "
            "its ids, so they could be any of those units. Add that column."
        )
    if not found:
        return None
    column, ids = next(iter(found.items()))
    if not all(frames.as_text(other).equals(frames.as_text(ids)) for other in found.values()):
        raise InputError(
            f"The columns {examples(found)} each hold ids of {name}, and they differ, so it is unclear which row is "
            "which unit. Drop the others, or make the right one the index of a pandas frame."
        )
    try:
        match = match_rows(graph, ids, None, "label", name)
    except InputError as error:
        raise InputError(f"{error} The labels were taken from the column {column!r}.") from None
    if counts_units and not ids.is_monotonic_increasing:
        warn(
            f"The column {column!r} was taken to hold the ids of {name}. If it only ranks the rows, and they are in "
            f"the order of {name}, pass match='position'.",
            DataWarning,
        )
    return Graph(submatrix(match.graph.links, match.positions), labels, matched=f"{BY_COLUMN} {column!r}")


class _Matcher:
    """Lists the possible matches of one graph to one frame, and chooses among them."""

    def __init__(self, graph: Graph, labels: pd.Index, places: Places | None, name: str) -> None:
        self._graph = graph
        self._labels = labels
        self._places = places if places is not None and places.present.sum() > 2 else None
        self._name = name
        self._misfits: dict[str, Misfit] = {}

    def choose(self, match: str, labelled: bool) -> Match:
        """The match that `match=` asks for, with any doubt about it."""
        if match != "auto":
            return self._as_requested(match)
        if not labelled:
            return self._for_arrays()
        if self._graph.ids is None:
            return self._for_bare_matrix()
        if not self._rivals:
            raise self._unmatched()
        winner = self._winner(self._rivals)
        if winner is None and self._by_label is None and not self._may_be_positional():
            raise self._unmatched()
        chosen = winner or self._rivals[0]
        ambiguity = self._ambiguity(chosen) if winner is None else None
        doubt = self._warning_of_changed_rows(chosen, is_explicit=False) or ambiguity
        return self._noting_long_links(replace(chosen, doubt=doubt))

    def _noting_long_links(self, match: Match) -> Match:
        """Mark links that ignore geography. Weights may do so, so the summary shows it and there is no warning."""
        return replace(match, has_long_links=self._geography is not None and self._misfit(match).share > 0.75)

    # The rival matches.

    def _by_ids(self, how: str, wanted: pd.Index, shift: int = 0) -> Match | None:
        """The match that gives each row the unit with its `wanted` id, if the graph has them all."""
        graph = self._graph.naming(wanted)
        positions = graph.locate(wanted)
        return Match(how, graph, positions, shift) if (positions >= 0).all() else None

    @cached_property
    def _by_label(self) -> Match | None:
        return self._by_ids("by label", self._labels)

    @cached_property
    def _by_position(self) -> Match | None:
        graph = self._graph.completed()
        return Match("by position", graph, np.arange(len(graph))) if len(graph) == len(self._labels) else None

    @cached_property
    def _numbers(self) -> pd.Index | None:
        """The labels, if they are whole numbers."""
        numbers = frames.whole_numbers(self._labels)
        return None if numbers is None else pd.Index(numbers)

    @cached_property
    def _rivals(self) -> list[Match]:
        """The matches that are possible and that differ, the likeliest first."""
        starts = self._graph.possible_starts
        found = [self._by_label]
        if 1 in starts and self._numbers is not None:
            from_one = self._by_ids(_FROM_ONE, self._numbers + 1, 1)
            # A label 0 that only an unnamed island could bear is more likely to be unit 1.
            zero_is_unknown = 0 in self._numbers and self._graph.locate(pd.Index([0]))[0] < 0
            if zero_is_unknown:
                found.insert(0, from_one)
            else:
                found.append(from_one)
        if starts == [0] and self._by_position is not None:
            found.append(self._by_ids("by row number", pd.RangeIndex(len(self._labels))))
        if starts:
            found.append(self._by_position)
        if starts == [0] and self._numbers is not None and self._by_label is None:
            found.append(self._by_ids(_FROM_ZERO, self._numbers - 1, -1))

        distinct: list[Match] = []
        for rival in found:
            if rival is not None and all(rival.differs(other) for other in distinct):
                is_position = rival.how == "by row number" and not rival.differs(self._by_position or rival)
                distinct.append(replace(rival, how="by position") if is_position else rival)
        return distinct

    def _may_be_positional(self) -> bool:
        """Whether an index that the ids do not cover is another numbering of the rows, and not a damaged one."""
        if self._rivals[0].shift:
            return True
        if self._graph.possible_starts != [0]:  # libpysal counts from 0 when it is given no ids
            return False
        shared = self._graph.locate(self._labels) >= 0
        is_shifted = self._numbers is not None and self._numbers.min() == 1 and self._numbers.max() == len(shared)
        return not shared.any() or is_shifted or self._labels.is_monotonic_increasing

    # What geometry says.

    @cached_property
    def _completed(self) -> Graph:
        """The graph with its unnamed islands, under their numbers or else under the labels that it lacks."""
        return self._graph.completed() if self._graph.possible_starts else self._graph.naming(self._labels)

    @cached_property
    def _geography(self) -> Geography | None:
        if self._places is None:
            return None
        graph = self._completed
        whole = len(graph) < 3 * len(self._labels) or not self._rivals
        units = np.arange(len(graph)) if whole else self._in_completed(self._rivals[0])
        return Geography(graph.links, self._places, np.sort(units))

    def _in_completed(self, match: Match) -> Array:
        """The match's positions in the completed graph. An island that it named may take any free island's place."""
        completed = self._completed
        if match.graph.ids is None or match.graph is completed:
            return match.positions
        positions = completed.locate(match.graph.ids[match.positions])
        free = np.setdiff1d(np.flatnonzero(np.diff(completed.links.indptr) == 0), positions)
        positions[positions < 0] = free[: (positions < 0).sum()]
        return positions

    def _misfit(self, match: Match) -> Misfit:
        assert self._geography is not None
        if match.how not in self._misfits:
            self._misfits[match.how] = self._geography.misfit(self._in_completed(match))
        return self._misfits[match.how]

    def _winner(self, rivals: list[Match]) -> Match | None:
        """The match that geometry proves right, if there is one."""
        if self._geography is None or self._has_one_wrong_label():
            return None
        for match in rivals:
            others = [self._misfit(other) for other in rivals if other is not match]
            if self._misfit(match).is_geographic and all(map(self._misfit(match).beats, others)):
                return match
        return None

    def _has_one_wrong_label(self) -> bool:
        """Whether the labels are the ids in order, but for a few that are unknown: mistyped, most likely."""
        positions = self._graph.locate(self._labels)
        known = np.flatnonzero(positions >= 0)
        in_place = len(known) > 0 and (positions[known] == known).all()
        return self._by_label is None and in_place and not self._labels.is_monotonic_increasing

    def _warning_of_changed_rows(self, match: Match, is_explicit: bool) -> str | None:
        """A warning if geometry shows that the rows were changed after the weights were built."""
        if self._geography is None or not self._misfit(match).share > 0:
            return None
        if len(match.graph) == len(self._labels):
            return self._warning_of_reordered_rows(match, is_explicit)
        return self._warning_of_dropped_rows(match, is_explicit)

    def _warning_of_reordered_rows(self, match: Match, is_explicit: bool) -> str | None:
        """A warning if the graph is that of these very places in another order."""
        assert self._places is not None
        share = self._misfit(match).share
        if share < 0.1 and len(self._labels) > LARGE:
            return None
        links = submatrix(match.graph.links, match.positions)
        seems_reordered = link_shapes.is_renumbered_map(links, self._places, loosely=share > 0.1)
        if not seems_reordered and share > 0.25 and not is_explicit:
            seems_reordered = link_shapes.resembles_contiguity(links, self._places)
        if not seems_reordered:
            return None
        return (
            f"Matched {match.how}, {self._name} links units that lie far apart, yet it has the shape of "
            "weights made from these very places. It seems that rows were reordered and relabelled after it "
            "was built, which makes the fit wrong. Build it again from this frame."
        )

    def _warning_of_dropped_rows(self, match: Match, is_explicit: bool) -> str | None:
        """A warning if the rows are matched to the first units of a larger graph, and seem to belong to others."""
        assert self._geography is not None
        share = self._misfit(match).share
        sequence = match.graph.counting_order
        if sequence is None or not np.array_equal(match.positions, sequence[: len(self._labels)]):
            return None
        row = None if match.graph.unnamed else self._geography.first_displaced_row(self._sequence(match))
        facts = f"{self._name} has {count(len(match.graph), 'unit')} for {count(len(self._labels), 'row')}, and"
        advice = "Keep the index that the frame had when the weights were built, or build them again from this frame."
        if row is not None:
            return (
                f"{facts} from about the label {self._labels[row]} on it links units that lie far apart. It seems "
                f"that rows were dropped and the index was reset, which makes the fit wrong. {advice}"
            )
        links = match.graph.links
        if not is_explicit and (link_shapes.is_lattice(links) or (share > 0.25 and link_shapes.is_map_like(links))):
            return (
                f"{facts} it links units that lie far apart. If rows were dropped and the index was reset, the fit is "
                f"wrong. {advice} If the links are not geographic, pass match='label'."
            )
        return None

    def _sequence(self, match: Match) -> Array:
        """The units of the completed graph in the order of their ids."""
        order = match.graph.counting_order
        assert order is not None
        return self._in_completed(replace(match, positions=order))

    # The cases.

    def _as_requested(self, match: str) -> Match:
        """The match by label or by position that the user named, with a warning if geometry speaks against it."""
        chosen = self._by_label if match == "label" else self._by_position
        if chosen is None:
            raise self._unmatched() if match == "label" else self._wrong_size()
        others = [rival for rival in self._rivals if rival.differs(chosen)]
        winner = self._winner([chosen, *others])
        if winner is None or winner is chosen:
            return replace(chosen, doubt=self._warning_of_changed_rows(chosen, is_explicit=True))
        doubt = (
            f"With match={match!r}, {self._name} links units that lie far apart, while matched {winner.how} it links "
            "near ones. Leave out match= to let the geometry decide."
        )
        return replace(chosen, doubt=doubt)

    def _for_arrays(self) -> Match:
        """The match for plain arrays, whose rows have positions only."""
        if self._by_position is not None:
            return self._by_position
        if self._graph.ids is None or self._by_label is None:
            raise self._wrong_size()
        doubt = (
            f"{self._name} has {count(len(self._graph), 'unit')} and the arrays have {count(len(self._labels), 'row')}"
            ", which were taken for the units with the ids 0, 1, 2, …. Pass match='label' if that is right. "
            "Otherwise cut the weights to size, or pass a frame indexed by their ids."
        )
        return replace(self._by_label, doubt=doubt)

    def _for_bare_matrix(self) -> Match:
        """The match for a matrix without ids, which is by position unless geometry refutes that."""
        chosen = self._by_position
        if chosen is None:
            raise self._wrong_size()
        rivals = [rival for rival in self._rivals if rival.differs(chosen)]
        winner = self._winner([chosen, *rivals]) if rivals else None
        if winner is not None and winner is not chosen:
            raise InputError(
                f"A bare matrix is matched by position, but matching {self._name} by position links far-apart "
                "places, while taking the index for its row numbers links near ones. The rows were reordered after "
                f"it was built: sort them by their index, or {_advice(winner)}."
            )
        return self._noting_long_links(replace(chosen, doubt=self._warning_of_changed_rows(chosen, is_explicit=False)))

    def _ambiguity(self, chosen: Match) -> str | None:
        """A warning that other matches are as plausible as the chosen one."""
        others = [rival for rival in self._rivals if rival is not chosen]
        if self._labels.name is not None and chosen.how == "by label":  # a named index is not pandas' count from 0
            others = [rival for rival in others if not rival.shift]
        if not others and chosen.how != _FROM_ONE:
            return None
        start = f"The ids of {self._name} count the units, and the rows were matched {chosen.how}"
        if chosen.how == _FROM_ONE:
            start += ", since the ids start at 1 and the index does not"
        evidence = "There is no geometry to" if self._places is None else "The geometry cannot"
        if not others:
            confirmed = chosen
            if self._by_position is not None and not chosen.differs(self._by_position):
                confirmed = self._by_position
            return (
                f"{start}. {evidence} confirm it. If that is right, {_advice(confirmed)}; "
                "if a column holds the ids, make it the index."
            )
        options = "; ".join(f"to match {rival.how}, {_advice(rival)}" for rival in [chosen, *others])
        return f"{start}, but matching them {others[0].how} gives other links. {evidence} decide: {options}."

    # Refusals.

    def _wrong_size(self) -> InputError:
        size = len(self._graph) + self._graph.unnamed
        return InputError(
            f"{self._name} is a {size:,} × {size:,} matrix, but the data has {count(len(self._labels), 'row')}, so "
            "they cannot be matched by position. Cut it to size, or pass weights with ids (libpysal's "
            "Graph.from_sparse takes them) and a frame that is indexed by those ids."
        )

    def _unmatched(self) -> InputError:
        ids = pd.RangeIndex(len(self._graph)) if self._graph.ids is None else self._graph.ids
        absent = self._labels[self._graph.locate(self._labels) < 0]
        advice = "Set the frame's index to the column that holds those ids, or build the weights from this frame."
        if self._by_position is not None:
            advice += " If the rows are in the order of the weights, pass match='position'."
        if self._by_position is None:
            advice += " If they are islands that a table of edges omits, pass weights.from_edges(..., ids=)."
        stripped = {str(value).lstrip("0") for value in ids}
        if any(str(value).lstrip("0") in stripped for value in absent[:100]):
            advice = "They differ by leading zeros: spell both alike, as with index.astype(str).str.zfill(5)."
        return InputError(
            f"{self._name} lacks {count(len(absent), 'label')} of the data's index ({examples(absent)}). "
            f"It has {count(len(ids), 'id')} ({examples(ids)}). {advice}"
        )


def _advice(match: Match) -> str:
    """How the user can ask for this match."""
    advice = _ADVICE[match.how]
    return f"pass {advice}" if advice.startswith("match=") else advice
