"""The job's state: a folder with one SQLite file, which changes only by whole transactions.

`state.sqlite` holds the model, the incidents and the rows of the kept bins: their labels, times,
line numbers and any distinct values, compressed. `_TABLES` describes format 1, and a state of a
later format is refused. A log, or a folder with other files, is never taken for a state. A second
run says which process holds the lock, and waits.
"""

from __future__ import annotations

import io
import json
import os
import platform
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from poissontf import _store
from poissontf._data import TimeAxis, find_time_axis
from poissontf._state import ModelState
from sparse_io import EventSchema, expand_user, format_of_name

FORMAT = 1
_DATABASE, _LOCK, _HOLDER = "state.sqlite", "lock", "lock.txt"
_BUSY_SECONDS, _POLL_SECONDS = 600.0, 0.2
# Times and bins are microseconds, as in `TimeAxis`. Frames are Parquet, and other values JSON.
_TABLES = {
    "facts": "name TEXT PRIMARY KEY, value TEXT",
    "model": "content BLOB",
    "logs": "id INTEGER PRIMARY KEY AUTOINCREMENT, file BLOB, part TEXT, last_line INTEGER",
    "files": "stamp TEXT, log INTEGER",
    "rows": """bin INTEGER, log INTEGER, first INTEGER, last INTEGER, first_line INTEGER,
        n_rows INTEGER, n_judged INTEGER, frame BLOB, PRIMARY KEY (bin, log)""",
    "bins": "bin INTEGER PRIMARY KEY, is_learnt INTEGER, misfit REAL, frame BLOB",
    "incidents": """id TEXT PRIMARY KEY, labels TEXT, sort TEXT, status TEXT, decided INTEGER,
        is_printed INTEGER""",
    "sightings": "incident TEXT, bin INTEGER, figures TEXT, PRIMARY KEY (incident, bin)",
}


class Store:
    """An open state. Its `facts` are single values, such as the options and the next bin."""

    def __init__(self, folder: Path, connection: sqlite3.Connection) -> None:
        self.folder, self._connection = folder, connection
        self._model: ModelState | None = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Make all changes in the block, or none."""
        self.run("BEGIN IMMEDIATE")
        try:
            with self._connection:
                yield
        except BaseException:
            self._model = None
            raise

    def run(self, statement: str, *values: Any) -> list[Any]:
        """Execute a statement, and return its rows."""
        return self._connection.execute(statement, values).fetchall()

    def column(self, statement: str, *values: Any) -> list[Any]:
        """Execute a query of one column."""
        return [value for (value,) in self.run(statement, *values)]

    def fact(self, name: str) -> Any:
        """A fact, or None until it is set."""
        found = self.column("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(found[0]) if found else None

    def set_facts(self, **facts: Any) -> None:
        """Set some facts."""
        for name, value in facts.items():
            self.run("REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def clear(self) -> None:
        """Forget everything."""
        for table in _TABLES:
            self.run(f"DELETE FROM {table}")

    @property
    def schema(self) -> EventSchema:
        """How the logs are read. It is known once one had a row."""
        return EventSchema.from_json(self.fact("schema"))

    @property
    def axis(self) -> TimeAxis:
        """The mode of time bins."""
        axis = find_time_axis((), self.schema)
        if axis is None:
            raise ValueError(f"The state {self.folder} is damaged: it has no mode of times.")
        return axis

    @property
    def has_model(self) -> bool:
        """Whether the history has been fitted."""
        return self.fact("next_bin") is not None

    @property
    def model(self) -> ModelState:
        """The model of all that has been learnt."""
        if self._model is None:
            if not self.has_model:
                raise ValueError(f"{self.folder} has no model yet. Run 'poissontf watch' on logs.")
            self._model = _store.from_bytes(self.column("SELECT content FROM model")[0])
        return self._model

    @model.setter
    def model(self, model: ModelState) -> None:
        self.run("DELETE FROM model")
        self.run("INSERT INTO model VALUES (?)", _store.to_bytes(model))
        self._model = model


def to_blob(frame: pd.DataFrame) -> bytes:
    """A frame as it is stored."""
    return frame.to_parquet(index=False, compression="zstd")


def from_blob(blob: bytes) -> pd.DataFrame:
    """Invert `to_blob`."""
    return pd.read_parquet(io.BytesIO(blob))


def is_state(name: str) -> bool:
    """Whether this is the folder of a job."""
    return (expand_user(name) / _DATABASE).is_file()


@contextmanager
def open_state(
    name: str, on_wait: Callable[[str], None] | None = None, may_create: bool = False
) -> Iterator[Store]:
    """Open a state to read it or, given `on_wait`, to change it.

    One process at a time may change it. Others wait, after telling `on_wait` who that is.
    """
    folder = expand_user(name)
    if not is_state(name):
        if not may_create:
            raise ValueError(f"{name!r} is no state of a job. 'poissontf watch' makes one.")
        check_state(name)
        folder.mkdir(exist_ok=True)
    try:
        with ExitStack() as stack:
            if on_wait is not None:
                stack.enter_context(_locked(folder, on_wait))
            connection = sqlite3.connect(folder / _DATABASE, _BUSY_SECONDS, isolation_level=None)
            store = Store(folder, stack.enter_context(closing(connection)))
            _check_format(store)
            yield store
    except sqlite3.OperationalError as error:
        raise OSError(f"Cannot use the state {name!r}: {error}.") from None
    except sqlite3.DatabaseError as error:
        raise ValueError(
            f"The state {name!r} is damaged ({error}). Restore it, or start a new one."
        ) from None


def check_state(name: str) -> None:
    """Refuse a log, or a folder of them, which the shell puts in the place of a forgotten STATE."""
    folder = expand_user(name)
    if folder.is_dir():
        is_free = is_state(name) or {path.name for path in folder.iterdir()} <= {_LOCK, _HOLDER}
    else:
        is_free = not os.path.lexists(folder) and format_of_name(folder.name) is None
    if not name or not is_free:
        raise ValueError(
            f"{name!r} is no state of a job, and is left as it is. Was STATE forgotten? Before "
            "the logs, name a new or empty folder for the job's own files, such as 'state'."
        )


def _check_format(store: Store) -> None:
    """Refuse a later format, and give a new state its tables."""
    (version,) = store.column("PRAGMA user_version")
    if version > FORMAT:
        raise ValueError(
            f"The state {store.folder} has format {version}, and this release reads up to "
            f"{FORMAT}. Upgrade poissontf."
        )
    if version == 0:
        with store.transaction():
            for table, columns in _TABLES.items():
                store.run(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
            store.run(f"PRAGMA user_version = {FORMAT}")


@contextmanager
def _locked(folder: Path, on_wait: Callable[[str], None]) -> Iterator[None]:
    """SQLite's lock on an empty file works on every system, and ends with its process."""
    holder = folder / _HOLDER
    with closing(sqlite3.connect(folder / _LOCK, _POLL_SECONDS, isolation_level=None)) as lock:
        has_told = False
        while not _try_lock(lock):
            if not has_told and holder.is_file():
                on_wait(holder.read_text("utf-8", "replace").strip())
                has_told = True
        since = time.strftime("%Y-%m-%d %H:%M:%S")
        holder.write_text(f"process {os.getpid()} on {platform.node()}, since {since}\n", "utf-8")
        yield


def _try_lock(lock: sqlite3.Connection) -> bool:
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        return False
    return True
