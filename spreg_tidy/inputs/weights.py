"""Weights in every form, and their alignment with the rows of a frame."""

import os
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, InputTypeError, count, examples, warn
from ..linalg.full import from_dense
from ..linalg.sparse import entry_rows, keep_entries, rows_of, submatrix
from . import arrow, frames, weight_formats
from .contiguity import Queen, Rook
from .edges import EdgeOptions, end_columns, read_edges
from .geometry import Places
from .rules import LinkRule
from .weight_files import GAL_AND_GWT, MOST_UNNAMED, read_weights_file


@dataclass(frozen=True)
class Graph:
    """Raw links among units that have ids, or only positions.

    Attributes
    ----------
    unnamed
        The number of islands that a GWT file counts but does not name.
    matched, doubt
        Once the ids are the labels of a model's data: how they were matched, and any warning about that.
    """

    links: Sparse
    ids: pd.Index | None
    unnamed: int = 0
    matched: str | None = None
    doubt: str | None = None

    def __len__(self) -> int:
        return self.links.shape[0]

    @cached_property
    def reversed_links(self) -> Sparse:
        return self.links.T.tocsr()

    @cached_property
    def numbers(self) -> Array | None:
        """The ids as whole numbers, if that is what they are. The text "7" is one, and "007" is not."""
        return np.arange(len(self)) if self.ids is None else frames.whole_numbers(self.ids)

    @cached_property
    def possible_starts(self) -> list[int]:
        """Those of 0 and 1 from which the ids could count all the units. Unnamed islands may leave both open."""
        if self.numbers is None or not len(self):
            return []
        size = len(self) + self.unnamed
        return [start for start in (0, 1) if self.numbers.min() >= start and self.numbers.max() < start + size]

    @cached_property
    def counting_order(self) -> Array | None:
        """If the ids count the units, the position of the first, the second, and so on."""
        return np.argsort(self.numbers) if self.possible_starts and self.numbers is not None else None

    def locate(self, labels: pd.Index) -> Array:
        """The position of the unit with each of these ids, or −1."""
        return frames.locate(labels, pd.RangeIndex(len(self)) if self.ids is None else self.ids)

    def shifted(self, shift: int) -> "Graph":
        """The same graph with `shift` added to each id."""
        return replace(self, ids=pd.Index(self.numbers + shift)) if shift and self.numbers is not None else self

    def naming(self, labels: pd.Index) -> "Graph":
        """Take the labels that the graph lacks for its unnamed islands, if there are enough of those."""
        if not self.unnamed or self.ids is None:
            return self
        absent = labels[self.locate(labels) < 0].unique()
        if not 0 < len(absent) <= self.unnamed:
            return self
        links = sp.block_diag([self.links, sp.csr_array((len(absent),) * 2)], format="csr")
        ids = frames.as_text(self.ids).append(frames.as_text(absent))
        return replace(self, links=sp.csr_array(links), ids=ids, unnamed=self.unnamed - len(absent))

    def for_rows(self, labels: pd.Index, labelled: bool, name: str) -> "Graph":
        """The graph to match with rows that have these labels. Only one that came as edges depends on them."""
        return self

    def completed(self) -> "Graph":
        """The graph with its unnamed islands in the gaps of its numbering, where the ids count the units."""
        return self._completed if self.unnamed and self.possible_starts else self

    @cached_property
    def _completed(self) -> "Graph":
        every = pd.RangeIndex(len(self) + self.unnamed) + max(self.possible_starts)
        whole = self.naming(every)
        return Graph(submatrix(whole.links, whole.locate(every)), every)


class EdgeGraph(Graph):
    """A graph that came as a list of links, which tells neither its islands nor the order of its units."""

    def for_rows(self, labels: pd.Index, labelled: bool, name: str) -> Graph:
        assert self.ids is not None
        graph = Graph(self.links, self.ids, self._gaps)
        unlinked = len(labels) - len(self)
        if 0 < unlinked <= MOST_UNNAMED:
            wider = Graph(self.links, self.ids, max(unlinked, self._gaps))
            if wider.possible_starts or (frames.locate(self.ids, labels) >= 0).all():
                graph = wider
                warn(
                    f"{name} has edges for {count(len(self), 'unit')}, and the data has {len(labels):,}. The rest were "
                    "taken for islands. If that is right, list every unit with weights.from_edges(..., ids=).",
                    DataWarning,
                )
        if not labelled and not graph.possible_starts:
            raise InputError(
                f"{name} names its units ({examples(self.ids)}), and plain arrays do not say which row is which. Give "
                "the rows' ids in order with weights.from_edges(..., ids=), or pass a frame indexed by them."
            )
        return graph

    @property
    def _gaps(self) -> int:
        """How many ids are missing, if the ids count the units but for a few, which are then islands."""
        if self.numbers is None or self.numbers.min() not in (0, 1):
            return 0
        gaps = int(np.ptp(self.numbers)) + 1 - len(self)
        return gaps if gaps <= len(self) / 10 else 0


def read(w: object, name: str = "w") -> Graph | LinkRule:
    """Read a weights argument as a rule, or as a checked copy of its links."""
    if isinstance(w, Graph | LinkRule):
        return w
    if isinstance(w, str) and w.lower() in ("queen", "rook"):
        return Rook() if w.lower() == "rook" else Queen()
    if isinstance(w, str | os.PathLike):
        if Path(w).suffix.lower() in GAL_AND_GWT:
            matrix, ids, size = read_weights_file(Path(w))
            return Graph(_usable_links(matrix, ids, name), ids, size - len(ids))
        w = weight_formats.load(Path(w), name)
    if isinstance(w, weight_formats.DirectedEdges):
        return _edge_graph(w.edges, EdgeOptions(symmetric=False, ids=w.ids), name)
    if _is_table(w):
        table = _as_table(w, name)
        w = _labelled_matrix(table)
        if w is None:
            return _edge_graph(table, EdgeOptions(), name)
    matrix, ids = _unpack(w, name)
    return Graph(_usable_links(matrix, ids, name), ids)


def from_edges(
    edges: object,
    *,
    focal: Hashable = None,
    neighbor: Hashable = None,
    weight: Hashable = None,
    symmetric: bool | None = None,
    duplicates: str | None = None,
    ids: Iterable[Hashable] | None = None,
) -> Graph:
    """Read a table with a row for each link, and settle what the table leaves open.

    A model's `w` takes such a table as it is. This function is for when that gives a warning or an error.

    Parameters
    ----------
    edges
        A table of pandas, polars or pyarrow, or the path of a CSV or Parquet file. The path of a .dat, .dbf, .wk1 or
        ArcGIS text file, which lists no islands, works too.
    focal, neighbor
        The columns with the id of the unit whose spatial lag the link enters, and with that of its neighbour. By
        default they are found by names such as focal/neighbor, from/to, source/target and i/j.
    weight
        The column of weights, or False to give each link the weight 1. By default it is the column called weight.
    symmetric
        Whether a row links its two units both ways. By default it does, with a warning, if no link is listed in both
        directions.
    duplicates
        Whether a repeated link counts `"once"`, or with the `"sum"` of its weights. By default it counts once, with a
        warning.
    ids
        The ids of all the units, islands included. For data that has no labels, list them in the order of its rows.

    Returns
    -------
    Graph
        Weights to pass as `w`.

    Examples
    --------
    >>> import pandas as pd
    >>> import spreg_tidy as st
    >>> borders = pd.DataFrame({"one": ["FR", "FR"], "other": ["ES", "IT"]})
    >>> w = st.weights.from_edges(borders, focal="one", neighbor="other", symmetric=True, ids=["ES", "FR", "IS", "IT"])
    >>> w.links.toarray().astype(int).tolist()
    [[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]
    """
    options = EdgeOptions(focal, neighbor, weight, symmetric, duplicates, ids)
    if isinstance(edges, str | os.PathLike) and Path(edges).suffix.lower() not in GAL_AND_GWT:
        edges = weight_formats.load(Path(edges), "edges")
    if isinstance(edges, weight_formats.DirectedEdges):
        options = replace(options, symmetric=bool(symmetric), ids=edges.ids if ids is None else ids)
        edges = edges.edges
    if not _is_table(edges):
        raise InputTypeError(
            f"edges is a {type(edges).__name__}, not a table with a row for each link. Pass a frame or the path of a "
            "CSV file. Matrices, graphs and their files go to the model's w= as they are."
        )
    return _edge_graph(_as_table(edges, "edges"), options, "edges")


def _edge_graph(table: pd.DataFrame, options: EdgeOptions, name: str) -> Graph:
    matrix, ids = read_edges(table, options, name)
    kind = EdgeGraph if options.ids is None else Graph
    return kind(_usable_links(matrix, ids, name), ids)


def _is_table(w: object) -> bool:
    """Whether this is a table, or a Series with two levels in its index, as libpysal's `Graph.adjacency` is."""
    return isinstance(w, pd.DataFrame) or arrow.is_table(w) or (isinstance(w, pd.Series) and w.index.nlevels == 2)


def _as_table(w: object, name: str) -> pd.DataFrame:
    return w.to_frame("weight") if isinstance(w, pd.Series) else frames.as_frame(w, name)


def _labelled_matrix(table: pd.DataFrame) -> pd.DataFrame | None:
    """The table with the units' ids for its index, if it is a square matrix and not a list of edges.

    The ids of the rows may be the index or the first column. A table that has neither has those of its columns.
    """
    rows, columns = table.shape
    if rows == columns and (frames.locate(table.index, table.columns) >= 0).all():
        return table
    if end_columns(table) or not rows:
        return None
    if columns == rows + 1:
        ids = pd.Index(table.iloc[:, 0].tolist())
        return table.iloc[:, 1:].set_axis(ids) if (frames.locate(ids, table.columns[1:]) >= 0).all() else None
    if rows != columns:
        return None
    has_no_labels = table.index.equals(pd.RangeIndex(rows))
    return table.set_axis(table.columns) if has_no_labels else table


def _usable_links(matrix: Sparse | Array, ids: pd.Index | None, name: str) -> Sparse:
    """A checked copy of the matrix without its diagonal, which kernel weights have and a spatial lag cannot."""
    links = _finite_links(matrix, ids, name)
    units = np.flatnonzero(links.diagonal())
    if not len(units):
        return links
    warn(
        f"{name} has weights on its diagonal for {_units(units, ids)}, as kernel weights do. No unit is its own "
        "neighbour, so they were dropped, before any standardising. Set them to 0 yourself to confirm that.",
        DataWarning,
    )
    return keep_entries(links, entry_rows(links) != links.indices)


def checked_links(matrix: Sparse | Array, ids: pd.Index | None, name: str) -> Sparse:
    """A copy of the matrix, if it can be weights among units with these ids just as it is."""
    links = _finite_links(matrix, ids, name)
    _refuse(np.flatnonzero(links.diagonal()), ids, f"{name} has weights on its diagonal", "Set them to 0")
    return links


def _finite_links(matrix: Sparse | Array, ids: pd.Index | None, name: str) -> Sparse:
    """A copy of the matrix, if it is square and its entries are finite and not negative."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}. Pass a square matrix, a row and column per unit.")
    if isinstance(matrix, np.ndarray):
        links = from_dense(np.asarray(matrix, float))
    else:
        links = sp.csr_array(matrix, dtype=float, copy=True)
        links.sum_duplicates()
        links.eliminate_zeros()  # libpysal writes an island as a zero-weight link to itself
    if ids is not None:
        frames.refuse_duplicates(ids, name, "Give each unit its own id.")
    not_finite = rows_of(links, np.flatnonzero(~np.isfinite(links.data)))
    _refuse(not_finite, ids, f"{name} has NaN or infinite weights", "Replace them with finite numbers")
    negative = rows_of(links, np.flatnonzero(links.data < 0))
    _refuse(negative, ids, f"{name} has negative weights", "Weights measure closeness: make them 0 or more")
    return links


def _refuse(units: Array, ids: pd.Index | None, fault: str, advice: str) -> None:
    if len(units):
        raise InputError(f"{fault} for {_units(np.unique(units), ids)}. {advice}.")


def _units(units: Array, ids: pd.Index | None) -> str:
    """The number of these units, with examples, for a message."""
    return f"{count(len(units), 'unit')} ({examples(units if ids is None else ids[units])})"


def _unpack(w: object, name: str) -> tuple[Sparse | Array, pd.Index | None]:
    """The matrix and any ids of weights that came as an object."""
    if sp.issparse(w):
        return w, None
    if isinstance(w, pd.DataFrame):
        order = frames.locate(w.index, w.columns)
        if (order < 0).any():
            raise InputError(
                f"{name}'s rows and columns have different labels. Give both the units' ids or, if it has a row for "
                "each link, name its columns with weights.from_edges(..., focal=, neighbor=)."
            )
        return _dense(w.iloc[:, order], name), w.index
    if isinstance(w, np.ndarray | list):
        return _dense(w, name), None
    # libpysal takes a second to import, so its classes are recognised by their attributes.
    if hasattr(w, "adjacency") and hasattr(w, "unique_ids"):
        adjacency = w.adjacency
        ids = w.unique_ids
        pairs = adjacency.index
        rows = ids.get_indexer(pairs.levels[0])[pairs.codes[0]]
        columns = ids.get_indexer(pairs.levels[1])[pairs.codes[1]]
        return sp.coo_array((adjacency.to_numpy(float), (rows, columns)), shape=(len(ids), len(ids))), ids
    if hasattr(w, "sparse") and hasattr(w, "id_order"):
        return w.sparse, None if w.id_order is None else pd.Index(w.id_order)
    raise InputTypeError(
        f"{name} is a {type(w).__name__}, which holds no weights. Pass a libpysal Graph or W, a square "
        "matrix, a table of edges, a weights file, 'queen', 'rook', or a rule such as weights.KNN(k)."
    )


def _dense(w: object, name: str) -> Array:
    try:
        return np.asarray(w, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of numbers ({error}). Pass a square numeric one.") from None


def link_lengths(links: Sparse, places: Places) -> tuple[Array, Array]:
    """The weights and the lengths of a sample of the links between units with geometry."""
    some = slice(None, None, links.nnz // 2000 + 1)
    i = rows_of(links, np.arange(0, links.nnz, some.step))
    j = links.indices[some]
    located = places.present[i] & places.present[j]
    start = places.take(i[located]).coordinates
    end = places.take(j[located]).coordinates
    return links.data[some][located], np.linalg.norm(start - end, axis=1)


def warn_of_distances(links: Sparse, places: Places | None, name: str) -> None:
    """Warn if weights grow with distance. GeoDa's GWT files hold distances where other programs expect weights."""
    if places is not None and links.nnz > 10 and np.ptp(links.data):
        values, lengths = link_lengths(links, places)
        if len(values) > 10 and np.ptp(values) and np.ptp(lengths) and np.corrcoef(values, lengths)[0, 1] > 0.95:
            warn(
                f"The values in {name} grow with distance, so far neighbours weigh most. If they are distances, as in "
                "a GWT file from GeoDa, make the links 0/1 or invert them, or pass weights.KNN or DistanceBand.",
                DataWarning,
            )
