"""FROSTT's label files: line i of a mode's map labels its index i, both from 1.

FROSTT's own are found by their names, `mode-N-name.map`. Ours are named in comments of the tensor
file, with their type. Their names hold the tensor file's and a checksum, so that many tensors can
share a folder, and an old tensor keeps its labels until the moment when it is replaced.

FROSTT's own are used if the folder has one for each mode, and no other .tns file. Ours are
`x.tns.mode-N-NAME.CHECKSUM.map`, and replacing the tensor removes its old ones.
"""

from __future__ import annotations

import json
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sparse_io._errors import plural, show, warn
from sparse_io._files import Source, decode, is_stream, numbered_lines
from sparse_io._labels import clean_label, is_unlabelled, restore_type
from sparse_io._tensor import SparseTensor
from sparse_io._tensor_formats.plain_labels import PlainLabels

Modes = tuple[list[Any] | None, list[str] | None]

_MAP_NAME = re.compile(r"mode-([0-9]{1,4})-(.+)\.map(\.\w+)?")
_TENSOR_NAME = re.compile(r"(.+)\.tns(\.(gz|bz2|xz|zstd?))?", re.I)
_MODE_COMMENT = re.compile(r"# mode [0-9]+: (\{.*)")
_NEEDS_QUOTES = re.compile("[\r\n\0\ufeff\ud800-\udfff]")


def describe_modes(tensor: SparseTensor, path: Path) -> tuple[str, dict[str, bytes]]:
    """The comments for a tensor file, and the maps to write beside it, by name."""
    is_plain = all(
        is_unlabelled(index) and index.name == f"mode{mode}"
        for mode, index in enumerate(tensor.labels)
    )
    if is_plain or is_stream(path):  # A pipe has nothing beside it.
        return "", {}
    comments, maps = "", {}
    for number, index in enumerate(tensor.labels, 1):
        mode: dict[str, object] = {"name": index.name}
        if not is_unlabelled(index):
            lines, kind = _as_lines(PlainLabels.of(index))
            word = re.sub(r"[^A-Za-z0-9_]+", "_", str(index.name))[:40]
            name = f"{path.name}.mode-{number}-{word}.{_checksum(lines)}.map"
            maps[name] = "".join(line + "\n" for line in lines).encode()
            mode |= {"map": name, **kind}
        comments += f"# mode {number}: {json.dumps(mode)}\n"
    return comments, maps


def own_maps(comments: Sequence[str], path: Path) -> set[str]:
    """The maps that were written with a file; not those of one that it is a copy of."""
    modes = [json.loads(match[1]) for match in map(_MODE_COMMENT.fullmatch, comments) if match]
    own = re.compile(rf"{re.escape(path.name)}\.mode-[0-9]+-\w*\.[0-9a-f]{{8}}\.map")
    names = (str(mode.get("map")) for mode in modes)
    return set(filter(own.fullmatch, names))


def read_maps(source: Source, comments: Sequence[str], shape: Sequence[int]) -> Modes:
    """The labels and mode names, if the maps beside a tensor are surely its own."""
    modes = [match[1] for match in map(_MODE_COMMENT.fullmatch, comments) if match]
    try:
        labels, names = _described(source, modes) if modes else _by_name(source, shape)
        if names is not None and (len(set(names)) != len(names) or len(names) != len(shape)):
            raise ValueError(f"there must be one for each of its {len(shape)} modes")
        for index, name, size in zip(labels or (), names or (), shape, strict=False):
            if index is not None and len(index) != size:
                lines = plural(len(index), "line")
                raise ValueError(f"that of {show(name)} has {lines} for a mode of size {size:,}")
            if index is not None and not index.is_unique:
                raise ValueError(f"that of {show(name)} repeats a label")
    except (ValueError, LookupError, TypeError, OverflowError) as error:
        warn(f"Ignored the label files of {source.name}: {error}.")
        return None, None
    return labels, names


def _as_lines(labels: PlainLabels) -> tuple[list[str], dict[str, object]]:
    values, zone, missing = labels
    kind: dict[str, object] = {"type": "text" if values.dtype == object else str(values.dtype)}
    lines = (values if values.dtype == object else values.astype(str)).tolist()
    if any(map(_NEEDS_QUOTES.search, lines)):
        kind["type"], lines = "json", list(map(json.dumps, lines))
    if zone is not None:
        kind["zone"] = zone
    if missing is not None:
        kind["missing"] = missing
        lines.insert(missing, "")
    return lines, kind


def _checksum(lines: Sequence[str]) -> str:
    return format(zlib.crc32("\n".join(lines).encode()), "08x")


def _lines(source: Source) -> list[str]:
    return [decode(line) for _, line in numbered_lines(source)]


def _described(source: Source, comments: Sequence[str]) -> Modes:
    modes, neighbours = list(map(json.loads, comments)), source.neighbours()
    labels: list[Any] = [None] * len(modes)
    for number, mode in enumerate(modes):
        if "map" not in mode:
            continue
        if mode["map"] not in neighbours:
            raise ValueError(f"{show(mode['map'])} is not beside it")
        lines, kind = _lines(neighbours[mode["map"]]), mode["type"]
        if not mode["map"].endswith(f".{_checksum(lines)}.map"):
            warn(f"{neighbours[mode['map']].name} was changed after it was written.")
        if mode.get("missing") is not None:
            del lines[mode["missing"]]
        if kind in ("text", "json"):
            texts = lines if kind == "text" else [str(json.loads(line)) for line in lines]
            values = np.array(texts, dtype=object)
        elif not re.fullmatch(r"bool|(u?int|float)[0-9]+|datetime64\[[mun]?s\]", kind):
            raise ValueError(f"{show(kind)} is no type of labels")
        else:
            values = np.array(lines) == "True" if kind == "bool" else np.array(lines, dtype=kind)
        labels[number] = PlainLabels(values, mode.get("zone"), mode.get("missing")).to_index()
    return labels, [str(mode["name"]) for mode in modes]


def _by_name(source: Source, shape: Sequence[int]) -> Modes:
    files = source.neighbours()
    maps = sorted(filter(None, map(_MAP_NAME.fullmatch, files)), key=lambda match: int(match[1]))
    if not maps:
        return None, None
    tensors = {match[1] for match in map(_TENSOR_NAME.fullmatch, files) if match}
    if len(tensors) > 1 or not _TENSOR_NAME.fullmatch(source.file_name):
        raise ValueError("they may belong to another tensor in the folder")
    if [int(match[1]) for match in maps] != list(range(1, len(shape) + 1)):
        raise ValueError(f"there must be one for each of its {len(shape)} modes")
    labels = []
    for match, size in zip(maps, shape, strict=True):
        lines = list(map(clean_label, _lines(files[match[0]])))
        while len(lines) > size and not lines[-1]:
            lines.pop()
        labels.append(restore_type(pd.Index(lines)))
    names = [match[2] for match in maps]
    if len(set(names)) < len(names):
        names = [match[2] + match[1] for match in maps]
    return labels, names
