"""Rows that cannot be counted: gathered over all batches, then reported once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from sparse_io._arrays import Mask
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._tables import Batch, Column


@dataclass(frozen=True)
class Fault:
    """What is wrong with a column. Without a `cure` to suggest, its rows are dropped."""

    column: str
    problem: str
    cure: str | None


@dataclass
class _Sighting:
    n_rows: int
    first_value: str | None
    locate_first: Callable[[], str]


class FaultLog:
    """Counts the rows with each fault, and remembers the first."""

    def __init__(self) -> None:
        self._seen: dict[Fault, _Sighting] = {}

    def add(self, fault: Fault, rows: Mask, column: Column, batch: Batch) -> None:
        """Record the rows of one batch that have this fault."""
        if not rows.any():
            return
        if fault not in self._seen:
            first = int(rows.argmax())
            code = int(column.codes[first])
            value = None if code < 0 else show(column.distinct[code])
            self._seen[fault] = _Sighting(0, value, partial(batch.locate, first))
        self._seen[fault].n_rows += batch.count_rows(rows)

    def detach(self, suffix: str) -> None:
        """Find the places now, so that the log holds no batch. `suffix` is added to each."""
        for seen in self._seen.values():
            seen.locate_first = partial(str, seen.locate_first() + suffix)

    def absorb(self, later: FaultLog) -> None:
        """Add the log of later rows."""
        for fault, seen in later._seen.items():
            self._seen.setdefault(fault, replace(seen, n_rows=0)).n_rows += seen.n_rows

    def report(self, n_rows: int) -> None:
        """Raise for the faults that the options do not allow; failing those, warn of the rest."""
        errors = []
        for fault, seen in self._seen.items():
            if fault.cure is not None:
                value = f"{seen.first_value} " if seen.first_value else ""
                errors.append(
                    f"Column {fault.column!r} {fault.problem} in {seen.n_rows:,} of "
                    f"{plural(n_rows, 'row')} (first: {value}at {seen.locate_first()}). "
                    f"{fault.cure}"
                )
        if errors:
            raise InvalidDataError(" ".join(errors))
        for fault, seen in self._seen.items():
            first = f" (first: {seen.first_value})" if seen.first_value else ""
            warn(
                f"Dropped {seen.n_rows:,} of {plural(n_rows, 'row')} where column "
                f"{fault.column!r} {fault.problem}{first}."
            )
