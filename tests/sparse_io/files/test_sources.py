import bz2
import gzip
import lzma
import zipfile

import pyarrow as pa
import pytest

from sparse_io import InvalidDataError, read

TEXT = b"a,b\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(30_000))
COMPRESSORS = {
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_joined_streams_are_all_read_whatever_the_name(save, kind):
    X = read(
        save(COMPRESSORS[kind](TEXT[:100_001]) + COMPRESSORS[kind](TEXT[100_001:])), ["a", "b"]
    )
    assert X.labels[1].tolist() == [i * i for i in range(30_000)]


@pytest.mark.parametrize("kept", [0, 1], ids=["first", "later"])
@pytest.mark.parametrize("lost", [1, 2000])
@pytest.mark.parametrize("kind", COMPRESSORS)
def test_a_cut_stream_is_no_shorter_log(save, kind, lost, kept):
    compressed = COMPRESSORS[kind](TEXT)
    with pytest.raises(InvalidDataError, match=f"damaged or incomplete {kind}.*new copy"):
        read(save(compressed * kept + compressed[:-lost]), ["a", "b"])


def test_xz_streams_may_be_padded_and_lie_in_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "logs.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv.xz", lzma.compress(TEXT[:99]) + bytes(8) + lzma.compress(TEXT[99:]))
    assert read(tmp_path / "logs.zip", ["a", "b"]).nnz == 30_000


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT)[:-8] + bytes(8), "damaged or incomplete gzip"),
        (b"PK\x03\x04...", "damaged or incomplete zip"),
        (b"\xd0\xcf\x11\xe0...", r"old or encrypted workbook.*\.xlsx"),
        (b"a,b\nx\0,y\n", "NUL bytes"),
        (TEXT.decode().encode("utf-16")[:-1], "damaged text.*UTF-8"),
    ],
    ids=["checksum", "zip", "xls", "nul", "utf-16"],
)
def test_unreadable_content(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content), ["a", "b"])


@pytest.mark.parametrize("kind", ["gzip", "bz2", "xz"])
def test_damage_in_a_later_stream_is_not_the_end_of_the_log(save, kind):
    first, second = COMPRESSORS[kind](TEXT), bytearray(COMPRESSORS[kind](TEXT))
    second[40] ^= 9
    with pytest.raises(InvalidDataError, match=f"damaged or incomplete {kind}"):
        read(save(first + second), ["a", "b"])
