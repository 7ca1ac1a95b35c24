"""The time of a model: one mode of bins, or some cycles of one column."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._models.training import Training
from sparse_io import (
    DAY,
    GRAINS,
    MAX_BINS,
    MONTHS_PER_GRAIN,
    SECOND,
    EventSchema,
    InvalidDataError,
    ModeSpec,
    grain_width,
    timebins,
    zones,
)

_PERIODS = {"hour_of_day": "hour", "day_of_week": "day", "month_of_year": "month"}  # Finest first.


class Clock(NamedTuple):
    """Times are microseconds, as in `timebins`. For cycles, `grain` is their period."""

    column: str
    grain: str
    zone: str | None
    modes: tuple[int, ...]
    cycles: tuple[str, ...] = ()

    @property
    def spec(self) -> ModeSpec:
        """The mode under which new events are counted."""
        return ModeSpec(self.column, self.grain)

    def micros(self, times: pd.DatetimeIndex) -> Ints:
        """Times without a zone are on this clock."""
        micros = times.to_numpy(dtype="datetime64[us]").view(np.int64)
        if times.tz is None:
            return micros if self.zone is None else zones.to_instants(micros, self.zone)[0]
        if self.zone is None:
            raise InvalidDataError(
                f"The times for {self.column!r} have a zone or offset, but the model's have none. "
                "Give local times without one."
            )
        return micros

    def bins(self, first: int, last: int) -> Ints:
        """The starts of the bins from that of one time to that of another."""
        ends = timebins.bin_starts(np.array([first, last]), self.grain, self.zone)
        return timebins.all_bins(ends[0], ends[1], self.spec, self.zone, MAX_BINS)

    def following(self, starts: Ints) -> Ints:
        """The start of the bin after each of these."""
        width = grain_width(self.grain) or 30 * DAY * MONTHS_PER_GRAIN[self.grain]
        return timebins.bin_starts(starts + width * 3 // 2, self.grain, self.zone)

    def labels(self, starts: Ints) -> pd.DatetimeIndex:
        """Bins as a mode's labels."""
        return zones.to_index(starts, self.zone).rename(self.column)

    def phases(self, starts: Ints) -> tuple[Ints, ...]:
        """Each period's position in each cycle."""
        return tuple(timebins.cycle_positions(starts, cycle, self.zone) for cycle in self.cycles)

    def tally(self, starts: Ints, weights: Floats | float = 1.0) -> Floats:
        """How often each combination of phases comes up among these periods."""
        counts = np.zeros([len(timebins.cycle_labels(cycle)) for cycle in self.cycles])
        np.add.at(counts, self.phases(starts), weights)
        return counts

    def held(self, labels: Sequence[pd.Index], schema: EventSchema | None) -> Ints:
        """The bins or periods of the events that a model has seen."""
        if self.cycles and (span := self.span(schema)) is not None:
            return self.bins(*span.tolist())
        return self.micros(pd.DatetimeIndex(labels[self.modes[0]]))

    def span(self, schema: EventSchema | None) -> Ints | None:
        """The times of the first and the last event, if they are on record."""
        if (record := schema.time_column(self.column) if schema else None) is None:
            return None
        return self.parse([record.first, record.last])

    def reach(self, schema: EventSchema | None) -> int:
        """Where the events end. The last stands for a whole day if all are dates, and so on."""
        record = schema.time_column(self.column) if schema else None
        return int(self.parse([record.last])[0]) + record.step if record else 0

    def parse(self, texts: Sequence[str]) -> Ints:
        """Times as a schema spells them."""
        return np.array([self.moment(pd.Timestamp(text)) for text in texts], np.int64)

    def moment(self, time: pd.Timestamp) -> int:
        """One time. pandas 2 would hold it in nanoseconds, which reach only a few centuries."""
        index = pd.DatetimeIndex(np.array([time.as_unit("us").to_datetime64()]))
        return int(self.micros(index.tz_localize("UTC") if time.tz else index)[0])

    def spell(self, micros: int) -> str:
        """Invert `parse`."""
        return self.labels(np.array([micros]))[0].isoformat()

    def coverage(self, starts: Ints, schema: EventSchema | None) -> Floats:
        """The share of each of some consecutive bins that lies outside the schema's gaps."""
        record, shares = schema.time_column(self.column) if schema else None, np.ones(starts.size)
        for gap in record.gaps if record else ():
            edges = np.append(starts, self.following(starts[-1:]))
            low, high = (
                self.parse([t])[0] if t else edges[k] for t, k in zip(gap, (0, -1), strict=True)
            )
            shares -= np.diff(np.clip(edges, low, max(low, high))) / np.diff(edges)
        return np.maximum(shares, 0.0)

    def memory(self, labels: Sequence[pd.Index], training: Training) -> Floats:
        """See `Training`."""
        if training.memory is not None:
            return training.memory
        held = self.held(labels, training.schema)
        if self.cycles:
            return self.tally(held, self.coverage(held, training.schema))
        return np.ones(held.size)


def clock_of(labels: Sequence[pd.Index], schema: EventSchema | None) -> Clock | None:
    """That of the first mode of bins, or else of the first cycle's column."""
    if schema is None:
        return next(filter(None, map(_evident_clock, labels, range(len(labels)))), None)
    zone_of = {record.column: record.tz for record in schema.times}
    for mode, spec in enumerate(schema.modes):
        if spec.grain:
            return Clock(spec.column, spec.grain, zone_of.get(spec.column), (mode,))
    if (column := next((spec.column for spec in schema.modes if spec.cycle), None)) is None:
        return None
    cycles = {m: s.cycle for m, s in enumerate(schema.modes) if s.cycle and s.column == column}
    grain = next(grain for cycle, grain in _PERIODS.items() if cycle in cycles.values())
    return Clock(column, grain, zone_of.get(column), tuple(cycles), tuple(cycles.values()))


def label_modes(labels: Sequence[pd.Index], schema: EventSchema | None) -> list[int]:
    """The modes that are no times."""
    if schema is not None:
        return [mode for mode, spec in enumerate(schema.modes) if not spec.is_time]
    return [mode for mode, index in enumerate(labels) if not isinstance(index, pd.DatetimeIndex)]


def _evident_clock(labels: pd.Index, mode: int) -> Clock | None:
    """Tensor files keep no grain, but consecutive bins show theirs."""
    if not isinstance(labels, pd.DatetimeIndex) or len(labels) < 2 or labels.hasnans:
        return None
    zone = None if labels.tz is None else zones.zone_name(labels.tz)
    starts = labels.to_numpy(dtype="datetime64[us]").view(np.int64)
    span = f"{int(np.median(np.diff(starts))) // SECOND}s"
    for grain in (*GRAINS, *([span] if grain_width(span) else [])):
        clock = Clock(str(labels.name), grain, zone, (mode,))
        is_start = timebins.bin_starts(starts, grain, zone) == starts
        if is_start.all() and np.array_equal(clock.following(starts[:-1]), starts[1:]):
            return clock
    return None
