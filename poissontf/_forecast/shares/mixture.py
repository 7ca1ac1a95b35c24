"""All experts, added up with the weights that did best on the log's own latest bins.

Most experts come once for each of the `kernels`. Their families are in `recurrence`, `components`,
`labels` and `related`. Each is a product of small tables, so totals and the likeliest cells are
found without listing all.
"""

from __future__ import annotations

import math

import numpy as np

from poissontf._arrays import Flags, Floats, Ints
from poissontf._forecast.shares.components import FittedComponents, RecentComponents
from poissontf._forecast.shares.experts import Experts, Target
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HALF_LIFE_4, HALF_LIFE_16, HeldOut, Kernels
from poissontf._forecast.shares.labels import AnyLabels, RecentLabels
from poissontf._forecast.shares.mixing import Trial, learn_weights
from poissontf._forecast.shares.recurrence import Recurrence, UsualPartners
from poissontf._forecast.shares.related import related_experts
from poissontf._forecast.terms import Term, merged

BOTH_SIDES = 0
"""The lead of a bin that the model holds, which is judged from both sides."""

_BLOCKS = (16, 128)  # The fewest and the most in which held bins are left out.
_BLOCK_CELLS = 1 << 21  # Each block takes a pass over the memory; so many cells in all are quick.
_TRIALS = 16
_TRIAL_SPAN = 40  # The bins that trials are spread over, unless two rounds of a cycle are more.
_TRIAL_HALF_LIFE = 12
_TRIAL_CELLS = 1500
_UNPROVEN = 0.002  # The prior weight of experts that would bias a steady log's forecast.
_SURPRISES = 0.25
_LEAST_EVIDENCE = 150.0
_ROUNDING = 1e-9


class Mixture:
    """How a bin's events divide among the combinations of labels.

    Attributes
    ----------
    n_new
        For each axis, the number of new labels that share the position beyond the model's labels.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self.kernels = kernels = Kernels(history.timeline, history.totals != 0)
        self.n_new = np.ones(len(history.shape))
        # Good and Turing's estimate of the share of events in combinations that are yet to come.
        n_single = np.count_nonzero(np.bincount(history.rows, history.counts) <= 1)
        unseen = min(n_single / (history.counts.sum() + 1), 0.5)
        families: list[tuple[Experts, float]] = [
            (AnyLabels(), _UNPROVEN + unseen),
            (FittedComponents(history, kernels), 0.4),
        ]
        if history.counts.size and history.shape:
            labels = RecentLabels(history, kernels)
            self.n_new = labels.n_new
            families += [
                (RecentComponents(history, kernels, HALF_LIFE_4, cap=1.0), _UNPROVEN),
                (RecentComponents(history, kernels, HALF_LIFE_16, cap=np.inf), 0.15),
                (Recurrence(history, kernels), 0.45),
                (UsualPartners(history, kernels), _UNPROVEN),
                (labels, _UNPROVEN),
                *((family, _UNPROVEN) for family in related_experts(history, kernels)),
            ]
        self._families = [family for family, _ in families]
        self._prior = np.concatenate([share * family.prior for family, share in families])
        self._weights: dict[int, list[Floats]] = {}

    def terms(self, target: Target, lead: int) -> list[Term]:
        """The shares of a bin, up to a common factor."""
        by_family = zip(self._families, self._learnt_weights(lead), strict=True)
        return merged([family.term(target, weights) for family, weights in by_family])

    def held_out(self, position: int, lead: int) -> HeldOut:
        """The bins that a forecast of one of the model's own does not see.

        A held bin is left out with a block of others, if each by itself would take too long.
        """
        n_bins = self._history.n_bins
        if lead != BOTH_SIDES:
            return HeldOut(position + 1 - lead, n_bins)
        n_blocks = np.clip(_BLOCK_CELLS // (self._history.counts.size + 1), *_BLOCKS)
        size = math.ceil(n_bins / n_blocks)
        first = position - position % size
        return HeldOut(first, first + size)

    def trial_bins(self, is_usable: Flags, lead: int, count: int) -> Ints:
        """Choose remembered bins that can be forecast from others: the latest, then ever fewer."""
        history = self._history
        if not history.bins.size:
            return np.zeros(0, np.int64)
        positions = np.flatnonzero(is_usable & history.is_remembered)
        first, last = history.bins.min(), history.bins.max()
        if lead != BOTH_SIDES:
            positions = positions[positions - lead >= first]
        elif self.held_out(first, lead) == self.held_out(last, lead):
            positions = positions[:0]
        span = max(_TRIAL_SPAN, 2 * self.kernels.bins_per_round)
        ages = np.maximum(np.geomspace(1, span, count).round().astype(int) - 1, np.arange(count))
        return np.asarray(positions[::-1][ages[ages < positions.size]])

    def target(self, start: int, held_out: HeldOut, is_incremental: bool) -> Target:
        """Describe a bin to forecast."""
        history, training = self._history, self._history.state.training
        cells = history.cells_in(*held_out)
        totals = []
        for mode, labels in zip(history.state.label_axes, history.coords(cells).T, strict=False):
            whole = training.marginals[mode] / training.unit
            left = whole - np.bincount(labels, history.whole_counts(cells), whole.size)
            totals.append(np.where(left > _ROUNDING * whole, left, 0.0))
        phases = self.kernels.phases(np.array([start]))[0]
        return Target(
            start, held_out, self.kernels.weights(held_out, phases), totals, is_incremental
        )

    def _learnt_weights(self, lead: int) -> list[Floats]:
        if lead not in self._weights:
            trials = self._trials(lead)
            weights = learn_weights(trials, self._prior)
            evidence = _LEAST_EVIDENCE + sum(trial.counts.sum() for trial in trials)
            # However well the others did, the next event may be one that none of them foresees.
            weights[0] += _SURPRISES / evidence
            sizes = [family.prior.size for family in self._families]
            self._weights[lead] = np.split(weights, np.cumsum(sizes)[:-1])
        return self._weights[lead]

    def _trials(self, lead: int) -> list[Trial]:
        """Forecast some of the model's own bins as if they were still to come."""
        history = self._history
        positions = self.trial_bins(history.has_cells, lead, _TRIALS)
        cells_by_bin = [history.cells_in(position, position + 1) for position in positions]
        usual_size = np.median([cells.size for cells in cells_by_bin] or [0])
        trials: list[Trial] = []
        for age, cells in reversed(list(enumerate(cells_by_bin))):  # In order of time is quickest.
            position = positions[age]
            counts = history.whole_counts(cells)
            # A bin counts as no more than a usual one, and as less if a few cells hold most of it.
            evenness = counts.mean() / np.sqrt((counts**2).mean())
            weight = min(cells.size, usual_size) * evenness * 0.5 ** (age / _TRIAL_HALF_LIFE)
            if cells.size > _TRIAL_CELLS:
                cells, counts = _sample(cells, counts)
            held_out = self.held_out(position, lead)
            target = self.target(history.timeline.starts[position], held_out, bool(trials))
            coords = history.coords(cells)[:, :-1]
            shares, masses = zip(*(each.at(target, coords) for each in self._families), strict=True)
            counts = counts * (weight / counts.sum())
            trials.append(Trial(counts, np.hstack(shares), np.hstack(masses)))
        return trials


def _sample(cells: Ints, counts: Floats) -> tuple[Ints, Floats]:
    """The cells of evenly spaced events, with the number of those in each."""
    events = (np.arange(_TRIAL_CELLS) + 0.5) * counts.sum() / _TRIAL_CELLS
    chosen, times = np.unique(np.searchsorted(np.cumsum(counts), events), return_counts=True)
    return cells[chosen], times.astype(np.float64)
