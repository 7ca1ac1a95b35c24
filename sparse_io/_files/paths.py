"""Paths as users give them. pathlib's own methods raise RuntimeError on some."""

from __future__ import annotations

import os
import re
from pathlib import Path, PurePath

from sparse_io._errors import InvalidDataError
from sparse_io._files.urls import is_url, without_secrets

COMPRESSION_SUFFIXES = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}

_DESCRIPTOR = re.compile(r"/dev/std(out|err)|/(?:dev|proc/self)/fd/([0-9]+)")


def expand_user(path: str | os.PathLike[str]) -> Path:
    """The path with `~` replaced by the home folder, if there is such a user. No URL passes."""
    if is_url(path):
        raise InvalidDataError(
            f"{without_secrets(str(path))} is a URL, and only a path on this machine will do for "
            "an output, a saved model or the logs of a job. Name a local file, and copy it with "
            "your store's own tool."
        )
    return Path(os.path.expanduser(path))


def real_path(path: str | os.PathLike[str]) -> Path:
    """The path with symbolic links followed, as far as they lead anywhere."""
    return Path(os.path.realpath(path))


def descriptor(path: Path) -> int | None:
    """The open file of this process that a name such as /dev/stdout stands for."""
    match = _DESCRIPTOR.fullmatch(str(path))
    if match is None:
        return None
    return int(match[2]) if match[2] else {"out": 1, "err": 2}[match[1]]


def is_stream(path: Path) -> bool:
    """Whether this is a pipe, a device or an open file, none of which can be replaced."""
    return descriptor(path) is not None or (path.exists() and not path.is_file())


def without_compression(name: str) -> str:
    """A file's name without a last part such as `.gz`."""
    path = PurePath(name)
    return path.stem if path.suffix.lower() in COMPRESSION_SUFFIXES else name
