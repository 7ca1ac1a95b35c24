"""Experts that expect a combination from its reverse, or from those that differ in one label."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from poissontf._arrays import Floats, Ints
from poissontf._data import align_labels
from poissontf._forecast.shares.experts import Experts, Series, Target, evenly
from poissontf._forecast.shares.history import History
from poissontf._forecast.shares.kernels import HALF_LIFE_128, Kernels
from poissontf._forecast.terms import Factor, Rows, Term
from poissontf._kernels import as_shares
from sparse_io import is_unlabelled

_LEAST_OVERLAP = (
    0.25  # The share of two axes' labels that both must have, to hold one kind of thing.
)
_MOST_CLASSES = 32
_MOST_ENTRIES = 1 << 21  # In a table of contexts by classes.
_FEW_LABELS = 1000  # Among more, the next label cannot be learnt from the last.


def related_experts(history: History, kernels: Kernels) -> Iterator[Experts]:
    """The families that suit the history's axes."""
    order = len(history.shape)
    own = history.combinations.coords
    free_axes = range(order) if order > 2 else ()
    for axis in free_axes:
        yield SameContext(history, kernels, own, axis)
    for pair in combinations(range(order), 2):
        reverse = _reversed(history, *pair)
        if reverse is not None:
            yield Reverse(history, kernels, reverse)
            for axis in set(free_axes) - set(pair):
                yield SameContext(history, kernels, reverse, axis)
            return


class Reverse:
    """Events are answered: after a to b comes b to a."""

    def __init__(self, history: History, kernels: Kernels, reverse: Ints) -> None:
        self._rows, groups = Rows.group(reverse[(reverse >= 0).all(axis=1)])
        rows, cells = _rows_of_cells(history, reverse, groups)
        shape = len(self._rows), history.n_bins
        self._series = Series(rows, history.bins[cells], np.sqrt(history.counts[cells]), shape)
        self.prior = evenly(kernels.size)

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        shares = self._series.shares(target.kernels, self._rows.find(cells))
        return shares, self._series.masses(target.kernels)

    def term(self, target: Target, weights: Floats) -> Term:
        axes = tuple(range(self._rows.coords.shape[1]))
        values = self._series.mixed(target.kernels, weights)[:, None]
        return Term(np.ones(1), (Factor(axes, values, self._rows),))


class SameContext:
    """The labels of all axes but one, a *context*, come again with any label on that one.

    Which label follows which is learnt from the log: talks follow a visit, an answer a request. For
    that, each of the commonest labels is a class, and the rest are one more. `coords` has the
    history's combinations, or their reverses.
    """

    def __init__(self, history: History, kernels: Kernels, coords: Ints, axis: int) -> None:
        self._axis = axis
        self._size = history.shape[axis]
        self._others = [other for other in range(len(history.shape)) if other != axis]
        self._contexts, groups = Rows.group(coords[(coords >= 0).all(axis=1)][:, self._others])
        contexts, cells = _rows_of_cells(history, coords, groups)
        own = history.combinations.coords
        labels, bins = own[history.rows, axis], history.bins[cells]

        most = _MOST_CLASSES if self._size <= _FEW_LABELS else 1
        self._n_classes = max(1, min(most, self._size, _MOST_ENTRIES // len(self._contexts)))
        places = np.argsort(np.argsort(-np.bincount(labels, minlength=self._size), kind="stable"))
        classes = np.minimum(places, self._n_classes - 1)[labels[cells]]
        shape = len(self._contexts) * self._n_classes, history.n_bins
        values = np.sqrt(history.counts[cells])
        self._series = Series(contexts * self._n_classes + classes, bins, values, shape)

        # Pair each cell with the latest earlier one that has its context.
        keys = contexts.astype(np.int64) * history.n_bins + bins
        order = np.argsort(keys, kind="stable")
        wanted = self._contexts.find(own[:, self._others])[history.rows]
        latest = np.searchsorted(keys[order], wanted * history.n_bins + history.bins) - 1
        follows = (latest >= 0) & (contexts[order[latest]] == wanted)
        pairs = labels[follows] * self._n_classes + classes[order[latest[follows]]]
        shape = (self._size + 1) * self._n_classes, history.n_bins
        self._transitions = Series(pairs, history.bins[follows], np.ones(pairs.size), shape)
        self._chosen = np.append(kernels.chosen, HALF_LIFE_128)
        self.prior = evenly(self._chosen.size)

    def at(self, target: Target, cells: Ints) -> tuple[Floats, Floats]:
        kernels = target.kernels[:, self._chosen]
        contexts = self._contexts.find(cells[:, self._others])
        rows = contexts[:, None] * self._n_classes + np.arange(self._n_classes)
        shares = self._series.shares(kernels, rows.ravel()).reshape(*rows.shape, -1)
        next_labels = self._next_labels(target)[cells[:, self._axis]]
        return np.einsum("ick,ic->ik", shares, next_labels), self._series.masses(kernels)

    def term(self, target: Target, weights: Floats) -> Term:
        values = self._series.mixed(target.kernels[:, self._chosen], weights)
        contexts = Factor(tuple(self._others), values.reshape(-1, self._n_classes), self._contexts)
        labels = Factor((self._axis,), self._next_labels(target))
        return Term(np.ones(self._n_classes), (contexts, labels))

    def _next_labels(self, target: Target) -> Floats:
        """For each class, the distribution of the label that follows it."""
        counts = self._transitions.sums(target.kernels[:, HALF_LIFE_128]).reshape(
            -1, self._n_classes
        )
        usual = as_shares(np.append(target.totals[self._axis], 0.0)[:, None])
        return as_shares(counts + _MOST_CLASSES * usual)


def _reversed(history: History, first: int, second: int) -> Ints | None:
    """The combinations with two axes' labels swapped, and -1 for a label that the other lacks."""
    state, coords = history.state, history.combinations.coords
    ours, theirs = (state.labels[state.label_axes[axis]] for axis in (first, second))
    are_positions = is_unlabelled(ours) or is_unlabelled(theirs)
    if ours.dtype.kind != theirs.dtype.kind or (are_positions and len(ours) != len(theirs)):
        return None
    forth = align_labels(theirs, ours)
    if np.count_nonzero(forth >= 0) < _LEAST_OVERLAP * min(len(ours), len(theirs)):
        return None
    back = np.full(len(theirs), -1)
    back[forth[forth >= 0]] = np.flatnonzero(forth >= 0)
    reverse = coords.copy()
    reverse[:, first], reverse[:, second] = back[coords[:, second]], forth[coords[:, first]]
    return reverse if (reverse >= 0).all(axis=1).any() else None


def _rows_of_cells(history: History, coords: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The cells whose combination has whole `coords`, each after its row among their `groups`."""
    rows = np.full(len(coords), -1, history.rows.dtype)
    rows[(coords >= 0).all(axis=1)] = groups
    cells = np.flatnonzero(rows[history.rows] >= 0)
    return rows[history.rows[cells]], cells
