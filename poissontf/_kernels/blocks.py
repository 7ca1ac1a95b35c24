"""Blocks of a matrix that stay in registers, where they are multiplied and transposed.

A *block* has a column for each lane of some vector, and a row for each lane of the span that it is
meant for. If that span's vectors are twice as long, each register holds two rows.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types

from poissontf._kernels.jit import primitive
from poissontf._kernels.simd import VectorType, shuffle, vector_of
from poissontf._kernels.spans import pointer_to

_SEGMENT = 128  # Bits. On x86 a shuffle within such parts of a register is the cheapest.


def _pointer(context: Any, builder: Any, kind: Any, span: Any, index: Any, item: Any) -> Any:
    """Emit a pointer to a value of LLVM type `item`, a vector or not, at `span[index]`."""
    return pointer_to(context, builder, types.none(kind, types.intp), (span, index), item)


@primitive
def repeated(_: Any, row: Any, target: Any) -> Any:
    """The block for the span `target` whose rows all equal this vector."""
    register = vector_of(target)
    kind = types.UniTuple(register, row.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        picks = [lane % row.lanes for lane in range(register.lanes)]
        rows = shuffle(builder, args[0], args[0], picks)
        return context.make_tuple(builder, kind, [rows] * row.lanes)

    return kind(row, target), emit


@primitive
def times_rows(_: Any, block: Any, matrix: Any, width: Any, indices: Any, step: Any) -> Any:
    """The block with row `i` multiplied by row `indices[i * step]` of the matrix."""
    n_columns, n_rows = block.count, block.dtype.lanes

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word, item = args[2].type, context.get_value_type(indices.dtype)
        vector = context.get_value_type(VectorType(matrix.dtype, n_columns))

        def row(i: int) -> Any:
            place = builder.mul(args[4], word(i))
            index = builder.load(
                _pointer(context, builder, indices, args[3], place, item), typ=item
            )
            start = builder.mul(builder.zext(index, word), args[2])
            pointer = _pointer(context, builder, matrix, args[1], start, vector)
            return builder.load(pointer, align=1, typ=vector)

        registers = []
        for i in range(n_columns):
            factor = row(i)
            if n_rows > n_columns:
                factor = shuffle(builder, factor, row(n_columns + i), range(n_rows))
            registers.append(builder.fmul(builder.extract_value(args[0], i), factor))
        return context.make_tuple(builder, block, registers)

    return block(block, matrix, types.intp, indices, types.intp), emit


@primitive
def store_columns(_: Any, target: Any, stride: Any, block: Any) -> Any:
    """Write column `k` of the block at `target[k * stride]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        registers = [builder.extract_value(args[2], i) for i in range(block.count)]
        segment = _SEGMENT // target.dtype.bitwidth
        for k, column in enumerate(_transpose(builder, registers, segment)):
            index = builder.mul(args[1], args[1].type(k))
            pointer = _pointer(context, builder, target, args[0], index, column.type)
            builder.store(column, pointer, align=1)
        return context.get_dummy_value()

    return types.none(target, types.intp, block), emit


def _transpose(builder: Any, registers: list[ir.Value], segment: int) -> list[ir.Value]:
    """Emit the columns: transpose squares of `segment` items, then swap ever larger ones."""
    n, half = registers[0].type.count, segment // 2
    low = [lane - lane % segment + lane % segment // 2 + n * (lane % 2) for lane in range(n)]
    interleavings = low, [pick + half for pick in low]
    for _ in range(half):
        registers = [
            shuffle(builder, registers[start + i], registers[start + half + i], picks)
            for start in range(0, len(registers), segment)
            for i in range(half)
            for picks in interleavings
        ]
    size = segment
    while size < len(registers):
        upper = [n + lane - size if lane & size else lane for lane in range(n)]
        lower = [pick + size for pick in upper]
        registers = [
            shuffle(
                builder, registers[i & ~size], registers[i | size], lower if i & size else upper
            )
            for i in range(len(registers))
        ]
        size *= 2
    return registers
