"""`alerts`: from events to a table of incidents, with the times of their first and last rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf._checks import check_number
from poissontf._events import NewEvents, count_new_events, event_rows
from poissontf._forecast import NEARLY_WHOLE, Rows, spanned_shares
from poissontf._incidents.review import Review, find_incidents, incident_table
from poissontf._incidents.telling import Incident
from poissontf._scoring import check_times
from poissontf._state import ModelState


def alerts(
    state: ModelState,
    events: Any,
    budget: float = 1.0,
    ignore: Any = None,
    start: Any = None,
    end: Any = None,
    exposure: Any = None,
    closed: Any = None,
) -> pd.DataFrame:
    """See `PoissonModel.alerts`."""
    budget = check_number("budget", budget, zero=False)
    if state.time_axis is None:
        raise ValueError(
            'Alerts need a model with a mode of times, as in "time:day". For this one, use score.'
        )
    new = count_new_events(state, events, start, end)
    if new.time is None:
        raise ValueError("Alerts need the events' times, not their phases. Pass their table.")
    check_times(state, new)
    if not new.starts.size:
        return incident_table(new, [])
    return review_events(state, new, budget, ignore, exposure, closed).table()


def review_events(
    state: ModelState, new: NewEvents, budget: float, ignore: Any, exposure: Any, closed: Any
) -> Review:
    """Find the incidents in some counted and checked events, and read their rows' times."""
    review = find_incidents(state, new, budget, ignore=ignore, exposure=exposure, closed=closed)
    if review.incidents:
        times = _first_and_last(new, review.incidents, event_rows(state, new.source))
        review.incidents = [
            replace(each, first=first, last=last, summary=_with_remark(each, new))
            for each, first, last in zip(review.incidents, times["min"], times["max"], strict=True)
        ]
    return review


def _with_remark(incident: Incident, new: NewEvents) -> str:
    """Without `end`, a log that stops early may be an outage, or just the latest that there is."""
    axis = new.time_axis
    is_drop_of_total = incident.kind == "drop" and not incident.labels
    if axis is None or not is_drop_of_total or "end" in new.source.bounds:
        return incident.summary
    stops_early = spanned_shares(axis, new.starts, new.schema)[-1] < NEARLY_WHOLE
    if stops_early and axis.parse(incident.start) == new.starts[-1]:
        return f"{incident.summary}. It stops early, so this bin may still be open"
    return incident.summary


def _first_and_last(
    new: NewEvents, incidents: Sequence[Incident], batches: Iterator[pd.DataFrame]
) -> pd.DataFrame:
    """The time of each incident's first and last event; NaT if it has none, or rows are lacking."""
    time = new.time_position
    bins = new.labels[time]
    cells = [
        np.insert(each.place.cells, time, bins.searchsorted(each.start), 1) for each in incidents
    ]
    wanted, groups = Rows.group(np.vstack(cells))
    extremes = [pd.DataFrame({"min": bins[:0], "max": bins[:0]})]
    for batch in batches:
        columns = [pd.Index(batch[name]) for name in batch.columns]
        positions = [
            index.searchsorted(column, "right") - 1 if axis == time else index.get_indexer(column)
            for axis, (index, column) in enumerate(zip(new.labels, columns, strict=True))
        ]
        by_cell = columns[time].to_series().groupby(wanted.find(np.column_stack(positions)))
        extremes.append(by_cell.agg(["min", "max"]))
    how = {"min": "min", "max": "max"}
    of_cells = pd.concat(extremes).groupby(level=0).agg(how).reindex(groups)
    owners = np.repeat(np.arange(len(incidents)), list(map(len, cells)))
    return of_cells.groupby(owners).agg(how).reindex(range(len(incidents)))
