"""Opening files through their compression and text encoding."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, TextIO, cast

import pyarrow as pa

from sparse_io.atomic import atomic_write
from sparse_io.errors import InvalidDataError

HEAD_BYTES = 1 << 16
_GZIP = b"\x1f\x8b"
_UNREADABLE = {
    b"PK\x03\x04": "a zip archive or a workbook. Extract it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook. Save it as CSV",
    b"BZh91AY": "compressed with bzip2. Decompress it, or use gzip",
    b"\xfd7zXZ\x00": "compressed with xz. Decompress it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Decompress it, or use gzip",
}


def is_gzipped(path: Path) -> bool:
    """Judged by content, since browsers decompress downloads without renaming them."""
    with path.open("rb") as file:
        return file.read(2) == _GZIP


@contextlib.contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    """The decompressed content as an Arrow stream; damage is reported as invalid data."""
    compression = "gzip" if is_gzipped(path) else None
    try:
        # Not closed here: Arrow's read-ahead may still be using it, and closes it when done.
        yield pa.input_stream(str(path), compression=compression)
    except OSError as error:
        if error.errno is not None or compression is None:
            raise
        raise InvalidDataError(
            f"{path} is a damaged or incomplete gzip file ({error}). Get a new copy."
        ) from None
    except UnicodeError as error:
        raise InvalidDataError(f"{path} is damaged text ({error}). Save it as UTF-8.") from None


def read_head(path: Path) -> bytes:
    """The first bytes of the decompressed content."""
    with open_bytes(path) as stream:
        return bytes(stream.read(HEAD_BYTES))


def text_encoding(path: Path) -> str:
    """The file's UTF encoding. Single-byte code pages count as "utf-8"; see `decode`."""
    head = read_head(path)
    for magic, what in _UNREADABLE.items():
        if head.startswith(magic):
            raise InvalidDataError(f"{path} is {what}.")
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head[:1024]:
        raise InvalidDataError(
            f"{path} holds NUL bytes, so it is damaged or not text. Use CSV, Parquet or .tns."
        )
    return "utf-8"


@contextlib.contextmanager
def open_utf8(path: Path) -> Iterator[Any]:
    """The content as an Arrow stream, with UTF-16 and UTF-32 turned into UTF-8."""
    encoding = text_encoding(path)
    with open_bytes(path) as stream:
        yield pa.transcoding_input_stream(stream, encoding, "utf-8")


@contextlib.contextmanager
def open_text(path: Path, newline: str | None = None) -> Iterator[TextIO]:
    """The content as text without a byte order mark. Bytes that are not UTF-8 are escaped."""
    with open_utf8(path) as stream:
        yield io.TextIOWrapper(stream, "utf-8-sig", errors="surrogateescape", newline=newline)


def decode(raw: bytes) -> str:
    """UTF-8 or, failing that, Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="backslashreplace")


def unescape(text: str) -> str:
    """Text from `open_text`, decoded as `decode` does."""
    return decode(text.encode(errors="surrogateescape"))


@contextlib.contextmanager
def create(path: Path) -> Iterator[IO[bytes]]:
    """A file written atomically, and gzipped if its name says so."""
    with atomic_write(path) as file:
        if path.suffix.lower() != ".gz":
            yield file
            return
        with gzip.GzipFile(
            filename="", mode="wb", compresslevel=4, fileobj=file, mtime=0
        ) as packed:
            yield cast(IO[bytes], packed)
