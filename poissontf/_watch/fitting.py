"""The first fit, of the history; and later ones, of the kept bins.

A refit leaves out what is withheld, and chooses the rank again unless one was given. It is due when
the forecasts of the last week fit plainly worse than those of the four before, when the history has
doubled, when an incident of a tenth of its bin's events becomes normal, and after `keep` bins in
any case. A label without events in the kept bins is new again after that.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf import _fit, _models
from poissontf._arrays import Floats
from poissontf._watch.counts import BinCounts
from poissontf._watch.rows import RowStore
from poissontf._watch.settings import Settings
from poissontf._watch.store import Store
from sparse_io import DAY, DataWarning, Timeline, warn, zones

_WEEK_OF_BINS = 7
_WEEKEND = 3 * DAY
_MOST_CELLS = 10_000_000
_LARGE_SHARE = 0.1  # Of a bin's events. Old components that take in so many mislead the forecasts.
# Forecasts have grown worse if the latest misfits lie above those of the weeks before them by this
# share, and by so many standard errors.
_WORSE_SHARE, _WORSE_ERRORS, _WEEKS_BEFORE = 0.15, 3.0, 4
_DEVIATIONS_PER_MAD, _MEDIAN_ERROR = 1.48, 1.25  # For a normal distribution.


class Fitter:
    """Fits the job's model, and knows when to do so again."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings, self._axis = store, settings, store.axis
        self._rows, self._counts = RowStore(store), BinCounts(store, settings)

    def fit_history(self, open_bin: int) -> bool:
        """Fit the bins before the open one. False if they have no events."""
        cells, timelines = self._closed_bins(open_bin)
        if not cells:
            return False
        starts = self._without_outliers(timelines)
        whole = self._timeline(*(timelines[start] for start in starts))
        first, last = _as_text(whole.span(self._axis.zone))
        gaps = tuple(_as_text(zones.to_index(gap, None)) for gap in whole.gaps())
        bins = {start: cells[start] for start in starts}
        self._fit(bins, first=first, last=last, step=whole.step, gaps=gaps)
        self._keep_latest(bins, open_bin)

        end = self._axis.end(np.array(starts))
        if open_bin - end > _WEEKEND:
            warn(
                f"The logs end before {self._axis.timestamp(end)}, and the time since counts as "
                "unrecorded. To replay old logs, start a new state, and give --now each time."
            )
        return True

    def reason_to_refit(self) -> str | None:
        """Why the model is to be fitted again, if it is."""
        last_fit = self._store.fact("last_fit")
        if last_fit.get("is_outdated"):
            return "a large incident has become normal"
        n_since = sum(start > last_fit["last_bin"] for start in self._counts.learnt_bins())
        n_kept = self._settings.kept_bins(self._axis)
        week = max(_WEEK_OF_BINS, min(_WEEK_OF_BINS * DAY // self._axis.bin_length, n_kept // 8))
        if n_since >= n_kept:
            return "the bins of its fit are no longer kept"
        if n_since < week:
            return None
        if n_since >= last_fit["n_bins"]:
            return "its history has doubled"
        query = "SELECT misfit FROM bins WHERE is_learnt AND misfit NOT NULL ORDER BY bin"
        misfits = np.array(self._store.column(query))
        before, latest = misfits[-(_WEEKS_BEFORE + 1) * week : -week], misfits[-week:]
        return "its forecasts have grown worse" if _are_worse(latest, before) else None

    def refit(self) -> None:
        """Fit the normal counts of the kept bins. If that fails, the old model serves on."""
        bins = self._latest_bins()
        starts = self._axis.bins(min(bins), max(bins))
        edges = self._axis.labels(np.append(starts, self._axis.end(starts)))
        times = _as_text(edges)
        gaps = tuple(
            (times[k], times[k + 1]) for k, start in enumerate(starts) if start not in bins
        )
        old = self._axis.record(self._store.model.training.schema)
        step = old.step if old else 1
        last = (edges[-1] - pd.Timedelta(microseconds=min(step, self._axis.bin_length))).isoformat()
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                self._fit(bins, first=times[0], last=last, step=step, gaps=gaps)
        except ValueError as error:
            warn(f"The model could not be fitted again, and stays as it is. {error}")
            self._note_fit(bins)
        else:
            for start, cells in bins.items():
                self._counts.record_as_fitted(start, cells)

    def note_change(self, start: int, n_events: float) -> None:
        """So many events more or fewer in a bin have become normal. If many, a refit is due."""
        if n_events > _LARGE_SHARE * self._counts.normal(start)["count"].sum() > 0:
            self._store.set_facts(last_fit=self._store.fact("last_fit") | {"is_outdated": True})

    def note_misfits(self, misfits: pd.Series[float]) -> None:
        """Keep how far each bin's first forecast was off."""
        starts = self._axis.to_micros(pd.DatetimeIndex(misfits.index)).tolist()
        for start, misfit in zip(starts, misfits.tolist(), strict=True):
            self._store.run(
                "UPDATE bins SET misfit = ? WHERE bin = ? AND misfit IS NULL", misfit, start
            )

    def _closed_bins(self, open_bin: int) -> tuple[dict[int, pd.DataFrame], dict[int, Timeline]]:
        """The cells and the times of each bin with events."""
        cells, timelines = {}, {}
        for start in self._rows.waiting_bins():
            if start < open_bin and len(rows := self._rows.of_bin(start)):
                times = rows["time"].to_numpy()
                cells[start], timelines[start] = self._counts.of_rows(rows), self._timeline()
                timelines[start].add(times, np.ones_like(times), self._axis.zone)
        return cells, timelines

    def _keep_latest(self, bins: Mapping[int, pd.DataFrame], open_bin: int) -> None:
        """Keep the latest bins of the history, empty ones included, and drop its other rows."""
        kept = self._store.model.held_bins[-self._settings.kept_bins(self._axis) :].tolist()
        no_cells = bins[max(bins)][:0]
        for start in kept:
            self._counts.record_as_fitted(start, bins.get(start, no_cells))
            self._rows.mark_judged(start)
        self._rows.drop_bins(-math.inf, kept[0])
        self._rows.drop_bins(kept[-1] + 1, open_bin)
        self._store.set_facts(next_bin=open_bin, first_kept=kept[0])

    def _latest_bins(self) -> dict[int, pd.DataFrame]:
        bins, n_cells = {}, 0
        for start in reversed(self._counts.learnt_bins()):
            if n_cells < _MOST_CELLS:
                bins[start] = self._counts.normal(start)
                n_cells += len(bins[start])
        return dict(reversed(bins.items()))

    def _fit(self, bins: Mapping[int, pd.DataFrame], **span: Any) -> None:
        schema = self._store.schema
        times = [replace(t, **span) if t.column == self._axis.column else t for t in schema.times]
        X = self._counts.tensor(bins, replace(schema, times=tuple(times)))
        options: dict[str, Any] = {"rank": "auto", **self._settings.fit}
        self._store.model = _models.state_of(_fit.fit(X, **options))
        self._note_fit(bins)

    def _note_fit(self, bins: Mapping[int, pd.DataFrame]) -> None:
        n_bins = self._axis.bins(min(bins), max(bins)).size
        self._store.set_facts(last_fit={"last_bin": max(bins), "n_bins": n_bins})

    def _timeline(self, *parts: Timeline) -> Timeline:
        whole = Timeline(max(self._axis.bin_length / DAY, 1.0))
        for part in parts:
            whole.merge(part)
        return whole

    def _without_outliers(self, timelines: Mapping[int, Timeline]) -> Sequence[int]:
        """The bins of the history. A few rows with far-off dates would stretch it."""
        whole = self._timeline(*timelines.values())
        main = whole.main_span()
        if main.n_before or main.n_after:
            outliers = ", and ".join(main.describe_outliers(whole.span(self._axis.zone)))
            warn(f"Left out {outliers}.")
        return [
            start
            for start, timeline in timelines.items()
            if timeline.days[-1] >= main.first and timeline.days[0] <= main.last
        ]


def _as_text(times: pd.DatetimeIndex) -> tuple[str, ...]:
    return tuple(time.isoformat() for time in times)


def _are_worse(latest: Floats, before: Floats) -> bool:
    """Medians are compared, so that a few odd bins change nothing."""
    if before.size < latest.size or not latest.size:
        return False
    rise = np.median(latest) - np.median(before)
    deviation = _DEVIATIONS_PER_MAD * np.median(np.abs(before - np.median(before)))
    error = _MEDIAN_ERROR * deviation * math.sqrt(1 / latest.size + 1 / before.size)
    return bool(rise > max(_WORSE_SHARE * np.median(before), _WORSE_ERRORS * error))
