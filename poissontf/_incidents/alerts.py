"""`alerts`: from events to a table of incidents."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from poissontf._events import count_new_events, event_rows
from poissontf._forecast import Predictor
from poissontf._incidents.review import Incident, Review, find_incidents
from poissontf._scoring import check_times
from poissontf._state import ModelState


def alerts(state: ModelState, events: Any, budget: float = 1.0, ignore: Any = None, start: Any = None, end: Any = None, exposure: Any = None, closed: Any = None) -> pd.DataFrame:
    """See `PoissonModel.alerts`."""
    return review_events(state, events, budget, ignore, start, end, exposure, closed).table()


def review_events(state: ModelState, events: Any, budget: float = 1.0, ignore: Any = None, start: Any = None, end: Any = None, exposure: Any = None, closed: Any = None) -> Review:
    """Count and check the events, find their incidents, and read the times of those."""
    if state.time_axis is None:
        raise ValueError('Alerts need a model with a mode of times, as in "time:day". Use score for this one.')
    new = count_new_events(state, events, start, end)
    check_times(state, new)
    review = find_incidents(state, new, budget, ignore=ignore, exposure=exposure, closed=closed)
    return review
