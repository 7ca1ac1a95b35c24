"""Access logs of Apache and nginx, in the combined or the common format.

The columns are client, user, time, method, path, query, protocol, request, status, bytes, referer
and agent; extra for the rest of a line; and host, if lines start with one. "-" is an empty cell,
and a malformed request has no method or path. Hexadecimal escapes are undone where that gives
printable text. A title above the log is skipped with a warning, and any other line in another
format is an error.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._arrays import Ints, Mask
from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Block, Source, decode, numbered_lines, read_blocks, with_line_feeds
from sparse_io._tables import Batch, Column, Table, Wanted
from sparse_io._text_tables import LINES_SEARCHED, Top, event_batches, parse_ahead

# The next byte always settles how these match, which lets Arrow's engine capture at its fastest.
_HOST = r"(?P<host>[^ ]+) "  # Apache's vhost_combined starts with it.
_PIECES = [
    r"(?P<client>[^ ,]+(?:, ?[^ ,]+)*) [^ ]+ ",
    r'(?P<user>[^ ]* (?:[^ \["][^ ]* )*)\[(?P<time>[^\]"]+)\] ',
    r'"(?P<request>[^"]*)"',
    r" (?P<status>[0-9]{3}|-) (?P<bytes>[0-9]+|-)",
    r'(?: "(?P<referer>[^"]*)" "(?P<agent>[^"]*)")?',
    r'(?:[ \t](?P<extra>[^"]*(?:"[^"]*"(?:[ \t,;][^"]*)?)*))?$',
]
_REQUEST = (
    r"^(?P<method>[A-Z][A-Z_-]*) (?P<path>[^? ][^?]*?)(?:\?(?P<query>.*?))?"
    r"(?: (?P<protocol>HTTP/[0-9.]+))?$"
)
_GROUP = re.compile(r"\(\?P<(\w+)>")
_OF_REQUEST = _GROUP.findall(_REQUEST)
_STARTS_WITH_HOST = re.compile(rb"[^ ,]+ [^ -]\S* - ")
# Unlike a title, even a damaged request has a bracket of its time.
_HAS_REQUEST = re.compile(rb'\[[0-9]+/[A-Za-z]+/[0-9]+:|\] "')
_BLANK = b" \t\x1a"
_ESCAPE = re.compile(rb"\\x([0-9a-fA-F]{2})")


def open_combined(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table."""
    return [CombinedTable(source)]


class CombinedTable:
    """A row for each request. One that is malformed has no method and no path."""

    is_text = True

    def __init__(self, source: Source) -> None:
        self.name, self._source = source.name, source
        filled = ((number, line) for number, line in numbered_lines(source) if line.strip())
        self._n_titles, self._first_line, first = 0, 1, b""
        for n_titles, (number, line) in enumerate(itertools.islice(filled, LINES_SEARCHED)):
            if _HAS_REQUEST.search(line):
                self._n_titles, self._first_line, first = n_titles, number, line
                break
        self._pieces = ["^" + _HOST if _STARTS_WITH_HOST.match(first) else "^", *_PIECES]
        self.columns: list[str] = _GROUP.findall("".join(self._pieces))
        place = self.columns.index("request")
        self.columns[place:place] = _OF_REQUEST

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The requests."""
        parse = partial(_Requests, self, list(positions))
        blocks = parse_ahead(parse, read_blocks(self._source, self._first_line))
        top = Top(self.columns, (), n_titles=self._n_titles)
        return event_batches(self, self._source, positions, blocks, top)

    def are_requests(self, lines: Any) -> Mask:
        """Which of these lines have the format."""
        return np.asarray(pc.match_substring_regex(lines, "".join(self._pieces)))

    def extract(self, requests: Any, positions: Sequence[int]) -> list[Any]:
        """These columns. To capture is slow, so each line is only read as far as they reach."""
        names = [self.columns[position] for position in positions]
        groups = {"request" if name in _OF_REQUEST else name for name in names}
        pieces = self._pieces.copy()
        while groups.isdisjoint(_GROUP.findall(pieces[-1])):
            pieces.pop()
        pattern = _GROUP.sub(lambda g: g[0] if g[1] in groups else "(?:", "".join(pieces))
        found = pc.extract_regex(requests, pattern)
        fields = {name: found.field(name).dictionary_encode() for name in groups}
        if "user" in fields:
            fields |= _parts(fields["user"], "^(?P<user>.*) $")
        if not set(names).isdisjoint(_OF_REQUEST):
            fields |= _parts(fields["request"], _REQUEST)
        return [fields[name] for name in names]


def _parts(encoded: Any, pattern: str) -> dict[str, Any]:
    """Each group of a pattern, from the distinct values only. It is empty where they do not fit."""
    found, parts = pc.extract_regex(encoded.dictionary, pattern), {}
    for name in found.type.names:
        part = pc.struct_field(found, name).fill_null(b"").dictionary_encode()
        indices = part.indices.take(encoded.indices)
        parts[name] = pa.DictionaryArray.from_arrays(indices, part.dictionary)
    return parts


class _Requests:
    """The lines of a block, from which the columns at `positions` are taken at once."""

    def __init__(self, table: CombinedTable, positions: list[int], block: Block) -> None:
        data = with_line_feeds(block.data)
        if b"\\" in data:  # Apache's escapes become nginx's, in which a quote ends no field.
            data = data.replace(b"\\\\", b"\\x5C").replace(b'\\"', b"\\x22")
        lines = pc.split_pattern(pa.array([data]), b"\n").values
        lines = lines[:-1] if data.endswith(b"\n") else lines
        self._table, self._numbers = table, block.line + np.arange(len(lines))
        is_request = table.are_requests(lines)
        if not is_request.all():
            for row in np.flatnonzero(~is_request).tolist():
                self._refuse_unless_blank(lines[row].as_py(), row)
            lines, self._numbers = lines.filter(is_request), self._numbers[is_request]
        self._lines, self._positions = lines, positions
        self._fields = table.extract(lines, positions)

    def fields(self, positions: Sequence[int]) -> list[Any]:
        is_known = list(positions) == self._positions
        return self._fields if is_known else self._table.extract(self._lines, positions)

    def locate(self, row: int) -> str:
        return f"line {self._numbers[row]} of {self._table.name}"

    def lines(self) -> Ints:
        return self._numbers

    def refine(self, position: int, column: Column) -> Column:
        column = column.without(["-", '""'])
        if len(column.distinct) and column.distinct.str.contains("\\x", regex=False).any():
            column = Column.of(column.codes, column.distinct.map(_unescaped))
        return dataclasses.replace(column, decimal=".")

    def _refuse_unless_blank(self, line: bytes, row: int) -> None:
        if line.strip(_BLANK):
            raise InvalidDataError(
                f"The text {show(decode(line[:200]))} at {self.locate(row)} is no request in the "
                "common or combined log format. Correct or remove that line."
            )


def _unescaped(field: str) -> str:
    """A field without its escapes. If it then is no text, it stays as the server wrote it."""
    raw = _ESCAPE.sub(lambda escape: bytes.fromhex(escape[1].decode()), field.encode())
    label = raw.decode(errors="surrogateescape")
    return label if label.isprintable() else field
