"""Refusing a fit that cannot fit in memory, before anything is allocated."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_COPIES = 3  # No fit does with less than the start, the iterate and the result.


def check_rank_fits(shape: Sequence[int], rank: int) -> None:
    """Raise ValueError if the factors and one row's Hessian alone exceed the memory there is."""
    needed = 8 * rank * (_COPIES * sum(shape) + rank)
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"A model of rank {rank:,} over {sum(shape):,} labels needs at least "
            f"{needed >> 20:,} MiB of memory, and there are {limit >> 20:,} MiB. Lower the rank, "
            "or use fewer labels (a coarser time grain, or only the labels that occur often)."
        )


def memory_limit() -> int:
    """Return the bytes of physical memory, or the container's limit if that is lower."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # The file is absent, or says "max".
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)
