"""The bootstrap: a model fitted again to many draws from its own events."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from poissontf._arrays import Floats
from poissontf._data import Counts, Groups, Start, penalties_on_record
from poissontf._events import count_with_columns
from poissontf._kernels import Singles
from poissontf._progress import stages
from poissontf._selection.matching import pair_components
from poissontf._solvers.common import IMPORTED, UPDATED, Options
from poissontf._state import ModelState
from sparse_io import InvalidDataError, SparseTensor, memory_limit

_SHRINKAGE = 0.2  # Of a start, so that labels are free to change their components.
_MOST_SWEEPS = 300
_TOL = 1e-3


class Draws(NamedTuple):
    """Each draw's model, with its components in the order of those that they are paired with.

    The draws are the first axis of all arrays. `scores` are those of the pairs.
    """

    weights: Floats
    factors: list[Singles]
    scores: Floats


def own_counts(state: ModelState, events: Any, group: str | None) -> Counts:
    """Count events as they were for a model's fit, and refuse any others."""
    if state.info.method in (IMPORTED, UPDATED):
        raise ValueError(
            "The bootstrap repeats a fit, and this model was imported or updated. Fit all of its "
            "events first, with init=model."
        )
    coords, codes, _, values = count_with_columns(state, events, [] if group is None else [group])
    is_kept = (coords >= 0).all(axis=1)
    is_kept[is_kept] = ~state.unobserved_cells().covers(coords[is_kept])
    coords, codes, values = coords[is_kept], codes[is_kept], values[is_kept]
    X = SparseTensor(coords, values, state.shape, state.labels, state.mode_names)
    X._events = state.training.schema
    counts = Counts(X, state.training.unobserved, state.training.exposure)
    if not all(map(np.allclose, counts.marginals(), state.training.marginals)):
        raise InvalidDataError(
            f"These are not the events that were fitted: they have {counts.total():,.12g} on the "
            f"model's labels, and the fit had {state.training.total:,.12g}, in other cells. Give "
            "the bootstrap the fit's own events."
        )
    counts.penalties = penalties_on_record(state.training.options, state.mode_names, state.factors)
    if group is not None:
        counts.groups = Groups.within(X.coords, coords, codes[:, 0], values)
    return counts


def draw_models(
    state: ModelState, counts: Counts, n: int, seed: int, threads: int | None, progress: bool | None
) -> Draws:
    """Resample the counts `n` times, and fit each by one descent from near the model."""
    rank = state.weights.size
    n_bytes, limit = 4 * n * rank * sum(state.shape), memory_limit()
    if limit and n_bytes > limit / 2:
        raise ValueError(f"{n:,} draws of this model need {n_bytes / 1e9:,.1f} GB. Lower n.")
    factors = [np.zeros((n, size, rank), np.float32) for size in state.shape]
    draws = Draws(np.zeros((n, rank)), factors, np.zeros((n, rank)))
    start = _shrunk(state)
    options = Options(tol=_TOL, max_iter=_MOST_SWEEPS, search=0, threads=threads)
    with stages(progress) as show_stage:
        for k in range(n):
            show_stage(f"draw {k + 1} of {n}")
            drawn = _resampled(counts, state, np.random.default_rng([seed, 5, k]))
            weights, factors_found, _ = drawn.solve(rank, options, start)
            _, order, draws.scores[k] = pair_components(state.factors, factors_found)
            draws.weights[k] = weights[order]
            for all_draws, factor in zip(draws.factors, factors_found, strict=True):
                all_draws[k] = factor[:, order]
    return draws


def _resampled(counts: Counts, state: ModelState, rng: np.random.Generator) -> Counts:
    """Take each group a Poisson number of times. Without groups, take so each burst of events.

    A burst has as many events as a count's variance is times its mean.
    """
    X, values = counts.tensor, np.zeros(0)
    while not values.any():
        if counts.groups is not None:
            values = counts.groups.weighted(rng.poisson(1.0, counts.groups.size).astype(np.float64))
        else:
            burst = max(
                state.training.unit * float(state.training.dispersion), X.values.max() / 1e15
            )
            values = burst * rng.poisson(X.values / burst)
    drawn = SparseTensor(X.coords, values, X.shape, X.labels, X.mode_names)
    drawn._events = X._schema
    return counts.with_tensor(drawn)


def _shrunk(state: ModelState) -> Start:
    """The model with each column drawn towards the mean of its mode's columns."""
    shares = state.weights / state.weights.sum()
    means = [np.einsum("ir,r->i", factor, shares)[:, None] for factor in state.factors]
    pairs = zip(state.factors, means, strict=True)
    return state.weights, [(1 - _SHRINKAGE) * factor + _SHRINKAGE * mean for factor, mean in pairs]
