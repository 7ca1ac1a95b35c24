"""Opening a model of the kind that a command needs."""

from __future__ import annotations

from typing import Any

from poissontf._models import PoissonModel, TuckerModel, load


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
