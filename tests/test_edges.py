"""Weights as tables of edges, in libpysal's file formats, and with a diagonal."""

import struct

import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse as sp
from saved_cases import DATA, queen_matrix

import spreg_tidy as st
from spreg_tidy.inputs.weights import read
from spreg_tidy.weights import from_edges

pytestmark = pytest.mark.filterwarnings("error::spreg_tidy.DataWarning", "ignore:.*island", "ignore:DBF relating")

CELLS = DATA[["y", "x", "geometry"]].dropna().reset_index(drop=True)
PLAIN = pd.DataFrame(CELLS[["y", "x"]])
SIZE = len(CELLS)
QUEEN = queen_matrix(CELLS).to_numpy()
WEIGHTED = QUEEN * np.random.default_rng(0).integers(1, 9, QUEEN.shape) / 4
CODES = ["NA", *[f"{k:03}" for k in range(1, SIZE)]]


def edges(matrix, ids=range(SIZE), names=("from", "to", "weight")):
    i, j = np.nonzero(matrix)
    columns = (np.array(ids)[i], np.array(ids)[j], matrix[i, j])
    return pd.DataFrame(dict(zip(names, columns, strict=False))).sample(frac=1, random_state=0)


def fit(w, data=PLAIN, **options):
    return st.SAR.from_formula("y ~ x", data, w, **options).fit()


def same(found, expected):
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)


def with_island(matrix, unit):
    matrix = matrix.copy()
    matrix[unit] = 0
    matrix[:, unit] = 0
    return matrix


@pytest.mark.parametrize("ends", [("focal", "neighbor"), ("From", "To"), ("source", "target"), ("i", "j")])
@pytest.mark.parametrize("table", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_tables_of_edges(ends, table):
    frame = edges(WEIGHTED, CODES, (*ends, "weight"))
    before = frame.copy()
    same(fit(table(frame), PLAIN.set_axis(CODES)[::-1]), fit(WEIGHTED))
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, {"sep": " ", "index": False}])
def test_a_csv_keeps_its_ids_and_the_fit_outlives_it(options, tmp_path):
    edges(WEIGHTED, CODES).to_csv(tmp_path / "w.csv", **options)
    res = fit(tmp_path / "w.csv", PLAIN.set_axis(CODES)[:-3])
    res.save(tmp_path / "fit")
    (tmp_path / "w.csv").unlink()
    loaded = st.load(tmp_path / "fit")
    same(loaded, fit(WEIGHTED[:-3, :-3], PLAIN[:-3]))
    new = PLAIN.set_axis(CODES)[-3:]
    np.testing.assert_allclose(loaded.predict(new), res.predict(new))


def test_a_square_table_is_a_matrix_unless_its_columns_name_ends(tmp_path):
    square = pd.DataFrame(WEIGHTED, CODES, CODES)
    square.to_csv(tmp_path / "w.csv")
    for w in (tmp_path / "w.csv", pl.from_pandas(square)):
        assert list(read(w).ids) == CODES
        np.testing.assert_array_equal(read(w).links.toarray(), WEIGHTED)
    assert read(pd.DataFrame({"i": [0, 1], "j": [1, 0]})).links.toarray().tolist() == [[0, 1], [1, 0]]
    matrix = pd.DataFrame([[0, 2], [3, 0]], ["i", "j"], ["i", "j"])
    assert read(matrix).links.toarray().tolist() == [[0, 2], [3, 0]]


def test_links_listed_one_way():
    once = edges(np.triu(QUEEN))
    with pytest.warns(st.DataWarning, match="both ways.*symmetric=True"):
        same(fit(once), fit(QUEEN))
    same(fit(from_edges(once, symmetric=True)), fit(QUEEN))
    np.testing.assert_array_equal(from_edges(once, symmetric=False).links.toarray(), np.triu(QUEEN))
    with pytest.warns(st.DataWarning, match="1 of its .* one direction only.*symmetric=False"):
        assert read(edges(QUEEN)[1:]).links.nnz == QUEEN.sum() - 1


def test_nearest_neighbours_run_one_way_without_a_warning():
    graph = libpysal.graph.Graph.build_knn(CELLS.centroid, 3)
    same(fit(graph.adjacency), fit(graph))


def test_repeated_links():
    twice = pd.DataFrame({"i": [0, 1, 1], "j": [1, 0, 0]})
    with pytest.warns(st.DataWarning, match=r"repeats 1 link \(\(1, 0\)\).*duplicates="):
        assert read(twice).links[1, 0] == 1
    assert from_edges(twice, duplicates="once").links[1, 0] == 1
    assert from_edges(twice, duplicates="sum").links[1, 0] == 2


def test_other_numbers_are_not_taken_for_weights():
    frame = edges(WEIGHTED, names=("i", "j", "distance"))
    with pytest.warns(st.DataWarning, match="weight='distance'"):
        same(fit(frame), fit(QUEEN))
    same(fit(from_edges(frame, weight=False)), fit(QUEEN))
    same(fit(from_edges(frame, weight="distance")), fit(WEIGHTED))


def test_ids_counted_from_one():
    frame = edges(WEIGHTED, range(1, SIZE + 1))
    same(fit(frame, CELLS), fit(WEIGHTED))
    with pytest.warns(st.DataWarning, match="match='position'"):
        same(fit(frame), fit(WEIGHTED))


@pytest.mark.parametrize("unit", [0, 7, SIZE - 1])
@pytest.mark.parametrize(("ids", "index"), [(CODES, CODES), (range(SIZE),) * 2, (range(1, SIZE + 1), range(SIZE))])
def test_units_without_edges(ids, index, unit, tmp_path):
    matrix = with_island(WEIGHTED, unit)
    data = CELLS.set_axis(index)
    with pytest.warns(st.DataWarning, match="taken for islands.*ids="):
        fit(edges(matrix, ids), data).save(tmp_path / "fit")
    same(st.load(tmp_path / "fit"), fit(matrix))
    same(fit(from_edges(edges(matrix, ids), ids=ids), data), fit(matrix))


def test_arrays_need_the_order_of_named_units():
    arrays = (PLAIN["y"].to_numpy(), np.c_[np.ones(SIZE), PLAIN["x"]])
    with pytest.raises(st.SpregTidyError, match="which row is which.*ids="):
        st.SAR(*arrays, edges(WEIGHTED, CODES))
    same(st.SAR(*arrays, from_edges(edges(WEIGHTED, CODES), ids=CODES)).fit(), fit(WEIGHTED))
    same(st.SAR(*arrays, edges(WEIGHTED)).fit(), fit(WEIGHTED))


def test_edges_among_areas_and_entities(tmp_path):
    noise = np.random.default_rng(1).normal(size=2 * SIZE)
    rows = pd.concat([PLAIN.assign(code=CODES, year=year) for year in (1, 2)], ignore_index=True)
    rows = rows.assign(y=rows["y"] + noise / 4, x=rows["x"] + noise[::-1])
    for model, options in ((st.ArealLM, {"area": "code"}), (st.SAR, {"entity": "code", "time": "year"})):
        found = model.from_formula("y ~ x", pl.from_pandas(rows), w=edges(QUEEN, CODES), **options).fit()
        found.save(tmp_path / model.__name__)
        expected = model.from_formula("y ~ x", rows, w=pd.DataFrame(QUEEN, CODES, CODES), **options).fit()
        assert st.load(tmp_path / model.__name__).llf == pytest.approx(expected.llf)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": [0], "b": [1]}, {}, "neither a square matrix.*focal="),
        ({"from;to": ["0;1"]}, {}, "wrong separator.*sep=';'"),
        ({"i": [0], "j": [1], "from": [1], "to": [0]}, {}, "several pairs"),
        ({"i": [], "j": []}, {}, "without rows"),
        ({"i": [0, 1], "j": [1, None]}, {}, "lacks an id in 1 row"),
        ({"i": [0], "j": [1], "weight": [None]}, {}, "missing or negative weight"),
        ({"i": [0], "j": [1], "weight": ["near"]}, {}, "must hold numbers"),
        ({"i": [0, 0], "j": [1, 1], "w": [1, 2]}, {}, "different weights.*'sum'"),
        ({"i": [0, 1], "j": [1, 0], "w": [1, 2]}, {"symmetric": True}, "another weight in each direction"),
        ({"i": [0], "j": [1]}, {"ids": [0, 2]}, r"1 unit \(1\) that ids= lacks"),
        ({"i": [0], "j": [1]}, {"ids": "code"}, "lists no units"),
        ({"i": [0], "j": [1]}, {"focal": "i"}, "two different columns"),
    ],
)
def test_bad_edges(columns, options, message):
    with pytest.raises(st.SpregTidyError, match=message):
        from_edges(pd.DataFrame(columns), **options)


FORMATS = {
    "gal": ("gal", QUEEN),
    "gwt": ("gwt", WEIGHTED),
    "kwt": ("kwt", WEIGHTED),
    "swm": ("swm", WEIGHTED),
    "arcgis_dbf": ("dbf", WEIGHTED),
    "arcgis_text": ("txt", WEIGHTED),
    "dat": ("dat", WEIGHTED),
    "mat": ("mat", WEIGHTED),
    "mtx": ("mtx", WEIGHTED),
    "wk1": ("wk1", WEIGHTED),
    "geobugs_text": ("txt", QUEEN),
    "stata_text": ("txt", QUEEN),
}


@pytest.mark.filterwarnings("ignore:.*not fully connected")
@pytest.mark.parametrize("has_island", [False, True])
@pytest.mark.parametrize("name", FORMATS)
def test_files_that_libpysal_writes(name, has_island, tmp_path):
    suffix, matrix = FORMATS[name]
    if has_island:
        matrix = with_island(matrix, 7)
    neighbours = {k + 1: (np.flatnonzero(row) + 1).tolist() for k, row in enumerate(matrix)}
    weights = {k + 1: row[row > 0].tolist() for k, row in enumerate(matrix)}
    path = tmp_path / f"w.{suffix}"
    file = libpysal.io.open(str(path), "w", name)
    file.write(libpysal.weights.W(neighbours, weights))
    file.close()
    if name == "swm" and has_island:  # libpysal writes a sum of weights for an island, which its reader does not expect
        record = struct.pack("<2l", 8, 0)
        path.write_bytes(path.read_bytes().replace(record + bytes(8), record))
    fit(path, CELLS).save(tmp_path / "fit")
    same(st.load(tmp_path / "fit"), fit(matrix))


@pytest.mark.parametrize("suffix", ["gal", "gwt", "parquet"])
def test_files_that_a_libpysal_graph_writes(suffix, tmp_path):
    matrix = QUEEN if suffix == "gal" else WEIGHTED
    graph = libpysal.graph.Graph.from_sparse(sp.csr_array(matrix), CODES)
    getattr(graph, f"to_{suffix}")(tmp_path / f"w.{suffix}")
    same(fit(tmp_path / f"w.{suffix}", PLAIN.set_axis(CODES)[::-1]), fit(matrix))


def test_a_parquet_table_of_edges(tmp_path):
    edges(WEIGHTED).to_parquet(tmp_path / "w.parquet")
    same(fit(tmp_path / "w.parquet"), fit(WEIGHTED))


def test_a_matlab_file_must_hold_one_square_matrix(tmp_path):
    scipy.io.savemat(tmp_path / "w.mat", {"n": SIZE, "W": sp.csc_array(WEIGHTED)})
    same(fit(tmp_path / "w.mat"), fit(WEIGHTED))
    scipy.io.savemat(tmp_path / "w.mat", {"W": WEIGHTED, "M": QUEEN})
    with pytest.raises(st.SpregTidyError, match="'W', 'M', of which 2"):
        read(tmp_path / "w.mat")


@pytest.mark.parametrize("suffix", ["swm", "dbf", "dat", "wk1", "mat", "mtx", "txt", "csv", "parquet", "shp"])
@pytest.mark.parametrize("content", [b"", b"these are not weights\n\x00\xff", None])
def test_damaged_and_absent_files(suffix, content, tmp_path):
    path = tmp_path / f"w.{suffix}"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(st.SpregTidyError):
        read(path)


def test_the_diagonal_of_kernel_weights_is_dropped(tmp_path):
    kernel = libpysal.weights.Kernel(CELLS.centroid.get_coordinates().to_numpy(), bandwidth=2.1)
    matrix = kernel.full()[0]
    with pytest.warns(st.DataWarning, match=f"diagonal for {SIZE} units"):
        fit(kernel).save(tmp_path / "fit")
    same(st.load(tmp_path / "fit"), fit(matrix - np.eye(SIZE)))
    assert (kernel.sparse.diagonal() == 1).all()
