"""Another program's model as the parts of one of ours."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._kernels import as_shares, cores, kruskal
from poissontf._models.arrays import cp_arrays, tucker_arrays
from poissontf._models.storage import Parts
from poissontf._models.training import Training
from poissontf._solvers.common import IMPORTED, FitInfo
from sparse_io import EventOptions, FileOptions, Kruskal, detection, open_input

_INFO = FitInfo(IMPORTED, False, None, 0, math.nan, math.nan, 0.0)
_UNKNOWN = Training(0, math.nan, (), None, {}, loss="unknown")


def import_model(path: str | os.PathLike[str]) -> Parts:
    """Read a ktensor from text or from a `.mat` file."""
    name = os.fspath(path)
    with ExitStack() as stack:
        files = None
        with suppress(ValueError):
            files = stack.enter_context(open_input(path, FileOptions(wants_model=True)))
        if files is None or files.formats[0] not in (*detection.DIALECTS, "mat"):
            raise ValueError(
                f"{name!r} is not a poissontf model file or a ktensor, or is damaged beyond "
                "recognition."
            )
        content = files.content(None, None, EventOptions())
    if not isinstance(content, Kruskal):
        raise ValueError(f"{name!r} holds data, not a model. Read it, and fit one.")
    return from_kruskal(content, repr(name))


def from_kruskal(model: Any, name: str) -> Parts:
    """Scale the columns to sum to 1, or if signed to length 1; put the heaviest component first."""
    weights, factors = cp_arrays(model, name, may_be_complex=True)
    labels = _positions(factors)
    if any(map(np.iscomplexobj, (weights, *factors))):
        factors = [factor.astype(complex) for factor in factors]
    if np.iscomplexobj(factors[0]) or any(array.min() < 0 for array in (weights, *factors)):
        weights, factors = kruskal.normalised([factors[0] * weights, *factors[1:]])
        return Parts(weights, tuple(factors), labels, _INFO, _UNKNOWN)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = [factor.sum(axis=0) for factor in factors]
        weights = weights * np.prod(sums, axis=0)
        total = float(weights.sum())
    if not 0 < total < math.inf:
        raise ValueError(f"The means of {name} sum to {total}. Rescale it.")
    order = np.argsort(-weights, kind="stable")
    columns = tuple(as_shares(factor)[:, order] for factor in factors)
    marginals = tuple((factor * weights[order]).sum(axis=1) for factor in columns)
    return Parts(weights[order], columns, labels, _INFO, Training(0, total, marginals, None, {}))


def from_tucker(model: Any, name: str) -> Parts:
    """Scale the columns to length 1, and put each mode's heaviest component first."""
    core, factors = tucker_arrays(model, name)
    if core.ndim < 2 or not all(a.size and np.isfinite(a).all() for a in (core, *factors)):
        raise ValueError(f"{name} must have two or more modes, none empty, and finite entries.")
    core, columns = cores.rescaled(core, factors, list(map(kruskal.column_lengths, factors)))
    columns = [np.where(factor.any(axis=0), factor, len(factor) ** -0.5) for factor in columns]
    orders = [np.argsort(-cores.slice_sums(core**2, k), kind="stable") for k in range(core.ndim)]
    ordered = tuple(factor[:, order] for factor, order in zip(columns, orders, strict=True))
    return Parts(core[np.ix_(*orders)], ordered, _positions(factors), _INFO, _UNKNOWN)


def _positions(factors: Sequence[Floats]) -> tuple[pd.Index, ...]:
    return tuple(pd.RangeIndex(len(f), name=f"mode{mode}") for mode, f in enumerate(factors))
