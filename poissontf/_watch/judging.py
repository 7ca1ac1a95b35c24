"""Judging one bin, filing its incidents, and learning the rest of it.

The model learns the bin with its incidents' cells set to their forecasts. While the history has
fewer than 5 bins, bins are learnt without being judged.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from poissontf import _incidents
from poissontf._events import NewEvents
from poissontf._forecast import Predictor, read_bin_sizes
from poissontf._report import json_value, table_records
from poissontf._scoring import IgnoreRules
from poissontf._watch.counts import BinCounts
from poissontf._watch.explaining import expected_components
from poissontf._watch.fitting import Fitter
from poissontf._watch.gaps import find_early_stop, time_span
from poissontf._watch.incidents import IncidentLog, Sighting, TrackedIncident
from poissontf._watch.rows import RowStore, have_labels, in_cells, label_columns
from poissontf._watch.settings import Settings
from poissontf._watch.store import Store
from sparse_io import warn

# An incident raises the threshold a little, and must not slip under it while it goes on unchanged.
_BUDGET_TO_GO_ON = 1.0
_CAUSED_BY_A_STOP = ("drop", "shift")


class _Bin(NamedTuple):
    """A bin's rows and their counts. `is_learnt` if it is judged again, for its late rows."""

    start: int
    rows: pd.DataFrame
    new: NewEvents
    is_learnt: bool


class Judge:
    """Works on one bin at a time, within its caller's transaction."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._schema, self._axis = store.schema, store.axis
        self._rows, self._counts = RowStore(store), BinCounts(store, settings)
        self._incidents = IncidentLog(store)
        modes = list(label_columns(self._schema))
        self._ignore = IgnoreRules.read(settings.ignore, modes, _incidents.KINDS)
        self._budget = settings.budget_per_bin(self._axis)
        self._hold = settings.held_bins(self._axis) * self._axis.bin_length

    def judge(self, start: int) -> None:
        """Judge and learn a bin that has closed, or one that has late rows."""
        rows = self._rows.of_bin(start)
        self._rows.mark_judged(start)
        if rows.empty and self._extend_silence(start):
            return
        bin = _Bin(start, rows, self._counts.observed(start, rows), self._counts.is_learnt(start))
        try:
            review = _incidents.find_incidents(
                self._store.model,
                bin.new,
                max(self._budget, _BUDGET_TO_GO_ON),
                ignore=self._ignore,
                withheld=self._incidents.withheld_before(start),
                **self._settings.bin_sizes(self._axis),
            )
        except _incidents.TooLittleHistoryError:
            self._learn_unjudged(bin)
            return
        self._file_and_learn(bin, review)
        Fitter(self._store, self._settings).note_misfits(review.misfits)

    def judge_late_rows(self, start: int) -> None:
        """Judge a bin again, and then the empty ones that only went on with its silence."""
        self.judge(start)
        while True:
            start = self._axis.end(np.array([start]))
            sightings = [each.sighting_in(start) for each in self._incidents.withheld_in(start)]
            was_not_judged = any(
                each and each.is_silence and not each.history for each in sightings
            )
            if not was_not_judged or self._silence_before(start) or len(self._rows.of_bin(start)):
                return
            self.judge(start)

    def _file_and_learn(self, bin: _Bin, review: _incidents.Review) -> None:
        earlier = self._incidents.withheld_in(bin.start)
        stop = self._file_early_stop(bin)
        filed, withheld = [stop] if stop else [], []
        for found in review.incidents:
            if stop and found.kind in _CAUSED_BY_A_STOP:
                continue
            if incident := self._file(bin, review, found):
                filed.append(incident)
                if not incident.is_gap:
                    withheld.append(found)

        X = review.ordinary_counts(withheld)
        normal = self._counts.of_coords(X.labels, X.coords, X.values)
        for incident in earlier:
            if incident.id in [each.id for each in filed]:
                continue
            if incident.sort == "drop" or not bin.is_learnt:
                self._incidents.resolve(incident, bin.start)
            else:  # More rows do not disprove an excess.
                labels = incident.labels_in(bin.start)
                normal = self._counts.replaced(normal, self._counts.normal(bin.start), labels)
        if any(incident.is_gap for incident in filed):
            self._counts.withhold(bin.start, normal)
        else:
            self._counts.learn(bin.start, normal)

    def _file(
        self, bin: _Bin, review: _incidents.Review, found: _incidents.Incident
    ) -> TrackedIncident | None:
        """File what was found, unless it is too mild, has become normal, or is no news."""
        labels = {mode: json_value(label) for mode, label in found.labels.items()}
        figures = found.observed, found.expected, found.false_alarms
        sighting = Sighting(bin.start, labels, found.kind, *figures, found.summary)
        incident = self._incidents.find(sighting, self._hold)
        goes_on = incident and not incident.is_gap and sighting.resembles(incident.sightings[-1])
        is_too_mild = found.false_alarms > self._budget and not goes_on
        if is_too_mild or (incident and not incident.is_withheld):
            return None

        cells = self._cells_of_spread(found, bin.new)
        rows = in_cells(bin.rows[have_labels(bin.rows, labels, self._schema)], cells)
        is_news = not bin.is_learnt or (found.kind != "drop" and rows["is_new"].any())
        if not is_news and not (incident and incident.sighting_in(bin.start)):
            return None
        first, last = time_span(self._store, rows)
        sighting = replace(
            sighting,
            first=first,
            last=last,
            scores=dict(found.scores),
            history=table_records(review.history(found).rename_axis("bin").reset_index()),
            components=expected_components(self._store.model, found.labels),
            cells=cells,
        )
        return self._incidents.add(sighting, incident)

    def _cells_of_spread(
        self, found: _incidents.Incident, new: NewEvents
    ) -> dict[str, list[Any]] | None:
        if found.kind != "spread":
            return None
        coords = np.insert(found.place.cells, self._axis.modes[0], 0, axis=1)
        cells = self._counts.of_coords(new.labels, coords, np.ones(len(coords)))
        return {name: list(map(json_value, cells[name])) for name in cells.columns.drop("count")}

    def _file_early_stop(self, bin: _Bin) -> TrackedIncident | None:
        if bin.is_learnt or self._may_stop_early(bin.start):
            return None
        sighting = find_early_stop(self._store, self._counts, bin.start, bin.rows)
        if sighting is None:
            return None
        return self._incidents.add(sighting, self._incidents.find(sighting, self._hold))

    def _may_stop_early(self, start: int) -> bool:
        """Whether the user has said so, by closed days, an exposure or a rule to ignore it."""
        model, starts = self._store.model, np.array([start])
        timeline = Predictor.of(model).timeline
        sizes = read_bin_sizes(model, timeline, starts, **self._settings.bin_sizes(self._axis))
        is_smaller = sizes.scales * sizes.working_shares < timeline.scales_of(starts)
        is_ignored = self._ignore.matches(
            pd.DataFrame(index=[0]), ["drop"], self._axis.labels(starts)
        )
        return bool(is_smaller[0] or is_ignored[0])

    def _silence_before(self, start: int) -> TrackedIncident | None:
        before = int(self._axis.bins(start - 1, start - 1)[0])
        for incident in self._incidents.withheld_in(before):
            sighting = incident.sighting_in(before)
            if incident.status == "open" and sighting and sighting.is_silence:
                return incident
        return None

    def _extend_silence(self, start: int) -> bool:
        """An empty bin after a silence is more of it, even at a time that is usually quiet."""
        incident = self._silence_before(start)
        if incident is not None:
            expected, summary = incident.sightings[-1].expected, "The log still has no events"
            self._incidents.add(Sighting(start, {}, "drop", 0.0, expected, None, summary), incident)
        return incident is not None

    def _learn_unjudged(self, bin: _Bin) -> None:
        new = bin.new
        if new.values.size:
            self._counts.learn(
                bin.start, self._counts.of_coords(new.labels, new.coords, new.values)
            )
            return
        warn(
            f"There are no events in the bin of {self._axis.timestamp(bin.start)}. The history is "
            "too short to tell whether that is odd, so it counts as unrecorded."
        )
