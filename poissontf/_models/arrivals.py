"""New events, read as a model's were and laid on its labels."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._models.alignment import align_modes, find_mode
from poissontf._models.clock import Clock, clock_of
from poissontf._models.laying import lay
from poissontf._models.storage import Parts
from sparse_io import (
    DAY,
    VALUE_COLUMN,
    AllDroppedError,
    DateReader,
    EventOptions,
    EventSchema,
    FileOptions,
    Input,
    InvalidDataError,
    ModeSpec,
    NoEventsError,
    Outside,
    SparseTensor,
    Table,
    TooManyBinsError,
    as_tensor,
    check_time,
    coalesce,
    count_events,
    is_frame,
    label_totals,
    matching_columns,
    moved,
    open_frame,
    open_input,
    plural,
    rows_outside,
    warn,
)

_FAR = 60 * DAY
_USUAL_BINS = 100_000


@dataclass(frozen=True)
class Logs:
    """Open files, and options of `read` that replace the model's."""

    files: Input
    options: Mapping[str, Any] = field(default_factory=dict)


class Arrivals(NamedTuple):
    """An *axis* is a mode of the model, but one axis of periods stands for all cycles of its clock.

    An axis has the model's labels and then the new ones; but that of the `clock`, at `time`, has
    the bins that the events span. They begin at `starts`, and `coverage` is the share of each that
    lies between `start` and `end`. `rare` events were left out by the model's `min_count`.
    """

    labels: list[pd.Index]
    modes: list[int]  # The first mode behind each axis.
    coords: Ints
    values: Floats
    clock: Clock | None
    time: int | None
    starts: Ints
    coverage: Floats
    schema: EventSchema | None
    rare: float = 0.0
    all_dropped: bool = False  # There were rows, and none of them was counted.

    def axis(self, name: object, option: str) -> int:
        """The axis that a mode's name means."""
        if self.clock and self.time is not None:
            cycles = [f"{self.clock.column}:{cycle}" for cycle in self.clock.cycles]
            name = self.clock.column if name in cycles else name
        return find_mode([str(index.name) for index in self.labels], name, option)

    def newcomers(self, known: Sequence[pd.Index]) -> int | None:
        """Without a clock, the first axis on which every event has a label that is not `known`."""
        if self.clock is not None or not self.values.size:
            return None
        is_new = self.coords.min(axis=0) >= [len(known[mode]) for mode in self.modes]
        return int(is_new.argmax()) if is_new.any() else None

    def grown(self, known: Sequence[pd.Index]) -> list[pd.Index]:
        """The model's labels and the new ones, mode by mode. The clock's modes gain none."""
        labels = list(known)
        for axis, mode in enumerate(self.modes):
            if axis != self.time:
                labels[mode] = self.labels[axis]
        return labels


def arrive(
    parts: Parts, events: Any, start: Any = None, end: Any = None, *, spared: Any = None
) -> Arrivals:
    """`events` is a table, one or more paths, `Logs`, or a tensor.

    The model's `min_count` applies to a table's new labels, but for those of the mode `spared`.
    """
    schema, clock = parts.training.schema, clock_of(parts.labels, parts.training.schema)
    bounds = {n: check_time(n, t) for n, t in (("start", start), ("end", end)) if t is not None}
    if bounds and clock is None:
        raise ValueError(f"{next(iter(bounds))} applies to a model with a mode of times.")
    specs = list(schema.modes) if schema else [ModeSpec(str(i.name)) for i in parts.labels]
    modes = [m for m in range(len(specs)) if clock is None or m not in clock.modes[1:]]
    on_axes = [clock.spec if clock and m in clock.modes else specs[m] for m in modes]
    X, is_cut, all_dropped = None, True, False
    try:
        X, is_cut = _count_near(parts, events, on_axes, clock, bounds)
    except NoEventsError as error:
        all_dropped = isinstance(error, AllDroppedError)
    if X is not None and clock and clock.cycles and clock.column not in X.mode_names:
        if bounds:
            raise ValueError(f"{next(iter(bounds))} needs the events' times, not their phases.")
        clock, modes, on_axes = None, list(range(len(specs))), specs  # Counted as the model's were.

    time = None if clock is None else modes.index(clock.modes[0])
    labels = [parts.labels[mode] for mode in modes]
    coords, values = np.zeros((0, len(modes)), np.int64), np.zeros(0)
    given = [index[:0] for index in labels]
    if X is not None:
        order = align_modes(X.mode_names, [spec.name for spec in on_axes])
        _check_alike(X, order, on_axes, None if is_cut else schema)
        coords, values, given = X.coords[:, order], X.values, [X.labels[m] for m in order]
    for group in _groups(on_axes, schema):
        known = labels[group[0]]
        for axis in () if time in group else group:
            is_used = np.bincount(coords[:, axis], minlength=len(given[axis])) > 0
            known, places = lay(known, given[axis], is_used, X is None or X._schema is not None)
            coords[:, axis] = places[coords[:, axis]]
        for axis in group:
            labels[axis] = known.rename(labels[axis].name)

    starts, coverage = np.zeros(0, np.int64), np.zeros(0)
    if clock is not None and time is not None:
        if len(bounds) == 1 and isinstance(given[time], pd.DatetimeIndex) and len(given[time]):
            _refuse_far_from_bound(parts, clock, events, given[time], bounds)
        starts, coverage, places = _bins(clock, given[time], bounds, is_cut)
        cycles = [spec for spec in on_axes if spec.cycle and spec.column == clock.column]
        if cycles and (coverage < 1).any():
            raise ValueError(
                f"start and end must fall between the bins of {str(clock.spec)!r}, as the model "
                f"also has {str(cycles[0])!r}. Round them."
            )
        labels[time], coords[:, time] = clock.labels(starts), places[coords[:, time]]
        if (is_outside := coords[:, time] < 0).any():
            warn(f"Dropped {values[is_outside].sum():,.12g} events outside start and end.")
            coords, values = coords[~is_outside], values[~is_outside]
    coords, values = coalesce(list(coords.T), values, list(map(len, labels)))
    counted = None if X is None else X._schema
    arrivals = Arrivals(
        labels, modes, coords, values, clock, time, starts, coverage, counted, 0.0, all_dropped
    )
    if not (is_cut and schema and schema.min_count):
        return arrivals
    whole = None if spared is None else arrivals.axis(spared, "mode")
    groups = [group for group in _groups(on_axes, schema) if whole not in group]
    least = [dict(schema.min_count).get(spec.name, 0.0) for spec in on_axes]
    return _without_rare(arrivals, parts.labels, groups, least)


def since_fitted_start(parts: Parts, arrivals: Arrivals) -> tuple[Arrivals, float]:
    """Without the bins that the fit's `start` left out of a log; and the events in those."""
    clock, time, schema = arrivals.clock, arrivals.time, parts.training.schema
    record = schema.time_column(clock.column) if schema and clock else None
    if clock is None or time is None or record is None or all(low for low, _ in record.gaps):
        return arrivals, 0.0
    n_early = int(arrivals.starts.searchsorted(clock.held(parts.labels, schema)[0]))
    is_kept = arrivals.coords[:, time] >= n_early
    if not is_kept.any():  # Then it is not that log, but an earlier one.
        return arrivals, 0.0
    labels, coords = list(arrivals.labels), arrivals.coords[is_kept]
    labels[time] = labels[time][n_early:]
    coords[:, time] -= n_early
    later = arrivals._replace(
        labels=labels,
        coords=coords,
        values=arrivals.values[is_kept],
        starts=arrivals.starts[n_early:],
        coverage=arrivals.coverage[n_early:],
    )
    return later, float(arrivals.values[~is_kept].sum())


def _without_rare(
    arrivals: Arrivals, known: Sequence[pd.Index], groups: list[list[int]], least: list[float]
) -> Arrivals:
    """The fit saw no events of rare labels, so counting them now would inflate every total."""
    labels, coords, values = list(arrivals.labels), arrivals.coords, arrivals.values
    moves = [np.arange(len(index)) for index in labels]
    for group in groups:
        if threshold := max(least[axis] for axis in group):
            own = {axis: moves[axis] for axis in group}
            is_kept = label_totals(coords, values, own, len(labels[group[0]])) >= threshold
            is_kept[: len(known[arrivals.modes[group[0]]])] = True
            for axis in group:
                moves[axis] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
                labels[axis] = labels[axis][is_kept]
    coords, values, lost = moved(coords, values, moves)
    if lost:
        warn(
            f"Left out {lost:,.12g} of {values.sum() + lost:,.12g} events, whose labels are not in "
            "the model and fall below its min_count."
        )
    return arrivals._replace(labels=labels, coords=coords, values=values, rare=lost)


def _count_near(
    parts: Parts,
    events: Any,
    specs: Sequence[ModeSpec],
    clock: Clock | None,
    bounds: Mapping[str, pd.Timestamp],
) -> tuple[SparseTensor, bool]:
    """As `_count`, but a far-off date is refused before millions of bins are made for it."""
    schema = parts.training.schema
    if clock is None or len(bounds) == 2 or hasattr(events, "read_next_batch"):
        return _count(events, specs, schema, clock, bounds)
    try:
        return _count(events, specs, schema, clock, bounds, _USUAL_BINS)
    except TooManyBinsError:
        held, far = clock.held(parts.labels, schema), far_span(parts, clock)
    for option, edge in ("end", int(held[-1]) + far), ("start", int(held[0]) - far):
        window = {"start": None, "end": None, option: clock.labels(np.array([edge]))[0]}
        if option not in bounds and find_outside(parts, clock, events, **window).n_outside:
            raise stray_error(parts, clock, events, option, edge, None)
    return _count(events, specs, schema, clock, bounds)


def _refuse_far_from_bound(
    parts: Parts, clock: Clock, events: Any, given: pd.Index, bounds: Mapping[str, pd.Timestamp]
) -> None:
    """`start` alone does not vouch for events that all come ages after it."""
    first = int(clock.micros(pd.DatetimeIndex(given[:1]))[0])
    if "start" in bounds:
        model_end = int(clock.held(parts.labels, parts.training.schema)[-1])
        edge = max(clock.moment(bounds["start"]), model_end)
        if first > edge + far_span(parts, clock):
            raise stray_error(parts, clock, events, "end", edge, None, can_drop=False)


def far_span(parts: Parts, clock: Clock) -> int:
    """A silence this long is never believed unasked: it outlasts all that the model has seen."""
    held = clock.held(parts.labels, parts.training.schema)
    return max(_FAR, int(clock.following(held[-1:])[0] - held[0]))


def stray_error(
    parts: Parts,
    clock: Clock,
    events: Any,
    option: str,
    edge: int,
    limit: int | None,
    can_drop: bool = True,
) -> InvalidDataError:
    """About the rows beyond `edge`, which `option` would leave out; at `limit` it covers them."""

    def setting(micros: int) -> str:
        return f'{option}="{clock.spell(micros).removesuffix("T00:00:00")}"'

    window = {"start": None, "end": None, option: clock.labels(np.array([edge]))[0]}
    found = find_outside(parts, clock, events, **window)
    rows = (
        f"{plural(found.n_outside, 'row')} (first: {found.first})" if found.first else "some rows"
    )
    side = "after" if option == "end" else "before"
    bound = f"{option}=..." if limit is None else setting(edge)
    drop = f", or leave them out with {bound}" if can_drop else ""
    cover = f"{option}=... to cover them" if limit is None else setting(limit)
    return InvalidDataError(
        f"Column {clock.column!r} is long {side} the {'rest' if can_drop else 'model'} in {rows}. "
        f"If those times are wrong, correct them{drop}. If they are right, and so is the silence, "
        f"give {cover}."
    )


def _count(
    events: Any,
    specs: Sequence[ModeSpec],
    schema: EventSchema | None,
    clock: Clock | None,
    bounds: Mapping[str, pd.Timestamp],
    max_bins: int | None = None,
) -> tuple[SparseTensor, bool]:
    """The events' tensor; and whether `bounds` were applied to each event."""
    options: dict[str, Any] = {**bounds, "tz": clock and clock.zone}
    if schema is not None:
        formats = (times.date_format for times in schema.times if times.date_format)
        options |= {"missing": schema.missing, "bad_dates": schema.bad_dates}
        options |= {"split": dict(schema.split), "date_format": next(formats, None)}
        options["decimal"] = next((mark for _, mark in schema.decimals), None)
    if isinstance(events, Logs):
        options |= events.options
    if max_bins is not None:
        options["max_bins"] = min(max_bins, options.get("max_bins", max_bins))
    with _opened(
        events, [*(spec.column for spec in specs), schema.count if schema else None]
    ) as tables:
        if isinstance(tables, SparseTensor):
            return tables, False
        count = schema.count if schema else None
        if schema is None and matching_columns(tables[0].columns, VALUE_COLUMN):
            count = None if VALUE_COLUMN in [spec.column for spec in specs] else VALUE_COLUMN
        return count_events(tables, specs, count, EventOptions(**options), for_model=True), True


@contextmanager
def _opened(events: Any, columns: Sequence[str | None]) -> Iterator[list[Table] | SparseTensor]:
    """The tables of events with these columns, or a tensor."""
    with ExitStack() as stack:
        paths = events if isinstance(events, list | tuple) else [events]
        if paths and all(isinstance(path, str | os.PathLike) for path in paths):
            events = Logs(stack.enter_context(open_input(paths, FileOptions())))
        if not isinstance(events, Logs):
            yield [open_frame(events)] if is_frame(events) else as_tensor(events)
        elif events.files.holds_events:
            yield events.files.tables([[name] for name in columns if name])
        else:
            yield events.files.tensor(None, None, EventOptions())


def find_outside(parts: Parts, clock: Clock, events: Any, start: Any, end: Any) -> Outside:
    """The rows of the events that lie outside `start` and `end`; of a tensor, the cells."""
    schema, names = parts.training.schema, [str(index.name) for index in parts.labels]
    start = None if start is None else check_time("start", start)
    end = None if end is None else check_time("end", end)
    columns = [spec.column for spec in schema.modes] if schema else names
    with warnings.catch_warnings(action="ignore"), _opened(events, columns) as tables:
        record = schema.time_column(clock.column) if schema else None
        given = events.options.get("date_format") if isinstance(events, Logs) else None
        reader = DateReader(
            clock.column, given or (record.date_format if record else None), clock.zone
        )
        if not isinstance(tables, SparseTensor):
            return rows_outside(tables, reader, start, end)
        names = [name for mode, name in enumerate(names) if mode not in clock.modes[1:]]
        names[clock.modes[0]] = clock.column
        mode = align_modes(tables.mode_names, names)[clock.modes[0]]
        times = pd.DataFrame({clock.column: tables.labels[mode].take(tables.coords[:, mode])})
        return rows_outside([open_frame(times)], reader, start, end)


def _check_alike(
    X: SparseTensor, order: Sequence[int], specs: Sequence[ModeSpec], schema: EventSchema | None
) -> None:
    for ours in schema.times if schema else ():
        if (theirs := X._schema and X._schema.time_column(ours.column)) and theirs.tz not in (
            None,
            ours.tz,
        ):
            raise InvalidDataError(
                f"The events' {ours.column!r} was binned in the zone {theirs.tz}, and the "
                f"model's in {ours.tz or 'none'}. Pass their table, which is then counted alike."
            )
    if X.nnz and X.values.min() < 0:
        raise InvalidDataError("Some of the new counts are negative. Drop or correct those cells.")
    for mode, spec in zip(order, specs, strict=True):
        if X._schema and spec.unit and X._schema.modes[mode].unit != spec.unit:
            raise InvalidDataError(
                f"The events were counted by {str(X._schema.modes[mode])!r}, and the model needs "
                f"{str(spec)!r}. Pass their table, which is then counted as the model's was."
            )


def _groups(specs: Sequence[ModeSpec], schema: EventSchema | None) -> list[list[int]]:
    """The axes that have one label set."""
    names = [spec.name for spec in specs]
    shared = (
        [[names.index(n) for n in group if n in names] for group in schema.shared] if schema else []
    )
    alone = [[axis] for axis in range(len(specs)) if not any(axis in group for group in shared)]
    return [group for group in shared if group] + alone


def _bins(
    clock: Clock, given: pd.Index, bounds: Mapping[str, pd.Timestamp], is_cut: bool
) -> tuple[Ints, Floats, Ints]:
    """The bins' starts and coverage, and the bin of each given label, or -1."""
    if len(given) and not isinstance(given, pd.DatetimeIndex):
        raise InvalidDataError(
            f"The model's mode {clock.column!r} holds times, and the events' does not. Pass their "
            "table, or a tensor that is labelled with the starts of its bins."
        )
    times = clock.micros(pd.DatetimeIndex(given)) if len(given) else np.zeros(0, np.int64)
    limits = {name: clock.moment(t) for name, t in bounds.items()}
    if not times.size and len(limits) < 2:
        warn("There are no events. For the silence to count, give both start=... and end=...")
        return times, np.zeros(0), times
    first = limits["start"] if "start" in limits else int(times.min())
    last = limits["end"] - 1 if "end" in limits else int(times.max())
    if len(limits) == 2 and first > last:
        raise ValueError(f"start must be before end, not {bounds['start']} and {bounds['end']}.")
    starts = clock.bins(first, max(first, last))
    edges = np.append(starts, clock.following(starts[-1:]))
    inside = np.clip(edges, limits.get("start", edges[0]), limits.get("end", edges[-1]))
    places = np.searchsorted(edges, times, side="right") - 1
    coverage = np.diff(inside if is_cut else edges) / np.diff(edges)
    return starts, coverage, np.where(places < starts.size, places, -1)
