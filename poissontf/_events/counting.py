"""Counting new events on a model's modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis, align_modes, find_mode
from poissontf._events.bins import bins_of_events
from poissontf._events.labels import place_labels
from poissontf._events.source import EventSource, check_distinct_has_bins
from poissontf._state import ModelState
from sparse_io import (
    AllDroppedError,
    EventSchema,
    InvalidDataError,
    ModeSpec,
    NoEventsError,
    SparseTensor,
    coalesce,
    label_totals,
    move_cells,
    show,
    warn,
)


@dataclass(frozen=True, eq=False)
class NewEvents:
    """The nonzero cells of new events.

    Their *axes* are the model's modes, except that one axis of time bins stands for all the cycles
    of its time axis.

    Attributes
    ----------
    labels
        For each axis, the model's labels and then the new ones. The time axis has the bins that
        the events span.
    modes
        For each axis, the model's first mode behind it.
    time_axis, time
        The model's time axis and its position among the axes. Both are None if the model has no
        times, or if the events came as a tensor of phases.
    starts, coverage
        Each bin's start, and the share of it that lies between `start` and `end`.
    schema
        How the events were read.
    n_rare
        The events that the model's `min_count` left out.
    all_dropped
        Whether there were rows, of which none was counted.
    """

    source: EventSource
    labels: list[pd.Index]
    modes: list[int]
    coords: Ints
    values: Floats
    time_axis: TimeAxis | None
    time: int | None
    starts: Ints
    coverage: Floats
    schema: EventSchema | None
    n_rare: float = 0.0
    all_dropped: bool = False

    @property
    def time_position(self) -> int:
        """`time`, for code that is given only events in time bins."""
        if self.time is None:
            raise ValueError("The events have no times.")
        return self.time

    def find_axis(self, name: object, option: str) -> int:
        """Return the axis that the name of a mode means, in an option."""
        return find_axis([str(index.name) for index in self.labels], self.time_axis, name, option)

    def axis_of_new_labels(self, state: ModelState) -> int | None:
        """Without times, the first axis on which every event has a label that the model lacks."""
        if self.time_axis is not None or not self.values.size:
            return None
        are_new = self.coords.min(axis=0) >= [state.shape[mode] for mode in self.modes]
        return int(are_new.argmax()) if are_new.any() else None

    def label_coords(self, coords: Ints) -> Ints:
        """Leave the axis of time bins out of some coordinates."""
        return coords[:, [axis for axis in range(len(self.modes)) if axis != self.time]]

    def labels_by_mode(self, state: ModelState) -> list[pd.Index]:
        """The model's labels and the new ones. The modes of its time axis gain none."""
        labels = list(state.labels)
        for axis, mode in enumerate(self.modes):
            if axis != self.time:
                labels[mode] = self.labels[axis]
        return labels


def find_axis(names: Sequence[str], time_axis: TimeAxis | None, name: object, option: str) -> int:
    """Find a name among those of some axes. Any cycle of the time axis means its column."""
    if time_axis is not None and name in [
        f"{time_axis.column}:{each}" for each in time_axis.cycles
    ]:
        name = time_axis.column
    return find_mode(names, name, option)


def count_new_events(
    state: ModelState, events: Any, start: Any = None, end: Any = None, *, whole_mode: Any = None
) -> NewEvents:
    """Read a table, paths, `OpenLogs` or a tensor as the model's own events were read.

    The model's `min_count` applies to a table's new labels, but not to those of `whole_mode`.
    """
    source = EventSource(state, events, start, end)
    schema, time_axis = state.training.schema, state.time_axis
    modes, specs = axes_of(state, time_axis)
    # A tensor needs two modes, so a model of nothing but cycles has one of them counted too.
    spare = [schema.modes[0]] if schema and len(specs) == 1 else []
    try:
        X, is_table = source.count(specs + spare)
        all_dropped = False
    except NoEventsError as error:
        X, is_table = None, True
        all_dropped = isinstance(error, AllDroppedError)
    if X is not None and time_axis and time_axis.column in X.mode_names:
        check_distinct_has_bins(state)
    elif X is not None and time_axis and time_axis.cycles:
        if source.bounds:
            raise ValueError(
                f"{next(iter(source.bounds))} needs the events' times, not their phases."
            )
        time_axis = None  # The tensor has the model's own modes.
        modes, specs = axes_of(state, None)
        spare = []
    time = None if time_axis is None else modes.index(time_axis.modes[0])

    labels = [state.labels[mode] for mode in modes]
    if X is None:
        coords, values = np.zeros((0, len(modes)), np.int64), np.zeros(0)
        given = [index[:0] for index in labels]
    else:
        order = align_modes(X.mode_names, [spec.name for spec in specs + spare])[: len(specs)]
        _check_counted_alike(X, order, specs, None if is_table else schema)
        coords, values = X.coords[:, order], X.values
        given = [X.labels[mode] for mode in order]
    are_events = X is None or X._schema is not None
    for group in _shared_axes(specs, schema):
        if time not in group:
            _place_group(group, labels, given, coords, are_events)

    starts, coverage = np.zeros(0, np.int64), np.zeros(0)
    if time_axis is not None and time is not None:
        starts, coverage, bins = bins_of_events(state, time_axis, source, given[time], is_table)
        labels[time] = time_axis.labels(starts)
        coords[:, time] = bins[coords[:, time]]
        is_inside = coords[:, time] >= 0
        if not is_inside.all():
            warn(f"Dropped {values[~is_inside].sum():,.12g} events outside start and end.")
            coords, values = coords[is_inside], values[is_inside]

    coords, values = coalesce(list(coords.T), values, list(map(len, labels)))
    new = NewEvents(
        source=source,
        labels=labels,
        modes=modes,
        coords=coords,
        values=values,
        time_axis=time_axis,
        time=time,
        starts=starts,
        coverage=coverage,
        schema=None if X is None else X._schema,
        all_dropped=all_dropped,
    )
    return without_rare_labels(state, new, whole_mode) if is_table else new


def since_fitted_start(state: ModelState, new: NewEvents) -> tuple[NewEvents, float]:
    """Drop a tensor's bins before the fit's `start`, as `EventSource` drops a table's rows.

    Also return the events that either has left out.
    """
    record = new.time_axis.record(state.training.schema) if new.time_axis else None
    had_start = record is not None and any(since is None for since, _ in record.gaps)
    if not had_start or new.time is None:
        return new, new.source.n_left_out
    n_early = int(new.starts.searchsorted(state.held_bins[0]))
    is_kept = new.coords[:, new.time] >= n_early
    if not is_kept.any():  # Then it is not that log, but an earlier one.
        return new, new.source.n_left_out
    labels = list(new.labels)
    labels[new.time] = labels[new.time][n_early:]
    coords = new.coords[is_kept]
    coords[:, new.time] -= n_early
    later = replace(
        new,
        labels=labels,
        coords=coords,
        values=new.values[is_kept],
        starts=new.starts[n_early:],
        coverage=new.coverage[n_early:],
    )
    return later, new.source.n_left_out + float(new.values[~is_kept].sum())


def axes_of(state: ModelState, time_axis: TimeAxis | None) -> tuple[list[int], list[ModeSpec]]:
    """The first mode behind each axis, and how that axis is counted."""
    schema = state.training.schema
    specs = list(schema.modes) if schema else list(map(ModeSpec, state.mode_names))
    if time_axis is None:
        return list(range(len(specs))), specs
    specs[time_axis.modes[0]] = time_axis.spec
    modes = [mode for mode in range(len(specs)) if mode not in time_axis.modes[1:]]
    return modes, [specs[mode] for mode in modes]


def _shared_axes(specs: Sequence[ModeSpec], schema: EventSchema | None) -> list[list[int]]:
    """Group the axes that have one set of labels."""
    names = [spec.name for spec in specs]
    shared = [
        [names.index(name) for name in group if name in names]
        for group in (schema.shared if schema else ())
    ]
    alone = [[axis] for axis in range(len(specs)) if not any(axis in group for group in shared)]
    return [group for group in shared if group] + alone


def _place_group(
    group: list[int], labels: list[pd.Index], given: list[pd.Index], coords: Ints, are_events: bool
) -> None:
    """Extend `labels` and change `coords`, in place, for some axes that share their labels."""
    known = labels[group[0]]
    for axis in group:
        is_used = np.bincount(coords[:, axis], minlength=len(given[axis])) > 0
        known, rows = place_labels(known, given[axis], is_used, are_events)
        coords[:, axis] = rows[coords[:, axis]]
    for axis in group:
        labels[axis] = known.rename(labels[axis].name)


def _check_counted_alike(
    X: SparseTensor, order: Sequence[int], specs: Sequence[ModeSpec], schema: EventSchema | None
) -> None:
    """Refuse a tensor with negative counts, or with other bins or units than the model's."""
    if schema and X._schema:
        _check_options_alike(X._schema, schema)
    for ours in schema.times if schema else ():
        theirs = X._schema.time_column(ours.column) if X._schema else None
        if theirs is not None and theirs.tz not in (None, ours.tz):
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


def _check_options_alike(theirs: EventSchema, ours: EventSchema) -> None:
    if theirs.distinct != ours.distinct:
        raise InvalidDataError(
            f"The events were counted with distinct as {theirs.distinct!r}, and the model's as "
            f"{ours.distinct!r}. Pass their table, which is then counted as the model's was."
        )
    if ours.where is not None and theirs.where != ours.where:
        warn(
            f"The model counts only the rows that meet {show(ours.where)}, and this tensor was "
            "not counted by that condition. To apply it, pass the table."
        )


def without_rare_labels(state: ModelState, new: NewEvents, whole_mode: Any = None) -> NewEvents:
    """Drop new labels with few events. The fit saw none such, so they would inflate every total."""
    schema = state.training.schema
    if not (schema and schema.min_count):
        return new
    _, specs = axes_of(state, new.time_axis)
    groups = _shared_axes(specs, schema)
    if whole_mode is not None:
        whole = new.find_axis(whole_mode, "mode")
        groups = [group for group in groups if whole not in group]
    thresholds = [dict(schema.min_count).get(spec.name, 0.0) for spec in specs]
    labels = list(new.labels)
    moves = [np.arange(len(index)) for index in labels]
    for group in groups:
        threshold = max(thresholds[axis] for axis in group)
        if not threshold:
            continue
        rows = {axis: moves[axis] for axis in group}
        is_kept = label_totals(new.coords, new.values, rows, len(labels[group[0]])) >= threshold
        is_kept[: state.shape[new.modes[group[0]]]] = True
        for axis in group:
            moves[axis] = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
            labels[axis] = labels[axis][is_kept]
    coords, values, n_rare = move_cells(new.coords, new.values, moves)
    if n_rare:
        warn(
            f"Left out {n_rare:,.12g} of {values.sum() + n_rare:,.12g} events, whose labels are "
            "not in the model and fall below its min_count."
        )
    return replace(new, labels=labels, coords=coords, values=values, n_rare=n_rare)
