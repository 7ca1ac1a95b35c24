"""The files that a caller means by paths, folders, archives and streams, each with its format."""

from __future__ import annotations

import io
import os
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from sparse_io._errors import InvalidDataError, plural, show, warn
from sparse_io._files import (
    FileOptions,
    Source,
    Spool,
    byte_chunks,
    compression_of,
    expand_user,
    open_per_read,
    read_head,
    real_path,
    reporting_damage,
    without_compression,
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
from sparse_io._reading.partitions import Partition
from sparse_io._tables import is_frame

Tree = dict[PurePosixPath, Source]

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_ENCRYPTED = 0x1  # A flag of a member of a zip archive.
_LAKE_LOGS = ("_delta_log", ".hoodie")
_SYSTEM_FILES = ("Thumbs.db", "desktop.ini")
_MAILDIR_FILES = ("dovecot", "courier", "maildir", "subscriptions")


class FileFinder:
    """Finds files. None is held open; copies of streams last until `stack` closes."""

    def __init__(self, options: FileOptions, stack: ExitStack) -> None:
        self._options, self._spool = options, Spool(stack)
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
        shown = "standard input" if name == "<stdin>" else name
        return Source(shown, Path(name).name, opener, options)

    def _of_source(self, source: Source) -> list[Source]:
        """The file with its format or, for a zip archive, its members with theirs."""
        format = detect_format(source)
        if format == ZIP:
            return self._of_tree(source.name, self._members(source), is_archive=True)
        return [replace(source, format=format)]

    def _members(self, source: Source) -> Tree:
        is_compressed = compression_of(source) is not None
        open_archive = self._spool.add(byte_chunks(source)) if is_compressed else source.open
        with reporting_damage(source, "zip"):
            archive = zipfile.ZipFile(open_per_read(open_archive))
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        self._options.check_size(sum(member.file_size for member in members), source.name)
        if any(member.flag_bits & _ENCRYPTED for member in members):
            raise InvalidDataError(f"{source.name} is encrypted. Extract it first.")
        tree: Tree = {}

        def files_in(folder: PurePosixPath) -> Mapping[str, Source]:
            return {place.name: other for place, other in tree.items() if place.parent == folder}

        for member in sorted(members, key=lambda member: member.filename):
            place = PurePosixPath(member.filename)
            if place in tree:
                raise InvalidDataError(f"{source.name} holds two files named {show(str(place))}.")
            tree[place] = Source(
                name=f"{source.name}/{place}",
                file_name=place.name,
                open=partial(archive.open, member),
                options=self._options,
                neighbours=partial(files_in, place.parent),
                partition=source.partition,
            )
        return tree

    def _of_tree(self, name: str, tree: Tree, is_archive: bool = False) -> list[Source]:
        """The files of known formats, and the messages of Maildirs."""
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
            if file.format == ZIP:
                raise InvalidDataError(f"{file.name} is an archive inside an archive. Extract it.")
        return files if len(files) == 1 else _without_unknown(name, files)

    def _of_member(self, source: Source, is_archive: bool, is_alone: bool) -> list[Source]:
        """A file in a folder or archive. An empty one or a document gets no format."""
        try:
            if read_head(source):
                if is_archive:
                    return [replace(source, format=detect_format(source))]
                return self._of_source(source)
        except ForeignFileError as error:
            if is_alone or not isinstance(error, DocumentError):
                raise InvalidDataError(f"{error} If it holds no events, move it away.") from None
        return [source]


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
    return InvalidDataError(
        f"Expected a path, an open file or a list of those; got {show(given)}. "
        "For a DataFrame, use from_events()."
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


def is_passed_over(place: PurePosixPath) -> bool:
    """Whether a file in a folder is hidden, or only holds the labels of another."""
    return without_compression(place.name).endswith(".map") or any(map(_is_hidden, place.parts))


def _is_hidden(part: str) -> bool:
    """Hidden files, Spark's `_SUCCESS`, macOS's `__MACOSX`, and Excel's lock files."""
    if part in _SYSTEM_FILES:
        return True
    return part.startswith((".", "_", "~$")) and "=" not in part and part != ".."


def partition_of(place: PurePosixPath) -> Partition:
    """The columns that a file's folders give it."""
    pairs = (part.split("=", 1) for part in place.parent.parts if "=" in part[1:])
    return {
        unquote(key): None if value == _NO_PARTITION else unquote(value) for key, value in pairs
    }
