"""A model's factors for other programs: a labelled table, or a ktensor."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd

from poissontf._arrays import Floats
from poissontf._exchange.tables import TABLE_FORMATS, write_table
from poissontf._state import ModelState
from sparse_io import (
    TOOLBOX_DIALECTS,
    Kruskal,
    expand_user,
    is_missing,
    output_format,
    write_ktensor,
)

EXPORT_FORMATS = (*TABLE_FORMATS, *TOOLBOX_DIALECTS)


def export(state: ModelState, path: str | os.PathLike[str], format: str | None) -> None:
    """Write atomically, in the format that was named or that the file's name asks for."""
    if any(map(np.iscomplexobj, state.factors)):
        raise ValueError(
            "These formats hold no complex numbers. Save the model, or use its factors."
        )
    format = output_format(path, format, EXPORT_FORMATS)
    if format in TOOLBOX_DIALECTS:
        write_ktensor(Kruskal(state.weights, list(state.factors)), expand_user(path), format)
    else:
        write_table(_table(state), path, format, "factors")


def entry_columns(entries: Floats, state: ModelState) -> dict[str, Floats]:
    """The columns in which a table gives entries of the factors."""
    if state.has_shares:
        return {"share": entries}
    return {"share": np.abs(entries) ** 2, "loading": entries}


def _table(state: ModelState) -> pd.DataFrame:
    """A row for each positive share, by component and mode, largest first. Labels are text."""
    frames = []
    for index, factor in zip(state.labels, state.factors, strict=True):
        rows, components = np.nonzero(factor)
        order = np.argsort(-np.abs(factor[rows, components]), kind="stable")
        rows, components = rows[order], components[order]
        columns = {
            "component": components,
            "weight": state.weights[components],
            "mode": str(index.name),
            "label": index.astype(str).where(~is_missing(index)).take(rows),
            **entry_columns(factor[rows, components], state),
        }
        frames.append(pd.DataFrame(columns))
    table = pd.concat(frames).sort_values("component", kind="stable")
    return table.assign(component=state.components.take(table["component"].to_numpy()))
