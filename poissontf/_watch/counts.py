"""The counts of the kept bins, and teaching them to the model.

A frame of a bin's *cells* has the label columns of `rows`, and a `count`. For each bin the job
keeps its *normal* counts, which are the observed ones without the incidents that are withheld, and
the counts that the model has learnt so far. Late rows and accepted incidents add to the first, and
the model is then given the difference.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from poissontf import _update
from poissontf._arrays import Floats, Ints
from poissontf._events import NewEvents, count_new_events, without_rare_labels
from poissontf._watch.rows import VALUE, have_labels, label_columns, label_texts
from poissontf._watch.settings import Settings
from poissontf._watch.store import Store, from_blob, to_blob
from sparse_io import EventOptions, EventSchema, SparseTensor, count_labels, visible_text

_ROUNDING = 1e-9


class BinCounts:
    """The normal and the learnt counts of each kept bin."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._schema, self._axis = store.schema, store.axis
        self._columns = list(label_columns(self._schema).values())

    def of_rows(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Count rows into cells. Distinct values cannot be summed, so give all of a bin's rows."""
        if self._schema.distinct:
            keys = rows[[*self._columns, VALUE] if VALUE in rows else self._columns]
            rows = rows[~keys.apply(_as_seen).duplicated()].assign(count=1.0)
        return self._summed(rows[[*self._columns, "count"]])

    def of_coords(self, labels: Sequence[pd.Index], coords: Ints, values: Floats) -> pd.DataFrame:
        """The cells of one bin, from a tensor or from new events."""
        modes = [mode for mode in range(len(labels)) if mode not in self._axis.modes]
        texts = [label_texts(labels[mode], coords[:, mode]) for mode in modes]
        return pd.DataFrame(dict(zip(self._columns, texts, strict=True))).assign(count=values)

    def replaced(
        self, cells: pd.DataFrame, others: pd.DataFrame, labels: Mapping[str, Any]
    ) -> pd.DataFrame:
        """Cells, of which those with some labels are taken from other cells."""
        kept = cells[~have_labels(cells, labels, self._schema)]
        return pd.concat([kept, others[have_labels(others, labels, self._schema)]])

    def tensor(self, bins: Mapping[int, pd.DataFrame], schema: EventSchema) -> SparseTensor:
        """Count the cells of some bins, which are given in order."""
        cells = pd.concat(bins.values(), ignore_index=True)
        positions = np.repeat(np.arange(len(bins)), list(map(len, bins.values())))
        starts = pd.CategoricalDtype(self._axis.labels(np.array(list(bins))))
        times: Any = pd.Categorical.from_codes(positions, dtype=starts)
        labels = [cells[column] for column in self._columns]
        labels.insert(self._axis.modes[0], pd.Series(times))
        return count_labels(labels, cells["count"].to_numpy(), schema)

    def observed(self, start: int, rows: pd.DataFrame) -> NewEvents:
        """Place a bin's rows on the model's labels."""
        model = self._store.model
        with warnings.catch_warnings(action="ignore"):  # They would be the same each night.
            events = self._events(start, self.of_rows(rows))
            return without_rare_labels(model, count_new_events(model, events, *self._span(start)))

    def learnt_bins(self) -> list[int]:
        """The kept bins that the model has seen. The others were not recorded, or not in full."""
        return self._store.column("SELECT bin FROM bins WHERE is_learnt ORDER BY bin")

    def is_learnt(self, start: int) -> bool:
        """Whether a bin is one of the `learnt_bins`."""
        return any(self._store.column("SELECT is_learnt FROM bins WHERE bin = ?", start))

    def normal(self, start: int) -> pd.DataFrame:
        """A bin's normal counts."""
        cells = self._stored(start)
        return cells.loc[cells["count"] > 0, [*self._columns, "count"]]

    def record_as_fitted(self, start: int, cells: pd.DataFrame) -> None:
        """Note that a fit was given these counts."""
        self._save(start, cells.assign(learnt=cells["count"]), is_learnt=True)

    def withhold(self, start: int, normal: pd.DataFrame) -> None:
        """Keep a whole bin from the model, which takes it as unrecorded."""
        self._save(start, self._with_learnt(start, normal), self.is_learnt(start))

    def learn(self, start: int, normal: pd.DataFrame) -> None:
        """Set a bin's normal counts, and give the model what it lacks of them."""
        cells = self._with_learnt(start, normal)
        lacking = cells["count"] - cells["learnt"]
        added = lacking.where(lacking > _ROUNDING, 0.0)
        if lacking.min() < -_ROUNDING and added.any():
            # A drop was filled in, and cannot be unlearnt. The bin's total can still be right.
            added *= max(lacking.sum(), 0.0) / added.sum()
        if added.any() or not self.is_learnt(start):
            self._update_model(start, cells.assign(count=added)[added > 0])
        self._save(start, cells.assign(learnt=cells["learnt"] + added), is_learnt=True)

    def _update_model(self, start: int, cells: pd.DataFrame) -> None:
        model = self._store.model
        is_late = bool(start <= model.held_bins[-1])
        forget = 0.0 if is_late else self._settings.forget_per_bin(self._axis)
        sizes = self._settings.bin_sizes(self._axis)
        with warnings.catch_warnings(action="ignore"):  # A new pattern is left to the next fit.
            events = self._events(start, cells)
            self._store.model = _update.update(
                model, events, forget, *self._span(start), is_late, **sizes, is_increase=True
            )

    def _events(self, start: int, cells: pd.DataFrame) -> Any:
        """A bin as the library takes it: a tensor or, as that cannot be empty, a bare header."""
        if len(cells):
            return self.tensor({start: cells}, replace(self._schema, times=(), min_count=()))
        others = EventOptions().following(self._schema).other_columns()
        names = [*(spec.column for spec in self._schema.modes), self._schema.count, *others]
        return pd.DataFrame(columns=list(dict.fromkeys(filter(None, names))))

    def _span(self, start: int) -> tuple[pd.Timestamp, pd.Timestamp]:
        return self._axis.timestamp(start), self._axis.timestamp(self._axis.end(np.array([start])))

    def _with_learnt(self, start: int, normal: pd.DataFrame) -> pd.DataFrame:
        learnt = self._stored(start).assign(count=0.0)
        return self._summed(pd.concat([normal.assign(learnt=0.0), learnt]))

    def _summed(self, cells: pd.DataFrame) -> pd.DataFrame:
        return cells.groupby(self._columns, dropna=False).sum().reset_index()

    def _stored(self, start: int) -> pd.DataFrame:
        for blob in self._store.column("SELECT frame FROM bins WHERE bin = ?", start):
            return from_blob(blob)
        types = {**dict.fromkeys(self._columns, str), "count": float, "learnt": float}
        return pd.DataFrame(columns=list(types)).astype(types)

    def _save(self, start: int, cells: pd.DataFrame, is_learnt: bool) -> None:
        self._store.run(
            """INSERT INTO bins (bin, is_learnt, frame) VALUES (?, ?, ?) ON CONFLICT (bin)
            DO UPDATE SET is_learnt = excluded.is_learnt, frame = excluded.frame""",
            *(start, is_learnt, to_blob(cells)),
        )


def _as_seen(labels: pd.Series[str]) -> pd.Series[str]:
    """Text that is equal for the spellings which become one label."""
    return pd.Series(visible_text(pd.Index(labels.fillna(""))), labels.index)
