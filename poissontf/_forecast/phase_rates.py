"""The rates of a model whose times are only cycles, such as the hour of the day."""

from __future__ import annotations

from functools import reduce

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import phase_totals
from poissontf._forecast.timeline import Timeline
from poissontf._state import ModelState

_SCALING_STEPS = 100
_POWERS = np.linspace(0.0, 1.0, 5)
_TINY = 1e-200


class PhaseRates:
    """Each component's events in one period, by the period's phases.

    A fit knows nothing of how often each combination of phases came up. At a high rank it follows
    those counts, and at rank 1 only their totals by phase. So its means are divided by a blend of
    the two: the one that leaves the most regular rates, given each phase's fitted events.
    """

    def __init__(self, state: ModelState, timeline: Timeline) -> None:
        self._axis = timeline.axis
        weights, means = state.means()
        counts = timeline.bin_weights
        factors = [means[mode] + _TINY for mode in self._axis.modes]
        by_component = reduce(lambda table, factor: table[..., None, :] * factor, factors, weights)
        fitted = by_component.sum(axis=-1)
        events = phase_totals(fitted)
        regular = _scaled_to(np.full(counts.shape, weights.sum() / counts.sum()), counts, events)

        even_counts = reduce(np.multiply.outer, phase_totals(counts / counts.sum())) * counts.sum()
        best, best_rates = np.inf, regular
        for power in _POWERS if counts.ndim > 1 else _POWERS[:1]:
            divisors = even_counts ** (1 - power) * counts**power
            rates = np.divide(fitted, divisors, regular.copy(), where=counts > 0)
            rates = np.where(counts > 0, _scaled_to(rates, counts, events), regular)
            irregularity = (counts * (np.sqrt(rates) - np.sqrt(regular)) ** 2).sum()
            if irregularity < best:
                best, best_rates = irregularity, rates
        # As much irregularity as noise would give is no pattern.
        noise = (
            np.count_nonzero(counts) * state.training.unit * float(state.training.dispersion) / 4
        )
        rates = regular + (best_rates - regular) * (1 - noise / max(best, noise))
        shares = np.where(counts[..., None] > 0, by_component, weights) + _TINY * weights
        self._rates = rates[..., None] * shares / shares.sum(axis=-1, keepdims=True)

    def loadings(self, starts: Ints) -> Floats:
        """The components' events in whole periods. A phase that never came up has the mean rate."""
        return np.asarray(self._rates[self._axis.phases(starts)])


def _scaled_to(rates: Floats, counts: Floats, events: list[Floats]) -> Floats:
    """Rescale each phase's rates until they give its events: iterative proportional fitting."""
    for _ in range(_SCALING_STEPS if counts.ndim > 1 else 1):
        for cycle, wanted in enumerate(events):
            found = phase_totals(rates * counts)[cycle]
            scales = np.divide(wanted, found, np.ones(found.size), where=found > 0)
            rates = rates * scales.reshape(-1, *[1] * (counts.ndim - 1 - cycle))
    return rates
