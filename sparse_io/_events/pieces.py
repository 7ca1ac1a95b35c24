"""Counting the pieces of a log apart, so that each can be counted where it lies.

Only what a piece says of its labels and formats comes together in one place, not its cells.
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
from sparse_io._labels import union_labels
from sparse_io._tables import Table


class Record(NamedTuple):
    """What was seen in a piece. It has no labels if it has no events, or an ambiguous format."""

    counting: Counting
    labels: list[pd.Index[Any]]


class Piece(NamedTuple):
    """A record, and cells whose coordinates are those of a `Tally`."""

    record: Record
    coords: Ints
    totals: Floats


def count_piece(table: Table, template: Counting, suffix: str = "") -> Piece:
    """Count a table as `template` would. `suffix` is added to the places of problems."""
    counting = copy.deepcopy(template)
    is_clear = counting.count(table)
    tally = counting.counter.take_tally(suffix)
    if counting.filter:
        counting.filter.locate_now(suffix)
    if not is_clear or counting.counter.first_count is None:
        return Piece(Record(counting, []), np.zeros((0, 0), np.int64), np.zeros(0))
    cells = tally.totals()
    return Piece(Record(counting, cells.labels), cells.coords, cells.totals)


def share_formats(template: Counting, records: Sequence[Record], source: str) -> bool:
    """Give `template` the first formats that the pieces found. False if they must count again."""
    are_alike = [template.counter.adopt_format(record.counting.counter) for record in records]
    template.counter.refuse_ambiguous(source)
    return all(are_alike)


def merge_records(template: Counting, records: Sequence[Record], tables: Sequence[str]) -> Counting:
    """The count of all pieces, except for its cells. `tables` names the table of each piece."""
    whole = copy.deepcopy(template)
    for table, own in itertools.groupby(zip(tables, records, strict=True), lambda pair: pair[0]):
        for _, record in own:
            whole.merge(record.counting)
        whole.counter.end_table(table)
    return whole


def merge_labels(records: Sequence[Record]) -> tuple[list[pd.Index[Any]], list[list[Ints]]]:
    """Each mode's labels in all pieces, and for each piece what its coordinates become there."""
    by_mode = [
        union_labels(parts) for parts in zip(*(record.labels for record in records), strict=True)
    ]
    places = [[np.append(0, own[k] + 1) for _, own in by_mode] for k in range(len(records))]
    return [labels for labels, _ in by_mode], places
