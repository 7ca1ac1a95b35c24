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
from sparse_io._labels import tidy
from sparse_io._tables import fold

LINES_SEARCHED = 100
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
    """The likeliest header among some rows. Tuples compare by how likely they are."""

    n_wanted: int
    evidence: int
    row: int = -1
    n_titles: int = 0


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> Header:
    """The row with the most `wanted` names; failing those, the first that fills the usual width."""
    names = set(map(fold, wanted))
    filled = [(number, row) for number, row in enumerate(rows) if any(row)]
    widths = Counter(len(row) for _, row in filled)
    usual = max(widths, key=lambda width: (widths[width], width), default=0)
    most_filled = max((sum(map(bool, row)) for _, row in filled if len(row) == usual), default=0)
    best = Header(-1, 0)
    for n_titles, (number, row) in enumerate(filled):
        is_full = sum(map(bool, row)) > max(1, 0.7 * most_filled)
        found = len(names.intersection(map(fold, row))), is_full * (usual - 1) * widths[usual]
        if found > best[:2]:
            best = Header(*found, number, n_titles)
    return best


def sniff(source: Source, wanted: Collection[str], preferred: str) -> Dialect:
    """Choose the separator and the row that make the best header."""
    head = itertools.islice(numbered_lines(source), LINES_SEARCHED)
    lines = [decode(line) + "\n" for _, line in head]
    if not any(line.strip() for line in lines):
        raise InvalidDataError(f"{source.name} is empty.")
    separators = preferred + _SEPARATORS.replace(preferred, "") + _RARE_SEPARATORS
    if declared := re.fullmatch(r'"?sep=([\t !#-~])"?\n', lines[0]):  # Excel's convention.
        separators, lines[0] = declared[1], "\n"

    quotes = source.options.quotes
    best: tuple[tuple[int, int], Dialect] | None = None
    for separator in separators:
        rows, ends = [], []
        reader = csv.reader(
            lines,
            delimiter=separator,
            skipinitialspace=separator != " ",
            quoting=csv.QUOTE_MINIMAL if quotes else csv.QUOTE_NONE,
        )
        with suppress(csv.Error):  # An overlong field: the header is not beyond it.
            for row in reader:
                rows.append(list(map(tidy, row)))
                ends.append(reader.line_num)
        header = find_header(rows, wanted)
        is_rare = separator in _RARE_SEPARATORS
        score = (
            header.n_wanted - (is_rare and header.n_wanted == 1),
            header.evidence * (not is_rare),
        )
        if header.row >= 0 and (best is None or score > best[0]):
            columns = _fitted(rows[header.row], rows[header.row + 1 :])
            best = score, Dialect(separator, columns, ends[header.row], header.n_titles, quotes)
    if best is None:
        raise InvalidDataError(
            f"{source.name} has no header row. Put the columns' names on line 1."
        )
    return best[1]


def _fitted(names: list[str], below: Sequence[list[str]]) -> list[str]:
    """Allow for a final separator on the header alone, or on every row but the header."""
    rows = [row for row in below if any(row)]
    widths = {len(row) for row in rows}
    if widths == {len(names) + 1} and not any(row[-1] for row in rows):
        return [*names, ""]
    return names[:-1] if widths == {len(names) - 1} and not names[-1] else names
