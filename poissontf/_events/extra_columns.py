"""Events counted on a model's labels, and by further columns that are none of its modes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import align_modes
from poissontf._events.counting import _check_counted_alike, axes_of
from poissontf._events.labels import place_labels
from poissontf._events.source import EventSource
from poissontf._state import ModelState
from sparse_io import (
    EventOptions,
    InvalidDataError,
    ModeSpec,
    SparseTensor,
    matching_columns,
    show,
    warn,
)


class EventsByColumns(NamedTuple):
    """The nonzero cells of some events, those among the model's unobserved cells included.

    Attributes
    ----------
    coords
        (n, order) positions in the model's own modes, and -1 for a label or bin that it lacks.
    codes, labels
        (n, k) positions in the further columns, and each of those columns' labels.
    """

    coords: Ints
    codes: Ints
    labels: list[pd.Index]
    values: Floats


def count_with_columns(
    state: ModelState, events: Any, columns: Sequence[str], start: Any = None, end: Any = None
) -> EventsByColumns:
    """Read a table, paths, `OpenLogs` or a tensor as the model's events were, with more `columns`.

    They are written like modes: "paper", "time:month" or "age:10". A mode's name means that mode.
    An empty field gives a missing label, unless the model drops such rows. Its `min_count` applies
    to a table's new labels.
    """
    source = _Source(state, events, start, end)
    _, own = axes_of(state, None)
    wanted = [source.spec_of(column, own) for column in columns]
    extra = [spec for spec in dict.fromkeys(wanted) if spec not in own]
    spare, axis = [], state.time_axis
    if axis and axis.cycles and any(spec.grain and spec.column != axis.column for spec in extra):
        spare = [_NamedInFull(axis.column, "year")]  # Bounds go to the first grain.
    X, is_table = source.count([*own, *spare, *extra])
    if is_table:
        order = [*range(len(own)), *range(len(own) + len(spare), len(X.shape))]
    elif source.bounds:
        raise ValueError(f"{next(iter(source.bounds))} applies to a table of events. Pass that.")
    else:
        order = _modes_of_tensor(X, own, extra)
        _check_counted_alike(X, order, own + extra, state.training.schema)

    coords = np.empty((X.nnz, len(own)), np.int64)
    for mode, known in enumerate(state.labels):
        given = X.labels[order[mode]]
        none_added = np.zeros(len(given), np.bool_)
        _, rows = place_labels(known, given, none_added, are_events=X._schema is not None)
        coords[:, mode] = rows[X.coords[:, order[mode]]]
    axes = [order[(own + extra).index(spec)] for spec in wanted]
    labels = [
        X.labels[axis].rename(ModeSpec(*astuple(spec)).name)
        for axis, spec in zip(axes, wanted, strict=True)
    ]
    kept = _without_rare_labels(state, X, coords) if is_table else slice(None)
    codes = X.coords[kept][:, axes].astype(np.int64)
    return EventsByColumns(coords[kept], codes, labels, X.values[kept])


def _without_rare_labels(state: ModelState, X: SparseTensor, coords: Ints) -> Flags:
    """Which cells the fit would have kept. The tensor starts with the model's modes."""
    schema, is_kept = state.training.schema, np.ones(X.nnz, np.bool_)
    for name, least in schema.min_count if schema else ():
        mode = state.mode_names.index(name)
        rows = X.coords[:, mode]
        is_kept &= (coords[:, mode] >= 0) | (np.bincount(rows, X.values)[rows] >= least)
    if not is_kept.all():
        warn(
            f"Left out {X.values[~is_kept].sum():,.12g} of {X.values.sum():,.12g} events, whose "
            "labels the model lacks by its min_count."
        )
    return is_kept


class _NamedInFull(ModeSpec):
    """Bins that are named with their unit, so that "time:month" can stand beside "time:day"."""

    @property
    def name(self) -> str:
        return str(self)


class _Source(EventSource):
    def spec_of(self, text: object, own: Sequence[ModeSpec]) -> ModeSpec:
        """Read a further column's name, and any unit after it."""
        if not isinstance(text, str):
            raise ValueError(f'A column is given by its name, such as "year"; got {show(text)}.')
        for names in [spec.name for spec in own], list(map(str, own)):
            if found := matching_columns(names, text):
                return own[found[0]]
        spec = ModeSpec(text) if ":" not in text or self._has(text) else ModeSpec.parse(text)
        columns = [each.column for each in own]
        if found := matching_columns(columns, spec.column):
            spec = replace(spec, column=columns[found[0]])
        is_taken = spec.name in [each.name for each in own]
        return _NamedInFull(*astuple(spec)) if is_taken else spec

    def _has(self, column: str) -> bool:
        with self._opened([ModeSpec(column)]) as tables:
            names = tables.mode_names if isinstance(tables, SparseTensor) else tables[0].columns
            return bool(matching_columns(names, column))

    def _event_options(self) -> EventOptions:
        options = super()._event_options()
        return replace(options, missing="keep") if options.missing == "error" else options


def _modes_of_tensor(X: SparseTensor, own: list[ModeSpec], extra: list[ModeSpec]) -> list[int]:
    """Where the model's modes are in a tensor, and then the further ones."""
    further = []
    for spec in extra:
        found = matching_columns(X.mode_names, spec.name)
        if not found:
            raise InvalidDataError(
                f"The tensor has no mode {spec.name!r}, only {list(X.mode_names)}. Pass the table "
                "of events."
            )
        further.append(found[0])
    rest = [mode for mode in range(len(X.shape)) if mode not in further]
    order = align_modes([X.mode_names[mode] for mode in rest], [spec.name for spec in own])
    return [rest[position] for position in order] + further
