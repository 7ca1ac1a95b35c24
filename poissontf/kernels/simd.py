"""Explicit SIMD vectors for compiled code.

Our inner loops are as short as the rank, where LLVM's auto-vectoriser spends its time in
prologues, and they are sums, which it may not reorder. These operations say what we mean; LLVM
maps them to any processor. A *vector* fills a register (`LANES` doubles or twice as many
singles) and a *quad* is four doubles. `+ - * /` work on both, and spread a scalar operand.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numba
import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable

from poissontf.kernels.jit import inline, primitive
from poissontf.kernels.spans import address

Vector: TypeAlias = Any

_FEATURES = numba.config.CPU_FEATURES
LANES = 8 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 4
"""Doubles in a vector."""

_CACHE_LINE = 64
_SQRT_HALF_BITS = int(np.float64(np.sqrt(0.5)).view(np.int64))
_LOG_TWO = float(np.log(2.0))
_ATANH_SERIES = tuple(2.0 / k for k in range(19, 0, -2))


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64) -> npt.NDArray[Any]:
    """Zeros that start on a cache line, so that no vector access straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}x{lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        item = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(item, kind.lanes))


_QUAD = VectorType(types.float64, 4)


def _full(dtype: Any) -> VectorType:
    return VectorType(dtype, LANES * 64 // dtype.bitwidth)


def _shuffle(builder: Any, left: Any, right: Any, picks: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
    return builder.shuffle_vector(left, right, mask)


def _operands(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments as vectors of the result's type."""
    kind, vectors = signature.return_type, []
    for value, given in zip(args, signature.args, strict=True):
        if not isinstance(given, VectorType):
            blank = ir.Constant(context.get_value_type(kind), ir.Undefined)
            item = context.cast(builder, value, given, kind.dtype)
            first = builder.insert_element(blank, item, ir.IntType(32)(0))
            value = _shuffle(builder, first, blank, [0] * kind.lanes)
        vectors.append(value)
    return vectors


def _common(*kinds: Any) -> VectorType | None:
    vectors = {kind for kind in kinds if isinstance(kind, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _call_llvm(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, values = signature.return_type, _operands(context, builder, signature, args)
        shape = ir.FunctionType(values[0].type, [value.type for value in values])
        full_name = f"llvm.{name}.v{kind.lanes}f{kind.dtype.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, shape, full_name), values
        )

    return emit


def _define_operator(symbol: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*_operands(context, builder, signature, args))

    type_callable(symbol)(lambda _: lambda left, right: _common(left, right))
    for pair in (VectorType, VectorType), (VectorType, types.Float), (types.Float, VectorType):
        lower_builtin(symbol, *pair)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.return_type
    source = address(context, builder, signature, args, kind.lanes)
    pointer = builder.bitcast(source, context.get_value_type(kind).as_pointer())
    return builder.load(pointer, align=kind.dtype.bitwidth // 8)


@primitive
def load(_: Any, source: Any, index: Any) -> Any:
    """The vector that starts at `source[index]`."""
    return _full(source.dtype)(source, types.intp), _emit_load


@primitive
def load_quad(_: Any, source: Any, index: Any) -> Any:
    """The quad that starts at `source[index]`."""
    return (_QUAD(source, types.intp), _emit_load) if source.dtype == types.float64 else None


@primitive
def store(_: Any, target: Any, index: Any, value: Any) -> Any:
    """Write all lanes of `value` from `target[index]` on, rounded if `target` holds singles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = context.get_value_type(VectorType(target.dtype, value.lanes))
        lanes = args[2] if target.dtype == value.dtype else builder.fptrunc(args[2], stored)
        place = address(context, builder, signature, args, value.lanes)
        pointer = builder.bitcast(place, stored.as_pointer())
        builder.store(lanes, pointer, align=target.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(target, types.intp, value), emit


@primitive
def zero(_: Any, like: Any) -> Any:
    """A vector of zeros, of the kind that `load` reads from the span `like`."""
    kind = _full(like.dtype)
    return kind(like), lambda context, *_: context.get_constant_null(kind)


@primitive
def lanes(_: Any, like: Any) -> Any:
    """How many items `load` reads from the span `like`."""
    count = _full(like.dtype).lanes
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


@primitive
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, fused where the processor can."""
    kind = _common(left, right, addend)
    return kind and (kind(left, right, addend), _call_llvm("fmuladd"))


@primitive
def sqrt(_: Any, value: Any) -> Any:
    """The square root of each lane."""
    return value(value), _call_llvm("sqrt")


@primitive
def where_below(_: Any, value: Any, bound: Any, below: Any, otherwise: Any) -> Any:
    """Lane by lane, `below if value < bound else otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, yes, no = _operands(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", left, right), yes, no)

    kind = _common(value, bound, below, otherwise)
    return kind and (kind(value, bound, below, otherwise), emit)


def _fold(builder: Any, value: Any, width: int) -> Any:
    """Add the upper half of a vector to the lower until `width` lanes are left."""
    while (half := value.type.count // 2) >= width:
        low = _shuffle(builder, value, value, range(half))
        value = builder.fadd(low, _shuffle(builder, value, value, range(half, 2 * half)))
    return value


@primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_fold(builder, args[0], 1), ir.IntType(32)(0))

    return value.dtype(value), emit


@primitive
def totals(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The quad of four vectors' sums, in far fewer steps than four calls of `total`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def add(left: Any, right: Any, picks: list[int], shift: int) -> Any:
            near = _shuffle(builder, left, right, picks)
            return builder.fadd(near, _shuffle(builder, left, right, [p + shift for p in picks]))

        n = first.lanes
        pairs = [lane + side for lane in range(0, n, 2) for side in (0, n)]
        fours = [lane + side for lane in range(0, n, 4) for side in (0, 1, n, n + 1)]
        mixed = add(add(*args[:2], pairs, 1), add(*args[2:], pairs, 1), fours, 2)  # type: ignore[call-arg]
        quad = _fold(builder, mixed, 4)
        wide = context.get_value_type(_QUAD)
        return quad if first.dtype == types.float64 else builder.fpext(quad, wide)

    return _QUAD(first, first, first, first), emit


@primitive
def transpose(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """The columns of the 4 × 4 matrix with these quads as rows."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = args
        even = [_shuffle(builder, x, y, [0, 4, 2, 6]) for x, y in ((a, b), (c, d))]
        odd = [_shuffle(builder, x, y, [1, 5, 3, 7]) for x, y in ((a, b), (c, d))]
        columns = [
            _shuffle(builder, upper, lower, picks)
            for picks in ([0, 1, 4, 5], [2, 3, 6, 7])
            for upper, lower in (even, odd)
        ]
        return context.make_tuple(builder, signature.return_type, columns)

    return types.UniTuple(_QUAD, 4)(_QUAD, _QUAD, _QUAD, _QUAD), emit


@primitive
def _split_exponent(_: Any, value: Any) -> Any:
    """`k` and `u` such that a positive, normal `value` is `2**k * u`, with √½ ≤ u < √2."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), value.lanes)
        bits, shift = builder.bitcast(args[0], words), words([52] * value.lanes)
        power = builder.ashr(builder.sub(bits, words([_SQRT_HALF_BITS] * value.lanes)), shift)
        rest = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), args[0].type)
        short = builder.trunc(power, ir.VectorType(ir.IntType(32), value.lanes))
        parts = [builder.sitofp(short, args[0].type), rest]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), emit


@inline
def log(value: Vector, excess: Vector) -> Vector:
    """The logarithm of positive, normal doubles, to within a few units in the last place.

    `excess` is `value - 1`. It is used where `value` is near 1, so a caller who knows it
    more precisely than that difference gets the accuracy of `log1p`.
    """
    power, rest = _split_exponent(value)
    excess = where_below(power * power, 0.5, excess, rest - 1.0)
    ratio = excess / (excess + 2.0)  # log(1 + e) = 2 atanh(e / (2 + e)), and |ratio| < 0.172.
    square = ratio * ratio
    series = square * (2.0 / 21.0) + _ATANH_SERIES[0]
    for k in range(1, len(_ATANH_SERIES)):
        series = fma(series, square, _ATANH_SERIES[k])
    return fma(power, _LOG_TWO, series * ratio)
