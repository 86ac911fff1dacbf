"""GAL and GWT files as GeoDa, R and Windows write them."""

import pandas as pd
import pytest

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
