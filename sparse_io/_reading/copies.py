"""Refusing files that would have the same events counted twice.

Those are two files with rows and the same content, under any name or compression, unless they lie
in different partitions; and `a.csv.gz` beside an `a.csv` that starts with all of it. The same
events in two formats, or in files that overlap in part, are not noticed.
"""

from __future__ import annotations

import hashlib
import itertools
import os
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

from sparse_io._errors import InvalidDataError
from sparse_io._files import Source, byte_chunks, read_head, without_compression
from sparse_io._tables import Table

Opened = tuple[Source, Table]


def refuse_copies(files: Sequence[Opened]) -> None:
    """Refuse two files with the same content, once decompressed.

    Only files that start alike are read to their end. Files in different partitions hold different
    events, and files without rows hold none.
    """
    if len(files) < 2:
        return
    for start_alike in _groups(files, _start):
        for (first, table), (second, _), *_ in _groups(start_alike, _digest):
            if _has_rows(table):
                raise InvalidDataError(
                    f"{first.name} and {second.name} have the same content, so its events would "
                    "be counted twice. Leave one out; or, if each has events of its own, join "
                    "them into one file."
                )
    for same_name in _groups(files, _uncompressed_name):
        for (shorter, table), (longer, _) in itertools.permutations(same_name, 2):
            if _starts_with(longer, shorter) and _has_rows(table):
                raise InvalidDataError(
                    f"{longer.name} starts with all of {shorter.name}, whose events would be "
                    "counted twice. Leave out the latter."
                )


def _groups(files: Iterable[Opened], key: Callable[[Source], Hashable]) -> Iterator[list[Opened]]:
    """The groups of two or more files that have one key."""
    groups = defaultdict(list)
    for source, table in files:
        groups[key(source)].append((source, table))
    return (group for group in groups.values() if len(group) > 1)


def _start(source: Source) -> Hashable:
    return hash(read_head(source)), frozenset(source.partition.items())


def _uncompressed_name(source: Source) -> Hashable:
    folder, name = os.path.split(source.name)
    return folder, without_compression(name)


def _digest(source: Source, size: int | None = None) -> tuple[int, bytes]:
    """The length and the hash of the content, or of its first `size` bytes."""
    digest, length = hashlib.sha256(), 0
    for chunk in byte_chunks(source):
        wanted = chunk if size is None else chunk[: size - length]
        digest.update(wanted)
        length += len(wanted)
        if length == size:
            break
    return length, digest.digest()


def _starts_with(longer: Source, shorter: Source) -> bool:
    """Whether one file starts with all of the other, as a log does that grew after a backup."""
    if not read_head(longer).startswith(read_head(shorter)):
        return False
    length, digest = _digest(shorter)
    return _digest(longer, length) == (length, digest)


def _has_rows(table: Table) -> bool:
    return any(batch.columns[0].codes.size for batch in table.batches([0]))
