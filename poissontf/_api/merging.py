"""`merge_cp`: one model for those of a tensor's slabs."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from poissontf._calls.options import check_options, recorded, warn_of_shortfall
from poissontf._checks import check_flag, check_integer
from poissontf._models.alignment import find_mode
from poissontf._models.cp import CPModel
from poissontf._models.training import Training
from poissontf._solvers import cp
from poissontf._solvers.cp import merge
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
    trainings = [model._training for model in models]
    if (nonnegative := check_flag("nonnegative", nonnegative)) is None:
        nonnegative = all(training.options.get("nonnegative") for training in trainings)
    is_complex = any(np.iscomplexobj(model.factors[0]) for model in models)
    if nonnegative and is_complex:
        raise ValueError("A nonnegative model cannot fit complex ones.")
    steps = 1_000 if max_iter is None else max_iter
    options = check_options(cp.METHODS, max_iter=steps, search=search, seed=seed, threads=threads)
    ends = itertools.accumulate((model.shape[position] for model in models), initial=0)
    blocks = [
        (
            tuple(slice(*rows) if k == position else slice(None) for k in range(len(labels))),
            (model.weights, model.factors),
        )
        for rows, model in zip(itertools.pairwise(ends), models, strict=True)
    ]
    settings = cp.Settings(rank, nonnegative, True, is_complex)
    weights, factors, info = merge(blocks, list(map(len, labels)), settings, options)
    kept: dict[str, Any] = recorded(options) | {"tol": None, "nonnegative": nonnegative}
    nnz, total = sum(each.nnz for each in trainings), sum(each.total for each in trainings)
    warn_of_shortfall(info, None, max_iter)
    return CPModel(weights, factors, labels, info, Training(nnz, total, (), None, kept, loss="ls"))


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
