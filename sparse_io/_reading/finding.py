"""The files that a caller means by paths, URLs, folders, archives and streams, with formats.

A folder or archive gives every file of a known format, at any depth. A file that looks like a table
under an unknown name, or is of a kind that is not read, is refused. Others, and empty ones, are
skipped with a warning. Names that start with ".", "_" or "~$", Thumbs.db, desktop.ini and
PaxHeaders are skipped in silence.

A file that is replaced while it is read is refused.
"""

from __future__ import annotations

import io
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import (
    FileOptions,
    Source,
    Spool,
    expand_user,
    is_url,
    open_per_read,
    read_head,
    real_path,
    without_secrets,
)
from sparse_io._formats import (
    MODEL,
    ZIP,
    DocumentError,
    ForeignFileError,
    detect_format,
    format_of_name,
    looks_like_table,
)
from sparse_io._reading.archives import is_tar, tar_members, zip_members
from sparse_io._reading.partitions import Partition
from sparse_io._reading.remote import RemoteFiles
from sparse_io._reading.trees import Tree, is_passed_over, partition_of
from sparse_io._tables import is_frame

_TAR = "tar"
_LAKE_LOGS = ("_delta_log", ".hoodie")
_MAILDIR_FILES = ("dovecot", "courier", "maildir", "subscriptions")


class FileFinder:
    """Finds files. None is held open; copies of streams last until `stack` closes."""

    def __init__(self, options: FileOptions, stack: ExitStack) -> None:
        self._options, self._spool = options, Spool(stack)
        self._remote = RemoteFiles(options, stack)
        self._paths: dict[str, Path] = {}

    def find(self, given: Any) -> list[Source]:
        """The files of one input or of several, in order."""
        items = list(given) if _is_several(given) else [given]
        if not items:
            raise _not_a_path(given)
        sources = [source for item in items for source in self._files(item)]
        times_named = Counter(map(self._identity, sources))
        for name, times in times_named.items():
            if times > 1:
                raise InvalidDataError(
                    f"{name} is named twice, so its events would be counted twice."
                )
        return sources

    def find_in_start(self, path: Path, size: int, partition: Partition) -> list[Source]:
        """The file or archive in the first bytes of a file, whatever is appended meanwhile."""
        source = self._on_disk(path)
        start = partial(open_per_read, source.open, size)
        return self._of_source(replace(source, open=start, partition=partition))

    def _identity(self, source: Source) -> str:
        """A name that is the same for each path to a file."""
        path = self._paths.get(source.name)
        return source.name if path is None else str(real_path(path))

    def _files(self, item: Any) -> list[Source]:
        if hasattr(item, "read"):
            name = getattr(item, "name", None)
            return self._of_source(self._copy(item, name if isinstance(name, str) else None))
        if is_url(item):
            found = self._remote.find(item)
            if isinstance(found, Source):
                return self._of_source(found)
            return self._of_tree(found.name, found.tree, are_named=found.are_named)
        if not isinstance(item, str | os.PathLike):
            raise _not_a_path(item)
        path = expand_user(item)
        os.stat(path if os.fspath(item) else "")  # A missing file is reported as such.
        if path.is_dir():
            tree = {place: self._on_disk(path / place) for place in walk(path)}
            return self._of_tree(str(path), tree)
        if path.is_file():
            return self._of_source(self._on_disk(path))
        with path.open("rb") as pipe:
            return self._of_source(self._copy(pipe, str(path)))

    def _on_disk(self, path: Path) -> Source:
        self._paths[str(path)] = path
        opener, beside = _Opener(path), partial(self._files_beside, path)
        return Source(str(path), path.name, opener, self._options, beside)

    def _files_beside(self, path: Path) -> Mapping[str, Source]:
        with suppress(PermissionError):
            return {other.name: self._on_disk(other) for other in sorted(path.parent.iterdir())}
        return {}

    def _copy(self, stream: IO[Any], name: str | None) -> Source:
        """Copy a stream: it can be read only once, and readers look at a file several times."""
        options = self._options
        if isinstance(stream, io.TextIOBase):
            options = replace(options, encoding=None)

        def chunks() -> Iterator[bytes]:
            while chunk := stream.read(1 << 20):
                yield chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk

        opener = self._spool.add(chunks())
        if name is None:
            return Source(f"the {type(stream).__name__} at {id(stream):#x}", "", opener, options)
        shown = "standard input" if name == "<stdin>" else without_secrets(name)
        return Source(shown, Path(name).name, opener, options)

    def _of_source(self, source: Source) -> list[Source]:
        """The file with its format or, for an archive, its members with theirs."""
        format = _format_or_archive(source)
        if format in (ZIP, _TAR):
            members = zip_members if format == ZIP else tar_members
            return self._of_tree(source.name, members(source, self._spool), is_archive=True)
        return [replace(source, format=format)]

    def _of_tree(
        self, name: str, tree: Tree, is_archive: bool = False, are_named: bool = False
    ) -> list[Source]:
        """The files of known formats, or all that `are_named`; and the messages of Maildirs."""
        if any(part in _LAKE_LOGS for place in tree for part in place.parts):
            raise InvalidDataError(
                f"{name} is a Delta Lake or Hudi table, which keeps files that were replaced. "
                "Export it to plain Parquet, or load it and pass the table to from_events()."
            )
        messages = _maildir_messages(tree)
        files = []
        for place, source in tree.items():
            partition = {**source.partition, **partition_of(place)}
            source = replace(source, partition=partition, place=place)
            if place in messages:
                files.append(replace(source, format="eml"))
            elif not is_passed_over(place) and not (messages and _is_maildir_bookkeeping(place)):
                files += self._of_member(source, is_archive, is_alone=len(tree) == 1)
        for file in files:
            if file.format in (ZIP, _TAR):
                raise InvalidDataError(f"{file.name} is an archive inside an archive. Extract it.")
        is_chosen = len(files) == 1 or (are_named and files)
        return files if is_chosen else _without_unknown(name, files)

    def _of_member(self, source: Source, is_archive: bool, is_alone: bool) -> list[Source]:
        """A file in a folder or archive. An empty one or a document gets no format."""
        try:
            if read_head(source):
                if is_archive:
                    return [replace(source, format=_format_or_archive(source))]
                return self._of_source(source)
        except ForeignFileError as error:
            if is_alone or not isinstance(error, DocumentError):
                raise InvalidDataError(f"{error} If it holds no events, move it away.") from None
        return [source]


def _format_or_archive(source: Source) -> str | None:
    return _TAR if is_tar(source) else detect_format(source)


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[PurePosixPath]:
    """The places of all files below a folder, in order."""
    if real_path(folder) in above:  # A link to a folder that holds it.
        return
    for path in sorted(folder.iterdir()):
        if path.is_dir():
            yield from (path.name / place for place in walk(path, (*above, real_path(folder))))
        elif path.is_file() or not path.exists():  # A broken link is to be reported.
            yield PurePosixPath(path.name)


def _is_several(given: Any) -> bool:
    """Strings, open files and DataFrames can be iterated too, but each is one thing."""
    is_single = isinstance(given, str | bytes) or hasattr(given, "read") or is_frame(given)
    return isinstance(given, Iterable) and not is_single


def _not_a_path(given: object) -> InvalidDataError:
    got = f"a {type(given).__name__}" if is_frame(given) else show(given)
    return InvalidDataError(
        f"Expected a path, a URL, an open file or a list of those; got {got}. "
        "For a DataFrame or a stream, use from_events()."
    )


def _without_unknown(folder: str, files: Sequence[Source]) -> list[Source]:
    """Leave out the files of no known format, unless one of them may hold events."""
    known = [file for file in files if file.format not in (None, MODEL)]
    skipped = [file for file in files if file.format in (None, MODEL)]
    if not known:
        raise InvalidDataError(
            f"{folder} holds no file of a known format. If its files are tables, name their "
            'format, as in format="csv".'
        )
    for file in skipped:
        if looks_like_table(file):
            raise InvalidDataError(
                f"{file.name} looks like a table, but its name tells no format. If it holds "
                'events, add .csv to its name, or give format="csv" for all files; if not, move it '
                "out of the folder, or name the other files."
            )
    if skipped:
        names = [file.file_name for file in skipped]
        warn(f"Skipped {plural(len(names), 'file')} in {folder}, with no table: {show(names)}.")
    return known


def _maildir_messages(tree: Tree) -> set[PurePosixPath]:
    """The messages of Maildirs. They have no extension, and may lie in hidden folders."""
    places = [
        place
        for place in tree
        if place.parent.name in ("cur", "new")
        and not place.name.startswith(".")
        and format_of_name(place.name) in (None, "eml")
    ]
    return set(places) if any(detect_format(tree[p]) == "eml" for p in places) else set()


def _is_maildir_bookkeeping(place: PurePosixPath) -> bool:
    """A message that is still being delivered, or a mail server's own file."""
    is_undelivered = place.parent.name == "tmp" and format_of_name(place.name) is None
    return is_undelivered or place.name.startswith(_MAILDIR_FILES)


class _Opener:
    """Opens a file any number of times, and refuses another that has taken its place."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: os.stat_result | None = None

    def __call__(self) -> IO[bytes]:
        file = self._path.open("rb")
        now = os.fstat(file.fileno())
        first = self._first = self._first or now
        # Both must differ: a log may grow, and some file systems number their files anew.
        if now.st_ino != first.st_ino and now.st_mtime_ns != first.st_mtime_ns:
            file.close()
            raise InvalidDataError(f"{self._path} was replaced while it was read. Read it again.")
        return file

    def __reduce__(self) -> tuple[type[_Opener], tuple[Path]]:
        return _Opener, (self._path,)  # Another machine may have a copy of its own.
