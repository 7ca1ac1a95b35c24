"""How a text lays out its table: the separator, the spacing, and the lines that are no rows."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, decode, end_of_lines, numbered_lines
from sparse_io._labels import clean_label
from sparse_io._text_tables.first_row import is_value
from sparse_io._text_tables.header import (
    LINES_SEARCHED,
    Top,
    find_header,
    find_top,
    usual_width,
    without_positions,
)

_SEPARATORS = ",\t;|"
_RARE_SEPARATORS = " :^~\x01\x1f"  # Taken only if they give more of the wanted columns.
_MARKED_LINE = re.compile(rb"[\r\n]([ \t]*+[#%][^\r\n]*)")
_MARK = re.compile(r"^[ \t]*[#%]+[ \t]*")
_PLAIN_COMMENT = re.compile(r"\s*[#%]+(\s|$)")
_NUMBERS = re.compile(r"[-+.0-9eE\s]*")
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
    that starts with # or % is a comment; but with `has_marked_labels`, not if it is like a row.
    """

    separator: str
    columns: list[str]
    header_end: int = 0
    has_quotes: bool = True
    has_header: bool = True
    any_spacing: bool = False
    has_comments: bool = False
    has_marked_labels: bool = False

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
            data = _without_footer(data)
        if self.any_spacing:
            data = _single_spaces(data, self.has_quotes)
        if self.has_comments and (b"#" in data or b"%" in data):
            data = self._without_comments(data)
        return data

    def _without_comments(self, data: bytes) -> bytes:
        data, pieces, kept_from, n_quotes = b"\n" + data, [], 1, 0
        for line in _MARKED_LINE.finditer(data):
            pieces.append(data[kept_from : line.start(1)])
            n_quotes += pieces[-1].count(b'"') if self.has_quotes else 0
            is_kept = n_quotes % 2 or (self.has_marked_labels and self._is_like_row(line[1]))
            kept_from = line.start(1) if is_kept else line.end()
        return b"".join([*pieces, data[kept_from:]])

    def _is_like_row(self, line: bytes) -> bool:
        text = decode(line)
        rows, _ = _split([text], self)
        is_comment = self.separator in " \t" and _PLAIN_COMMENT.match(text)
        return not is_comment and [len(row) for row in rows] == [self.width]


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


def _without_footer(data: bytes) -> bytes:
    if _FOOTER_WORD not in data:
        return data
    return _FOOTER.sub(lambda footer: re.sub(rb"[^\r\n]", b"", footer[0]), data)


def before_footer(data: bytes, end: int) -> int:
    """Move the end of a block back, if it may lie within nfdump's footer."""
    start = data.rfind(_FOOTER_START, max(end - _FOOTER_BYTES, 0), end)
    return end_of_lines(data[: start + 1]) if start > 0 else end


def detect_dialect(source: Source, wanted: Collection[str], preferred: str) -> tuple[Dialect, Top]:
    """Choose the separator, and find the header or that there is none."""
    options = source.options
    lines = _head(line for _, line in numbered_lines(source))
    if not any(line.strip() for line in lines):
        raise InvalidDataError(f"{source.name} is empty.")
    separators = preferred + _SEPARATORS.replace(preferred, "") + _RARE_SEPARATORS
    if declared := re.fullmatch(r'"?sep=([\t !#-~])"?\n', lines[0]):  # Excel's convention.
        separators, lines[0] = declared[1], "\n"
    dialects = [Dialect(separator, [], has_quotes=options.quotes) for separator in separators]
    if not declared:
        dialects.append(Dialect(" ", [], has_quotes=options.quotes, any_spacing=True))

    named = _with_named_header(source, lines, dialects, wanted)
    return named or _by_layout(source, lines, dialects, wanted)


def _with_named_header(
    source: Source, lines: list[str], dialects: Sequence[Dialect], wanted: Collection[str]
) -> tuple[Dialect, Top] | None:
    """The table below the line with the most wanted names. In SNAP's files it is a comment."""
    words = without_positions(wanted)
    if not words or source.options.names:
        return None
    dialect, n_wanted = _by_header(lines, dialects, words)
    unmarked = [_MARK.sub("", line) for line in lines]
    if unmarked != lines:
        plain = ["\n" if _PLAIN_COMMENT.match(line) else line for line in lines]
        below, n_below = _by_header(plain, dialects, words)
        within, n_within = _by_header(unmarked, dialects, words)
        if n_below >= max(n_wanted, n_within, 1):
            return _with_top(source, plain, below, wanted)
        # Before a space, the mark would pass for the first column.
        if n_within > max(n_wanted - (dialect.separator == " "), 1):
            within, top = _with_top(source, unmarked, within, wanted)
            return _with_comments(within, lines), replace(top, n_titles=0)
    return _with_top(source, lines, dialect, wanted) if n_wanted else None


def _by_layout(
    source: Source, lines: list[str], dialects: Sequence[Dialect], wanted: Collection[str]
) -> tuple[Dialect, Top]:
    """The table in lines that have no wanted name."""
    names = source.options.names
    numbers = [int(name) for name in wanted if name.isdecimal() and len(name) < 9]
    is_asked = bool(numbers or names)
    plain = [line for line in lines if not _MARK.match(line)]
    if not "".join(plain).strip():  # Each row starts with a hashtag.
        plain = [line for line in lines if not _PLAIN_COMMENT.match(line)]
    dialect = _by_widths(plain, dialects, len(names) if names else max(numbers, default=2))
    if dialect is None or (dialect.any_spacing and not is_asked and not _is_grid(plain, dialect)):
        dialect, _ = _by_header(lines, dialects, ())
    commented = _with_comments(dialect, plain)
    bare = [decode(commented.tidy(line.encode())) for line in lines]
    if any(map(any, _split(bare, commented)[0])):
        found = _with_top(source, bare, commented, wanted)
        if is_asked or not found[1].header:
            return found
    return _with_top(source, lines, dialect, wanted)


def _head(lines: Iterable[bytes]) -> list[str]:
    """The first lines, not counting some more that are plainly comments."""
    head, n_left = [], LINES_SEARCHED
    for line in itertools.islice(lines, 100 * LINES_SEARCHED):
        head.append(decode(line) + "\n")
        n_left -= not _PLAIN_COMMENT.match(head[-1])
        if not n_left:
            break
    return list(map(decode, _without_footer("".join(head).encode()).splitlines(keepends=True)))


def _split(lines: Sequence[str], dialect: Dialect) -> tuple[list[list[str]], list[int]]:
    """The fields of each row, and the line on which each row ends."""
    if dialect.any_spacing:
        lines = [decode(_single_spaces(line.encode(), dialect.has_quotes)) for line in lines]
    reader = csv.reader(
        lines,
        delimiter=dialect.separator,
        skipinitialspace=dialect.separator != " ",
        quoting=csv.QUOTE_MINIMAL if dialect.has_quotes else csv.QUOTE_NONE,
    )
    rows, last_lines = [], []
    with suppress(csv.Error):  # An overlong field: the header is not beyond it.
        for row in reader:
            rows.append(list(map(clean_label, row)))
            last_lines.append(reader.line_num)
    return rows, last_lines


def _by_header(
    lines: Sequence[str], dialects: Sequence[Dialect], wanted: Collection[str]
) -> tuple[Dialect, int]:
    """The dialect that makes the best header, and how many wanted names that has."""

    def score(dialect: Dialect) -> tuple[int, int, int]:
        rows, _ = _split(lines, dialect)
        header = find_header(rows, wanted)
        if dialect.separator not in _RARE_SEPARATORS or len(dialects) == 1:
            return header.n_wanted, header.evidence, 0
        if header.n_wanted < 2:
            return min(header.n_wanted, 0), 0, 0
        names = rows[header.row]
        n_fitting = sum(len(row) == len(names) for row in rows)
        return header.n_wanted, 0, n_fitting if all(names[1:-1]) else 0

    scores = list(map(score, dialects))
    return dialects[scores.index(max(scores))], max(max(scores)[0], 0)


def _by_widths(lines: Sequence[str], dialects: Sequence[Dialect], least: int) -> Dialect | None:
    """The dialect that gives most rows one width, if possible of at least `least` fields."""
    n_filled = sum(1 for line in lines if line.strip(" \t\n,;|"))
    are_numbers = all(map(_NUMBERS.fullmatch, lines))
    scored = {}
    for number, dialect in enumerate(dialects):
        width, n_rows = usual_width(_split(lines, dialect)[0])
        is_usual = dialect.separator in _SEPARATORS or dialect.any_spacing or len(dialects) == 1
        if is_usual and width > 1 and 2 * n_rows >= n_filled:
            # Labels and times hold spaces, and numbers a comma, more often than other separators.
            is_tried_last = dialect.any_spacing and not are_numbers
            is_blank = dialect.separator in " \t"
            evidence = (width - 1) * n_rows, dialect.separator != ","
            scored[number] = width >= least, not is_tried_last, evidence, is_blank, n_rows
    if not scored:
        return None
    best = max(scored, key=lambda number: (scored[number], number))
    last = len(dialects) - 1
    if dialects[best].separator == "\t" and scored.get(last, (0,))[-1] > scored[best][-1]:
        best = last  # Some lines have tabs, and others spaces.
    return dialects[best]


def _is_grid(lines: Sequence[str], dialect: Dialect) -> bool:
    """Whether spaces separate columns here, and not the words of a single one."""
    rows = list(filter(any, _split(lines, dialect)[0]))
    width, _ = usual_width(rows)
    return any(map(is_value, rows[-1])) and (width > 2 or len(rows[0]) == width)


def _with_comments(dialect: Dialect, lines: Sequence[str]) -> Dialect:
    """Where rows start with labels, one may be a hashtag. The first row may be a header."""
    rows = list(filter(any, _split(lines, dialect)[0]))
    starts = [row[0] for row in rows if not row[0].startswith(("#", "%"))]
    columns = dialect.columns or [""] * usual_width(rows)[0]
    has_labels = not (starts and all(map(is_value, starts[1:] or starts)))
    return replace(dialect, columns=columns, has_comments=True, has_marked_labels=has_labels)


def _with_top(
    source: Source, lines: Sequence[str], dialect: Dialect, wanted: Collection[str]
) -> tuple[Dialect, Top]:
    rows, last_lines = _split(lines, dialect)
    if not any(map(any, rows)):
        raise InvalidDataError(
            f"{source.name} has no header row. Put the columns' names on line 1."
        )
    top = find_top(rows, wanted, source.options.names, source.name, dialect.separator == " ")
    end = [0, *last_lines][top.n_rows]
    return replace(dialect, columns=top.columns, header_end=end, has_header=bool(top.header)), top
