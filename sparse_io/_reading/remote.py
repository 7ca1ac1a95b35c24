"""The files behind fsspec URLs. No message shows a URL's login or query.

A URL names a file, a folder or an archive, or is a pattern with `*`, `**`, `?` or `[...]`. Folders
named `year=2013` count from the pattern's first wildcard on. s3:// needs s3fs, gs:// gcsfs, az://
adlfs and https:// aiohttp. Credentials are the store's usual ones, such as AWS_PROFILE and
AWS_ENDPOINT_URL; or they come from fsspec's configuration or `storage_options`.

Objects are read by ranges, which spares most unused columns of a large Parquet file. One that
changes meanwhile is refused. An http:// or https:// URL is one file, downloaded once to TMPDIR.
"""

from __future__ import annotations

import errno
import itertools
import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import PurePosixPath
from typing import IO, Any
from urllib.parse import unquote, urlsplit

from sparse_io._errors import InvalidDataError, warn
from sparse_io._files import FileOptions, Opener, Source, Spool, open_ranges, without_secrets
from sparse_io._reading.trees import Tree, is_passed_over, make_tree

_START_BYTES = 1 << 18
_STARTS_AT_ONCE = 32
_BLOCK_BYTES = 1 << 23
_BLOCKS_KEPT = 4
_SILENT_SECONDS = 300
_WILDCARD = re.compile(r"[*?\[]")
_VERSION_FIELDS = ("size", "ETag", "etag")


@dataclass(frozen=True)
class Listing:
    """The files below a folder, or those that match a pattern.

    `are_named` says that the pattern chose them by the end of their names.
    """

    name: str
    tree: Tree
    are_named: bool = False


@dataclass(frozen=True, eq=False)
class _Object:
    """A file in a store, as it was listed. `url` is the one that was given, with any secrets."""

    store: Any
    details: Mapping[str, Any]
    url: str
    name: str


class RemoteFiles:
    """Finds the files of URLs, and reads them by ranges.

    Readers look at a file's start many times, so each start is fetched once and kept on disk.
    """

    def __init__(self, options: FileOptions, stack: ExitStack) -> None:
        self._options, self._spool = options, Spool(stack)
        self._starts: dict[_Object, Opener] = {}
        self._names: dict[str, str] = {}
        self._block = lru_cache(_BLOCKS_KEPT)(_fetch_block)

    def find(self, url: str) -> Source | Listing:
        """The one file that a URL names, or the files of its folder or pattern."""
        name, options = self._name(url), self._options.storage_options or {}
        with _reporting_failure(url, name):
            if url.lower().startswith(("http://", "https://")):
                file_name = posixpath.basename(unquote(urlsplit(url).path))
                opener = self._spool.add(_download(url, options))
                return Source(name, file_name, opener, self._options)
            store, path = _open_store(url, options)
            details = _details(store, path)
            if details and _is_file(store, details):
                return self._file(_Object(store, details, url, name))
            is_pattern = details is None and _WILDCARD.search(path) is not None
            found = _matches(store, path) if is_pattern else store.find(path, detail=True)
            if not found and details is None:
                raise FileNotFoundError
        folder = posixpath.dirname(_WILDCARD.split(path)[0]) if is_pattern else path.rstrip("/")
        prefix = name.rstrip("/").removesuffix(path.removeprefix(folder)).rstrip("/")
        objects = _by_place(store, found, folder, url, prefix)
        self._fetch_starts([each for place, each in objects.items() if not is_passed_over(place)])
        return Listing(name, self._tree(prefix, objects), is_pattern and not path.endswith("*"))

    def _name(self, url: str) -> str:
        """What messages call a URL. Those that differ only in their secrets are numbered."""
        shown = without_secrets(url)
        names = itertools.chain([shown], (f"{shown} ({k})" for k in itertools.count(2)))
        return next(name for name in names if self._names.setdefault(name, url) == url)

    def _file(self, file: _Object) -> Source:
        file_name, beside = posixpath.basename(file.details["name"]), partial(self._beside, file)
        return Source(file.name, file_name, partial(self._open, file), self._options, beside)

    def _beside(self, file: _Object) -> Mapping[str, Source]:
        folder, prefix = posixpath.dirname(file.details["name"]), posixpath.dirname(file.name)
        with suppress(PermissionError), _reporting_failure(file.url, prefix):
            found = {each["name"]: each for each in file.store.ls(folder, detail=True)}
            tree = self._tree(prefix, _by_place(file.store, found, folder, file.url, prefix))
            return {source.file_name: source for source in tree.values()}
        return {}

    def _tree(self, prefix: str, objects: Mapping[PurePosixPath, _Object]) -> Tree:
        openers = {place: partial(self._open, each) for place, each in objects.items()}
        return make_tree(prefix, openers, self._options, {})

    def _fetch_starts(self, files: Sequence[_Object]) -> None:
        """Several at once, as the time for many small files is that of their round trips."""
        files = [file for file in files if file.details["size"]]
        for first in range(0, len(files), _STARTS_AT_ONCE):
            group = files[first : first + _STARTS_AT_ONCE]
            paths = [file.details["name"] for file in group]
            ends = [min(file.details["size"], _START_BYTES) for file in group]
            with _reporting_failure(group[0].url, group[0].name):
                starts = group[0].store.cat_ranges(paths, [0] * len(group), ends)
            for file, end, start in zip(group, ends, starts, strict=True):
                with _reporting_failure(file.url, file.name):
                    if isinstance(start, Exception):
                        raise start
                if len(start) != end:
                    raise _changed(file)
                self._starts[file] = self._spool.add([start])

    def _open(self, file: _Object) -> IO[bytes]:
        if file not in self._starts:
            self._fetch_starts([file])
        return open_ranges(partial(self._read_at, file), file.details["size"])

    def _read_at(self, file: _Object, offset: int, size: int) -> bytes:
        if offset < _START_BYTES:
            with self._starts[file]() as start:
                start.seek(offset)
                return start.read(size)
        number, within = divmod(offset - _START_BYTES, _BLOCK_BYTES)
        return self._block(file, number)[within : within + size]


def _open_store(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    """A URL's file system, and its path there."""
    import fsspec

    try:
        store, path = fsspec.url_to_fs(url, **options)
    except ValueError as error:
        if not str(error).startswith("Protocol not known"):
            raise
        raise InvalidDataError(
            f"{without_secrets(url)} is no URL that fsspec knows. Start it with a protocol such as "
            "s3://, gs://, az://, sftp:// or https://."
        ) from None
    store.invalidate_cache()  # It keeps the listings of earlier calls.
    return store, path


def _details(store: Any, path: str) -> Mapping[str, Any] | None:
    try:
        details: Mapping[str, Any] = store.info(path)
    except FileNotFoundError:
        return None
    return details


def _is_file(store: Any, details: Mapping[str, Any]) -> bool:
    """An empty object may only mark a folder of the same name."""
    if details["type"] != "file":
        return False
    return bool(details["size"]) or set(store.find(details["name"])) <= {details["name"]}


def _matches(store: Any, pattern: str) -> dict[str, Any]:
    """What matches a pattern, with the files in the folders that do."""
    found: dict[str, Any] = store.glob(pattern, detail=True)
    for path in [path for path, details in found.items() if details["type"] == "directory"]:
        found |= store.find(path, detail=True)
    return found


def _by_place(
    store: Any, found: Mapping[str, Any], folder: str, url: str, prefix: str
) -> dict[PurePosixPath, _Object]:
    """The files in a listing. Some stores mark each folder by an empty object."""
    objects = {}
    for path, details in found.items():
        place = PurePosixPath(path.removeprefix(folder).lstrip("/"))
        if details.get("islink") or details["type"] == "link":
            with _reporting_failure(url, f"{prefix}/{place}"):
                details = store.info(path)
            if details["type"] != "file" and not is_passed_over(place):
                warn(f"Skipped {prefix}/{place}, a link to a folder. To read it, name it too.")
        if details["type"] == "file" and place.name and not path.endswith("/"):
            objects[place] = _Object(store, details, url, f"{prefix}/{place}")
    folders = {parent for place in objects for parent in place.parents}
    return {
        place: file
        for place, file in objects.items()
        if file.details["size"] or place not in folders
    }


def _fetch_block(file: _Object, number: int) -> bytes:
    """A part of a file after its start, unless the file is no longer the one that was listed."""
    path, start = file.details["name"], _START_BYTES + number * _BLOCK_BYTES
    end = min(start + _BLOCK_BYTES, file.details["size"])
    with _reporting_failure(file.url, file.name):
        block: bytes = file.store.cat_file(path, start=start, end=end)
        file.store.invalidate_cache(path)
        now = file.store.info(path)
    fields = (field for field in _VERSION_FIELDS if field in now and field in file.details)
    if len(block) != end - start or any(now[field] != file.details[field] for field in fields):
        raise _changed(file)
    return block


def _changed(file: _Object) -> InvalidDataError:
    return InvalidDataError(f"{file.name} changed while it was read. Read it again.")


def _download(url: str, options: Mapping[str, Any]) -> Iterator[bytes]:
    """A web server may serve no ranges, and something else at each request."""
    import fsspec

    web = fsspec.get_filesystem_class("http")  # Its error names the packages that it needs.
    import aiohttp

    # The default would end any download after five minutes.
    timeout = aiohttp.ClientTimeout(sock_connect=_SILENT_SECONDS, sock_read=_SILENT_SECONDS)
    store = web(**{"client_kwargs": {"timeout": timeout}, **options})
    with store.open(url, block_size=0) as file:
        while chunk := file.read(_BLOCK_BYTES):
            yield chunk


@contextmanager
def _reporting_failure(url: str, name: str) -> Iterator[None]:
    """Turn whatever a store's library raises into an error that names the file, and no secret."""
    try:
        yield
    except (InvalidDataError, MemoryError, Warning):
        raise
    except ImportError as error:
        raise ImportError(f"Reading {name} needs another package: {error}") from None
    except Exception as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):  # In the spool.
            raise
        raise _as_system_error(error, name, hides_text=without_secrets(url) != url) from None


def _as_system_error(error: BaseException, name: str, hides_text: bool) -> OSError:
    """A library's own text may quote a secret, in any encoding."""
    if isinstance(error, FileNotFoundError) and error.__cause__ is not None:
        cause = error.__cause__
        if type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError):
            error = cause  # fsspec calls any failure on the web a missing file.
    kind, status = type(error).__name__, getattr(error, "status", None)
    detail = kind if hides_text or not str(error) else str(error).strip().rstrip(".")[:300]
    if isinstance(status, int):
        detail = f"HTTP status {status}"
    if isinstance(error, FileNotFoundError) or status == 404:
        return FileNotFoundError(errno.ENOENT, "No such file or folder, and no match", name)
    if isinstance(error, PermissionError) or status in (401, 403) or "Credentials" in kind:
        cure = "Check the credentials, and what they may list and read"
        return PermissionError(errno.EACCES, f"Access is refused ({detail}). {cure}", name)
    return OSError(errno.EIO, f"Cannot be read ({detail}). Check the URL and the connection", name)
