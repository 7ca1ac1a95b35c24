"""The files of a folder or an archive by their places in it, and what a place tells."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from pathlib import PurePosixPath
from urllib.parse import unquote

from sparse_io._files import FileOptions, Opener, Source, without_compression
from sparse_io._reading.partitions import Partition

Tree = dict[PurePosixPath, Source]

_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_SYSTEM_FILES = ("Thumbs.db", "desktop.ini")
# What a program that does not know tar's extended headers makes of them.
_TAR_HEADERS = re.compile(r"PaxHeaders?(\.\w+)?|pax_global_header")


def make_tree(
    name: str, openers: Mapping[PurePosixPath, Opener], options: FileOptions, partition: Partition
) -> Tree:
    """The files of the folder or archive that messages call `name`, in the order of their names."""
    tree: Tree = {}

    def files_in(folder: PurePosixPath) -> Mapping[str, Source]:
        return {place.name: other for place, other in tree.items() if place.parent == folder}

    for place in sorted(openers, key=str):
        beside = partial(files_in, place.parent)
        tree[place] = Source(
            f"{name}/{place}", place.name, openers[place], options, beside, partition
        )
    return tree


def is_passed_over(place: PurePosixPath) -> bool:
    """Whether a file in a folder is hidden, or only holds the labels of another."""
    return without_compression(place.name).endswith(".map") or any(map(_is_hidden, place.parts))


def _is_hidden(part: str) -> bool:
    """Hidden files, Spark's `_SUCCESS`, macOS's `__MACOSX`, and Excel's lock files."""
    if part in _SYSTEM_FILES or _TAR_HEADERS.fullmatch(part):
        return True
    return part.startswith((".", "_", "~$")) and "=" not in part and part != ".."


def partition_of(place: PurePosixPath) -> Partition:
    """The columns that a file's folders give it."""
    pairs = (part.split("=", 1) for part in place.parent.parts if "=" in part[1:])
    return {
        unquote(key): None if value == _NO_PARTITION else unquote(value) for key, value in pairs
    }
