"""Each limit refuses in little memory, and names the option that moves it."""

import gzip
import io
import tracemalloc
import zipfile

import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

ROWS = b"a,b\n" + b"x,y\n" * 1000


def zipped(data):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", data)
    return file.getvalue()


def refusal_and_peak(*args, **options):
    tracemalloc.start()
    try:
        with pytest.raises(InvalidDataError) as refusal:
            read(*args, **options)
        return str(refusal.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "modes", "option", "too_low"),
    [
        (b"1 1 1 1 5\n", None, "max_order", 3),
        (b"sptensor\n4\n1 1 1 1\n1\n1 1 1 1 5\n", None, "max_order", 3),
        (ROWS + b"x," + b"y" * 98 + b"\n", ["a", "b"], "max_line", 99),
        (b'{"a": "x", "b": "yy"}\n', ["a", "b"], "max_line", 20),
        (gzip.compress(ROWS), ["a", "b"], "max_bytes", len(ROWS) - 1),
        (zipped(ROWS), ["a", "b"], "max_bytes", len(ROWS) - 1),
        (b"a,t\nx,2020-01-01\nx,2020-01-31\n", ["a", "t:day"], "max_bins", 30),
    ],
    ids=["tns", "sptensor", "csv", "json", "gzip", "zip", "bins"],
)
def test_a_limit_is_exact_and_adjustable(save, content, modes, option, too_low):
    path = save(content, "input")
    with pytest.raises(InvalidDataError, match=f"{option}="):
        read(path, modes, **{option: too_low})
    assert read(path, modes, **{option: too_low + 1}).nnz > 0
    with pytest.raises(InvalidDataError, match=f"{option} must be"):
        read(path, modes, **{option: 0})


def test_an_endless_line_is_not_read_to_its_end(save):
    path = save(gzip.compress(b"a,b\n") + gzip.compress(b"x" * 2**24, 1) * 100)
    message, peak = refusal_and_peak(path, ["a", "b"])
    assert "Line 2 " in message
    assert peak < 100e6


def test_one_bad_year_is_refused_before_its_bins_are_made(save, cells):
    path = save("a,t\nx,2020-01-01 10:00\nx,0202-01-01 10:00\n")
    message, peak = refusal_and_peak(path, ["a", "t:minute"])
    assert "0202" in message
    assert "start=" in message
    assert peak < 20e6
    with pytest.warns(DataWarning, match="Dropped 1 of 2 rows.*before the start"):
        X = read(path, ["a", "t:minute"], start="2000")
    assert cells(X) == {("x", pd.Timestamp("2020-01-01 10:00")): 1}


def test_memory_follows_the_cells_and_not_the_rows(save):
    block, peaks = gzip.compress((b"x" * 60 + b",y\n") * 2**17, 1), []
    for blocks in 12, 48:  # The first is enough to fill the queue of the threads that parse.
        path = save(gzip.compress(b"a,b\n") + block * blocks)
        tracemalloc.start()
        assert read(path, ["a", "b"]).values.tolist() == [blocks * 2**17]
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
