"""Making a model of the right class: from a file, a pickle or another library's model."""

from __future__ import annotations

import copyreg
import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from poissontf import _exchange, _store
from poissontf._checks import check_path
from poissontf._data import empty_tensor
from poissontf._models.base import Model, state_of
from poissontf._models.cp import CPModel
from poissontf._models.poisson import PoissonModel
from poissontf._models.tucker import TuckerModel
from poissontf._state import ModelState

_CLASSES = {cls.kind: cls for cls in (PoissonModel, CPModel, TuckerModel)}


def model_of(state: ModelState) -> Any:
    """Wrap a state in the class of its kind."""
    return _CLASSES[state.kind](state)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, a checkpoint, or another program's CP model.

    The last is a ktensor in the Tensor Toolbox's text format or a `.mat` file. It has no labels,
    so as a start it is matched by position. Its `info.method` is "imported".

    Returns
    -------
    PoissonModel, CPModel or TuckerModel
        The kind that was saved. A ktensor is a `CPModel` if it has negative entries.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, comes from a newer release, or is in a time zone
        that the machine does not know.
    """
    with check_path("path", path).open("rb") as file:
        is_zip = file.read(2) == b"PK"
    return model_of(_store.load_model(path) if is_zip else _exchange.import_file(path))


def from_tensorly(
    model: Any, *, labels: Iterable[Any] | None = None, mode_names: Iterable[str] | None = None
) -> Any:
    """Return TensorLy's model as one of ours, with the same value in every cell.

    Parameters
    ----------
    model
        A `CPTensor` or a `TuckerTensor`; or a plain `(weights, factors)` or `(core, factors)`.
    labels, mode_names
        As in `SparseTensor`. By default the labels are positions.

    Returns
    -------
    PoissonModel, CPModel or TuckerModel
        A CP model is a `PoissonModel` unless it has negative or complex entries. Columns are
        rescaled and sorted as in our fits, and `info.method` is "imported".
    """
    first = model[0] if isinstance(model, tuple | list) and model else getattr(model, "core", None)
    is_tucker = np.asarray(first, dtype=object).ndim > 1
    return _imported(model, is_tucker, labels, mode_names)


def from_pyttb(
    model: Any, *, labels: Iterable[Any] | None = None, mode_names: Iterable[str] | None = None
) -> Any:
    """Return a `pyttb.ktensor` or `pyttb.ttensor` as one of our models; see `from_tensorly`."""
    if not hasattr(model, "factor_matrices"):
        raise ValueError(
            f"model must be a pyttb ktensor or ttensor, not a {type(model).__name__}. A solver of "
            "pyttb returns it first of three values; and data needs no conversion for a fit."
        )
    return _imported(model, hasattr(model, "core"), labels, mode_names)


def unpickle(content: bytes) -> Any:
    """Read the model file in a pickle. Users' pickles name this function and its module."""
    return model_of(_store.from_bytes(content))


def _reduce(model: Model) -> tuple[Any, tuple[Any, ...]]:
    """A pickle holds a model file, so that it opens in later releases too."""
    try:
        return unpickle, (_store.to_bytes(state_of(model)),)
    except ValueError:  # Some labels are of a class that only pickle can store.
        return type(model), (state_of(model),)


def _imported(
    model: Any, is_tucker: bool, labels: Iterable[Any] | None, mode_names: Iterable[str] | None
) -> Any:
    state = (_exchange.import_tucker if is_tucker else _exchange.import_cp)(model, "model")
    return model_of(replace(state, labels=empty_tensor(state.shape, labels, mode_names).labels))


for _class in _CLASSES.values():
    copyreg.pickle(_class, _reduce)
