"""A model's factors for other programs: a labelled table, or a ktensor."""

from __future__ import annotations

import os

import numpy as np
import pandas as pd

from poissontf._models import tables
from poissontf._models.storage import Parts, loading_columns
from sparse_io import Kruskal, detection, expanded, is_missing, output_format, write_ktensor

FORMATS = (*tables.FORMATS, *detection.DIALECTS)


def export(parts: Parts, path: str | os.PathLike[str], format: str | None) -> None:
    """Write atomically, in the format that was named or that the file's name asks for."""
    if any(map(np.iscomplexobj, parts.factors)):
        raise ValueError(
            "These formats hold no complex numbers. Save the model, or use its factors."
        )
    if (format := output_format(path, format, FORMATS)) in detection.DIALECTS:
        write_ktensor(Kruskal(parts.weights, list(parts.factors)), expanded(path), format)
    else:
        tables.write_table(_table(parts), path, format, "factors")


def _table(parts: Parts) -> pd.DataFrame:
    """A row for each positive share, by component and mode, largest first. Labels are text."""
    frames = []
    for index, factor in zip(parts.labels, parts.factors, strict=True):
        rows, components = np.nonzero(factor)
        order = np.argsort(-np.abs(factor[rows, components]), kind="stable")
        rows, components = rows[order], components[order]
        columns = {
            "component": components,
            "weight": parts.weights[components],
            "mode": str(index.name),
            "label": index.astype(str).where(~is_missing(index)).take(rows),
            **loading_columns(factor[rows, components], parts.training),
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames).sort_values("component", kind="stable")
