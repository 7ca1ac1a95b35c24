"""A text file as UTF-8, in blocks of whole lines that know their place."""

from __future__ import annotations

import codecs
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sparse_io._errors import InvalidDataError, warn
from sparse_io._files.sources import HEAD_BYTES, Source, byte_chunks

_BLOCK_BYTES = 1 << 22
_LINE_END = re.compile(rb"\r\n?|\n")


class Block(NamedTuple):
    """Whole lines, of which the first has the number `line`, from 1."""

    line: int
    data: bytes

    def line_at(self, offset: int) -> int:
        """The number of the line that holds this byte."""
        return self.line + count_lines(self.data[:offset])


def utf8_chunks(source: Source) -> Iterator[bytes]:
    """The content without a byte order mark. An unnamed code page is passed on; see `decode`."""
    chunks = byte_chunks(source)
    head = next(chunks, b"")
    named = None if head.startswith(codecs.BOM_UTF8) else source.options.encoding
    encoding = _marked_encoding(head) or named or _unmarked_encoding(head, source)
    if encoding is None:
        yield head.removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)()
    is_open = not codecs.lookup(encoding).name.startswith("utf")
    try:
        for number, chunk in enumerate(itertools.chain([head], chunks)):
            if is_open and not chunk.isascii():
                is_open = False
                if _is_utf8(chunk):  # As in a folder with files of both kinds.
                    warn(f"{source.name} was read as UTF-8, which it is, and not as {encoding}.")
                    encoding, decoder = "utf-8", codecs.getincrementaldecoder("utf-8")()
            yield decoder.decode(chunk).removeprefix("" if number else "\ufeff").encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InvalidDataError(
            f"{source.name} is damaged text, or not {encoding} ({error}). Save it as UTF-8, or "
            'name its encoding, as in encoding="cp1251".'
        ) from None


def _is_utf8(chunk: bytes) -> bool:
    try:
        return not codecs.getincrementaldecoder("utf-8")().decode(chunk).isascii()
    except UnicodeDecodeError:
        return False


def _marked_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else None


def _unmarked_encoding(head: bytes, source: Source) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 5 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if (offset := head.find(b"\0", 0, 1024)) >= 0:
        raise InvalidDataError(
            f"{source.name} holds NUL bytes (first at line {1 + count_lines(head[:offset])}), so "
            "it is damaged or not text. Correct it, or convert it to CSV or Parquet."
        )
    return None


def count_lines(data: bytes) -> int:
    """The number of line ends, of any system's kind."""
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + returns


def end_of_lines(data: bytes) -> int:
    """Where the last whole line ends. A final carriage return may be half of a line's end."""
    feed = data.rfind(b"\n")
    return 1 + max(feed, data.rfind(b"\r", feed + 1, len(data) - 1))


def read_blocks(
    source: Source,
    first_line: int = 1,
    cut: Callable[[bytes], int] = end_of_lines,
    size: int | None = None,
) -> Iterator[Block]:
    """The file from a line on. `cut` says where the last whole record of some bytes ends."""
    line, held, n_held, limit = 1, list[bytes](), 0, source.options.max_line
    for chunk in itertools.chain(utf8_chunks(source), [None]):
        if chunk is not None:
            held.append(chunk)
            n_held += len(chunk)
            if n_held < (size or _BLOCK_BYTES):
                continue
        data, held = b"".join(held), []
        _check_line_lengths(Block(line, data), source)
        start, whole = 0, len(data) if chunk is None else end_of_lines(data)
        while line < first_line and (found := _LINE_END.search(data, start, whole)):
            line, start = line + 1, found.end()
        data = data[start:]
        end = 0 if line < first_line else len(data) if chunk is None else cut(data)
        if len(data) - end > limit + 1:
            raise InvalidDataError(
                f"Line {Block(line, data).line_at(end)} of {source.name} has a quote that is not "
                f'closed within {limit:,} bytes. Inside a quoted field, write a quote as "". If '
                "quotes enclose nothing in this file, give quotes=False; if the field is that "
                f"long, max_line={4 * limit}."
            )
        held, n_held, data = [data[end:]], 0, data[:end]
        if data:
            yield Block(line, data)
            line += count_lines(data)


def _check_line_lengths(block: Block, source: Source) -> None:
    data, start, limit = block.data, 0, source.options.max_line
    while len(data) - start > limit:
        stop = start + limit + 1
        if (end := max(data.rfind(b"\n", start, stop), data.rfind(b"\r", start, stop))) < 0:
            raise InvalidDataError(
                f"Line {block.line_at(start)} of {source.name} is longer than the limit of "
                f"{limit:,} bytes. If that is right, raise it, as in max_line={4 * limit}."
            )
        start = end + 1


def numbered_lines(source: Source, first_line: int = 1) -> Iterator[tuple[int, bytes]]:
    """Each line with its number, without its end."""
    for block in read_blocks(source, first_line, size=HEAD_BYTES):
        yield from enumerate(block.data.splitlines(), block.line)


def decode(raw: bytes) -> str:
    """UTF-8 or, failing that, Windows-1252."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="backslashreplace")
