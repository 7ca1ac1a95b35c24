"""From bytes to text: a file's encoding, and its content as UTF-8.

A text is UTF-8; UTF-16 or UTF-32 with a byte order mark; or Windows-1252, with a warning. Labels
that look like another script are refused until `encoding` is given, which serves for the files that
are not Unicode. The first part of a file that is not ASCII shows its encoding, and a label in
another one is an error. Only in mail may each message have its own.
"""

from __future__ import annotations

import codecs
import math
from collections.abc import Iterator

from sparse_io._errors import InvalidDataError, warn
from sparse_io._files.sources import Source, byte_chunks

UTF8, WINDOWS_1252 = "utf_8", "cp1252"

# In order of preference. The library's own ranking is made for prose, and puts Windows-1252 first
# for some short tables in UTF-8. It offers UTF-16 and UTF-32 only after a byte order mark.
_MARKED = ("utf_32", "utf_16")
_ENCODINGS = [*_MARKED, UTF8, WINDOWS_1252]
_KEEP_INVALID = "surrogateescape"
_SEARCHED_FOR_NULS = 1024


def detect_encoding(data: bytes) -> str | None:
    """The first of the usual encodings that fits, if any does."""
    from charset_normalizer import from_bytes

    # All of the data must decode. In a log it matters neither how much that looks like prose, nor
    # whether it mentions an encoding.
    matches = from_bytes(
        data,
        steps=1,
        chunk_size=16,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    )
    fitting = [name for match in matches for name in match.could_be_from_charset]
    return min(fitting, key=_ENCODINGS.index, default=None)


def decode_unicode(data: bytes) -> str:
    """The text of a small file, without its byte order mark. Raises ValueError if it is none."""
    found = detect_encoding(data)
    return data.decode(found if found in _MARKED else UTF8).removeprefix("\ufeff")


def utf8_chunks(source: Source) -> Iterator[bytes]:
    """The content as UTF-8, without a byte order mark."""
    chunks = _converted(source)
    head = next(chunks, b"").removeprefix(codecs.BOM_UTF8)
    before, nul, _ = head[:_SEARCHED_FOR_NULS].partition(b"\0")
    if nul:
        raise InvalidDataError(
            f"{source.name} holds NUL bytes (first at line {len((before + nul).splitlines())}), so "
            "it is damaged or not text. Correct it; or, if it is UTF-16 without a byte order mark, "
            'give encoding="utf-16-le" or encoding="utf-16-be".'
        )
    yield head
    yield from chunks


def _converted(source: Source) -> Iterator[bytes]:
    """The first chunk that is not plain ASCII shows the encoding of the whole file.

    Invalid bytes are passed on: a reader can name their line, and they do no harm in a column that
    is not read.
    """
    chunks, encoding, is_detected = byte_chunks(source), source.options.encoding or UTF8, False
    decoder = codecs.getincrementaldecoder(encoding)(_KEEP_INVALID)
    try:
        for chunk in chunks:
            if not is_detected and not chunk.isascii():
                end = len(chunk)
                if not chunk[-2:].isascii():  # The last character may be cut in half.
                    chunk += next(chunks, b"")
                while not chunk[end - 2 : end].isascii():
                    end += 4
                encoding, is_detected = _encoding_of(source, chunk[:end]), True
                decoder = codecs.getincrementaldecoder(encoding)(_KEEP_INVALID)
            yield chunk if encoding == UTF8 else decoder.decode(chunk).encode(errors=_KEEP_INVALID)
        yield decoder.decode(b"", final=True).encode(errors=_KEEP_INVALID)
    except UnicodeError as error:
        raise InvalidDataError(
            f"{source.name} is damaged text, or not {encoding} ({error}). Save it as UTF-8, or "
            'name its encoding, as in encoding="cp1251".'
        ) from None


def _encoding_of(source: Source, sample: bytes) -> str:
    """A named encoding gives way to Unicode, as a folder may hold files of both kinds."""
    named, found = source.options.encoding, detect_encoding(sample)
    if found in _MARKED or sample.startswith(codecs.BOM_UTF8):
        return found if found in _MARKED else UTF8
    if named is None:
        source.guesses.is_windows_1252 = found == WINDOWS_1252
        return found or UTF8
    if found == UTF8 and not codecs.lookup(named).name.startswith("utf"):
        warn(f"{source.name} was read as UTF-8, which it is, and not as {named}.")
        return UTF8
    return named
