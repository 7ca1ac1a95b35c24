"""A time bin's loading from those of other bins of the same phase, such as other Mondays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from poissontf._analysis.gaps import Gaps
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Pool
from sparse_io import DAY, MONTHS_PER_GRAIN, WEEK, grain_width, timebins, zones

_WINDOW, _FAR_OFF = 9, 4.0
_UNSEEN, _ENOUGH = 1e-9, 0.2  # Observed shares. Short of the latter, the usual loading fills in.
_IN_TIME = 0.2  # Of the smoothing of labels: more would lift the quiet hours too far.


def neighbours(past: Ints, targets: Ints, grain: str, zone: str | None) -> Ints:
    """For each target, the nearest other bins of its phase: positions in `past`, or -1.

    Both hold the starts of bins. Where a phase has come up too rarely, a broader one is used.
    """
    found = np.full((targets.size, _WINDOW), -1)
    is_open, times = np.ones(targets.size, np.bool_), np.concatenate([past, targets])
    ranks = np.unique(times, return_inverse=True)[1]
    for phases, least in _phases(times, grain, zone):
        groups = np.unique(phases, return_inverse=True)[1] * times.size
        keys = groups + ranks
        order = np.argsort(keys[: past.size], kind="stable")
        known, own, group = keys[order], keys[past.size :], groups[past.size :]
        first, end = np.searchsorted(known, group), np.searchsorted(known, group + times.size)
        start = np.minimum(np.searchsorted(known, own) - _WINDOW // 2, end - _WINDOW)
        window = np.maximum(start, first)[:, None] + np.arange(_WINDOW)
        chosen = order[np.minimum(window, past.size - 1)]
        is_usable = (window < end[:, None]) & (past[chosen] != targets[:, None])
        settled = is_open & (is_usable.sum(axis=1) >= least)
        found[settled] = np.where(is_usable, chosen, -1)[settled]
        is_open &= ~settled
    return found


def forecast(loadings: Floats, seen: Floats, nearby: Ints, amount: Floats) -> Floats:
    """The mean of each target's neighbours, but for those whose total is far from their median.

    So one blizzard does not lower the expectation of the weeks around it. A loading counts by
    `seen`, the share of it that was observed.
    """
    usual, has_any = usual_loading(loadings, seen), (nearby >= 0).any(axis=1)
    nearby, weights = nearby[has_any], seen / np.maximum(seen.max(axis=0), _UNSEEN)
    filled = loadings + (1 - weights) * (usual - loadings)
    totals = np.where(nearby >= 0, filled.sum(axis=1)[nearby], np.nan)
    median = _median(totals)
    distances = np.abs(totals - median)
    spread = np.maximum(1.4826 * _median(distances), np.sqrt(median + 1))
    sums, counts = np.zeros((2, len(nearby), usual.size))
    for rows, is_kept in zip(nearby.T, (distances <= _FAR_OFF * spread).T, strict=True):
        counted = weights[rows] * is_kept[:, None]
        sums, counts = sums + counted * loadings[rows], counts + counted
    lacking = np.maximum(_ENOUGH - counts, 0.0)
    means = np.tile(usual, (has_any.size, 1))
    means[has_any] = (sums + lacking * usual) / (counts + lacking)
    return towards(means, usual, amount)


def usual_loading(loadings: Floats, seen: Floats) -> Floats:
    """The mean over all bins."""
    return np.asarray(np.average(loadings, axis=0, weights=seen + _UNSEEN))


def observed_bins(
    gaps: Gaps, factors: Sequence[Floats], mode: int
) -> tuple[NDArray[np.bool_], Floats]:
    """Which bins have observed cells, and the observed share of each component in each bin."""
    is_observed = ~gaps.slices[mode]
    if not any(mode in term.modes for term in gaps.terms):
        return is_observed, np.ones(factors[mode].shape) * is_observed[:, None]
    even = [~hidden[:, None] / (~hidden).sum() for hidden in gaps.slices]
    with Pool(1) as pool:
        of_cells, seen = (gaps.mask().rows_of(each, mode, pool) for each in (even, factors))
    is_observed &= of_cells[:, 0] > _UNSEEN
    return is_observed, np.clip(seen, 0.0, 1.0) * is_observed[:, None]


def towards(loadings: Floats, usual: Floats, amount: Floats) -> Floats:
    """Smooth, so that no component is ruled out in any bin."""
    return loadings + _IN_TIME * amount * (usual - loadings)


def _median(rows: Floats) -> Floats:
    """Of each row's numbers, as a column. NumPy's own is slow on many short rows with NaN."""
    ordered, count = np.sort(rows, axis=1), (~np.isnan(rows)).sum(axis=1, keepdims=True)
    low, high = (np.take_along_axis(ordered, at, 1) for at in ((count - 1) // 2, count // 2))
    return (low + high) / 2


def _phases(times: Ints, grain: str, zone: str | None) -> list[tuple[Ints, int]]:
    """Ways to group bins, from the narrowest, each with the number of neighbours that it needs."""
    any_bin, width = (np.zeros_like(times), 1), grain_width(grain)
    if width is None:
        months = timebins.cycle_positions(times, "month_of_year", zone)
        return [(months, 2), any_bin] if MONTHS_PER_GRAIN[grain] < 12 else [any_bin]
    if width > DAY or DAY % width:
        return [any_bin]
    wall = zones.to_wall(times, zone)
    is_weekend = timebins.cycle_positions(times, "day_of_week", zone) >= 5
    by_kind_of_day = wall % DAY + DAY * is_weekend
    return [(wall % WEEK, 1 + (width < DAY)), (by_kind_of_day, 1), (wall % DAY, 1), any_bin]
