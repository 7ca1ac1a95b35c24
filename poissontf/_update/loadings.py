"""The loadings of new events, with a model's other factors held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Flags, Floats, Ints
from poissontf._events import NewEvents, count_new_events
from poissontf._forecast import FAINT_SMOOTHING, SmoothedModel
from poissontf._kernels import Mask, Pool
from poissontf._solvers.poisson import solve_loadings
from poissontf._state import ModelState
from poissontf._wrong_dates import DateCheck
from sparse_io import InvalidDataError, show, warn

_MOST_NAMED = 3


def transform(
    state: ModelState, events: Any, mode: str | int | None, start: Any, end: Any
) -> pd.DataFrame:
    """See `PoissonModel.transform`."""
    new = count_new_events(state, events, start, end, whole_mode=mode)
    axis = new.time if mode is None else new.find_axis(mode, "mode")
    if axis is None:
        raise ValueError(
            "The model has no mode of times. Name the mode whose loadings are wanted, as in "
            f'mode="{state.mode_names[-1]}".'
        )
    if not new.values.size:
        raise InvalidDataError("There are no events to find loadings for.")
    if new.time_axis is not None:
        DateCheck(state, new, new.time_axis).refuse_outliers(silence_counts=False)
    model = SmoothedModel(state, new, FAINT_SMOOTHING)
    is_usable = _has_known_label(state, new, axis, model)
    coords, values = model.coords[is_usable], model.values[is_usable]
    factors = [factor / np.maximum(factor.sum(axis=0), 1e-300) for factor in model.factors]
    with Pool() as pool:
        mask = model.unobserved.mask()
        loadings = find_loadings(coords, values, state.weights, factors, axis, mask, pool)
    loadings[np.setdiff1d(model.coords[:, axis], coords[:, axis])] = np.nan
    table = pd.DataFrame(loadings, new.labels[axis], state.components)
    return table if axis == new.time else table.iloc[np.unique(new.coords[:, axis])]


def find_loadings(
    coords: Ints,
    values: Floats,
    weights: Floats,
    factors: Sequence[Floats],
    mode: int,
    mask: Mask,
    pool: Pool,
) -> Floats:
    """Each row's events by component. A component of weight 0 means nothing, and gets none."""
    is_used = weights > 0
    used = [np.ascontiguousarray(factor[:, is_used]) for factor in factors]
    loadings = np.zeros(factors[mode].shape)
    loadings[:, is_used] = solve_loadings(coords, values, used, mode, mask, pool)
    return loadings


def list_labels(by_mode: Sequence[pd.Index]) -> str:
    """Name the first few of some labels of each mode, for a message."""
    lists = []
    for index in by_mode:
        if len(index):
            more = f" and {len(index) - _MOST_NAMED:,} more" if len(index) > _MOST_NAMED else ""
            lists.append(f"{index.name} {', '.join(map(show, index[:_MOST_NAMED]))}{more}")
    return "; ".join(lists)


def _has_known_label(state: ModelState, new: NewEvents, axis: int, model: SmoothedModel) -> Flags:
    """Which cells have a label that had events in the model. Others suit all components alike.

    A time alone says too little, unless the model has no other labels.
    """
    schema, coords, values = state.training.schema, model.coords, model.values
    others = [
        other
        for other, mode in enumerate(new.modes)
        if other not in (axis, new.time) and not (schema and schema.modes[mode].is_time)
    ]
    if not others:
        return np.ones(values.size, np.bool_)
    is_usable = np.zeros(values.size, np.bool_)
    unknown = []
    for other in others:
        totals, labels = state.training.marginals[new.modes[other]], new.labels[other]
        is_known = np.pad(totals > 0, (0, len(labels) - totals.size))[coords[:, other]]
        is_usable |= is_known
        unknown.append(labels[np.unique(coords[~is_known, other])])
    if values.size and not is_usable.any():
        raise InvalidDataError(
            f"The model knows none of the events' labels ({list_labels(unknown)}), so it cannot "
            "tell their components. Check their spelling, or add them with update."
        )
    if any(map(len, unknown)):
        outcome = "Their events went by their other labels"
        if not is_usable.all():
            outcome = (
                f"{values[~is_usable].sum():,.12g} events have no other label, and were left out"
            )
        warn(f"Could not use the labels that the model lacks ({list_labels(unknown)}). {outcome}.")
    return is_usable
