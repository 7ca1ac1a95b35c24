"""Counting the pieces of a log apart, so that each can be counted where it lies.

Only what a piece says of its labels and spellings comes together in one place, not its cells.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparse_io._arrays import Floats, Ints
from sparse_io._events.counting import Counting
from sparse_io._labels import unite
from sparse_io._tables import Table


class Record(NamedTuple):
    """What was seen in a piece. It has no labels if it has no events, or awaits a spelling."""

    counting: Counting
    labels: list[pd.Index[Any]]


class Piece(NamedTuple):
    """A record, and cells whose coordinates are those of a `Tally`."""

    record: Record
    coords: Ints
    totals: Floats


def count_piece(table: Table, blank: Counting, suffix: str = "") -> Piece:
    """Count a table as `blank` would. `suffix` is added to the places of faults."""
    counting = copy.deepcopy(blank)
    counter, is_clear = counting.counter, counting.count(table)
    tally = counter.detach(suffix)
    if not is_clear or counter.first_count is None:
        return Piece(Record(counting, []), np.zeros((0, 0), np.int64), np.zeros(0))
    cells = tally.merge()
    return Piece(Record(counting, cells.labels), cells.coords, cells.totals)


def agree(blank: Counting, records: Sequence[Record], source: str) -> bool:
    """Give `blank` the first spellings that the pieces found. False if they must count again."""
    verdicts = [blank.counter.adopt(record.counting.counter) for record in records]
    blank.counter.decide(source)
    return all(verdicts)


def joined(blank: Counting, records: Sequence[Record], tables: Sequence[str]) -> Counting:
    """The count of all pieces, but for its cells. `tables` names the table of each piece."""
    whole = copy.deepcopy(blank)
    for table, own in itertools.groupby(zip(tables, records, strict=True), lambda pair: pair[0]):
        for _, record in own:
            whole.absorb(record.counting)
        whole.counter.end_table(table)
    return whole


def united_labels(records: Sequence[Record]) -> tuple[list[pd.Index[Any]], list[list[Ints]]]:
    """Each mode's labels in all pieces, and for each piece what its coordinates become there."""
    by_mode = [unite(parts) for parts in zip(*(record.labels for record in records), strict=True)]
    places = [[np.append(0, own[k] + 1) for _, own in by_mode] for k in range(len(records))]
    return [labels for labels, _ in by_mode], places
