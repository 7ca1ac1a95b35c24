"""What a model keeps of its data for forecasts and scores, beside the fit itself."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import Counts, Memory, label_modes
from poissontf._events import NewEvents, count_new_events
from poissontf._forecast.unobserved import unobserved_in_bins
from poissontf._kernels import model_values
from poissontf._state import Deferred, ModelState

_MOST_PERIODS = 2048


def with_record_of_counts(counts: Counts, state: ModelState) -> ModelState:
    """Add the dispersion, the combinations of labels that had events, and the memory."""
    coords, values = counts.sample()
    means = model_values(*state.means(), coords)
    modes = label_modes(state.labels, state.training.schema)
    axis = state.time_axis
    training = replace(
        state.training,
        # Most fits never need it, and the estimate would be a good part of a small fit's time.
        dispersion=Deferred(partial(_dispersion, values, means)),
        combinations=counts.combinations(modes) if len(modes) > 1 else None,
        memory=counts.memory([*state.label_axes, *axis.modes])
        if axis and not axis.cycles
        else None,
    )
    return replace(state, training=training)


def with_memory_of_periods(state: ModelState, events: Any, start: Any, end: Any) -> ModelState:
    """Count the latest events of a model of cycles again, as its tensor has them only by phase."""
    axis, held = state.time_axis, state.held_bins
    if axis is None or not axis.cycles:
        return state
    if state.training.schema and state.training.schema.distinct:
        return state  # The distinct values of its periods do not add up to those of a phase.
    first = max(held.size - _MOST_PERIODS, 0)
    with warnings.catch_warnings(action="ignore"):  # The fit has given them.
        new = count_new_events(state, events, axis.timestamp(held[first]) if first else start, end)
    coords, values = cells_in_held_bins(state, new)
    memory = Memory.of_cells(coords, values, range(coords.shape[1]), first)
    return replace(state, training=replace(state.training, memory=memory))


def cells_in_held_bins(state: ModelState, new: NewEvents) -> tuple[Ints, Floats]:
    """The events' observed cells that lie within the model, in the coordinates of a `Memory`."""
    positions = pd.Index(state.held_bins).get_indexer(pd.Index(new.starts))
    bins, labels = positions[new.coords[:, new.time]], new.label_coords(new.coords)
    unobserved = unobserved_in_bins(state, new.labels_by_mode(state), new.starts, new.modes)
    is_known = (labels < [state.shape[mode] for mode in state.label_axes]).all(axis=1)
    is_kept = (bins >= 0) & is_known & ~unobserved.covers(new.coords)
    return np.column_stack([labels, bins])[is_kept], new.values[is_kept]


def _dispersion(values: Floats, means: Floats) -> float:
    from poissontf._forecast.spread.negative_binomial import estimate_dispersion  # It loads SciPy.

    return estimate_dispersion(values, means)
