"""One run of the job. Each step is one transaction, and follows from the state alone.

So a run that is killed is made good by the next, and the outcome is the same however the bins are
spread over the runs.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from poissontf._watch.counts import BinCounts
from poissontf._watch.ending import end_old_incidents, make_normal
from poissontf._watch.fitting import Fitter
from poissontf._watch.incidents import IncidentLog, TrackedIncident
from poissontf._watch.intake import Intake
from poissontf._watch.judging import Judge
from poissontf._watch.rows import RowStore
from poissontf._watch.settings import Clock, Reading, Settings
from poissontf._watch.store import Store
from sparse_io import DAY, check_time, warn

_REMEMBERED_BINS = 400  # For so long an incident that was withheld bears on the thresholds.
_WAIT_FOR_BAD_FILES = DAY


@dataclass
class Outcome:
    """What a run did. `fits` has the reason for each fit, and `errors` what is to be mended."""

    n_new_rows: int
    n_known_rows: int
    errors: list[str]
    n_bins: int = 0
    n_late_bins: int = 0
    fits: list[str] = field(default_factory=list)


def watch(store: Store, paths: Sequence[str], reading: Reading, settings: Settings) -> Outcome:
    """Take what is new in the logs, and judge and learn each bin that has closed."""
    clock = Clock(time.time(), settings.now)  # A bin that closes during the reading must wait.
    intake = Intake(store, reading, clock)
    intake.take(paths)
    outcome = Outcome(intake.n_new, intake.n_known, list(dict.fromkeys(intake.errors)))
    if not store.has_model and outcome.errors:
        return outcome
    if store.fact("schema") is None:
        raise ValueError("The logs have no events, so there is no history to fit yet.")

    # A file that cannot be read may hold the rows of a bin, but must not stop the alerts for good.
    closed_until = (
        clock.now(store) - settings.delay - (_WAIT_FOR_BAD_FILES if outcome.errors else 0)
    )
    if reading.events.end is not None:
        closed_until = min(closed_until, store.axis.parse(check_time("end", reading.events.end)))
    open_bin = int(store.axis.bins(closed_until, closed_until)[0])
    try:
        _Run(store, settings, outcome).advance(open_bin)
    except ValueError as error:  # The incidents of the earlier bins are still to be told.
        outcome.errors.append(str(error))
    return outcome


def accept(store: Store, ids: Sequence[str], settings: Settings) -> list[TrackedIncident]:
    """Learn what was withheld of some incidents, and return them."""
    incidents = IncidentLog(store)
    with store.transaction():
        for id in ids:
            incident = incidents.get(id)
            if incident.is_withheld:
                make_normal(store, settings, incident, "accepted")
                incidents.mark_printed(incident)
    return list(map(incidents.get, ids))


class _Run:
    def __init__(self, store: Store, settings: Settings, outcome: Outcome) -> None:
        self._store, self._settings, self._outcome = store, settings, outcome
        self._axis, self._rows = store.axis, RowStore(store)
        self._fitter, self._judge = Fitter(store, settings), Judge(store, settings)

    def advance(self, open_bin: int) -> None:
        """Deal with all bins before the open one: first with late rows, and then in order."""
        if not self._store.has_model:
            self._fit_history(open_bin)
            return
        self._refit_if_due()
        for start in self._rows.waiting_bins():
            if start < min(self._store.fact("next_bin"), open_bin):
                self._take_late_rows(start)
                self._refit_if_due()
        while (start := self._store.fact("next_bin")) < open_bin:
            self._take_bin(start)
            self._refit_if_due()

    def _fit_history(self, open_bin: int) -> None:
        with self._store.transaction():
            if self._fitter.fit_history(open_bin):
                self._outcome.fits.append("this is the first run")
            else:
                warn("No bin with events has closed yet, so there is no history to fit.")

    def _refit_if_due(self) -> None:
        if reason := self._fitter.reason_to_refit():
            with self._store.transaction():
                self._fitter.refit()
            self._outcome.fits.append(reason)

    def _take_late_rows(self, start: int) -> None:
        with self._store.transaction():
            if start >= self._store.model.held_bins[0]:
                self._judge.judge_late_rows(start)
            else:
                self._rows.mark_judged(start)
                warn(
                    f"Left out late rows of {self._axis.timestamp(start)}, before the model's bins."
                )
        self._outcome.n_late_bins += 1

    def _take_bin(self, start: int) -> None:
        with self._store.transaction():
            end_old_incidents(self._store, self._settings, start)
            self._judge.judge(start)
            self._store.set_facts(next_bin=self._axis.end(np.array([start])))
            self._forget_old_bins(start)
        self._outcome.n_bins += 1

    def _forget_old_bins(self, start: int) -> None:
        learnt = BinCounts(self._store, self._settings).learnt_bins()
        first_kept = learnt[-self._settings.kept_bins(self._axis) :][0]
        self._store.set_facts(first_kept=first_kept)
        self._rows.drop_bins(-math.inf, first_kept)
        self._store.run("DELETE FROM bins WHERE bin < ?", first_kept)
        long_ago = start - _REMEMBERED_BINS * self._axis.bin_length
        IncidentLog(self._store).drop_before(min(first_kept, long_ago))
