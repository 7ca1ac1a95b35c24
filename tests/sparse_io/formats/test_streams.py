import bz2
import gzip
import lzma

import pyarrow as pa
import pytest

from sparse_io import DataWarning, InvalidDataError, read

TEXT = b"a,b\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(30_000))
PACKERS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("kind", PACKERS)
def test_joined_streams_are_all_read_whatever_the_name(save, kind):
    X = read(save(PACKERS[kind](TEXT[:100_001]) + PACKERS[kind](TEXT[100_001:])), ["a", "b"])
    assert X.labels[1].tolist() == [i * i for i in range(30_000)]


@pytest.mark.parametrize("kept", [0, 1], ids=["first", "later"])
@pytest.mark.parametrize("lost", [1, 2000])
@pytest.mark.parametrize("kind", PACKERS)
def test_a_cut_stream_is_no_shorter_log(save, kind, lost, kept):
    packed = PACKERS[kind](TEXT)
    with pytest.raises(InvalidDataError, match=f"damaged or incomplete {kind}.*new copy"):
        read(save(packed * kept + packed[:-lost]), ["a", "b"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT)[:-8] + bytes(8), "damaged or incomplete gzip"),
        (b"PK\x03\x04...", "damaged or incomplete zip"),
        (b"\xd0\xcf\x11\xe0...", r"old or encrypted workbook.*\.xlsx"),
        (b"a,b\nx\0,y\n", "NUL bytes"),
        ("a,b\nx,y\n".encode("utf-16")[:-1], "damaged text.*UTF-8"),
    ],
    ids=["checksum", "zip", "xls", "nul", "utf-16"],
)
def test_unreadable_content(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content), ["a", "b"])


@pytest.mark.parametrize(("name", "encoding"), [("Дмитрий", "cp1251"), ("東京都", "shift_jis")])
def test_another_script_in_a_code_page_is_not_guessed(save, name, encoding):
    path = save(f"a,b\nx,y\n{name},y\n".encode(encoding))
    with pytest.raises(InvalidDataError, match=r"line 3 of.*encoding="):
        read(path, ["a", "b"])
    assert read(path, ["a", "b"], encoding=encoding).labels[0].tolist() == ["x", name]


def test_an_unknown_encoding(save):
    with pytest.raises(InvalidDataError, match="'zip' is not an encoding"):
        read(save(TEXT), ["a", "b"], encoding="zip")


def test_a_named_code_page_does_not_garble_unicode_files(save, cells):
    text = "a,b\n" + "x,y\n" * 20_000 + "Дмитрий,y\n"
    paths = [save(text.encode(code), code) for code in ("cp1251", "utf-8", "utf-8-sig", "utf-16")]
    with pytest.warns(DataWarning, match="utf-8 was read as UTF-8"):
        assert cells(read(paths, ["a", "b"], encoding="cp1251"))["Дмитрий", "y"] == 4
