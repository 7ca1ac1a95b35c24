"""Experts that expect the model's components to go on, each with its loadings under a kernel.

A fit has seen the very bins on which the experts' weights are learnt. But its counts can be divided
among the components, and so the factors can be formed again without some bins.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._forecast.shares.experts import TINY, Target, evenly, products
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HeldOut, Kernels
from poissontf._forecast.shares.mixing import Trial, learn_weights
from poissontf._forecast.terms import Term

_LEAST_WEIGHT = 1e-4  # Bins that a kernel gives less are passed over.
_ROUNDING = 1e-12
_TRIALS = 24


class _Components(ABC):
    """`loadings` has each component's observed events in each bin."""

    def __init__(self, history: History, loadings: Floats) -> None:
        self._history = history
        self._loadings = loadings
        self._latest: tuple[tuple[HeldOut, bool], list[Floats]] | None = None

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        shares, masses = products(self._factors(target), cells)
        weights = self._weights(target)
        return shares @ weights, (masses * self._history.observed) @ weights

    def term(self, target: Target, weights: Floats) -> Term:
        return Term.of_cp(self._weights(target) @ weights, self._factors(target))

    def _weights(self, target: Target) -> Floats:
        """The components' weights, with a column for each expert."""
        return self._as_weights(self._loadings.T @ target.kernels)

    def _as_weights(self, events: Floats) -> Floats:
        shares = events / (events.sum(axis=0) + TINY)
        return np.asarray(shares / self._history.observed[:, None])

    def _factors(self, target: Target) -> list[Floats]:
        """The factors depend on the held-out bins alone, which many targets in a row may share."""
        key, latest = (target.held_out, target.is_incremental), self._latest
        if latest is None or latest[0] != key:
            factors = [np.pad(factor, ((0, 1), (0, 0))) for factor in self._form_factors(target)]
            latest = self._latest = key, factors
        return latest[1]

    @abstractmethod
    def _form_factors(self, target: Target) -> list[Floats]: ...


class RecentComponents(_Components):
    """The components, with factors from the remembered counts, up to a `cap`, under one kernel."""

    def __init__(self, history: History, kernels: Kernels, kernel: int, cap: float) -> None:
        all_cells = history.cells_in(0, history.n_bins)
        by_bin = history.attributed(all_cells, np.minimum(history.counts[all_cells], cap))[-1]
        super().__init__(history, by_bin)
        self._kernel = kernel
        self._cap = cap
        self._earlier = np.zeros(history.n_bins), [0 * factor for factor in history.factors]
        self.prior = evenly(kernels.size)

    def _form_factors(self, target: Target) -> list[Floats]:
        """The kernel of a later target is mostly that of the last one, decayed. So are its sums."""
        history, weights = self._history, target.kernels[:, self._kernel]
        earlier, sums = self._earlier
        peak = earlier.argmax()
        decay = weights[peak] if target.is_incremental and earlier[peak] > 0 else 0.0
        if (weights < decay * earlier - _ROUNDING).any():
            decay = 0.0
        added = weights - decay * earlier
        bins = np.flatnonzero(added > _LEAST_WEIGHT)
        cells = history.cells_in(bins[0], bins[-1] + 1) if bins.size else bins
        values = np.minimum(history.counts[cells], self._cap) * added[history.bins[cells]].clip(0)
        sums = [
            decay * old + new
            for old, new in zip(sums, history.attributed(cells, values), strict=False)
        ]
        self._earlier = weights, sums
        return [events / (events.sum(axis=0) + TINY) for events in sums]


class FittedComponents(_Components):
    """The components as they were fitted, less the remembered bursts and held-out cells.

    These experts need no memory: their prior is learnt by forecasting the fitted loadings.
    """

    def __init__(self, history: History, kernels: Kernels) -> None:
        timeline = history.timeline
        self._bin_weights = (
            np.ones(history.n_bins) if timeline.axis.cycles else timeline.bin_weights
        )
        cells = history.burst_cells
        bursts = history.attributed(cells, history.bursts)[-1]
        super().__init__(history, np.maximum(history.loadings * history.observed - bursts, 0.0))
        self._whole = self._bin_weights @ history.loadings + TINY
        self._events = self._without(
            [factor * self._whole for factor in history.factors], cells, history.bursts
        )
        self.prior = np.ones(1) if timeline.axis.cycles else self._learn_prior(kernels)

    def _weights(self, target: Target) -> Floats:
        rates = self._history.phase_rates
        if rates is None:
            return super()._weights(target)
        events = rates.loadings(np.array([target.start])) * self._history.observed
        return self._as_weights(events.T)

    def _form_factors(self, target: Target) -> list[Floats]:
        history = self._history
        cells = history.cells_in(*target.held_out)
        left = self._without(self._events, cells, history.counts[cells])
        left = [
            each * (totals > 0)[:, None] for each, totals in zip(left, target.totals, strict=True)
        ]
        factors = [events / (events.sum(axis=0) + TINY) for events in left]
        if (
            history.phase_rates is not None
        ):  # Those rates still hold the events that were taken out.
            factors[0] = left[0] / self._whole
        return factors

    def _without(self, events: list[Floats], cells: Ints, counts: Floats) -> list[Floats]:
        taken = self._history.attributed(
            cells, counts * self._bin_weights[self._history.bins[cells]]
        )
        return [np.maximum(had - lost, 0.0) for had, lost in zip(events, taken[:-1], strict=True)]

    def _learn_prior(self, kernels: Kernels) -> Floats:
        history, trials = self._history, []
        positions = np.flatnonzero(self._loadings.any(axis=1))[1:][-_TRIALS:]
        all_phases = kernels.phases(history.timeline.starts[positions])
        for position, phases in zip(positions, all_phases, strict=True):
            sums = self._loadings.T @ kernels.weights(HeldOut(position, history.n_bins), phases)
            shares = sums / (sums.sum(axis=0) + TINY)
            trials.append(Trial(self._loadings[position], shares, shares.sum(axis=0)))
        return learn_weights(trials, evenly(kernels.size))
