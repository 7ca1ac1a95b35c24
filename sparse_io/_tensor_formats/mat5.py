"""The variables in a MAT-file of level 5, which MATLAB writes with -v6 and -v7.

SciPy's reader trusts the type of each element, and a wrong one crashes the process.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

HEADER_BYTES = 128
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # By the header's last bytes.

_NUMBERS = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4"], 1))
_NUMBERS |= {9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _LAST_NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, 15, 17
_IS_LOGICAL, _IS_COMPLEX = 0x200, 0x800

Element = tuple[int, memoryview]


class Sparse(NamedTuple):
    """A matrix compressed by columns."""

    shape: list[int]
    rows: NDArray[Any]
    pointers: NDArray[Any]
    values: NDArray[Any]


class Instance(NamedTuple):
    """An object. One of a `classdef` class has no fields here: their layout is undocumented."""

    class_name: str
    fields: dict[str, Any]


def parse_variables(data: bytes, check_size: Callable[[int], None]) -> dict[str, Any]:
    """Arrays, `Sparse` matrices, ASCII text, lists of cells, dicts for structs, and `Instance`s.

    Anything else is None. `check_size` gets the total size before each element is decompressed.
    """
    order = BYTE_ORDERS[data[HEADER_BYTES - 4 : HEADER_BYTES]]
    total = 0
    variables = {}
    for kind, content in _elements(memoryview(data)[HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            size = 8 + struct.unpack(f"{order}II", zlib.decompressobj().decompress(content, 8))[1]
            total += size
            check_size(total)
            # Room for one more byte makes zlib go on to the checksum.
            unpacked = zlib.decompressobj().decompress(content, size + 1)
            ((kind, content),) = _elements(memoryview(unpacked), order)
        name, value = _matrix((kind, content), order)
        if name:
            variables[name] = value
    return variables


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    start = 0
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        if kind >> 16:  # Up to four bytes share the tag with their type and size.
            kind, size, start = kind & 0xFFFF, min(kind >> 16, 4), start - 4
        start += 8
        if start + size > len(data):
            raise ValueError("an element ends early")
        yield kind, data[start : start + size]
        start += size
        if kind != _COMPRESSED:
            start += -start % 8  # Padding.


def _matrix(element: Element, order: str) -> tuple[str, Any]:
    if element[0] != _MATRIX:
        raise ValueError(f"an element of type {element[0]} stands where an array belongs")
    parts = list(_elements(element[1], order))
    flags = int(_numbers(parts[0], order)[0]) if parts else 0
    kind = flags & 0xFF
    if kind == _OPAQUE:
        return _name(parts[1][1]), Instance(_name(parts[3][1]), {})
    if not _CELL <= kind <= _LAST_NUMERIC:
        return "", None
    shape, name, rest = _numbers(parts[1], order).tolist(), _name(parts[2][1]), parts[3:]
    is_single = math.prod(shape) == 1
    if kind == _CELL:
        return name, [_matrix(part, order)[1] for part in rest]
    if kind == _STRUCT:
        return name, _fields(rest, order) if is_single else None
    if kind == _OBJECT:
        return name, Instance(_name(rest[0][1]), _fields(rest[1:], order) if is_single else {})
    if kind == _TEXT:  # Without its NULs, ASCII is the same in characters of any width.
        return name, b"".join(part for _, part in rest).replace(b"\0", b"").decode(errors="replace")
    if kind == _SPARSE:
        return name, _sparse(shape, rest, flags, order)
    return name, _values(rest, flags, order).reshape(shape, order="F")


def _sparse(shape: list[int], parts: list[Element], flags: int, order: str) -> Sparse:
    rows, pointers = (_numbers(part, order) for part in parts[:2])
    nnz = pointers[-1]  # There may be room for more.
    if flags & _IS_LOGICAL and len(parts[2][1]) in (nnz, rows.size):
        values = np.frombuffer(parts[2][1], np.uint8)  # MATLAB marks these bytes as doubles.
    else:
        values = _values(parts[2:], flags, order)
    return Sparse(shape, rows[:nnz], pointers, values[:nnz])


def _fields(parts: list[Element], order: str) -> dict[str, Any]:
    (width,), packed = _numbers(parts[0], order).tolist(), parts[1][1]
    names = [_name(packed[start : start + width]) for start in range(0, len(packed), width)]
    return {name: _matrix(part, order)[1] for name, part in zip(names, parts[2:], strict=True)}


def _values(parts: list[Element], flags: int, order: str) -> NDArray[Any]:
    real = _numbers(parts[0], order)
    if not flags & _IS_COMPLEX:
        return real
    values = real.astype(np.complex128)
    values.imag = _numbers(parts[1], order).reshape(real.shape)
    return values


def _numbers(element: Element, order: str) -> NDArray[Any]:
    if element[0] not in _NUMBERS:
        raise ValueError(f"an element of type {element[0]} stands where numbers belong")
    return np.frombuffer(element[1], order + _NUMBERS[element[0]])


def _name(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
