"""What a report says of some events: their incidents, and their most unusual times and cells."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from poissontf import _incidents
from poissontf._checks import check_integer, check_number
from poissontf._events import NewEvents, count_new_events, since_fitted_start
from poissontf._report.history import HistoryChart, history_chart
from poissontf._report.labels import label_texts
from poissontf._scoring import IgnoreRules, Scorer, check_times, read_ignore
from poissontf._state import ModelState
from sparse_io import GRAINS, object_index

_MOST_LABELS = 10


class ScoreTable(NamedTuple):
    """A table of scores, and what its rows are."""

    title: str
    note: str
    scores: pd.DataFrame


class IncidentCard(NamedTuple):
    """An incident with its texts and its chart. `labels` has each mode's name and label."""

    incident: _incidents.Incident
    bin: str
    labels: list[tuple[str, str]]
    chart: HistoryChart


class LabelIncidents(NamedTuple):
    """A label's incidents: how many, their kinds, the latest bin and the place of the worst."""

    mode: str
    label: str
    n_incidents: int
    kinds: list[str]
    latest: str
    worst: int


@dataclass(frozen=True)
class IncidentList:
    """The `cards` of the worst among the `total` incidents of some bins, and their `labels`."""

    bins: list[str]
    bin_noun: str
    budget: float
    total: int
    cards: list[IncidentCard]
    labels: list[LabelIncidents]


@dataclass(frozen=True)
class Findings:
    """All that was found. Where `incidents` could not be looked for, a note says why."""

    incidents: IncidentList | None
    notes: list[str]
    tables: list[ScoreTable]


def examine_events(
    model: ModelState,
    events: Any,
    n_shown: int,
    *,
    budget: float,
    ignore: Any,
    start: Any,
    end: Any,
    exposure: Any,
    closed: Any,
) -> Findings:
    """Judge the events. Without `start`, leave out what came before the fit's own `start`."""
    n_shown = check_integer("anomalies", n_shown, 1)
    budget = check_number("budget", budget, zero=False)
    rules = read_ignore(model, ignore)
    new, n_early = count_new_events(model, events, start, end), 0.0
    if start is None:
        new, n_early = since_fitted_start(model, new)
    check_times(model, new)

    notes, incidents = [], None
    if new.time is None or new.time_axis is None:
        notes.append("Incidents need events with times, so only the cells were judged.")
    elif not new.starts.size:
        notes.append("There are no events. To judge the silence, give its start and end.")
    else:
        try:
            review = _incidents.review_events(model, new, budget, rules, exposure, closed)
        except _incidents.TooLittleHistoryError as error:
            notes.append(str(error))
        else:
            bins, grain = new.labels[new.time], new.time_axis.grain
            known = bins.union(new.time_axis.labels(model.held_bins[-2:]))
            incidents = _incident_list(review, bins, known, grain, budget, n_shown)
    if (n_left_out := new.n_rare + n_early) >= 1:
        notes.append(f"Like the fit, this leaves out {n_left_out:,.0f} of the events.")
    if rules.rules:
        notes.append("What matches a rule to ignore is left out.")
    tables = _score_tables(Scorer(model, new, exposure, closed), new, rules, n_shown)
    return Findings(incidents, notes, tables)


def _incident_list(
    review: _incidents.Review,
    bins: pd.Index,
    known: pd.Index,
    grain: str,
    budget: float,
    n_shown: int,
) -> IncidentList:
    """The `known` bins show how times are to be written."""
    incidents = review.incidents
    bin_texts = label_texts(pd.DatetimeIndex([each.start for each in incidents]), known)
    cards = [
        IncidentCard(
            incident, text, _label_texts(incident), history_chart(review.history(incident))
        )
        for incident, text in zip(incidents[:n_shown], bin_texts, strict=False)
    ]
    return IncidentList(
        bins=label_texts(bins, known),
        bin_noun=grain if grain in GRAINS else "bin",
        budget=budget,
        total=len(incidents),
        cards=cards,
        labels=_labels_with_most(incidents, bin_texts),
    )


def _label_texts(incident: _incidents.Incident) -> list[tuple[str, str]]:
    texts = label_texts(object_index(list(incident.labels.values())))
    return list(zip(incident.labels, texts, strict=True))


def _labels_with_most(
    incidents: Sequence[_incidents.Incident], bin_texts: Sequence[str]
) -> list[LabelIncidents]:
    """Among labels with as many incidents, that with the worst comes first."""
    places = defaultdict(list)
    for place, incident in enumerate(incidents):
        for mode, label in incident.labels.items():
            places[mode, label].append(place)
    most = sorted(places.items(), key=lambda item: -len(item[1]))[:_MOST_LABELS]
    return [
        LabelIncidents(
            mode=mode,
            label=label_texts(object_index([label]))[0],
            n_incidents=len(own),
            kinds=list(dict.fromkeys(incidents[place].kind for place in own)),
            latest=max(bin_texts[place] for place in own),
            worst=own[0] + 1,
        )
        for (mode, label), own in most
    ]


def _score_tables(
    scorer: Scorer, new: NewEvents, rules: IgnoreRules, n_rows: int
) -> list[ScoreTable]:
    basis = "models that have not seen it" if scorer.has_seen else "the model"

    def table(title: str, rows: str, by: list[int] | None) -> ScoreTable:
        scores = scorer.table(by)
        note = f"{rows} against {basis}; {len(scores):,} were scored."
        return ScoreTable(title, note, scorer.without_ignored(scores, rules)[:n_rows])

    cells = table("Unusual cells", "Each cell", None)
    if new.time is None:
        return [cells]
    return [table("Unusual times", "Each time bin's total", [new.time]), cells]
