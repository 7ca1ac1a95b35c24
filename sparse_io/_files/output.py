"""Writing a file, compressed or not, so that readers see the old content or the whole new one.

It is written under a temporary name in its folder, flushed and renamed. A kill can leave
`.NAME.*.tmp`, which a later write to that name removes once it is an hour old.
"""

from __future__ import annotations

import bz2
import contextlib
import errno
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, BinaryIO, cast

from boltons.fileutils import atomic_save

from sparse_io._files.paths import (
    COMPRESSION_SUFFIXES,
    descriptor,
    expand_user,
    is_stream,
    real_path,
)

_ABANDONED_SECONDS = 3600


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `atomic_write` would raise later, as far as that can be foreseen."""
    name, target = os.fspath(path), expand_user(path)
    if target.is_dir() or name.endswith(os.sep):
        raise IsADirectoryError(errno.EISDIR, "Is a directory; name a file to write", name)
    if is_stream(target):
        return
    folder = real_path(target).parent
    try:
        # The file is replaced by renaming, so it is the folder that must be writable.
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"\0")
        if target.exists() and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, "it is write-protected")
        if target.exists() and folder.stat().st_mode & stat.S_ISVTX:
            owners = 0, folder.stat().st_uid, target.stat().st_uid
            if os.geteuid() not in owners:
                raise OSError(errno.EPERM, "it belongs to another user")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write there ({error.strerror})", name) from None


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Give a binary file that replaces `path` if the block ends without an exception.

    A symbolic link is followed, and a file that is replaced keeps its permissions. A pipe or
    a device cannot be replaced, so it is written directly.
    """
    given = expand_user(path)
    if given.is_dir():
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), os.fspath(path))
    number = descriptor(given)
    if number is not None:
        # It may be a log that is open for appending, in which a writer cannot go back.
        with tempfile.TemporaryFile() as copy, open(number, "wb", closefd=False) as opened:
            yield cast(BinaryIO, copy)
            copy.seek(0)
            shutil.copyfileobj(copy, opened)
    elif is_stream(given):
        with given.open("wb") as stream:
            yield stream
    else:
        with _replacing(real_path(given), os.fspath(path)) as file:
            yield file


@contextlib.contextmanager
def _replacing(target: Path, name: str) -> Iterator[BinaryIO]:
    """Write beside `target`, and then rename. Errors of the system call the file `name`."""
    _remove_abandoned(target)
    # A name of its own, as two jobs may write one output at once.
    temporary = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with atomic_save(str(target), part_file=temporary.name) as file:
            yield file
    except OSError as error:
        if error.errno and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, name) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()  # `atomic_save` leaves it if the disk is full.
    _sync_directory(target.parent)


def _remove_abandoned(target: Path) -> None:
    """Remove the temporary files that killed processes left. One in use is never that old."""
    pattern = re.compile(rf"\.{re.escape(target.name[:40])}\.[0-9a-f]{{12}}\.tmp")
    with contextlib.suppress(OSError):
        for name in filter(pattern.fullmatch, os.listdir(target.parent)):
            if time.time() - target.with_name(name).stat().st_mtime > _ABANDONED_SECONDS:
                target.with_name(name).unlink()


def _sync_directory(directory: Path) -> None:
    """Make the rename survive a power cut, on systems that can open a directory."""
    with contextlib.suppress(OSError):
        opened = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(opened)
        finally:
            os.close(opened)


class _Sink(io.RawIOBase):
    """Passes writes on. It cannot seek, and closing it leaves the file open."""

    def __init__(self, file: Any) -> None:
        self._file = file

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._file.write(data)
        return memoryview(data).nbytes


def _zstd_writer(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedOutputStream(pa.PythonFile(_Sink(file), "w"), "zstd")


_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    "gzip": lambda file: gzip.GzipFile("", "wb", compresslevel=4, fileobj=file, mtime=0),
    "bz2": partial(bz2.BZ2File, mode="wb"),
    "xz": partial(lzma.LZMAFile, mode="wb", preset=1),
    "zstd": _zstd_writer,
}


@contextlib.contextmanager
def create_file(path: Path) -> Iterator[IO[bytes]]:
    """A file written atomically, and compressed if its name says so."""
    with atomic_write(path) as file:
        compression = COMPRESSION_SUFFIXES.get(path.suffix.lower())
        if compression is None:
            yield file
            return
        with _COMPRESSORS[compression](file) as compressed:
            yield cast(IO[bytes], _Sink(compressed))
