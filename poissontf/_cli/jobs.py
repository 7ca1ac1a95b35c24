"""What the commands of a job share: its state, its stored options, and printing its incidents."""

from __future__ import annotations

import argparse
import json
import os
from contextlib import AbstractContextManager
from typing import Any

import sparse_io
from poissontf import _fit, _report, _watch
from poissontf._cli import arguments, inputs, observing
from poissontf._cli.messages import flag
from poissontf._cli.terminal import print_message

# These decide what an event is, so the stored counts would mean something else after a change.
_FIXED = ("modes", "count", "where", "distinct", "split", "tz", "shared", "min_count", "start")
_READING = ("missing", "bad_dates", "date_format", "decimal", "max_bins", *inputs.FILE_OPTIONS)
_FITTING = ("rank", "method", "tol", "max_iter", "max_time", "search", "seed")
_TABLES = ("unobserved", "exposure")
_STORED = (*_FIXED, *_READING, *_FITTING, "diagonal", *_TABLES, "keep")
NEEDS_MODES = (
    "The first run needs the columns that become modes, as in --modes src dst time:day. "
    "'poissontf inspect' suggests them."
)


def add_state(parser: argparse.ArgumentParser) -> None:
    """Add the name of a job's folder."""
    parser.add_argument(
        "state", type=arguments.path, metavar="STATE", help="the folder of the job's own files"
    )


def open_to_change(name: str, may_create: bool = False) -> AbstractContextManager[_watch.Store]:
    """Open a state, once no other process is changing it."""

    def on_wait(holder: str) -> None:
        print_message(f"poissontf: waiting for {name}, which is locked by {holder}")

    return _watch.open_state(name, on_wait, may_create)


def stored_options(store: _watch.Store) -> argparse.Namespace:
    """The flags of the earlier runs."""
    return argparse.Namespace(**dict.fromkeys((*_STORED, "end")) | (store.fact("options") or {}))


def merge_options(store: _watch.Store, args: argparse.Namespace) -> None:
    """Fill in `args` from the earlier runs, and store what this one gives."""
    given = json.loads(json.dumps(arguments.given(args, _STORED)))
    for name in given.keys() & _TABLES:
        given[name] = [os.path.abspath(sparse_io.expand_user(path)) for path in given[name]]
    stored = store.fact("options") or {}
    changed = [name for name in _FIXED if name in given and given[name] != stored.get(name)]
    if changed and store.has_model:
        was = json.dumps(stored[changed[0]]) if changed[0] in stored else "not given"
        raise ValueError(
            f"{flag(changed[0])} was {was} at the first run of {args.state!r}, and decides how "
            "events are counted. Give the same or leave it out; or start a new state."
        )
    options = stored | given if store.has_model or "modes" not in given else given
    if "modes" not in options:
        raise ValueError(NEEDS_MODES)
    vars(args).update(options)
    reading(args)  # Options that are refused must not be stored.
    fit_options(args)
    if options != stored:
        with store.transaction():
            if not store.has_model:
                store.clear()
            store.set_facts(options=options)


def reading(args: argparse.Namespace) -> _watch.Reading:
    """How to read the logs."""
    files = sparse_io.FileOptions(**arguments.given(args, inputs.FILE_OPTIONS))
    return _watch.Reading(args.modes, args.count, inputs.event_options(args), files)


def fit_options(args: argparse.Namespace) -> dict[str, Any]:
    """The stored options of `fit`."""
    _fit.check_in_advance("poisson", **arguments.given(args, _FITTING[1:]))
    return arguments.given(args, _FITTING) | observing.options(args)


def incident_record(store: _watch.Store, incident: _watch.TrackedIncident) -> dict[str, Any]:
    """An incident for JSON, with the figures of its latest bin."""
    axis, latest = store.axis, incident.sightings[-1]
    return {
        "id": incident.id,
        "status": incident.status,
        "first_seen": axis.timestamp(incident.sightings[0].start).isoformat(),
        "last_seen": axis.timestamp(latest.start).isoformat(),
        "bins_running": len(incident.sightings),
        "labels": incident.labels,
        "kind": latest.kind,
        "observed": latest.observed,
        "expected": latest.expected,
        "false_alarms": _report.json_value(latest.false_alarms),
        "summary": latest.summary,
        "first": next((each.first for each in incident.sightings if each.first), None),
        "last": next((each.last for each in reversed(incident.sightings) if each.last), None),
    }


def incident_line(record: dict[str, Any]) -> str:
    """An incident's record as one line of text."""
    notes = [] if record["status"] == "open" else [record["status"]]
    if record["bins_running"] > 1:
        first_seen = short_time(record["first_seen"])
        notes.append(f"first seen {first_seen}, {record['bins_running']:,} bins running")
    summary = record["summary"] + (f" ({'; '.join(notes)})" if notes else "")
    return f"{record['id']}  {short_time(record['last_seen'])}  {record['kind']:<9}  {summary}"


def short_time(time: str) -> str:
    """A bin's start in ISO 8601 as people write it: without its offset, seconds or midnight."""
    return time[:19].replace("T", " ").removesuffix(":00").removesuffix(" 00:00")
