"""The predictive model: what to expect of any time bin, and how far off that may be.

A bin's expected counts are its total, from `Level`, times its `BalancedShares`. Each part is
learnt when it is first needed, for each *lead*: how many bins ahead it has to see.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._data import Memory, TimeAxis
from poissontf._forecast.level import Level
from poissontf._forecast.shares.balance import BalancedShares
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HeldOut
from poissontf._forecast.shares.mixture import BOTH_SIDES, Mixture
from poissontf._forecast.spread.counts import Spread
from poissontf._forecast.spread.learning import find_incidents, learn_spread
from poissontf._forecast.spread.trials import N_TRIALS, Trials, forecast_past_rows
from poissontf._forecast.terms import Axes
from poissontf._forecast.timeline import NEARLY_WHOLE, Timeline
from poissontf._state import ModelState
from sparse_io import DAY, WEEK

_LONGEST_LEAD = 64
_LEAST_VISIBLE = 0.2
_ENOUGH_ROUNDS = 3
_ROUNDS = {"hour_of_day": DAY, "day_of_week": WEEK, "month_of_year": 365 * DAY}
_ASSUMED_RELATIVE_VARIANCE = 0.1

_PREDICTORS: WeakKeyDictionary[ModelState, Predictor] = WeakKeyDictionary()


class Predictor:
    """Forecasts for a model with times. `memory` may hold more than the model's own."""

    def __init__(self, state: ModelState, axis: TimeAxis, memory: Memory | None) -> None:
        self.state = state
        self.axis = axis
        self.memory = memory
        self.timeline = Timeline(state, axis, memory)
        # A bin of a kind that has always been empty may still get an event.
        self.least_total = 0.5 * state.training.unit / self.timeline.starts.size
        self._spreads: dict[tuple[int, Axes, int], Spread] = {}

    @classmethod
    def of(cls, state: ModelState) -> Predictor:
        """A model's predictor. What it has learnt lasts as long as the model."""
        if state.time_axis is None:
            raise ValueError(
                "A forecast needs a model with a mode of times. Fit one with a grain, as in "
                '"time:day"; years that are plain numbers need "year:year".'
            )
        if state not in _PREDICTORS:  # It gets a copy, so that it does not keep its own key alive.
            _PREDICTORS[state] = cls(replace(state), state.time_axis, state.training.memory)
        return _PREDICTORS[state]

    @cached_property
    def history(self) -> History:
        """The remembered cells and the components."""
        return History(self.state, self.timeline, self.memory)

    @cached_property
    def shares(self) -> BalancedShares:
        """How a bin's total divides among the combinations of labels."""
        return BalancedShares(self.history)

    @property
    def mixture(self) -> Mixture:
        """The experts behind the shares."""
        return self.shares.mixture

    def leads(self, starts: Ints) -> Ints:
        """How far ahead bins lie, rounded to a power of 2 that the log can try; or `BOTH_SIDES`."""
        held = self.timeline.starts
        whole = held[self._is_whole] if self._is_whole.any() else held
        ahead = np.maximum((starts - whole[-1]) / self.axis.bin_length, 1.0)
        longest = np.clip(whole.size // 3, 1, _LONGEST_LEAD)
        powers = np.minimum(np.log2(ahead).round(), np.floor(np.log2(longest))).astype(np.int64)
        return np.where(starts > whole[-1], 2**powers, BOTH_SIDES)

    def totals(self, starts: Ints, leads: Ints) -> Floats:
        """The events to expect in these bins, if each were whole and of the usual length."""
        totals, unit = np.zeros(starts.size), self.state.training.unit
        for lead in np.unique(leads).tolist():
            cases = leads == lead
            if self._uses_phase_rates(lead) and self.history.phase_rates is not None:
                loadings = self.history.phase_rates.loadings(starts[cases])
                totals[cases] = loadings @ self.history.observed / unit
            elif lead == BOTH_SIDES:
                totals[cases] = self._level.interpolate(starts[cases])
            else:
                totals[cases] = self._level.forecast(starts[cases], lead)
        return np.maximum(totals * unit, self.least_total)

    def held_out(self, start: int, lead: int) -> HeldOut:
        """The model's bins that the forecast of a bin does not see."""
        held = self.timeline.starts
        if start < held[0]:
            return HeldOut(0, 0)
        if start > held[-1]:
            return HeldOut(held.size, held.size)
        return self.mixture.held_out(int(np.searchsorted(held, start)), lead)

    def spread(self, lead: int, axes: Axes, n_bins: int = 1) -> Spread:
        """The spread of the totals by some label axes, each over so many bins."""
        key = lead, axes, min(n_bins, N_TRIALS // 2)
        if key not in self._spreads:
            trials = self._trials_of_rows(lead, axes) if axes else self._trials_of_totals(lead)[1]
            learnt = learn_spread(trials.summed(key[2]))
            self._spreads[key] = learnt or self._assumed_spread(lead)
        return self._spreads[key]

    @cached_property
    def _completed_totals(self) -> tuple[Floats, Floats]:
        """`History.totals` and `History.visible`, which seldom need the history itself."""
        training = self.state.training
        if training.unobserved.blocks or (training.exposure and self.axis.cycles):
            return self.history.totals, self.history.visible
        return self.timeline.totals / training.unit, np.ones(self.timeline.starts.size)

    @cached_property
    def _is_whole(self) -> Flags:
        """The bins whose totals to go by: the whole ones, if there are any."""
        totals, visible = self._completed_totals
        is_known = ~np.isnan(totals) & (self.timeline.sizes > 0) & (visible > 0)
        is_whole = is_known & (self.timeline.recorded >= NEARLY_WHOLE) & (visible >= _LEAST_VISIBLE)
        return is_whole if is_whole.any() else is_known

    @cached_property
    def _level(self) -> Level:
        totals, _ = self._completed_totals
        whole = np.flatnonzero(self._is_whole)
        rates = totals[whole] / self.timeline.sizes[whole]
        return Level(self.axis, self.timeline.starts[whole], rates)

    def _uses_phase_rates(self, lead: int) -> bool:
        """Whether too few periods are known to learn the cycles that the model was fitted with."""
        if not self.axis.cycles:
            return False
        n_known = np.count_nonzero(self._is_whole)
        if lead == BOTH_SIDES:
            return bool(n_known <= _ENOUGH_ROUNDS)
        longest = max(_ROUNDS[cycle] for cycle in self.axis.cycles)
        return bool(n_known * self.axis.bin_length < _ENOUGH_ROUNDS * longest)

    def _trials_of_totals(self, lead: int) -> tuple[Ints, Trials]:
        """The positions of the latest whole bins, latest first, and what was forecast of them."""
        positions, forecasts = np.zeros(0, np.int64), np.zeros(0)
        if np.count_nonzero(self._is_whole) > 1:
            starts, forecasts = self._level.backtest(lead)
            positions = np.searchsorted(self.timeline.starts, starts)
        least = self.least_total / self.state.training.unit
        means = np.maximum(forecasts * self.timeline.sizes[positions], least)
        totals, _ = self._completed_totals
        return positions[::-1], Trials.of_totals(means[::-1], totals[positions][::-1])

    def _trials_of_rows(self, lead: int, axes: Axes) -> Trials:
        """Forecast the totals by some label axes in past bins whose own totals were ordinary."""
        positions, trials = self._trials_of_totals(lead)
        totals = np.zeros(self.timeline.starts.size)
        totals[positions] = (trials.means * ~find_incidents(trials))[:, 0]
        return forecast_past_rows(self.history, self.shares, totals, lead, axes)

    def _assumed_spread(self, lead: int) -> Spread:
        """The fit's dispersion, and the errors of the totals."""
        _, (_, means, counts, _) = self._trials_of_totals(lead)
        relative_variance = _ASSUMED_RELATIVE_VARIANCE
        if means.sum() > 0:
            relative_variance = (np.abs(counts - means).sum() / means.sum()) ** 2 * np.pi / 2
            relative_variance += _ASSUMED_RELATIVE_VARIANCE / (1 + means.size) ** 2
        return Spread.assumed(float(self.state.training.dispersion), relative_variance)
