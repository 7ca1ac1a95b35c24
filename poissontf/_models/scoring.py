"""New events against a model: their surprise and their likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from poissontf._analysis import combinations
from poissontf._analysis.expectation import compare
from poissontf._analysis.folds import Counts
from poissontf._arrays import Ints
from poissontf._kernels import Pool, model_values
from poissontf._models.arrivals import Arrivals, arrive
from poissontf._models.clock import label_modes
from poissontf._models.expecting import Outlook
from poissontf._models.held_out import out_of_sample
from poissontf._models.scores import Compared, axes_of, check_scoring, score_table
from poissontf._models.self_scoring import against_itself, novelties
from poissontf._models.storage import Parts
from poissontf._models.strays import Calendar
from sparse_io import InvalidDataError

_YEARS = range(1600, 2200)


def score(
    parts: Parts, events: Any, by: Any, direction: str, start: Any, end: Any, dispersion: Any
) -> pd.DataFrame:
    """See `PoissonModel.score`."""
    dispersion = check_scoring(direction, dispersion)
    arrivals = arrive(parts, events, start, end)
    check_times(parts, arrivals, events, start, end, silence_counts=direction != "excess")
    return score_arrivals(parts, arrivals, by, direction, dispersion)


def check_times(
    parts: Parts, arrivals: Arrivals, events: Any, start: Any, end: Any, silence_counts: bool = True
) -> None:
    """Refuse events whose times would give false scores."""
    if arrivals.clock is None:
        _refuse_plain_years(parts, arrivals)
    else:
        Calendar(parts, arrivals, arrivals.clock, events).check_ends(
            start, end, silence_counts=silence_counts
        )


def has_seen(parts: Parts, arrivals: Arrivals) -> bool:
    """Whether the model holds some of the events' bins or, without times, these very events."""
    if (clock := arrivals.clock) is None:
        return _are_own_events(parts, arrivals, Outlook(parts, arrivals))
    return bool(np.isin(arrivals.starts, clock.held(parts.labels, parts.training.schema)).any())


def score_arrivals(
    parts: Parts,
    arrivals: Arrivals,
    by: Any,
    direction: str = "both",
    dispersion: float | None = None,
) -> pd.DataFrame:
    """Likewise, for events that have been read."""
    axes = axes_of(by, len(arrivals.modes), arrivals.axis)
    labels = [arrivals.labels[axis] for axis in axes]
    with_empty = direction != "excess" and all(map(len, arrivals.labels))
    outlook, expectation, estimated = out_of_sample(parts, arrivals)
    is_own = _are_own_events(parts, arrivals, outlook)
    if is_own and not _has_other_bins(parts, arrivals):
        counts = Counts(outlook.coords, outlook.values, outlook.gaps)
        rank = int(np.count_nonzero(parts.weights))
        with Pool() as pool:
            compared, estimated = against_itself(
                counts, arrivals.labels, None, (), rank, axes, with_empty, 0, pool
            )
        return score_table(labels, compared, dispersion or estimated, direction)

    rows, observed, expected = compare(
        expectation, outlook.coords, outlook.values, axes, with_empty
    )
    is_unseen = np.zeros(len(rows), np.bool_)
    for axis, column in zip(axes, rows.T, strict=True):
        if axis != arrivals.time:
            is_unseen |= column >= len(parts.labels[arrivals.modes[axis]])
    is_new = np.zeros(len(rows), np.bool_)
    is_new[~is_unseen] = _is_new(parts, arrivals, axes, rows[~is_unseen])
    if is_own:  # The model knows all their labels, so a row is novel if no other is like it.
        modes = label_modes(parts.labels, parts.training.schema)
        label_axes = [axis for axis, mode in enumerate(arrivals.modes) if mode in modes]
        is_lone, has_lone_label = novelties(rows, observed, expected, axes, label_axes)
        is_new, is_unseen = is_new | is_lone, is_unseen | has_lone_label
    compared = Compared(rows, observed, expected, is_new, is_unseen)
    return score_table(labels, compared, dispersion or estimated, direction)


def _are_own_events(parts: Parts, arrivals: Arrivals, outlook: Outlook) -> bool:
    """Whether these are the model's events but for a few, going by the labels' totals."""
    clock, coords, values = arrivals.clock, outlook.coords, outlook.values
    if clock is not None:
        is_held = np.isin(arrivals.starts, clock.held(parts.labels, parts.training.schema))
        values = values * is_held[coords[:, arrivals.time]]
    for axis, mode in enumerate(arrivals.modes):
        known = parts.training.marginals[mode]
        if axis == arrivals.time or np.count_nonzero(known) < 2:
            continue
        totals = np.bincount(coords[:, axis], values, known.size)[: known.size]
        n_changed = np.count_nonzero(~np.isclose(totals, known, rtol=1e-9, atol=0.0))
        missing = np.maximum(known - totals, 0.0).sum()
        is_grown = not missing and values.sum() <= 1.02 * known.sum()
        is_like = n_changed <= max(1, int(np.count_nonzero(known)) // 10)
        if not (is_grown or is_like) or missing > 0.01 * known.sum():
            return False
    return bool(0.5 < values.sum() / parts.training.total < 2)


def _has_other_bins(parts: Parts, arrivals: Arrivals) -> bool:
    """Whether one of the model's bins can be judged by the others."""
    clock = arrivals.clock
    return clock is not None and clock.held(parts.labels, parts.training.schema).size > 1


def _refuse_plain_years(parts: Parts, arrivals: Arrivals) -> None:
    if (axis := arrivals.newcomers(parts.labels)) is None:
        return
    known, given = parts.labels[arrivals.modes[axis]], arrivals.labels[axis]
    are_years = given.dtype.kind in "iu" and given.min() in _YEARS and given.max() in _YEARS
    if are_years and given[len(known) :].min() > known.max():
        raise InvalidDataError(
            f"Every event has a later {known.name!r} than the model knows. That mode holds plain "
            "labels, so nothing can be expected of new ones. For a forecast, fit it as a time, as "
            f"in {f'{known.name}:year'!r}."
        )


def _is_new(parts: Parts, arrivals: Arrivals, axes: list[int], rows: Ints) -> Any:
    """By the record of combinations; failing that, those to which the model gives the rate 0."""
    columns = {arrivals.modes[axis]: k for k, axis in enumerate(axes) if axis != arrivals.time}
    modes, keys = label_modes(parts.labels, parts.training.schema), parts.training.combinations
    if keys is not None and set(modes) <= columns.keys():
        return combinations.is_new(rows[:, [columns[mode] for mode in modes]], keys)
    if len(columns) < 2:
        return False
    factors = [parts.factors[mode] for mode in columns]
    return model_values(parts.weights, factors, rows[:, list(columns.values())]) == 0


def log_likelihood(parts: Parts, events: Any, start: Any, end: Any) -> float:
    """See `PoissonModel.log_likelihood`."""
    arrivals = arrive(parts, events, start, end)
    check_times(parts, arrivals, events, start, end)
    outlook, expectation, _ = out_of_sample(parts, arrivals)
    counts = outlook.values
    means = expectation.at(outlook.coords, list(range(len(outlook.factors))))
    logs = counts * np.log(np.maximum(means, 1e-300)) - gammaln(counts + 1)
    return float(logs.sum()) - expectation.total()
