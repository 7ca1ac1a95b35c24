import bz2
import gzip
import lzma

import pytest

from sparse_io import InvalidDataError, read

TEXT = b"a,b\n" + b"".join(b"%d,%d\n" % (i, i * i) for i in range(30_000))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(TEXT)[:-2000], "damaged or incomplete gzip.*new copy"),
        (gzip.compress(TEXT)[:-8] + bytes(8), "damaged or incomplete gzip"),
        (bz2.compress(TEXT[:50]), "bzip2. Decompress"),
        (lzma.compress(TEXT[:50]), "xz. Decompress"),
        (b"PK\x03\x04...", "zip archive or a workbook"),
        (b"a,b\nx\0,y\n", "NUL bytes"),
        ("a,b\nx,y\n".encode("utf-16")[:-1], "damaged text.*UTF-8"),
    ],
    ids=["cut", "checksum", "bz2", "xz", "zip", "nul", "utf-16"],
)
def test_unreadable_content(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content), ["a", "b"])


def test_concatenated_gzip_members_are_all_read(save):
    assert read(save(gzip.compress(b"a,b\nx,y\n") + gzip.compress(b"z,w\n")), ["a", "b"]).nnz == 2
