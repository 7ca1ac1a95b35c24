"""Making room in a model for time bins before its first."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import TimeAxis
from poissontf._forecast import Predictor
from poissontf._state import ModelState
from sparse_io import EventSchema


def reaching_back_to(state: ModelState, axis: TimeAxis, first: int) -> ModelState:
    """The same model, with unrecorded bins from that of the time `first` up to its own."""
    training, timeline = state.training, Predictor.of(state).timeline
    starts = axis.bins(first, int(timeline.starts[0]))[:-1]
    n_added = starts.size

    def padded(by_bin: Floats, value: float | Floats = 0.0) -> Floats:
        return np.concatenate([np.full((n_added, *by_bin.shape[1:]), value), by_bin])

    memory = training.memory
    if memory is not None:
        coords = memory.coords.copy()
        coords[:, -1] += n_added
        memory = replace(memory, coords=coords, first=memory.first and memory.first + n_added)
    training = replace(
        training,
        schema=_schema_from(first, axis, training.schema),
        memory=memory,
        recorded=padded(timeline.recorded),
        scales=padded(timeline.scales, timeline.scales_of(starts)),
        bin_weights=timeline.bin_weights if axis.cycles else padded(timeline.bin_weights, 1.0),
    )
    if axis.cycles:  # Its bins are no labels of a mode.
        return replace(state, training=training)

    (mode,) = axis.modes
    labels, factors = list(state.labels), list(state.factors)
    marginals, exposure = list(training.marginals), list(training.exposure)
    labels[mode] = axis.labels(np.append(starts, timeline.starts))
    factors[mode], marginals[mode] = padded(factors[mode]), padded(marginals[mode])
    if exposure and (amounts := exposure[mode]) is not None:
        exposure[mode] = padded(amounts, timeline.usual_exposure)
    blocks = tuple(
        (modes, cells + n_added * np.equal(modes, mode))
        for modes, cells in training.unobserved.blocks
    )
    training = replace(
        training,
        marginals=tuple(marginals),
        exposure=tuple(exposure),
        unobserved=replace(training.unobserved, blocks=blocks),
    )
    return replace(state, labels=tuple(labels), factors=tuple(factors), training=training)


def _schema_from(first: int, axis: TimeAxis, schema: EventSchema | None) -> EventSchema | None:
    """Record the time of the first event. The fit's `start` no longer bounds the model."""
    record = axis.record(schema)
    if schema is None or record is None:
        return schema
    gaps = tuple((since, until) for since, until in record.gaps if since)
    return schema.with_time_column(
        replace(record, first=axis.timestamp(first).isoformat(), gaps=gaps)
    )
