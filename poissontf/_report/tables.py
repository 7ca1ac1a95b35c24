"""Tables for people to read, in a terminal or on a page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from poissontf import _forecast, _scoring
from poissontf._report.labels import label_texts
from poissontf._report.words import amount, percent, printable, probability, shortened
from poissontf._state import ModelState

_REASONS = {
    "deficit": "too few",
    "excess": "too many",
    "new_combination": "new combination",
    "unseen_label": "unseen label",
    "open_bin": "bin still open",
    "closed": "closed",
}


class TextColumn(NamedTuple):
    """A column of a table, formatted. Numbers are aligned to the right."""

    heading: str
    cells: Sequence[str]
    is_number: bool = False


def aligned(columns: Sequence[TextColumn]) -> list[str]:
    """Return a table as indented lines, with the headings first."""
    padded = []
    for column in columns:
        cells = [column.heading, *column.cells]
        width = max(map(len, cells))
        pad = str.rjust if column.is_number else str.ljust
        padded.append([pad(cell, width) for cell in cells])
    return [f"  {'  '.join(row)}".rstrip() for row in zip(*padded, strict=True)]


def score_columns(scores: pd.DataFrame, model: ModelState | None = None) -> list[TextColumn]:
    """Format a table of scores. Their `model` tells years from dates."""
    return [
        *_label_columns(scores, _scoring.FIGURES, model),
        TextColumn("observed", list(map(amount, scores["observed"])), is_number=True),
        TextColumn("expected", list(map(amount, scores["expected"])), is_number=True),
        TextColumn("score", [f"{score:,.1f}" for score in scores["score"]], is_number=True),
        TextColumn("p", list(map(probability, scores["log_p"])), is_number=True),
        TextColumn("why", list(map(_why, scores["reason"], scores["unseen_modes"]))),
    ]


def forecast_columns(forecast: pd.DataFrame, model: ModelState | None = None) -> list[TextColumn]:
    """Format a forecast. Its `model` tells years from dates."""
    figures = [name for name in _forecast.FIGURES if name in forecast]
    return [
        *_label_columns(forecast, figures, model),
        *(TextColumn(name, list(map(amount, forecast[name])), is_number=True) for name in figures),
    ]


def profile_columns(profile: pd.DataFrame) -> list[TextColumn]:
    """Format a profile."""
    labels = pd.Index(profile.iloc[:, 0])
    return [
        TextColumn(printable(str(labels.name)), label_texts(labels, labels.unique())),
        TextColumn("component", list(map(shortened, profile["component"]))),
        TextColumn("events", [f"{events:,.1f}" for events in profile["events"]], is_number=True),
        *(
            TextColumn(name, [percent(x) if x >= 0 else "" for x in profile[name]], is_number=True)
            for name in ("share", "low", "high")
        ),
    ]


def _why(reason: str, unseen_modes: str) -> str:
    return f"{_REASONS[reason]} ({printable(unseen_modes)})" if unseen_modes else _REASONS[reason]


def _label_columns(
    table: pd.DataFrame, figures: Sequence[str], model: ModelState | None
) -> list[TextColumn]:
    among = dict(zip(model.mode_names, model.labels, strict=True)) if model else {}
    return [
        TextColumn(printable(mode), label_texts(pd.Index(table[mode]), among.get(mode)))
        for mode in table.columns[: -len(figures)]
    ]
