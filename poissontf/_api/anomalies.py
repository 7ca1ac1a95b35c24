"""`find_anomalies`: a data set against itself."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from poissontf._api.ranks import automatic_rank
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.observing import observe
from poissontf._calls.progress import stages
from poissontf._calls.spare_components import useful_rank
from poissontf._checks import check_flag, check_integer, check_threads, is_auto
from poissontf._kernels import Pool
from poissontf._models.alignment import find_mode
from poissontf._models.labelled import Labelled
from poissontf._models.scores import axes_of, check_scoring, score_table
from poissontf._models.self_scoring import against_itself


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
    T = data.tensor
    axes = axes_of(by, len(T.shape), partial(find_mode, T.mode_names))
    size = useful_rank(given or automatic_rank(data, seed, threads, progress, None), T.nnz)
    check_rank_fits(T.shape, T.nnz, 2 * size, None)
    subject, with_empty = (data.counts, T.labels, T._schema, data.exposure), direction != "excess"
    with Pool(threads) as pool, stages(progress) as tell:
        tell("fitting the models that each cell is held out of")
        compared, estimated = against_itself(*subject, size, axes, with_empty, seed, pool)
    return score_table([T.labels[m] for m in axes], compared, dispersion or estimated, direction)
