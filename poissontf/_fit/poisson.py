"""`fit`: a Poisson CP model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from functools import partial
from typing import Any, Literal

from poissontf import _forecast, _selection
from poissontf._checks import check_integer, check_number, is_auto
from poissontf._data import (
    Counts,
    Solution,
    Start,
    Structure,
    check_rank_fits,
    useful_rank,
)
from poissontf._fit.cautions import warn_if_only_time_is_divided, warn_of_unobserved_components
from poissontf._fit.options import FitOptions, check_options
from poissontf._fit.run import open_counts, run_solver, warn_if_not_converged
from poissontf._fit.starts import (
    check_rank_of_fixed,
    cp_start,
    fixed_factors,
    one_component_per_cell,
    padded_to_rank,
)
from poissontf._kernels import unexposed
from poissontf._models import PoissonModel
from poissontf._solvers import poisson
from poissontf._solvers.common import FitInfo, Options
from poissontf._solvers.poisson import MOST_WIDENING
from poissontf._state import Training
from poissontf._store import FitIdentity, options_on_file
from sparse_io import MAX_BINS, core_limit, is_frame, open_frame

DEFAULT_RANK = 10


def fit(
    X: Any,
    rank: int | str = DEFAULT_RANK,
    *,
    group: str | None = None,
    smooth: float | str | Mapping[Any, float | str] | None = None,
    prior: float | Mapping[Any, float] | None = None,
    fixed: Mapping[Any, Any] | str | Sequence[str] | None = None,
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
    """Fit a Poisson CP model to sparse counts: by maximum likelihood, unless there are penalties.

    Parameters
    ----------
    X
        A `SparseTensor`; a pydata sparse, SciPy sparse or NumPy array; a pyttb tensor; or a
        pandas, Polars or Arrow table of events, with `modes`. Counts are at least 0 and may be
        fractional.
    rank
        The number of components, or "auto" for the choice of `select_rank`.
    group
        The column whose rows come together, such as a paper or a message; of a tensor, the mode
        that holds those. What is held out or resampled then goes by group.
    smooth
        `{mode: width}` for modes with an order: about the standard deviation, in bins, by which to
        spread each component's events; cycles are smoothed round the clock. "auto" chooses it by
        what is held out, and one value is for all modes of times. By default "auto" with `group`,
        and otherwise False.
    prior
        `{mode: events}`, or one number for all modes: a Gamma prior that adds so many events to
        each loading, and so shrinks those of rare labels. A negative one, such as -1 for a mode of
        short documents, draws each label to few components.
    fixed
        `{mode: factor}`, as `model.factor` gives them; or the names of modes to take from `init`.
        Those factors stay as given, and the components in their order.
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
        Rounds spent on leaving local minima; 0 is one descent. None is 1; or 0 with `init`, with a
        named method, or if the first descent does not converge.
    seed
        Fixes every random choice. Without `max_time`, one seed gives one model, bit for bit.
    threads
        How many threads to use; by default one per available core. The model is the same for any.
    progress
        On standard error. None shows a bar on a terminal, or after a second in a notebook. True
        also writes a plain line to a log every 10 seconds. False shows nothing.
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
        If counts are fractional, events are dropped, a component lies mostly in unobserved cells,
        or the components only divide up time.

    Notes
    -----
    Groups and penalties do not work with `client`. With penalties, `info.objective` and `info.kkt`
    are those of the penalised objective, and the weights still sum to the events.

    - `group` cannot be one of the model's modes, and later events need no such column. Under
      `missing="keep"`, each cell's events without a group are one of their own.
    - `smooth` spreads a small component more than a large one, and with an exposure it smooths the
      rates. The labels must be times, cycles or numbers. One value is for each mode of times,
      cycles, years, or numbers under a name such as "week". "auto" takes about six fits' time on a
      large tensor, and twenty on a small one.
    - A `fixed` factor's columns are scaled to sum to 1, and there is no search. A table goes by
      label, and must have all labels with events; of time bins, only the data's are kept.
    - In a table of `unobserved` cells, an empty field means all of the mode. A time means its bin,
      and a date or period all the bins in it. Rows with unknown labels are ignored, with a warning.
      A `diagonal` includes labels that come later.
    - A label that is unobserved as a whole, or has the exposure 0, gets the loading 0.
    - If `max_time` cuts the rank "auto" short, a warning names the rank that was taken.
    - The library sets no signal handler for a `checkpoint`.
    - With `client`, counting and dealing out the nonzeros count towards `max_time`, but are not
      broken off. A checkpoint of events that the workers counted resumes only on a cluster.
    - For `split` on a Dask DataFrame's column of lists, set Dask's "dataframe.convert-string" to
      False before making the frame. Otherwise Dask turns the lists into text, which is refused.
    - One component for each nonzero cell fits exactly. So without `init`, a rank above both their
      number and 32 gives that model at once, and its other components have the weight 0.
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
    structure = Structure(group, smooth, prior, fixed_factors(fixed, init))
    observing = unobserved, exposure, structure
    with open_counts(X, client, event_options, *observing, options.max_memory) as given:
        check_rank_of_fixed(given.penalties.fixed, given_rank)
        counts, size = _with_choices_made(given, given_rank, options)
        tensor = counts.tensor
        is_plain = client is None and init is None and not counts.column_penalties()
        has_spare_components = is_plain and useful_rank(size, counts.nnz) < size
        widest = counts.nnz if has_spare_components else _widest_rank(size, options.solver, init)
        n_threads = options.solver.threads or core_limit()
        nnz_here = counts.nnz if client is None else 0
        check_rank_fits(tensor.shape, nnz_here, size, options.max_memory, widest, n_threads)

        training = Training.of_counts(counts, options.recorded() | counts.recorded())
        first = cp_start(init, tensor, size)
        identity = FitIdentity("poisson", "poisson", size, tensor.labels, training, first)
        solve = partial(_solve_exactly, counts) if has_spare_components else counts.solve
        complete = partial(_forecast.with_record_of_counts, counts)
        state = run_solver(partial(solve, size), identity, counts, options, complete)

    if client is None and is_frame(X):
        state = _forecast.with_memory_of_periods(state, X, start, end)

    warn_of_unobserved_components(state, counts.unobserved_cells)
    if counts.groups is None and smooth is None and fixed is None:
        warn_if_only_time_is_divided(state)
    warn_if_not_converged(state.info, options)
    return PoissonModel(state)


def _with_choices_made(counts: Counts, rank: int | None, options: FitOptions) -> tuple[Counts, int]:
    """Choose the rank and the smoothing that are automatic, in at most half of the fit's time."""
    solver = options.solver
    n_choices = (rank is None) + bool(counts.penalties.to_choose) * (1 + (rank is None))
    running: dict[str, Any] = {
        "seed": solver.seed,
        "threads": solver.threads,
        "progress": options.progress,
        "max_time": solver.max_time and solver.max_time / (2 * max(n_choices, 1)),
    }
    if rank is None:
        smoothed = _selection.with_widths_chosen(counts, DEFAULT_RANK, **running)
        rank = _selection.choose_rank(smoothed, **running).rank
    if counts.penalties.to_choose and (earlier := options_on_file(options.checkpoint)):
        # A choice that max_time cut short might not come out the same again.
        for mode in counts.penalties.to_choose:
            width = earlier.get("smooth", {}).get(counts.tensor.mode_names[mode], 0.0)
            counts = counts.with_width(mode, width)
    return _selection.with_widths_chosen(counts, rank, **running), rank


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
