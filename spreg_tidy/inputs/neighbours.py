"""The links among a model's units, and where new units get theirs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import (
    DataWarning,
    InputError,
    IslandWarning,
    NoPlaceError,
    check_choice,
    count,
    examples,
    warn,
    warn_unused,
)
from ..linalg.additions import Additions
from ..linalg.full import is_full
from ..linalg.resolvent import standardized
from ..linalg.sparse import entry_rows, keep_entries, pattern, same_matrix, selector, submatrix
from . import frames, weights
from .contiguity import Queen, Rook, with_default_snap
from .geometry import Places
from .matching import BY_COLUMN, MATCHES, Match, match_by_column, match_rows
from .rules import KNN, LinkRule
from .table import Rows, Table
from .weights import Graph


class Extension(ABC):
    """Raw links among the fit's units and some new ones."""

    base: Sparse  # among the fit's units alone

    @abstractmethod
    def joint(self, new: Array) -> Sparse:
        """Links among the fit's units followed by the chosen new ones."""

    @abstractmethod
    def additions(self) -> Additions:
        """The links of each new unit if it came alone."""


class _GraphExtension(Extension):
    """Links that come ready-made, among the fit's `n` units and then the new ones."""

    def __init__(self, links: Sparse, n: int) -> None:
        self._links = links
        self._n = n
        self.base = submatrix(links, np.arange(n))

    def joint(self, new: Array) -> Sparse:
        return submatrix(self._links, np.r_[np.arange(self._n), self._n + new])

    def additions(self) -> Additions:
        return Additions.from_joint(self._links, self._n)


@dataclass
class _OwnGraphExtension(Extension):
    """Links from the fit's own graph, in which the fit's units and the new ones have these positions."""

    graph: Graph
    base: Sparse
    old: Array
    new: Array
    unit_at: Sparse  # the graph's positions × the fit's units

    def joint(self, new: Array) -> Sparse:
        return submatrix(self.graph.links, np.r_[self.old, self.new[new]])

    def additions(self) -> Additions:
        out, into = (links[self.new] @ self.unit_at for links in (self.graph.links, self.graph.reversed_links))
        return Additions(self.base, out, into)


@dataclass
class _RuleExtension(Extension):
    """Links that a rule makes from the places of the old and the new units."""

    rule: LinkRule
    base: Sparse
    old: Places
    new: Places
    rank: Array

    def joint(self, new: Array) -> Sparse:
        if not len(new):
            return self.base
        rank = np.r_[self.rank[: len(self.old)], self.rank[len(self.old) + new]]
        return self.rule.joint(self.base, self.old, self.new.take(new), rank)

    def additions(self) -> Additions:
        return self.rule.additions(self.base, self.old, self.new, self.rank)


def _rank(labels: pd.Index) -> Array:
    """Each label's position in sorted order, which breaks ties among coincident points."""
    try:
        return np.argsort(labels.argsort(kind="stable"))
    except TypeError:  # labels of mixed types have no order
        return np.arange(len(labels))


def infer_rule(links: Sparse, places: Places, style: str | None) -> LinkRule | None:
    """Queen, rook or k nearest, if one of them gives exactly these weights."""
    if not places.present.all() or not links.nnz:
        return None
    if not same_matrix(standardized(links, style), standardized(pattern(links), style)):
        return None
    candidates: list[LinkRule] = []
    if places.polygonal:  # another program may or may not have closed the hairline gaps
        candidates += [Queen(places.snap_distance), Rook(places.snap_distance), Queen(0.0), Rook(0.0)]
    candidates.append(KNN(int(np.diff(links.indptr).max())))
    return next((rule for rule in dict.fromkeys(candidates) if rule.explains(links, places)), None)


def _warn_of_copies(labels: pd.Index, name: str) -> None:
    if len(labels):
        warn(
            f"Polygons are repeated in {count(len(labels), 'row')} ({examples(labels)}), and {name} "
            "makes those copies each other's neighbours, so an area's lasting differences pass for spatial "
            "dependence. For several rows in an area, pass area= (and time=) to ArealLM or ArealGLM, or fit a panel "
            "(SAR, SEM and the like take entity= and time=). Otherwise keep one row per polygon.",
            DataWarning,
        )


def check_match(match: str, sources: Iterable[Graph | LinkRule]) -> None:
    """Check `match=`, and warn if none of the model's weights needs matching."""
    check_choice("match", match, MATCHES)
    if match != "auto" and not any(isinstance(source, Graph) for source in sources):
        warn_unused(f"match={match!r}", "it concerns ready-made weights, and this model has none")


def choose(w: object, table: Table, name: str = "w") -> Graph | LinkRule:
    """Read `w`, which defaults to queen contiguity for polygons."""
    places = table.all_places
    if w is None:
        if places is None or not places.polygonal:
            raise InputError(
                f"This model needs weights, and only polygons have a default. Pass {name}= a libpysal Graph "
                "or a matrix; for a GeoDataFrame of points, a rule such as weights.KNN(k)."
            )
        return Queen()
    source = weights.read(w, name)
    if isinstance(source, LinkRule) and places is None:
        raise InputError(f"{name}={source!r} needs geometry, and the data has none. Pass a GeoDataFrame.")
    return source


class Neighbours:
    """One weights argument, aligned with the units of a table."""

    def __init__(
        self, source: Graph | LinkRule, table: Table, style: str | None, name: str = "w", match: str = "auto"
    ) -> None:
        check_choice("standardize", style, ("row", "spectral", None))
        labels = table.data.index
        frames.refuse_duplicates(labels, "The data's index", "Give each row its own, as with reset_index().")
        self.style = style
        self.name = name
        self._match = match
        self._labels = labels
        self._labelled = table.labelled
        self._rows = table.rows
        self._places = table.all_places
        self._unit_places = table.places
        self._latest_links: tuple[LinkRule, Sparse] | None = None
        self._all_links: Sparse = None
        if isinstance(source, LinkRule):
            assert table.places is not None
            source = with_default_snap(source, table.places)
            self.links = source.links(table.places, _rank(table.index))
        else:
            if source.matched is None and match == "auto" and table.labelled:
                source = match_by_column(source, table.data, name) or source
            if source.matched is None:  # a saved fit's graph has been matched already
                source = self._matched(source, labels, table.all_places).under(labels)
            positions = source.locate(labels)
            if (positions < 0).any():
                raise InputError(f"{name} lacks the labels {examples(labels[positions < 0])} of the data's index.")
            self._all_links = submatrix(source.links, positions)
            self.links = submatrix(self._all_links, table.rows)
            weights.warn_of_distances(self.links, table.places, name)
        self.source = source

    def _matched(self, graph: Graph, labels: pd.Index, places: Places | None) -> Match:
        match = match_rows(graph, labels, places, self._match, self.name, self._labelled)
        if match.doubt is not None:
            warn(match.doubt, DataWarning)
        return match

    @property
    def facts(self) -> dict[str, str]:
        """How the weights were matched to the rows, for the summary."""
        if not isinstance(self.source, Graph):
            return {}
        return {f"Match of {self.name}": self.source.matched or ""}

    @property
    def notes(self) -> list[str]:
        """Any warning about the match, for the summary."""
        return [self.source.doubt] if isinstance(self.source, Graph) and self.source.doubt else []

    def warn_of_copies(self) -> None:
        """Say so if rows with the same polygon are each other's neighbours, as an area's years would be."""
        if self._places is None or not self._places.polygonal:
            return
        places = self._places.take(self._rows)
        links = self.links
        if is_full(links):  # comparing the two ends of every link would cost far more than finding the copies
            members = selector(places.copies, len(places))
            links = sp.csr_array(links.multiply(members @ members.T))
        rows = entry_rows(links)
        linked = np.unique(rows[places.repeated_pairs(rows, links.indices)])
        _warn_of_copies(self._labels[self._rows[linked]], self.name)

    def warn_of_islands(self, treatment: str) -> None:
        """Warn of units without neighbours. `treatment` says what the model does with them."""
        is_island = np.diff(self.links.indptr) == 0
        islands = self._labels[self._rows[is_island]]
        if len(islands) == len(self._rows):
            raise InputError(f"{self.name} links no two units of the data. Use weights with a longer reach.")
        if len(islands):
            doubt = ""
            if is_island[self.links.indices].any():
                doubt = " Other units link to some of them, as they would if a weights file were cut short."
            warn(
                f"{self.name} has {count(len(islands), 'island')} ({examples(islands)}): units without "
                f"neighbours. They stay in the fit, with {treatment}.{doubt}",
                IslandWarning,
            )

    @cached_property
    def rule(self) -> LinkRule | None:
        """The rule that was given, or the one that reproduces the graph."""
        if isinstance(self.source, LinkRule):
            return self.source
        if not self._places:
            return None
        return infer_rule(self._all_links, self._places, self.style)

    def extend(self, new: Rows, w: object, fresh: bool) -> Extension:
        """Link new units through `w`, else the fit's graph, else its rule.

        `fresh` says that their labels may be some of the fit's, and then mean nothing.
        """
        n = len(self._rows)
        labels = new.index
        given = w is not None
        source = weights.read(w, self.name) if given else self.source
        if not given and not len(labels):
            return _GraphExtension(self.links, n)
        if isinstance(source, Graph) and not given and not source.unnamed:
            found = None if fresh else self._extend_in_own_graph(source, labels)
            if found is not None:
                return found
            rule = self.rule
        elif isinstance(source, Graph):
            if given and source.ids is not None and not source.possible_starts:
                self._require_labels()
            source = source.naming(self._labels.append(labels))
            positions = self._positions(source, new, fresh, given)
            if positions is not None:
                links = submatrix(source.links, positions)
                if given and self._places is not None and new.places is not None:
                    self._warn_of_far_links(links, self._places.take(self._rows).join(new.places))
                return _GraphExtension(links, n)
            rule = None if given else self.rule
        else:
            rule = source
        if rule is None or self._places is None or (new.places is None and len(labels)):
            raise self._unlinked(source, labels, rule, given)
        return self._extend_by_rule(rule, new, given)

    def _require_labels(self) -> None:
        """Refuse further weights with ids if a column named the fit's rows, whose labels are then mere positions."""
        if isinstance(self.source, Graph) and (self.source.matched or "").startswith(BY_COLUMN):
            raise NoPlaceError(
                f"The fit's rows were matched to {self.name} {self.source.matched}, which serves for fitting alone. To "
                "link new units by their ids, make that column the index of the data and of newdata, as with "
                "to_pandas().set_index(), and fit again."
            )

    @cached_property
    def _in_own_graph(self) -> tuple[Array, Sparse]:
        """The positions of the fit's units in its graph, and the graph's positions × the fit's units."""
        assert isinstance(self.source, Graph)
        positions = self.source.locate(self._labels[self._rows])
        return positions, selector(positions, len(self.source)).T.tocsr()

    def _extend_in_own_graph(self, graph: Graph, labels: pd.Index) -> Extension | None:
        """None unless each label is the id of a further unit there."""
        if graph.ids is None:
            return None
        old, unit_at = self._in_own_graph
        new = graph.locate(labels)
        if (new < 0).any() or len(np.unique(new)) < len(new) or (unit_at.indptr[new + 1] > unit_at.indptr[new]).any():
            return None
        return _OwnGraphExtension(graph, self.links, old, new, unit_at)

    @cached_property
    def _unit_rank(self) -> Array:
        return _rank(self._labels[self._rows])

    @cached_property
    def _pattern(self) -> Sparse:
        return pattern(self.links)

    def gives_fitted_weights(self, links: Sparse) -> bool:
        """Whether these are links of an `Extension` that give the fit's own W, so that its factorisations serve."""
        return links is self.links or links is vars(self).get("_pattern")

    def _links_by(self, rule: LinkRule, given: bool) -> Sparse:
        """The links among the fit's units under its own rule, the one that reproduces its graph, or another."""
        if isinstance(self.source, LinkRule) and rule == self.source:
            return self.links
        if not given and len(self._labels) == len(self._rows):
            return self._pattern
        latest = self._latest_links  # another thread may replace it at any moment
        if latest is None or latest[0] != rule:
            assert self._unit_places is not None
            links = rule.links(self._unit_places, self._unit_rank)
            latest = (rule, self.links if same_matrix(links, self.links, rtol=0.0) else links)
            self._latest_links = latest if type(rule).__module__.startswith("spreg_tidy.") else None  # those are frozen
        return latest[1]

    def _extend_by_rule(self, rule: LinkRule, new: Rows, given: bool) -> Extension:
        """Link new units by their places. `given` says that the rule was passed with them, and is not the fit's."""
        n = len(self._rows)
        old = self._unit_places
        assert old is not None
        labels = new.index
        rule = with_default_snap(rule, old)
        new_places = new.places if new.places is not None else old.take(np.arange(0))
        if not new_places.present.all():
            raise InputError(f"New units without geometry cannot be linked by {rule!r}. Drop those rows.")
        rank = np.r_[self._unit_rank, n + _rank(labels)]
        if new_places.polygonal:
            original = new_places.copies
            copies = np.flatnonzero(original != np.arange(len(original)))
            _warn_of_copies(labels[np.union1d(copies, original[copies])], self.name)
        return _RuleExtension(rule, self._links_by(rule, given), old, new_places, rank)

    def _positions(self, graph: Graph, new: Rows, fresh: bool, given: bool) -> Array | None:
        """The graph's positions for the fit's units and the new ones, if it covers them all."""
        n = len(self._rows)
        options = []
        by_label = None
        if (graph.ids is not None or given) and not fresh:
            by_label = self._by_label(graph, new)
            options.append(by_label)
        if given:
            if graph.possible_starts == [1] and not fresh:
                options.append(self._by_label(graph.shifted(-1), new))
            by_position = self._by_position(graph, new, fresh)
            positional = graph.ids is None or not self._labelled or self._match == "position"
            options = by_position + options if positional else options + by_position
        possible = [option for option in options if option is not None]

        fitted = standardized(self.links, "row")
        for option in possible:
            if same_matrix(standardized(submatrix(graph.links, option[:n]), "row"), fitted):
                return option
        # Other links among the fit's units are believed where labels say so, or where most are the same.
        has_labels = by_label is not None and graph.ids is not None and self._labelled
        labels_hold = has_labels and (not graph.possible_starts or self._match == "label")
        shared = [pattern(self.links).multiply(pattern(submatrix(graph.links, option[:n]))).nnz for option in possible]
        if possible and 2 * max(shared) >= self.links.nnz and not labels_hold:
            return possible[int(np.argmax(shared))]
        if has_labels:
            return by_label
        if possible:
            raise InputError(
                f"Matched by position, the {self.name} passed has few of the fit's own links, so its rows are in "
                "another order. Put the data's rows first and then newdata's, or pass a graph with ids."
            )
        return None

    def _by_label(self, graph: Graph, new: Rows) -> Array | None:
        """The graph's positions for the fit's units and the new ones, if each has an id of its own there."""
        positions = np.r_[graph.locate(self._labels[self._rows]), graph.locate(new.index)]
        return positions if (positions >= 0).all() and len(np.unique(positions)) == len(positions) else None

    def _by_position(self, graph: Graph, new: Rows, fresh: bool) -> list[Array | None]:
        """The ways to find the fit's units and the new ones in the graph by position.

        The graph's units may be the data's rows and then newdata's; or newdata's, if that holds the fit's too.
        """
        n_data = len(self._labels)
        n_new = len(new.frame) if len(new.rows) else 0
        if len(graph) == n_data + n_new:
            stacked = np.r_[self._rows, n_data + new.rows]
            return [stacked] if graph.counting_order is None else [stacked, graph.counting_order[stacked]]
        if graph.ids is None and len(graph) == len(new.frame) and not fresh:
            within = frames.locate(self._labels[self._rows], new.frame.index)
            return [np.r_[within, new.rows]] if (within >= 0).all() else []
        return []

    def _warn_of_far_links(self, links: Sparse, places: Places) -> None:
        """Warn if the new units' links are much longer than the fit's, as under a wrong order."""
        is_new = entry_rows(links) >= len(self._rows)
        is_old = ~is_new & (links.indices < len(self._rows))
        _, old = weights.link_lengths(keep_entries(links, is_old), places)
        _, new = weights.link_lengths(keep_entries(links, is_new), places)
        if len(old) and len(new) and new.mean() > 2 * old.mean():
            warn(
                f"The {self.name} passed links the new units to places much farther off than the neighbours in "
                "the fit. Check that its order and ids are those of newdata.",
                DataWarning,
            )

    def _unlinked(self, source: Graph | LinkRule, labels: pd.Index, rule: LinkRule | None, given: bool) -> InputError:
        """The error for new units whose links nothing tells."""
        if rule is not None:
            why = f"the rule {rule!r} needs geometry in both the data and newdata"
        elif given and isinstance(source, Graph):
            why = f"the {self.name} passed has {count(len(source), 'unit')} and does not cover them and the fit's"
        else:
            why = f"the fit's {self.name} does not cover them, and no rule is known to reproduce it"
        return NoPlaceError(
            f"newdata has {count(len(labels), 'new unit')} ({examples(labels)}) whose links are unknown: {why}. "
            f"Pass w= with a graph over the fit's units and the new ones (a bare matrix has the data's rows, "
            "then newdata's), or with a rule such as 'queen' or weights.KNN(k)."
        )

    def adds_every_row(self, rows: Rows, w: object) -> bool:
        """Whether `w` has a unit for each row of the data and another for each of `rows`, which must then be new."""
        source = None if w is None else weights.read(w, self.name)
        if not isinstance(source, Graph):
            return False
        is_positional = source.ids is None or bool(source.possible_starts)
        return is_positional and len(source) == len(self._labels) + len(rows.frame)

    def elsewhere(self, rows: Rows, w: object, own: bool) -> Sparse | None:
        """The links among `rows`, if `w` covers them and no unit of the fit.

        `own` says that some of the rows are taken for the fit's.
        """
        source = None if w is None else weights.read(w, self.name)
        if not isinstance(source, Graph) or own:
            return None
        labels = rows.frame.index
        graph = source.naming(labels)
        if len(graph) != len(labels):
            if graph.ids is None or (graph.locate(labels) < 0).any() or (graph.locate(self._labels) >= 0).any():
                return None
        elif len(labels) == len(self._labels) + len(rows.rows):
            return None
        frames.refuse_duplicates(labels, "newdata's index", "Give each row its own, as with reset_index().")
        match = self._matched(source, labels, Places.of(rows.frame))
        return submatrix(match.graph.links, match.positions[rows.rows])
