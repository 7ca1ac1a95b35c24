"""Finding the dialect of a text from its first lines, and the top of its table.

With a header, the separator is a comma, tab, semicolon or bar, or spaces, ":", "^" or "~":
whichever gives the wanted columns. Excel's `sep=` line may name it. Without a header, it is one of
the first four, or any run of spaces and tabs.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, decode, numbered_lines
from sparse_io._text_tables.dialect import COMMENT_MARK, PLAIN_COMMENT, Dialect, without_footer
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
_NUMBERS = re.compile(r"[-+.0-9eE\s]*")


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
    unmarked = [COMMENT_MARK.sub("", line) for line in lines]
    if unmarked != lines:
        plain = ["\n" if PLAIN_COMMENT.match(line) else line for line in lines]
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
    plain = [line for line in lines if not COMMENT_MARK.match(line)]
    if not "".join(plain).strip():  # Each row starts with a hashtag.
        plain = [line for line in lines if not PLAIN_COMMENT.match(line)]
    dialect = _by_widths(plain, dialects, len(names) if names else max(numbers, default=2))
    if dialect is None or (dialect.any_spacing and not is_asked and not _is_grid(plain, dialect)):
        dialect, _ = _by_header(lines, dialects, ())
    commented = _with_comments(dialect, plain)
    bare = [decode(commented.tidy(line.encode())) for line in lines]
    if any(map(any, commented.split(bare)[0])):
        found = _with_top(source, bare, commented, wanted)
        if is_asked or not found[1].header:
            return found
    return _with_top(source, lines, dialect, wanted)


def _head(lines: Iterable[bytes]) -> list[str]:
    """The first lines, not counting some more that are plainly comments."""
    head, n_left = [], LINES_SEARCHED
    for line in itertools.islice(lines, 100 * LINES_SEARCHED):
        head.append(decode(line) + "\n")
        n_left -= not PLAIN_COMMENT.match(head[-1])
        if not n_left:
            break
    return list(map(decode, without_footer("".join(head).encode()).splitlines(keepends=True)))


def _by_header(
    lines: Sequence[str], dialects: Sequence[Dialect], wanted: Collection[str]
) -> tuple[Dialect, int]:
    """The dialect that makes the best header, and how many wanted names that has."""

    def score(dialect: Dialect) -> tuple[int, int, int]:
        rows, _ = dialect.split(lines)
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
        width, n_rows = usual_width(dialect.split(lines)[0])
        is_usual = dialect.separator in _SEPARATORS or dialect.any_spacing or len(dialects) == 1
        if is_usual and width > 1 and 2 * n_rows >= n_filled:
            # Labels and times hold spaces, and numbers a comma, more often than other separators.
            is_tried_last = dialect.any_spacing and not are_numbers
            is_blank = dialect.separator == "\t" or dialect.any_spacing
            evidence = (width - 1) * n_rows, dialect.separator != ","
            scored[number] = width >= least, not is_tried_last, is_blank, evidence, n_rows
    if not scored:
        return None
    best = max(scored, key=lambda number: (scored[number], number))
    last = len(dialects) - 1
    if dialects[best].separator == "\t" and scored.get(last, (0,))[-1] > scored[best][-1]:
        best = last  # Some lines have tabs, and others spaces.
    return dialects[best]


def _is_grid(lines: Sequence[str], dialect: Dialect) -> bool:
    """Whether spaces separate columns here, and not the words of a single one."""
    rows = list(filter(any, dialect.split(lines)[0]))
    width, _ = usual_width(rows)
    return any(map(is_value, rows[-1])) and (width > 2 or len(rows[0]) == width)


def _with_comments(dialect: Dialect, lines: Sequence[str]) -> Dialect:
    """Where rows start with labels, one may be a hashtag. The first row may be a header."""
    rows = list(filter(any, dialect.split(lines)[0]))
    starts = [row[0] for row in rows if not row[0].startswith(("#", "%"))]
    columns = dialect.columns or [""] * usual_width(rows)[0]
    has_labels = not (starts and all(map(is_value, starts[1:] or starts)))
    return replace(dialect, columns=columns, has_comments=True, starts_with_labels=has_labels)


def _with_top(
    source: Source, lines: Sequence[str], dialect: Dialect, wanted: Collection[str]
) -> tuple[Dialect, Top]:
    rows, last_lines = dialect.split(lines)
    if not any(map(any, rows)):
        raise InvalidDataError(
            f"{source.name} has no header row. Put the columns' names on line 1."
        )
    top = find_top(rows, wanted, source.options.names, source.name, dialect.separator == " ")
    end = [0, *last_lines][top.n_rows]
    return replace(dialect, columns=top.columns, header_end=end, has_header=bool(top.header)), top
