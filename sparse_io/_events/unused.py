"""The warning for a column of counts that the caller did not name."""

from __future__ import annotations

from collections.abc import Sequence

from sparse_io._core.errors import warn
from sparse_io._core.table import Table, fold

_NAMES = ("count", "counts", "n")
_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal")


def note_unused_counts(table: Table, used: Sequence[str], *, in_memory: bool = False) -> None:
    """Warn if a table that was counted by its rows has a column named as counts are.

    A file is judged by its header, so that no further column is read.
    """
    unused = set(_NAMES).difference(map(fold, used))
    for position, name in enumerate(table.columns):
        if fold(name) in unused and (not in_memory or _holds_counts(table, position)):
            warn(
                f"Each row was read as one event, and the column {name!r} was not used. If that "
                f'holds the counts, give count="{name}".'
            )
            return


def _holds_counts(table: Table, position: int) -> bool:
    """Whether the column has numbers other than 1."""
    parts = (batch.columns[0].only_used().distinct for batch in table.batches([position]))
    return any(part.inferred_type in _NUMERIC and (part != 1).any() for part in parts)
