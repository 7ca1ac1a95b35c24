import numpy as np
import pandas as pd
import pytest

from sparse_io import InvalidDataError, SparseTensor, read, write


def labelled(labels):
    return SparseTensor(
        [[0, 0], [1, 1]], [1, 2.5], (len(labels), 2), [labels, None], ["count", "b"]
    )


def test_a_tensor_whose_rows_show_its_labels_is_a_plain_table(tmp_path):
    write(labelled(["a", "b"]), tmp_path / "x.csv")
    assert (tmp_path / "x.csv").read_text() == "count,b,count_\na,0,1\nb,1,2.5\n"


@pytest.mark.parametrize("name", ["x.csv", "x.tsv"])
@pytest.mark.parametrize(
    "labels", [["z", "a"], [10, 9, 8], ["NA", "007"], ["a,\tb", 'c"\nd'], ["a\rb", "é"]]
)
def test_labels_keep_their_order(tmp_path, cells, name, labels):
    write(labelled(labels), tmp_path / name)
    X = read(tmp_path / name)
    assert (X.labels[0].tolist(), X.mode_names) == (labels, ("count", "b"))
    assert cells(X) == cells(labelled(labels))


def test_a_time_is_written_alike_in_every_row(tmp_path):
    hours = pd.date_range("2020-01-01", periods=3, freq="h")
    write(SparseTensor([[0, 0]], [1], (3, 1), [hours, None]), tmp_path / "x.csv")
    X = read(tmp_path / "x.csv")
    assert pd.to_datetime(X.labels[0]).tolist() == hours.tolist()
    assert X.coords.tolist() == [[0, 0]]


def test_a_missing_label_is_an_empty_field(tmp_path):
    write(labelled(["a", None]), tmp_path / "x.csv")
    X = read(tmp_path / "x.csv", missing="keep")
    np.testing.assert_array_equal(X.to_dense(), [[1, 0], [0, 2.5]])


@pytest.mark.parametrize(
    ("tensor", "message"),
    [
        (labelled(["", "a"]), "label '' of mode 'count' would be blank"),
        (labelled(["a", " a"]), "same as another"),
        (labelled([1, "1"]), "same as another"),
        (SparseTensor([[0, 0]], [1], (10**9, 1)), r"1,000,000,000 labels.*\.tns or \.parquet"),
    ],
)
def test_what_could_not_be_read_back_is_not_written(tmp_path, tensor, message):
    with pytest.raises(InvalidDataError, match=message):
        write(tensor, tmp_path / "x.csv")
    assert not list(tmp_path.iterdir())
