"""The events that a model expects of each component in the time bins of new events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf.analysis.forecast import forecast, neighbours, towards, usual_loading
from poissontf.models.arrivals import Arrivals
from poissontf.models.clock import Clock, clock_of
from poissontf.models.storage import Parts
from poissontf.models.training import Floats, Ints

_WHOLE = 0.8  # An end bin is partial if it has less of its time, and less of its usual events.


def usual(exposure: Floats) -> float:
    """The exposure of a label that comes later."""
    return float(np.median(exposure[exposure > 0]))


def of_bins(
    parts: Parts,
    arrivals: Arrivals,
    clock: Clock,
    fitted: Floats,
    is_observed: NDArray[np.bool_],
    seen: Floats,
    amount: Floats,
) -> Floats:
    """A bin that the model holds has its own loading, and any other a forecast."""
    training, starts, coverage = parts.training, arrivals.starts, arrivals.coverage.copy()
    held, span = clock.held(parts.labels, training.schema), clock.span(training.schema)
    rates, is_usable = fitted, is_observed.copy()
    if training.exposure and (exposure := training.exposure[clock.modes[0]]) is not None:
        rates = fitted * (usual(exposure) / np.where(is_observed, exposure, 1.0))[:, None]

    def foreseen(starts: Ints) -> Floats:
        nearby = neighbours(held[is_usable], starts, clock.grain, clock.zone)
        return forecast(rates[is_usable], seen[is_usable], nearby, amount)

    rows = pd.Index(held).get_indexer(pd.Index(starts))
    if span is not None and held.size > 1:
        ends = held[[0, -1]]
        widths = clock.following(ends) - ends
        covered = np.array([1 - (span[0] - ends[0]) / widths[0], (span[1] - ends[1]) / widths[1]])
        # A time at the very start of its bin may be a date, which stands for all of it.
        for row in np.array([0, held.size - 1])[(covered > 0) & (covered < _WHOLE)]:
            is_usable[row] &= rates[row].sum() >= _WHOLE * foreseen(held[[row]]).sum()
        later = clock.span(arrivals.schema)
        if later is not None and later[0] > span[1] and rows[0] == held.size - 1:
            rows[0], coverage[0] = -1, min(coverage[0], 1 - covered[1])  # The rest of the last bin.
    loadings = towards(fitted[rows], usual_loading(fitted, seen), amount)
    loadings[rows < 0] = foreseen(starts[rows < 0])
    return loadings * coverage[:, None]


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
    new, scaled = clock.tally(clock.held(parts.labels, arrivals.schema)), list(factors)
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
