"""`fit_cp`: check the input, run a solver for its loss, attach the labels."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from poissontf.checkpoints import Checkpoint
from poissontf.checks import check_choice, check_flag, check_integer, check_number, check_path
from poissontf.loss_names import resolve
from poissontf.measurements import measure, survey
from poissontf.memory import check_rank_fits
from poissontf.models.cp import CPModel
from poissontf.models.training import Training
from poissontf.options import check_options, recorded, warn_of_shortfall
from poissontf.progress import reporter
from poissontf.solvers.common.info import FitInfo
from poissontf.solvers.common.options import Options
from poissontf.solvers.ggn import METHODS, Task, solve
from poissontf.solvers.ggn.cures import BETA_CURES, CURES
from poissontf.solvers.ggn.custom import Custom
from poissontf.solvers.ggn.losses import NONNEGATIVE, Beta, Loss
from poissontf.starts import Start, starting_point

_USUAL_TOL, _MAX_ITER, _MAX_SWEEPS = 1e-7, 1_000, 10_000


def fit_cp(
    T: Any,
    rank: int,
    *,
    loss: Any = "ls",
    method: str = "auto",
    nonnegative: bool | None = None,
    weights: Any = None,
    unobserved: Any = None,
    cure: str = "auto",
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
) -> CPModel:
    """Fit a CP model by least squares, a beta-divergence or another entry-wise loss.

    Parameters
    ----------
    T
        A NumPy array, whose masked cells are missing; an xarray `DataArray`; a `pyttb.tensor`; or
        anything that `fit` takes. The cells that a sparse tensor does not list are zeros.
    rank
        The number of components.
    loss
        "ls"; a beta, where 1 is Kullback-Leibler and 0 Itakura-Saito; or one of `poissontf.losses`.
    method
        "auto"; "ggn" for generalized Gauss-Newton; or for a beta "mu", multiplicative updates.
    nonnegative
        Whether the factors must be. None is True, except for "ls", correntropy, a custom loss on
        all reals, and beta 2 on data with negative values.
    weights
        What each cell's loss is multiplied by; 0 marks a missing cell. Sparse weights leave all
        other cells missing, and the fit then costs by their number.
    unobserved
        Missing cells: as in `fit`, or a boolean array of the data's shape.
    cure
        What Gauss-Newton does about negative curvature: "auto"; "clip" or "damp" it; or warm up by
        "ls", or for a beta by "wls" (weighted least squares), "temper" or "shift".
    tol
        The fit has converged when `info.kkt`, a relative projected gradient, is at most this. None
        is a millionth of the residual's size relative to the model's, and at least 1e-12.
    max_iter
        The most steps in each descent; by default 1,000, or 10,000 sweeps of "mu".
    init
        Where to start: a model, matched by mode name and label; `(weights, factors)`; or a
        `pyttb.ktensor`. A copy is repaired where its loss is infinite.
    search
        How many more random starts to descend from. The best model is returned.
    max_time, seed, threads, progress, callback, checkpoint, checkpoint_every, max_memory
        As in `fit`. The steps of a warm-up are not shown to `callback`, nor counted in `info`.
    **options
        `modes` and the other keywords of `from_events`, for a table. For an array,
        `missing="drop"` takes NaN for a missing cell.

    Warns
    -----
    ConvergenceWarning
        If the fit stalls, or reaches the default `max_iter`.
    """
    started, rank = perf_counter(), check_integer("rank", rank, 1)
    own_loss, name = resolve(loss)
    nonnegative = check_settings(own_loss, name, method, cure, nonnegative)
    steps = (_MAX_SWEEPS if method == "mu" else _MAX_ITER) if max_iter is None else max_iter
    limits = _USUAL_TOL if tol is None else tol, steps, max_time
    settings = check_options(METHODS, method, *limits, search, seed, threads, callback)
    progress = check_flag("progress", progress)
    checkpoint_every = check_number("checkpoint_every", checkpoint_every, infinite=True)
    path = None if checkpoint is None else check_path("checkpoint", checkpoint)
    max_memory = None if max_memory is None else check_integer("max_memory", max_memory, 1)

    zeros_are_free = own_loss.parameter > 0 if isinstance(own_loss, Beta) else name != "custom"
    measured = measure(T, weights, unobserved, options, zeros_are_free)
    data, frame = measured
    check_rank_fits(frame.shape, frame.nnz, rank, max_memory)
    with np.errstate(all="ignore"):
        if method == "mu" and own_loss.domain is None:
            found = survey(measured, NONNEGATIVE, "The method mu")
        else:
            found = survey(measured, own_loss.domain, f"The loss {name}")
        own_loss = own_loss.checked(data.sample()) if isinstance(own_loss, Custom) else own_loss
    if nonnegative is None:
        nonnegative = name == "2" and not found.has_negatives
    first = None if init is None else starting_point(init, frame, rank, nonnegative)
    task = Task(data, rank, own_loss, nonnegative, cure, tol is None)
    kept: dict[str, Any] = recorded(settings) | {"nonnegative": nonnegative, "cure": cure}
    kept["tol"] = None if tol is None else settings.tol
    training = Training(found.nnz, found.total, (), frame._schema, kept, loss=name)

    with reporter(progress, settings.tol) as report:

        def run(settings: Options, first: Start | None) -> CPModel:
            settings = dataclasses.replace(
                settings, progress=report, spent=perf_counter() - started
            )
            sizes, factors, info = solve(task, settings, first)
            return CPModel(sizes, factors, frame.labels, info, training)

        if path is None:
            model = run(settings, first)
        else:
            given = frame.labels, measured.arrays()
            model = Checkpoint(path, checkpoint_every, *given, rank, training, first).fit(
                run, settings
            )
    warn_of_shortfall(model.info, kept["tol"], max_iter)
    return model


def check_settings(
    loss: Loss, name: str, method: str = "auto", cure: str = "auto", nonnegative: object = None
) -> bool | None:
    """Refuse what does not go together. Return `nonnegative`, as far as these decide it."""
    check_choice("method", method, METHODS)
    check_choice("cure", cure, CURES)
    if not isinstance(loss, Beta) and (method == "mu" or cure in BETA_CURES):
        chosen = 'method="mu"' if method == "mu" else f'cure="{cure}"'
        raise ValueError(f"{chosen} is for beta-divergences, not the loss {name}. Leave it out.")
    nonnegative = check_flag("nonnegative", nonnegative)
    if not (loss.needs_nonnegative or method == "mu"):
        return nonnegative
    if nonnegative is False:
        needer = "The method mu" if method == "mu" else f"The loss {name}"
        raise ValueError(f"{needer} needs a nonnegative model. Leave out nonnegative=False.")
    return True
