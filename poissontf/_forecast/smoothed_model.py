"""A model's components on the axes of new events, smoothed so that every cell has some rate.

Loadings and updates start from it. For a model without times it is also all that can be expected.
"""

from __future__ import annotations

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import phase_totals
from poissontf._events import NewEvents
from poissontf._forecast.expectation import Expectation
from poissontf._forecast.predictor import Predictor
from poissontf._forecast.smoothing import Smoother
from poissontf._forecast.terms import Term
from poissontf._forecast.timeline import spanned_shares
from poissontf._forecast.unobserved import unobserved_in_bins
from poissontf._kernels import Pool
from poissontf._state import ModelState

_LEAST_OBSERVED = 1e-6


class SmoothedModel:
    """A CP model of the means of new events, with a factor for each of their axes.

    `strength` is a factor on the usual smoothing.

    Attributes
    ----------
    weights, factors
        The factor of the time axis has the usual events of a bin, and leaves the weights at 1. All
        other columns sum to about 1.
    unobserved
        The model's unobserved cells on these axes.
    coords, values
        The events outside those.
    """

    def __init__(self, state: ModelState, new: NewEvents, strength: float = 1.0) -> None:
        training = state.training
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
            size = len(new.labels[axis])
            if axis == new.time:
                self.factors.append(np.tile(weights / state.held_bins.size, (size, 1)))
            else:
                self.factors.append(smoother.smooth(means[mode], training.marginals[mode], size))
        self.weights = weights if new.time is None else np.ones(weights.size)
        labels = new.labels_by_mode(state)
        if new.time is None:
            _rescale_phases(state, new, self.factors)
            self.unobserved = training.unobserved.cells(labels, training.exposure)
        else:
            self.unobserved = unobserved_in_bins(state, labels, new.starts, new.modes)
        is_observed = ~self.unobserved.covers(new.coords)
        self.coords = new.coords[is_observed]
        self.values = new.values[is_observed]

    def expectation(self) -> Expectation:
        """The expected counts of cells and totals."""
        return Expectation([Term.of_cp(self.weights, self.factors)], self.unobserved)


def _rescale_phases(state: ModelState, new: NewEvents, factors: list[Floats]) -> None:
    """Adapt the factors, in place, to a tensor whose phases came up more or less often."""
    axis = state.time_axis
    if axis is None or axis.event_span(new.schema) is None:
        return
    periods = axis.bins_of(state.labels, new.schema)
    timeline = Predictor.of(state).timeline
    before = timeline.bin_weights
    recorded = axis.coverage(periods, new.schema) * spanned_shares(axis, periods, new.schema)
    after = axis.count_phases(periods, recorded * timeline.scales_of(periods))
    for mode, old, times in zip(axis.modes, phase_totals(before), phase_totals(after), strict=True):
        rates = _ratio(factors[mode] * before.sum(), old[:, None], 1.0)
        factors[mode] = rates * (times / after.sum())[:, None]
    factors[axis.modes[0]] *= after.sum() / before.sum()


def _ratio(events: Floats, times: Floats, otherwise: Floats | float) -> Floats:
    return np.where(times > 0, events / np.where(times > 0, times, 1.0), otherwise)
