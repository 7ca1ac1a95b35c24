"""Zeek's tab-separated logs, whose header says how fields are written.

The columns are those of `#fields`. Sets and vectors are lists, and "-" and "(empty)" are empty
cells or members. `ts` is in seconds or in ISO 8601, in UTC. They can be read together with Zeek's
JSON.
"""

from __future__ import annotations

import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from sparse_io._errors import InvalidDataError
from sparse_io._files import Block, Source, decode, numbered_lines, read_blocks
from sparse_io._labels import object_index
from sparse_io._tables import Batch, Column, LabelList, Table, Wanted
from sparse_io._text_tables import Dialect, Records, event_batches

_COMMENT = re.compile(rb"(?<![^\r\n])#[^\r\n]*")
_ESCAPE = re.compile(rb"\\x([0-9a-fA-F]{2})|\\(\\)")
_ADDED = b"   "  # Label columns, as in IoT-23, are joined on with three spaces.


def open_zeek(source: Source, wanted: Wanted) -> list[Table]:
    """The file's one table."""
    return [ZeekTable(source)]


class ZeekTable:
    """One log, or several with the same fields joined into one file."""

    is_text = True

    def __init__(self, source: Source) -> None:
        self.name, self._source = source.name, source
        filled = (line for _, line in numbered_lines(source) if line.strip())
        comments = list(itertools.takewhile(lambda line: line.startswith(b"#"), filled))
        declared = next((line for line in comments if line.startswith(b"#separator ")), b"")
        self._separator = _unescape(declared[len(b"#separator ") :].strip()) or b"\t"
        header = {line.split(self._separator)[0]: line for line in reversed(comments)}
        if b"#fields" not in header or not re.fullmatch(rb"[\x01-\t -~]", self._separator):
            raise InvalidDataError(
                f"{source.name} lacks the #fields line of a Zeek log, or a #separator of one "
                'character. If it has a plain header, give format="tsv".'
            )
        self._fields_line = header[b"#fields"]

        def values(key: bytes, default: str = "") -> list[str]:
            fields = self._with_one_separator(header.get(key, b"")).split(self._separator)[1:]
            return [decode(field).strip() for field in fields] or [default]

        self.columns = values(b"#fields")
        self._types = dict(enumerate(values(b"#types")))
        self._absent = [values(b"#unset_field", "-")[0], values(b"#empty_field", "(empty)")[0]]
        self._between_members = values(b"#set_separator")[0] or ","

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        """The records."""
        for batch in event_batches(self, self._source, positions, self._records()):
            columns = list(map(self._typed, positions, batch.columns))
            yield dataclasses.replace(batch, columns=columns)

    def _with_one_separator(self, data: bytes) -> bytes:
        return data.replace(_ADDED, self._separator) if _ADDED in self._fields_line else data

    def _records(self) -> Iterator[Records]:
        dialect = Dialect(self._separator.decode(), self.columns, 0, has_quotes=False)
        for block in read_blocks(self._source):
            data = block.data
            if data.startswith(b"#") or b"\n#" in data or b"\r#" in data:
                for comment in _COMMENT.finditer(data):
                    if comment[0].startswith(b"#fields") and comment[0] != self._fields_line:
                        raise InvalidDataError(
                            f"Line {block.line_at(comment.start())} of {self.name} starts a log "
                            "with other fields. Name the logs as separate files."
                        )
                data = _COMMENT.sub(b"", data)
            yield Records(Block(block.line, self._with_one_separator(data)), dialect, self.name)

    def _typed(self, position: int, column: Column) -> Column:
        kind, column = self._types.get(position, ""), column.without(self._absent)
        if "[" in kind:
            lists = object_index([self._members(cell) for cell in column.distinct])
            return dataclasses.replace(Column.of(column.codes, lists), decimal=".")
        if len(column.distinct) and column.distinct.str.contains("\\", regex=False).any():
            column = Column.of(column.codes, column.distinct.map(_label))
        date_format = "epoch_s" if kind == "time" else None
        return dataclasses.replace(column, date_format=date_format, decimal=".")

    def _members(self, cell: str) -> LabelList:
        members = cell.split(self._between_members)
        return LabelList(_label(member) for member in members if member not in self._absent)


def _unescape(raw: bytes) -> bytes:
    return _ESCAPE.sub(lambda found: found[2] or bytes.fromhex(found[1].decode()), raw)


def _label(field: str) -> str:
    """A field without its escapes. If it then is no text, it stays as Zeek wrote it."""
    label = _unescape(field.encode()).decode(errors="surrogateescape")
    return label if label.isprintable() else field
