"""How many events new time bins should hold: by their length, their exposure and closed days."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.holiday import AbstractHolidayCalendar

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis, read_amounts
from poissontf._forecast.timeline import Timeline
from poissontf._state import ModelState
from sparse_io import DAY, check_time, matching_columns, show


class BinSizes(NamedTuple):
    """For each bin: how many usual bins' events it would hold, and its share that is not closed."""

    scales: Floats
    working_shares: Floats


def read_bin_sizes(
    state: ModelState, timeline: Timeline, starts: Ints, exposure: Any, closed: Any
) -> BinSizes:
    """Read the arguments `exposure` and `closed`. A bin that the model holds keeps its own size."""
    axis = timeline.axis
    scales = timeline.scales_of(starts, _read_exposure(state, axis, starts, exposure))
    if exposure is None:
        held = pd.Index(timeline.starts).get_indexer(pd.Index(starts))
        scales = np.where(held >= 0, timeline.scales[held], scales)
    working_shares = _working_shares(axis, starts, closed) * (
        scales > 0
    )  # No exposure is as closed.
    return BinSizes(np.where(scales > 0, scales, timeline.scales_of(starts)), working_shares)


def refuse_without_times(**arguments: Any) -> None:
    """Refuse the arguments that are about time bins, as there are none."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise ValueError(
                f"{name} applies to a model with a mode of times, and events with times."
            )


def _read_exposure(state: ModelState, axis: TimeAxis, starts: Ints, given: Any) -> Floats | None:
    if given is None:
        return None
    names = [axis.column, *(state.mode_names[mode] for mode in axis.modes)]
    if isinstance(given, Mapping) and len(given) == 1:
        ((name, amounts),) = given.items()
        if name in axis.modes or matching_columns(names, str(name)):
            amounts = np.full(starts.size, amounts) if isinstance(amounts, Real) else amounts
            return read_amounts(amounts, axis.labels(starts), axis.spec, state.training.schema)
    raise ValueError(
        f"exposure must give that of the new bins and no other, as {{{axis.column!r}: amounts}}"
        f" with a Series or an array; not {show(given)}."
    )


def _working_shares(axis: TimeAxis, starts: Ints, closed: Any) -> Floats:
    """The share of each of some consecutive bins that lies outside the closed days."""
    if closed is None or not starts.size:
        return np.ones(starts.size)
    edges = np.append(starts, axis.end(starts))
    first, last = axis.labels(edges[[0, -1]]).tz_localize(None).normalize()
    days = _closed_days(closed, first, last)
    if days.empty:
        return np.ones(starts.size)
    opens, closes = axis.to_micros(days + pd.Timedelta(microseconds=DAY)), axis.to_micros(days)
    closed_before = np.append(0, np.cumsum(opens - closes))
    n_begun = np.searchsorted(closes, edges)
    still_to_come = np.maximum(opens[n_begun - 1] - edges, 0) * (n_begun > 0)
    return np.asarray(1 - np.diff(closed_before[n_begun] - still_to_come) / np.diff(edges))


def _closed_days(closed: Any, first: pd.Timestamp, last: pd.Timestamp) -> pd.DatetimeIndex:
    if isinstance(closed, type) and issubclass(closed, AbstractHolidayCalendar):
        closed = closed()
    if isinstance(closed, AbstractHolidayCalendar):
        return pd.DatetimeIndex(closed.holidays(first, last)).unique().sort_values()
    is_list = isinstance(closed, Iterable) and not isinstance(closed, str)
    days = [
        check_time("closed", day).tz_localize(None) for day in (closed if is_list else [closed])
    ]
    for day in days:
        if day != day.normalize():
            raise ValueError(
                f"closed takes whole days, not {day}. For a part of a day, give its exposure."
            )
    return pd.DatetimeIndex(sorted({day for day in days if first <= day <= last}))
