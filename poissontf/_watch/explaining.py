"""What lies behind an incident: its rows, its labels' history, and the model's components."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._report import json_value
from poissontf._state import ModelState
from poissontf._watch.incidents import Sighting, TrackedIncident
from poissontf._watch.reading import open_tables, read_table
from poissontf._watch.rows import RowStore, have_labels, in_cells, label_columns
from poissontf._watch.settings import Reading
from poissontf._watch.store import Store
from sparse_io import LogFile, NumberedRows, find_positions, list_logs, make_index

_RECENT_BINS = 28
_COMPONENTS, _LEAST_SHARE, _LEADING_LABELS = 3, 0.01, 3


class Explanation(NamedTuple):
    """An incident's first rows, of `n_rows`; and its latest sighting that has a history.

    A row has its `file`, `line`, `time`, `labels` and `count`, and all the `fields` of its line if
    the file still has that.
    """

    rows: list[dict[str, Any]]
    n_rows: int
    sighting: Sighting


def explain(store: Store, incident: TrackedIncident, reading: Reading, n_shown: int) -> Explanation:
    """Gather an incident's rows from the kept bins."""
    parts = []
    for sighting in incident.sightings:
        rows = RowStore(store).of_bin(sighting.start)
        rows = rows[have_labels(rows, sighting.labels, store.schema)]
        parts.append(in_cells(rows, sighting.cells))
    rows = pd.concat(parts, ignore_index=True).sort_values("time", kind="stable")
    records: dict[int, dict[str, Any]] = {}
    for log, shown in rows[:n_shown].groupby("log"):
        records |= _records(store, int(str(log)), shown, reading)
    sighting = max(reversed(incident.sightings), key=lambda each: bool(each.history))
    return Explanation([records[row] for row in rows.index[:n_shown]], len(rows), sighting)


def expected_components(model: ModelState, labels: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The components that give some labels most of their recent events. A new label is in none."""
    weights, factors = model.means()
    modes = {model.mode_names[mode]: mode for mode in model.label_axes}
    for mode in set(range(len(factors))) - set(modes.values()):
        weights = weights * factors[mode][-_RECENT_BINS:].sum(axis=0)
    rows = {
        name: find_positions(make_index([label]), model.labels[modes[name]])[0]
        for name, label in labels.items()
    }
    if rows and max(rows.values()) < 0:
        return []
    for name, row in rows.items():
        # Labels that share no component are explained by those of the first.
        if row >= 0 and (weights * factors[modes[name]][row]).any():
            weights = weights * factors[modes[name]][row]
    shares = weights / (weights.sum() or 1.0)
    return [
        {
            "component": int(component),
            **({"name": model.names[component]} if model.names else {}),
            "share": float(shares[component]),
            "top": {
                name: _leading(model.labels[mode], factors[mode][:, component])
                for name, mode in modes.items()
            },
        }
        for component in np.argsort(-shares, kind="stable")[:_COMPONENTS]
        if shares[component] >= _LEAST_SHARE
    ]


def _leading(labels: pd.Index, shares: Any) -> list[object]:
    rows = np.argsort(-shares, kind="stable")[:_LEADING_LABELS]
    return [json_value(labels[row]) for row in rows if shares[row] > 0]


def _records(store: Store, log: int, rows: pd.DataFrame, reading: Reading) -> dict[Any, Any]:
    """A record for each of some rows of one log, by their index."""
    ((name, part),) = store.run("SELECT file, part FROM logs WHERE id = ?", log)
    path, axis, columns = Path(os.fsdecode(name)), store.axis, label_columns(store.schema)
    fields: dict[Any, dict[str, Any]] = {}
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, OSError):
        for file in list_logs(path):
            fields = _fields(store, file, part, rows, reading)
            if not fields:  # Its last line may be half written.
                fields = _fields(store, file.whole_lines(reading.files), part, rows, reading)
    return {
        index: {
            "file": part.replace("{}", str(path), 1),
            "line": row["line"],
            "time": axis.timestamp(row["time"]).isoformat(),
            "labels": {mode: json_value(row[column]) for mode, column in columns.items()},
            "count": row["count"],
            "fields": fields.get(index),
        }
        for index, row in rows.to_dict("index").items()
    }


def _fields(
    store: Store, file: LogFile, part: str, rows: pd.DataFrame, reading: Reading
) -> dict[Any, dict[str, Any]]:
    """By index, the fields of the events that are still on their lines: the name may be reused."""
    with suppress(ValueError), open_tables(file, reading, store.schema) as tables:
        if part in tables:
            numbered = NumberedRows(tables[part])
            events, _ = read_table(tables[part], reading, store.schema)
            keys = list(events.columns)
            events["row"] = read_table(numbered, reading, store.schema)[0]["line"]
            found = _ranked(rows, keys).reset_index().merge(_ranked(events, keys))
            fields = numbered.fields(set(found["row"]))
            return {
                index: {name: json_value(value) for name, value in fields[row].items()}
                for index, row in zip(found["index"], found["row"], strict=True)
            }
    return {}


def _ranked(events: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Tell equal events on one line apart by their order."""
    return events.assign(rank=events.groupby(keys, dropna=False, observed=True).cumcount())
