"""Access logs of Apache and nginx, in the combined or the common format."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparse_io._arrays import Ints
from sparse_io._errors import InvalidDataError, show
from sparse_io._files import Block, Source, decode, numbered_lines, read_blocks, with_line_feeds
from sparse_io._tables import Batch, Column, Table, Wanted
from sparse_io._text_tables import Top, event_batches, prefetched

_HOST = r"(?P<host>[^ ]+) "  # Apache's vhost_combined starts with it.
_LINE = (
    r'(?P<client>[^ ]+(?:, [^ ]+)*) [^ ]+ (?P<user>[^"]+?|"") \[(?P<time>[^\]"]+)\] '
    r'"(?P<request>(?P<method>[A-Z][A-Z_-]*) (?P<path>[^"? ][^"?]*?)(?:\?(?P<query>[^"]*?))?'
    r'(?: (?P<protocol>HTTP/[0-9.]+))?|[^"]*)" (?P<status>[0-9]{3}|-) (?P<bytes>[0-9]+|-)'
    r'(?: "(?P<referer>[^"]*)" "(?P<agent>[^"]*)")?(?:[ \t](?P<extra>[^"]*(?:"[^"]*"[^"]*)*))?'
)
_GROUP = re.compile(r"\(\?P<(\w+)>")
_STARTS_WITH_HOST = re.compile(rb"[^ ,]+ [^ -]\S* - ")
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
        first = next((line for _, line in numbered_lines(source) if line.strip()), b"")
        self._pattern = _HOST + _LINE if _STARTS_WITH_HOST.match(first) else _LINE
        self.columns: list[str] = _GROUP.findall(self._pattern)

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The requests."""
        blocks = (_Requests(block, self, positions) for block in read_blocks(self._source))
        top = Top(self.columns, ())
        return event_batches(self, self._source, positions, prefetched(blocks), top)

    def pattern(self, names: Collection[str]) -> str:
        """What matches a whole line, and captures only these columns."""
        groups = _GROUP.sub(lambda group: group[0] if group[1] in names else "(?:", self._pattern)
        return f"^{groups}$"


class _Requests:
    """The lines of a block, from which the columns at `positions` are taken at once."""

    def __init__(self, block: Block, table: CombinedTable, positions: Sequence[int]) -> None:
        data = with_line_feeds(block.data)
        if b"\\" in data:  # Apache's escapes become nginx's, in which a quote ends no field.
            data = data.replace(b"\\\\", b"\\x5C").replace(b'\\"', b"\\x22")
        self._table, self._positions = table, list(positions)
        lines = pc.split_pattern(pa.array([data.removesuffix(b"\n")]), b"\n").values
        found = self._extract(lines, positions)
        self._numbers = block.line + np.arange(len(lines))
        if found.null_count:
            is_request = np.asarray(found.is_valid())
            for row in np.flatnonzero(~is_request).tolist():
                self._refuse_unless_blank(lines[row].as_py(), row)
            lines, found = lines.filter(is_request), found.filter(is_request)
            self._numbers = self._numbers[is_request]
        self._lines, self._found = lines, found

    def fields(self, positions: Sequence[int]) -> list[Any]:
        is_known = list(positions) == self._positions
        found = self._found if is_known else self._extract(self._lines, positions)
        return [found.field(self._table.columns[position]) for position in positions]

    def locate(self, row: int) -> str:
        return f"line {self._numbers[row]} of {self._table.name}"

    def lines(self) -> Ints:
        return self._numbers

    def refine(self, position: int, column: Column) -> Column:
        column = column.without(["-", '""'])
        if len(column.distinct) and column.distinct.str.contains("\\x", regex=False).any():
            column = Column.of(column.codes, column.distinct.map(_unescaped))
        return dataclasses.replace(column, decimal=".")

    def _extract(self, lines: Any, positions: Sequence[int]) -> Any:
        names = [self._table.columns[position] for position in positions]
        return pc.extract_regex(lines, self._table.pattern(names))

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
