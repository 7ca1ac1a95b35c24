import warnings
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparse_io import DataWarning, InvalidDataError, read

EDGES = "1 2 1709546400\n1 2 1709546500\n3 1 1709632800\n"
MODES, NAMES = ["1", "2", "3:day"], ["source", "target", "time"]
DAYS = pd.to_datetime(["2024-03-04", "2024-03-05"])
CELLS = {(1, 2, DAYS[0]): 2, (3, 1, DAYS[1]): 1}
WORDS = "al,tea\nbo,jam\n"


@pytest.mark.parametrize("name", ["edges.txt", "edges.csv", "out.edges"])
@pytest.mark.parametrize(
    "content",
    [
        *(EDGES.replace(" ", between) for between in (" ", "\t", ",", ";", "|", "  ", " \t ")),
        *(EDGES.replace("\n", end) for end in ("\r\n", "\r", " \n", "\n\n", "\n  ", "\t\r\n")),
        *(EDGES.encode(code) for code in ("utf-8-sig", "utf-16")),
        EDGES.replace(" ", "\t", 2),
        EDGES.replace(" 17", "\t17"),
        EDGES.replace("1 2", '"1"  "2"'),
        EDGES.rstrip(),
        '# A "directed graph\n# Nodes: 3, edges: 3\n# From\tTo\tTime\n' + EDGES,
        "% asym positive\n% 3 3\n" + EDGES.replace("\n", "\n%a b c\n  # d\n"),
        "# A licence\n" * 300 + EDGES,
    ],
)
def test_ways_of_saving_give_the_clean_tensor(save, cells, content, name):
    path = save(content, name)
    assert cells(read(path, MODES, date_format="epoch_s")) == CELLS
    assert (
        cells(read(path, ["source", "target", "time:day"], names=NAMES, date_format="epoch_s"))
        == CELLS
    )
    with pytest.raises(InvalidDataError, match=r'no header.*modes=\["1", "2", "3:day"\]'):
        read(path)


NODES = st.integers(0, 4).map(str)
LABELS = st.sampled_from(["al", "bo", "Zoë", "#tea", "x1"])


@given(
    st.lists(st.tuples(NODES, NODES, NODES), min_size=1, max_size=6)
    | st.lists(st.tuples(LABELS, LABELS, st.just("2024-03-04")), min_size=1, max_size=6),
    st.sampled_from([" ", "\t", ",", ";", "   "]),
    st.sampled_from(["", "# Some edges of a graph\n"]),
)
def test_every_row_is_an_event(tmp_path_factory, cells, rows, between, comment):
    path = tmp_path_factory.getbasetemp() / "edges.txt"
    path.write_text(comment + "".join(between.join(row) + "\n" for row in rows), "utf-8")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*was counted as an event")
        X = read(path, ["1", "2"])
    found = {tuple(map(str, cell)): n for cell, n in cells(X).items()}
    assert found == Counter(row[:2] for row in rows)


@pytest.mark.parametrize("header", ["src dst time\n", "node1 node2 t\n"])
def test_a_header_is_no_event(save, cells, header):
    path = save(header + EDGES, "edges.txt")
    for modes, names in (MODES, None), (["a", "b", "c:day"], ["a", "b", "c"]):
        with pytest.warns(DataWarning, match="Skipped the first row.*as a header"):
            assert cells(read(path, modes, names=names, date_format="epoch_s")) == CELLS


@pytest.mark.parametrize("header", ["source  target   time\n", "# source target time\n"])
def test_a_header_with_any_spacing_or_in_a_comment(save, cells, header):
    path = save(header + EDGES.replace("1 ", "1    "), "edges.txt")
    assert cells(read(path, ["source", "target", "time:day"], date_format="epoch_s")) == CELLS


def test_names_that_the_header_has_too(save, cells):
    path = save("source target time\n" + EDGES)
    assert cells(read(path, NAMES[:2], names=NAMES)) == {(1, 2): 2, (3, 1): 1}
    with pytest.raises(InvalidDataError, match="another order"):
        read(path, NAMES[:2], names=NAMES[::-1])


def test_a_first_row_of_words_is_counted_with_a_warning_that_names_silence(save):
    with pytest.warns(DataWarning, match="counted as an event.*names="):
        assert read(save(WORDS), ["1", "2"]).nnz == 2
    assert read(save(WORDS), ["a", "b"], names=["a", "b"]).nnz == 2
    assert read(save(WORDS + "al,jam\n"), ["1", "2"]).nnz == 3


def test_an_event_that_is_named_as_the_header_is_reported(save):
    with pytest.warns(DataWarning, match="taken for its header, but looks like an event"):
        read(save("al,tea,2024-03-04\nbo,jam,2024-03-05\n"), ["al", "tea"])


def test_headers_that_are_numbers_stay_headers(save, cells):
    assert cells(read(save("0,1,2\nal,tea,x\n"), ["1", "2"])) == {("tea", "x"): 1}
    assert cells(read(save("1,2,3,count\n5,6,7,2\n"), ["1", "3"], "count")) == {(5, 7): 2}
    assert cells(read(save("a,b,2019,2020\nx,y,3,4\n"), ["a", "b"], "2020")) == {("x", "y"): 4}
    with pytest.warns(DataWarning, match="taken for its header"):
        assert cells(read(save("0,1\n5,6\n"), ["0", "1"])) == {(5, 6): 1}


def test_hashtags_are_no_comments(save, cells):
    path = save("# Tags, by user\n#tea\tal\t1\n#jam\tbo\t2\nplain\tal\t4\n# end\n")
    assert sum(cells(read(path, ["1", "2"], "3")).values()) == 7


def test_a_spreadsheets_error_is_no_comment(save, cells):
    path = save("#N/A\t2\t1,000\n#1\t2\t5\n#from\tto\tn\n3\t1\t1,200,000\n")
    assert cells(read(path, ["1", "2"], "3")) == {("#N/A", 2): 1000, ("3", 1): 1_200_000}


def test_weights_make_a_tensor_without_modes_and_a_table_with_them(save, cells):
    path = save("1 2 5\n3 1 2\n", "edges.txt")
    assert cells(read(path)) == {(0, 1): 5, (2, 0): 2}
    assert cells(read(path, ["1", "2"], "3")) == {(1, 2): 5, (3, 1): 2}


def test_the_cure_for_a_list_of_contacts_works(save):
    path = save("".join(f"{31220 + 20 * k}\t15{k % 3}\t16{k % 2}\n" for k in range(20)), "tij.dat")
    with pytest.raises(InvalidDataError, match=r'modes=\["2", "3", "1:day"\].*"epoch_s"'):
        read(path)
    assert read(path, ["2", "3", "1:day"], date_format="epoch_s").shape == (3, 2, 1)


def test_a_sheet_without_a_header(tmp_path, cells):
    pd.DataFrame([[1, 2], [1, 2], [3, 1]]).to_excel(tmp_path / "e.xlsx", header=False, index=False)
    assert cells(read(tmp_path / "e.xlsx", ["1", "2"])) == {(1, 2): 2, (3, 1): 1}
    assert read(tmp_path / "e.xlsx", ["a", "b"], names=["a", "b"]).values.sum() == 3


@pytest.mark.parametrize(
    ("content", "modes", "names", "message"),
    [
        ("0 1\n0 2\n", ["0", "1"], None, r'no header.*modes=\["1", "2"\]'),
        (EDGES, ["1", "4"], None, "3 columns and no header"),
        (EDGES, ["source", "target"], None, r"named .'source', 'target'.. Give names="),
        (EDGES, ["a", "b"], ["a", "b"], "has 2, and .* rows of 3 fields"),
        (EDGES, ["a", "b"], "abc", "names must list"),
        (EDGES, ["a", "b"], ["a", "b", "a"], "a name of its own"),
        ("# a\n" + EDGES + "1 2\n", ["1", "2"], None, "Line 5 .* 2 fields, but the table has 3"),
        ("1 2\n" + EDGES, ["1", "2"], None, "Line 1 .* 2 fields"),
        ('{"a": 1, "b": 2}', ["a", "b"], ["a", "b"], "names applies to"),
    ],
)
def test_errors(save, content, modes, names, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content, "edges.txt"), modes, names=names)
