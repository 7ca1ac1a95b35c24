"""Squares: as many vectors as each has lanes, kept in registers to be transposed."""

from __future__ import annotations

from typing import Any

from numba import types

from poissontf._kernels.jit import primitive
from poissontf._kernels.simd import shuffle
from poissontf._kernels.spans import pointer_to


def _pointer(context: Any, builder: Any, kind: Any, span: Any, index: Any, item: Any) -> Any:
    """Emit a pointer to a value of LLVM type `item`, a vector or not, at `span[index]`."""
    return pointer_to(context, builder, types.none(kind, types.intp), (span, index), item)


@primitive
def repeated(_: Any, vector: Any) -> Any:
    """The square that has this vector in every row."""
    kind = types.UniTuple(vector, vector.lanes)
    return kind(vector), lambda context, builder, _, args: context.make_tuple(
        builder, kind, [args[0]] * vector.lanes
    )


@primitive
def times_rows(_: Any, square: Any, source: Any, starts: Any) -> Any:
    """The square with row `i` multiplied by the vector at `source[starts[i]]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, rows = context.get_value_type(types.intp), []
        for i in range(square.count):
            row = builder.extract_value(args[0], i)
            start = builder.load(
                _pointer(context, builder, starts, args[2], word(i), word), typ=word
            )
            pointer = _pointer(context, builder, source, args[1], start, row.type)
            rows.append(builder.fmul(row, builder.load(pointer, align=1, typ=row.type)))
        return context.make_tuple(builder, square, rows)

    return square(square, source, starts), emit


def _transpose(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the columns, by shuffles that are one instruction each on x86."""
    n = len(rows)
    half = n // 2
    weave = [lane // 2 + start + n * (lane % 2) for start in (0, half) for lane in range(half)]
    woven = weave, [pick + half // 2 for pick in weave]
    groups = [rows[:half], rows[half:]]
    for _ in range(half // 2):  # Transposes each quarter in place.
        groups = [
            [shuffle(builder, g[i], g[i + half // 2], p) for i in range(half // 2) for p in woven]
            for g in groups
        ]
    return [
        shuffle(builder, upper, lower, [side + start + k for side in (0, n) for k in range(half)])
        for start in (0, half)
        for upper, lower in zip(*groups, strict=True)
    ]


@primitive
def store_columns(_: Any, target: Any, stride: Any, square: Any) -> Any:
    """Write column `k` of the square at `target[k * stride]`."""
    n = square.count

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [builder.extract_value(args[2], i) for i in range(n)]
        for k, column in enumerate(_transpose(builder, rows)):
            index = builder.mul(args[1], args[1].type(k))
            pointer = _pointer(context, builder, target, args[0], index, column.type)
            builder.store(column, pointer, align=1)
        return context.get_dummy_value()

    return types.none(target, types.intp, square), emit
