"""Which bins a forecast may use, and how much each of them counts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._forecast.cycles import HOUR, bins_per_round, calendar_cycles
from poissontf._forecast.timeline import Timeline

HALF_LIVES = np.array([0.15, 1.0, 4.0, 16.0, 128.0])
"""In bins that had events. The first leaves little but the nearest bin."""

HALF_LIFE_4, HALF_LIFE_16, HALF_LIFE_128 = 2, 3, 4
"""The positions of those kernels."""

_PHASE_HALF_LIVES = np.array([0.7, 8.0])  # In rounds of a cycle.


class HeldOut(NamedTuple):
    """The bins that a forecast must not see: from the position `first` up to `end`."""

    first: int
    end: int


class Kernels:
    """Weights on the bins, which fall with their distance from the held-out bins.

    There is a kernel for each of `HALF_LIVES`, and then two for the target's phase in each cycle.

    Attributes
    ----------
    nearest
        The shortest kernel without a cycle, and that of each cycle.
    chosen
        For the families of experts that cost more: all but the longest without a cycle, and the
        longer of each cycle.
    """

    def __init__(self, timeline: Timeline, has_events: Flags) -> None:
        self._axis = timeline.axis
        self._starts = timeline.starts
        self._used = np.flatnonzero(has_events)
        cycles = calendar_cycles(self._axis, self._starts)
        self._cycles = [cycle for cycle in cycles if cycle.length > HOUR]
        self._phases = self.phases(self._starts[self._used])
        self.size = HALF_LIVES.size + _PHASE_HALF_LIVES.size * len(self._cycles)
        self.bins_per_round = bins_per_round(self._axis, cycles)
        firsts_of_cycles = np.arange(HALF_LIVES.size, self.size, _PHASE_HALF_LIVES.size)
        self.nearest = np.append(0, firsts_of_cycles)
        self.chosen = np.append(np.arange(HALF_LIFE_128), firsts_of_cycles + 1)

    def phases(self, starts: Ints) -> Ints:
        """A row for each of these bins, with its phase in each cycle."""
        phases = [cycle.phases(self._axis, starts, HOUR) for cycle in self._cycles]
        return np.array(phases, np.int64).reshape(len(phases), starts.size).T

    def weights(self, held_out: HeldOut, phases: Ints) -> Floats:
        """A column for each kernel, for a target with these phases."""
        first, end = np.searchsorted(self._used, held_out)
        steps = np.append(np.arange(first)[::-1], np.arange(self._used.size - end))
        kept = np.r_[:first, end : self._used.size]
        bins = self._used[kept]
        weights = np.zeros((self._starts.size, self.size))
        weights[bins, : HALF_LIVES.size] = np.exp2(-steps[:, None] / HALF_LIVES)
        for k, cycle in enumerate(self._cycles):
            alike = bins[self._phases[kept, k] == phases[k]]
            times, is_before = self._starts[alike], alike < held_out.first
            before, after = times[is_before], times[~is_before]
            rounds = np.append(before[-1:] - before, after - after[:1]) / cycle.length
            column = HALF_LIVES.size + _PHASE_HALF_LIVES.size * k
            weights[alike, column : column + _PHASE_HALF_LIVES.size] = np.exp2(
                -rounds[:, None] / _PHASE_HALF_LIVES
            )
        return weights
