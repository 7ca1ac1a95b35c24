"""Checking a fit's options before its data is read, which may take long."""

from __future__ import annotations

from typing import Any

from poissontf._fit.cp_options import check_cp_model
from poissontf._fit.loss_names import read_loss
from poissontf._fit.method_names import methods_of
from poissontf._fit.options import check_options
from poissontf._fit.tucker_options import check_tucker_model
from poissontf._state import Kind


def check_in_advance(
    kind: Kind,
    *,
    loss: Any = None,
    method: str = "auto",
    cure: str = "auto",
    nonnegative: bool | None = None,
    **options: Any,
) -> None:
    """Raise the ValueError that a fit of this kind of model would raise for these options."""
    if kind == "tucker":
        check_tucker_model(loss, method, nonnegative)
    elif kind == "cp":
        check_cp_model(*read_loss(loss), method, cure, nonnegative)
    check_options(methods_of(kind), method=method, **options)
