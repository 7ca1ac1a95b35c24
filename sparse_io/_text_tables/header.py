"""The top of a table: its titles, its header if it has one, and the names of its columns.

The header lies within the first 100 lines. Titles above it, and a rule below it, are skipped with a
warning.

Without a header, lines that start with "#" or "%" are comments. One with a row's fields and no
space after the mark is a row if the first column holds words, such as hashtags. Names in a comment,
as in SNAP's `# FromNodeId ToNodeId`, serve as a header's. Given no `modes`, such a file is refused
with the call that reads it, unless it may be a FROSTT tensor.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sparse_io._errors import InvalidDataError, plural, show
from sparse_io._tables import normalize_name
from sparse_io._text_tables.first_row import (
    FirstRow,
    Rows,
    are_consecutive,
    find_times,
    how_to_count,
    is_value,
    judge_first_row,
)

LINES_SEARCHED = 100
_FULL_SHARE = 0.7


class Header(NamedTuple):
    """The likeliest header among some rows; `row` is -1 if they are all empty.

    `evidence` is the number of separators in the rows of the usual width, or 0 if the header leaves
    much of that width empty, as a title does.
    """

    n_wanted: int
    evidence: int
    row: int = -1
    n_titles: int = 0


@dataclass(frozen=True)
class Top:
    """The events start after `n_rows` rows, of which `n_titles` hold a title.

    `header` is the file's own, and empty if it has none. `note` is a warning for those who read the
    rows. `refusal` says why the wanted columns cannot be there.
    """

    columns: list[str]
    header: Sequence[str]
    n_rows: int = 0
    n_titles: int = 0
    note: str | None = None
    refusal: str | None = None

    def check(self) -> None:
        """Raise the refusal, if there is one."""
        if self.refusal:
            raise InvalidDataError(self.refusal)


def find_header(rows: Rows, wanted: Collection[str]) -> Header:
    """The row with the most `wanted` names; failing those, the first that fills the usual width."""
    names = set(map(normalize_name, wanted))
    filled = [(number, row) for number, row in enumerate(rows) if any(row)]
    usual, n_usual = usual_width(rows)
    most_filled = max((_n_filled(row) for _, row in filled if len(row) == usual), default=0)
    best = Header(-1, 0)
    for n_titles, (number, row) in enumerate(filled):
        n_wanted = len(names.intersection(map(normalize_name, row)))
        is_full = _n_filled(row) > max(1, _FULL_SHARE * most_filled)
        evidence = (usual - 1) * n_usual if is_full else 0
        if (n_wanted, evidence) > (best.n_wanted, best.evidence):
            best = Header(n_wanted, evidence, number, n_titles)
    return best


def usual_width(rows: Rows) -> tuple[int, int]:
    """The commonest number of fields in the rows that are not empty, and how many have it."""
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(0, 0))


def without_positions(wanted: Collection[str]) -> list[str]:
    """The wanted names that are no numbers. Only those show that a row is the header."""
    return [name for name in wanted if not name.isdecimal()]


def find_top(
    rows: Rows, wanted: Collection[str], names: Sequence[str] | None, table: str, is_spaced: bool
) -> Top:
    """Tell from its first rows whether a table has a header, and name its columns.

    Without one they have the given `names`, or else their positions from 1. `is_spaced` says that
    spaces separate the fields.
    """
    if names is None and find_header(rows, without_positions(wanted)).n_wanted > 0:
        top = _below_header(rows, find_header(rows, wanted).row)
        if judge_first_row(rows[top.n_rows - 1], rows[top.n_rows :]) is FirstRow.CERTAIN_EVENT:
            return replace(top, note=_taken_for_header(top.header, table))
        return top
    start = _first_row(rows)
    first, numbers = list(rows[start]), {name for name in wanted if name.isdecimal()}
    verdict = judge_first_row(first, rows[start + 1 :])
    if names is not None:
        return _with_names(rows, start, list(names), verdict, table)
    if not numbers and verdict in (FirstRow.HEADER, FirstRow.UNCLEAR):
        return _below_header(rows, find_header(rows, ()).row)

    width, _ = usual_width(rows[start:])
    positions = [str(position + 1) for position in range(width)]
    are_named = bool(numbers) and numbers <= set(first)
    if verdict is FirstRow.HEADER:
        top = _below_header(rows, start)
        return top if are_named else _renamed(top, positions, table)
    may_be_numbered = are_named and are_consecutive(first) and not is_spaced
    if may_be_numbered and not numbers <= set(positions):
        return replace(_below_header(rows, start), note=_taken_for_header(first, table))
    top = Top(positions, (), start, _n_titles(rows, start))
    if wanted and not (numbers and numbers <= set(positions)):
        return replace(top, refusal=_no_such_columns(rows[start:], wanted, table, is_spaced))
    if verdict is FirstRow.UNCLEAR or (may_be_numbered and len(first) > 2):
        note = (
            f"The first row of {table}, {show(first)}, was counted as an event. To confirm that, "
            "name the columns with names=... If it is a header, use its names, which must be words."
        )
        return replace(top, note=note)
    return top


def _no_such_columns(rows: Rows, wanted: Collection[str], table: str, is_spaced: bool) -> str:
    """Why a table without a header lacks the wanted columns. Without modes only one is wanted."""
    width, _ = usual_width(rows)
    problem = f"{table} has {plural(width, 'column')} and no header"
    if len(wanted) > 1 and len(without_positions(wanted)) == len(wanted):
        absent = dict.fromkeys(name.partition(":")[0] for name in wanted)
        return (
            f"{problem}, so nothing in it is named {show(list(absent))}. Give names=... with a "
            f"name for each field of {show(rows[0])}, in that order."
        )
    cure = how_to_count(width, *find_times([row for row in rows if len(row) == width]))
    if is_spaced and len(wanted) == 1 and width > 2 and all(map(str.isdecimal, rows[0][:-1])):
        cure += ' If its lines are the indices and values of a tensor, give format="tns".'
    return f"{problem}. {cure}"


def _first_row(rows: Rows) -> int:
    """The first row that is no title. A short row of values is an event, and will be refused."""
    width, _ = usual_width(rows)
    filled = [number for number, row in enumerate(rows) if any(row)]
    for number in filled:
        fields = list(filter(None, rows[number]))
        is_full = len(rows[number]) >= width and len(fields) >= min(2, width)
        if is_full or all(map(is_value, fields)):
            return number
    return filled[0]


def _below_header(rows: Rows, row: int) -> Top:
    columns = _match_width(list(rows[row]), rows[row + 1 :])
    return Top(columns, columns, row + 1, _n_titles(rows, row))


def _with_names(rows: Rows, start: int, names: list[str], verdict: FirstRow, table: str) -> Top:
    first = rows[start]
    columns = _match_width(names, rows[start:])
    width, _ = usual_width(rows[start:])
    if len(columns) != width:
        refusal = (
            f"names must have a name for each column, but has {len(names)}, and {table} has rows "
            f"of {plural(width, 'field')}, such as {show(first)}. Give names=... for those."
        )
        return Top(columns, (), refusal=refusal)
    are_same = list(map(normalize_name, first)) == list(map(normalize_name, columns))
    if verdict is FirstRow.HEADER or (are_same and verdict is FirstRow.UNCLEAR):
        top = _below_header(rows, start)
        if are_same:
            return replace(top, columns=columns)
        if set(map(normalize_name, first)) == set(map(normalize_name, columns)):
            problem = f"{table} has a header with the given names in another order, {show(first)}"
            return replace(top, refusal=f"{problem}. Leave out names=...")
        return _renamed(top, columns, table)
    return Top(columns, (), start, _n_titles(rows, start))


def _renamed(top: Top, columns: list[str], table: str) -> Top:
    note = f"Skipped the first row of {table}, {show(top.header)}, as a header."
    return replace(top, columns=columns, note=note)


def _taken_for_header(row: Sequence[str], table: str) -> str:
    return (
        f"The row {show(row)} of {table} was taken for its header, but looks like an event. If it "
        'is one, give the columns by position, from "1", or name them with names=...'
    )


def _n_titles(rows: Rows, end: int) -> int:
    return sum(map(any, rows[:end]))


def _n_filled(row: Sequence[str]) -> int:
    return sum(1 for field in row if field)


def _match_width(names: list[str], below: Rows) -> list[str]:
    """Allow for a final separator on the header alone, or on every row but the header."""
    rows = [row for row in below if any(row)]
    widths = {len(row) for row in rows}
    if widths == {len(names) + 1} and not any(row[-1] for row in rows):
        return [*names, ""]
    return names[:-1] if widths == {len(names) - 1} and not names[-1] else names
