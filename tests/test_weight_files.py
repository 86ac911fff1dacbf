"""GAL and GWT files as GeoDa, R and Windows write them."""

import numpy as np
import pandas as pd
import pytest
from damage import damaged_bytes
from saved_cases import DATA, queen_matrix

import spreg_tidy as st
from spreg_tidy.inputs import weights

GAL = "4\n1 2\n2 3\n2 1\n1\n4 0\n\n3 1\n1\n"
GWT = "4\n1 2 1\n1 3 1.0\n2 1 1e0\n3 1 1\n"
SPELLINGS = {
    "plain": str.encode,
    "GeoDa header": lambda text: text.replace("4\n", "0 4 my map ID\n", 1).encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "tabs and blank lines": lambda text: (text.replace(" ", " \t") + "\n \n").encode(),
    "no blank lines": lambda text: text.replace("\n\n", "\n").strip().encode(),
}


def links(path, labels):
    graph = weights.read(path).naming(pd.Index(labels))
    order = graph.locate(pd.Index(labels))
    assert (order >= 0).all()
    return graph.links.toarray()[order][:, order].tolist()


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("suffix", "text"), [("gal", GAL), ("GWT", GWT)])
def test_same_graph(tmp_path, suffix, text, spelling):
    (path := tmp_path / f"w.{suffix}").write_bytes(SPELLINGS[spelling](text))
    assert links(path, [1, 2, 3, 4]) == [[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_text_ids(tmp_path, encoding):
    (path := tmp_path / "w.gal").write_bytes("2\nOrléans 1\n007\n007 0\n\n".encode(encoding))
    assert links(path, ["007", "Orléans"]) == [[0, 0], [1, 0]]


@pytest.mark.parametrize(
    ("suffix", "text", "message"),
    [
        ("gal", GAL.replace("2 3", "2"), "line 3: '1' should have 2"),
        ("gal", GAL.replace("2 3", "2 9"), "line 3: the neighbour '9'"),
        ("gal", GAL.replace("4 0", "2 0"), "line 6: the id '2'"),
        ("gal", GAL[:-6], "line 1: the header says 4"),
        ("gal", "", "line 1"),
        ("gwt", GWT.replace("1.0", "1,0"), "line 3"),
        ("gwt", GWT + "1 2 1\n", "line 6: .* twice"),
        ("gwt", GWT[2:], "line 1: the header"),
    ],
)
def test_errors_give_the_line(tmp_path, suffix, text, message):
    (path := tmp_path / f"w.{suffix}").write_text(text)
    with pytest.raises(st.SpregTidyError, match=message):
        weights.read(path)


@pytest.mark.parametrize("header", ["100000000000", "0 100000000000 map ID", "9" * 5000, "01 4", '"" 4'])
def test_a_header_is_not_believed(tmp_path, header):
    (path := tmp_path / "w.gwt").write_text(GWT.replace("4", header, 1))
    with pytest.raises(st.SpregTidyError, match="line 1: the header") as caught:
        weights.read(path)
    assert len(str(caught.value)) < 300


@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
@pytest.mark.parametrize("suffix", ["gal", "gwt"])
def test_fuzzed_files(tmp_path, suffix):
    """A damaged file is refused, or else gives a model with sound links."""
    rng = np.random.default_rng(0)
    data = DATA[:12].set_axis(range(1, 13))
    neighbours = {unit: [unit % 12 + 1, (unit + 5) % 12 + 1] for unit in data.index}
    records = {
        "gal": [f"{unit} 2\n{first} {second}" for unit, (first, second) in neighbours.items()],
        "gwt": [f"{unit} {other} 1.5" for unit, others in neighbours.items() for other in others],
    }
    text = "\n".join(["0 12 map ID", *records[suffix]])
    path = tmp_path / f"w.{suffix}"
    accepted = 0
    for _ in range(400):
        path.write_bytes(damaged_bytes(text.encode(rng.choice(["utf-8", "utf-8", "utf-16"])), rng))
        try:
            graph = weights.read(path)
            st.SAR.from_formula("y ~ x", data, path)
        except st.SpregTidyError:
            continue
        accepted += 1
        assert graph.links.shape == (len(graph.ids),) * 2 and (graph.links.data > 0).all()
        assert graph.links.nnz <= 26 and np.isfinite(graph.links.data).all()
    assert 0 < accepted < 200


def test_an_unnamed_island_among_text_ids_on_a_map(tmp_path):
    data = DATA[:12].rename(index=lambda label: label.replace(" ", "-"))
    links = queen_matrix(data)
    links.loc["cell-11"] = links["cell-11"] = 0.0
    lines = [f"{unit} {other} 1" for (unit, other), weight in links.stack().items() if weight]
    (path := tmp_path / "w.gwt").write_text("\n".join(["12", *lines]))
    with pytest.warns(st.IslandWarning, match="cell-11"):
        found, expected = (st.SAR.from_formula("y ~ x", data, w).fit() for w in (path, links))
    assert found.llf == pytest.approx(expected.llf)
