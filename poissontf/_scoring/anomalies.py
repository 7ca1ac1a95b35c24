"""`find_anomalies`: a data set against itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from poissontf._checks import check_flag, check_integer, check_threads, is_auto
from poissontf._data import (
    check_rank_fits,
    find_mode,
    find_time_axis,
    label_modes,
    read_counts,
    useful_rank,
)
from poissontf._forecast import BinHistory
from poissontf._kernels import Pool
from poissontf._progress import stages
from poissontf._scoring.cross_fitting import CrossFitter
from poissontf._scoring.table import check_scoring, compare, novelty_within, read_by, score_table
from poissontf._selection import ObservedCells, choose_rank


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
    modes = read_by(by, len(labels), partial(find_mode, tensor.mode_names))
    size = given_rank or choose_rank(counts, seed=seed, threads=threads, progress=progress).rank
    size = useful_rank(size, counts.nnz)
    check_rank_fits(tensor.shape, counts.nnz, 2 * size, None)

    history = None
    axis = find_time_axis(labels, schema)
    if axis is not None and not axis.cycles:
        totals = cells.marginals()[axis.modes[0]]
        history = BinHistory(axis, axis.bins_of(labels, schema), totals, schema, counts.exposure)
    with Pool(threads) as pool, stages(progress) as show_stage:
        show_stage("fitting the models that each cell is held out of")
        expects, estimated = CrossFitter(size, seed, pool, history).expect(cells, modes)
    comparison = compare(expects, cells.coords, cells.values, modes, direction != "excess")
    novelty = novelty_within(comparison, modes, label_modes(labels, schema))
    by_labels = [labels[mode] for mode in modes]
    return score_table(by_labels, comparison, novelty, dispersion or estimated, direction)
