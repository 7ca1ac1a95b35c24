"""The options that every solver takes, already checked by the entry point."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from poissontf._solvers.common.info import FitInfo
from poissontf._solvers.common.state import Checkpointer


@dataclass(frozen=True)
class Options:
    """When to stop, how to run and whom to tell.

    `progress` is called after every sweep with the name of the stage (such as "descent" or
    "search 2/4") and the figures so far; it must be cheap. `spent` is the time that the call has
    used before the solver starts, which counts towards `max_time` and `FitInfo.seconds`;
    `earlier` is that of the calls which a checkpoint resumes, and counts towards the latter only.
    """

    method: str = "auto"
    tol: float = 1e-4
    max_iter: int = 10_000
    max_time: float | None = None
    search: int | None = None
    seed: int = 0
    threads: int | None = None
    callback: Callable[[FitInfo], object] | None = None
    progress: Callable[[str, FitInfo], None] | None = None
    spent: float = 0.0
    earlier: float = 0.0
    checkpointer: Checkpointer | None = None
