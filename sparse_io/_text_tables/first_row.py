"""Whether the first row of a table names its columns or is an event, judged by the rows below.

Words above numbers, times or addresses are skipped as a header, with a warning. A row that could be
either is counted, with a warning unless `names` is given.
"""

from __future__ import annotations

import enum
import itertools
import json
import re
from collections.abc import Sequence

import pandas as pd

from sparse_io._labels import as_numbers
from sparse_io._survey import are_clock_times, are_contact_times
from sparse_io._tables import normalize_name

Rows = Sequence[Sequence[str]]

_COLUMNS_SEARCHED = 100
_NUMBER = re.compile(r"[-+]?[.,]?[0-9][-+.,:/0-9eE ]*$")
# A date, a count of seconds, or an address of either kind.
_LONG_VALUE = re.compile(r"(\D*[0-9]){5}|([0-9]+\.){3}[0-9]|[^@]+@[^@.]+\.")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]|[0-9]{1,2}([-/.])\w{1,3}\1[0-9]{4}")
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_NO_VALUE = re.compile(r"|-|\?|n/?a|nan|null|none|\\n", re.I)
_USUAL_NAME = re.compile(
    r"(from|to|src|dst|source|target|dest|destination|sender|receiver|recipient|user|item|node"
    r"|name|id|label|time|timestamp|date|weight|count|value)(_?(node|name|id|[12]))*"
)


class FirstRow(enum.Enum):
    """What the first row is. An event is certain if it has a time or an address, as others do."""

    HEADER = enum.auto()
    UNCLEAR = enum.auto()
    EVENT = enum.auto()
    CERTAIN_EVENT = enum.auto()


def judge_first_row(first: Sequence[str], rows: Rows) -> FirstRow:
    """A word above numbers is a name. A value like those below it, or among them, is an event's."""
    below = [row for row in rows if len(row) == len(first) and list(row) != list(first)]
    n_names = n_numbers = n_long = n_above_words = 0
    for position, top in enumerate(first):
        column = [row[position] for row in below if not _NO_VALUE.fullmatch(row[position])]
        if _LONG_VALUE.match(top) and all(map(_LONG_VALUE.match, column)):
            n_long += 1
        elif is_value(top) and column and not any(map(is_value, column)):
            n_above_words += 1
        elif is_value(top):
            n_numbers += 1
        elif column and all(map(is_value, column)) and not _NO_VALUE.fullmatch(top):
            n_names += 1
    if n_long >= max(n_names, 1):
        return FirstRow.CERTAIN_EVENT
    values = list(filter(is_value, first))
    if are_consecutive(values):  # Years, or pandas' 0, 1, 2.
        if n_names or n_above_words:
            return FirstRow.HEADER
        if len(values) < len(first) and (len(values) > 2 or _YEAR.fullmatch(values[0])):
            return FirstRow.UNCLEAR
    elif n_names and n_names >= n_numbers:
        return FirstRow.HEADER
    n_usual = sum(1 for top in first if _USUAL_NAME.fullmatch(normalize_name(top.lstrip("#%"))))
    if not n_numbers and 2 * n_usual >= len(first):
        return FirstRow.HEADER
    labels = set(itertools.chain.from_iterable(below)) - {""}
    return FirstRow.EVENT if n_numbers or not labels.isdisjoint(first) else FirstRow.UNCLEAR


def is_value(field: str) -> bool:
    """Whether a field is a number, a time or an address, as few names of columns are."""
    return bool(_NUMBER.match(field) or _LONG_VALUE.match(field))


def are_consecutive(fields: Sequence[str]) -> bool:
    """Whether these are two or more whole numbers that count up by one."""
    if len(fields) < 2 or not re.fullmatch("[0-9]{1,4}", fields[0]):
        return False
    return list(fields) == [str(int(fields[0]) + step) for step in range(len(fields))]


def find_times(rows: Rows) -> tuple[int | None, bool]:
    """The position of the last column of times, if any; and whether those tell the date."""
    columns = list(zip(*(row for row in rows if len(row) == len(rows[0])), strict=True))
    for position, column in reversed(list(enumerate(columns[:_COLUMNS_SEARCHED]))):
        if all(map(_DATE.match, column)) or are_clock_times(as_numbers(pd.Index(column))):
            return position, True
    return 0 if are_contact_times(as_numbers(pd.Index(columns[0]))) else None, False


def how_to_count(width: int, time: int | None, tells_date: bool) -> str:
    """The cure for a table without a header, of which the column at `time` holds times."""
    ends = [position for position in range(width) if position != time][:2]
    names = [f"column{position + 1}" for position in range(width)]
    modes = [str(position + 1) for position in ends]
    for position, name in zip(ends, ("source", "target"), strict=False):
        names[position] = name
    if time is not None:
        names[time] = "time"
        modes.append(f"{time + 1}:day")
    is_elapsed = time is not None and not tells_date
    seconds = ' For seconds from any start, add date_format="epoch_s".' if is_elapsed else ""
    listed = json.dumps(names) if width < 10 else "..."
    return (
        f"Give its columns by position, as in modes={json.dumps(modes)}; or name them with "
        f"names={listed}, and use those names.{seconds}"
    )
