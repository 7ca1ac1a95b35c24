"""The events that a model expects of each component in the time bins of new events."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._analysis.forecast import forecast, neighbours, towards, usual_loading
from poissontf._arrays import Floats, Ints
from poissontf._models.arrivals import Arrivals
from poissontf._models.clock import Clock, clock_of
from poissontf._models.storage import Parts
from sparse_io import DAY, EventSchema, InvalidDataError

WHOLE = 0.8  # An end bin is partial if it has less of its time, and less of its usual events.
_LEAST = 0.01


def usual(exposure: Floats) -> float:
    """The exposure of a label that comes later."""
    return float(np.median(exposure[exposure > 0]))


def recorded(clock: Clock, held: Ints, totals: Floats, schema: EventSchema | None) -> Floats:
    """The share of each bin in which events were recorded. `totals` are the bins' events."""
    shares, span = clock.coverage(held, schema), clock.span(schema)
    if span is None or held.size < 2:
        return shares
    widths = clock.following(ends := held[[0, -1]]) - ends
    if widths.min() > 2 * DAY and np.array_equal(
        span, ends
    ):  # Such as months, by their first days.
        return shares
    spanned = np.array([ends[0] + widths[0] - span[0], clock.reach(schema) - ends[1]]) / widths
    rows, is_whole = np.array([0, held.size - 1]), shares >= WHOLE
    is_partial = (spanned < WHOLE) & (shares[rows] == 1)
    is_whole[rows[is_partial]] = False
    if is_partial.any() and is_whole.any():
        nearby = neighbours(held[is_whole], ends, clock.grain, clock.zone)
        past = totals[is_whole][:, None]
        usual_totals = forecast(past, np.ones(past.shape), nearby, np.zeros(1))[:, 0]
        is_partial &= totals[rows] < WHOLE * usual_totals
    shares[rows[is_partial]] = np.maximum(spanned[is_partial], _LEAST)
    return shares


def usable(shares: Floats, is_observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The bins to forecast from: the whole ones, if there are any."""
    is_whole = is_observed & (shares >= WHOLE)
    return is_whole if is_whole.any() else is_observed


def of_bins(
    parts: Parts,
    arrivals: Arrivals,
    clock: Clock,
    fitted: Floats,
    is_observed: NDArray[np.bool_],
    seen: Floats,
    amount: Floats,
    out_of_sample: bool,
) -> Floats:
    """A forecast from other bins. A held bin has its own loading, unless `out_of_sample`."""
    training, starts, (mode,) = parts.training, arrivals.starts, clock.modes
    held, shares, rows, coverage = placed(parts, arrivals, clock)
    sizes, is_usable = shares, usable(shares, is_observed)
    if training.exposure and (exposure := training.exposure[mode]) is not None:
        sizes = exposure / usual(exposure)
    loadings = towards(fitted[rows], usual_loading(fitted[is_usable], seen[is_usable]), amount)
    is_forecast = (rows < 0) | out_of_sample
    nearby = neighbours(held[is_usable], starts[is_forecast], clock.grain, clock.zone)
    least = _LEAST if sizes is shares else 0.0
    rates = fitted[is_usable] / np.maximum(sizes, least)[is_usable][:, None]
    loadings[is_forecast] = forecast(rates, seen[is_usable], nearby, amount)
    if out_of_sample:
        loadings[rows >= 0] *= sizes[rows[rows >= 0], None]
    # A held bin's loading is already that of its recorded part.
    coverage[rows >= 0] = np.minimum(coverage / np.maximum(shares, _LEAST)[rows], 1.0)[rows >= 0]
    return loadings * coverage[:, None]


class Placed(NamedTuple):
    """A model's bins and the recorded share of each. For each bin of new events, the one of those
    whose loading serves it, or -1; and the share of it that is scored."""

    held: Ints
    shares: Floats
    rows: Ints
    coverage: Floats


def placed(parts: Parts, arrivals: Arrivals, clock: Clock) -> Placed:
    """For a clock of bins."""
    training, starts, coverage = parts.training, arrivals.starts, arrivals.coverage.copy()
    held, totals = clock.held(parts.labels, training.schema), training.marginals[clock.modes[0]]
    shares = recorded(clock, held, totals, training.schema)
    rows = pd.Index(held).get_indexer(pd.Index(starts))
    span, later = clock.span(training.schema), clock.span(arrivals.schema)
    if span is not None and later is not None and later[1] > span[1] and held[-1] in starts:
        last = int(rows.argmax())  # The model saw only the beginning of this bin.
        if later[0] > span[1]:
            _check_no_cycle(training.schema, clock)
            width = clock.following(held[-1:])[0] - held[-1]
            rest = 1 - (min(clock.reach(training.schema), later[0]) - held[-1]) / width
            rows[last], coverage[last] = -1, min(coverage[last], rest)
        elif shares[-1] < WHOLE:
            rows[last] = -1
    is_unrecorded = (shares[rows] == 0) & (totals[rows] == 0)  # So these events come late.
    rows[is_unrecorded & (clock.coverage(starts, arrivals.schema) > 0)] = -1
    return Placed(held, shares, rows, coverage)


def _check_no_cycle(schema: EventSchema | None, clock: Clock) -> None:
    for spec in schema.modes if schema else ():
        if spec.cycle and spec.column == clock.column:
            raise InvalidDataError(
                f"The events begin inside the model's last bin of {str(clock.spec)!r}, which "
                f"cannot be divided, as the model also has {str(spec)!r}. Begin with a whole bin."
            )


def of_periods(
    parts: Parts, arrivals: Arrivals, clock: Clock, weights: Floats, factors: Sequence[Floats]
) -> Floats:
    """The mean over the times that a period came up. `factors` are those of the cycles.

    A period that never came up gets the product of its phases' rates, and a phase that never did
    the mean rate.
    """
    tally, phases = clock.memory(parts.labels, parts.training), clock.phases(arrivals.starts)
    shares, guesses = weights, weights / tally.sum()
    for factor, times, rows in zip(factors, margins(tally), phases, strict=True):
        shares = shares * factor[rows]
        guesses = guesses * _ratio(factor * tally.sum(), times[:, None], 1.0)[rows]
    return _ratio(shares, tally[phases][:, None], guesses) * arrivals.coverage[:, None]


def for_phases(parts: Parts, arrivals: Arrivals, factors: list[Floats]) -> list[Floats]:
    """The factors for a tensor of cycles, whose phases came up more or less often than before."""
    clock = clock_of(parts.labels, parts.training.schema)
    if clock is None or clock.span(arrivals.schema) is None:
        return factors
    old = clock.memory(parts.labels, parts.training)
    periods, scaled = clock.held(parts.labels, arrivals.schema), list(factors)
    new = clock.tally(periods, clock.coverage(periods, arrivals.schema))
    for mode, before, after in zip(clock.modes, margins(old), margins(new), strict=True):
        rates = _ratio(factors[mode] * old.sum(), before[:, None], 1.0)
        scaled[mode] = rates * (after / new.sum())[:, None]
    scaled[clock.modes[0]] *= new.sum() / old.sum()
    return scaled


def margins(tally: Floats) -> list[Floats]:
    """How often each phase of each cycle came up."""
    axes = range(tally.ndim)
    return [tally.sum(axis=tuple(other for other in axes if other != axis)) for axis in axes]


def _ratio(events: Floats, times: Floats, otherwise: Floats | float) -> Floats:
    return np.where(times > 0, events / np.where(times > 0, times, 1.0), otherwise)
