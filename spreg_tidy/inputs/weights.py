"""Weights in every form, and their alignment with the rows of a frame."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, InputTypeError, count, examples, warn
from ..linalg.sparse import entry_rows, submatrix
from . import frames
from .contiguity import Queen, Rook
from .geometry import Places
from .rules import LinkRule
from .weight_files import read_weights_file


@dataclass(frozen=True)
class Graph:
    """Raw links among units that have ids, or only positions."""

    links: Sparse
    ids: pd.Index | None
    unnamed: int = 0  # islands that a GWT file counts but does not name

    def __len__(self) -> int:
        return self.links.shape[0]

    @cached_property
    def numbering(self) -> Array | None:
        """If the units are numbered 0 … n − 1, the position of each number."""
        if self.ids is None:
            return np.arange(len(self))
        found = frames.locate(pd.RangeIndex(len(self)), self.ids)
        return found if (found >= 0).all() else None

    def locate(self, labels: pd.Index) -> Array:
        return frames.locate(labels, pd.RangeIndex(len(self)) if self.ids is None else self.ids)

    def naming(self, labels: pd.Index) -> "Graph":
        """Take the labels that the graph lacks for its unnamed islands, if there are enough of those."""
        if not self.unnamed or self.ids is None:
            return self
        absent = labels[self.locate(labels) < 0].unique()
        if not 0 < len(absent) <= self.unnamed:
            return self
        links = sp.block_diag([self.links, sp.csr_array((len(absent),) * 2)], format="csr")
        ids = self.ids.append(absent.astype(str).astype(object))
        return Graph(sp.csr_array(links), ids, self.unnamed - len(absent))


def read(w: Any, name: str = "w") -> Graph | LinkRule:
    """A rule, or a checked copy of the links."""
    if isinstance(w, Graph | LinkRule):
        return w
    if isinstance(w, str) and w.lower() in ("queen", "rook"):
        return Rook() if w.lower() == "rook" else Queen()
    unnamed = 0
    if isinstance(w, str | os.PathLike):
        matrix, ids, size = read_weights_file(Path(w))
        unnamed = size - len(ids)
    else:
        matrix, ids = _unpack(w, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {matrix.shape}. Pass a square matrix, a row and column per unit.")
    links = sp.csr_array(matrix, dtype=float, copy=True)
    links.sum_duplicates()
    links.eliminate_zeros()  # libpysal writes an island as a zero-weight link to itself
    if ids is not None:
        frames.refuse_duplicates(ids, name, "Give each unit its own id.")
    rows = entry_rows(links)
    for bad, what, advice in (
        (~np.isfinite(links.data), "NaN or infinite weights", "Replace them with finite numbers"),
        (links.data < 0, "negative weights", "Weights measure closeness: make them 0 or more"),
        (rows == links.indices, "weights on its diagonal", "No unit is its own neighbour: set them to 0"),
    ):
        if bad.any():
            units = np.unique(rows[bad])
            labels = units if ids is None else ids[units]
            raise InputError(f"{name} has {what} for {count(len(units), 'unit')} ({examples(labels)}). {advice}.")
    return Graph(links, ids, unnamed)


def _unpack(w: Any, name: str) -> tuple[Any, pd.Index | None]:
    if sp.issparse(w):
        return w, None
    if isinstance(w, pd.DataFrame):
        order = frames.locate(w.index, w.columns)
        if w.shape[0] == w.shape[1] and (order < 0).any():
            raise InputError(f"{name}'s rows and columns have different labels. Give both the units' ids.")
        return _dense(w.iloc[:, order] if w.shape[0] == w.shape[1] else w, name), w.index
    if isinstance(w, np.ndarray | list):
        return _dense(w, name), None
    # libpysal takes a second to import, so its classes are recognised by their attributes.
    if hasattr(w, "adjacency") and hasattr(w, "unique_ids"):
        adjacency, ids = w.adjacency, w.unique_ids
        pairs = adjacency.index
        place = tuple(ids.get_indexer(pairs.levels[k])[pairs.codes[k]] for k in (0, 1))
        return sp.coo_array((adjacency.to_numpy(float), place), shape=(len(ids),) * 2), ids
    if hasattr(w, "sparse") and hasattr(w, "id_order"):
        return w.sparse, None if w.id_order is None else pd.Index(w.id_order)
    raise InputTypeError(
        f"{name} is a {type(w).__name__}, which holds no weights. Pass a libpysal Graph or W, a square "
        "matrix, a GAL or GWT path, 'queen', 'rook', weights.KNN(k) or weights.DistanceBand(d)."
    )


def _dense(w: Any, name: str) -> Array:
    try:
        return np.asarray(w, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not a matrix of numbers ({error}). Pass a square numeric one.") from None


def align(graph: Graph, labels: pd.Index, places: Places | None, name: str = "w") -> Array:
    """The graph's position for each row: by label, or by position where the graph has no real ids."""
    n = len(labels)
    by_label = graph.locate(labels)
    by_position = graph.numbering if len(graph) == n else None
    matched = (by_label >= 0).all()
    if graph.ids is None and by_position is None:
        raise InputError(
            f"{name} is a {len(graph):,} × {len(graph):,} matrix, but the data has {count(n, 'row')}. A bare "
            "matrix is matched by position: cut it to size, or give it ids with libpysal's Graph.from_sparse."
        )
    if by_position is None:
        chosen, rival = by_label, None
    elif graph.ids is None or not matched:
        chosen, rival = by_position, by_label if matched else None
    else:
        chosen, rival = by_label, by_position
    spread = _spread(graph, chosen, places) if (chosen >= 0).all() else np.nan
    if graph.ids is not None and not matched and not (chosen is by_position and _unrelated(by_label, labels, spread)):
        raise _unmatched(graph.ids, labels[by_label < 0], name)
    if rival is not None and not np.array_equal(rival, chosen) and spread > 1.5 * _spread(graph, rival, places):
        used, other = ("label", "position") if chosen is by_label else ("position", "label")
        advice = "data.reset_index(drop=True)" if chosen is by_label else "data.sort_index()"
        raise InputError(
            f"Matching {name} to the rows by {used} links far-apart places, while matching by {other} links "
            f"near ones. Build the weights with the frame's index as ids, or pass {advice}."
        )
    if spread > 0.8 and n >= 30 and graph.links.nnz < len(graph) ** 2 / 3:
        warn(
            f"The units that {name} links are about as far apart as any two units. Unless its links are not "
            "geographic, the rows were reordered and relabelled after it was built: build it again.",
            DataWarning,
        )
    return chosen


def _unrelated(by_label: Array, labels: pd.Index, spread: float) -> bool:
    """Whether an index that ids 0 … n − 1 do not cover is some other numbering, and not a damaged one."""
    shared = np.flatnonzero(by_label >= 0)
    if not len(shared):
        return True
    if (labels[shared].astype(int) == shared).all():
        return False
    return bool(labels.is_monotonic_increasing or spread < 0.5)


def _unmatched(ids: pd.Index, absent: pd.Index, name: str) -> InputError:
    advice = "Set the frame's index to the column that holds those ids, or build the weights from this frame."
    stripped = {str(v).lstrip("0") for v in ids}
    if any(str(v).lstrip("0") in stripped for v in absent[:100]):
        advice = "They differ by leading zeros: spell both alike, as with index.astype(str).str.zfill(5)."
    return InputError(
        f"{name} lacks {count(len(absent), 'label')} of the data's index ({examples(absent)}). "
        f"It has {count(len(ids), 'id')} ({examples(ids)}). {advice}"
    )


def link_lengths(links: Sparse, places: Places) -> tuple[Array, Array, Array]:
    """For a sample of the links between units with geometry: weights, lengths, and the lengths of chance pairs."""
    some = slice(None, None, links.nnz // 2000 + 1)
    i, j = entry_rows(links)[some], links.indices[some]
    here = places.present[i] & places.present[j]
    a, b = places.take(i[here]).coordinates, places.take(j[here]).coordinates
    shuffled = np.random.default_rng(0).permutation(b)
    return links.data[some][here], np.linalg.norm(a - b, axis=1), np.linalg.norm(a - shuffled, axis=1)


def _spread(graph: Graph, positions: Array, places: Places | None) -> float:
    """The mean length of a link over the mean distance of any two units; NaN without geometry."""
    if places is None:
        return np.nan
    _, lengths, chance = link_lengths(submatrix(graph.links, positions), places)
    return float(lengths.sum() / chance.sum()) if chance.any() else np.nan


def warn_of_distances(links: Sparse, places: Places | None, name: str) -> None:
    """GeoDa's GWT files hold distances where other programs expect weights."""
    if places is not None and links.nnz > 10 and np.ptp(links.data):
        values, lengths, _ = link_lengths(links, places)
        if len(values) > 10 and np.ptp(values) and np.ptp(lengths) and np.corrcoef(values, lengths)[0, 1] > 0.95:
            warn(
                f"The values in {name} grow with distance, so far neighbours weigh most. If they are distances, as in "
                "a GWT file from GeoDa, make the links 0/1 or invert them, or pass weights.KNN or DistanceBand.",
                DataWarning,
            )
