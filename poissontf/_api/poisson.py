"""`fit`: check the input, run a Poisson solver, attach the labels."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import date, tzinfo
from typing import Any, Literal

from poissontf._api.ranks import automatic_rank
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.opening import opened
from poissontf._calls.options import check_options, recorded, warn_of_shortfall
from poissontf._calls.running import Run, Subject
from poissontf._calls.spare_components import one_per_cell, padded, useful_rank
from poissontf._calls.starts import Start, starting_point
from poissontf._checks import check_integer, is_auto
from poissontf._kernels import unexposed
from poissontf._models.poisson import PoissonModel
from poissontf._solvers.common import FitInfo, Options
from poissontf._solvers.poisson import METHODS, MOST_WIDENING
from sparse_io import MAX_BINS, core_limit


def fit(
    X: Any,
    rank: int | str = 10,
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
    unobserved: Any = None,
    exposure: Mapping[Any, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    max_memory: int | None = None,
    client: Any = None,
    modes: Sequence[str] | None = None,
    count: str | Literal[False] | None = None,
    missing: str = "error",
    bad_dates: str = "error",
    date_format: str | None = None,
    tz: str | tzinfo | None = None,
    shared: Sequence[Sequence[str]] | None = None,
    min_count: float | Mapping[str, float] | None = None,
    split: str | Sequence[str] | Mapping[str, str] | None = None,
    decimal: str | None = None,
    start: str | int | date | None = None,
    end: str | int | date | None = None,
    max_bins: int = MAX_BINS,
) -> PoissonModel:
    """Fit a Poisson CP model to sparse counts, by maximum likelihood.

    Parameters
    ----------
    X
        A `SparseTensor`; a pydata sparse, SciPy sparse or NumPy array; a pyttb tensor; or a
        pandas, Polars or Arrow table of events, with `modes`. Counts are at least 0 and may be
        fractional.
    rank
        The number of components, or "auto" for the choice of `select_rank`.
    method
        "auto", the fastest route known to a KKT point; or one of the published algorithms "pdnr"
        (damped Newton), "pqnr" (quasi-Newton) and "mu" (multiplicative updates).
    tol
        The fit has converged when its KKT violation is at most this.
    max_iter
        The most sweeps in each descent; by default 10,000.
    max_time
        The most seconds for the whole call, compiling aside. Half may go to choosing the rank.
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
        None shows a bar on a terminal or in a notebook. True also writes plain lines to a log.
        False shows nothing.
    callback
        Called with a `FitInfo` after each sweep; returning True stops the fit.
    unobserved
        Cells that say nothing, whatever they hold: coordinates of shape (k, order); a table of
        labels, in which an omitted mode means all of it; a `diagonal`; or a list of those.
    exposure
        `{mode: Series or array}`. A cell's mean is its rate times its labels' exposures. The
        weights and factors are then those of the rates.
    checkpoint
        A model file that is written as the fit goes, and when it ends or an exception stops it.
        The same call goes on from there, to the model of an unbroken run. One of other data or
        options is refused.
    checkpoint_every
        The seconds between such writes.
    max_memory
        Refuse a fit that surely needs more bytes; by default those of the machine or container.
    client
        A `dask.distributed.Client`, or a scheduler's address: the nonzeros are kept and swept on
        its workers, with `threads` on each. `X` may then be a Dask DataFrame, or the paths of
        Parquet files, with `modes`. Needs the `dask` extra.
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
        If counts are fractional, events are dropped, or a component lies mostly in unobserved
        cells.
    """
    run = Run.begin(progress, checkpoint, checkpoint_every, max_memory)
    given_rank = None if is_auto(rank) else check_integer("rank", rank, 1)
    if given_rank is None and init is not None:
        raise ValueError("rank must be that of init, not 'auto'.")
    options = check_options(
        METHODS, method, tol, max_iter, max_time, search, seed, threads, callback
    )
    event_options = {
        "modes": modes,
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
    with opened(X, client, event_options, unobserved, exposure, run.max_memory) as data:
        tensor, half_time = data.tensor, options.max_time and options.max_time / 2
        size = given_rank or automatic_rank(
            data, options.seed, options.threads, run.progress, half_time
        )
        training = data.training(recorded(options))
        is_exact = client is None and init is None and useful_rank(size, tensor.nnz) < size
        may_search = options.search or (
            options.search is None and method == "auto" and init is None
        )
        solved_rank = tensor.nnz if is_exact else MOST_WIDENING * size if may_search else size
        nnz_here, n_threads = tensor.nnz if client is None else 0, options.threads or core_limit()
        check_rank_fits(tensor.shape, nnz_here, size, run.max_memory, solved_rank, n_threads)
        first = None if init is None else starting_point(init, tensor, size)

        def solve(options: Options, first: Start | None) -> PoissonModel:
            if is_exact:
                exact = unexposed(*one_per_cell(tensor), training.exposure)
                at_once = dataclasses.replace(options, search=0, checkpointer=None)
                weights, factors, info = data.solve(tensor.nnz, at_once, exact)
                weights, factors = padded(weights, factors, size)
            else:
                weights, factors, info = data.solve(size, options, first)
            completed = data.completed(training, weights, factors)
            return PoissonModel(weights, factors, tensor.labels, info, completed)

        model = run.fit(Subject(tensor.labels, data.arrays, size, training), solve, options, first)
    data.warn_of_hidden(model)
    warn_of_shortfall(model.info, options.tol, max_iter)
    return model
