"""`fit_cp`: check the input, run a solver for its loss, attach the labels."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from poissontf._calls.divergence import warn_of_divergence
from poissontf._calls.least_squares import Choices, is_least_squares
from poissontf._calls.loss_names import resolve
from poissontf._calls.measurements import measure
from poissontf._calls.memory import check_rank_fits
from poissontf._calls.options import check_options, recorded, warn_of_shortfall
from poissontf._calls.running import Run, Subject
from poissontf._calls.spare_components import padded, useful_rank
from poissontf._calls.starts import Start, starting_point
from poissontf._calls.surveying import survey
from poissontf._checks import check_choice, check_flag, check_integer
from poissontf._models.cp import CPModel
from poissontf._models.training import Training
from poissontf._solvers import cp, ggn
from poissontf._solvers.common import FitInfo, Options
from poissontf._solvers.cp import BLOCK_METHODS
from poissontf._solvers.ggn import BETA_CURES, CURES, NONNEGATIVE, Beta, Custom, Loss
from sparse_io import InvalidDataError, warn

METHODS = (*cp.METHODS, *ggn.METHODS[1:])

_USUAL_TOL, _MAX_ITER, _MAX_SWEEPS = 1e-7, 1_000, 10_000


def fit_cp(
    T: Any,
    rank: int,
    *,
    loss: Any = "ls",
    method: str = "auto",
    nonnegative: bool | None = None,
    symmetric: bool = False,
    weights: Any = None,
    unobserved: Any = None,
    cure: str = "auto",
    line_search: str = "none",
    group_size: int | None = None,
    sparsity: float | Mapping[str | int, float] = 0.0,
    decorrelation: float | Mapping[str | int, float] = 0.0,
    smoothness: float | Mapping[str | int, float] = 0.0,
    blocks: int | Sequence[int] | None = None,
    refine: bool | None = None,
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
        anything that `fit` takes. The cells that a sparse tensor does not list are zeros. For least
        squares, an array may be complex.
    rank
        The number of components.
    loss
        "ls"; a beta, where 1 is Kullback-Leibler and 0 Itakura-Saito; or one of `poissontf.losses`.
    method
        "auto"; "ggn" for generalized Gauss-Newton; or for a beta "mu", multiplicative updates. For
        least squares also the block methods "als", "hals" and "qals", and damped Gauss-Newton with
        exact steps, "lm", or with compression and conjugate gradients, "dgn".
    nonnegative
        Whether the factors must be. None is True, except for "ls", correntropy, a custom loss on
        all reals, and beta 2 on data with negative values. "qals" and "mu" need it.
    symmetric
        One factor for all modes, which have one size. For least squares.
    weights
        What each cell's loss is multiplied by; 0 marks a missing cell. Sparse weights leave all
        other cells missing, and the fit then costs by their number.
    unobserved
        Missing cells: as in `fit`, or a boolean array of the data's shape.
    cure
        What Gauss-Newton does about negative curvature: "auto"; "clip" or "damp" it; or warm up by
        "ls", or for a beta by "wls" (weighted least squares), "temper" or "shift".
    line_search
        For a block method: "none"; "plain", to extrapolate each sweep; or "exact".
    group_size
        For "qals": how many columns are solved together; by default all.
    sparsity, decorrelation, smoothness
        For "hals", which "auto" then is: a penalty on all modes, or `{mode: penalty}`.
    blocks
        For least squares on an array: fit this many blocks along each mode, one at a time, and
        merge their models. By default an array is cut only if it is larger than `max_memory`.
    refine
        Whether to go on from the compressed tensor of "dgn", or from the merged blocks, to the
        data itself. None does so for the first only. If not, `info.kkt` is that of the stand-in.
    tol
        The fit has converged when `info.kkt`, a relative projected gradient, is at most this. None
        follows the residual's relative size, and is stricter for a closer fit.
    max_iter
        The most steps in each descent; by default 1,000, or 10,000 for a block method or "mu".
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
    DivergenceWarning
        If components grow without bound.
    """
    run = Run.begin(progress, checkpoint, checkpoint_every, max_memory)
    rank = check_integer("rank", rank, 1)
    own_loss, name = resolve(loss)
    nonnegative = check_settings(own_loss, name, method, cure, nonnegative)
    steps = (
        (_MAX_SWEEPS if method in ("mu", *BLOCK_METHODS) else _MAX_ITER)
        if max_iter is None
        else max_iter
    )
    limits = _USUAL_TOL if tol is None else tol, steps, max_time
    settings = check_options(METHODS, method, *limits, search, seed, threads, callback)

    zeros_are_free = own_loss.parameter > 0 if isinstance(own_loss, Beta) else name != "custom"
    measured = measure(T, weights, unobserved, options, zeros_are_free)
    data, frame = measured
    with np.errstate(all="ignore"):
        if np.iscomplexobj(data.values) and (own_loss != Beta(2.0) or method in ggn.METHODS[1:]):
            raise InvalidDataError('Complex data needs loss="ls", and a method for least squares.')
        if method == "mu" and own_loss.domain is None:
            found = survey(measured, NONNEGATIVE, "The method mu")
        else:
            found = survey(measured, own_loss.domain, f"The loss {name}")
        own_loss = own_loss.checked(data.sample()) if isinstance(own_loss, Custom) else own_loss
    is_complex = np.iscomplexobj(data.values)
    if nonnegative is None:
        nonnegative = name == "2" and found.least >= 0 and not is_complex
    if nonnegative and (is_complex or found.most <= 0):
        kind = "complex values" if is_complex else "no value above 0"
        raise InvalidDataError(f"A nonnegative model cannot fit data that has {kind}.")
    asked_rank = rank
    if init is None:  # Symmetric components take several to make up one cell.
        rank = useful_rank(rank, found.nnz * (2 ** len(frame.shape) if symmetric else 1))
    check_rank_fits(frame.shape, frame.nnz, asked_rank, run.max_memory, rank)
    first = None if init is None else starting_point(init, frame, rank, nonnegative, is_complex)
    penalties = sparsity, decorrelation, smoothness
    choices = Choices(symmetric, line_search, group_size, penalties, blocks, refine)
    solve: Callable[[Options, Start | None], tuple[Any, Any, FitInfo]]
    if is_least_squares(own_loss, method if cure == "auto" else "ggn", data, choices):
        plain = cp.Settings(rank, nonnegative, tol is None, is_complex)
        own, grid = choices.checked(plain, method, measured, run.max_memory)
        solve, chosen = partial(cp.solve, data, own, grid=grid), choices.recorded(own, grid)
    else:
        task = ggn.Task(data, rank, own_loss, nonnegative, cure, tol is None)
        solve, chosen = partial(ggn.solve, task), {"cure": cure}
    kept: dict[str, Any] = recorded(settings) | {"nonnegative": nonnegative, **chosen}
    kept["tol"] = None if tol is None else settings.tol
    training = Training(found.nnz, found.total, (), frame._schema, kept, loss=name)

    def labelled(settings: Options, first: Start | None) -> CPModel:
        sizes, factors, info = solve(settings, first)
        return CPModel(sizes, factors, frame.labels, info, training)

    fingerprint: tuple[float, ...] = ()
    if isinstance(own_loss, Custom) and run.checkpoint is not None:
        fingerprint = own_loss.fingerprint(np.append(data.sample(), [found.least, found.most]))
    subject = Subject(frame.labels, measured.arrays, rank, training, fingerprint)
    model = run.fit(subject, labelled, settings, first)
    if not model.weights.any():
        warn("Every weight is 0, so the model is empty. If there are penalties, lower them.")
    warn_of_divergence(model)
    warn_of_shortfall(model.info, kept["tol"], max_iter)
    if rank < asked_rank:
        return CPModel(
            *padded(model.weights, model.factors, asked_rank),
            frame.labels,
            model.info,
            model._training,
        )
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
    if loss == Beta(2.0) and cure != "auto" and method not in ggn.METHODS:
        raise ValueError(f'cure applies to method="ggn", not to {method}. Leave it out.')
    nonnegative = check_flag("nonnegative", nonnegative)
    if method in cp.METHODS[1:] and loss != Beta(2.0):
        raise ValueError(
            f'method="{method}" is for least squares, not the loss {name}. Leave it out.'
        )
    if not (loss.needs_nonnegative or method in ("mu", "qals")):
        return nonnegative
    if nonnegative is False:
        needer = f"The loss {name}" if loss.needs_nonnegative else f"The method {method}"
        raise ValueError(f"{needer} needs a nonnegative model. Leave out nonnegative=False.")
    return True
