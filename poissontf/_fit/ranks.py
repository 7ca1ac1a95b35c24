"""`select_rank`: how many components the data supports."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from poissontf._checks import check_flag, check_integer, check_threads
from poissontf._fit.run import open_counts
from poissontf._models import RankChoice
from poissontf._selection import choose_rank


def select_rank(
    X: Any,
    ranks: Iterable[int] | None = None,
    *,
    unobserved: Any = None,
    exposure: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Any,
) -> RankChoice:
    """Choose a rank by how well models predict cells, empty ones too, that they have not seen.

    Parameters
    ----------
    X, unobserved, exposure, seed, threads, progress
        As in `fit`.
    ranks
        The ranks to try. By default upwards from 1, until the held-out fit stops improving.
    client
        As in `fit`. The folds are fitted side by side, each on a worker that holds all nonzeros.
    **options
        For a table of events: `modes`, and the options of `from_events`.
    """
    candidates = []
    if ranks is not None:
        given = list(ranks) if isinstance(ranks, Iterable) else ranks
        if not isinstance(given, list) or not given:
            raise ValueError(
                f"ranks must list the ranks to try, as range(1, 13) does; not {given!r}."
            )
        candidates = sorted({check_integer("Each of ranks", rank, 1) for rank in given})
    seed = check_integer("seed", seed, 0)
    threads = check_threads(threads)
    progress = check_flag("progress", progress)
    with open_counts(X, client, options, unobserved, exposure) as counts:
        return RankChoice(
            *choose_rank(counts, candidates, seed=seed, threads=threads, progress=progress)
        )
