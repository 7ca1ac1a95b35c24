"""Judging one bin, filing its incidents, and learning the rest of it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf import _incidents
from poissontf._events import NewEvents
from poissontf._report import json_value, table_records
from poissontf._watch.counts import BinCounts
from poissontf._watch.explaining import expected_components
from poissontf._watch.fitting import Fitter
from poissontf._watch.incidents import IncidentLog, Sighting, Status, TrackedIncident
from poissontf._watch.rows import RowStore, have_labels, in_cells
from poissontf._watch.settings import Settings
from poissontf._watch.store import Store
from sparse_io import warn

# An incident raises the threshold a little, and must not slip under it while it goes on unchanged.
_BUDGET_TO_GO_ON = 1.0


class Judge:
    """Works on one bin at a time, within its caller's transaction."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._schema, self._axis = store.schema, store.axis
        self._rows, self._counts = RowStore(store), BinCounts(store, settings)
        self._incidents = IncidentLog(store)
        self._budget = settings.budget_per_bin(self._axis)
        self._hold = settings.held_bins(self._axis) * self._axis.bin_length

    def judge(self, start: int) -> None:
        """Judge and learn a bin that has closed, or one that has late rows."""
        rows = self._rows.of_bin(start)
        self._rows.mark_judged(start)
        if rows.empty and self._extend_silence(start):
            return
        new = self._counts.observed(start, rows)
        try:
            review = _incidents.find_incidents(
                self._store.model,
                new,
                max(self._budget, _BUDGET_TO_GO_ON),
                ignore=self._settings.ignore,
                withheld=self._incidents.withheld_before(start),
                **self._settings.bin_sizes(self._axis),
            )
        except _incidents.TooLittleHistoryError:
            self._learn_unjudged(start, self._counts.of_coords(new.labels, new.coords, new.values))
            return
        self._file_and_learn(start, rows, new, review)
        Fitter(self._store, self._settings).note_misfits(review.misfits)

    def end_old_incidents(self, start: int) -> None:
        """End the incidents whose time is up at this bin. One that still recurs becomes normal."""
        for incident in self._incidents.open():
            latest, age = incident.sightings[-1], start - incident.sightings[0].start
            since_latest = start - latest.start
            is_still_silent = (
                _is_silence(incident, latest) and since_latest < 1.5 * self._axis.bin_length
            )
            if age < self._hold - self._axis.bin_length // 2 or is_still_silent:
                continue
            n_seen = sum(not _is_silence(incident, each) for each in incident.sightings)
            least = self._settings.held_bins(self._axis) // 2 if incident.is_gap else 2
            if n_seen >= least and since_latest <= max(self._hold // 2, self._axis.bin_length):
                self.make_normal(incident, "learnt")
            else:
                self._incidents.decide(incident, "closed")

    def make_normal(self, incident: TrackedIncident, status: Status) -> None:
        """Learn what was withheld of an incident. Only the user can make a silence normal."""
        self._incidents.decide(incident, status)
        first_kept = max(self._store.fact("first_kept"), self._store.model.held_bins[0])
        for sighting in incident.sightings:
            is_allowed = status == "accepted" or not _is_silence(incident, sighting)
            if is_allowed and sighting.start >= first_kept:
                self._release(sighting.start, sighting.labels)

    def _file_and_learn(
        self, start: int, rows: pd.DataFrame, new: NewEvents, review: _incidents.Review
    ) -> None:
        is_learnt = self._counts.is_learnt(start)
        earlier = {each.id: each for each in self._incidents.in_bin(start) if each.is_withheld}
        withheld, has_gap = [], False
        for found in review.incidents:
            sighting, has_new_rows = self._sighting(start, found, rows, new)
            incident = self._incidents.find(sighting, self._hold)
            # In a bin that is judged again, only what the late rows add to is news.
            is_news = not is_learnt or (has_new_rows and found.kind != "drop")
            if not self._stands(sighting, incident, is_news):
                continue
            history = table_records(review.history(found).rename_axis("bin").reset_index())
            incident = self._incidents.add(replace(sighting, history=history), incident)
            earlier.pop(incident.id, None)
            if incident.is_gap:
                has_gap = True
            else:
                withheld.append(found)

        X = review.ordinary_counts(withheld)
        normal = self._counts.of_coords(X.labels, X.coords, X.values)
        for incident in earlier.values():  # These were not found again.
            if incident.sort == "drop" or not is_learnt:
                self._incidents.resolve(incident, start)
            else:
                normal = self._replaced(
                    normal, self._counts.normal(start), incident.labels_in(start) or {}
                )
        if has_gap:
            self._counts.withhold(start, normal)
        else:
            self._counts.learn(start, normal)

    def _stands(self, sighting: Sighting, incident: TrackedIncident | None, is_news: bool) -> bool:
        """Whether a sighting is to be filed and withheld."""
        is_odd = sighting.false_alarms <= self._budget
        if incident is None:
            return is_odd and is_news
        if not incident.is_withheld:
            return False
        goes_on = not incident.is_gap and sighting.resembles(incident.sightings[-1])
        is_filed = incident.labels_in(sighting.start) is not None
        return (is_odd or goes_on) and (is_news or is_filed)

    def _cells_of_spread(
        self, found: _incidents.Incident, new: NewEvents
    ) -> dict[str, list[Any]] | None:
        if found.kind != "spread":
            return None
        coords = np.insert(found.place.cells, self._axis.modes[0], 0, axis=1)
        cells = self._counts.of_coords(new.labels, coords, np.ones(len(coords)))
        return {name: list(map(json_value, cells[name])) for name in cells.columns.drop("count")}

    def _sighting(
        self, start: int, found: _incidents.Incident, rows: pd.DataFrame, new: NewEvents
    ) -> tuple[Sighting, bool]:
        """Describe what was found, but for its history; and tell whether new rows are in it."""
        labels = {mode: json_value(label) for mode, label in found.labels.items()}
        cells = self._cells_of_spread(found, new)
        rows = in_cells(rows[have_labels(rows, labels, self._schema)], cells)
        times = [None, None] if rows.empty else rows["time"].agg(["min", "max"]).tolist()
        first, last = (None if t is None else self._axis.timestamp(t).isoformat() for t in times)
        sighting = Sighting(
            start=start,
            labels=labels,
            kind=found.kind,
            observed=float(found.observed),
            expected=float(found.expected),
            false_alarms=float(found.false_alarms),
            summary=found.summary,
            first=first,
            last=last,
            scores=dict(found.scores),
            history=[],
            components=expected_components(self._store.model, found.labels),
            cells=cells,
        )
        return sighting, bool(rows["is_new"].any())

    def _extend_silence(self, start: int) -> bool:
        """An empty bin after a silence is more of it, even at a time that is usually quiet."""
        before = int(self._axis.bins(start - 1, start - 1)[0])
        for incident in self._incidents.in_bin(before):
            latest = incident.sightings[-1]
            if incident.status == "open" and _is_silence(incident, latest):
                summary = "There are still no events."
                sighting = replace(latest, start=start, summary=summary, history=[], components=[])
                self._incidents.add(sighting, incident)
                return True
        return False

    def _learn_unjudged(self, start: int, cells: pd.DataFrame) -> None:
        if len(cells):
            self._counts.learn(start, cells)
            return
        warn(
            f"There are no events in the bin of {self._axis.timestamp(start)}. The history is too "
            "short to tell whether that is odd, so it counts as unrecorded."
        )

    def _release(self, start: int, labels: dict[str, Any]) -> None:
        """Take the observed counts of some labels as normal, but not a narrower incident's."""
        rows = self._rows.of_bin(start)
        new = self._counts.observed(start, rows[~rows["is_new"]])
        observed = self._counts.of_coords(new.labels, new.coords, new.values)
        before = self._counts.normal(start)
        normal = self._replaced(before, observed, labels)
        others = [each for each in self._incidents.in_bin(start) if each.is_withheld]
        for other in others:
            theirs = other.labels_in(start) or {}
            if not other.is_gap and not theirs.items() < labels.items():
                normal = self._replaced(normal, before, theirs)
        if any(other.is_gap for other in others):
            self._counts.withhold(start, normal)
        else:
            self._counts.learn(start, normal)

    def _replaced(
        self, cells: pd.DataFrame, others: pd.DataFrame, labels: dict[str, Any]
    ) -> pd.DataFrame:
        """Cells, of which those with some labels are taken from other cells."""
        kept = cells[~have_labels(cells, labels, self._schema)]
        return pd.concat([kept, others[have_labels(others, labels, self._schema)]])


def _is_silence(incident: TrackedIncident, sighting: Sighting) -> bool:
    return incident.is_gap and sighting.observed == 0
