"""The tables of unusual times and cells with which a report opens."""

from __future__ import annotations

from typing import Any

from poissontf._events import count_new_events, since_fitted_start
from poissontf._report.page import ScoreTable
from poissontf._scoring import Scorer, check_times
from poissontf._state import ModelState


def anomaly_tables(
    model: ModelState, events: Any, start: Any, end: Any, n_rows: int
) -> list[ScoreTable]:
    """Score the events. Without `start`, leave out what came before the fit's own `start`."""
    new = count_new_events(model, events, start, end)
    n_early = 0.0
    if start is None:
        new, n_early = since_fitted_start(model, new)
    check_times(model, new)
    n_left_out = new.n_rare + n_early
    scorer = Scorer(model, new)
    basis = "models that have not seen it" if scorer.has_seen else "the model"

    def table(title: str, rows: str, by: list[int] | None) -> ScoreTable:
        scores = scorer.table(by)
        note = f"{rows} against {basis}; {len(scores):,} were scored."
        if n_left_out >= 1:
            note += f" Like the fit, this leaves out {n_left_out:,.0f} of the events."
        return ScoreTable(title, note, scores[:n_rows])

    cells = table("Unusual cells", "Each cell", None)
    if new.time is None:
        return [cells]
    return [table("Unusual times", "Each time bin's total", [new.time]), cells]
