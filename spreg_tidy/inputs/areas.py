"""`area=`: the graph of areas, and which of them each row is in."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, InputTypeError, count, examples, warn
from . import frames
from .geometry import Places
from .matching import match_rows
from .neighbours import Neighbours
from .rules import LinkRule
from .source import Source
from .table import Rows, Table
from .weights import Graph


def declare_label(table: Table, name: object, argument: str) -> None:
    """Declare the column or the level of the index that `area=` or `time=` names."""
    if not isinstance(name, Hashable):
        raise InputTypeError(f"{argument} is a {type(name).__name__}. Make it a column of the data, and pass its name.")
    table.add_labels(name)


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


def _places_of_areas(places: Places, codes: Array) -> tuple[Places, Array]:
    """Each area's first geometry, and a mark on the areas whose rows have several."""
    order = np.argsort(~places.present, kind="stable")
    of_areas = places.take(order[np.unique(codes[order], return_index=True)[1]])
    doubtful = np.flatnonzero(places.present & ~shapely.equals_exact(places.shapes, of_areas.shapes[codes], 0.0))
    differs = np.zeros(len(of_areas), bool)
    if len(doubtful):
        differs[codes[doubtful[~of_areas.same(codes[doubtful], places.take(doubtful))]]] = True
    return of_areas, differs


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

    def extended(self, rows: Rows, w: object) -> tuple[Sparse, Array]:
        """The links once the rows' new areas have joined the graph together, and each row's area."""
        area = self.positions(rows)
        new = np.flatnonzero(area < 0)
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
