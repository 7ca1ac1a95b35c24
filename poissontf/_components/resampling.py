"""A model fitted again to many draws from its own events."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import Counts, Groups, Start, check_group, group_members, penalties_on_record
from poissontf._events import count_with_columns
from poissontf._selection import pair_components
from poissontf._solvers.common import IMPORTED, UPDATED, Options
from poissontf._state import ModelState
from sparse_io import DataWarning, InvalidDataError, SparseTensor, plural

_SHRINKAGE = 0.2  # Of a start, so that labels are free to change their components.
_MOST_SWEEPS = 300
_TOL = 1e-3
_LEAST_GROUPS = 5


class Draw(NamedTuple):
    """A draw's model, with its components in the order of those that they are paired with."""

    model: ModelState
    scores: Floats


def group_column(state: ModelState, group: Any) -> str | None:
    """The column that an argument `group` means: by default the fit's, and none for False."""
    if group is None:
        return state.training.options.get("group")
    return None if group is False else check_group(group)


def own_counts(state: ModelState, events: Any, group: str | None) -> Counts:
    """Count events as they were for a model's fit, and refuse any others."""
    if state.info.method in (IMPORTED, UPDATED):
        raise ValueError(
            "The bootstrap repeats a fit, and this model was imported or updated. Fit all of its "
            "events first, with init=model."
        )
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The fit gave them.
        columns = [] if group is None else [group]
        coords, codes, labels, values = count_with_columns(state, events, columns)
    is_kept = np.asarray((coords >= 0).all(axis=1))
    is_kept[is_kept] = ~state.unobserved_cells().covers(coords[is_kept])
    coords, codes, values = coords[is_kept], codes[is_kept], values[is_kept]
    X = SparseTensor(coords, values, state.shape, state.labels, state.mode_names)
    X._events = state.training.schema
    counts = Counts(X, state.training.unobserved, state.training.exposure)
    if not all(map(np.allclose, counts.marginals(), state.training.marginals)):
        raise InvalidDataError(
            "These are not the events that were fitted, as their labels' totals differ "
            f"({counts.total():,.12g} in all, where the fit had {state.training.total:,.12g}). "
            "Give the bootstrap the fit's own events."
        )
    counts.penalties = penalties_on_record(state.training.options, state.mode_names, state.factors)
    if group is not None:
        members = group_members(codes[:, 0], labels[0])
        counts.groups = Groups.within(X.coords, coords, members, values)
        if counts.groups.size < _LEAST_GROUPS:
            raise InvalidDataError(
                f"{group!r} has {plural(counts.groups.size, 'group')}, and resampling them needs "
                f"{_LEAST_GROUPS}. Name a finer column, or give group=False."
            )
    return counts


def draw_models(
    state: ModelState, counts: Counts, seed: int, threads: int | None
) -> Iterator[Draw]:
    """Resample the counts again and again, and fit each draw by one descent from near the model."""
    start = _shrunk(state)
    options = Options(tol=_TOL, max_iter=_MOST_SWEEPS, search=0, threads=threads)
    rng = np.random.default_rng([seed, 5])
    while True:
        drawn = _resampled(counts, state, rng)
        weights, factors, _ = drawn.solve(state.weights.size, options, start)
        _, order, scores = pair_components(state.factors, factors)
        model = replace(
            state,
            weights=weights[order],
            factors=tuple(factor[:, order] for factor in factors),
            training=replace(state.training, marginals=drawn.marginals()),
        )
        yield Draw(model, scores)


def _resampled(counts: Counts, state: ModelState, rng: np.random.Generator) -> Counts:
    """Take each group a Poisson number of times. Without groups, take so each burst of events.

    A burst has as many events as a count's variance is times its mean.
    """
    X = counts.tensor
    values: Floats = np.zeros(0)
    while not values.any():
        if counts.groups is not None:
            values = counts.groups.weighted(rng.poisson(1.0, counts.groups.size).astype(np.float64))
        else:
            burst = max(
                state.training.unit * float(state.training.dispersion), X.values.max() / 1e15
            )
            values = np.asarray(burst * rng.poisson(X.values / burst), np.float64)
    drawn = SparseTensor(X.coords, values, X.shape, X.labels, X.mode_names)
    drawn._events = X._schema
    return counts.with_tensor(drawn)


def _shrunk(state: ModelState) -> Start:
    """The model with each column drawn towards the mean of its mode's columns."""
    shares = state.weights / state.weights.sum()
    means = [np.einsum("ir,r->i", factor, shares)[:, None] for factor in state.factors]
    pairs = zip(state.factors, means, strict=True)
    return state.weights, [(1 - _SHRINKAGE) * factor + _SHRINKAGE * mean for factor, mean in pairs]
