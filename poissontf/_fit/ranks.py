"""`select_rank`: how many components the data supports."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from poissontf._checks import check_flag, check_integer, check_threads
from poissontf._data import Structure
from poissontf._fit.poisson import DEFAULT_RANK
from poissontf._fit.run import open_counts
from poissontf._models import RankChoice
from poissontf._selection import choose_rank, with_widths_chosen


def select_rank(
    X: Any,
    ranks: Iterable[int] | None = None,
    *,
    group: str | None = None,
    smooth: Any = None,
    prior: Any = None,
    unobserved: Any = None,
    exposure: Any = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    client: Any = None,
    **options: Any,
) -> RankChoice:
    """Choose a rank by how well models predict cells, empty ones too, that they have not seen.

    With `group`, whole groups are held out in place of cells. A small, noisy table may get fewer
    components than made it. The result's `components` are those of the trial fits, not a later one.

    Parameters
    ----------
    X, group, smooth, prior, unobserved, exposure, seed, threads, progress
        As in `fit`. An automatic `smooth` is chosen once, at the middle one of `ranks`.
    ranks
        The ranks to try. By default upwards from 1, until the held-out fit stops improving. Ranks
        above both 32 and the number of nonzeros are refused.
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
    running: dict[str, Any] = {"seed": seed, "threads": threads, "progress": progress}
    structure = Structure(group, smooth, prior)
    with open_counts(X, client, options, unobserved, exposure, structure) as counts:
        typical_rank = candidates[len(candidates) // 2] if candidates else DEFAULT_RANK
        smoothed = with_widths_chosen(counts, typical_rank, **running)
        return RankChoice(*choose_rank(smoothed, candidates, **running))
