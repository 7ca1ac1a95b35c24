"""A tensor against models that are fitted to its other cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._analysis.crossfit import Retime, expect_itself
from poissontf._analysis.expectation import compare, smoothing
from poissontf._analysis.folds import Counts
from poissontf._analysis.forecast import forecast, neighbours, observed_bins
from poissontf._analysis.gaps import group_rows
from poissontf._arrays import Floats, Ints
from poissontf._kernels import Exposure, Pool
from poissontf._models import timing
from poissontf._models.clock import clock_of, label_modes
from poissontf._models.scores import Compared
from sparse_io import EventSchema


def against_itself(
    counts: Counts,
    labels: Sequence[pd.Index],
    schema: EventSchema | None,
    exposure: Exposure,
    rank: int,
    axes: list[int],
    with_empty: bool,
    seed: int,
    pool: Pool,
) -> tuple[Compared, float]:
    """The rows by some `axes`, and the cells' dispersion."""
    retime = _retiming(counts, labels, schema, exposure)
    expects, dispersion = expect_itself(counts, rank, axes, retime, seed, pool)
    rows, observed, expected = compare(expects, counts.coords, counts.values, axes, with_empty)
    novel = novelties(rows, observed, expected, axes, label_modes(labels, schema))
    return Compared(rows, observed, expected, *novel), dispersion


def novelties(
    rows: Ints, observed: Floats, expected: Floats, axes: list[int], label_axes: Sequence[int]
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """The rows whose combination of labels no other row has, and those with such a label."""

    def is_alone(modes: list[int]) -> NDArray[np.bool_]:
        places = group_rows(rows[:, [axes.index(mode) for mode in modes]])[1]
        return np.asarray((np.bincount(places, observed > 0)[places] == 1) & (observed > expected))

    named = [axis for axis in label_axes if axis in axes]
    is_new, is_unseen = np.zeros((2, len(rows)), np.bool_)
    for axis in named if len(axes) > 1 else ():
        is_unseen |= is_alone([axis])
    if 1 < len(named) < len(axes):
        is_new = is_alone(named)
    return is_new, is_unseen


def _retiming(
    counts: Counts, labels: Sequence[pd.Index], schema: EventSchema | None, exposure: Exposure
) -> Retime:
    if (clock := clock_of(labels, schema)) is None or clock.cycles:
        return lambda weights, factors: (weights, factors)
    (mode,), starts, gaps = clock.modes, clock.held(labels, schema), counts.gaps
    is_observed = observed_bins(gaps, [np.ones((size, 1)) / size for size in gaps.shape], mode)[0]
    shares = timing.recorded(clock, starts, counts.marginals()[mode], schema)
    is_usable, given = timing.usable(shares, is_observed), exposure[mode] if exposure else None
    amounts = np.maximum(shares if given is None else given / timing.usual(given), 1e-9)[:, None]
    unit = min(1.0, float(counts.values.mean()))
    nearby = neighbours(starts[is_usable], starts, clock.grain, clock.zone)

    def retime(weights: Floats, factors: list[Floats]) -> tuple[Floats, list[Floats]]:
        rates = factors[mode][is_usable] * weights / amounts[is_usable]
        seen = observed_bins(gaps, factors, mode)[1][is_usable]
        loadings = forecast(rates, seen, nearby, smoothing(weights / unit, starts.size)) * amounts
        return np.ones(weights.size), [*factors[:mode], loadings, *factors[mode + 1 :]]

    return retime
