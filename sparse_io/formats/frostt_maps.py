"""FROSTT's label files: line i of `mode-N-name.map` labels index i of mode N, both from 1."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sparse_io.errors import plural, warn
from sparse_io.formats import streams

_MAP_NAME = re.compile(r"mode-([0-9]+)-(.+)\.map(\.gz)?")
_TENSOR_NAME = re.compile(r"(.+)\.tns(\.gz)?", re.I)


def read_maps(path: Path, shape: Sequence[int]) -> tuple[list[Any] | None, list[str] | None]:
    """The labels and mode names from the maps beside `path`, if they are surely its own."""
    try:
        names = sorted(entry.name for entry in path.parent.iterdir())
    except PermissionError:
        return None, None
    maps = sorted(filter(None, map(_MAP_NAME.fullmatch, names)), key=lambda match: int(match[1]))
    if not maps:
        return None, None
    tensors = {m[1] if (m := _TENSOR_NAME.fullmatch(n)) else None for n in names} - {None}
    if len(tensors) > 1 or not _TENSOR_NAME.fullmatch(path.name):
        return _ignore(path, len(maps), "they may belong to another tensor in the folder")
    if [int(match[1]) for match in maps] != list(range(1, len(shape) + 1)):
        return _ignore(path, len(maps), f"there must be one for each of its {len(shape)} modes")

    import pandas as pd

    from sparse_io.labels import restore_type

    labels = []
    for match, size in zip(maps, shape, strict=True):
        with streams.open_text(path.with_name(match[0])) as file:
            lines = [streams.unescape(line).strip() for line in file]
        while len(lines) > size and not lines[-1]:
            lines.pop()
        if len(lines) != size:
            problem = f"{match[0]} has {plural(len(lines), 'line')} for a mode of size {size:,}"
            return _ignore(path, len(maps), problem)
        if len(set(lines)) != size:
            return _ignore(path, len(maps), f"{match[0]} repeats a label")
        labels.append(restore_type(pd.Index(lines)))
    mode_names = [match[2] for match in maps]
    if len(set(mode_names)) < len(maps):
        mode_names = [f"{match[2]}{match[1]}" for match in maps]
    return labels, mode_names


def _ignore(path: Path, n_maps: int, reason: str) -> tuple[None, None]:
    warn(f"Ignored {plural(n_maps, 'label file')} beside {path}: {reason}.")
    return None, None
