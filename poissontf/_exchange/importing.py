"""Another program's model as one of ours."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._exchange.arrays import cp_arrays, tucker_arrays
from poissontf._kernels import as_shares, cores, kruskal
from poissontf._solvers.common import IMPORTED, FitInfo
from poissontf._state import ModelState, Training
from sparse_io import Kruskal, read_model_file

_INFO = FitInfo(IMPORTED, False, None, 0, math.nan, math.nan, 0.0)
_NO_TRAINING = Training(0, math.nan, None, {}, version=None)


def import_file(path: str | os.PathLike[str]) -> ModelState:
    """Read a ktensor from text or from a `.mat` file."""
    name = os.fspath(path)
    content = read_model_file(path)
    if content is None:
        raise ValueError(
            f"{name!r} is not a poissontf model file or a ktensor, or is damaged beyond "
            "recognition."
        )
    if not isinstance(content, Kruskal):
        raise ValueError(f"{name!r} holds data, not a model. Read it, and fit one.")
    return import_cp(content, repr(name))


def import_cp(model: Any, name: str) -> ModelState:
    """Scale the columns to sum to 1, or if signed to length 1; put the heaviest component first.

    `name` is the model's in messages.
    """
    weights, factors = cp_arrays(model, name, may_be_complex=True)
    labels = _positions(factors)
    is_complex = any(map(np.iscomplexobj, (weights, *factors)))
    if is_complex:
        factors = [factor.astype(complex) for factor in factors]
    if is_complex or any(array.min() < 0 for array in (weights, *factors)):
        weights, factors = kruskal.normalised([factors[0] * weights, *factors[1:]])
        return ModelState("cp", "unknown", weights, tuple(factors), labels, _INFO, _NO_TRAINING)

    with np.errstate(over="ignore", invalid="ignore"):
        weights = weights * np.prod([factor.sum(axis=0) for factor in factors], axis=0)
        total = float(weights.sum())
    if not 0 < total < math.inf:
        raise ValueError(f"The means of {name} sum to {total}. Rescale it.")
    order = np.argsort(-weights, kind="stable")
    weights = weights[order]
    shares = tuple(as_shares(factor)[:, order] for factor in factors)
    marginals = tuple((factor * weights).sum(axis=1) for factor in shares)
    training = Training(0, total, None, {}, marginals, version=None)
    return ModelState("poisson", "poisson", weights, shares, labels, _INFO, training)


def import_tucker(model: Any, name: str) -> ModelState:
    """Scale the columns to length 1, and put each mode's heaviest component first."""
    core, factors = tucker_arrays(model, name)
    if core.ndim < 2 or not all(a.size and np.isfinite(a).all() for a in (core, *factors)):
        raise ValueError(f"{name} must have two or more modes, none empty, and finite entries.")
    core, columns = cores.rescaled(core, factors, list(map(kruskal.column_lengths, factors)))
    columns = [np.where(factor.any(axis=0), factor, len(factor) ** -0.5) for factor in columns]
    orders = [np.argsort(-cores.slice_sums(core**2, k), kind="stable") for k in range(core.ndim)]
    ordered = tuple(factor[:, order] for factor, order in zip(columns, orders, strict=True))
    labels = _positions(factors)
    return ModelState(
        "tucker", "unknown", core[np.ix_(*orders)], ordered, labels, _INFO, _NO_TRAINING
    )


def _positions(factors: Sequence[Floats]) -> tuple[pd.Index, ...]:
    return tuple(pd.RangeIndex(len(f), name=f"mode{mode}") for mode, f in enumerate(factors))
