"""The loadings of new events, with a model's other factors held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Floats, Ints
from poissontf._kernels import Mask, Pool
from poissontf._models.arrivals import Arrivals, arrive
from poissontf._models.expecting import Outlook
from poissontf._models.storage import Parts
from poissontf._models.strays import Calendar
from poissontf._solvers.poisson import solve_loadings
from sparse_io import InvalidDataError, show, warn

TRACE = 1e-7  # Of the usual smoothing: enough to give every event a rate.
_NAMED = 3


def transform(
    parts: Parts, events: Any, mode: str | int | None, start: Any, end: Any
) -> pd.DataFrame:
    """See `PoissonModel.transform`."""
    arrivals = arrive(parts, events, start, end, spared=mode)
    if (axis := arrivals.time if mode is None else arrivals.axis(mode, "mode")) is None:
        raise ValueError(
            "The model has no mode of times. Name the mode whose loadings are wanted, as in "
            f'mode="{parts.labels[-1].name}".'
        )
    if not arrivals.values.size:
        raise InvalidDataError("There are no events to find loadings for.")
    if arrivals.clock is not None:
        Calendar(parts, arrivals, arrivals.clock, events).check_ends(
            start, end, silence_counts=False
        )
    outlook = Outlook(parts, arrivals, TRACE)
    is_usable = _usable(parts, arrivals, axis, outlook.coords, outlook.values)
    coords, values = outlook.coords[is_usable], outlook.values[is_usable]
    factors = [factor / np.maximum(factor.sum(axis=0), 1e-300) for factor in outlook.factors]
    with Pool() as pool:
        mask = outlook.gaps.mask()
        loadings = live_loadings(coords, values, parts.weights, factors, axis, mask, pool)
    loadings[np.setdiff1d(outlook.coords[:, axis], coords[:, axis])] = np.nan
    columns = pd.RangeIndex(parts.weights.size, name="component")
    table = pd.DataFrame(loadings, arrivals.labels[axis], columns)
    return table if axis == arrivals.time else table.iloc[np.unique(arrivals.coords[:, axis])]


def live_loadings(
    coords: Ints,
    values: Floats,
    weights: Floats,
    factors: Sequence[Floats],
    mode: int,
    mask: Mask,
    pool: Pool,
) -> Floats:
    """Each row's events by component. A component of weight 0 means nothing, and gets none."""
    loadings, is_live = np.zeros(factors[mode].shape), weights > 0
    live = [np.ascontiguousarray(factor[:, is_live]) for factor in factors]
    loadings[:, is_live] = solve_loadings(coords, values, live, mode, mask, pool)
    return loadings


def name_labels(found: Sequence[pd.Index]) -> str:
    """The first few of some labels of each mode, for a message."""
    lists = []
    for index in found:
        if len(index):
            more = f" and {len(index) - _NAMED:,} more" if len(index) > _NAMED else ""
            lists.append(f"{index.name} {', '.join(map(show, index[:_NAMED]))}{more}")
    return "; ".join(lists)


def _usable(
    parts: Parts, arrivals: Arrivals, axis: int, coords: Ints, values: Floats
) -> NDArray[np.bool_]:
    """The cells with some label that had events in the model. Others suit all components alike.

    A time alone says too little, unless the model has no other labels.
    """
    others = [each for each in range(len(arrivals.modes)) if each not in (axis, arrivals.time)]
    schema = parts.training.schema
    named = [a for a in others if schema is None or not schema.modes[arrivals.modes[a]].is_time]
    if not named:
        return np.ones(values.size, np.bool_)
    is_usable, unknown = np.zeros(values.size, np.bool_), []
    for other in named:
        totals, labels = parts.training.marginals[arrivals.modes[other]], arrivals.labels[other]
        is_known = np.pad(totals > 0, (0, len(labels) - totals.size))[coords[:, other]]
        is_usable |= is_known
        unknown.append(labels[np.unique(coords[~is_known, other])])
    if not is_usable.any() and values.size:
        raise InvalidDataError(
            f"The model knows none of the events' labels ({name_labels(unknown)}), so it cannot "
            "tell their components. Check their spelling, or add them with update."
        )
    if any(map(len, unknown)):
        lost = values[~is_usable].sum()
        outcome = f"{lost:,.12g} events have no other label, and were left out"
        warn(
            f"Could not use the labels that the model lacks ({name_labels(unknown)}). "
            f"{outcome if lost else 'Their events went by their other labels'}."
        )
    return is_usable
