"""Finding the header row of a table, and the separator of a delimited one."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, decode, numbered_lines
from sparse_io._labels import clean_label
from sparse_io._tables import normalize_name

LINES_SEARCHED = 100
_FULL_SHARE = 0.7
_SEPARATORS = ",\t;|"
_RARE_SEPARATORS = " :^~\x01\x1f"  # Taken only if they give more of the wanted columns.


@dataclass(frozen=True)
class Dialect:
    """The header ends on line `header_end`, from 1. `n_titles` of the lines above it hold text."""

    separator: str
    columns: list[str]
    header_end: int
    n_titles: int = 0
    has_quotes: bool = True

    @property
    def width(self) -> int:
        """The number of fields in a row."""
        return len(self.columns)


class Header(NamedTuple):
    """The likeliest header among some rows; `row` is -1 if they are all empty.

    `evidence` is the number of separators in the rows of the usual width, or 0 if the header leaves
    much of that width empty, as a title does.
    """

    n_wanted: int
    evidence: int
    row: int = -1
    n_titles: int = 0


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Header:
    """The row with the most `wanted` names; failing those, the first that fills the usual width."""
    names = set(map(normalize_name, wanted))
    filled = [(number, row) for number, row in enumerate(rows) if any(row)]
    widths = Counter(len(row) for _, row in filled)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    most_filled = max((_n_filled(row) for _, row in filled if len(row) == usual), default=0)
    n_separators = (usual - 1) * widths[usual]
    best = Header(-1, 0)
    for n_titles, (number, row) in enumerate(filled):
        n_wanted = len(names.intersection(map(normalize_name, row)))
        is_full = _n_filled(row) > max(1, _FULL_SHARE * most_filled)
        evidence = n_separators if is_full else 0
        if (n_wanted, evidence) > (best.n_wanted, best.evidence):
            best = Header(n_wanted, evidence, number, n_titles)
    return best


def _n_filled(row: Sequence[str]) -> int:
    return sum(1 for field in row if field)


def detect_dialect(source: Source, wanted: Collection[str], preferred: str) -> Dialect:
    """Choose the separator and the row that make the best header."""
    head = itertools.islice(numbered_lines(source), LINES_SEARCHED)
    lines = [decode(line) + "\n" for _, line in head]
    if not any(line.strip() for line in lines):
        raise InvalidDataError(f"{source.name} is empty.")
    separators = preferred + _SEPARATORS.replace(preferred, "") + _RARE_SEPARATORS
    if declared := re.fullmatch(r'"?sep=([\t !#-~])"?\n', lines[0]):  # Excel's convention.
        separators, lines[0] = declared[1], "\n"

    quotes = source.options.quotes
    best, best_score = None, (-1, 0)
    for separator in separators:
        rows, last_lines = _split(lines, separator, quotes)
        header = find_header(rows, wanted)
        score = _score(header, separator)
        if header.row >= 0 and score > best_score:
            columns = _match_width(rows[header.row], rows[header.row + 1 :])
            best = Dialect(separator, columns, last_lines[header.row], header.n_titles, quotes)
            best_score = score
    if best is None:
        raise InvalidDataError(
            f"{source.name} has no header row. Put the columns' names on line 1."
        )
    return best


def _split(lines: list[str], separator: str, has_quotes: bool) -> tuple[list[list[str]], list[int]]:
    """The fields of each row, and the line on which each row ends."""
    reader = csv.reader(
        lines,
        delimiter=separator,
        skipinitialspace=separator != " ",
        quoting=csv.QUOTE_MINIMAL if has_quotes else csv.QUOTE_NONE,
    )
    rows, last_lines = [], []
    with suppress(csv.Error):  # An overlong field: the header is not beyond it.
        for row in reader:
            rows.append(list(map(clean_label, row)))
            last_lines.append(reader.line_num)
    return rows, last_lines


def _score(header: Header, separator: str) -> tuple[int, int]:
    """How well a separator does. A rare one counts only if it gives two or more wanted names."""
    if separator in _RARE_SEPARATORS:
        return (header.n_wanted if header.n_wanted > 1 else 0), 0
    return header.n_wanted, header.evidence


def _match_width(names: list[str], below: Sequence[list[str]]) -> list[str]:
    """Allow for a final separator on the header alone, or on every row but the header."""
    rows = [row for row in below if any(row)]
    widths = {len(row) for row in rows}
    if widths == {len(names) + 1} and not any(row[-1] for row in rows):
        return [*names, ""]
    return names[:-1] if widths == {len(names) - 1} and not names[-1] else names
