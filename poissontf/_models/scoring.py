"""New events against a model: their surprise, their likelihood and their loadings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from poissontf._analysis import combinations
from poissontf._analysis.expectation import compare
from poissontf._kernels.pool import Pool
from poissontf._kernels.values import model_values
from poissontf._models.arrivals import Arrivals, arrive
from poissontf._models.clock import label_modes
from poissontf._models.expecting import Outlook
from poissontf._models.scores import Compared, axes_of, check_scoring, score_table
from poissontf._models.storage import Parts
from poissontf._models.timing import placed
from poissontf._models.training import Ints
from poissontf._solvers.poisson.loadings import solve_loadings
from sparse_io import InvalidDataError
from sparse_io._core.errors import warn

TRACE = 1e-7  # Of the usual smoothing: enough to give every event a rate.


def score(
    parts: Parts, events: Any, by: Any, direction: str, start: Any, end: Any, dispersion: Any
) -> pd.DataFrame:
    """See `PoissonModel.score`."""
    dispersion = check_scoring(direction, dispersion)
    return score_arrivals(parts, arrive(parts, events, start, end), by, direction, dispersion)


def score_arrivals(
    parts: Parts,
    arrivals: Arrivals,
    by: Any,
    direction: str = "both",
    dispersion: float | None = None,
) -> pd.DataFrame:
    """Likewise, for events that have been read."""
    dispersion = dispersion or float(parts.training.dispersion)
    axes, outlook = axes_of(by, len(arrivals.modes), arrivals.axis), Outlook(parts, arrivals)
    _warn_of_hindsight(parts, arrivals, outlook)
    _warn_of_plain_times(parts, arrivals)
    with_empty = direction != "excess" and all(map(len, arrivals.labels))
    rows, *counts = compare(outlook.expectation(), outlook.coords, outlook.values, axes, with_empty)
    is_unseen = np.zeros(len(rows), np.bool_)
    for axis, column in zip(axes, rows.T, strict=True):
        if axis != arrivals.time:
            is_unseen |= column >= len(parts.labels[arrivals.modes[axis]])
    is_new = np.zeros(len(rows), np.bool_)
    is_new[~is_unseen] = _is_new(parts, arrivals, axes, rows[~is_unseen])
    compared = Compared(rows, counts[0], counts[1], is_new, is_unseen)
    return score_table([arrivals.labels[axis] for axis in axes], compared, dispersion, direction)


def _warn_of_hindsight(parts: Parts, arrivals: Arrivals, outlook: Outlook) -> None:
    cure = "Score events before they are added, or a data set against itself by find_anomalies."
    if (clock := arrivals.clock) is None:
        if has_totals(parts, arrivals, outlook):
            warn(f"The model was fitted to these events, so it expects their oddities. {cure}")
    elif not clock.cycles:
        used = np.flatnonzero(np.bincount(outlook.coords[:, arrivals.time]))
        if (held := used[placed(parts, arrivals, clock).rows[used] >= 0]).size:
            warn(
                f"The model already holds {held.size:,} of the scored bins (first: "
                f"{clock.labels(arrivals.starts[held])[0]}), so it expects their oddities. {cure}"
            )


def has_totals(parts: Parts, arrivals: Arrivals, outlook: Outlook) -> bool:
    """Whether each label has as many of the events as it had in the fit."""
    for axis, mode in enumerate(arrivals.modes):
        totals = np.bincount(outlook.coords[:, axis], outlook.values)
        known = parts.training.marginals[mode]
        is_cycle = axis == arrivals.time and arrivals.clock and arrivals.clock.cycles
        if not is_cycle and (
            totals.size > known.size or not np.allclose(totals, known[: totals.size])
        ):
            return False
    return bool(np.isclose(outlook.values.sum(), parts.training.total))


def _warn_of_plain_times(parts: Parts, arrivals: Arrivals) -> None:
    """Numbers that all come after the model's are most likely years."""
    if (axis := arrivals.newcomers(parts.labels)) is not None:
        known, given = parts.labels[arrivals.modes[axis]], arrivals.labels[axis]
        if given.dtype.kind in "iu" and given[len(known) :].min() > known.max():
            warn(
                f"Every event has a later {known.name!r} than the model knows. That mode holds "
                "plain labels, so almost nothing is expected of new ones. For a forecast, fit it "
                f"as a time, as in {f'{known.name}:year'!r}."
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
    outlook = Outlook(parts, arrivals := arrive(parts, events, start, end))
    _warn_of_plain_times(parts, arrivals)
    expectation, counts = outlook.expectation(), outlook.values
    means = expectation.at(outlook.coords, list(range(len(outlook.factors))))
    logs = counts * np.log(np.maximum(means, 1e-300)) - gammaln(counts + 1)
    return float(logs.sum()) - expectation.total()


def transform(parts: Parts, events: Any, mode: str | int | None) -> pd.DataFrame:
    """See `PoissonModel.transform`."""
    arrivals = arrive(parts, events, spared=mode)
    if (axis := arrivals.time if mode is None else arrivals.axis(mode, "mode")) is None:
        raise ValueError(
            "The model has no mode of times. Name the mode whose loadings are wanted, as in "
            f'mode="{parts.labels[-1].name}".'
        )
    if not arrivals.values.size:
        raise InvalidDataError("There are no events to find loadings for.")
    outlook = Outlook(parts, arrivals, TRACE)
    factors = [factor / np.maximum(factor.sum(axis=0), 1e-300) for factor in outlook.factors]
    with Pool() as pool:
        mask = outlook.gaps.mask()
        loadings = solve_loadings(outlook.coords, outlook.values, factors, axis, mask, pool)
    columns = pd.RangeIndex(parts.weights.size, name="component")
    table = pd.DataFrame(loadings, arrivals.labels[axis], columns)
    return table if axis == arrivals.time else table.iloc[np.unique(arrivals.coords[:, axis])]
