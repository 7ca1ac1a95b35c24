"""Logs whose columns vary from row to row, and so from file to file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from sparse_io._tables import Wanted, matching_columns


class VaryingColumns:
    """A table in which any row may lack a column. Its cell is then empty."""

    def __init__(self, wanted: Wanted) -> None:
        self.columns: list[str] = []
        self.wanted = wanted


def find_any(columns: Sequence[str], names: Sequence[str]) -> str | None:
    """The first column that one of these names means."""
    return next((columns[k] for name in names for k in matching_columns(columns, name)), None)


def share_columns(tables: Iterable[object], are_known: bool) -> None:
    """Give each such table the wanted columns that only others have.

    If they all `are_known` from earlier logs, one of them in these tables is enough.
    """
    varying = [table for table in tables if isinstance(table, VaryingColumns)]
    are_known = are_known and any(
        find_any(table.columns, names) for table in varying for names in table.wanted
    )
    for names in dict.fromkeys(tuple(names) for table in varying for names in table.wanted):
        found = [find_any(table.columns, names) for table in varying]
        if name := next(filter(None, found), names[-1] if are_known else None):
            for table, own in zip(varying, found, strict=True):
                if own is None:
                    table.columns.append(name)
    some_columns = next((table.columns for table in varying if table.columns), [])
    for table in varying:
        if not table.columns:
            table.columns += some_columns
