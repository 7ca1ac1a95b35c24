"""Rows that cannot be counted: gathered over all batches, then reported once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from sparse_io._arrays import Mask
from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._tables import Batch, Column


@dataclass(frozen=True)
class Problem:
    """What is wrong with a column. Without a `cure` to suggest, its rows are dropped.

    `cure_for_all` replaces the cure if no row is free of the problem, so that none can be dropped.
    """

    column: str
    description: str
    cure: str | None
    cure_for_all: str | None = None


@dataclass
class _Occurrences:
    n_rows: int
    first_value: str | None
    locate_first: Callable[[], str]


class BadRows:
    """Counts the rows with each problem, and remembers the first."""

    def __init__(self) -> None:
        self._seen: dict[Problem, _Occurrences] = {}

    def add(self, problem: Problem, rows: Mask, column: Column, batch: Batch) -> None:
        """Record the rows of one batch that have this problem."""
        if not rows.any():
            return
        if problem not in self._seen:
            first = int(rows.argmax())
            code = int(column.codes[first])
            value = None if code < 0 else show(column.distinct[code])
            self._seen[problem] = _Occurrences(0, value, partial(batch.locate, first))
        self._seen[problem].n_rows += batch.count_rows(rows)

    def locate_now(self, suffix: str) -> None:
        """Find each first row's place now, so that no batch is kept. `suffix` is added to each."""
        for seen in self._seen.values():
            seen.locate_first = partial(str, seen.locate_first() + suffix)

    def merge(self, later: BadRows) -> None:
        """Add the bad rows of later batches."""
        for problem, seen in later._seen.items():
            own = self._seen.setdefault(problem, replace(seen, n_rows=0))
            own.n_rows += seen.n_rows

    def report(self, n_rows: int) -> None:
        """Raise an error if the options forbid a problem, and otherwise warn of dropped rows."""
        errors = []
        for problem, seen in self._seen.items():
            if problem.cure is not None:
                value = f"{seen.first_value} " if seen.first_value else ""
                cure = problem.cure_for_all if seen.n_rows == n_rows else None
                errors.append(
                    f"Column {problem.column!r} {problem.description} in {seen.n_rows:,} of "
                    f"{plural(n_rows, 'row')} (first: {value}at {seen.locate_first()}). "
                    f"{cure or problem.cure}"
                )
        if errors:
            raise InvalidDataError(" ".join(errors))
        for problem, seen in self._seen.items():
            first = f" (first: {seen.first_value})" if seen.first_value else ""
            warn(
                f"Dropped {seen.n_rows:,} of {plural(n_rows, 'row')} where column "
                f"{problem.column!r} {problem.description}{first}."
            )
