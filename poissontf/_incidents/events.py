"""`alerts`: from events to a table of incidents."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf._events import NewEvents, count_new_events, event_rows
from poissontf._forecast import NEARLY_WHOLE, Rows, spanned_shares
from poissontf._incidents.review import Review, find_incidents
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
    return review_events(state, events, budget, ignore, start, end, exposure, closed).table()


def review_events(
    state: ModelState,
    events: Any,
    budget: float = 1.0,
    ignore: Any = None,
    start: Any = None,
    end: Any = None,
    exposure: Any = None,
    closed: Any = None,
) -> Review:
    """Count and check the events, find their incidents, and read the times of those."""
    if state.time_axis is None:
        raise ValueError(
            'Alerts need a model with a mode of times, as in "time:day". Use score for this one.'
        )
    new = count_new_events(state, events, start, end)
    check_times(state, new)
    review = find_incidents(state, new, budget, ignore=ignore, exposure=exposure, closed=closed)
    if review.incidents:
        times = _first_and_last(new, review.incidents, event_rows(state, events, start, end))
        review.incidents = [
            replace(incident, first=first, last=last, summary=_with_remark(incident, new))
            for incident, (first, last) in zip(
                review.incidents, times.to_numpy(object), strict=True
            )
        ]
    return review


def _with_remark(incident: Incident, new: NewEvents) -> str:
    """Without `end`, a log that stops early may be an outage, or just the latest that there is."""
    axis, is_in_last_bin = new.time_axis, incident.start == new.labels[new.time][-1]
    if axis is None or incident.kind != "drop" or incident.labels or not is_in_last_bin:
        return incident.summary
    if (
        "end" in new.source.bounds
        or spanned_shares(axis, new.starts, new.schema)[-1] >= NEARLY_WHOLE
    ):
        return incident.summary
    return f"{incident.summary}. It stops early, so this bin may still be open"


def _first_and_last(
    new: NewEvents, incidents: list[Incident], batches: Iterator[pd.DataFrame]
) -> pd.DataFrame:
    """The time of each incident's first and last event; NaT if it has none, or rows are lacking."""
    bins = new.labels[new.time]
    cells = [
        np.insert(each.place.cells, new.time, bins.get_loc(each.start), axis=1)
        for each in incidents
    ]
    owners = np.repeat(np.arange(len(incidents)), list(map(len, cells)))
    wanted, groups = Rows.group(np.vstack(cells))
    extremes = [pd.DataFrame({"min": bins[:0], "max": bins[:0]})]
    for batch in batches:
        times = batch.iloc[:, new.time]
        columns = [
            bins.searchsorted(times, "right") - 1
            if axis == new.time
            else index.get_indexer(batch.iloc[:, axis])
            for axis, index in enumerate(new.labels)
        ]
        extremes.append(times.groupby(wanted.find(np.column_stack(columns))).agg(["min", "max"]))
    how = {"min": "min", "max": "max"}
    by_cell = pd.concat(extremes).groupby(level=0).agg(how).reindex(groups)
    return by_cell.groupby(owners).agg(how).reindex(range(len(incidents)))
