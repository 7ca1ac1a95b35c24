"""Logs that are still being written and rotated: listed without being read, and opened singly."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

from sparse_io._files import FileOptions, Source, compression_of, end_of_lines, expand_user
from sparse_io._formats import check_format, looks_like_table
from sparse_io._reading.finding import FileFinder, walk
from sparse_io._reading.inputs import Input
from sparse_io._reading.partitions import Partition
from sparse_io._reading.trees import is_passed_over, partition_of

_SAMPLED_BYTES = 1 << 12
_FORMATS_OF_LINES = (None, "csv", "tsv", "zeek", "jsonl", "w3c", "combined", "vpc")


@dataclass(frozen=True)
class LogFile:
    """A file as it was when it was listed. What has been appended since is not read."""

    path: Path
    size: int
    modified: float
    partition: Partition = field(default_factory=dict)
    is_in_folder: bool = False

    def stamp(self) -> str:
        """What stays the same if the file is renamed, and changes if it is written to."""
        digest = hashlib.sha256(repr((self.size, self.modified, self.partition)).encode())
        with self.path.open("rb") as file:
            for offset in 0, max(self.size - _SAMPLED_BYTES, 0):
                file.seek(offset)
                digest.update(file.read(min(self.size, _SAMPLED_BYTES)))
        return digest.hexdigest()

    @contextlib.contextmanager
    def open(self, options: FileOptions) -> Iterator[Input]:
        """Find the file's format or, for an archive, its members."""
        with self._sources(options) as sources:
            yield Input(sources, sources[0].options)

    def may_hold_events(self, options: FileOptions) -> bool:
        """False for a file such as a README, which merely lies in a folder of logs."""
        with self._sources(options) as (source, *_):
            return not self.is_in_folder or source.format is not None or looks_like_table(source)

    def whole_lines(self, options: FileOptions) -> LogFile:
        """The file without a last line that has no end, which its writer may yet continue."""
        with self._sources(options) as (source, *_):
            is_member = source.name != str(self.path)
            if is_member or source.format not in _FORMATS_OF_LINES or compression_of(source):
                return self
            return replace(self, size=_end_of_last_line(source, self.size))

    @contextlib.contextmanager
    def _sources(self, options: FileOptions) -> Iterator[list[Source]]:
        if options.format is not None:
            options = replace(options, format=check_format(options.format).name)
        with contextlib.ExitStack() as stack:
            yield FileFinder(options, stack).find_in_start(self.path, self.size, self.partition)


def list_logs(given: str | os.PathLike[str]) -> list[LogFile]:
    """A file, or those below a folder. One that is gone, as after a rotation, is left out."""
    path = expand_user(given)
    is_folder = path.is_dir()
    members = [(path, dict[str, str | None]())]
    if is_folder:
        places = (place for place in walk(path) if not is_passed_over(place))
        members = [(path / place, dict(partition_of(place))) for place in places]
    logs = []
    for file, partition in members:
        with contextlib.suppress(FileNotFoundError):
            status = file.stat()
            logs.append(LogFile(file, status.st_size, status.st_mtime, partition, is_folder))
    return logs


def _end_of_last_line(source: Source, size: int) -> int:
    start = max(size - source.options.max_line, 0)
    with source.open() as file:
        file.seek(start)
        tail = file.read()
    end = len(tail) if tail.endswith(b"\r") else end_of_lines(tail)
    if (start + end) % 2 and tail[end : end + 1] == b"\0":  # The rest of a line's end in UTF-16.
        end += 1
    return start + end if tail[end:].strip() else size
