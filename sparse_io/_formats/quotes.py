"""Which quotes of delimited text open and close fields, and which are part of a label."""

from __future__ import annotations

import re

import numpy as np

from sparse_io._core import Ints
from sparse_io._formats.text import end_of_lines


def _quoted_field(separator: bytes) -> re.Pattern[bytes]:
    """Matches from a field's start: all up to the closing quote, and the field's rest."""
    inside, padding = rb"[^%s\r\n]" % re.escape(separator), b"" if separator in b" " else b" *"
    return re.compile(rb'(?<!%s)%s("[^"]*(?:""[^"]*)*)(?:"(%s*)|\Z)' % (inside, padding, inside))


def quote_edges(data: bytes, separator: bytes) -> tuple[Ints, bool]:
    """Offsets between which text is quoted, in pairs; and whether it all follows RFC 4180."""
    if b'"' not in data:
        return np.empty(0, np.int64), True
    raw = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(raw == ord('"'))
    opens, closes = quotes[0::2], quotes[1::2]
    may_adjoin = np.zeros(256, np.bool_)
    may_adjoin[list(b'"\r\n' + separator)] = True
    before, after = raw[opens[opens > 0] - 1], raw[closes[closes + 1 < raw.size] + 1]
    if may_adjoin[before].all() and may_adjoin[after].all():
        return quotes, True
    edges: list[int] = []
    for field in _quoted_field(separator).finditer(data):
        edges += field.span(1) if field[2] is not None else [field.start(1)]
    return np.array(edges, np.int64), False


def unquoted(data: bytes, characters: bytes, edges: Ints) -> tuple[Ints, Ints]:
    """The offsets of these characters outside quotes, and inside."""
    raw = np.frombuffer(data, np.uint8)
    offsets = np.flatnonzero(np.logical_or.reduce([raw == byte for byte in characters]))
    is_inside = np.searchsorted(edges, offsets) % 2 == 1
    return offsets[~is_inside], offsets[is_inside]


def end_of_records(separator: bytes, data: bytes) -> int:
    """Where the last line ends that is not inside a quoted field."""
    end, (edges, _) = end_of_lines(data), quote_edges(data, separator)
    if np.searchsorted(edges, end) % 2 == 0:
        return end
    ends = unquoted(data[:end], b"\r\n", edges)[0]
    return int(ends[-1]) + 1 if ends.size else 0


def regularised(data: bytes, separator: bytes) -> tuple[bytes, int | None]:
    """Quote a field such as `"hi" he said` whole, so that it keeps its quotes.

    Also gives the offset of the first such field that spans lines: its quotes are stray ones.
    """
    strays = []

    def requote(field: re.Match[bytes]) -> bytes:
        opened, rest = field.groups()
        if rest is None:
            return opened
        if not rest.strip():
            return opened + rest + b'"'
        if b"\n" in opened or b"\r" in opened:
            strays.append(field.start())
        return b'"%s"' % (opened + b'"' + rest).replace(b'"', b'""')

    return _quoted_field(separator).sub(requote, data), min(strays, default=None)
