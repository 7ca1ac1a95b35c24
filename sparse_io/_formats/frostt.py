"""FROSTT text: a line per nonzero with its indices and then its value.

The shape and the modes are written as comments, which other readers of the format skip.
"""

from __future__ import annotations

import itertools
import re
from contextlib import suppress
from pathlib import Path

from sparse_io._core.checks import check_shape
from sparse_io._core.errors import InvalidDataError, show
from sparse_io._core.tensor import SparseTensor
from sparse_io._formats import entries, frostt_maps, streams, text
from sparse_io._formats.entries import Layout
from sparse_io._formats.options import FileOptions
from sparse_io._formats.streams import Source
from sparse_io._system.paths import is_stream

_SHAPE_COMMENT = re.compile(r"\s*#\s*shape\s*[:=]?\s*[(\[]?([0-9][0-9, x\t]*)[)\]]?\s*", re.I)


def read_frostt(source: Source) -> SparseTensor:
    """Read a tensor, with labels if its folder has their maps."""
    comments, shape = _comments(source), None
    for match in filter(None, map(_SHAPE_COMMENT.fullmatch, comments)):
        shape = check_shape(entries.whole_numbers(re.findall("[0-9]+", match[1])))
    coords, values, shape = entries.read_entries(source, _layout(source, shape))
    return SparseTensor(coords, values, shape, *frostt_maps.read_maps(source, comments, shape))


def write_frostt(tensor: SparseTensor, path: Path) -> None:
    """Write 1-based indices, and beside them a map for each mode that has labels."""
    comments, maps = frostt_maps.describe_modes(tensor, path)
    old_maps = set[str]()
    with suppress(ValueError, OSError):
        if not is_stream(path):
            old = Source(str(path), path.name, lambda: path.open("rb"), FileOptions())
            old_maps = frostt_maps.own_maps(_comments(old), path)
    with streams.create(path) as file:
        file.write(f"# shape: {' '.join(map(str, tensor.shape))}\n{comments}".encode())
        entries.write_entries(tensor, file)
        for name, content in maps.items():
            with streams.create(path.with_name(name)) as beside:
                beside.write(content)
    for name in old_maps - maps.keys():
        with suppress(OSError):
            path.with_name(name).unlink()


def _comments(source: Source) -> list[str]:
    top = itertools.takewhile(lambda line: not entries.fields_of(line[1]), text.lines(source))
    return [text.decode(line) for _, line in top if line]


def _layout(source: Source, shape: tuple[int, ...] | None) -> Layout:
    """Find the order, and any shape that lines above the entries declare."""
    rows = list(itertools.islice(entries.filled_lines(source), 5))
    if not rows:
        if shape is None:
            raise InvalidDataError(f"{source.name} has no entries.")
        return Layout(len(shape), 1, shape)

    (number, first), sizes = rows[0], [entries.whole_numbers(row) for _, row in rows] + [[]]
    if len(sizes[0]) in (1, 2) and sizes[0][0] == len(sizes[1]) > 1:  # "order [nnz]", the sizes.
        nnz = sizes[0][1] if sizes[0][1:] else None
        return Layout(len(sizes[1]), rows[1][0] + 1, check_shape(sizes[1]), nnz)
    if first[0][0].isalpha() or (len(first) < 3 and shape is None):
        raise InvalidDataError(
            f"Line {number} of {source.name} is {show(' '.join(first))}, but a FROSTT line holds "
            "two or more indices and a value, separated by spaces. Start any other line with #."
        )
    if shape is not None:
        return Layout(len(shape), number, shape, base=1)
    # The usual width, so that a short first line is blamed and not the lines after it.
    widths = [len(row) for _, row in rows]
    return Layout(max(max(widths, key=lambda width: (widths.count(width), width)) - 1, 2), number)
