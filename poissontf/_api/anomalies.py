"""`find_anomalies`: a data set against itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from poissontf._analysis.crossfit import Retime, expect_itself
from poissontf._analysis.expectation import compare, smoothing
from poissontf._analysis.forecast import forecast, neighbours, observed_bins
from poissontf._analysis.gaps import group_rows
from poissontf._api.ranks import automatic_rank
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.observing import Observed, observe
from poissontf._calls.progress import stages
from poissontf._checks import check_flag, check_integer, check_threads, is_auto
from poissontf._kernels.pool import Pool
from poissontf._models import timing
from poissontf._models.alignment import find_mode
from poissontf._models.arrivals import Arrivals
from poissontf._models.clock import clock_of, label_modes
from poissontf._models.expecting import Outlook
from poissontf._models.labelled import Labelled
from poissontf._models.scores import Compared, axes_of, check_scoring, score_table
from poissontf._models.scoring import has_totals
from poissontf._models.storage import Parts
from poissontf._models.training import Floats
from sparse_io import SparseTensor


def find_anomalies(
    X: Any,
    rank: int | str = 10,
    by: str | Sequence[str] | None = None,
    direction: str = "both",
    *,
    dispersion: float | None = None,
    unobserved: Any = None,
    exposure: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Score each cell against models that have not seen it.

    A time bin's loading comes from other bins of its phase, so that a whole odd day shows.

    Parameters
    ----------
    X, rank, unobserved, exposure, seed, threads, progress
        As in `fit`.
    by, direction, dispersion
        As in `PoissonModel.score`, whose table this returns.
    **options
        For a table of events: `modes`, and the options of `from_events`.
    """
    if isinstance(rank, Labelled):
        raise ValueError(
            "rank must be a number, as find_anomalies fits models of its own. Give the model's "
            "rank; or for new events, call its score."
        )
    given = None if is_auto(rank) else check_integer("rank", rank, 1)
    seed, threads = check_integer("seed", seed, 0), check_threads(threads)
    dispersion, progress = check_scoring(direction, dispersion), check_flag("progress", progress)
    data = observe(X, options, unobserved, exposure)
    return against_itself(data, given, by, direction, dispersion, seed, threads, progress)


def against_itself(
    data: Observed,
    rank: int | None,
    by: Any,
    direction: str = "both",
    dispersion: float | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """`find_anomalies` with checked arguments."""
    X = data.tensor
    axes = axes_of(by, len(X.shape), partial(find_mode, X.mode_names))
    rank = rank or automatic_rank(data, seed, threads, progress, None)
    check_rank_fits(X.shape, X.nnz, 2 * rank, None)
    with Pool(threads) as pool, stages(progress) as tell:
        tell("fitting the models that each cell is held out of")
        expects, estimated = expect_itself(data.counts, rank, axes, _retiming(data), seed, pool)
    rows, observed, expected = compare(expects, X.coords, X.values, axes, direction != "excess")

    def is_alone(modes: list[int]) -> Any:
        """Whether a row has all the events of its labels in these modes."""
        places = group_rows(rows[:, [axes.index(mode) for mode in modes]])[1]
        return (np.bincount(places, observed > 0)[places] == 1) & (observed > expected)

    named = [mode for mode in label_modes(X.labels, X._schema) if mode in axes]
    is_new, is_unseen = np.zeros((2, len(rows)), np.bool_)
    for mode in named if len(axes) > 1 else ():
        is_unseen |= is_alone([mode])
    if 1 < len(named) < len(axes):
        is_new = is_alone(named)
    compared = Compared(rows, observed, expected, is_new, is_unseen)
    return score_table([X.labels[m] for m in axes], compared, dispersion or estimated, direction)


def own_data(parts: Parts, arrivals: Arrivals) -> Observed | None:
    """The events that the model was fitted to, if they are these, less any that it dropped."""
    arrivals = _as_fitted(parts, arrivals)
    training, labels, outlook = parts.training, arrivals.labels, Outlook(parts, arrivals)
    if not has_totals(parts, arrivals, outlook):
        return None
    coords, values = outlook.coords, outlook.values
    names = [spec.name for spec in arrivals.schema.modes] if arrivals.schema else []
    is_in_order = names == [index.name for index in labels]
    X = SparseTensor(coords, values, map(len, labels), labels, [str(i.name) for i in labels])
    X._events = arrivals.schema if is_in_order else None
    is_same = [len(index) for index in labels] == [len(index) for index in parts.labels]
    return Observed(X, training.unobserved, training.exposure if is_same else (), outlook.gaps)


def _as_fitted(parts: Parts, arrivals: Arrivals) -> Arrivals:
    """Without the labels that `min_count` may have dropped, and the bins that `start` may have."""
    labels = [parts.labels[mode] for mode in arrivals.modes]
    coords, clock = arrivals.coords.copy(), arrivals.clock
    if clock is not None and (time := arrivals.time) is not None:
        held = clock.held(parts.labels, parts.training.schema)
        early = int(arrivals.starts.searchsorted(held[0]))
        labels[time] = arrivals.labels[time][early:]
        coords[:, time] -= early
        arrivals = arrivals._replace(
            starts=arrivals.starts[early:],
            coverage=arrivals.coverage[early:],
            schema=parts.training.schema if early and not clock.cycles else arrivals.schema,
        )
    is_kept = ((coords >= 0) & (coords < list(map(len, labels)))).all(axis=1)
    return arrivals._replace(labels=labels, coords=coords[is_kept], values=arrivals.values[is_kept])


def _retiming(data: Observed) -> Retime:
    X = data.tensor
    if (clock := clock_of(X.labels, X._schema)) is None or clock.cycles:
        return lambda weights, factors: (weights, factors)
    (mode,), starts = clock.modes, clock.held(X.labels, X._schema)
    is_observed = observed_bins(data.gaps, [np.ones((size, 1)) / size for size in X.shape], mode)[0]
    shares = timing.recorded(clock, starts, data.counts.marginals()[mode], X._schema)
    is_usable, given = (
        timing.usable(shares, is_observed),
        (data.exposure or [None] * (mode + 1))[mode],
    )
    amounts = np.maximum(shares if given is None else given / timing.usual(given), 1e-9)[:, None]
    unit = min(1.0, float(X.values.mean()))
    nearby = neighbours(starts[is_usable], starts, clock.grain, clock.zone)

    def retime(weights: Floats, factors: list[Floats]) -> tuple[Floats, list[Floats]]:
        rates = factors[mode][is_usable] * weights / amounts[is_usable]
        seen = observed_bins(data.gaps, factors, mode)[1][is_usable]
        loadings = forecast(rates, seen, nearby, smoothing(weights / unit, starts.size)) * amounts
        return np.ones(weights.size), [*factors[:mode], loadings, *factors[mode + 1 :]]

    return retime
