"""A time bin's total, forecast from the totals of other bins.

There are many simple candidates. Each takes a *profile*, the usual total of the bin's phase in one
cycle, and corrects it by how the nearest bins compare with their own profiles. They are averaged,
with nearly all the weight on those that were nearest the mark in the latest bins.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.special import xlogy

from poissontf._arrays import Floats, Ints
from poissontf._data import TimeAxis
from poissontf._forecast.cycles import (
    NO_CYCLE,
    Cycle,
    bins_per_round,
    calendar_cycles,
    nearest_bins,
    row_means,
    without_outliers,
)
from sparse_io import DAY

_FEW_BINS = 4
_MANY_BINS = (12, 256)  # The longest profile has as many of those as hold enough events.
_ENOUGH_EVENTS = 1000
_NEAREST_BINS = 48
_HALF_LIVES = np.array([0.25, 1.0, 3.0, 12.0])  # In bins, for the corrections.
_OFFSET = 0.5  # Of the mean total.
_FEW_EVENTS = 3.0
_TREND_LIMITS = (0.9, 1.1)
_MOST_TRIALS = 400
_BACKTEST_BINS = 60  # Unless two rounds of a cycle are more.
_LONGEST_DISRUPTION = 2 * DAY  # Or three bins. What lasts longer is a change of level.
_DISRUPTION_DEVIATIONS = 4.0
_POISSON_DEVIATION = 0.5  # Of the root of a count.
_LOSS_HALF_LIFE = 24  # In bins, unless a cycle is longer.
# For each trial, a candidate's weight falls by a power of its loss. That is lower for small totals,
# whose losses are closer to squares.
_POWERS = (0.4, 1.4)
_SMALL_TOTAL = 30.0
_TINY = 1e-12


class Level:
    """Forecasts from the `totals` of whole bins of the usual length, in events."""

    def __init__(self, axis: TimeAxis, starts: Ints, totals: Floats) -> None:
        self._axis = axis
        self._starts = starts
        self._totals = totals
        cycles = calendar_cycles(axis, starts)
        self.bins_per_round = bins_per_round(axis, cycles)
        self._phases = {cycle: cycle.phases(axis, starts) for cycle in cycles}
        enough = int(np.clip(_ENOUGH_EVENTS / (totals.mean() + _TINY), *_MANY_BINS))
        self._lengths = _FEW_BINS, _MANY_BINS[0], enough
        self._trials = cache(self._run_trials)
        self._own_profiles = cache(self._find_own_profiles)

    def forecast(self, starts: Ints, lead: int) -> Floats:
        """The totals of bins that come about `lead` bins after the last."""
        size = np.full(starts.size, self._starts.size)
        _, weights = self._trials(lead)
        return np.asarray(self._candidates(starts, size, size, is_causal=True) @ weights[-1])

    def interpolate(self, starts: Ints) -> Floats:
        """The totals of any bins, each from the others on both sides of it."""
        before = np.searchsorted(self._starts, starts)
        after = np.searchsorted(self._starts, starts, side="right")
        _, weights = self._trials(0)
        return np.asarray(self._candidates(starts, before, after, is_causal=False) @ weights[-1])

    def backtest(self, lead: int) -> tuple[Ints, Floats]:
        """The starts of the latest bins, and what was forecast for them `lead` bins before.

        A lead of 0 stands for `interpolate`.
        """
        candidates, weights = self._trials(lead)
        n_trials = len(candidates)
        known_then = np.maximum(np.arange(n_trials) + 1 - lead, 0) if lead else [n_trials]
        forecasts = (candidates * weights[known_then]).sum(axis=1)
        # The first round had nothing to go by, so it shows little of the errors to come.
        size, one_round = self._starts.size, self.bins_per_round
        count = min(
            n_trials,
            max(_BACKTEST_BINS, 2 * one_round),
            size - min(one_round + max(lead, 1), size // 2),
        )
        return self._starts[size - count :], forecasts[n_trials - count :]

    def _run_trials(self, lead: int) -> tuple[Floats, Floats]:
        """The candidates for the latest bins; and their weights after none of those, one, ..."""
        size = self._starts.size
        targets = np.arange(max(lead, size - _MOST_TRIALS), size)
        if lead:
            held_out = targets + 1 - lead, np.full(targets.size, size)
        else:
            held_out = targets, targets + 1
        candidates = self._candidates(self._starts[targets], *held_out, is_causal=lead > 0)
        errors = _losses(candidates, self._totals[targets, None], self._totals.mean())
        half_life = max(_LOSS_HALF_LIFE, self.bins_per_round)
        ages = np.arange(targets.size + 1)[:, None] - 1 - np.arange(targets.size)
        recency = np.where(ages >= 0, 0.5 ** (np.maximum(ages, 0) / half_life), 0.0)
        losses = recency @ errors + _TINY
        evidence = recency.sum(axis=1, keepdims=True)
        power = np.average(_POWERS, weights=[_SMALL_TOTAL, self._totals.mean()])
        weights = (losses.min(axis=1, keepdims=True) / losses) ** (power * evidence)
        return candidates, weights / weights.sum(axis=1, keepdims=True)

    def _candidates(self, starts: Ints, before: Ints, after: Ints, is_causal: bool) -> Floats:
        """Each candidate's forecast from the bins below the position `before`, and from `after`."""
        any_phase = np.zeros(starts.size, np.int64)
        nearest = nearest_bins(self._phases[NO_CYCLE], any_phase, before, after, _NEAREST_BINS)
        totals = nearest.values(self._totals)
        # A disruption says nothing of other bins. But a forecast can tell one only once it is over.
        ends = self._ends_of_disruptions[nearest.positions]
        is_disrupted = ends > nearest.positions
        if is_causal:
            is_disrupted &= ends < before[:, None]
        totals[is_disrupted] = np.nan

        decays = 0.5 ** (nearest.steps[:, None] / _HALF_LIVES)
        # Added to both sides of a ratio, so that quiet bins neither inflate it nor stay at 0.
        offset = _OFFSET * np.nan_to_num(row_means(totals))[:, None] + _FEW_EVENTS
        candidates = []
        for cycle, profiles in self._profiles(starts, before, after, fall_back=True).items():
            for profile, own in zip(
                profiles[:, :, None], self._own_profiles(is_causal)[cycle], strict=True
            ):
                usual = profile if cycle == NO_CYCLE else nearest.values(own)
                corrections = _corrections(totals + offset, usual + offset, decays)
                candidates += [profile, np.maximum((profile + offset) * corrections - offset, 0.0)]
        return np.hstack(candidates)

    @cached_property
    def _ends_of_disruptions(self) -> Ints:
        """For each bin, the first from it on that lies in no *disruption*, such as a storm."""
        size = self._starts.size
        longest = min(max(3, _LONGEST_DISRUPTION // self._axis.bin_length), max(2, size // 8))
        profiles = self._own_profiles(False).values()
        by_cycle = pd.DataFrame([np.sqrt(self._totals) - np.sqrt(each[-1]) for each in profiles])
        by_cycle = by_cycle.ffill().fillna(0.0)  # A lone phase takes a broader cycle's.
        errors = by_cycle.iloc[int(np.argmin(by_cycle.abs().mean(axis=1)))]
        errors = (errors - errors.rolling(2 * longest + 1, 1, center=True).median()).abs()
        deviation = max(errors.quantile(0.85, "lower"), _POISSON_DEVIATION)
        is_odd = (errors > _DISRUPTION_DEVIATIONS * deviation).to_numpy()
        return np.minimum.accumulate(np.where(is_odd, size, np.arange(size))[::-1])[::-1]

    def _find_own_profiles(self, is_causal: bool) -> dict[Cycle, Floats]:
        """Each bin's profiles from the bins before it, or from all others."""
        positions = np.arange(self._starts.size)
        after = np.full(positions.size, positions.size) if is_causal else positions + 1
        return self._profiles(self._starts, positions, after, fall_back=False)

    def _profiles(
        self, starts: Ints, before: Ints, after: Ints, fall_back: bool
    ) -> dict[Cycle, Floats]:
        """The usual totals in each cycle: by the nearest bin of the phase, and by ever more."""
        profiles: dict[Cycle, Floats] = {}
        for cycle, phases in self._phases.items():
            wanted = cycle.phases(self._axis, starts)
            nearest = nearest_bins(phases, wanted, before, after, self._lengths[-1])
            totals = nearest.values(self._totals)
            typical = [without_outliers(totals[:, nearest.steps < n]) for n in self._lengths]
            means = [row_means(each) for each in typical]
            latest = row_means(typical[0][:, nearest.steps[nearest.steps < _FEW_BINS] == 0])
            by_length = np.array([np.where(np.isnan(latest), means[0], latest), *means])
            if fall_back:
                broader = profiles[cycle.broader] if cycle.broader else self._totals.mean()
                by_length = np.where(np.isnan(by_length), broader, by_length)
            profiles[cycle] = by_length
        return profiles


def _corrections(totals: Floats, usual: Floats, decays: Floats) -> Floats:
    """How the nearest bins compare with their profiles: fully, by half, and with their trend."""
    is_known = ~np.isnan(totals + usual)
    # Square roots keep one burst from ruling a ratio.
    seen, expected = (np.sqrt(np.where(is_known, each, 0.0)) @ decays for each in (totals, usual))
    ratios = ((seen + _TINY) / (expected + _TINY)) ** 2
    faster, slower = ratios[:, 1:-1], ratios[:, 2:]
    return np.hstack([ratios, np.sqrt(ratios), faster * np.clip(faster / slower, *_TREND_LIMITS)])


def _losses(forecasts: Floats, totals: Floats, usual: float) -> Floats:
    """About the root of each error, so that a few holidays or bursts do not decide.

    Errors of a few events count by their Poisson deviance instead, or small totals would be
    forecast by their commonest value and not by their mean.
    """
    means = forecasts + _TINY
    deviances = 2 * np.maximum(xlogy(totals, totals / means) - totals + means, 0.0)
    return np.asarray((deviances * usual + _FEW_EVENTS**2) ** 0.25 - _FEW_EVENTS**0.5)
