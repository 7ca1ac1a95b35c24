"""The time bins that new events span, or that lie between a `start` and an `end`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis
from poissontf._events.source import EventSource, check_distinct_has_bins, longest_silence
from poissontf._state import ModelState
from sparse_io import InvalidDataError, check_time, warn


def bins_between(state: ModelState, axis: TimeAxis, start: Any, end: Any) -> tuple[Ints, Floats]:
    """Return the bins' starts, and the share of each between the two times.

    By default that is one bin, and it follows the model's last.
    """
    check_distinct_has_bins(state)
    given = {"start": start, "end": end}
    bounds = {name: axis.parse(check_time(name, t)) for name, t in given.items() if t is not None}
    first = bounds.setdefault("start", axis.end(state.held_bins))
    if start is None and bounds.get("end", first + 1) <= first:
        raise ValueError(
            f"end must lie after {axis.timestamp(first)}, where the model's bins end. For an "
            "earlier time, give start=... too."
        )
    starts = _bins(axis, first, bounds.get("end", first + 1), is_given=True)
    return starts, _coverage(state, axis, starts, bounds)


def bins_of_events(
    state: ModelState, axis: TimeAxis, source: EventSource, given: pd.Index, is_table: bool
) -> tuple[Ints, Floats, Ints]:
    """Return the bins' starts and coverage, and the bin of each given time, or -1."""
    if len(given) and not isinstance(given, pd.DatetimeIndex):
        raise InvalidDataError(
            f"The model's mode {axis.column!r} holds times, and the events' does not. Pass their "
            "table, or a tensor that is labelled with the starts of its bins."
        )
    times = axis.to_micros(pd.DatetimeIndex(given)) if len(given) else np.zeros(0, np.int64)
    bounds = {name: axis.parse(time) for name, time in source.bounds.items()}
    if not times.size and len(bounds) < 2:
        warn("There are no events. For the silence to count, give both start=... and end=...")
        return times, np.zeros(0), times
    if bounds.keys() == {"start"}:  # It does not vouch for events that all come ages later.
        edge = max(bounds["start"], int(state.held_bins[-1]))
        if times.min() > edge + longest_silence(state, axis):
            raise source.wrong_dates(axis, "end", edge, are_all=True)
    first = bounds["start"] if "start" in bounds else int(times.min())
    end = bounds["end"] if "end" in bounds else int(times.max()) + 1
    starts = _bins(axis, first, end, is_given=len(bounds) == 2)
    # A tensor's bins cannot be cut, so they count in full.
    coverage = _coverage(state, axis, starts, bounds if is_table else {})
    bins = np.searchsorted(np.append(starts, axis.end(starts)), times, side="right") - 1
    return starts, coverage, np.where(bins < starts.size, bins, -1)


def _bins(axis: TimeAxis, first: int, end: int, is_given: bool) -> Ints:
    if is_given and first >= end:
        raise ValueError(
            f"start must be before end, not {axis.timestamp(first)} and {axis.timestamp(end)}."
        )
    return axis.bins(first, max(first, end - 1))


def _coverage(state: ModelState, axis: TimeAxis, starts: Ints, bounds: Mapping[str, int]) -> Floats:
    edges = np.append(starts, axis.end(starts))
    inside = np.clip(edges, bounds.get("start", edges[0]), bounds.get("end", edges[-1]))
    coverage: Floats = np.diff(inside) / np.diff(edges)
    cycle = cycle_within_bins(state, axis)
    if cycle and (coverage < 1).any():
        raise ValueError(
            f"start and end must fall between the bins of {str(axis.spec)!r}, as the model also "
            f"has {cycle!r}. Round them."
        )
    return coverage


def cycle_within_bins(state: ModelState, axis: TimeAxis) -> str | None:
    """A mode that is a cycle of the bins' column. A cut bin would lose some of its phases."""
    schema = state.training.schema
    specs = [schema.modes[mode] for mode in state.label_axes] if schema else []
    return next((str(spec) for spec in specs if spec.cycle and spec.column == axis.column), None)
