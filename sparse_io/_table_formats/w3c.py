"""W3C extended logs, as IIS and CloudFront write them: each `#Fields:` line names what follows.

Exchange writes them too. That line may change within a file, and a field that it lacks is empty, as
is "-". `date` and `time` are in UTC, unless `#Time Format: Local` says otherwise. A title above the
log is skipped with a warning.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sparse_io._errors import InvalidDataError
from sparse_io._files import Block, Source, decode, read_blocks, with_line_feeds
from sparse_io._tables import Batch, Column, Table, Wanted
from sparse_io._text_tables import (
    Dialect,
    Records,
    Top,
    VaryingColumns,
    checking_quotes,
    event_batches,
    find_any,
    parse_ahead,
)

# Files that were joined keep their byte order marks.
_DIRECTIVE = re.compile(rb"(\n(?:\xef\xbb\xbf)?#[^\n]*)")
_FIELDS = re.compile(rb"#Fields:([^\n]*)", re.I)
_FIRST_LINE = re.compile(rb"\S[^\r\n]*")
# Unlike a title, an entry starts with a date, a time or an address.
_ENTRY = re.compile(rb"(?<![^\r\n])\W*[0-9]+[-/.:][0-9]+[-/.:][0-9]")


def open_w3c(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table."""
    return [W3cTable(source, wanted)]


class W3cTable(VaryingColumns):
    """One log. A field that a part of it does not list is empty there, and so is `-`."""

    is_text = True

    def __init__(self, source: Source, wanted: Wanted) -> None:
        super().__init__(wanted)
        self.name, self._source = source.name, source
        self._is_local = self._is_from_iis = False
        self._n_titles = 0
        for _, fields in self._parts():
            self.columns += [name for name in dict.fromkeys(fields) if name not in self.columns]
            if wanted and all(find_any(self.columns, names) for names in wanted):
                break
        if not self.columns:
            raise InvalidDataError(
                f"{self.name} lacks the #Fields: line of a W3C log. Add it, or leave out format=..."
            )

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The entries."""

        def parsed(part: tuple[Block, list[str]]) -> Records:
            return _Entries(part[0], self._dialect(*part), self).with_fields(positions)

        parts = (part for part in self._parts() if _FIRST_LINE.search(part[0].data))
        entries = checking_quotes(parse_ahead(parsed, parts), self.name)
        top = Top(self.columns, (), n_titles=self._n_titles)
        return event_batches(self, self._source, positions, entries, top)

    def typed(self, position: int, column: Column) -> Column:
        """The column with what the format says of it. Only Windows' firewall logs local time."""
        is_utc = not self._is_local and self.columns[position].lower() in ("date", "time")
        return dataclasses.replace(column.without(["-"]), decimal=".", is_utc=is_utc)

    def _parts(self) -> Iterator[tuple[Block, list[str]]]:
        """The lines between directives, each time with the fields that they have."""
        fields: list[str] = []
        n_titles = 0
        for block in read_blocks(self._source):
            line, pieces = block.line, [block.data]
            if b"#" in block.data:
                line, pieces = line - 1, _DIRECTIVE.split(b"\n" + with_line_feeds(block.data))
            for number, piece in enumerate(pieces):
                if number % 2:
                    fields = self._read_directive(piece) or fields
                elif fields:
                    yield Block(line, piece), fields
                elif entry := _ENTRY.search(piece):
                    raise InvalidDataError(
                        f"Line {Block(line, piece).line_at(entry.end())} of {self.name} comes "
                        "before any #Fields: line. Put that line above it, or start it with #."
                    )
                else:
                    self._n_titles = n_titles = n_titles + len(_FIRST_LINE.findall(piece))
                if number + 1 < len(pieces):
                    line += piece.count(b"\n")

    def _read_directive(self, line: bytes) -> list[str]:
        """Note what the line says of the log, and give the fields if it lists them."""
        self._is_local |= b"#Time Format: Local" in line
        self._is_from_iis |= b"#Software: Microsoft Internet" in line
        listed = _FIELDS.search(line)
        return re.findall(r"[^\s,]+", decode(listed[1])) if listed else []

    def _dialect(self, block: Block, fields: list[str]) -> Dialect:
        """CloudFront has tabs, Exchange commas and IIS spaces. IIS itself writes no quotes."""
        first = next(_FIRST_LINE.finditer(block.data))[0]
        if first.count(b"\t") == len(fields) - 1:
            return Dialect("\t", fields, has_quotes=False)
        has_quotes = self._source.options.quotes and not self._is_from_iis
        if len(first.split()) < len(fields) <= first.count(b",") + 1:
            return Dialect(",", fields, has_quotes=has_quotes)
        return Dialect(" ", fields, has_quotes=has_quotes, any_spacing=True)


class _Entries(Records):
    """Records whose fields are some of their table's columns, in any order."""

    def __init__(self, block: Block, dialect: Dialect, table: W3cTable) -> None:
        super().__init__(block, dialect, table.name)
        self._table = table

    def fields(self, positions: Sequence[int]) -> list[Any]:
        names, own = [self._table.columns[k] for k in positions], self._dialect.columns
        present = [name for name in names if name in own] or own[:1]
        arrays = dict(zip(present, super().fields(list(map(own.index, present))), strict=True))
        n_rows = len(arrays[present[0]])
        return [arrays[name] if name in own else pa.repeat(b"-", n_rows) for name in names]

    def refine(self, position: int, column: Column) -> Column:
        return self._table.typed(position, column)
