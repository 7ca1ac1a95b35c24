"""A time bin's total, forecast from the totals of other bins.

There are many simple candidates. Each takes a *profile*, the usual total of the bin's phase in one
cycle, and corrects it by how the nearest bins compare with their own profiles. They are averaged,
with nearly all the weight on those that were nearest the mark in the latest bins.
"""

from __future__ import annotations

from functools import cache, cached_property
from itertools import product

import numpy as np
import pandas as pd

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

_PROFILE_BINS = (4, 12)
_NEAREST_BINS = 48
_HALF_LIVES = np.array([0.25, 1.0, 3.0, 12.0])  # In bins, for the corrections.
_OFFSET = 0.5  # Of the mean total.
_TREND_LIMITS = (0.8, 1.25)
_MOST_TRIALS = 400
_BACKTEST_BINS = 60  # Unless two rounds of a cycle are more.
_LONGEST_UPSET = 2 * DAY  # Or three bins. What lasts longer is a change of level.
_UPSET_DEVIATIONS = 4.0
_POISSON_DEVIATION = 0.5  # Of the root of a count.
_LOSS_HALF_LIFE = 24  # In bins, unless a cycle is longer.
_SHARPNESS = 1.4  # The power of its loss that a candidate's weight falls by, for each trial.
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
            window = targets + 1 - lead, np.full(targets.size, size)
        else:
            window = targets, targets + 1
        candidates = self._candidates(self._starts[targets], *window, is_causal=lead > 0)
        # With the root of the error, a few holidays or bursts do not decide.
        errors = np.sqrt(np.abs(candidates - self._totals[targets, None]))
        half_life = max(_LOSS_HALF_LIFE, self.bins_per_round)
        ages = np.arange(targets.size + 1)[:, None] - 1 - np.arange(targets.size)
        recency = np.where(ages >= 0, 0.5 ** (np.maximum(ages, 0) / half_life), 0.0)
        losses = recency @ errors + _TINY
        evidence = recency.sum(axis=1, keepdims=True)
        weights = (losses.min(axis=1, keepdims=True) / losses) ** (_SHARPNESS * evidence)
        return candidates, weights / weights.sum(axis=1, keepdims=True)

    def _candidates(self, starts: Ints, before: Ints, after: Ints, is_causal: bool) -> Floats:
        """Each candidate's forecast from the bins below the position `before`, and from `after`."""
        nearest = nearest_bins(self._phases[NO_CYCLE], 0 * before, before, after, _NEAREST_BINS)
        decays = 0.5 ** (nearest.steps[:, None] / _HALF_LIVES)
        decays /= decays.sum(axis=0)
        totals = nearest.values(self._totals)
        # An upset says nothing of other bins. But a forecast can tell one only once it is over.
        ends = self._ends_of_upsets[nearest.positions]
        totals[(ends > nearest.positions) & (ends < before[:, None] if is_causal else True)] = (
            np.nan
        )
        # Added to both sides of a ratio, so that quiet bins neither inflate it nor stay at 0.
        offset = _OFFSET * np.nan_to_num(totals).mean(axis=1, keepdims=True)
        own_profiles = self._own_profiles(is_causal)
        candidates = []
        profiles = self._profiles(starts, before, after, fall_back=True)
        for cycle, length in product(profiles, range(len(_PROFILE_BINS) + 1)):
            profile = profiles[cycle][length]
            usual = nearest.values(own_profiles[cycle][length])
            usual = np.where(
                np.isnan(totals), np.nan, profile[:, None] if cycle == NO_CYCLE else usual
            )
            candidates.append(profile[:, None])
            # Square roots keep one burst from ruling the ratio.
            seen = np.sqrt(np.where(np.isnan(usual), 0.0, totals + offset)) @ decays
            expected = np.sqrt(np.nan_to_num(usual + offset)) @ decays
            ratios = ((seen + _TINY) / (expected + _TINY)) ** 2
            with_trend = ratios[:, 1:-1] * np.clip(ratios[:, 1:-1] / ratios[:, 2:], *_TREND_LIMITS)
            corrections = np.hstack([ratios, np.sqrt(ratios), with_trend])
            candidates.append(np.maximum((profile[:, None] + offset) * corrections - offset, 0.0))
        return np.hstack(candidates)

    @cached_property
    def _ends_of_upsets(self) -> Ints:
        """For each bin, the first from it on that is no part of an *upset*, such as a storm."""
        size = self._starts.size
        longest = min(max(3, _LONGEST_UPSET // self._axis.bin_length), max(2, size // 8))
        profiles = self._own_profiles(False).values()
        by_cycle = pd.DataFrame([np.sqrt(self._totals) - np.sqrt(each[-1]) for each in profiles])
        by_cycle = by_cycle.ffill().fillna(0.0)  # A lone phase takes a broader cycle's.
        errors = by_cycle.iloc[int(np.argmin(by_cycle.abs().mean(axis=1)))]
        errors = (errors - errors.rolling(2 * longest + 1, 1, center=True).median()).abs()
        deviation = max(errors.quantile(0.85, "lower"), _POISSON_DEVIATION)
        is_upset = (errors > _UPSET_DEVIATIONS * deviation).to_numpy()
        return np.minimum.accumulate(np.where(is_upset, size, np.arange(size))[::-1])[::-1]

    def _find_own_profiles(self, is_causal: bool) -> dict[Cycle, Floats]:
        """Each bin's profiles from the bins before it, or from all others."""
        positions = np.arange(self._starts.size)
        after = np.full(positions.size, positions.size) if is_causal else positions + 1
        return self._profiles(self._starts, positions, after, fall_back=False)

    def _profiles(
        self, starts: Ints, before: Ints, after: Ints, fall_back: bool
    ) -> dict[Cycle, Floats]:
        """The usual totals in each cycle: by the nearest bin of the phase, by a few and by many."""
        profiles: dict[Cycle, Floats] = {}
        for cycle, phases in self._phases.items():
            wanted = cycle.phases(self._axis, starts)
            nearest = nearest_bins(phases, wanted, before, after, max(_PROFILE_BINS))
            totals = nearest.values(self._totals)
            few, many = (without_outliers(totals[:, nearest.steps < n]) for n in _PROFILE_BINS)
            latest = row_means(few[:, :: _PROFILE_BINS[0]])
            means = row_means(few), row_means(many)
            by_length = np.array([np.where(np.isnan(latest), means[0], latest), *means])
            if fall_back:
                broader = profiles[cycle.broader] if cycle.broader else self._totals.mean()
                by_length = np.where(np.isnan(by_length), broader, by_length)
            profiles[cycle] = by_length
        return profiles
