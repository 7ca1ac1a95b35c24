"""FROSTT text: a line per nonzero with its indices and then its value.

The shape and the modes are written as comments, which other readers of the format skip.

Fields are separated by white space, and "#" starts a comment. A header is either a comment such as
`# shape: 4 5 6`, or the lines `order [nnz]` and the sizes. A file whose values look like times, as
in SNAP's and KONECT's edge lists, is refused unless it has a header, the extension .tns, or
`format="tns"`. With `modes` it is a table without a header.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from sparse_io._arrays import Floats, Ints
from sparse_io._errors import InvalidDataError, show
from sparse_io._files import FileOptions, Source, create_file, decode, is_stream, numbered_lines
from sparse_io._survey import mostly_rise
from sparse_io._tensor import SparseTensor, check_shape
from sparse_io._tensor_formats import entries, frostt_maps
from sparse_io._tensor_formats.entries import Layout
from sparse_io._text_tables import find_times, how_to_count
from sparse_io._times import are_likely_times

_LINES_SAMPLED = 1000
_SHAPE_COMMENT = re.compile(r"\s*#\s*shape\s*[:=]?\s*[(\[]?([0-9][0-9, x\t]*)[)\]]?\s*", re.I)
_KONECT_COMMENT = re.compile(r"%\s*(sym|asym|bip)\b")  # There, a fourth field is a time.


def read_frostt(source: Source) -> SparseTensor:
    """Read a tensor, with labels if its folder has their maps.

    If nothing told the file's format, and it has no header, it may be a log of events instead.
    """
    comments, shape = _comments(source), None
    for match in filter(None, map(_SHAPE_COMMENT.fullmatch, comments)):
        shape = check_shape(entries.whole_numbers(re.findall("[0-9]+", match[1])))
    layout = _layout(source, shape)
    may_be_log = source.format is None and layout.shape is None and source.options.shape is None
    check = partial(_refuse_times, source, comments) if may_be_log else None
    coords, values, shape = entries.read_entries(source, layout, check)
    return SparseTensor(coords, values, shape, *frostt_maps.read_maps(source, comments, shape))


def may_be_frostt(source: Source) -> bool:
    """Whether a text starts with indices, and is not plainly a list of edges with their times."""
    rows = [row for _, row in itertools.islice(entries.filled_lines(source), _LINES_SAMPLED)]
    if not rows or len(rows[0]) < 3 or not entries.whole_numbers(rows[0][:-1]):
        return False
    if source.options.shape is not None or any(map(_SHAPE_COMMENT.fullmatch, _comments(source))):
        return True
    ends_in_number = re.match(r"[-+]?([.0-9]|nan|inf)", rows[0][-1], re.I)
    return bool(ends_in_number) and find_times(rows)[0] is None


def write_frostt(tensor: SparseTensor, path: Path, format: str) -> None:
    """Write 1-based indices, and beside them a map for each mode that has labels."""
    comments, maps = frostt_maps.describe_modes(tensor, path)
    old_maps = set[str]()
    with suppress(ValueError, OSError):
        if not is_stream(path):
            old = Source(str(path), path.name, lambda: path.open("rb"), FileOptions())
            old_maps = frostt_maps.own_maps(_comments(old), path)
    with create_file(path) as file:
        file.write(f"# shape: {' '.join(map(str, tensor.shape))}\n{comments}".encode())
        entries.write_entries(tensor, file)
        for name, content in maps.items():
            with create_file(path.with_name(name)) as beside:
                beside.write(content)
    for name in old_maps - maps.keys():
        with suppress(OSError):
            path.with_name(name).unlink()


def _refuse_times(source: Source, comments: Sequence[str], coords: Ints, values: Floats) -> None:
    """Refuse a list of edges, whose lines hold a source, a target, perhaps a weight, and a time."""
    is_konect = coords.shape[1] == 3 and any(map(_KONECT_COMMENT.match, comments))
    if is_konect or are_likely_times(values) or _are_elapsed_times(coords, values):
        cure = how_to_count(coords.shape[1] + 1, coords.shape[1], are_likely_times(values))
        raise InvalidDataError(
            f"The last field of {source.name} seems to hold times, such as {values[-1]:.15g}, "
            f"which must not be summed as counts. {cure} If they are a tensor's values, give "
            'format="tns".'
        )


def _are_elapsed_times(coords: Ints, values: Floats) -> bool:
    """Whether the values mostly rise and cells repeat, as in a log with seconds from its start."""
    return mostly_rise(values) and len(np.unique(coords, axis=0)) < len(coords)


def _comments(source: Source) -> list[str]:
    top = itertools.takewhile(lambda line: not entries.fields_of(line[1]), numbered_lines(source))
    return [decode(line) for _, line in top if line]


def _layout(source: Source, shape: tuple[int, ...] | None) -> Layout:
    """Find the order, and any shape that lines above the entries declare."""
    rows = list(itertools.islice(entries.filled_lines(source), 5))
    if not rows:
        if shape is None:
            raise InvalidDataError(f"{source.name} has no entries.")
        return Layout(len(shape), 1, shape)

    number, first = rows[0]
    sizes = [entries.whole_numbers(row) for _, row in rows] + [[]]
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
    usual = max(widths, key=lambda width: (widths.count(width), width))
    return Layout(max(usual - 1, 2), number)
