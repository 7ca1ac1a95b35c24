"""`merge_cp`: one model for those of a tensor's slabs."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
import pandas as pd

from poissontf._checks import check_flag, check_integer
from poissontf._data import find_mode
from poissontf._fit.options import check_options
from poissontf._fit.run import warn_if_not_converged
from poissontf._models import CPModel, state_of
from poissontf._solvers import cp
from poissontf._solvers.cp import merge
from poissontf._state import ModelState, Training
from sparse_io import is_unlabelled, show


def merge_cp(
    models: Sequence[CPModel],
    mode: str | int,
    rank: int | None = None,
    *,
    nonnegative: bool | None = None,
    max_iter: int | None = None,
    search: int | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> CPModel:
    """Fit one model, by least squares, to the models of slabs laid end to end. It needs no data.

    Parameters
    ----------
    models
        From `fit_cp` or an earlier merge, with the same labels in all modes but one.
    mode
        That mode. Its labels are joined, or numbered anew if there are none.
    rank
        By default the highest of the models'.
    nonnegative
        By default, whether all the models were fitted so.
    max_iter, search, seed, threads
        As in `fit_cp`.

    Returns
    -------
    CPModel
        Its `info.objective` is half the squared distance to the models, not to their data.
    """
    models = list(models) if isinstance(models, Sequence) else []
    if not models or not all(isinstance(model, CPModel) for model in models):
        raise ValueError("models must be a list of one or more models from fit_cp.")
    if not any(model.weights.any() for model in models):
        raise ValueError("Every weight of the models is 0, so there is nothing to merge.")
    position = find_mode(models[0].mode_names, mode)
    labels = _joined_labels(models, position)
    rank = max(model.rank for model in models) if rank is None else check_integer("rank", rank, 1)
    trainings = [state_of(model).training for model in models]
    nonnegative = check_flag("nonnegative", nonnegative)
    if nonnegative is None:
        nonnegative = all(training.options.get("nonnegative") for training in trainings)
    is_complex = any(np.iscomplexobj(model.factors[0]) for model in models)
    if nonnegative and is_complex:
        raise ValueError("A nonnegative model cannot fit complex ones.")
    options = check_options(
        cp.METHODS,
        max_iter=max_iter,
        search=search,
        seed=seed,
        threads=threads,
    )
    slabs = []
    first_row = 0
    for model in models:
        rows = slice(first_row, first_row + model.shape[position])
        extent = tuple(rows if mode == position else slice(None) for mode in range(len(labels)))
        slabs.append((extent, (model.weights, model.factors)))
        first_row = rows.stop
    settings = cp.Settings(rank, nonnegative, True, is_complex)
    weights, factors, info = merge(slabs, list(map(len, labels)), settings, options.solver)
    warn_if_not_converged(info, options)
    training = Training(
        nnz=sum(each.nnz for each in trainings),
        total=sum(each.total for each in trainings),
        schema=None,
        options=options.recorded() | {"nonnegative": nonnegative},
    )
    return CPModel(ModelState("cp", "ls", weights, tuple(factors), tuple(labels), info, training))


def _joined_labels(models: Sequence[CPModel], position: int) -> list[pd.Index]:
    labels = list(models[0].labels)
    for number, model in enumerate(models):
        if model.mode_names != models[0].mode_names:
            raise ValueError(
                f"Model {number} has the modes {model.mode_names}, and model 0 "
                f"{models[0].mode_names}. Fit all slabs with the same modes."
            )
        for mode, (ours, theirs) in enumerate(zip(labels, model.labels, strict=True)):
            if mode != position and not ours.equals(theirs):
                raise ValueError(
                    f"Models 0 and {number} have other labels in mode {ours.name!r} ({len(ours):,} "
                    f"and {len(theirs):,}). Slabs may differ only in the mode that is joined."
                )
    parts = [model.labels[position] for model in models]
    joined = reduce(lambda left, right: left.append(right), parts)
    if all(map(is_unlabelled, parts)):
        joined = pd.RangeIndex(len(joined))
    elif not joined.is_unique:
        raise ValueError(
            f"The label {show(joined[joined.duplicated()][0])} of mode {parts[0].name!r} is in "
            "two of the models. Slabs may not overlap."
        )
    labels[position] = joined.rename(parts[0].name)
    return labels
