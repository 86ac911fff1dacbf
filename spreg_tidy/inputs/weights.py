"""Weights in every form, and their alignment with the rows of a frame."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import DataWarning, InputError, InputTypeError, count, examples, warn
from ..linalg.full import from_dense
from ..linalg.sparse import rows_of, submatrix
from . import frames
from .contiguity import Queen, Rook
from .geometry import Places
from .rules import LinkRule
from .weight_files import read_weights_file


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

    def completed(self) -> "Graph":
        """The graph with its unnamed islands in the gaps of its numbering, where the ids count the units."""
        return self._completed if self.unnamed and self.possible_starts else self

    @cached_property
    def _completed(self) -> "Graph":
        every = pd.RangeIndex(len(self) + self.unnamed) + max(self.possible_starts)
        whole = self.naming(every)
        return Graph(submatrix(whole.links, whole.locate(every)), every)


def read(w: object, name: str = "w") -> Graph | LinkRule:
    """Read a weights argument as a rule, or as a checked copy of its links."""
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
    return Graph(checked_links(matrix, ids, name), ids, unnamed)


def checked_links(matrix: Sparse | Array, ids: pd.Index | None, name: str) -> Sparse:
    """A copy of the matrix, if it can be weights among units with these ids."""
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
    for units, what, advice in (
        (
            rows_of(links, np.flatnonzero(~np.isfinite(links.data))),
            "NaN or infinite weights",
            "Replace them with finite numbers",
        ),
        (
            rows_of(links, np.flatnonzero(links.data < 0)),
            "negative weights",
            "Weights measure closeness: make them 0 or more",
        ),
        (np.flatnonzero(links.diagonal()), "weights on its diagonal", "No unit is its own neighbour: set them to 0"),
    ):
        if len(units):
            units = np.unique(units)
            labels = units if ids is None else ids[units]
            raise InputError(f"{name} has {what} for {count(len(units), 'unit')} ({examples(labels)}). {advice}.")
    return links


def _unpack(w: object, name: str) -> tuple[Sparse | Array, pd.Index | None]:
    """The matrix and any ids of weights that came as an object."""
    if sp.issparse(w):
        return w, None
    if isinstance(w, pd.DataFrame):
        if w.shape[0] != w.shape[1]:  # `checked_links` refuses it
            return _dense(w, name), w.index
        order = frames.locate(w.index, w.columns)
        if (order < 0).any():
            raise InputError(f"{name}'s rows and columns have different labels. Give both the units' ids.")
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
        "matrix, a GAL or GWT path, 'queen', 'rook', or a rule such as weights.KNN(k)."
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
