"""One block of delimited text: its fields, the line of each record, and its quotes.

Arrow parses the fields. It takes all that follows an unclosed quote for one field, and drops the
quotes from `"hi" he said`, so the quotes are checked here first.

Quotes are as in RFC 4180, in TSV too. One that is never closed is an error, and so is a file whose
only quotes enclose lines that each look like a row. `quotes=False` makes them plain characters.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sparse_io._arrays import Ints
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import Block, decode, end_of_lines
from sparse_io._tables import Column
from sparse_io._text_tables.dialect import Dialect, before_footer

_FIELDS = pa.dictionary(pa.int32(), pa.binary())
_BLANK = b' \t,;|"`\x1a'  # All that a blank line of any width, or a code fence, holds.


class Records:
    """The records of a block. Their positions are found only for a message or an uneven line."""

    def __init__(self, block: Block, dialect: Dialect, name: str) -> None:
        block = Block(block.line, dialect.tidy(block.data))
        self._block, self._dialect, self._name = block, dialect, name
        self._separator = dialect.separator.encode()
        self._last: tuple[list[int], list[Any]] | None = None
        self._edges: Ints = np.empty(0, np.int64)
        if dialect.has_quotes:
            self._edges, is_regular = _quote_edges(block.data, self._separator)
            if not is_regular:
                data, unclosed = _requoted(block.data, self._separator)
                if unclosed is not None:
                    self._refuse_quote(unclosed)
                self._replace(data)
            if self._edges.size % 2:
                self._refuse_quote(int(self._spans()[0][-1]))

    def fields(self, positions: Sequence[int]) -> list[Any]:
        """An Arrow array of bytes for each of these columns. The last answer is kept."""
        if self._last is None or self._last[0] != list(positions):
            self._last = list(positions), self._parse_any(positions)
        return self._last[1]

    def with_fields(self, positions: Sequence[int]) -> Records:
        """Parse these columns now, as on a thread that reads ahead."""
        self.fields(positions)
        return self

    def _parse_any(self, positions: Sequence[int]) -> list[Any]:
        with suppress(pa.ArrowInvalid):
            return self._parse(positions)
        self._empty_uneven_lines()
        if not self._spans()[0].size:
            return [pa.array([], pa.binary()) for _ in positions]
        try:
            return self._parse(positions)
        except pa.ArrowInvalid as error:
            raise InvalidDataError(
                f"Cannot read {self._name} from line {self._block.line} on ({show(str(error))})."
            ) from None

    def locate(self, row: int) -> str:
        """A row's place, for a message."""
        return f"line {self._block.line_at(int(self._spans()[0][row]))} of {self._name}"

    def lines(self) -> Ints:
        """The number of the line on which each record starts."""
        return self._block.lines_at(self._spans()[0])

    def refine(self, position: int, column: Column) -> Column:
        """Plain text says no more of a column."""
        return column

    @property
    def n_quoted(self) -> int:
        """The number of quoted fields. A doubled quote makes two edges within one."""
        n_doubled = int((self._edges[2::2] == self._edges[1:-1:2] + 1).sum())
        return self._edges.size // 2 - n_doubled

    def rows_with_suspect_quotes(self) -> list[int]:
        """The rows with a quoted field that runs over lines which each look like a row."""
        if not self._edges.size:
            return []
        data, found = self._block.data, []
        breaks = _unquoted(data, b"\r\n", self._edges)[1]
        if breaks.size:
            starts, ends = self._spans()
            for row in np.unique(np.searchsorted(ends, breaks)).tolist():
                lines = data[starts[row] : ends[row]].splitlines()
                if {line.count(self._separator) + 1 for line in lines} == {self._dialect.width}:
                    found.append(row)
        return found

    def _parse(self, positions: Sequence[int]) -> list[Any]:
        names, data = list(map(str, range(self._dialect.width))), self._block.data
        wanted = [names[position] for position in positions]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 64, column_names=names
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.separator,
                quote_char='"' if self._edges.size else False,
                newlines_in_values=bool(self._edges.size),
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, _FIELDS), include_columns=wanted
            ),
        )
        return [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]

    def _replace(self, data: bytes) -> None:
        self._block = Block(self._block.line, data)
        if self._dialect.has_quotes:
            self._edges = _quote_edges(data, self._separator)[0]

    def _spans(self) -> tuple[Ints, Ints]:
        """Where each record that is not empty starts and ends."""
        data = self._block.data
        ends = np.append(_unquoted(data, b"\r\n", self._edges)[0], len(data))
        starts = np.append(0, ends[:-1] + 1)
        return starts[starts < ends], ends[starts < ends]

    def _empty_uneven_lines(self) -> None:
        """Of the records of another width than the header's, clear blank ones and name others."""
        data, (starts, ends) = self._block.data, self._spans()
        separators = _unquoted(data, self._separator, self._edges)[0]
        widths = 1 + np.searchsorted(separators, ends) - np.searchsorted(separators, starts)
        pieces, kept_from = [], 0
        for row in np.flatnonzero(widths != self._dialect.width).tolist():
            record = data[starts[row] : ends[row]]
            if record.strip(_BLANK + self._separator):
                self._refuse_width(int(starts[row]), record, int(widths[row]))
            pieces.append(data[kept_from : starts[row]])
            kept_from = ends[row]
        self._replace(b"".join([*pieces, data[kept_from:]]))

    def _refuse_width(self, offset: int, record: bytes, width: int) -> NoReturn:
        dialect, text = self._dialect, decode(record[:200])
        cure = f"Remove the extra fields, or put quotes around those with {dialect.separator!r}."
        if width < dialect.width:
            cure = f"Column {dialect.columns[width]!r} is absent: complete or remove the line."
        fields = next(csv.reader(text.splitlines(), delimiter=dialect.separator), [])
        raise InvalidDataError(
            f"Line {self._block.line_at(offset)} of {self._name} has {plural(width, 'field')}, "
            f"but the {'header' if dialect.has_header else 'table'} has {dialect.width}: "
            f"{show(fields)}. {cure}"
        )

    def _refuse_quote(self, offset: int) -> NoReturn:
        raise InvalidDataError(
            f"Line {self._block.line_at(offset)} of {self._name} has a quote that is not closed. "
            'Inside a quoted field, write a quote as "". If quotes enclose nothing in this file, '
            "give quotes=False."
        )


def _quoted_field(separator: bytes) -> re.Pattern[bytes]:
    """Matches from a field's start: all up to the closing quote, and the field's rest."""
    inside = rb"[^%s\r\n]" % re.escape(separator)
    padding = b"" if separator == b" " else b" *"
    return re.compile(rb'(?<!%s)%s("[^"]*(?:""[^"]*)*)(?:"(%s*)|\Z)' % (inside, padding, inside))


def _quote_edges(data: bytes, separator: bytes) -> tuple[Ints, bool]:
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


def _unquoted(data: bytes, characters: bytes, edges: Ints) -> tuple[Ints, Ints]:
    """The offsets of these characters outside quotes, and inside."""
    raw = np.frombuffer(data, np.uint8)
    offsets = np.flatnonzero(np.logical_or.reduce([raw == byte for byte in characters]))
    is_inside = np.searchsorted(edges, offsets) % 2 == 1
    return offsets[~is_inside], offsets[is_inside]


def checking_quotes(blocks: Iterable[Records], name: str) -> Iterator[Records]:
    """Pass the blocks on, and at their end report the quotes that may have swallowed rows."""
    n_suspect = n_quoted = 0
    first = ""
    for records in blocks:
        rows = records.rows_with_suspect_quotes()
        if rows and not first:
            first = records.locate(rows[0])
        n_suspect += len(rows)
        n_quoted += records.n_quoted
        yield records
    if n_suspect and n_suspect == n_quoted:
        raise InvalidDataError(
            f"The only quotes of {name} enclose lines that each look like a row (first: "
            f"{first}). If they are characters like any other, give quotes=False; if they do "
            "enclose a field, put quotes around another field too."
        )
    if n_suspect:
        warn(
            f"In {plural(n_suspect, 'row')} (first: {first}), a quoted field runs over "
            "lines that each look like a row. If quotes enclose nothing in this file, give "
            "quotes=False."
        )


def end_of_records(dialect: Dialect, data: bytes) -> int:
    """Where the last line ends that is not inside a quoted field, or a footer."""
    end = end_of_lines(data)
    if dialect.may_have_footer:
        end = before_footer(data, end)
    if not dialect.has_quotes:
        return end
    edges, _ = _quote_edges(data, dialect.separator.encode())
    if np.searchsorted(edges, end) % 2 == 0:
        return end
    ends = _unquoted(data[:end], b"\r\n", edges)[0]
    return int(ends[-1]) + 1 if ends.size else 0


def _requoted(data: bytes, separator: bytes) -> tuple[bytes, int | None]:
    """Quote a field such as `"hi" he said` whole, so that it keeps its quotes.

    Also gives the offset of the first such field that spans lines, whose quote was never closed.
    """
    unclosed = []

    def requote(field: re.Match[bytes]) -> bytes:
        opened, rest = field.groups()
        if rest is None:
            return opened
        if not rest.strip():
            return opened + rest + b'"'
        if b"\n" in opened or b"\r" in opened:
            unclosed.append(field.start())
        return b'"%s"' % (opened + b'"' + rest).replace(b'"', b'""')

    return _quoted_field(separator).sub(requote, data), min(unclosed, default=None)
