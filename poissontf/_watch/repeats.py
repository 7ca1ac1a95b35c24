"""Telling which rows of a file were read before, by their content and order alone.

Equal events prove nothing, as a log may hold any number of them. A file that starts as a known log
does is that log. It is an edited, joined or overlapping copy if it shares a long run of events with
the log, or most events at times too exact for chance. And it is the log's next version if it took
the log's place and has all its events, in any order.

So a log that is renamed, compressed, copied or converted adds nothing, and one that grows, or is
emptied and reused, gives only its new rows. A next version may have higher counts, and replaces the
old one. Two files of one format with under 16 events are not one log if their first events differ
in another field, such as an id.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from poissontf._arrays import Flags
from poissontf._watch.rows import Excerpt
from sparse_io import DAY

Hashes = NDArray[np.uint64]

RUN = 16  # So many events in one order are no coincidence,
_LEAST_CHANGES = 8  # unless most of them are equal to their neighbours.
_TICKS_PER_TIME = 100  # Times are exact if the clock could have shown so many others for each.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


class Repeats(NamedTuple):
    """What is known of a file's rows.

    Attributes
    ----------
    log, n_stored
        The log that the file is, if any; and how many of its first rows that log has already.
    in_other_logs
        The rows that other logs have.
    outdated
        By log, the rows of its earlier version that the file gives with other counts.
    """

    log: int | None
    n_stored: int
    in_other_logs: Flags
    outdated: dict[int, pd.DataFrame]


def find_repeats(
    rows: pd.DataFrame, logs: Iterable[Excerpt], overwritten: Collection[int]
) -> Repeats:
    """Compare a file's rows with the logs from `RowStore.overlapping`.

    `overwritten` are the logs that had the file's name, and that no other file holds.
    """
    events = _hashes(rows)
    runs = pd.Index(_runs(events)).unique()
    own_log, n_stored = None, 0
    copied: dict[int, Hashes] = {}
    outdated = {}
    for log, known_rows, has_start, is_whole in logs:
        known = _hashes(known_rows)
        n_common = min(events.size, known.size)
        starts_alike = has_start and np.array_equal(events[:n_common], known[:n_common])
        is_same_log = starts_alike and (is_whole or n_common == events.size)
        if is_same_log and n_common > n_stored:
            own_log, n_stored = log, n_common
        is_next_version = (
            not is_same_log and log in overwritten and is_whole and _has_all(rows, known_rows)
        )
        if is_next_version:
            outdated[log] = known_rows[~_are_among(known, events)]
        if (
            is_same_log
            or is_next_version
            or (runs.get_indexer(pd.Index(_runs(known))) >= 0).any()
            or _share_exact_times(rows, known_rows, _are_among(known, events))
        ):
            copied[log] = known[~known_rows["is_repeat"].to_numpy()]
    others = [known for log, known in copied.items() if log != own_log]
    in_others = _are_among(events, np.concatenate(others)) if others else np.zeros(len(rows), bool)
    return Repeats(own_log, n_stored, in_others, outdated)


def _has_all(rows: pd.DataFrame, known: pd.DataFrame) -> bool:
    """Whether the rows count at least as much as the known ones, for each time and labels."""
    ours, theirs = (
        each["count"].groupby(_hashes(each.assign(count=0.0))).sum() for each in (rows, known)
    )
    return bool((ours.reindex(theirs.index, fill_value=0.0) >= theirs).all())


def _share_exact_times(rows: pd.DataFrame, known: pd.DataFrame, is_shared: Flags) -> bool:
    """Whether the rows have most of the known events of their period, at a few exact times."""
    times = np.unique(known["time"][is_shared])
    n_in_period = known["time"].between(rows["time"].min(), rows["time"].max()).sum()
    if times.size < 2 or 2 * is_shared.sum() <= n_in_period:
        return False
    tick = np.gcd.reduce(np.append(np.diff(times), DAY))
    return bool((times[-1] - times[0]) // tick >= _TICKS_PER_TIME * times.size)


def _hashes(rows: pd.DataFrame) -> Hashes:
    events = rows.drop(columns=["line", "is_repeat"])
    return np.asarray(pd.util.hash_pandas_object(events, index=False))


def _runs(events: Hashes) -> Hashes:
    """A hash of each run of events that is varied enough to be evidence."""
    n_runs = max(events.size - RUN + 1, 0)
    hashes, n_changes = events[:n_runs].copy(), np.zeros(n_runs, np.int8)
    for offset in range(1, RUN):
        following = events[offset : offset + n_runs]
        hashes = hashes * _MULTIPLIER + following
        n_changes += following != events[offset - 1 : offset - 1 + n_runs]
    return hashes[n_changes >= _LEAST_CHANGES]


def _are_among(events: Hashes, known: Hashes) -> Flags:
    """Of an event that is known n times, the first n occurrences."""
    n_earlier = pd.Series(events).groupby(events, sort=False).cumcount().to_numpy()
    n_known = pd.Series(known).value_counts(sort=False).reindex(events, fill_value=0).to_numpy()
    return np.asarray(n_earlier < n_known)
