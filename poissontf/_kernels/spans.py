"""Spans: flat windows onto arrays, for use inside compiled code.

A span is a bare pointer. Unlike a numba array it costs one word to pass, has no negative
indices to test for, and compiles quickly. `s[i]` reads or writes, and `s + i` is the span that
starts at `i`. With `NUMBA_BOUNDSCHECK=1` it also carries its length and checks every access.
That length reaches to the end of the array, not of a row, unless `subspan` has cut it.

Bounds checks also cover arrays and vector loads and stores, and have their own cache entries. They
do not see a negative index that wraps round an array, or a race.
"""

from __future__ import annotations

import operator
from typing import Any, Protocol

import numpy.typing as npt
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from poissontf._kernels.jit import CHECK_BOUNDS, inline, primitive


class Span(Protocol):
    """What compiled code can do with a span."""

    def __getitem__(self, index: int) -> Any: ...
    def __setitem__(self, index: int, value: float) -> None: ...
    def __add__(self, offset: int) -> Span: ...


class SpanType(types.Type):
    def __init__(self, dtype: Any, is_wide: bool = False) -> None:
        self.dtype, self.is_wide = dtype, is_wide
        super().__init__(f"{'Wide' if is_wide else ''}Span({dtype})")


@register_model(SpanType)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        length = [("size", types.intp)] if CHECK_BOUNDS else []
        super().__init__(manager, kind, [("data", types.CPointer(kind.dtype)), *length])


def _pack(context: Any, builder: Any, kind: SpanType, data: Any, size: Any) -> Any:
    members = [data, size] if CHECK_BOUNDS else [data]
    return cgutils.make_anonymous_struct(builder, members, context.get_value_type(kind))


def address(context: Any, builder: Any, signature: Any, args: Any, count: Any = 1) -> Any:
    """Emit the address of `count` items of the span `args[0]`, from index `args[1]` on.

    `count` is a number or an LLVM value, and None where nothing will be read or written.
    """
    # Loops over spans are short or vectorised by hand. Unrolling them only costs compile time.
    builder.function.attributes.add("optsize")
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    if CHECK_BOUNDS and count is not None:
        end = builder.add(index, index.type(count) if isinstance(count, int) else count)
        outside = builder.or_(
            builder.icmp_signed("<", index, index.type(0)),
            builder.icmp_signed(">", end, builder.extract_value(args[0], 1)),
        )
        with cgutils.if_unlikely(builder, outside):
            context.call_conv.return_user_exc(builder, IndexError, ("span index out of bounds",))
    item = context.get_data_type(signature.args[0].dtype)
    return builder.gep(builder.extract_value(args[0], 0), [index], inbounds=True, source_etype=item)


def pointer_to(context: Any, builder: Any, signature: Any, args: Any, item: Any) -> Any:
    """Emit the address of a value of the LLVM type `item`, a vector or not, in a span.

    llvmlite is phasing out typed pointers, so a load must name its type too.
    """
    place = address(context, builder, signature, args, getattr(item, "count", 1))
    return builder.bitcast(place, item.as_pointer())


@primitive
def span(_: Any, array: Any) -> Any:
    """The span over all of a C-contiguous array."""
    if not (isinstance(array, types.Array) and array.layout == "C"):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        return _pack(context, builder, signature.return_type, source.data, source.nitems)

    return SpanType(array.dtype)(array), emit


@primitive
def wide(_: Any, base: Any) -> Any:
    """The same span, from which `load` reads the widest vectors that the processor has."""
    return SpanType(base.dtype, is_wide=True)(base), lambda context, builder, _, args: args[0]


@inline
def span_from(matrix: npt.NDArray[Any], row: int) -> Span:
    """The span that starts at a row of a C-contiguous matrix."""
    rest: Span = span(matrix) + row * matrix.shape[1]
    return rest


@primitive
def subspan(_: Any, base: Any, start: Any, size: Any) -> Any:
    """`base + start`, cut to `size` items so that bounds checks see its end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address(context, builder, signature, (args[0], builder.add(args[1], args[2])), 0)
        return _pack(context, builder, base, address(context, builder, signature, args, 0), args[2])

    return base(base, types.intp, types.intp), emit


def _is_indexed(base: Any, index: Any) -> bool:
    return isinstance(base, SpanType) and isinstance(index, types.Integer)


@type_callable(operator.getitem)
def _type_read(_: Any) -> Any:
    return lambda base, index: base.dtype if _is_indexed(base, index) else None


@type_callable(operator.setitem)
def _type_write(_: Any) -> Any:
    return lambda base, index, value: types.none if _is_indexed(base, index) else None


@type_callable(operator.add)
def _type_shift(_: Any) -> Any:
    return lambda base, index: base if _is_indexed(base, index) else None


@lower_builtin(operator.getitem, SpanType, types.Integer)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    item = context.get_data_type(signature.return_type)
    return builder.load(address(context, builder, signature, args), typ=item)


@lower_builtin(operator.setitem, SpanType, types.Integer, types.Number)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    value = context.cast(builder, args[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, address(context, builder, signature, args))
    return context.get_dummy_value()


@lower_builtin(operator.add, SpanType, types.Integer)
def _shift(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data, size = address(context, builder, signature, args, 0), None
    if CHECK_BOUNDS:
        offset = context.cast(builder, args[1], signature.args[1], types.intp)
        size = builder.sub(builder.extract_value(args[0], 1), offset)
    return _pack(context, builder, signature.args[0], data, size)
