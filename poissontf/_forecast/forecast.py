"""What a model expects on the axes of new events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._data import CellSet, TimeAxis, intersect, phase_totals
from poissontf._events import NewEvents
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.smoothing import Smoother
from poissontf._forecast.time_bins import (
    LEAST_SHARE,
    WHOLE,
    BinHistory,
    ObservedBins,
    observed_bins,
)
from poissontf._kernels import Block, Pool
from poissontf._state import ModelState
from sparse_io import EventSchema, InvalidDataError

_LEAST_OBSERVED = 1e-6
_BINS = -1  # Stands for the time axis among a model's modes.


class Forecast:
    """A smoothed CP model of the means of new events, with a factor for each of their axes.

    Parameters
    ----------
    strength
        A factor on the usual smoothing.
    out_of_sample
        Whether a time bin that the model holds gets a forecast, and not its fitted loadings.

    Attributes
    ----------
    weights, factors
        The factor of the time axis holds events, and leaves the weights at 1. All other columns
        sum to about 1.
    unobserved
        The model's unobserved cells on these axes.
    coords, values
        The events outside those.
    """

    def __init__(
        self, state: ModelState, new: NewEvents, strength: float = 1.0, out_of_sample: bool = False
    ) -> None:
        training, time_axis = state.training, new.time_axis
        weights, means = state.means()
        unobserved = state.unobserved_cells()
        observed: Floats | float = 1.0
        if unobserved.terms:
            with Pool(1) as pool:
                observed = np.maximum(
                    unobserved.mask().observed_shares(means, pool), _LEAST_OBSERVED
                )
        smoother = Smoother(weights, training.unit, observed, float(training.dispersion), strength)

        self.factors: list[Floats] = []
        for axis, mode in enumerate(new.modes):
            if time_axis is None or axis != new.time:
                size = len(new.labels[axis])
                factor = smoother.smooth(means[mode], training.marginals[mode], size)
            elif time_axis.cycles:
                cycles = [smoother.smooth(means[m], training.marginals[m]) for m in time_axis.modes]
                factor = _period_loadings(state, new, time_axis, weights, cycles)
            else:
                fitted = means[mode] * weights
                bins = observed_bins(unobserved, means, mode)
                amount = smoother.amount(len(fitted))
                factor = _bin_loadings(state, new, time_axis, fitted, bins, amount, out_of_sample)
            self.factors.append(factor)
        self.weights = weights if time_axis is None else np.ones(weights.size)
        if time_axis is None:
            _rescale_phases(state, new, self.factors)

        self.unobserved = _unobserved_on_axes(state, new)
        is_observed = ~self.unobserved.covers(new.coords)
        self.coords = new.coords[is_observed]
        self.values = new.values[is_observed]

    def expectation(self) -> Expectation:
        """The expected counts of cells and totals."""
        return Expectation(self.weights, self.factors, self.unobserved)


def _bin_loadings(
    state: ModelState,
    new: NewEvents,
    axis: TimeAxis,
    fitted: Floats,
    observed: ObservedBins,
    smoothing: Floats,
    out_of_sample: bool,
) -> Floats:
    """Each component's events in the covered part of each new bin."""
    history = BinHistory.of_model(state, axis)
    rows, coverage = _match_bins(state, new, axis, history.recorded)
    is_held = rows >= 0
    loadings = history.smoothed(fitted, observed, smoothing)[rows]
    is_forecast = ~is_held | out_of_sample
    loadings[is_forecast] = history.forecast(fitted, observed, new.starts[is_forecast], smoothing)
    if out_of_sample:
        loadings[is_held] *= history.sizes[rows[is_held], None]
    # A held bin's loadings are those of its recorded part already.
    recorded = np.maximum(history.recorded[rows[is_held]], LEAST_SHARE)
    coverage[is_held] = np.minimum(coverage[is_held] / recorded, 1.0)
    return loadings * coverage[:, None]


def _match_bins(
    state: ModelState, new: NewEvents, axis: TimeAxis, recorded: Floats
) -> tuple[Ints, Floats]:
    """For each new bin, the model's bin that has seen its events, or -1; and the share to score."""
    schema, held = state.training.schema, state.held_bins
    rows = pd.Index(held).get_indexer(pd.Index(new.starts))
    coverage = new.coverage.copy()
    old_span, new_span = axis.event_span(schema), axis.event_span(new.schema)
    if old_span and new_span and new_span[1] > old_span[1] and held[-1] in new.starts:
        last = int(rows.argmax())  # The model saw only the beginning of this bin.
        if new_span[0] > old_span[1]:
            _check_bin_can_be_divided(schema, axis)
            seen_until = min(axis.events_end(schema), new_span[0])
            rest = 1 - (seen_until - held[-1]) / (axis.end(held) - held[-1])
            rows[last] = -1
            coverage[last] = min(coverage[last], rest)
        elif recorded[-1] < WHOLE:
            rows[last] = -1
    totals = state.training.marginals[axis.modes[0]]
    was_unrecorded = (recorded[rows] == 0) & (totals[rows] == 0)
    comes_late = was_unrecorded & (axis.coverage(new.starts, new.schema) > 0)
    rows[comes_late] = -1
    return rows, coverage


def _check_bin_can_be_divided(schema: EventSchema | None, axis: TimeAxis) -> None:
    for spec in schema.modes if schema else ():
        if spec.cycle and spec.column == axis.column:
            raise InvalidDataError(
                f"The events begin inside the model's last bin of {str(axis.spec)!r}, which "
                f"cannot be divided, as the model also has {str(spec)!r}. Begin with a whole bin."
            )


def _period_loadings(
    state: ModelState, new: NewEvents, axis: TimeAxis, weights: Floats, cycles: Sequence[Floats]
) -> Floats:
    """Each component's mean events in the earlier periods with each new period's phases.

    Phases that never came up together get the product of their rates, and a phase that never came
    up at all gets the mean rate.
    """
    counts, phases = state.memory, axis.phases(new.starts)
    events = weights
    products = weights / counts.sum()
    for factor, times, rows in zip(cycles, phase_totals(counts), phases, strict=True):
        events = events * factor[rows]
        products = products * _ratio(factor * counts.sum(), times[:, None], 1.0)[rows]
    return _ratio(events, counts[phases][:, None], products) * new.coverage[:, None]


def _rescale_phases(state: ModelState, new: NewEvents, factors: list[Floats]) -> None:
    """Adapt the factors, in place, to a tensor whose phases came up more or less often."""
    axis = state.time_axis
    if axis is None or axis.event_span(new.schema) is None:
        return
    periods = axis.bins_of(state.labels, new.schema)
    before = state.memory
    after = axis.count_phases(periods, axis.coverage(periods, new.schema))
    for mode, old, times in zip(axis.modes, phase_totals(before), phase_totals(after), strict=True):
        rates = _ratio(factors[mode] * before.sum(), old[:, None], 1.0)
        factors[mode] = rates * (times / after.sum())[:, None]
    factors[axis.modes[0]] *= after.sum() / before.sum()


def _ratio(events: Floats, times: Floats, otherwise: Floats | float) -> Floats:
    return np.where(times > 0, events / np.where(times > 0, times, 1.0), otherwise)


def _unobserved_on_axes(state: ModelState, new: NewEvents) -> CellSet:
    """Carry the model's unobserved cells over to the new labels and bins."""
    training, time_axis = state.training, new.time_axis
    axis_of = {mode: axis for axis, mode in enumerate(new.modes)}
    blocks = []
    for block in training.unobserved.all_blocks(new.labels_by_mode(state), training.exposure):
        if time_axis and new.time is not None and set(time_axis.modes) & set(block.modes):
            block = _on_new_bins(block, state, time_axis, new.starts)
            axis_of[_BINS] = new.time
        blocks.append(block._replace(modes=tuple(axis_of[mode] for mode in block.modes)))
    return CellSet(list(map(len, new.labels)), blocks)


def _on_new_bins(block: Block, state: ModelState, axis: TimeAxis, starts: Ints) -> Block:
    """Replace a block's time modes by the new bins that have those positions in them."""
    rows = axis.phases(starts) or (pd.Index(state.held_bins).get_indexer(pd.Index(starts)),)
    link = Block((*axis.modes, _BINS), np.column_stack([*rows, np.arange(starts.size)]))
    modes, coords, _ = intersect(block, link)
    kept = [mode for mode in modes if mode not in axis.modes]
    return Block(tuple(kept), coords[:, [modes.index(mode) for mode in kept]])
