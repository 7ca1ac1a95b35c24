"""From bytes to text: a file's encoding, and its content as UTF-8."""

from __future__ import annotations

import codecs
import math
import re
from collections.abc import Iterator

from sparse_io._errors import InvalidDataError, warn
from sparse_io._files.sources import Source, byte_chunks

UTF8, WINDOWS_1252 = "utf-8", "cp1252"

_SAMPLE_BYTES = 1024
_NOT_ASCII = re.compile(rb"[\x80-\xff]")


def unicode_encoding(data: bytes) -> str | None:
    """Which of UTF-8, UTF-16 and UTF-32 the bytes are in, if any."""
    from charset_normalizer import from_bytes

    # The list is short, as the library takes some valid UTF-8 for a code page or for UTF-16. And
    # there is no threshold, as a log may hold any amount of characters that are odd in prose.
    has_wide_characters = data.count(b"\0") > len(data) / 10
    unmarked = ["utf_16_le", "utf_16_be"] if has_wide_characters else ["utf_8"]
    best = from_bytes(data, cp_isolation=["utf_16", "utf_32", *unmarked], threshold=math.inf).best()
    return None if best is None else codecs.lookup(best.encoding).name


def decode_unicode(data: bytes) -> str:
    """The text of a small file, without its byte order mark. Raises ValueError if it is none."""
    return data.decode(unicode_encoding(data) or UTF8).removeprefix("\ufeff")


def utf8_chunks(source: Source) -> Iterator[bytes]:
    """The content as UTF-8, without a byte order mark.

    The first bytes that are not plain ASCII show the encoding of the whole file. Invalid bytes in
    UTF-8 are passed on, since they do no harm in a column that is not read.
    """
    chunks = byte_chunks(source)
    converter = _Converter(source, source.options.encoding or UTF8)
    is_decided = False
    for number, chunk in enumerate(chunks):
        start = None if is_decided else _first_evidence(chunk, is_head=number == 0)
        if start is not None:
            if len(chunk) - start < 2 * _SAMPLE_BYTES:
                chunk += next(chunks, b"")
            converter = _Converter(source, _choose_encoding(source, _sample(chunk, start)))
            is_decided = True
        content = converter.convert(chunk)
        if number == 0:
            content = content.removeprefix(codecs.BOM_UTF8)
            _refuse_nuls(source, content[:_SAMPLE_BYTES])
        yield content
    if rest := converter.convert(b"", is_last=True):
        yield rest


def _first_evidence(chunk: bytes, is_head: bool) -> int | None:
    """The offset from which a chunk shows its encoding. None if any encoding could have it."""
    if is_head and b"\0" in chunk[:_SAMPLE_BYTES]:
        return 0
    found = None if chunk.isascii() else _NOT_ASCII.search(chunk)
    return None if found is None else found.start()


def _sample(chunk: bytes, start: int) -> bytes:
    """Some whole characters: after two ASCII bytes at a multiple of four, none is cut in half."""
    start -= start % 4
    end = start + _SAMPLE_BYTES
    while not chunk[end - 2 : end].isascii():
        end += 4
    return chunk[start:end]


def _choose_encoding(source: Source, sample: bytes) -> str:
    named, found = source.options.encoding, unicode_encoding(sample)
    if named is None:
        source.guesses.is_windows_1252 = found is None
        return found or WINDOWS_1252
    # A folder may hold files of both kinds, and the caller names only the code page.
    if found in ("utf-16", "utf-32") or sample.startswith(codecs.BOM_UTF8):
        return found or UTF8
    if found == UTF8 and not codecs.lookup(named).name.startswith("utf"):
        warn(f"{source.name} was read as UTF-8, which it is, and not as {named}.")
        return UTF8
    return named


def _refuse_nuls(source: Source, start: bytes) -> None:
    before, nul, _ = start.partition(b"\0")
    if nul:
        line = len((before + nul).splitlines())
        raise InvalidDataError(
            f"{source.name} holds NUL bytes (first at line {line}), so it is damaged or not text. "
            "Correct it, or convert it to CSV or Parquet."
        )


class _Converter:
    """Turns consecutive chunks in one encoding into UTF-8."""

    def __init__(self, source: Source, encoding: str) -> None:
        self._name, self._encoding = source.name, encoding
        self._is_utf8 = codecs.lookup(encoding).name == UTF8
        # Under a guess, a byte without meaning is left to the reader, which can name its line.
        self._errors = "surrogateescape" if source.guesses.is_windows_1252 else "strict"
        self._decoder = codecs.getincrementaldecoder(encoding)(self._errors)

    def convert(self, chunk: bytes, is_last: bool = False) -> bytes:
        if self._is_utf8:
            return chunk
        try:
            return self._decoder.decode(chunk, is_last).encode(errors=self._errors)
        except UnicodeError as error:
            raise InvalidDataError(
                f"{self._name} is damaged text, or not {self._encoding} ({error}). Save it as "
                'UTF-8, or name its encoding, as in encoding="cp1251".'
            ) from None
