"""How far a model's weights, loadings and clusters would change with other events like its own."""

from __future__ import annotations

import warnings
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._checks import check_flag, check_integer, check_level, check_threads
from poissontf._components.memberships import label_shares
from poissontf._components.resampling import Draw, draw_models, group_column, own_counts
from poissontf._data import find_mode
from poissontf._progress import stages
from poissontf._state import ModelState

RECURS = 0.8  # The least match score at which a component counts as found again.
_QUICK_DRAWS = 20
_QUICK_SIZE = 4_000_000  # Nonzeros times the rank.


class Bootstrap:
    """What `PoissonModel.bootstrap` found in `n` draws. Its intervals have the chance `level`.

    `group` is the column by which events were resampled, if any.

    An interval is symmetric in the square root, which evens out the spread of small and large
    counts. Its half width is Student's quantile times the draws' root mean square error.
    """

    def __init__(self, state: ModelState, level: float, group: str | None) -> None:
        self.level = level
        self.group = group
        self.n = 0
        self._state = state
        self._estimates = [state.weights, *state.factors]
        self._squared_errors = [np.zeros(each.shape) for each in self._estimates]
        self._scores: list[Floats] = []
        self._clusters = [_clusters(state, mode) for mode in range(len(state.shape))]
        self._n_with_events = [np.zeros(size) for size in state.shape]
        self._n_in_cluster = [np.zeros(size) for size in state.shape]

    @property
    def components(self) -> pd.DataFrame:
        """A row for each component: its `weight`, from `low` to `high`, and how well it recurs.

        `stability` is its mean match score with its pair in a draw, and `recurrence` the share of
        the draws in which that is at least 0.8.
        """
        low, high = self._interval(0)
        scores = np.array(self._scores)
        return pd.DataFrame(
            {
                "component": self._state.components,
                "weight": self._state.weights,
                "low": low,
                "high": high,
                "recurrence": (scores >= RECURS).mean(axis=0),
                "stability": scores.mean(axis=0),
            }
        )

    def loadings(self, mode: str | int) -> pd.DataFrame:
        """A row for each `component` and `label` of a mode: its `share`, from `low` to `high`."""
        position = find_mode(self._state.mode_names, mode)
        labels, factor = self._state.labels[position], self._state.factors[position]
        low, high = self._interval(1 + position)
        components, rows = np.indices(factor.T.shape).reshape(2, -1)
        return pd.DataFrame(
            {
                "component": self._state.components.take(components),
                "label": labels.take(rows),
                "share": factor.T.ravel(),
                "low": low.T.ravel(),
                "high": np.minimum(high, 1.0).T.ravel(),
            }
        )

    def clusters(self, mode: str | int) -> pd.DataFrame:
        """A row for each `label` with events: the `component` that has most, and its `recurrence`.

        That is the share of the draws that agree, among those in which the label has events.
        """
        position = find_mode(self._state.mode_names, mode)
        rows = np.flatnonzero(self._clusters[position] >= 0)
        n_draws = self._n_with_events[position][rows]
        return pd.DataFrame(
            {
                "label": self._state.labels[position].take(rows),
                "component": self._state.components.take(self._clusters[position][rows]),
                "recurrence": self._n_in_cluster[position][rows]
                / np.where(n_draws, n_draws, np.nan),
            }
        )

    def __repr__(self) -> str:
        table = self.components.to_string(index=False)
        return f"<Bootstrap n={self.n}, level={self.level:g}>\n{table}"

    def _add(self, draw: Draw) -> None:
        self.n += 1
        self._scores.append(draw.scores)
        drawn = draw.model.weights, *draw.model.factors
        for errors, ours, theirs in zip(self._squared_errors, self._estimates, drawn, strict=True):
            errors += np.square(np.sqrt(theirs) - np.sqrt(ours))
        for mode, clusters in enumerate(self._clusters):
            found = _clusters(draw.model, mode)
            self._n_with_events[mode] += found >= 0
            self._n_in_cluster[mode] += found == clusters

    def _interval(self, position: int) -> tuple[Floats, Floats]:
        from scipy.special import stdtrit

        estimate, errors = self._estimates[position], self._squared_errors[position]
        roots, half = (
            np.sqrt(estimate),
            stdtrit(self.n, (1 + self.level) / 2) * np.sqrt(errors / self.n),
        )
        low, high = np.maximum(roots - half, 0.0) ** 2, (roots + half) ** 2
        return np.minimum(low, estimate), np.maximum(high, estimate)  # Despite rounding.


def bootstrap(
    state: ModelState,
    events: Any,
    n: int,
    level: float = 0.9,
    group: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """See `PoissonModel.bootstrap`."""
    n = check_integer("n", n, 2)
    level = check_level(level)
    running = check_integer("seed", seed, 0), check_threads(threads)
    group = group_column(state, group)
    draws = draw_models(state, own_counts(state, events, group), *running)
    found = Bootstrap(state, level, group)
    with stages(check_flag("progress", progress)) as show_stage:
        for draw in islice(draws, n):
            found._add(draw)
            show_stage(f"{found.n} of {n} draws")
    return found


def bootstrap_for_report(state: ModelState, events: Any, given: Any) -> Bootstrap | None:
    """The `given` one, or one of so many draws. By default a small one, if that is quick."""
    if isinstance(given, Bootstrap):
        if not np.array_equal(given._state.weights, state.weights):
            raise ValueError("bootstrap is that of another model. Call this model's bootstrap().")
        return given
    if given is not None:
        n = 0 if given is False else check_integer("bootstrap", given, 0)
        if n and events is None:
            raise ValueError("bootstrap needs the events that were fitted. Give those too.")
        return bootstrap(state, events, n) if n else None
    if events is None or state.training.nnz * state.weights.size > _QUICK_SIZE:
        return None
    with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # They are other events.
        return bootstrap(state, events, _QUICK_DRAWS, progress=False)
    return None


def _clusters(state: ModelState, mode: int) -> Ints:
    """The component with most of each label's events, or -1."""
    shares = label_shares(state, mode)
    return np.where(np.isnan(shares[:, 0]), -1, shares.argmax(axis=1))
