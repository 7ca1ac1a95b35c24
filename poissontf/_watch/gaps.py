"""Logs that stop early or never come.

A bin's total is too noisy to show that half of it is missing. The time of its last event shows it
plainly, beside that of earlier bins at the same time of the week.

A log stops early if the silence at the end of its bin is three times the longest in the last 8 like
bins, plus a tenth of the bin, and should have held 20 rows. A few empty bins among those 8 are
passed over. Such a log is reported at any budget, and its bin counts as unrecorded until the rows
come. A bin without events is learnt only if that is usual, or the user accepts it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._incidents import LEAST_BINS
from poissontf._watch.counts import BinCounts
from poissontf._watch.incidents import Sighting
from poissontf._watch.store import Store
from sparse_io import MIN_EXPECTED_EVENTS, WEEK, zones

_LEAST_WEEKS, _MOST_WEEKS, _MOST_BINS = 3, 8, 28
# The silence must exceed the longest one before by this factor, and then by this share of the bin.
_LONGER_FACTOR, _LONGER_SHARE = 3.0, 0.1
_HOLIDAY_SHARE = 0.25  # So many of the like bins may be empty without setting the standard.


class _Ending(NamedTuple):
    """A bin's rows, and the share of its time that follows the last of them."""

    n_rows: int
    silence: float


def find_early_stop(
    store: Store, counts: BinCounts, start: int, rows: pd.DataFrame
) -> Sighting | None:
    """A drop of the total, if the bin ends in a silence that like bins make implausible."""
    alike = _like_bins(store, counts, start)
    if not alike:
        return None
    endings, silence = [_ending(store, each) for each in alike], _ending(store, start).silence
    with_rows = [each for each in endings if each.n_rows]
    if len(with_rows) >= (1 - _HOLIDAY_SHARE) * len(endings):
        endings = with_rows
    is_long = silence > _LONGER_FACTOR * max(each.silence for each in endings) + _LONGER_SHARE
    if not is_long or silence * min(each.n_rows for each in endings) < MIN_EXPECTED_EVENTS:
        return None

    totals = {each: float(counts.normal(each)["count"].sum()) for each in alike}
    observed = float(counts.of_rows(rows)["count"].sum())
    expected = float(np.median(list(totals.values())))
    first, last = time_span(store, rows)
    summary = f"The log had no events; it usually has {expected:,.0f}"
    if last is not None:
        stop = last[:19].replace("T", " ")
        summary = f"The log stops at {stop}; it usually goes on, and has {expected:,.0f} events"
    return Sighting(
        start=start,
        labels={},
        kind="drop",
        observed=observed,
        expected=expected,
        false_alarms=None,
        summary=summary,
        first=first,
        last=last,
        history=[
            {"bin": store.axis.timestamp(each).isoformat(), "observed": total}
            for each, total in (totals | {start: observed}).items()
        ],
    )


def time_span(store: Store, rows: pd.DataFrame) -> tuple[str | None, str | None]:
    """The times of the first and the last of some rows."""
    if rows.empty:
        return None, None
    first, last = store.axis.labels(rows["time"].agg(["min", "max"]).to_numpy())
    return first.isoformat(), last.isoformat()


def _like_bins(store: Store, counts: BinCounts, start: int) -> list[int]:
    """Earlier bins at the same time of the week or, failing those, at any."""
    earlier = np.array([each for each in counts.learnt_bins() if each < start], np.int64)
    wall = zones.to_wall(np.append(earlier, start), store.axis.zone)
    in_phase = earlier[(wall[-1] - wall[:-1]) % WEEK == 0]
    if in_phase.size >= _LEAST_WEEKS:
        return list(map(int, in_phase[-_MOST_WEEKS:]))
    return list(map(int, earlier[-_MOST_BINS:])) if earlier.size >= LEAST_BINS else []


def _ending(store: Store, start: int) -> _Ending:
    query = "SELECT ifnull(sum(n_rows), 0), ifnull(max(last), ?) FROM rows WHERE bin = ?"
    ((n_rows, last),) = store.run(query, start, start)
    end = store.axis.end(np.array([start]))
    return _Ending(n_rows, (end - last) / (end - start))
