"""The rows of the kept bins, stored by bin and by log.

A *log* is a sequence of events, under whatever names it has had. A frame of its rows has a column
of text for each mode outside the time axis (`label_columns`), and `time`, `count`, `line` and
`is_repeat`. The last marks a row that is not counted, because another log has its events. Where
the distinct values of a column are counted, the frame has those too, as `VALUE`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Ints
from poissontf._data import TimeAxis
from poissontf._watch.store import Store, from_blob, to_blob
from sparse_io import EventSchema, as_text, find_positions, make_index, timebins

VALUE = "value"


class Excerpt(NamedTuple):
    """Some rows of a log, in order; and whether they include its first, and all.

    The rows are indexed by their bin and their position in it.
    """

    log: int
    rows: pd.DataFrame
    has_start: bool
    is_whole: bool


def label_columns(schema: EventSchema) -> dict[str, str]:
    """By a mode's name, its column in a frame. The name itself might be "time" or "count"."""
    return {spec.name: f"mode{k}" for k, spec in enumerate(schema.modes) if not spec.grain}


def label_texts(labels: pd.Index, positions: Any) -> Any:
    """The labels at some positions, as text. A missing label, or the position -1, stays missing."""
    text = as_text(labels.astype(object) if labels.hasnans else labels).where(labels.notna())
    return text.array.take(positions, allow_fill=True)


def have_labels(frame: pd.DataFrame, labels: Mapping[str, Any], schema: EventSchema) -> Flags:
    """Which rows or cells have all these labels, which are given by mode."""
    columns, found = label_columns(schema), np.ones(len(frame), np.bool_)
    for mode, label in labels.items():
        found[found] = find_positions(frame[columns[mode]][found], make_index([label])) == 0
    return found


def in_cells(rows: pd.DataFrame, cells: Mapping[str, list[Any]] | None) -> pd.DataFrame:
    """The rows in some cells, whose labels are given by column; by default all."""
    return rows if cells is None else rows.merge(pd.DataFrame(cells, dtype=str))


def by_bin(rows: pd.DataFrame, axis: TimeAxis) -> Iterator[tuple[int, pd.DataFrame]]:
    """Each bin's start, and its rows."""
    starts: Ints = timebins.bin_starts(rows["time"].to_numpy(), axis.grain, axis.zone)
    return ((int(str(start)), part) for start, part in rows.groupby(starts))


class RowStore:
    """The stored rows. Those of a bin and a log stay in order, with the judged ones first."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def append(self, log: int, rows: pd.DataFrame) -> None:
        """Add some rows to the end of a log."""
        for start, added in by_bin(rows, self._store.axis):
            query = "SELECT n_judged, frame FROM rows WHERE bin = ? AND log = ?"
            n_judged, part = 0, added
            for n_before, blob in self._store.run(query, start, log):
                n_judged, part = n_before, pd.concat([from_blob(blob), added])
            if n_judged == len(part) - len(added) and added["is_repeat"].all():
                n_judged = len(part)
            span = int(part["time"].min()), int(part["time"].max())
            values = start, log, *span, int(part["line"].min()), len(part), n_judged, to_blob(part)
            self._store.run("REPLACE INTO rows VALUES (?, ?, ?, ?, ?, ?, ?, ?)", *values)

    def overlapping(self, rows: pd.DataFrame) -> Iterator[Excerpt]:
        """Of each log, the bins in which it has rows at the times of these."""
        bins_of_log: dict[int, list[int]] = {}
        for start, part in by_bin(rows[["time"]], self._store.axis):
            query = "SELECT log FROM rows WHERE bin = ? AND last >= ? AND first <= ?"
            span = int(part["time"].min()), int(part["time"].max())
            for log in self._store.column(query, start, *span):
                bins_of_log.setdefault(log, []).append(start)
        for log, starts in sorted(bins_of_log.items()):
            query = "SELECT frame FROM rows WHERE bin = ? AND log = ?"
            parts = [from_blob(self._store.column(query, start, log)[0]) for start in starts]
            known = pd.concat(parts, keys=starts).sort_values("line", kind="stable")
            query = "SELECT min(first_line), sum(n_rows) FROM rows WHERE log = ?"
            ((first_line, n_rows),) = self._store.run(query, log)
            yield Excerpt(log, known, known["line"].iloc[0] == first_line, len(known) == n_rows)

    def withdraw(self, log: int, rows: pd.DataFrame) -> None:
        """Stop counting some rows of an `Excerpt`."""
        for start, withdrawn in by_bin(rows, self._store.axis):
            query = "SELECT frame FROM rows WHERE bin = ? AND log = ?"
            part = from_blob(self._store.column(query, start, log)[0])
            part.loc[withdrawn.index.get_level_values(1), "is_repeat"] = True
            query = "UPDATE rows SET frame = ? WHERE bin = ? AND log = ?"
            self._store.run(query, to_blob(part), start, log)

    def waiting_bins(self) -> list[int]:
        """The bins that have rows which are not yet judged, in order."""
        query = "SELECT DISTINCT bin FROM rows WHERE n_judged < n_rows ORDER BY bin"
        return self._store.column(query)

    def of_bin(self, start: int) -> pd.DataFrame:
        """A bin's events, with the further columns `log` and `is_new`: not yet judged."""
        query = "SELECT log, n_judged, frame FROM rows WHERE bin = ? ORDER BY log"
        parts = []
        for log, n_judged, blob in self._store.run(query, start):
            part = from_blob(blob)
            parts.append(part.assign(log=log, is_new=part.index >= n_judged))
        rows = pd.concat(parts, ignore_index=True) if parts else self._no_rows()
        return rows[~rows["is_repeat"] & (rows["count"] > 0)]

    def mark_judged(self, start: int) -> None:
        """Note that all of a bin's rows so far are dealt with."""
        self._store.run("UPDATE rows SET n_judged = n_rows WHERE bin = ?", start)

    def drop_bins(self, first: float, end: float) -> None:
        """Forget the rows of the bins from `first` to before `end`."""
        self._store.run("DELETE FROM rows WHERE bin >= ? AND bin < ?", first, end)

    def _no_rows(self) -> pd.DataFrame:
        types: dict[str, Any] = dict.fromkeys(label_columns(self._store.schema).values(), str)
        types |= {"time": int, "count": float, "line": int, "log": int, VALUE: str}
        types |= {"is_repeat": bool, "is_new": bool}
        return pd.DataFrame(columns=list(types)).astype(types)
