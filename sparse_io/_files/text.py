"""A text file in blocks of whole lines, which know their line numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sparse_io._arrays import Ints
from sparse_io._errors import InvalidDataError
from sparse_io._files.encoding import utf8_chunks
from sparse_io._files.sources import HEAD_BYTES, Source

_BLOCK_BYTES = 1 << 22
_LINE_END = re.compile(rb"\r\n?|\n")


class Block(NamedTuple):
    """Whole lines, of which the first has the number `line`, from 1."""

    line: int
    data: bytes

    def line_at(self, offset: int) -> int:
        """The number of the line that holds this byte."""
        return self.line + count_lines(self.data[:offset])

    def lines_at(self, offsets: Ints) -> Ints:
        """`line_at` for many bytes at once."""
        raw = np.frombuffer(self.data, np.uint8)
        is_feed, is_return = raw == ord("\n"), raw == ord("\r")
        is_return[:-1] &= ~is_feed[1:]
        return self.line + np.searchsorted(np.flatnonzero(is_feed | is_return), offsets)


def count_lines(data: bytes) -> int:
    """The number of line ends, of any system's kind."""
    raw = np.frombuffer(data, np.uint8)  # Ten times as fast as `bytes.count`.
    is_end = raw == ord("\n")
    if b"\r" in data:
        is_end[:-1] |= (raw[:-1] == ord("\r")) & ~is_end[1:]
        is_end[-1] |= data.endswith(b"\r")
    return int(np.count_nonzero(is_end))


def with_line_feeds(data: bytes) -> bytes:
    """The same lines, each ending in a line feed alone."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def end_of_lines(data: bytes) -> int:
    """Where the last whole line ends. A final carriage return may be half of a line's end."""
    feed = data.rfind(b"\n")
    return 1 + max(feed, data.rfind(b"\r", feed + 1, len(data) - 1))


def read_blocks(
    source: Source,
    first_line: int = 1,
    end_of_records: Callable[[bytes], int] = end_of_lines,
    size: int = _BLOCK_BYTES,
) -> Iterator[Block]:
    """The file from a line on. `end_of_records` finds the end of the last whole record in bytes."""
    line, rest = 1, b""
    for chunks, is_last in _gathered(utf8_chunks(source), size):
        data = b"".join([rest, *chunks])
        chunks.clear()
        _check_line_lengths(Block(line, data), source)
        if line < first_line:
            line, data = _skip_lines(Block(line, data), first_line, is_last)
        if line < first_line:
            rest = data
            continue
        end = len(data) if is_last else end_of_records(data)
        if len(data) - end > source.options.max_line + 1:
            raise _unclosed_quote(source, Block(line, data).line_at(end))
        data, rest = data[:end], data[end:]
        if data:
            yield Block(line, data)
            line += count_lines(data)


def _gathered(chunks: Iterator[bytes], size: int) -> Iterator[tuple[list[bytes], bool]]:
    """Groups of chunks of at least `size` bytes, and whether each is the last, which is smaller."""
    group, n_bytes = [], 0
    for chunk in chunks:
        group.append(chunk)
        n_bytes += len(chunk)
        if n_bytes >= size:
            yield group, False
            group, n_bytes = [], 0
    yield group, True


def _skip_lines(block: Block, first_line: int, is_last: bool) -> Block:
    """Leave out the whole lines before `first_line`."""
    line, start = block.line, 0
    end = len(block.data) if is_last else end_of_lines(block.data)
    for found in itertools.islice(_LINE_END.finditer(block.data, 0, end), first_line - line):
        line, start = line + 1, found.end()
    return Block(line, block.data[start:])


def _unclosed_quote(source: Source, line: int) -> InvalidDataError:
    limit = source.options.max_line
    return InvalidDataError(
        f"Line {line} of {source.name} has a quote that is not closed within {limit:,} bytes. "
        'Inside a quoted field, write a quote as "". If quotes enclose nothing in this file, give '
        f"quotes=False; if the field is that long, max_line={4 * limit}."
    )


def _check_line_lengths(block: Block, source: Source) -> None:
    data, start, limit = block.data, 0, source.options.max_line
    while len(data) - start > limit:
        stop = start + limit + 1
        end = max(data.rfind(b"\n", start, stop), data.rfind(b"\r", start, stop))
        if end < 0:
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
    """A part of a block as a string. Bytes that are not UTF-8 are shown as escapes."""
    return raw.decode(errors="backslashreplace")
