"""Events that are counted on the workers. The client sees their labels, and none of their cells."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd

from poissontf._arrays import Floats, Ints
from poissontf._backends.dask.cells import Cells, merged, sorted_cells
from poissontf._backends.dask.connection import Cluster, ClusterError, Future
from sparse_io import (
    Count,
    Counting,
    EventOptions,
    FrameTable,
    Input,
    InvalidDataError,
    SparseTensor,
    Table,
    label_modes,
    label_totals,
    move_cells,
    named_as_counts,
    parse_modes,
    pieces,
    source_name,
)

_PIECE_ROWS = 1 << 21


class Events:
    """A `Source`. `start(template)` counts each piece; `frame` is an empty, labelled tensor.

    `tables` names the table of each piece. The cells for which `is_unobserved` is true are left out
    of the shards.
    """

    def __init__(
        self,
        cluster: Cluster,
        template: Counting,
        start: Callable[[Counting], list[Future]],
        tables: Sequence[str],
    ) -> None:
        self._cluster, self._template, self._start = cluster, template, start
        self._pieces: tuple[int, list[Future]] = -1, []
        self.is_unobserved: Callable[[Ints], npt.NDArray[np.bool_]] | None = None
        source = tables[0] if len(set(tables)) == 1 else f"{tables[0]} and the other files"
        records = cluster.with_retries(self._records)
        if not pieces.share_formats(template, records, source):
            self._pieces = -1, []  # Count again, now that the formats are known.
            records = cluster.with_retries(self._records)
            pieces.share_formats(template, records, source)
        whole = pieces.merge_records(template, records, tables)
        found = whole.finish(is_text=False)
        self._used = [k for k, record in enumerate(records) if record.labels]
        seen, self._places = pieces.merge_labels([records[k] for k in self._used])
        self._labelling = label_modes(seen, found, whole.groups, self._label_totals)
        labels, names = self._labelling.labels, [axis.spec.name for axis in found]
        self.shape = tuple(map(len, labels))
        self._figures: list[tuple[int, float, float]] = []
        self.frame = SparseTensor(np.empty((0, len(labels)), int), [], self.shape, labels, names)
        self.frame._events = whole.schema()

    def shards(self) -> list[Future]:
        cluster, moves = self._cluster, dict(enumerate(self._labelling.moves))
        placed = self._each(_placed, moves, self.shape)
        self._pieces = -1, []  # So that the workers can drop each once it is placed.
        figures = cluster.results([cluster.item(each, 1) for each in placed])
        sizes, kept, lost = zip(*figures, strict=True)
        if self._labelling.dropped and not self._figures:
            self._labelling.report(sum(kept), sum(lost), not any(sizes))
        if self._figures and figures != self._figures:
            raise ClusterError(
                "The events have changed since they were first read, so a lost worker's share "
                "cannot be made again. Fit a copy that stays as it is."
            )
        self._figures, cells = figures, [cluster.item(each, 0) for each in placed]
        del placed
        return merged(cluster, cells, sizes, self.shape, self.is_unobserved)

    def _counted(self) -> list[Future]:
        if self._pieces[0] != self._cluster.generation:
            self._pieces = self._cluster.generation, self._start(self._template)
        return self._pieces[1]

    def _records(self) -> list[pieces.Record]:
        return self._cluster.results([self._cluster.item(piece, 0) for piece in self._counted()])

    def _each(
        self, function: Callable[..., Any], moves: dict[int, Ints], *args: Any
    ) -> list[Future]:
        """Submit `function(piece, the moves of its own coordinates, *args)` for each piece."""
        cluster, counted = self._cluster, self._counted()
        found = []
        for k, places in zip(self._used, self._places, strict=True):
            own = [(mode, move[places[mode]]) for mode, move in moves.items()]
            sent = cluster.send(own, sum(move.nbytes for _, move in own))
            found.append(cluster.submit(function, counted[k], sent, *args))
        return found

    def _label_totals(self, moves: dict[int, Ints], size: int) -> Floats:
        cluster, totals = self._cluster, np.zeros(size)
        for rows, own in cluster.with_retries(
            lambda: cluster.results(self._each(_totals, moves, size))
        ):
            totals[rows] += own
        return totals


def of_frame(
    cluster: Cluster, frame: Any, modes: Any, count: Count, options: EventOptions
) -> Events:
    """The events of a Dask DataFrame, a piece for each partition."""
    from dask import delayed
    from dask.dataframe.utils import make_meta

    meta = make_meta(frame)
    if not isinstance(meta, pd.DataFrame):
        raise InvalidDataError(f"Events must be a Dask DataFrame, not a {type(frame).__name__}.")
    table = FrameTable(meta)
    template = _template(table, modes, count, options, table.name)
    read = []
    if template.looks_for_counts:
        headers = list(map(str, frame.columns))
        read += [frame.columns[k] for k in named_as_counts(headers, template.counter.names)]
    for name, positions in template.check_columns(table).items():
        # The others are levels of the index.
        for header in (frame.columns[k] for k in positions if k < len(frame.columns)):
            read.append(header)
            if frame[header].dtype == "category" and not frame[header].cat.known:
                template.counter.uncategorical.add(name)  # Each partition has an order of its own.
    partitions = frame[list(dict.fromkeys(read))].to_delayed()

    def start(template: Counting) -> list[Future]:
        count_one = delayed(_count_partition)
        tasks = [
            count_one(own, template, k, dask_key_name=cluster.key())
            for k, own in enumerate(partitions)
        ]
        return list(map(cluster.hold, cluster.client.compute(tasks)))

    return Events(cluster, template, start, [table.name] * len(partitions))


def are_plain_parquet(files: Input) -> bool:
    """Whether these are Parquet files that workers with the same file system could read."""
    return files.formats == ["parquet"] and files.are_on_disk


def of_parquet(
    cluster: Cluster, files: Input, modes: Any, count: Count, options: EventOptions
) -> Events:
    """The events of Parquet files, a piece for each few row groups."""
    tables = files.parquet_pieces(_PIECE_ROWS)
    names = [table.name for table in tables]
    template = _template(tables[0], modes, count, options, source_name(names))
    for table in tables:
        template.check_columns(table)

    def start(template: Counting) -> list[Future]:
        return [cluster.submit(_count_file, table, template) for table in tables]

    return Events(cluster, template, start, names)


def _template(table: Table, modes: Any, count: Count, options: EventOptions, name: str) -> Counting:
    if options.distinct:
        raise InvalidDataError(
            "distinct cannot be counted by a cluster, whose workers each see a part of a cell's "
            "rows. Count the events with read() or from_events(), and fit that tensor with client."
        )
    return Counting(parse_modes(modes, table.columns), count, options, name)


def _count_partition(frame: Any, template: Counting, number: int) -> pieces.Piece:
    return pieces.count_piece(FrameTable(frame), template, f" of partition {number}")


def _count_file(table: Table, template: Counting) -> pieces.Piece:
    if not os.path.isfile(table.name):
        raise ClusterError(
            f"A worker cannot see {table.name}. Put the files where all workers have them under "
            "that name, or pass a Dask DataFrame."
        )
    return pieces.count_piece(table, template)


def _totals(piece: pieces.Piece, moves: list[tuple[int, Ints]], size: int) -> tuple[Ints, Floats]:
    totals = label_totals(piece.coords, piece.totals, dict(moves), size)
    return np.flatnonzero(totals), totals[totals != 0]


def _placed(
    piece: pieces.Piece, moves: list[tuple[int, Ints]], shape: Sequence[int]
) -> tuple[Cells, tuple[int, float, float]]:
    coords, totals, lost = move_cells(piece.coords, piece.totals, [move for _, move in moves])
    cells = sorted_cells(coords, totals, shape)
    return cells, (cells.values.size, float(cells.values.sum()), lost)
