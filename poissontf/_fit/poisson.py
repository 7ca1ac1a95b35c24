"""`fit`: a Poisson CP model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial
from typing import Any, Literal

import numpy as np

from poissontf import _forecast, _selection
from poissontf._checks import check_integer, check_number, is_auto
from poissontf._data import (
    CellSet,
    Counts,
    Solution,
    Start,
    check_rank_fits,
    useful_rank,
)
from poissontf._fit.options import FitOptions, check_options
from poissontf._fit.run import open_counts, run_solver, warn_if_not_converged
from poissontf._fit.starts import cp_start, one_component_per_cell, padded_to_rank
from poissontf._kernels import Pool, unexposed
from poissontf._models import PoissonModel
from poissontf._solvers import poisson
from poissontf._solvers.common import FitInfo, Options
from poissontf._solvers.poisson import MOST_WIDENING, MOSTLY_UNOBSERVED
from poissontf._state import ModelState, Training
from poissontf._store import FitIdentity
from sparse_io import MAX_BINS, core_limit, is_frame, open_frame, warn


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
    where: str | None = None,
    distinct: str | bool = False,
    missing: str = "error",
    bad_dates: str = "error",
    date_format: str | Mapping[str, str] | None = None,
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
    modes, count, where, distinct, missing, bad_dates, date_format, tz, shared, min_count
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
    options = check_options(
        poisson.METHODS,
        method=method,
        tol=check_number("tol", tol),
        max_iter=max_iter,
        max_time=max_time,
        search=search,
        seed=seed,
        threads=threads,
        callback=callback,
        progress=progress,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        max_memory=max_memory,
    )
    given_rank = None if is_auto(rank) else check_integer("rank", rank, 1)
    if given_rank is None and init is not None:
        raise ValueError("rank must be that of init, not 'auto'.")
    event_options = {
        "modes": modes,
        "count": count,
        "where": where,
        "distinct": distinct,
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

    if is_frame(X) and modes is not None:
        X = open_frame(X)  # A stream can be opened only once, and may be read again below.
    with open_counts(X, client, event_options, unobserved, exposure, options.max_memory) as counts:
        tensor = counts.tensor
        size = given_rank or _automatic_rank(counts, options)
        has_spare_components = (
            client is None and init is None and useful_rank(size, counts.nnz) < size
        )
        widest = counts.nnz if has_spare_components else _widest_rank(size, options.solver, init)
        n_threads = options.solver.threads or core_limit()
        nnz_here = counts.nnz if client is None else 0
        check_rank_fits(tensor.shape, nnz_here, size, options.max_memory, widest, n_threads)

        training = Training.of_counts(counts, options.recorded())
        first = cp_start(init, tensor, size)
        identity = FitIdentity("poisson", "poisson", size, tensor.labels, training, first)
        solve = partial(_solve_exactly, counts) if has_spare_components else counts.solve
        complete = partial(_forecast.with_record_of_counts, counts)
        state = run_solver(partial(solve, size), identity, counts, options, complete)

    if client is None and is_frame(X):
        state = _forecast.with_memory_of_periods(state, X, start, end)

    _warn_of_unobserved_components(state, counts.unobserved_cells)
    warn_if_not_converged(state.info, options)
    return PoissonModel(state)


def _automatic_rank(counts: Counts, options: FitOptions) -> int:
    """Choose the rank, in at most half of the fit's time."""
    solver = options.solver
    half_time = None if solver.max_time is None else solver.max_time / 2
    return _selection.choose_rank(
        counts,
        seed=solver.seed,
        threads=solver.threads,
        progress=options.progress,
        max_time=half_time,
    ).rank


def _widest_rank(rank: int, solver: Options, init: object) -> int:
    """The highest rank at which a fit may work, as the search splits components."""
    may_search = solver.search or (solver.search is None and solver.method == "auto")
    is_from_init = solver.search is None and init is not None
    return MOST_WIDENING * rank if may_search and not is_from_init else rank


def _solve_exactly(counts: Counts, rank: int, options: Options, _: Start | None) -> Solution:
    """Give each nonzero a component, and the rest the weight 0. The solver only confirms it."""
    exact = unexposed(*one_component_per_cell(counts.tensor), counts.exposure)
    options = replace(options, search=0, checkpointer=None)
    weights, factors, info = counts.solve(counts.nnz, options, exact)
    return *padded_to_rank(weights, factors, rank), info


def _warn_of_unobserved_components(state: ModelState, unobserved: CellSet) -> None:
    """Name the components whose weights the data hardly bounds."""
    if not unobserved.terms:
        return
    mask = unobserved.mask()
    with Pool(1) as pool:
        observed = mask.observed_shares(state.means()[1], pool)
    found = np.flatnonzero(
        (observed < MOSTLY_UNOBSERVED * mask.share_of_cells) & (state.weights > 0)
    )
    if found.size:
        percent = min(int(100 * (1 - observed[found].max())), 99)
        warn(
            f"Over {percent}% of component {', '.join(map(str, found))} lies in unobserved cells, "
            "where little bounds it: trust neither its weight nor its means there. A lower rank "
            "may avoid this."
        )
