"""Refusing a fit that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

from collections.abc import Sequence

from sparse_io.cgroups import memory_limit

_COPIES = 3  # No fit does with less than the start, the iterate and the result.


def check_rank_fits(shape: Sequence[int], nnz: int, rank: int, limit: int | None) -> None:
    """Raise ValueError if the factors, a row's Hessian and the mode views alone exceed `limit`."""
    needed = 8 * rank * (_COPIES * sum(shape) + rank) + 4 * len(shape) ** 2 * nnz
    limit = limit or memory_limit()
    if needed > limit:
        raise ValueError(
            f"A fit of rank {rank:,} over {sum(shape):,} labels and {nnz:,} nonzeros needs at "
            f"least {_mebibytes(needed)} MiB of memory, and the limit is {_mebibytes(limit)} "
            "MiB. Lower the rank, use fewer labels (a coarser time grain, or only the labels that "
            "occur often), or move the limit with max_memory=..."
        )


def _mebibytes(size: int) -> str:
    return f"{min(size, 2**80) / 2**20:,.1f}"
