"""The container of model files: a zip of one JSON document and `.npy` arrays, with no pickle."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import IO, Any, TypeVar
from zoneinfo import ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

from poissontf._checks import check_path
from sparse_io import atomic_write, memory_limit, parse_npy

T = TypeVar("T")
Arrays = dict[str, NDArray[Any]]
Decoder = Callable[[dict[str, Any], Arrays], T]

FORMAT = "poissontf"
VERSION = 2
_DOCUMENT = "model.json"


class _RefusedError(ValueError):
    """A file that is refused though not damaged. The message is to follow the file's name."""


def write_archive(
    path: str | os.PathLike[str],
    kind: str,
    document: Mapping[str, Any],
    arrays: Arrays,
    compress: bool = True,
) -> None:
    """Write a model file; `path` holds the old file or the whole new one at every moment."""
    with atomic_write(check_path("path", path)) as file:
        pack(file, kind, document, arrays, compress)


def pack(
    file: IO[bytes], kind: str, document: Mapping[str, Any], arrays: Arrays, compress: bool
) -> None:
    """Write the content of a model file."""
    header = {"format": FORMAT, "version": VERSION, "kind": kind}
    text = json.dumps({**header, **document}, allow_nan=False)
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        # Members have no date, so that a model always gives the same bytes: caches hash pickles.
        with archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(text.encode())
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: str | os.PathLike[str], kinds: Sequence[str], decode: Decoder[T]) -> T:
    """Read a model file of one of some `kinds`, and decode it. Any fault in it is a ValueError."""
    with check_path("path", path).open("rb") as file:
        return unpack(file, os.fspath(path), kinds, decode)


def unpack(file: IO[bytes], name: str, kinds: Sequence[str], decode: Decoder[T]) -> T:
    """Read an open model file as `read_archive` does. Its `name` is for messages."""
    try:
        return _read(file, kinds, decode)
    except _RefusedError as error:
        raise ValueError(f"{name!r} {error}") from None
    except ZoneInfoNotFoundError as error:
        raise ValueError(
            f"The model file {name!r} uses a time zone that this machine lacks "
            f"({error.args[0]}). Install or upgrade the tzdata package."
        ) from None
    except MemoryError:
        raise
    except Exception as error:
        # zipfile, zlib, json, NumPy and pandas each fail in several ways on damaged input.
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        raise ValueError(
            f"The model file {name!r} is damaged ({cause or 'it ends early'}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _read(file: IO[bytes], kinds: Sequence[str], decode: Decoder[T]) -> T:
    foreign = _RefusedError("is not a poissontf model file, or is damaged beyond recognition.")
    if file.read(2) != b"PK":
        raise foreign
    if not zipfile.is_zipfile(file):
        raise ValueError("its end is missing")
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        size = sum(member.file_size for member in archive.infolist())
        if size > memory_limit():
            raise _RefusedError(
                f"decompresses to {size:,} bytes, more than this machine's memory. It may be "
                "damaged."
            )
        document = json.loads(archive.read(_DOCUMENT)) if _DOCUMENT in names else None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise foreign
        version, kind = document["version"], document["kind"]
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise _RefusedError(
                f"has format version {version}, newer than the {VERSION} that this release of "
                "poissontf reads. Upgrade poissontf."
            )
        if kind not in kinds:
            raise _RefusedError(
                f"holds a model of kind {kind!r}, which this release does not know. "
                "Upgrade poissontf to a newer one."
            )
        arrays = {
            name.removesuffix(".npy"): parse_npy(archive.read(name))
            for name in names
            if name.endswith(".npy")
        }
    return decode(document, arrays)
