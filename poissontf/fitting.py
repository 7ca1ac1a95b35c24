"""`fit`: check the input, run a Poisson solver, attach the labels."""

from __future__ import annotations

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import date, tzinfo
from time import perf_counter
from typing import Any

import numpy as np

from poissontf.checkpoints import Checkpoint
from poissontf.checks import check_integer, check_number, check_path
from poissontf.counts import count_tensor, marginals
from poissontf.memory import check_rank_fits
from poissontf.models.poisson import PoissonModel
from poissontf.models.training import Training
from poissontf.progress import reporter
from poissontf.solvers.common.info import FitInfo
from poissontf.solvers.common.options import Options
from poissontf.solvers.poisson import METHODS, solve
from poissontf.starts import Start, starting_point
from sparse_io import SparseTensor
from sparse_io.schema import MAX_BINS

_RECORDED = ("method", "tol", "max_iter", "max_time", "search", "seed")
_MOST_THREADS = max(64, os.cpu_count() or 1)  # Each has a workspace, and more gain nothing.


class ConvergenceWarning(UserWarning):
    """A fit stopped short of its tolerance, and not at a limit that the caller set."""


def fit(
    X: Any,
    rank: int = 10,
    *,
    method: str = "auto",
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    init: Any = None,
    search: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool | None = None,
    callback: Callable[[FitInfo], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    max_memory: int | None = None,
    modes: Sequence[str] | None = None,
    count: str | None = None,
    missing: str = "error",
    bad_dates: str = "error",
    date_format: str | None = None,
    tz: str | tzinfo | None = None,
    shared: Sequence[Sequence[str]] | None = None,
    min_count: float | Mapping[str, float] | None = None,
    split: str | Sequence[str] | Mapping[str, str] | None = None,
    decimal: str | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    max_bins: int = MAX_BINS,
) -> PoissonModel:
    """Fit a Poisson CP model to sparse counts, by maximum likelihood.

    Parameters
    ----------
    X
        A `SparseTensor`; a pydata sparse, SciPy sparse or NumPy array; a `pyttb.sptensor`; or a
        pandas, Polars or Arrow table of events, with `modes`. Counts are at least 0 and may be
        fractional.
    rank
        The number of components.
    method
        "auto", the fastest route known to a KKT point; or one of the published algorithms "pdnr"
        (damped Newton), "pqnr" (quasi-Newton) and "mu" (multiplicative updates).
    tol
        The fit has converged when its KKT violation is at most this.
    max_iter
        The most sweeps in each descent; by default 10,000.
    max_time
        The most seconds for the whole call, compiling aside.
    init
        Where to start: a model, matched by mode name and label; `(weights, factors)`; or a
        `pyttb.ktensor`. A copy is rescaled to the data's total, and repaired where it gives an
        event rate 0. By default the start is random.
    search
        Rounds spent on leaving local minima; 0 is one descent. None is the library's choice, which
        is 0 with `init` or a named method.
    seed
        Fixes every random choice. Without `max_time`, one seed gives one model, bit for bit.
    threads
        How many threads to use; by default one per available core. The model is the same for any.
    progress
        None shows a bar if standard error is a terminal. True also writes plain lines to a log.
        False shows nothing.
    callback
        Called with a `FitInfo` after each sweep; returning True stops the fit.
    checkpoint
        A model file that is written as the fit goes, and when it ends or an exception stops it.
        The same call goes on from there, to the model of an unbroken run. One of other data or
        options is refused.
    checkpoint_every
        The seconds between such writes.
    max_memory
        Refuse a fit that surely needs more bytes; by default those of the machine or container.
    modes, count, missing, bad_dates, date_format, tz, shared, min_count
        How to count a table's events: see `from_events`.
    split, decimal, start, end, max_bins
        Likewise.

    Returns
    -------
    PoissonModel
        Its `info` says how the fit ended.

    Warns
    -----
    ConvergenceWarning
        If the fit stalls, or reaches the default `max_iter`.
    DataWarning
        If counts are fractional, or events are dropped.
    """
    started = perf_counter()
    rank = check_integer("rank", rank, 1)
    options = check_options(method, tol, max_iter, max_time, search, seed, threads, callback)
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise ValueError(f"progress must be True, False or None, not {progress!r}.")
    checkpoint_every = check_number("checkpoint_every", checkpoint_every, infinite=True)
    path = None if checkpoint is None else check_path("checkpoint", checkpoint)
    if max_memory is not None:
        max_memory = check_integer("max_memory", max_memory, 1)
    event_options = {
        "count": count,
        "missing": missing,
        "bad_dates": bad_dates,
        "date_format": date_format,
        "tz": tz,
        "shared": shared,
        "min_count": min_count,
        "split": split,
        "decimal": decimal,
        "start": start,
        "end": end,
        "max_bins": max_bins,
    }
    tensor = count_tensor(X, modes, event_options)
    check_rank_fits(tensor.shape, tensor.nnz, rank, max_memory)
    first = None if init is None else starting_point(init, tensor, rank)
    training = _summarise(tensor, options)

    with reporter(None if progress is None else bool(progress), options.tol) as report:

        def run(options: Options, first: Start | None) -> PoissonModel:
            options = dataclasses.replace(options, progress=report, spent=perf_counter() - started)
            solved = solve(tensor.coords, tensor.values, tensor.shape, rank, options, first)
            return PoissonModel(*solved[:2], tensor.labels, solved[2], training)

        if path is None:
            model = run(options, first)
        else:
            keeper = Checkpoint(path, checkpoint_every, tensor, rank, training, first)
            model = keeper.fit(run, options)
    info = model.info
    if info.stop_reason == "stalled" or (info.stop_reason == "max_iter" and max_iter is None):
        warnings.warn(_shortfall(info, options.tol), ConvergenceWarning, stacklevel=2)
    return model


def check_options(
    method: str = Options.method,
    tol: float = Options.tol,
    max_iter: int | None = None,
    max_time: float | None = None,
    search: int | None = None,
    seed: int = Options.seed,
    threads: int | None = None,
    callback: Callable[[FitInfo], object] | None = None,
) -> Options:
    """Return `fit`'s arguments as a solver's options, or raise a ValueError that names one."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of the fit's info, not {callback!r}.")
    if max_time is not None:
        max_time = check_number("max_time", max_time, zero=False, infinite=True)
    if threads is not None:
        threads = min(check_integer("threads", threads, 1), _MOST_THREADS)
    return Options(
        method=method,
        tol=check_number("tol", tol),
        max_iter=Options.max_iter if max_iter is None else check_integer("max_iter", max_iter, 1),
        max_time=None if max_time == math.inf else max_time,
        search=None if search is None else check_integer("search", search, 0),
        seed=check_integer("seed", seed, 0),
        threads=threads,
        callback=callback,
    )


def _summarise(X: SparseTensor, options: Options) -> Training:
    recorded = {name: getattr(options, name) for name in _RECORDED}
    return Training(X.nnz, float(X.values.sum()), marginals(X), X._schema, recorded)


def _shortfall(info: FitInfo, tol: float) -> str:
    if info.stop_reason == "stalled":
        cause, cure = "stalled", "Raise the tolerance, or try another seed or method."
    else:
        cause, cure = "reached its default limit", "Allow more sweeps, or raise the tolerance."
    return (
        f"The fit {cause} after {info.iterations:,} sweeps, with a KKT violation of "
        f"{info.kkt:.1e}, above the tolerance of {tol:g}. {cure}"
    )
