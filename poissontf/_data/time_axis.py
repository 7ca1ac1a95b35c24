"""How a tensor or model tells time: by one mode of bins, or by some cycles of one column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from sparse_io import (
    DAY,
    GRAINS,
    MAX_BINS,
    MONTHS_PER_GRAIN,
    SECOND,
    EventSchema,
    InvalidDataError,
    ModeSpec,
    TimeColumn,
    grain_width,
    timebins,
    zones,
)

# The grain at which each cycle moves on to its next phase, finest first.
_PERIODS = {"hour_of_day": "hour", "day_of_week": "day", "month_of_year": "month"}


class TimeAxis(NamedTuple):
    """A column of times and its `modes`. Times are int64 microseconds, in UTC if there is a zone.

    Under cycles, a bin is one period of the finest cycle, such as one particular hour.
    """

    column: str
    grain: str
    zone: str | None
    modes: tuple[int, ...]
    cycles: tuple[str, ...] = ()

    @property
    def spec(self) -> ModeSpec:
        """The mode by which new events are counted."""
        return ModeSpec(self.column, self.grain)

    @property
    def bin_length(self) -> int:
        """The mean length of a bin."""
        return grain_width(self.grain) or MONTHS_PER_GRAIN[self.grain] * 1461 * DAY // 48

    def to_micros(self, times: pd.DatetimeIndex) -> Ints:
        """Convert times. Those without a zone are taken as local ones."""
        micros = times.to_numpy(dtype="datetime64[us]").view(np.int64)
        if times.tz is None:
            return micros if self.zone is None else zones.to_instants(micros, self.zone)[0]
        if self.zone is None:
            raise InvalidDataError(
                f"The times for {self.column!r} have a zone or offset, but the model's have none. "
                "Give local times without one."
            )
        return micros

    def parse(self, time: str | pd.Timestamp) -> int:
        """Convert one time."""
        time = pd.Timestamp(time).as_unit("us")  # Nanoseconds reach only a few centuries.
        index = pd.DatetimeIndex(np.array([time.to_datetime64()]))
        return int(self.to_micros(index.tz_localize("UTC") if time.tz else index)[0])

    def labels(self, starts: Ints) -> pd.DatetimeIndex:
        """Turn the starts of bins into a mode's labels."""
        return zones.to_index(starts, self.zone).rename(self.column)

    def timestamp(self, micros: int) -> pd.Timestamp:
        """Invert `parse`."""
        return self.labels(np.array([micros]))[0]

    def bins(self, first: int, last: int) -> Ints:
        """The starts of all bins, from the one that holds `first` to the one that holds `last`."""
        ends = timebins.bin_starts(np.array([first, last]), self.grain, self.zone)
        return timebins.all_bins(ends[0], ends[1], self.spec, self.zone, MAX_BINS)

    def ends(self, starts: Ints) -> Ints:
        """Where each of these bins ends, and the next starts."""
        return timebins.bin_starts(starts + self.bin_length * 3 // 2, self.grain, self.zone)

    def end(self, starts: Ints) -> int:
        """Where the last of these bins ends."""
        return int(self.ends(starts[-1:])[0])

    def phases(self, starts: Ints) -> tuple[Ints, ...]:
        """Each bin's position in each cycle."""
        return tuple(self.phases_in(cycle, starts) for cycle in self.cycles)

    def phases_in(self, cycle: str, starts: Ints) -> Ints:
        """Each bin's position in one cycle."""
        return timebins.cycle_positions(starts, cycle, self.zone)

    def lies_in_one_phase(self, cycle: str) -> bool:
        """Whether every bin does, as a day lies in one month."""
        if self.grain == _PERIODS[cycle]:
            return True
        return (grain_width(_PERIODS[cycle]) or DAY) % self.bin_length == 0

    def count_phases(self, starts: Ints, weights: Floats | float = 1.0) -> Floats:
        """How often each combination of phases comes up among these bins."""
        counts = np.zeros([len(timebins.cycle_labels(cycle)) for cycle in self.cycles])
        np.add.at(counts, self.phases(starts), weights)
        return counts

    def record(self, schema: EventSchema | None) -> TimeColumn | None:
        """How the column was read, if its events were counted here."""
        return schema.time_column(self.column) if schema else None

    def event_span(self, schema: EventSchema | None) -> tuple[int, int] | None:
        """The times of the first and the last event, if they are on record."""
        record = self.record(schema)
        return None if record is None else (self.parse(record.first), self.parse(record.last))

    def events_end(self, schema: EventSchema | None) -> int:
        """Where the events end. If all are plain dates, the last stands for its whole day."""
        record = self.record(schema)
        return 0 if record is None else self.parse(record.last) + record.step

    def bins_of(self, labels: Sequence[pd.Index], schema: EventSchema | None) -> Ints:
        """The starts of the bins that a tensor or model with these labels covers."""
        span = self.event_span(schema)
        if self.cycles and span is not None:
            return self.bins(*span)
        return self.to_micros(pd.DatetimeIndex(labels[self.modes[0]]))

    def coverage(self, starts: Ints, schema: EventSchema | None) -> Floats:
        """The share of each of some consecutive bins that lies outside the unrecorded times."""
        shares = np.ones(starts.size)
        record = self.record(schema)
        if record is None or not record.gaps:
            return shares
        edges = np.append(starts, self.ends(starts[-1:]))
        for since, until in record.gaps:
            low = self.parse(since) if since else edges[0]
            high = self.parse(until) if until else edges[-1]
            shares -= np.diff(np.clip(edges, low, max(low, high))) / np.diff(edges)
        return np.maximum(shares, 0.0)


def phase_totals(counts: Floats) -> list[Floats]:
    """Sum the result of `count_phases` into how often each phase of each cycle came up."""
    axes = range(counts.ndim)
    return [counts.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def find_time_axis(labels: Sequence[pd.Index], schema: EventSchema | None) -> TimeAxis | None:
    """The first mode of time bins or, failing that, the cycles of the first column with any."""
    if schema is None:
        inferred = (_inferred_axis(index, mode) for mode, index in enumerate(labels))
        return next((axis for axis in inferred if axis is not None), None)
    zone_of = {record.column: record.tz for record in schema.times}
    for mode, spec in enumerate(schema.modes):
        if spec.grain:
            return TimeAxis(spec.column, spec.grain, zone_of.get(spec.column), (mode,))
    column = next((spec.column for spec in schema.modes if spec.cycle), None)
    if column is None:
        return None
    cycles = {
        mode: spec.cycle
        for mode, spec in enumerate(schema.modes)
        if spec.cycle and spec.column == column
    }
    grain = next(grain for cycle, grain in _PERIODS.items() if cycle in cycles.values())
    return TimeAxis(column, grain, zone_of.get(column), tuple(cycles), tuple(cycles.values()))


def label_modes(labels: Sequence[pd.Index], schema: EventSchema | None) -> list[int]:
    """The modes that hold labels, and not times."""
    if schema is not None:
        return [mode for mode, spec in enumerate(schema.modes) if not spec.is_time]
    return [mode for mode, index in enumerate(labels) if not isinstance(index, pd.DatetimeIndex)]


def _inferred_axis(labels: pd.Index, mode: int) -> TimeAxis | None:
    """Infer the grain from consecutive bins, as a tensor file does not store it."""
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 2 or labels.hasnans:
        return None
    zone = None if labels.tz is None else zones.zone_name(labels.tz)
    starts = labels.to_numpy(dtype="datetime64[us]").view(np.int64)
    usual_step = f"{int(np.median(np.diff(starts))) // SECOND}s"
    grains = [*GRAINS, usual_step] if grain_width(usual_step) else GRAINS
    for grain in grains:
        axis = TimeAxis(str(labels.name), grain, zone, (mode,))
        is_start = timebins.bin_starts(starts, grain, zone) == starts
        if is_start.all() and np.array_equal(axis.ends(starts[:-1]), starts[1:]):
            return axis
    return None
