"""Incidents from bin to bin: which are the same, and for how long each is withheld.

What comes again, of the same sort and with the same labels, is the same incident, and keeps its id.
It is printed again only if it returns after three days or more without it; a drop of the total,
after any pause.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import pandas as pd

from poissontf._watch.store import Store
from sparse_io import DAY, as_text, did_you_mean, make_index

Status = Literal["open", "accepted", "learnt", "closed", "resolved"]

# A connection that is new on one night is a surge on the next, and still the same incident.
_SORTS = {"surge": "more", "new_pair": "more", "new_label": "more"}
_WEEKEND = 3 * DAY
_ALIKE_FACTOR = 2.0
_ID_DIGITS = 10


@dataclass(frozen=True)
class Sighting:
    """What was found of an incident in one bin, in the types of JSON.

    Attributes
    ----------
    false_alarms
        None for a log that stops early, which is reported at any budget.
    history, components
        The rows of `Review.history`, and what set the expectation.
    cells
        By column, the cells at issue, where those are only some of its labels': its new partners.
    """

    start: int
    labels: dict[str, Any]
    kind: str
    observed: float
    expected: float
    false_alarms: float | None
    summary: str
    first: str | None = None
    last: str | None = None
    scores: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, Any]] = field(default_factory=list)
    components: list[dict[str, Any]] = field(default_factory=list)
    cells: dict[str, list[Any]] | None = None

    @property
    def sort(self) -> str:
        """Its kind, as far as that stays the same from bin to bin."""
        return _SORTS.get(self.kind, self.kind)

    @property
    def is_silence(self) -> bool:
        """Whether the whole log had no events."""
        return not self.labels and self.observed == 0

    def resembles(self, other: Sighting) -> bool:
        """Whether it departs about as far from its forecast. A shift has no such size."""
        if self.kind == "shift":
            return True
        ours, theirs = (abs(each.observed - each.expected) for each in (self, other))
        return ours <= _ALIKE_FACTOR * theirs and theirs <= _ALIKE_FACTOR * ours


@dataclass(frozen=True)
class TrackedIncident:
    """An incident and its sightings, in order.

    It is "open" until the user has "accepted" it, late rows have "resolved" it, or its time is up.
    Then it is "learnt" if it still recurs, and otherwise "closed": withheld for good.
    """

    id: str
    labels: dict[str, Any]
    sort: str
    status: Status
    decided: int | None
    sightings: list[Sighting]

    @property
    def is_withheld(self) -> bool:
        """Whether the model is kept from learning it."""
        return self.status in ("open", "closed")

    @property
    def is_gap(self) -> bool:
        """Whether it is a drop of the total, as when a log stops early or never comes."""
        return self.sort == "drop" and not self.labels

    def sighting_in(self, start: int) -> Sighting | None:
        """What was found in a bin."""
        return next((each for each in self.sightings if each.start == start), None)

    def labels_in(self, start: int) -> dict[str, Any]:
        """The labels under which it was sighted in a bin."""
        return (self.sighting_in(start) or self).labels

    def is_like(self, sighting: Sighting) -> bool:
        """Whether a sighting has its labels; or, at its size, more or fewer of them."""
        ours, theirs = set(_key(self.labels)), set(_key(sighting.labels))
        are_nested = bool(ours and theirs) and (ours < theirs or theirs < ours)
        return ours == theirs or (are_nested and sighting.resembles(self.sightings[-1]))

    def covers(self, sighting: Sighting) -> bool:
        """Whether a sighting is no larger than it has been, roughly. No gap is covered."""
        largest = max(abs(each.observed - each.expected) for each in self.sightings)
        is_smaller = abs(sighting.observed - sighting.expected) <= _ALIKE_FACTOR * largest
        return not self.is_gap and (is_smaller or sighting.kind == "shift")


class IncidentLog:
    """The stored incidents."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def all(self) -> list[TrackedIncident]:
        """Every incident that is kept, in the order in which they were found."""
        return self._select("1")

    def open(self) -> list[TrackedIncident]:
        """The open incidents."""
        return self._select("status = 'open'")

    def unprinted(self) -> list[TrackedIncident]:
        """The incidents that the user has not been told of."""
        return self._select("NOT is_printed AND status != 'resolved'")

    def withheld_in(self, start: int) -> list[TrackedIncident]:
        """The incidents that are withheld from a bin."""
        sighted = "id IN (SELECT incident FROM sightings WHERE bin = ?)"
        return self._select(f"status IN ('open', 'closed') AND {sighted}", start)

    def get(self, id: str) -> TrackedIncident:
        """The incident with this id."""
        for incident in self._select("id = ?", id.strip().lower()):
            return incident
        hint = did_you_mean(id, self._store.column("SELECT id FROM incidents"))
        raise ValueError(
            f"There is no incident {id!r} in {self._store.folder}.{hint} "
            "'poissontf incidents' lists them."
        )

    def withheld_before(self, start: int) -> list[tuple[pd.Timestamp, Mapping[str, float]]]:
        """The argument `withheld` for judging a bin."""
        found = self._store.run(
            """SELECT min(bin), json_extract(figures, '$.scores') FROM sightings
            JOIN incidents ON id = incident WHERE status IN ('open', 'closed')
            GROUP BY incident HAVING min(bin) < ? ORDER BY incidents.rowid""",
            start,
        )
        axis = self._store.axis
        return [(axis.timestamp(first), json.loads(scores)) for first, scores in found]

    def find(self, sighting: Sighting, hold: int) -> TrackedIncident | None:
        """The incident that a sighting belongs to.

        `hold` is how long an incident stays open, and one that became normal stays silent.
        """
        since = sighting.start - hold
        recent = self._select("sort = ? AND ifnull(decided, ?) >= ?", sighting.sort, since, since)
        return next((each for each in reversed(recent) if _is_of(each, sighting, hold)), None)

    def add(self, sighting: Sighting, incident: TrackedIncident | None) -> TrackedIncident:
        """File a sighting under an incident, or else under a new one, and return that."""
        if incident is None:
            content = json.dumps([sighting.start, sighting.sort, _key(sighting.labels)])
            id = hashlib.sha256(content.encode()).hexdigest()[:_ID_DIGITS]
            values = id, json.dumps(sighting.labels), sighting.sort
            self._store.run("REPLACE INTO incidents VALUES (?, ?, ?, 'open', NULL, 0)", *values)
        else:
            id = incident.id
            if self._follows_pause(incident, sighting):
                self._store.run("UPDATE incidents SET is_printed = 0 WHERE id = ?", id)
        figures = json.dumps(asdict(sighting))
        self._store.run("REPLACE INTO sightings VALUES (?, ?, ?)", id, sighting.start, figures)
        return self.get(id)

    def resolve(self, incident: TrackedIncident, start: int) -> None:
        """Take back a sighting that late rows have disproved. The last one stays on record."""
        if len(incident.sightings) == 1:
            self.decide(incident, "resolved")
        else:
            query = "DELETE FROM sightings WHERE incident = ? AND bin = ?"
            self._store.run(query, incident.id, start)

    def decide(self, incident: TrackedIncident, status: Status) -> None:
        """End an incident."""
        values = status, self._store.fact("next_bin"), incident.id
        self._store.run("UPDATE incidents SET status = ?, decided = ? WHERE id = ?", *values)

    def mark_printed(self, incident: TrackedIncident) -> None:
        """Note that the user has been told."""
        self._store.run("UPDATE incidents SET is_printed = 1 WHERE id = ?", incident.id)

    def drop_before(self, start: int) -> None:
        """Forget the incidents that ended before a bin."""
        self._store.run("DELETE FROM incidents WHERE is_printed AND decided < ?", start)
        self._store.run("DELETE FROM sightings WHERE incident NOT IN (SELECT id FROM incidents)")

    def _follows_pause(self, incident: TrackedIncident, sighting: Sighting) -> bool:
        """An incident that comes back is news again: a gap at once, another after a weekend."""
        length = self._store.axis.bin_length
        pause = sighting.start - incident.sightings[-1].start - length
        return pause > (length // 2 if incident.is_gap else max(_WEEKEND, length) - length // 2)

    def _select(self, condition: str, *values: Any) -> list[TrackedIncident]:
        query = f"SELECT id, labels, sort, status, decided FROM incidents WHERE {condition}"
        return [
            TrackedIncident(id, json.loads(labels), sort, status, decided, self._sightings(id))
            for id, labels, sort, status, decided in self._store.run(
                f"{query} ORDER BY rowid", *values
            )
        ]

    def _sightings(self, id: str) -> list[Sighting]:
        query = "SELECT figures FROM sightings WHERE incident = ? ORDER BY bin"
        return [Sighting(**json.loads(figures)) for figures in self._store.column(query, id)]


def _is_of(incident: TrackedIncident, sighting: Sighting, hold: int) -> bool:
    """Whether a sighting belongs to an incident of its sort that is open, or was lately."""
    is_too_early = sighting.start < incident.sightings[0].start - hold
    if incident.status == "resolved" or is_too_early or not incident.is_like(sighting):
        return False
    if incident.status == "open" or incident.sighting_in(sighting.start):
        return True
    return not incident.is_withheld and incident.covers(sighting)


def _key(labels: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labels as text, since a later fit may give them another type."""
    return sorted((mode, as_text(make_index([label]))[0]) for mode, label in labels.items())
