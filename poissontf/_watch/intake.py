"""Taking what is new in the logs into the state, a file at a time.

- A file that is unchanged, or only renamed, is not read again. One that has changed is read whole.
- Each file is read in its own spelling of times, and binned in the job's zone.
- Rows are stored at once, so a file may be deleted before its bin closes.
- A last line without a line end waits until it has one, or the file has not changed for an hour.
- A row that is dated in the future is set aside until that time, with a warning.
- Rows from before the kept bins are left out, with a warning. Under `distinct`, late rows add only
  the values that are new to their cell.
- Of a file that cannot be read, no row is taken. Meanwhile bins close a day later than they would.
"""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Sequence

import pandas as pd

from poissontf._watch.reading import TableRows, read_file
from poissontf._watch.repeats import find_repeats
from poissontf._watch.rows import Excerpt, RowStore
from poissontf._watch.settings import Clock, Reading
from poissontf._watch.store import Store
from sparse_io import SECOND, LogFile, check_time, expand_user, list_logs, plural, real_path, warn

_FIELDS_OF = "first fields of log "  # With its id, the name of a fact.
_SETTLED_SECONDS = 3600  # After so long without a write, a last line is whole even without its end.
_CLOCK_SKEW = 300 * SECOND


class Intake:
    """One pass over the logs.

    Attributes
    ----------
    n_new, n_known
        The rows that were taken, and those of changed or new files that had been read before.
    errors
        A message for each file that could not be read. The next run tries it again.
    """

    def __init__(self, store: Store, reading: Reading, clock: Clock) -> None:
        self._store, self._reading, self._clock = store, reading, clock
        self._rows = RowStore(store)
        self._stamps: dict[str, list[LogFile]] = {}
        self.n_new = self.n_known = 0
        self.errors: list[str] = []

    def take(self, paths: Sequence[str]) -> None:
        """Read the files that have changed, and store their new rows."""
        files = self._list(paths)
        files.sort(key=lambda file: file.modified)  # A rotated log comes before its successor.
        had_schema = self._store.fact("schema") is not None
        failed = [file for file in files if not self._try(file)]
        if failed and not had_schema and self._store.fact("schema") is not None:
            self.errors.clear()  # A later file may have shown the order of day and month.
            for file in failed:
                self._try(file)
        with self._store.transaction():
            self._follow_renames()

    def _list(self, paths: Sequence[str]) -> list[LogFile]:
        own_folder, files = real_path(self._store.folder), []
        for path in paths:
            place = expand_user(path)
            if place.is_file() or place.is_dir():
                files += list_logs(place)
            elif place.exists() or path == "-":
                raise ValueError(f"A job reads files and folders, not {path!r}. Save it as a file.")
            else:
                warn(f"There is no log {path!r}.")
        return [f for f in files if f.size and not real_path(f.path).is_relative_to(own_folder)]

    def _try(self, file: LogFile) -> bool:
        try:
            self._take_file(file)
        except FileNotFoundError:
            pass  # It has just been rotated, and the next run finds it under its new name.
        except OSError as error:
            self.errors.append(f"{file.path}: {error.strerror}.")
            return False
        except ValueError as error:
            self.errors.append(str(error))
            return False
        return True

    def _take_file(self, file: LogFile) -> None:
        is_settled = self._clock.seconds - file.modified > _SETTLED_SECONDS
        stamp = hashlib.sha256(f"{file.stamp()} {self._reading}".encode()).hexdigest()
        self._stamps.setdefault(stamp, []).append(file)
        if self._store.run("SELECT 1 FROM files WHERE stamp = ?", stamp):
            return
        tables, is_whole = self._read(file, is_settled)
        with self._store.transaction():
            logs = [self._add(file, table) for table in tables]
            if is_whole:
                for log in logs or [None]:
                    self._store.run("INSERT INTO files VALUES (?, ?)", stamp, log)
        if not is_whole and not any(map(self._reaches_open_bin, tables)):
            warn(
                f"The last line of {file.path} has no line end, and may be half written. It is "
                "read once it has one, or the file has not changed for an hour."
            )

    def _read(self, file: LogFile, is_settled: bool) -> tuple[list[TableRows], bool]:
        """Return the file's events, and whether none is left for a later run."""
        schema = self._store.schema if self._store.fact("schema") else None
        if not file.may_hold_events(self._reading.files):
            warn(f"Skipped {file.path}, which holds no table.")
            return [], True
        lines = file.whole_lines(self._reading.files)
        if lines == file:
            return read_file(file, self._reading, schema), True
        with file.open(self._reading.files) as opened:
            ends_itself = opened.formats == ["jsonl"]  # Half an object is no valid JSON.
        fault = None
        if is_settled or ends_itself:
            try:
                return read_file(file, self._reading, schema), True
            except ValueError as error:
                if is_settled and not lines.size:
                    raise
                fault = error
        tables = read_file(lines, self._reading, schema) if lines.size else []
        if is_settled:
            warn(f"Left out the last line of {file.path}, which is cut short. {fault}")
        return tables, is_settled

    def _add(self, file: LogFile, table: TableRows) -> int | None:
        """Store the rows that are new, and return the log that they belong to."""
        self._store.set_facts(schema=table.schema.to_json())
        name, rows = table.part.replace("{}", str(file.path), 1), table.rows
        if self._reading.events.start is not None:
            start = self._store.axis.parse(check_time("start", self._reading.events.start))
            rows = rows[rows["time"] >= start]
        first_kept = self._store.fact("first_kept")
        is_kept = rows["time"] >= (-math.inf if first_kept is None else first_kept)
        old, rows = rows[~is_kept], rows[is_kept]

        path = os.fsencode(file.path.absolute())
        overwritten = self._overwritten(path, table.part)
        logs = (
            each
            for each in self._rows.overlapping(rows)
            if each.log in overwritten or not self._differs(table, each)
        )
        log, n_stored, is_repeat, outdated = find_repeats(rows, logs, overwritten)
        for earlier, its_rows in outdated.items():
            self._rows.withdraw(earlier, its_rows)
        added = rows.assign(is_repeat=is_repeat)[n_stored:]
        new = added[~added["is_repeat"]]
        self.n_new, self.n_known = self.n_new + len(new), self.n_known + len(rows) - len(new)
        last_line = max(self._store.column("SELECT last_line FROM logs WHERE id = ?", log) or [0])
        self._report_old(old[old["line"] > last_line], name)
        self._report_future(new, name)
        if len(added):
            values = log, path, table.part, int(table.rows["line"].max())
            self._store.run("REPLACE INTO logs VALUES (?, ?, ?, ?)", *values)
            (log,) = self._store.column("SELECT last_insert_rowid()")
            self._rows.append(int(log), added)
            self._store.set_facts(**{f"{_FIELDS_OF}{log}": table.first_fields})
        return log

    def _overwritten(self, path: bytes, part: str) -> set[int]:
        """The logs that had this name, and have not turned up under another."""
        query = "SELECT id, stamp FROM logs LEFT JOIN files ON log = id WHERE file = ? AND part = ?"
        found = self._store.run(query, path, part)
        return {log for log, _ in found} - {log for log, stamp in found if stamp in self._stamps}

    def _differs(self, table: TableRows, known: Excerpt) -> bool:
        """Whether two short logs start at one time, but with other fields, such as an id."""
        ours, theirs = table.first_fields, self._store.fact(f"{_FIELDS_OF}{known.log}")
        if not (ours and theirs and ours[0] == theirs[0] and ours[1] != theirs[1]):
            return False
        return bool(known.has_start and table.rows["time"].iloc[0] == known.rows["time"].iloc[0])

    def _report_old(self, rows: pd.DataFrame, name: str) -> None:
        if len(rows):
            first_kept = self._store.axis.timestamp(self._store.fact("first_kept"))
            warn(
                f"Left out {self._describe(rows, name)} from before {first_kept}, where the bins "
                "that the job keeps begin."
            )

    def _report_future(self, rows: pd.DataFrame, name: str) -> None:
        axis, now = self._store.axis, self._now()
        future = rows[rows["time"] >= max(axis.end(axis.bins(now, now)), now + _CLOCK_SKEW)]
        if len(future):
            warn(
                f"Set aside {self._describe(future, name)} dated in the future, until that time "
                "comes. If the dates are right, check the clock and the time zone."
            )

    def _describe(self, rows: pd.DataFrame, name: str) -> str:
        time = self._store.axis.timestamp(rows["time"].iloc[0])
        return (
            f"{plural(len(rows), 'row')} (first: {time} at line {rows['line'].iloc[0]} of {name})"
        )

    def _reaches_open_bin(self, table: TableRows) -> bool:
        """Such a log is live, and half a line is nothing to report."""
        now = self._now()
        return bool(table.rows["time"].max() >= self._store.axis.bins(now, now)[0])

    def _now(self) -> int:
        return self._clock.now(self._store)

    def _follow_renames(self) -> None:
        """Give each log the name of a file that holds it, and forget the files that are gone."""
        holders: dict[int, list[bytes]] = {}
        for stamp, log in self._store.run("SELECT stamp, log FROM files"):
            for file in self._stamps.get(stamp, ()):
                holders.setdefault(log, []).append(os.fsencode(file.path.absolute()))
            if stamp not in self._stamps:
                self._store.run("DELETE FROM files WHERE stamp = ?", stamp)
        for log, path in self._store.run("SELECT id, file FROM logs"):
            if path not in holders.get(log, [path]):
                self._store.run("UPDATE logs SET file = ? WHERE id = ?", holders[log][0], log)
        self._store.run("DELETE FROM logs WHERE id NOT IN (SELECT log FROM rows)")
        self._store.run(
            "DELETE FROM facts WHERE name GLOB ? AND name NOT IN (SELECT ? || id FROM logs)",
            f"{_FIELDS_OF}*",
            _FIELDS_OF,
        )
