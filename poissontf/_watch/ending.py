"""The end of an incident: accepted by the user, or learnt or closed once its time is up.

After `hold` bins, an incident is learnt if it was seen twice or more, and in their second half. A
drop of the total must have been seen in half of them. Otherwise it is closed.

For `hold` bins more, what was accepted or learnt is no incident, unless it more than doubles or is
a drop of the total. An accepted drop of a label changes the forecasts only as later bins are
learnt, and in full at the next refit.
"""

from __future__ import annotations

from typing import Any

from poissontf._watch.counts import BinCounts
from poissontf._watch.fitting import Fitter
from poissontf._watch.incidents import IncidentLog, Status, TrackedIncident
from poissontf._watch.rows import RowStore
from poissontf._watch.settings import Settings
from poissontf._watch.store import Store


def end_old_incidents(store: Store, settings: Settings, start: int) -> None:
    """End the incidents whose time is up at this bin. A silence stays open while it lasts."""
    incidents, axis = IncidentLog(store), store.axis
    length, hold = axis.bin_length, settings.held_bins(axis)
    for incident in incidents.open():
        age, idle = (round((start - incident.sightings[k].start) / length) for k in (0, -1))
        if age < hold or (idle == 1 and incident.sightings[-1].is_silence):
            continue
        n_seen = sum(not each.is_silence for each in incident.sightings)
        least = max(hold // 2, 2) if incident.is_gap else 2
        still_recurs = n_seen >= least and idle <= max(hold // 2, 1)
        if still_recurs:
            make_normal(store, settings, incident, "learnt")
        else:
            incidents.decide(incident, "closed")


def make_normal(
    store: Store, settings: Settings, incident: TrackedIncident, status: Status
) -> None:
    """Learn what was withheld of an incident. Only the user can make a silence normal."""
    IncidentLog(store).decide(incident, status)
    first_kept = max(store.fact("first_kept"), store.model.held_bins[0])
    for sighting in incident.sightings:
        if sighting.start >= first_kept and (status == "accepted" or not sighting.is_silence):
            _release(store, BinCounts(store, settings), sighting.start, sighting.labels)
    if not incident.is_gap:
        latest = incident.sightings[-1]
        Fitter(store, settings).note_change(latest.start, abs(latest.observed - latest.expected))


def _release(store: Store, counts: BinCounts, start: int, labels: dict[str, Any]) -> None:
    """Take the observed counts of some labels as normal, but not a narrower incident's."""
    rows = RowStore(store).of_bin(start)
    new = counts.observed(start, rows[~rows["is_new"]])
    before = counts.normal(start)
    normal = counts.replaced(before, counts.of_coords(new.labels, new.coords, new.values), labels)
    others = IncidentLog(store).withheld_in(start)
    for other in others:
        theirs = other.labels_in(start)
        is_wider = theirs.items() < labels.items()
        if not other.is_gap and not is_wider:
            normal = counts.replaced(normal, before, theirs)
    if any(other.is_gap for other in others):
        counts.withhold(start, normal)
    else:
        counts.learn(start, normal)
