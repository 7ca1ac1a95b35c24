"""Opening a model of any kind."""

from __future__ import annotations

import os
from typing import Any

from poissontf._checks import check_path
from poissontf._models import storage
from poissontf._models.cp import CPModel
from poissontf._models.poisson import PoissonModel
from poissontf._models.tucker import TuckerModel


def model_of(parts: storage.Parts) -> PoissonModel | CPModel | TuckerModel:
    """The model of the kind that the parts are."""
    if parts.weights.ndim > 1:
        return TuckerModel(*parts)
    return PoissonModel(*parts) if parts.training.loss is None else CPModel(*parts)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, a checkpoint, or another program's CP model.

    The last is a ktensor in the Tensor Toolbox's text format or a `.mat` file. It has no labels.

    Returns
    -------
    PoissonModel, CPModel or TuckerModel
        The kind that was saved. A ktensor is a `CPModel` if it has negative entries.

    Raises
    ------
    ValueError
        If the file is damaged, is no model file, or comes from a newer release.
    """
    with check_path("path", path).open("rb") as file:
        is_ours = file.read(2) == b"PK"
    if is_ours:
        return model_of(storage.load(path))
    from poissontf._models.importing import import_model

    return model_of(import_model(path))


def unpickle(content: bytes) -> Any:
    """Users' pickles name this function, so it keeps its name and its module."""
    return model_of(storage.from_bytes(content))


def load_cp(path: str, use: str) -> Any:
    """Read a model with components, which `use` needs."""
    if isinstance(model := load(path), TuckerModel):
        raise ValueError(
            f"{use} needs a CP model, and {path!r} is a Tucker model. Fit with --rank, or list "
            "this one with 'poissontf show'."
        )
    return model


def load_poisson(path: str, use: str) -> PoissonModel:
    """Read a model of counts, which `use` needs."""
    if not isinstance(model := load_cp(path, use), PoissonModel):
        raise ValueError(
            f"{use} needs a Poisson model, and {path!r} has the loss {model.loss}. "
            "Fit the events without --loss."
        )
    return model
