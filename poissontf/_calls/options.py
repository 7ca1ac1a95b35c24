"""The options that all fits share: checking them, recording them, and saying when they bind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from poissontf._checks import check_choice, check_integer, check_number, check_threads
from poissontf._solvers.common import FitInfo, Options
from sparse_io import warn

_RECORDED = ("method", "tol", "max_iter", "max_time", "search", "seed")


class ConvergenceWarning(UserWarning):
    """A fit stopped short of its tolerance, or the choice of a rank short of the best."""


def check_options(
    methods: Sequence[str],
    method: str = Options.method,
    tol: float = Options.tol,
    max_iter: int | None = None,
    max_time: float | None = None,
    search: int | None = None,
    seed: int = Options.seed,
    threads: int | None = None,
    callback: Callable[[FitInfo], object] | None = None,
) -> Options:
    """Return a fit's arguments as a solver's options, or raise a ValueError that names one."""
    check_choice("method", method, methods)
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the fit's info, not {callback!r}.")
    if max_time is not None:
        max_time = check_number("max_time", max_time, zero=False, infinite=True)
    return Options(
        method=method,
        tol=check_number("tol", tol),
        max_iter=Options.max_iter if max_iter is None else check_integer("max_iter", max_iter, 1),
        max_time=None if max_time == math.inf else max_time,
        search=None if search is None else check_integer("search", search, 0),
        seed=check_integer("seed", seed, 0),
        threads=check_threads(threads),
        callback=callback,
    )


def recorded(options: Options) -> dict[str, Any]:
    """Those that shape the result."""
    return {name: getattr(options, name) for name in _RECORDED}


def warn_of_shortfall(info: FitInfo, tol: float | None, max_iter: int | None) -> None:
    """Warn, unless the fit converged or met a limit of theirs."""
    if info.stop_reason == "stalled":
        cause, cure = "stalled", "Raise the tolerance, or try another seed or method."
    elif info.stop_reason == "max_iter" and max_iter is None:
        cause, cure = "reached its default limit", "Allow more sweeps, or raise the tolerance."
    else:
        return
    goal = "the default tolerance" if tol is None else f"the tolerance of {tol:g}"
    warn(
        f"The fit {cause} after {info.iterations:,} sweeps, with a KKT violation of "
        f"{info.kkt:.1e}, above {goal}. {cure}",
        ConvergenceWarning,
    )
