"""Whatever is written comes back, in every format."""

import json
import unicodedata
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from sparse_io import DataWarning, SparseTensor, read, write

FORMATS = ["tns", "csv", "tsv", "parquet", "npz", "mtx", "pyttb", "toolbox", "sparten", "genten"]
VALUES = st.just(0.0) | st.floats(allow_nan=False, allow_infinity=False)
DENSE = arrays(np.float64, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=VALUES)
ANY_TEXT = st.text(st.sampled_from("\"',;=#\\\n\r\t -") | st.characters(codec="utf-8"))
# What a text table can hold: its fields are trimmed, and brought into one Unicode form.
TIDY_TEXT = ANY_TEXT.map(
    lambda text: unicodedata.normalize("NFC", text.replace("\0", "").replace("\ufeff", "")).strip()
).filter(bool)
TIMES = st.datetimes(pd.Timestamp("1971"), pd.Timestamp("2037"))


def distinct(elements):
    return st.lists(elements, min_size=1, max_size=4, unique=True)


TYPED_LABELS = st.one_of(
    distinct(ANY_TEXT),
    distinct(st.integers(-(2**63), 2**63 - 1)),
    distinct(st.floats(allow_nan=False)),
    distinct(st.booleans()),
    distinct(TIMES),
    distinct(TIMES).map(lambda times: pd.DatetimeIndex(times, tz="UTC").tz_convert("Asia/Tokyo")),
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round_trips")


def quietly(*args, **options):
    """Random labels may look alike, or like rows."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return read(*args, **options)


@pytest.mark.parametrize("format", [*FORMATS, "mat"])
@given(DENSE)
def test_any_tensor(folder, format, dense):
    path = folder / f"any.{format}"
    dense = dense.reshape(len(dense), -1) if format == "mtx" else dense
    if format == "mat":
        scipy.io.savemat(path, {"X": dense})
    else:
        write(dense, path)
    np.testing.assert_array_equal(read(path).to_dense(), dense, strict=True)


@pytest.mark.parametrize("packing", ["", ".gz", ".bz2", ".xz", ".zst"])
@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("cell", "shape"), [([0, 0], (1, 1)), ([1, 2], (4, 12))])
def test_one_nonzero_and_empty_last_slices(tmp_path, format, packing, cell, shape):
    path = tmp_path / f"x.{format}{packing}"
    write(SparseTensor([cell], [3], shape), path)
    X = read(path)
    assert (X.shape, X.coords.tolist(), X.values.tolist()) == (shape, [cell], [3])
    magic = {"": b"", ".gz": b"\x1f\x8b", ".bz2": b"BZh", ".xz": b"\xfd7z", ".zst": b"(\xb5/"}
    assert path.read_bytes().startswith(magic[packing])


@pytest.mark.parametrize("format", ["tns", "parquet", "npz"])
@given(TYPED_LABELS, TYPED_LABELS)
def test_labels_keep_their_types(folder, format, rows, columns):
    X = SparseTensor([[0, 0]], [1], (len(rows), len(columns)), [rows, columns], ["é/ 1", "count"])
    path = folder / f"labelled.{format}"
    write(X, path)
    Y = read(path)
    assert Y.mode_names == X.mode_names
    assert [list(map(repr, index)) for index in Y.labels] == [
        list(map(repr, index)) for index in X.labels
    ]


@pytest.mark.parametrize("format", ["csv", "tsv"])
@given(distinct(TIDY_TEXT), distinct(TIDY_TEXT))
def test_labels_as_text(folder, format, rows, columns):
    X = SparseTensor([[0, 0]], [1], (len(rows), len(columns)), [rows, columns])
    path = folder / f"labelled.{format}"
    write(X, path)
    assert [list(map(str, index)) for index in quietly(path).labels] == [rows, columns]


def write_json(df, path):
    path.write_text("".join(json.dumps(row) + "\n" for row in df.to_dict("records")))


def write_sheet(df, path):
    book = openpyxl.Workbook()
    for number, row in enumerate([df.columns, *df.to_numpy()], 1):
        for place, text in enumerate(row, 1):
            book.active.cell(number, place, text).data_type = "s"
    book.save(path)


def write_zeek(df, path):
    rows = [["".join(map(r"\x{:02x}".format, t.encode())) for t in row] for row in df.to_numpy()]
    path.write_text("".join("\t".join(row) + "\n" for row in [["#fields", *df.columns], *rows]))


def write_mbox(df, path):
    headers = "From - Mon Apr 13 00:00:00 2020\nFrom: Desk <{}>\nTo: {}\n\nText\n\n"
    path.write_text("".join(headers.format(*row) for row in df.to_numpy()))


PRINTABLE = TIDY_TEXT.filter(str.isprintable)
ADDRESSES = st.from_regex(r"[a-z0-9_+'=-]{1,5}(\.[a-z]{1,3})?@example\.org", fullmatch=True)
WRITERS = {
    "csv": (TIDY_TEXT, lambda df, path: df.to_csv(path, index=False, lineterminator="\r\n")),
    "parquet": (TIDY_TEXT, pd.DataFrame.to_parquet),
    "jsonl": (TIDY_TEXT, write_json),
    "xlsx": (PRINTABLE, write_sheet),
    "zeek": (PRINTABLE, write_zeek),
    "mbox": (ADDRESSES, write_mbox),
}


@pytest.mark.parametrize("format", WRITERS)
@given(st.data())
def test_any_table_of_events(folder, cells, format, data):
    labels, writer = WRITERS[format]
    label = st.sampled_from(data.draw(distinct(labels)))
    rows = data.draw(st.lists(st.tuples(label, label), min_size=1, max_size=8))
    df = pd.DataFrame(rows, columns=["sender", "receiver"])
    path = folder / f"events.{format}"
    writer(df, path)
    counted = cells(quietly(path, list(df.columns)))
    assert {tuple(map(str, cell)): n for cell, n in counted.items()} == df.value_counts().to_dict()
