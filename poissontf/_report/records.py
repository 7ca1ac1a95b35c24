"""A model's summary, and tables of results, as what JSON can hold.

These are the keys of the command line's `--json`. Times are in ISO 8601, and a missing label is
null. `demo`, `fit`, `show`, `name` and `update` give a model:

- `rank`, `shape`, `modes`: the rank, and each mode's size and name.
- `last_bin`: the start of the last time bin that the model holds, or null without times.
- `nnz`, `total`: the data's nonzero cells, and the sum of its counts.
- `method`, `converged`, `stop_reason`, `iterations`, `objective`, `kkt`, `seconds`: as in FitInfo.
- `components`: a list of {component, weight, top}, with `name` if any has one. `top` maps each mode
  to a list of {label, share}.
- With `--loss`, there are also `loss` and each label's `loading`. With `--tucker`, `rank` is a
  list, `components` has each mode's, and `interactions` has the core's ten largest entries.
- `update` adds `added`, `new_labels` and `new_pattern`. `demo` adds `incidents` and `anomalies`.

The other commands give:

- `inspect`: `formats`, `files`, `rows`, `columns`, `tensor`, `oddities` and `command`.
- `convert`: `output`, `kind`, `modes`, `shape`, and `nnz` and `total` or `rank`.
- `rank`: `rank`, `table` and `components`.
- `profile`: `rows`.
- `forecast` and `alerts`: `rows`, and their number under the command's name.
- `score`: `scored`, `alerts`, `dispersion`, `rows`, and with `--ignore` also `ignored`. With a
  threshold, `rows` has all that reach it.
- `report`: `output`, `rank`, `incidents` and `anomalies`.
- `watch`: a line for each new incident, with its `id`, which is the same in a replay; `status`;
  `first_seen`, `last_seen` and `bins_running`; `labels` by mode, which is {} for the total; and
  `kind`, `observed`, `expected`, `false_alarms`, `summary`, `first` and `last` as in `alerts`, for
  its latest bin. `false_alarms` is null for a log that stops early or stays silent.
- `incidents` and `accept`: a list of those, as `incidents`.
- `explain`: one of those, with `n_rows`, `rows`, `history` and `components`. A row has `file`,
  `line`, `time`, `labels` and `count`, and all its `fields` if the file still has that line. For
  Parquet and mail, `line` is the row's number.
"""

from __future__ import annotations

import datetime as dt
import math
from typing import Any

import numpy as np
import pandas as pd

from poissontf._report.summary import Column, Summary

Record = dict[str, object]


def model_record(summary: Summary) -> Record:
    """Return the figures of the data and the fit, and each component's leading labels."""
    model, info, span = summary.model, summary.model.info, summary.time_span
    record: Record = {
        "rank": model.rank,
        "shape": model.shape,
        "modes": model.mode_names,
        "last_bin": None if span is None else json_value(span[-1]),
        "nnz": model.training.nnz,
        "total": json_value(model.training.total),
        "loss": model.loss,
        "method": info.method,
        "converged": bool(info.converged),
        "stop_reason": info.stop_reason,
        "iterations": int(info.iterations),
        "objective": json_value(info.objective),
        "kkt": json_value(info.kkt),
        "seconds": json_value(info.seconds),
    }
    if model.kind == "poisson":
        del record["loss"]
    return record | (_tucker_parts(summary) if model.kind == "tucker" else _cp_parts(summary))


def table_records(table: pd.DataFrame) -> list[Record]:
    """Return a record for each row of a table."""
    rows = table.itertuples(index=False, name=None)
    return [dict(zip(table.columns, map(json_value, row), strict=True)) for row in rows]


def json_value(value: Any) -> object:
    """Keep what JSON has a type for; times become ISO 8601, and the rest text."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, np.integer | np.floating | np.bool_):
        value = value.item()
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _cp_parts(summary: Summary) -> Record:
    components = [
        {
            "component": component.number,
            **({"name": component.name} if summary.model.names else {}),
            "weight": component.weight,
            "top": {column.mode: _leading_labels(column) for column in component.columns},
        }
        for component in summary.components
    ]
    return {"components": components}


def _tucker_parts(summary: Summary) -> Record:
    modes = summary.model.mode_names
    components = {
        mode: [_leading_labels(column) for column in columns]
        for mode, columns in summary.columns.items()
    }
    interactions = [
        {
            "components": dict(zip(modes, map(json_value, cell), strict=True)),
            "weight": weight,
            "share": share,
        }
        for cell, weight, share in summary.interactions().itertuples()
    ]
    return {"components": components, "interactions": interactions}


def _leading_labels(column: Column) -> list[Record]:
    entries = column.entries(column.leading)
    if column.are_shares:
        return [{"label": json_value(label), "share": value} for label, value in entries]
    return [
        {"label": json_value(label), "share": abs(value) ** 2, "loading": json_value(value)}
        for label, value in entries
    ]
