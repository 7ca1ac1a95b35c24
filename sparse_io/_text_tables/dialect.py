"""How a text lays out its table: the separator, the spacing, and the lines that are no rows."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sparse_io._files import decode, end_of_lines
from sparse_io._labels import clean_label
from sparse_io._text_tables.first_row import is_value

_MARKED_LINE = re.compile(rb"[\r\n]([ \t]*+[#%][^\r\n]*)")
COMMENT_MARK = re.compile(r"^[ \t]*[#%]+[ \t]*")
PLAIN_COMMENT = re.compile(r"\s*[#%]+(\s|$)")
_QUOTED_OR_SPACES = re.compile(rb'((?<![^ \t\r\n])"[^"\r\n]*(?:""[^"\r\n]*)*")|[ \t]+')
_AT_LINE_END = re.compile(rb"(?<![^\r\n]) | (?![^\r\n])")
# nfdump ends its CSV with a title, a row of names and a row of totals.
_FOOTER_START, _FOOTER_WORD, _FOOTER_BYTES = b"Summary", b"avg_bps", 1000
_NFDUMP_COLUMNS = {"sa", "da", "ipkt", "ibyt", "firstseen", "srcaddr", "dstaddr"}
_FOOTER = re.compile(rb'(?<![^\r\n])"?Summary\W+flows\W+bytes\W+packets\W+avg_bps[a-z_\W]+[^\r\n]*')


@dataclass(frozen=True)
class Dialect:
    """The rows of `columns` start after line `header_end`, from 1.

    With `any_spacing`, each run of spaces and tabs is one separator. With `has_comments`, a line
    that starts with # or % is a comment; but with `starts_with_labels` it may be a row with a
    hashtag.
    """

    separator: str
    columns: list[str]
    header_end: int = 0
    has_quotes: bool = True
    has_header: bool = True
    any_spacing: bool = False
    has_comments: bool = False
    starts_with_labels: bool = False

    @property
    def width(self) -> int:
        """The number of fields in a row."""
        return len(self.columns)

    @property
    def may_have_footer(self) -> bool:
        """Whether nfdump may have written the table."""
        names = map(str.lower, self.columns)
        return self.separator != " " and not _NFDUMP_COLUMNS.isdisjoint(names)

    def tidy(self, data: bytes) -> bytes:
        """Whole lines with single separators, and with comments and nfdump's footer emptied."""
        if self.may_have_footer:
            data = without_footer(data)
        if self.any_spacing:
            data = _single_spaces(data, self.has_quotes)
        if self.has_comments and (b"#" in data or b"%" in data):
            data = self._without_comments(data)
        return data

    def split(self, lines: Sequence[str]) -> tuple[list[list[str]], list[int]]:
        """The fields of each row, and the line on which each row ends."""
        if self.any_spacing:
            lines = [decode(_single_spaces(line.encode(), self.has_quotes)) for line in lines]
        reader = csv.reader(
            lines,
            delimiter=self.separator,
            skipinitialspace=self.separator != " ",
            quoting=csv.QUOTE_MINIMAL if self.has_quotes else csv.QUOTE_NONE,
        )
        rows, last_lines = [], []
        with suppress(csv.Error):  # An overlong field: the header is not beyond it.
            for row in reader:
                rows.append(list(map(clean_label, row)))
                last_lines.append(reader.line_num)
        return rows, last_lines

    def _without_comments(self, data: bytes) -> bytes:
        data, pieces, kept_from, n_quotes = b"\n" + data, [], 1, 0
        for line in _MARKED_LINE.finditer(data):
            pieces.append(data[kept_from : line.start(1)])
            n_quotes += pieces[-1].count(b'"') if self.has_quotes else 0
            is_kept = n_quotes % 2 or self._is_row(decode(line[1]))
            kept_from = line.start(1) if is_kept else line.end()
        return b"".join([*pieces, data[kept_from:]])

    def _is_row(self, line: str) -> bool:
        """Whether a line that starts with # or % is no comment."""
        if PLAIN_COMMENT.match(line):
            return False
        first, *others = next(iter(self.split([COMMENT_MARK.sub("", line)])[0]), None) or [""]
        if 1 + len(others) != self.width:
            return False
        # Among numbers, a spreadsheet writes #N/A.
        is_error = self.separator != " " and not is_value(first) and any(map(is_value, others))
        return self.starts_with_labels or is_error


def _single_spaces(data: bytes, has_quotes: bool) -> bytes:
    """Each run of spaces and tabs as one space, and none at either end of a line."""
    is_blank = np.frombuffer(data, np.uint8) <= ord(" ")
    if b"\t" not in data and not (is_blank[1:] & is_blank[:-1]).any():
        return data.strip(b" ")
    if has_quotes and b'"' in data:
        data = _QUOTED_OR_SPACES.sub(lambda found: found[1] or b" ", data)
        return _AT_LINE_END.sub(b"", data)
    raw = np.frombuffer(b"".join([b"\n", data.replace(b"\t", b" "), b"\n"]), np.uint8)
    is_space, is_end = raw == ord(" "), (raw == ord("\n")) | (raw == ord("\r"))
    is_surplus = is_space[:-1] & (is_space | is_end)[1:]
    is_indented = (is_space[1:] & is_end[:-1]).any()
    raw = raw[:-1][~is_surplus] if is_surplus.any() else raw[:-1]
    data = raw.tobytes()
    return (data.replace(b"\n ", b"\n").replace(b"\r ", b"\r") if is_indented else data)[1:]


def without_footer(data: bytes) -> bytes:
    """The lines, with those of nfdump's footer emptied."""
    if _FOOTER_WORD not in data:
        return data
    return _FOOTER.sub(lambda footer: re.sub(rb"[^\r\n]", b"", footer[0]), data)


def before_footer(data: bytes, end: int) -> int:
    """Move the end of a block back, if it may lie within nfdump's footer."""
    start = data.rfind(_FOOTER_START, max(end - _FOOTER_BYTES, 0), end)
    return end_of_lines(data[: start + 1]) if start > 0 else end
