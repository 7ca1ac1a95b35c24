"""`fit_tucker`: check the input, run a solver for its loss, attach the labels."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from poissontf._calls.counts import check_counts, given_tensor
from poissontf._calls.measurements import Measured, measure
from poissontf._calls.memory import check_ranks_fit
from poissontf._calls.options import check_options, recorded, warn_of_shortfall
from poissontf._calls.running import Run, Subject
from poissontf._calls.starts import Start, tucker_start
from poissontf._calls.surveying import survey
from poissontf._calls.tucker_choices import Choices, check_model, checked_ranks, recorded_choices
from poissontf._models.training import Training
from poissontf._models.tucker import TuckerModel
from poissontf._solvers.common import FitInfo, Grid, Listed, Options
from poissontf._solvers.tucker import Truncation, count_methods, methods
from sparse_io import InvalidDataError, warn

_MOST_STEPS = 1_000
_MOST_SPARSE_RANK = 200  # That a target may choose, unless the caller allows more.


def fit_tucker(
    T: Any,
    ranks: int | Sequence[int | None] | Mapping[str | int, int | None] | None = None,
    *,
    loss: Any = "ls",
    method: str = "auto",
    nonnegative: bool | None = None,
    error: float | None = None,
    energy: float | None = None,
    randomized: bool | None = None,
    sample: float | None = None,
    sparsity: float | Mapping[str | int, float] = 0.0,
    decorrelation: float | Mapping[str | int, float] = 0.0,
    smoothness: float | Mapping[str | int, float] = 0.0,
    core_sparsity: float = 0.0,
    tol: float | None = None,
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
    **options: Any,
) -> TuckerModel:
    """Fit a Tucker model by least squares, or to counts by Poisson's likelihood.

    Parameters
    ----------
    T
        Real values, dense or sparse, or a table of events: as in `fit_cp`, without missing cells.
    ranks
        The number of components in each mode, or one number for all. None for a mode leaves it
        whole, as does leaving it out of `{mode: rank}`. With a target, these are the most allowed.
    loss
        "ls", or 1 for counts.
    method
        "auto"; or for least squares the orthogonal "hosvd" and "hooi", the block methods "hals" and
        "qals", or "lm", Levenberg-Marquardt for small problems.
    nonnegative
        Whether the core and factors must be. None is True for the loss 1 and for "qals".
    error
        Choose ranks at which the relative error is at most this.
    energy
        Choose ranks at which each mode's basis holds this share of the squared norm.
    randomized
        Whether the HOSVD, which starts the other methods too, is sketched. None is exact for
        "hosvd", and otherwise decides by cost.
    sample
        For a model that is not orthogonal: start from the fibres through this share of each mode's
        labels.
    sparsity, decorrelation, smoothness
        For a nonnegative model: a penalty on all factors, or `{mode: penalty}`, as in `fit_cp`.
    core_sparsity
        Likewise, the price of the sum of the core's entries.
    tol
        The fit has converged when `info.kkt` is at most this. None is 1e-4 for counts, and for
        least squares follows the residual's relative size.
    max_iter
        The most sweeps in each descent; by default 10,000, or 1,000 for "lm".
    init
        Where to start: a model, matched by mode name and label; `(core, factors)`; or a
        `pyttb.ttensor`.
    search
        For counts, the rounds spent on leaving local minima; by default 2, or 0 with `init`. For
        least squares, how many more random starts to descend from.
    max_time, seed, threads, progress, callback, checkpoint, checkpoint_every, max_memory
        As in `fit`. The sweeps of a start are not shown to `callback`, nor counted in `info`.
    **options
        `modes` and the other keywords of `from_events`, for a table.

    Warns
    -----
    ConvergenceWarning
        If the fit stalls, or reaches the default `max_iter`.
    DataWarning
        If the ranks allowed do not meet `error` or `energy`.
    """
    run = Run.begin(progress, checkpoint, checkpoint_every, max_memory)
    if "rank" in options:
        raise TypeError("There is no option 'rank'. Did you mean 'ranks'?")
    is_poisson, nonnegative = check_model(loss, method, nonnegative)
    choices = Choices(
        error, energy, randomized, sample, sparsity, decorrelation, smoothness, core_sparsity
    )
    choices.check_suit(is_poisson, method, nonnegative, init is not None)
    steps = _MOST_STEPS if method == "lm" and max_iter is None else max_iter
    limits = Options.tol if tol is None else tol, steps, max_time
    settings = check_options(methods.METHODS, method, *limits, search, seed, threads, callback)
    if method == "hosvd":
        settings = dataclasses.replace(settings, max_iter=1, search=0)

    measured, nnz, total = _counts(T, options) if is_poisson else _values(T, options, nonnegative)
    data, frame = measured
    most = max(frame.shape) if isinstance(data, Grid) else _MOST_SPARSE_RANK
    has_target = error is not None or energy is not None
    sizes = checked_ranks(ranks, frame, most if has_target else None)

    def check(chosen: Sequence[int], falls_short: bool = False) -> None:
        check_ranks_fit(frame.shape, chosen, run.max_memory)
        if falls_short and energy is not None:
            warn(
                f"The ranks {[size or None for size in sizes]} are the most allowed, and hold less "
                f"than the energy {energy:g}. Give higher ranks, or a lower energy."
            )

    check([min(size, 1) for size in sizes] if has_target else sizes)
    first = None if init is None else tucker_start(init, frame, sizes, nonnegative)
    kept: dict[str, Any] = recorded(settings) | {"nonnegative": nonnegative}
    kept["ranks"] = [size or None for size in sizes]
    kept["tol"] = None if tol is None and not is_poisson else settings.tol
    solve: Callable[[Options, Start | None], tuple[Any, Any, FitInfo]]
    if is_poisson:
        solve = partial(count_methods.solve, frame.coords, frame.values, frame.shape, sizes)
    else:
        plain = methods.Settings(Truncation(sizes), check, nonnegative, tol is None)
        own = choices.checked(sizes, frame, plain)
        solve, kept = partial(methods.solve, data, own), kept | recorded_choices(own)
    training = Training(nnz, total, (), frame._schema, kept, loss="1" if is_poisson else "ls")

    def labelled(settings: Options, first: Start | None) -> TuckerModel:
        core, factors, info = solve(settings, first)
        return TuckerModel(core, factors, frame.labels, info, training)

    subject = Subject(frame.labels, measured.arrays, None, training)
    model = run.fit(subject, labelled, settings, first)
    if not is_poisson and np.sum(model.core**2) <= 1e-18 * model.info.objective:
        warn("The core is 0, so the model is empty. If there are penalties, lower them.")
    elif error is not None:
        _warn_of_miss(model, error)
    warn_of_shortfall(model.info, kept["tol"], 1 if method == "hosvd" else max_iter)
    return model


def _counts(T: Any, options: Mapping[str, Any]) -> tuple[Measured, int, float]:
    check_counts(X := given_tensor(T, options))
    return Measured(Listed(X.coords, X.values, X.shape), X), X.nnz, float(X.values.sum())


def _values(T: Any, options: Mapping[str, Any], nonnegative: bool) -> tuple[Measured, int, float]:
    measured = measure(T, None, None, options, zeros_are_free=True)
    if measured.data.is_weighted or np.iscomplexobj(measured.data.values):
        kind = "missing cells" if measured.data.is_weighted else "complex values"
        raise InvalidDataError(f"A Tucker model takes no {kind}. fit_cp does.")
    with np.errstate(all="ignore"):
        found = survey(measured, None, "", "Correct them, or leave them out of a CP model.")
    if nonnegative and found.most <= 0:
        raise InvalidDataError("A nonnegative model cannot fit data that has no value above 0.")
    return measured, found.nnz, found.total


def _warn_of_miss(model: TuckerModel, error: float) -> None:
    lost = 2 * model.info.objective
    reached = math.sqrt(lost / (lost + float(np.sum(model.core**2))))
    if reached > max(error * (1 + 1e-9), 1e-7):
        warn(
            f"At the ranks {model.ranks}, the most allowed, the relative error is {reached:.3g} "
            f"and not {error:g}. Give higher ranks, or a larger error."
        )
