"""`find_anomalies`: a data set against itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from poissontf._checks import check_flag, check_integer, check_threads, is_auto
from poissontf._data import (
    Counts,
    check_rank_fits,
    find_mode,
    find_time_axis,
    label_modes,
    read_by,
    read_counts,
    useful_rank,
)
from poissontf._events import count_new_events
from poissontf._forecast import with_record_of_counts
from poissontf._kernels import Pool
from poissontf._progress import stages
from poissontf._scoring.against_model import Scorer
from poissontf._scoring.cross_fitting import CrossFitter
from poissontf._scoring.table import (
    check_scoring,
    compare,
    judge_by_dispersion,
    novelty_within,
    score_table,
)
from poissontf._selection import ObservedCells, choose_rank
from poissontf._solvers.common import Options
from poissontf._state import ModelState, Training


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
    """Score each cell against what the rest of the data leads one to expect.

    A row of one time bin is forecast from the other bins, as by `PoissonModel.score`. Any other is
    judged by models that were fitted without it.

    Parameters
    ----------
    X, rank, unobserved, exposure, seed, threads, progress
        As in `fit`.
    by, direction, dispersion
        As in `PoissonModel.score`, whose table this returns.
    **options
        For a table of events: `modes`, and the options of `from_events`.
    """
    if hasattr(rank, "factors"):
        raise ValueError(
            "rank must be a number, as find_anomalies fits models of its own. Give the model's "
            "rank; or for new events, call its score."
        )
    given_rank = None if is_auto(rank) else check_integer("rank", rank, 1)
    seed = check_integer("seed", seed, 0)
    threads = check_threads(threads)
    progress = check_flag("progress", progress)
    dispersion = check_scoring(direction, dispersion)

    counts = read_counts(X, options, unobserved, exposure)
    tensor, cells = counts.tensor, ObservedCells.of(counts)
    labels, schema = tensor.labels, tensor._schema
    modes = list(range(len(labels)))
    if by is not None:
        modes = read_by(by, lambda name: find_mode(tensor.mode_names, name, "by"))
    size = given_rank or choose_rank(counts, seed=seed, threads=threads, progress=progress).rank
    size = useful_rank(size, counts.nnz)
    check_rank_fits(tensor.shape, counts.nnz, 2 * size, None)

    axis = find_time_axis(labels, schema)
    with stages(progress) as show_stage:
        if axis and not axis.cycles and axis.modes[0] in modes and len(labels[axis.modes[0]]) > 1:
            show_stage("fitting the model")
            state = _fitted(counts, size, seed, threads)
            show_stage("forecasting each time bin from the others")
            return Scorer(state, count_new_events(state, tensor)).table(
                modes, direction, dispersion
            )
        show_stage("fitting the models that each cell is held out of")
        with Pool(threads) as pool:
            expects, estimated = CrossFitter(size, seed, pool).expect(cells, modes)
    comparison = compare(expects, cells.coords, cells.values, modes, direction != "excess")
    novelty = novelty_within(comparison, modes, label_modes(labels, schema))
    judgement = judge_by_dispersion(
        comparison.observed, comparison.expected, dispersion or estimated
    )
    return score_table([labels[mode] for mode in modes], comparison, novelty, judgement, direction)


def _fitted(counts: Counts, rank: int, seed: int, threads: int | None) -> ModelState:
    weights, factors, info = counts.solve(rank, Options(seed=seed, threads=threads), None)
    labels, training = counts.tensor.labels, Training.of_counts(counts, {})
    state = ModelState("poisson", "poisson", weights, tuple(factors), labels, info, training)
    return with_record_of_counts(counts, state)
