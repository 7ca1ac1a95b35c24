"""A column of counts that the caller did not name."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sparse_io._columns import NumberReader
from sparse_io._core import Column, InvalidDataError, Several, Table, fold, quoted

_SURE_NAMES = ("count", "counts")
_NAMES = (*_SURE_NAMES, "n")


def named_as_counts(columns: Sequence[str], used: Sequence[str]) -> list[int]:
    """The positions of the columns that have such a name, and are no modes."""
    unused = set(_NAMES).difference(map(fold, used))
    return [position for position, name in enumerate(columns) if fold(name) in unused]


def check_unused_counts(table: Table, used: Sequence[str]) -> str | None:
    """Refuse to count the rows of a table that has counts. For a mere `n`, return a warning."""
    note = None
    for position in named_as_counts(table.columns, used):
        if not any(_holds_counts(batch.columns[0]) for batch in table.batches([position])):
            continue
        name = table.columns[position]
        if fold(name) in _SURE_NAMES:
            raise InvalidDataError(
                f"Column {name!r} of {table.name} seems to say how many events each row stands "
                f"for. Give count={quoted(name)} to use it, or count=False if a row is one event."
            )
        note = note or (
            f"Each row was read as one event, and the column {name!r} was not used. If that "
            f"holds the counts, give count={quoted(name)}."
        )
    return note


def _holds_counts(column: Column) -> bool:
    """Whether it has numbers other than 1."""
    column, reader = column.only_used(), NumberReader(None)
    if column.distinct.dtype.kind == "b" or column.holds(Several):
        return False
    reader.settle(column)
    numbers = reader.read(column)
    return bool((numbers[np.isfinite(numbers)] != 1).any())
