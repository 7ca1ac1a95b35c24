"""The series of a forecast, each with what came before it."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from poissontf._forecast import FIGURES, Predictor, past_totals
from poissontf._report.labels import label_texts
from poissontf._state import ModelState

_PAST_PER_FORECAST_BIN = 4
_LEAST_PAST = 42


class ForecastSeries(NamedTuple):
    """One total's `past` by bin, and the rows of its forecast by bin."""

    title: str
    past: pd.Series[float]
    forecast: pd.DataFrame


def forecast_series(model: ModelState, table: Any, count: int) -> list[ForecastSeries]:
    """Divide a table from `forecast` by its labels, and keep the series that expect most."""
    time = Predictor.of(model).axis.column
    time = f"{time}_" if time in FIGURES else time
    if not isinstance(table, pd.DataFrame) or not {time, "expected"} <= set(table) or table.empty:
        raise ValueError(f"forecast must be a table from this model's forecast(by={time!r}).")
    names = [name for name in table.columns if name != time and name in model.mode_names]
    n_past = max(_LEAST_PAST, _PAST_PER_FORECAST_BIN * table[time].nunique())
    if not names:
        return [
            ForecastSeries("All events", past_totals(model, None, n_past)[0], table.set_index(time))
        ]

    groups = table.groupby(names, sort=False, observed=True, dropna=False).ngroup()
    largest = table["expected"].groupby(groups).sum().nlargest(count).index
    parts = [table[groups == group] for group in largest]
    cells = pd.concat([part[names][:1] for part in parts])
    past = past_totals(model, cells, n_past)
    texts = [[f"{name} {text}" for text in label_texts(pd.Index(cells[name]))] for name in names]
    return [
        ForecastSeries(", ".join(words), past[k], part.set_index(time))
        for k, (part, *words) in enumerate(zip(parts, *texts, strict=True))
    ]
