"""Finding the separator and the header row of a delimited text file."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from sparse_io.errors import InvalidDataError
from sparse_io.formats.streams import open_text, unescape
from sparse_io.table import fold

MAX_LINE = 1 << 20
_SEPARATORS = ",\t;|"
_LINES_SEARCHED = 100


@dataclass(frozen=True)
class Dialect:
    """The header ends on line `header_end`, from 1. `n_titles` of the lines above it hold text."""

    separator: str
    columns: list[str]
    header_end: int
    n_titles: int


def sniff(path: Path, wanted: Collection[str], preferred: str) -> Dialect:
    """Choose the separator and the row that give the most of the `wanted` column names.

    Where none is found, the first row of several fields is taken, to be shown in the error.
    """
    with open_text(path, newline="") as file:
        lines = list(itertools.islice(iter(lambda: file.readline(MAX_LINE), ""), _LINES_SEARCHED))
    lines = [unescape(line) for line in lines]
    if not any(line.strip() for line in lines):
        raise InvalidDataError(f"{path} is empty.")
    if lines[0].lstrip().startswith(("{", "[{")):
        raise InvalidDataError(f"{path} looks like JSON. Convert it to CSV or Parquet.")
    separators = preferred + _SEPARATORS.replace(preferred, "")
    if declared := re.fullmatch(r'"?sep=([\t -~])"?[\r\n]+', lines[0]):  # Excel's convention.
        separators, lines[0] = declared[1], "\n"

    names = {fold(name) for name in wanted}
    best: tuple[tuple[int, bool], Dialect] | None = None
    for separator in separators:
        reader = csv.reader(lines, delimiter=separator)
        n_titles = 0
        try:
            for row in reader:
                if any(fields := [field.strip().strip('"') for field in row]):
                    score = len(names.intersection(map(fold, fields))), sum(map(bool, fields)) > 1
                    if best is None or score > best[0]:
                        best = score, Dialect(separator, fields, reader.line_num, n_titles)
                    n_titles += 1
        except csv.Error:  # An overlong field: the header is not beyond it.
            continue
    if best is None:
        raise InvalidDataError(f"{path} has no header row. Put the columns' names on line 1.")
    return best[1]
