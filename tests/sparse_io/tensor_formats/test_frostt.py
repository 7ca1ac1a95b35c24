import numpy as np
import pytest

from sparse_io import DataWarning, InvalidDataError, SparseTensor, read, write

CLEAN = "1 1 2 1.5\n2 3 1 -4\n"
CELLS = {(0, 0, 1): 1.5, (1, 2, 0): -4}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        CLEAN.replace(" ", "\t"),
        CLEAN.replace("\n", " \r\n\r\n"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        "# a\n1 1 2 1.5 # b\n# c\n2.0 3e0 1 -4\n",
        "1 1 2 1\n2 3 1 -4\n1 1 2 0.5\n",
    ],
)
def test_ways_of_writing(save, cells, content):
    X = read(save(content, "x.tns"))
    assert (X.shape, cells(X)) == ((2, 3, 2), CELLS)


@pytest.mark.parametrize(
    "header", ["# shape: 4 5 6\n", "3\n4 5 6\n", "3 2\n4 5 6\n", "sptensor\n3\n4 5 6\n2\n"]
)
def test_declared_shapes(save, cells, header):
    path = save(header + CLEAN, "x.tns")
    assert (read(path).shape, cells(read(path))) == ((4, 5, 6), CELLS)
    assert read(path, shape=(7, 8, 9)).shape == (7, 8, 9)


def test_the_base_is_decided_per_mode(save):
    path = save("1 0 5\n2 1 6\n", "x.tns")
    with pytest.warns(DataWarning, match=r"mode1 \(1 of 2 modes\) was read as 0-based.*index_base"):
        assert read(path).coords.tolist() == [[0, 0], [1, 1]]
    assert read(path, index_base=0).coords.tolist() == [[1, 0], [2, 1]]


def test_written_files_are_plain_one_based_frostt(tmp_path):
    write(SparseTensor(list(CELLS), list(CELLS.values()), (2, 3, 9)), tmp_path / "x.tns")
    assert np.loadtxt(tmp_path / "x.tns").tolist() == [[1, 1, 2, 1.5], [2, 3, 1, -4]]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("# a\n1 1 1\n\n1 0 1\n", {"index_base": 1}, "Line 4 .* index 0 in mode1.*index_base=0"),
        ("# shape: 2 2\n0 1 1\n", {}, "Line 2 .* index 0 in mode0.*index_base=0"),
        ("1 1 1\n-1 1 1\n", {}, "Line 2 .* mode0.*negative"),
        ("# shape: 2 2\n1 3 1\n", {}, r"Line 2 .* index 3 in mode1.*\(2, 2\).*larger shape"),
        (CLEAN, {"shape": (2, 2, 2)}, "Line 2 .* index 3 in mode1"),
        (CLEAN, {"shape": (2, 3, 3), "index_base": 0}, "Line 2 .* index 2 in mode0"),
        (CLEAN, {"shape": (2, 3)}, "2 modes, but.*3 indices"),
        (CLEAN, {"index_base": 2}, "must be 0 or 1"),
        (CLEAN + "1 1\n", {}, "Line 3 .* before the index of mode2"),
        (CLEAN + "1 1 1\n", {}, "Line 3 .* lacks the value.*mode2"),
        ("1 1 1\n" + CLEAN, {}, "Line 1 .* lacks the value.*mode2"),
        (CLEAN + "1 1 1 1 1\n", {}, "Line 3 .* 5 fields"),
        (CLEAN + "1 1.5 1 1\n", {}, "Line 3 .* mode1 .*whole number"),
        (CLEAN + "1 9007199254740993.0 1 1\n", {}, "Line 3 .* mode1 .*too large"),
        (CLEAN + "1 1 1 1,5\n", {}, "Line 3 .* not a number"),
        (CLEAN + "1 1 1 1_0\n", {}, "Line 3 .* not a number"),
        (CLEAN + "1 1 1 nan\n", {}, "NaN or infinite in 1 line.*line 3"),
        ("3 5\n4 5 6\n" + CLEAN, {}, "promises 5 entry lines, but there are 2"),
        ("i j value\n1 1 1\n", {}, "Line 1 .* Start any other line with #"),
        ("# a\n", {}, "no entries"),
    ],
)
def test_errors(save, content, options, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content, "x.tns"), **options)


@pytest.fixture
def mapped(save):
    save("al\nbo\n", "mode-1-who.map")
    save("9\n7\n", "mode-2-hour.map")
    return save("2 2 5\n", "x.tns")


def test_maps_give_labels(mapped, cells):
    X = read(mapped)
    assert (X.mode_names, cells(X)) == (("who", "hour"), {("bo", 7): 5})


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("y.tns", "1 1 1\n", "another tensor"),
        ("mode-3-x.map", "a\n", "one for each"),
        ("mode-1-who.map", "al\n", "1 line for a mode of size 2"),
        ("mode-1-who.map", "al\nal\n", "repeats a label"),
    ],
)
def test_doubtful_maps_are_ignored_with_a_warning(mapped, save, cells, name, content, reason):
    save(content, name)
    with pytest.warns(DataWarning, match=f"Ignored.*{reason}"):
        assert cells(read(mapped)) == {(1, 1): 5}


def test_each_written_tensor_keeps_its_own_maps(tmp_path):
    def labelled(label):
        return SparseTensor([[0, 0]], [1], (1, 1), [[label], None])

    for name, label in ("x.tns", "a"), ("x.tns.gz", "b"), ("x.tns", "c"):
        write(labelled(label), tmp_path / name)
    (tmp_path / "y.tns").write_bytes((tmp_path / "x.tns").read_bytes())
    write(labelled("d"), tmp_path / "y.tns")
    assert [read(path).labels[0][0] for path in sorted(tmp_path.glob("?.*[sz]"))] == list("cbd")
    assert len(list(tmp_path.glob("*.map"))) == 3


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1709546400\n1 2 1709546500\n3 1 1709632800\n",
        "# From\tTo\tTime\n1\t2\t1709546400000\n",
        "1 2 1289241911.728\n",
        "1 2 20240304\n",
        "% asym positive\n% 2 3 3\n1 2 1 2004\n3 1 1 2005\n",
        "".join(f"{k % 3 + 1} 2 {k * 97}\n" for k in range(30)),
    ],
    ids=["seconds", "milliseconds", "fraction", "digits", "KONECT", "from the start"],
)
def test_the_times_of_an_edge_list_are_not_summed(save, text):
    with pytest.raises(InvalidDataError, match=r'modes=."1", "2", ".:day".*format="tns"'):
        read(save(text, "edges.txt"))
    total = sum(float(line.split()[-1]) for line in text.splitlines() if line[0].isdigit())
    assert read(save(text, "edges.txt"), format="tns").values.sum() == total
    assert read(save(text, "large.tns")).values.sum() == total


def test_values_like_times_that_were_written_are_read_under_any_name(tmp_path):
    write(SparseTensor([[0, 1]], [1709546400], (2, 2)), tmp_path / "x.dat", "tns")
    assert read(tmp_path / "x.dat").values.tolist() == [1709546400]
