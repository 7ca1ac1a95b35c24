"""New events against a model: their scores and their likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from poissontf._arrays import Ints
from poissontf._data import is_new_combination, label_modes, read_by
from poissontf._events import NewEvents, count_new_events
from poissontf._forecast import (
    BinForecasts,
    Expectation,
    Expects,
    SmoothedModel,
    refuse_without_times,
)
from poissontf._kernels import Pool, model_values
from poissontf._scoring.cross_fitting import CrossFitter
from poissontf._scoring.ignoring import KIND_OF_REASON, IgnoreRules
from poissontf._scoring.in_time import TimedEvents
from poissontf._scoring.table import (
    FIGURES,
    Novelty,
    check_scoring,
    compare,
    judge_by_dispersion,
    novelty_within,
    score_table,
)
from poissontf._selection import ObservedCells
from poissontf._state import ModelState
from poissontf._wrong_dates import DateCheck
from sparse_io import InvalidDataError

_YEARS = range(1600, 2200)
# No cell is a spread or a shift, but a table that was written for incidents may name those.
_KINDS_TO_IGNORE = (*KIND_OF_REASON.values(), "spread", "shift", "open_bin", "closed")


def score(
    state: ModelState,
    events: Any,
    by: Any,
    direction: str,
    start: Any,
    end: Any,
    dispersion: Any,
    exposure: Any,
    closed: Any,
    ignore: Any,
) -> pd.DataFrame:
    """See `PoissonModel.score`."""
    dispersion = check_scoring(direction, dispersion)
    rules = read_ignore(state, ignore)
    new = count_new_events(state, events, start, end)
    check_times(state, new, silence_counts=direction != "excess")
    scorer = Scorer(state, new, exposure, closed)
    scores = scorer.table(by, direction, dispersion)
    return scores if ignore is None else scorer.without_ignored(scores, rules)


def log_likelihood(
    state: ModelState, events: Any, start: Any, end: Any, exposure: Any, closed: Any
) -> float:
    """See `PoissonModel.log_likelihood`."""
    new = count_new_events(state, events, start, end)
    check_times(state, new)
    return Scorer(state, new, exposure, closed).log_likelihood()


def read_ignore(state: ModelState, ignore: Any) -> IgnoreRules:
    """Read the argument `ignore`, whose kinds may be those of scores and of incidents."""
    names = [state.mode_names[mode] for mode in label_modes(state.labels, state.training.schema)]
    return IgnoreRules.read(ignore, names, _KINDS_TO_IGNORE)


def check_times(state: ModelState, new: NewEvents, silence_counts: bool = True) -> None:
    """Refuse events whose times would give false scores."""
    if new.time_axis is None:
        _refuse_plain_years(state, new)
    else:
        DateCheck(state, new, new.time_axis).refuse_outliers(silence_counts)


class Scorer:
    """Events that have been counted and checked, and what a model expects of them."""

    def __init__(
        self, state: ModelState, new: NewEvents, exposure: Any = None, closed: Any = None
    ) -> None:
        self._state = state
        self._new = new
        self._timed = None
        self._expects: BinForecasts | Expectation
        if new.time is None:
            refuse_without_times(exposure=exposure, closed=closed)
            model = SmoothedModel(state, new)
            self._expects = model.expectation()
            self._cells = ObservedCells(model.coords, model.values, model.unobserved)
        else:
            self._timed = timed = TimedEvents(state, new, exposure, closed)
            self._expects = timed.forecasts
            self._cells = ObservedCells(timed.coords, timed.values, timed.forecasts.unobserved)
        self._are_own = _are_own_events(state, new, self._cells)

    @property
    def has_seen(self) -> bool:
        """Whether the model holds some of the events' bins or, without times, these very events."""
        if self._timed is None:
            return self._are_own
        return bool(np.isin(self._new.starts, self._state.held_bins).any())

    def log_likelihood(self) -> float:
        """The Poisson log-likelihood."""
        coords, counts, *_ = self._cells
        means = np.maximum(self._expects.at_cells(coords), 1e-300)
        return float((counts * np.log(means) - gammaln(counts + 1)).sum()) - self._expects.total()

    def table(
        self, by: Any, direction: str = "both", dispersion: float | None = None
    ) -> pd.DataFrame:
        """The table of `PoissonModel.score`."""
        state, new, timed = self._state, self._new, self._timed
        axes = list(range(len(new.modes)))
        if by is not None:
            axes = read_by(by, lambda name: new.find_axis(name, "by"))
        with_empty = direction != "excess" and all(map(len, new.labels))
        has_no_other_bins = self._are_own and state.held_bins.size <= 1
        if timed is not None and not has_no_other_bins:
            comparison = timed.compare(axes, with_empty)
            judgement = timed.judge(comparison, axes, dispersion)
        else:
            expects, estimated = self._untimed_expectations(axes)
            comparison = compare(expects, self._cells.coords, self._cells.values, axes, with_empty)
            _, observed, expected = comparison
            judgement = judge_by_dispersion(observed, expected, dispersion or estimated)
        novelty = _novelty(state, new, axes, comparison.rows)
        if self._are_own:  # The model knows all their labels, so only the other rows can tell.
            modes = label_modes(state.labels, state.training.schema)
            label_axes = [axis for axis, mode in enumerate(new.modes) if mode in modes]
            within = novelty_within(comparison, axes, label_axes)
            novelty = Novelty(*map(np.logical_or, novelty, within))
        labels = [new.labels[axis] for axis in axes]
        return score_table(labels, comparison, novelty, judgement, direction)

    def without_ignored(self, scores: pd.DataFrame, rules: IgnoreRules) -> pd.DataFrame:
        """Drop the rows that a rule matches. A total over time counts as in the last bin."""
        new = self._new
        labels = scores.iloc[:, : -len(FIGURES)].rename(
            columns={f"{name}_": name for name in FIGURES}
        )
        starts = None
        if new.time is not None:
            bins = new.labels[new.time]
            starts = pd.DatetimeIndex(labels.get(bins.name, bins[-1:].repeat(len(scores))))
        is_ignored = rules.matches(labels, scores["reason"].tolist(), starts)
        kept = scores[~is_ignored].reset_index(drop=True)
        kept.attrs["ignored"] = int(is_ignored.sum())
        return kept

    def _untimed_expectations(self, axes: list[int]) -> tuple[Expects, float]:
        """The model's, with its dispersion. Its own events need models that have not seen them."""
        if not self._are_own:
            return self._expects, float(self._state.training.dispersion)
        with Pool() as pool:
            fitter = CrossFitter(int(np.count_nonzero(self._state.weights)), seed=0, pool=pool)
            return fitter.expect(self._cells, axes)


def _are_own_events(state: ModelState, new: NewEvents, cells: ObservedCells) -> bool:
    """Whether these are the model's events but for a few, going by the labels' totals."""
    coords, values, *_ = cells
    if new.time_axis is not None:
        values = values * np.isin(new.starts, state.held_bins)[coords[:, new.time]]
    for axis, mode in enumerate(new.modes):
        fitted = state.training.marginals[mode]
        n_labels = int(np.count_nonzero(fitted))
        if axis == new.time or n_labels < 2:
            continue
        totals = np.bincount(coords[:, axis], values, fitted.size)[: fitted.size]
        missing = np.maximum(fitted - totals, 0.0).sum()
        n_changed = np.count_nonzero(~np.isclose(totals, fitted, rtol=1e-9, atol=0.0))
        has_grown_a_little = not missing and values.sum() <= 1.02 * fitted.sum()
        has_few_changes = n_changed <= max(1, n_labels // 10) and missing <= 0.01 * fitted.sum()
        if not (has_grown_a_little or has_few_changes):
            return False
    return bool(0.5 < values.sum() / state.training.total < 2)


def _novelty(state: ModelState, new: NewEvents, axes: list[int], rows: Ints) -> Novelty:
    """Find the rows with labels, or combinations of them, that the model has not seen."""
    column_of = {new.modes[axis]: k for k, axis in enumerate(axes) if axis != new.time}
    is_unseen = np.zeros(rows.shape, np.bool_)
    for mode, column in column_of.items():
        is_unseen[:, column] = rows[:, column] >= state.shape[mode]
    is_known = ~is_unseen.any(axis=1)
    known_rows = rows[is_known]
    is_new = np.zeros(len(rows), np.bool_)
    modes = label_modes(state.labels, state.training.schema)
    combinations = state.training.combinations
    if combinations is not None and set(modes) <= column_of.keys():
        columns = [column_of[mode] for mode in modes]
        is_new[is_known] = is_new_combination(known_rows[:, columns], combinations)
    elif len(column_of) > 1:  # Without a record, a combination is new if its fitted rate is 0.
        factors = [state.factors[mode] for mode in column_of]
        rates = model_values(state.weights, factors, known_rows[:, list(column_of.values())])
        is_new[is_known] = rates == 0
    return Novelty(is_new, is_unseen)


def _refuse_plain_years(state: ModelState, new: NewEvents) -> None:
    axis = new.axis_of_new_labels(state)
    if axis is None:
        return
    known, given = state.labels[new.modes[axis]], new.labels[axis]
    are_years = given.dtype.kind in "iu" and given.min() in _YEARS and given.max() in _YEARS
    if are_years and given[len(known) :].min() > known.max():
        raise InvalidDataError(
            f"Every event has a later {known.name!r} than the model knows. That mode holds plain "
            "labels, so nothing can be expected of new ones. For a forecast, fit it as a time, as "
            f"in {f'{known.name}:year'!r}."
        )
