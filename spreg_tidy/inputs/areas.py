"""`area=`: the graph of areas, and which of them each row is in."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, count, examples, warn
from ..linalg.sparse import submatrix
from . import frames
from .geometry import Places
from .matching import match_rows
from .neighbours import Neighbours
from .rules import LinkRule
from .source import Source
from .table import Rows, Table
from .weights import Graph, link_lengths


def declare_label(table: Table, given: Any, argument: str) -> Hashable:
    """Declare the column, the level of the index or the array that `area=` or `time=` gives, and return its name."""
    name = given if isinstance(given, Hashable) else table.as_column(argument, given, argument)
    table.add_labels(name)
    return name


def _as_frame(labels: pd.Index, places: Places | None) -> pd.DataFrame:
    frame = pd.DataFrame({"_area": 0.0}, index=labels)
    if places is None:
        return frame
    import geopandas

    return geopandas.GeoDataFrame(frame, geometry=places.shapes, crs=places.crs)


def _distinct(values: pd.Series) -> tuple[Array, pd.Index]:
    """Each value's number among the distinct ones, which are in the order of their first row, and those."""
    codes, labels = pd.factorize(values.astype(np.dtype(object)))
    return codes, pd.Index(list(labels), name=values.name, tupleize_cols=False)


def _refuse_two_spellings(labels: pd.Index) -> None:
    """Files that were read apart and then stacked may hold one area as 7 and as "7"."""
    is_repeat = pd.Index([str(label) for label in labels]).duplicated()
    if is_repeat.any():
        raise InputError(
            f"{labels.name!r} names {count(is_repeat.sum(), 'area')} ({examples(labels[is_repeat])}) both as text and "
            "otherwise, which would make two areas of each. Give the column one type, as with astype(str)."
        )


def _places_of_areas(places: Places, codes: Array) -> tuple[Places, Array]:
    """Each area's first geometry, and a mark on the areas whose rows have several."""
    order = np.argsort(~places.present, kind="stable")
    of_areas = places.take(order[np.unique(codes[order], return_index=True)[1]])
    doubtful = np.flatnonzero(places.present & ~shapely.equals_exact(places.shapes, of_areas.shapes[codes], 0.0))
    differs = np.zeros(len(of_areas), bool)
    if len(doubtful):
        differs[codes[doubtful[~of_areas.same(codes[doubtful], places.take(doubtful))]]] = True
    return of_areas, differs


def _first_number(graph: Graph, numbers: Array, places: Places | None, name: Hashable) -> int:
    """Whether areas with these numbers are counted from 0 or from 1, in a graph whose units are counted from 0."""
    if numbers.max() == len(graph):
        return 1
    if places is not None:
        links = [submatrix(graph.links, graph.locate(pd.Index(numbers - first))) for first in (0, 1)]
        from_zero, from_one = (link_lengths(one, places)[1] for one in links)
        if min(len(from_zero), len(from_one)) and not 0.8 < from_zero.mean() / from_one.mean() < 1.25:
            return int(from_one.mean() < from_zero.mean())
    warn(
        f"w counts its {len(graph):,} areas from 0, and {name!r} runs from {numbers.min()} to {numbers.max()}, so it "
        "may count them from 0 or from 1. It was taken to count from 0. If so, pass match='label'; if not, subtract 1 "
        "first.",
        DataWarning,
    )
    return 0


class AreaGraph:
    """The areas of a model whose rows lie within them. Areas of the graph that have no rows stay in it.

    Attributes
    ----------
    labels
        Those of all the areas, in the order of `neighbours.links`.
    """

    def __init__(self, table: Table, name: Hashable, source: Graph | LinkRule, style: str | None, match: str) -> None:
        self.name = name
        values = frames.column_or_level(table.data, name, "the data")
        has_area = np.flatnonzero(~frames.blank(values))
        codes, labels = _distinct(values.iloc[has_area])
        _refuse_two_spellings(labels)
        places = None
        if table.all_places is not None:
            places = self._own_places(table.all_places.take(has_area), codes, labels, source)
        if isinstance(source, Graph):
            if source.matched is None:
                source = self._matched(source, labels, places, match)
            assert source.ids is not None
            row = np.full(len(source), -1)
            row[source.locate(labels)] = np.arange(len(labels))
            labels = source.ids
            if places is not None:
                places = places.take(row)
                places.shapes[row < 0] = None
        self.labels = labels
        self._table = Table(Source("_area ~ 0", _as_frame(labels, places), {}))
        self._table.select()
        self.neighbours = Neighbours(source, self._table, style, match=match)

    def _own_places(self, places: Places, codes: Array, labels: pd.Index, source: Graph | LinkRule) -> Places | None:
        """The areas' geometry, or None if the rows' is not theirs, as the homes of individuals are not."""
        of_areas, differs = _places_of_areas(places, codes)
        if isinstance(source, Graph):
            return None if differs.any() else of_areas
        for is_bad, fault in ((differs, "several geometries"), (~of_areas.present, "no geometry")):
            if is_bad.any():
                raise InputError(
                    f"The rows of {count(is_bad.sum(), 'area')} ({examples(labels[is_bad])}) have {fault}, so "
                    f"{source!r} cannot link them. Give each row its area's, or pass as w a graph whose ids are the "
                    f"values of {self.name!r}."
                )
        return of_areas

    def _matched(self, graph: Graph, labels: pd.Index, places: Places | None, match: str) -> Graph:
        """The graph with the areas' labels for ids. Labels that count the areas from 0 or 1 stand in that order."""
        numbers = frames.whole_numbers(labels)
        order = np.arange(len(labels))
        if numbers is not None and numbers.min() >= 0 and numbers.max() <= len(graph):
            order = np.argsort(numbers)
            if graph.ids is None and len(graph) > len(labels):
                graph = Graph(graph.links, pd.RangeIndex(len(graph)))
            if match == "auto" and len(graph) > len(labels) and graph.possible_starts == [0] and numbers.min() > 0:
                graph = graph.shifted(_first_number(graph, numbers, places, self.name))
                match = "label"
        elif graph.ids is None and len(graph) != len(labels):
            raise InputError(
                f"w is a bare matrix for {count(len(graph), 'area')}, and {self.name!r} names {len(labels):,}. Pass a "
                "DataFrame or a libpysal Graph whose ids are the areas' labels."
            )
        try:
            found = match_rows(graph, labels[order], None if places is None else places.take(order), match, "w")
        except InputError as error:
            raise InputError(
                f"{error} With area=, the labels are not the index but the values of {self.name!r}."
            ) from None
        doubt = found.doubt
        has_one_order = labels.is_monotonic_increasing
        if doubt is None and found.how == "by position" and match == "auto" and places is None and not has_one_order:
            sequence = "their first rows" if np.array_equal(order, np.arange(len(order))) else "their numbers"
            doubt = (
                f"w does not name the areas, so they were taken in the order of {sequence} "
                f"({examples(labels[order])}). Pass match='position' if that is right, or else weights whose ids are "
                f"the values of {self.name!r}."
            )
        if doubt is not None:
            warn(doubt, DataWarning)
        return replace(found, doubt=doubt).under(labels[order])

    def positions(self, rows: Rows) -> Array:
        """Each row's area, or −1 for one that the graph lacks."""
        codes, labels = _distinct(rows.labels(self.name))
        return frames.locate(labels, self.labels)[codes]

    def _warn_of_other_polygons(self, rows: Rows, area: Array) -> None:
        """Another region's areas may be numbered as the fit's are."""
        own = self._table.places
        if own is None or rows.places is None or not (own.polygonal and rows.places.polygonal):
            return
        first = np.unique(area, return_index=True)[1]
        first = first[(area[first] >= 0) & own.present[area[first]] & rows.places.present[first]]
        differing = area[first[~own.same(area[first], rows.places.take(first))]] if len(first) else first
        if len(differing):
            warn(
                f"newdata has other polygons than the fit for {count(len(differing), 'area')} "
                f"({examples(self.labels[differing])}), and they were still taken for the fit's areas. If they are new "
                f"ones, give them new values of {self.name!r}.",
                DataWarning,
            )

    def extended(self, rows: Rows, w: object) -> tuple[Sparse, Array]:
        """The links once the rows' new areas have joined the graph together, and each row's area."""
        area = self.positions(rows)
        new = np.flatnonzero(area < 0)
        self._warn_of_other_polygons(rows, area)
        if not len(new) and w is None:
            return self.neighbours.links, area
        codes, labels = _distinct(rows.labels(self.name).iloc[new])
        places = None
        if rows.places is not None and self._table.places is not None and len(new):
            places = _places_of_areas(rows.places.take(new), codes)[0]
            is_known = self._table.places.find(places) >= 0
            if is_known.any():
                raise InputError(
                    f"newdata has areas with new labels ({examples(labels[is_known])}) but the geometry of the fit's "
                    f"own. Spell {self.name!r} as the fit's data do."
                )
        area[new] = len(self.labels) + codes
        added = Rows(_as_frame(labels, places), np.arange(len(labels)), np.zeros((len(labels), 0)), places)
        return self.neighbours.extend(added, w, fresh=False).joint(np.arange(len(labels))), area
