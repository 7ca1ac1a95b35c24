"""The files that a caller means by paths, folders, archives and streams, each with its format."""

from __future__ import annotations

import dataclasses
import io
import os
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple
from urllib.parse import unquote

from sparse_io._core import InvalidDataError, plural, show, warn
from sparse_io._formats import FileOptions, Source, detection, streams
from sparse_io._system import expanded, real

Tree = dict[PurePosixPath, Source]

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_LAKE_LOGS = ("_delta_log", ".hoodie")
_SYSTEM_FILES = ("Thumbs.db", "desktop.ini")
_MAILDIR_FILES = ("dovecot", "courier", "maildir", "subscriptions")


class File(NamedTuple):
    """A source and its format, which is None if nothing tells it."""

    source: Source
    format: str | None


class Gatherer:
    """Finds files. None is held open; copies of streams last until `stack` closes."""

    def __init__(self, options: FileOptions, stack: ExitStack) -> None:
        self._options, self._spool = options, streams.Spool(stack)
        self._format = None if options.format is None else detection.check_format(options.format)
        self._paths: dict[str, Path] = {}

    def gather(self, given: Any) -> list[File]:
        """The files of one input or of several, in order."""
        is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
        is_many = is_many and not any(hasattr(given, name) for name in ("read", "columns"))
        items = list(given) if is_many else [given]
        files = [file for item in items or [given] for file in self._files(item)]
        on_disk = [self._paths[f.source.name] for f in files if f.source.name in self._paths]
        names = Counter(map(str, map(real, on_disk)))
        names += Counter(f.source.name for f in files if f.source.name not in self._paths)
        if twice := [name for name, times in names.items() if times > 1]:
            raise InvalidDataError(
                f"{twice[0]} is named twice, so its events would be counted twice."
            )
        return files

    def _files(self, item: Any) -> list[File]:
        if hasattr(item, "read"):
            name = getattr(item, "name", None)
            return self._of_source(self._copy(item, name if isinstance(name, str) else None))
        if not isinstance(item, str | os.PathLike):
            raise InvalidDataError(
                f"Expected a path, an open file or a list of those; got {show(item)}. "
                "For a DataFrame, use from_events()."
            )
        path = expanded(item)
        os.stat(path if os.fspath(item) else "")  # A missing file is reported as such.
        if path.is_dir():
            return self._of_tree(str(path), dict(self._walk(path, PurePosixPath(), ())))
        if path.is_file():
            return self._of_source(self._on_disk(path))
        with path.open("rb") as pipe:
            return self._of_source(self._copy(pipe, str(path)))

    def _on_disk(self, path: Path) -> Source:
        self._paths[str(path)] = path
        opener, beside = _Opener(path), partial(self._beside, path)
        return Source(str(path), path.name, opener, self._options, beside)

    def _beside(self, path: Path) -> Mapping[str, Source]:
        with suppress(PermissionError):
            return {other.name: self._on_disk(other) for other in sorted(path.parent.iterdir())}
        return {}

    def _walk(
        self, folder: Path, below: PurePosixPath, above: tuple[Path, ...]
    ) -> Iterator[tuple[PurePosixPath, Source]]:
        if real(folder) in above:  # A link to a folder that holds it.
            return
        for path in sorted(folder.iterdir()):
            if path.is_dir():
                yield from self._walk(path, below / path.name, (*above, real(folder)))
            elif path.is_file() or not path.exists():  # A broken link is to be reported.
                yield below / path.name, self._on_disk(path)

    def _copy(self, stream: IO[Any], name: str | None) -> Source:
        """A stream can be read only once, and readers look at a file several times."""
        options = self._options
        if isinstance(stream, io.TextIOBase):
            options = dataclasses.replace(options, encoding=None)

        def chunks() -> Iterator[bytes]:
            while chunk := stream.read(1 << 20):
                yield chunk.encode(errors="surrogateescape") if isinstance(chunk, str) else chunk

        opener = self._spool.add(chunks())
        shown = {
            None: f"the {type(stream).__name__} at {id(stream):#x}",
            "<stdin>": "standard input",
        }
        return Source(shown.get(name, name or ""), Path(name or "").name, opener, options)

    def _detect(self, source: Source) -> str | None:
        if container := detection.format_of_container(source):
            return container
        if self._format not in (None, "tns"):
            return self._format
        by_name = self._format or detection.format_of_name(source.file_name)
        by_text = detection.format_of_text(source)
        if by_text == "toolbox" and by_name in ("csv", "tsv", *detection.DIALECTS):
            return by_name
        if by_text == "eml" and by_name in ("csv", "tsv"):  # A title may say "From:" and "To:".
            return by_name
        return by_text or by_name

    def _of_source(self, source: Source) -> list[File]:
        if (format := self._detect(source)) != detection.ZIP:
            return [File(source, format)]
        is_packed = streams.compression_of(source) is not None
        whole = self._spool.add(streams.byte_chunks(source)) if is_packed else source.open
        with streams.reporting_damage(source, "zip"):
            archive = zipfile.ZipFile(streams.open_unheld(whole))
        members = [member for member in archive.infolist() if not member.filename.endswith("/")]
        self._options.check_size(sum(member.file_size for member in members), source.name)
        if any(member.flag_bits & 1 for member in members):
            raise InvalidDataError(f"{source.name} is encrypted. Extract it first.")
        tree: Tree = {}

        def beside(folder: PurePosixPath) -> Mapping[str, Source]:
            return {place.name: other for place, other in tree.items() if place.parent == folder}

        for member in sorted(members, key=lambda member: member.filename):
            place, opener = PurePosixPath(member.filename), partial(archive.open, member)
            if place in tree:
                raise InvalidDataError(f"{source.name} holds two files named {show(str(place))}.")
            name = f"{source.name}/{place}"
            neighbours = partial(beside, place.parent)
            tree[place] = Source(
                name, place.name, opener, self._options, neighbours, source.partition
            )
        return self._of_tree(source.name, tree, is_archive=True)

    def _of_tree(self, name: str, tree: Tree, is_archive: bool = False) -> list[File]:
        """The files of known formats, and the messages of Maildirs."""
        if any(part in _LAKE_LOGS for place in tree for part in place.parts):
            raise InvalidDataError(
                f"{name} is a Delta Lake or Hudi table, which keeps files that were replaced. "
                "Export it to plain Parquet, or load it and pass the table to from_events()."
            )
        messages = self._maildir_messages(tree)
        files = []
        for place, source in tree.items():
            is_map = detection.without_compression(place.name).endswith(".map")
            is_passed_over = is_map or any(map(_is_hidden, place.parts))
            partition = {**source.partition, **_partition(place)}
            source = dataclasses.replace(source, partition=partition, place=place)
            if place in messages:
                files.append(File(source, "eml"))
            elif not is_passed_over and not (messages and _serves_maildir(place)):
                files += self._of_member(source, is_archive, is_alone=len(tree) == 1)
        if nested := [file.source.name for file in files if file.format == detection.ZIP]:
            raise InvalidDataError(f"{nested[0]} is an archive inside an archive. Extract it.")
        if len(files) == 1:
            return files
        known = [file for file in files if file.format not in (None, detection.MODEL)]
        if not known:
            raise InvalidDataError(
                f"{name} holds no file of a known format. If its files are tables, name their "
                'format, as in format="csv".'
            )
        skipped = [file.source for file in files if file.format in (None, detection.MODEL)]
        if tables := [source for source in skipped if detection.looks_like_table(source)]:
            raise InvalidDataError(
                f"{tables[0].name} looks like a table, but its name tells no format. If it holds "
                'events, add .csv to its name, or give format="csv" for all files; if not, move it '
                "out of the folder, or name the other files."
            )
        if skipped:
            names = [source.file_name for source in skipped]
            warn(f"Skipped {plural(len(names), 'file')} in {name}, with no table: {show(names)}.")
        return known

    def _maildir_messages(self, tree: Tree) -> set[PurePosixPath]:
        """They have no extension, and may lie in hidden folders, such as `.Sent/cur`."""
        places = [
            place
            for place in tree
            if place.parent.name in ("cur", "new")
            and not place.name.startswith(".")
            and detection.format_of_name(place.name) in (None, "eml")
        ]
        return set(places) if any(self._detect(tree[p]) == "eml" for p in places) else set()

    def _of_member(self, source: Source, is_archive: bool, is_alone: bool) -> list[File]:
        """An empty file, or a document among others, has no format, and so is passed over."""
        try:
            if streams.read_head(source):
                if is_archive:
                    return [File(source, self._detect(source))]
                return self._of_source(source)
        except detection.ForeignFileError as error:
            if is_alone or not isinstance(error, detection.DocumentError):
                raise InvalidDataError(f"{error} If it holds no events, move it away.") from None
        return [File(source, None)]


def _serves_maildir(place: PurePosixPath) -> bool:
    """A message that is still being delivered, or a mail server's own file."""
    is_undelivered = place.parent.name == "tmp" and detection.format_of_name(place.name) is None
    return is_undelivered or place.name.startswith(_MAILDIR_FILES)


class _Opener:
    """Readers open a file several times, and must not mix it with one that took its place."""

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


def _is_hidden(part: str) -> bool:
    """As Spark's `_SUCCESS`, macOS's `__MACOSX` and Excel's lock files are too."""
    if part in _SYSTEM_FILES:
        return True
    return part.startswith((".", "_", "~$")) and "=" not in part and part != ".."


def _partition(place: PurePosixPath) -> dict[str, str | None]:
    pairs = (part.split("=", 1) for part in place.parent.parts if "=" in part[1:])
    return {
        unquote(key): None if value == _NO_PARTITION else unquote(value) for key, value in pairs
    }
