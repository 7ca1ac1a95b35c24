"""New events row by row, with a model's labels and their exact times."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from poissontf._arrays import Ints
from poissontf._events.counting import axes_of
from poissontf._events.labels import place_labels
from poissontf._events.source import EventSource
from poissontf._state import ModelState
from sparse_io import EventRows, with_missing


def event_rows(state: ModelState, source: EventSource) -> Iterator[pd.DataFrame]:
    """Read again, in batches, the events that `count_new_events` has counted and warned of.

    A batch has a column for each mode outside the time axis, and one of the exact times. Rows with
    a count of 0 are left out. A tensor yields nothing.
    """
    modes, specs = axes_of(state, state.time_axis)
    time = state.time_axis.spec if state.time_axis else None
    for rows in _silently(source.rows(specs)):
        columns: dict[str, pd.Index] = {}
        for mode, spec, labels in zip(modes, specs, rows.labels, strict=True):
            if spec == time:
                columns[spec.name] = rows.times[spec.column]
            else:
                known, positions = _placed(state.labels[mode], labels)
                columns[spec.name] = known.take(positions)
        yield pd.DataFrame(columns)[rows.counts > 0]


def _placed(known: pd.Index, labels: pd.Categorical) -> tuple[pd.Index, Ints]:
    """The known labels and then the new ones, and each row's position among those."""
    given = labels.categories
    if labels.isna().any():
        given = with_missing(given)  # It comes last, where the code -1 finds it.
    known, positions = place_labels(known, given, np.ones(len(given), np.bool_), are_events=True)
    return known, positions[labels.codes]


def _silently(batches: Iterator[EventRows]) -> Iterator[EventRows]:
    """Silence the warnings of reading, but not those that the caller has between batches."""
    while True:
        with warnings.catch_warnings(action="ignore"):
            rows = next(batches, None)
        if rows is None:
            return
        yield rows
