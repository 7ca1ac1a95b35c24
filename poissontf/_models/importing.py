"""Another program's CP model as the parts of one of ours."""

from __future__ import annotations

import math
import os
from contextlib import ExitStack, suppress

import numpy as np
import pandas as pd

from poissontf._kernels import kruskal
from poissontf._kernels.exposure import normalised
from poissontf._models.arrays import cp_arrays
from poissontf._models.storage import Parts
from poissontf._models.training import Training
from poissontf._solvers.common.info import IMPORTED, FitInfo
from sparse_io._events.options import EventOptions
from sparse_io._files.inputs import open_input
from sparse_io._formats import detection
from sparse_io._formats.kruskal import Kruskal
from sparse_io._formats.options import FileOptions


def import_model(path: str | os.PathLike[str]) -> Parts:
    """Read a ktensor from text or from a `.mat` file."""
    name = os.fspath(path)
    with ExitStack() as stack:
        files = None
        with suppress(ValueError):
            files = stack.enter_context(open_input(path, FileOptions()))
        if files is None or files.formats[0] not in (*detection.DIALECTS, "mat"):
            raise ValueError(
                f"{name!r} is not a poissontf model file or a ktensor, or is damaged beyond "
                "recognition."
            )
        content = files.content(None, None, EventOptions())
    if not isinstance(content, Kruskal):
        raise ValueError(f"{name!r} holds data, not a model. Read it, and fit one.")
    return from_kruskal(content, name)


def from_kruskal(model: Kruskal, name: str) -> Parts:
    """Scale the columns to sum to 1, or if signed to length 1; put the heaviest component first."""
    weights, factors = cp_arrays(model, repr(name))
    labels = tuple(pd.RangeIndex(len(f), name=f"mode{mode}") for mode, f in enumerate(factors))
    info = FitInfo(IMPORTED, False, None, 0, math.nan, math.nan, 0.0)
    if any(array.min() < 0 for array in (weights, *factors)):
        weights, factors = kruskal.normalised(kruskal.balanced(weights, factors))
        training = Training(0, math.nan, (), None, {}, loss="unknown")
        return Parts(weights, tuple(factors), labels, info, training)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = [factor.sum(axis=0) for factor in factors]
        weights = weights * np.prod(sums, axis=0)
        total = float(weights.sum())
    if not 0 < total < math.inf:
        raise ValueError(f"The means of the model in {name!r} sum to {total}. Rescale it.")
    order = np.argsort(-weights, kind="stable")
    columns = tuple(normalised(factor)[:, order] for factor in factors)
    marginals = tuple((factor * weights[order]).sum(axis=1) for factor in columns)
    return Parts(weights[order], columns, labels, info, Training(0, total, marginals, None, {}))
