"""Explicit SIMD vectors for compiled code.

Our inner loops are as short as the rank, where LLVM's auto-vectoriser spends its time in
prologues, and they are sums, which it may not reorder. These operations say what we mean; LLVM
maps them to any processor. A *vector* is 256 bits: four doubles or eight singles. Arrays are padded
for that, so their layout is the same on every machine. Only a `wide` span, which is for a thread's
own workspace, yields 512 bits where the processor has them. `+ - * /` work on vectors, and spread a
scalar operand.
"""

from __future__ import annotations

import math
import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, models, register_model, type_callable

from poissontf._kernels.jit import inline, primitive
from poissontf._kernels.spans import address, pointer_to

Vector: TypeAlias = Any

LANES = 4
"""Doubles in a vector."""

# Those that numba compiles for, and by which it tells its cached kernels apart.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDE_LANES = 2 * LANES if "+avx512f" in _FEATURES else LANES
"""Doubles in a vector from a wide span."""

_CACHE_LINE = 64
_LOG_TWO = float(np.log(2.0))
_LOG_TWO_REST = 2.3190468138462996e-17  # What rounding took from it.
_ROUNDER = 1.5 * 2.0**52  # Added to a small double, it leaves that as an integer in the low bits.
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(1, 14))
_ATANH_SERIES = tuple(2.0 / k for k in range(1, 23, 2))

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_RESULTS_AND_OPERANDS = 0x8040
_WORD = ir.IntType(32)


def aligned_zeros(shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64) -> npt.NDArray[Any]:
    """Zeros that start on a cache line, so that no vector access straddles two."""
    return _aligned(np.zeros, shape, dtype)


def aligned_empty(shape: tuple[int, ...], dtype: npt.DTypeLike = np.float64) -> npt.NDArray[Any]:
    """Like `aligned_zeros`, for workspace that is written before it is used."""
    return _aligned(np.empty, shape, dtype)


def _aligned(
    allocate: Callable[..., npt.NDArray[np.uint8]], shape: tuple[int, ...], dtype: npt.DTypeLike
) -> npt.NDArray[Any]:
    raw = allocate(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}x{lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        item = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(item, kind.lanes))


def vector_of(span: Any) -> VectorType:
    """The type of the vectors that `load` reads from a span of this type."""
    doubles = WIDE_LANES if span.is_wide else LANES
    return VectorType(span.dtype, doubles * 64 // span.dtype.bitwidth)


def shuffle(builder: Any, left: Any, right: Any, picks: Sequence[int]) -> Any:
    """Emit the vector of the lanes `picks` of `left` and `right` laid end to end."""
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
            value = shuffle(builder, first, blank, [0] * kind.lanes)
        vectors.append(value)
    return vectors


def _common(*kinds: Any) -> VectorType | None:
    vectors = {kind for kind in kinds if isinstance(kind, VectorType)}
    return vectors.pop() if len(vectors) == 1 else None


def _call_llvm(name: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = signature.return_type
        values = _operands(context, builder, signature, args)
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


@primitive
def load(_: Any, source: Any, index: Any) -> Any:
    """The vector that starts at `source[index]`."""
    kind = vector_of(source)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loaded = context.get_value_type(kind)
        pointer = pointer_to(context, builder, signature, args, loaded)
        return builder.load(pointer, align=kind.dtype.bitwidth // 8, typ=loaded)

    return kind(source, types.intp), emit


@primitive
def load_some(_: Any, source: Any, index: Any, count: Any, like: Any) -> Any:
    """Up to `count` items from `source[index]` on and then zeros, as doubles in `like`'s lanes."""
    kind = VectorType(types.float64, vector_of(like).lanes)
    name = f"llvm.masked.load.v{kind.lanes}f{source.dtype.bitwidth}.p0"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        loaded = context.get_value_type(VectorType(source.dtype, kind.lanes))
        most = args[2].type(kind.lanes)
        n = builder.select(builder.icmp_signed("<", args[2], most), args[2], most)
        places = ir.VectorType(_WORD, kind.lanes)
        ends = builder.insert_element(places(ir.Undefined), builder.trunc(n, _WORD), _WORD(0))
        ends = shuffle(builder, ends, ends, [0] * kind.lanes)
        mask = builder.icmp_signed("<", places(list(range(kind.lanes))), ends)
        pointer = builder.bitcast(
            address(context, builder, signature, args, n), loaded.as_pointer()
        )
        operands = pointer, _WORD(1), mask, loaded(None)
        shape = ir.FunctionType(loaded, [operand.type for operand in operands])
        items = builder.call(cgutils.get_or_insert_function(builder.module, shape, name), operands)
        return builder.fpext(items, context.get_value_type(kind))

    return kind(source, types.intp, types.intp, like), emit


@primitive
def store(_: Any, target: Any, index: Any, value: Any) -> Any:
    """Write all lanes of `value` from `target[index]` on, in the precision of `target`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = context.get_value_type(VectorType(target.dtype, value.lanes))
        convert = builder.fpext if target.dtype == types.float64 else builder.fptrunc
        lanes = convert(args[2], stored)
        pointer = pointer_to(context, builder, signature, args, stored)
        builder.store(lanes, pointer, align=target.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(target, types.intp, value), emit


@primitive
def zero(_: Any, like: Any) -> Any:
    """A vector of zeros, of the kind that `load` reads from the span `like`."""
    kind = vector_of(like)
    return kind(like), lambda context, *_: context.get_constant_null(kind)


@primitive
def lanes(_: Any, like: Any) -> Any:
    """How many items `load` reads from the span `like`."""
    count = vector_of(like).lanes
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


def _fold(builder: Any, value: Any, width: int, join: Callable[[Any, Any], Any]) -> Any:
    """Join the upper half of a vector to the lower until `width` lanes are left."""
    while value.type.count // 2 >= width:
        half = value.type.count // 2
        low = shuffle(builder, value, value, range(half))
        value = join(low, shuffle(builder, value, value, range(half, 2 * half)))
    return value


@primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_fold(builder, args[0], 1, builder.fadd), ir.IntType(32)(0))

    return value.dtype(value), emit


@primitive
def largest(_: Any, value: Any) -> Any:
    """The largest of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def larger(left: Any, right: Any) -> Any:
            return builder.select(builder.fcmp_ordered("<", left, right), right, left)

        return builder.extract_element(_fold(builder, args[0], 1, larger), ir.IntType(32)(0))

    return value.dtype(value), emit


@primitive
def totals(_: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    """Four vectors' sums as a vector of doubles, in far fewer steps than four calls of `total`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def add(pair: Sequence[Any], picks: list[int], shift: int) -> Any:
            near = shuffle(builder, pair[0], pair[1], picks)
            far = shuffle(builder, pair[0], pair[1], [pick + shift for pick in picks])
            return builder.fadd(near, far)

        n = first.lanes
        pairs = [lane + side for lane in range(0, n, 2) for side in (0, n)]
        fours = [lane + side for lane in range(0, n, 4) for side in (0, 1, n, n + 1)]
        mixed = add([add(args[:2], pairs, 1), add(args[2:], pairs, 1)], fours, 2)
        quad = _fold(builder, mixed, 4, builder.fadd)
        wide = context.get_value_type(signature.return_type)
        return quad if first.dtype == types.float64 else builder.fpext(quad, wide)

    return VectorType(types.float64, 4)(first, first, first, first), emit


@primitive
def _split_exponent(_: Any, value: Any) -> Any:
    """`k` and `u` such that a positive, normal `value` is `2**k * u`, with √½ ≤ u < √2."""
    width = value.dtype.bitwidth
    root_half = np.array(np.sqrt(0.5), f"float{width}")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(width), value.lanes)
        lowest = words([int(root_half.view(f"int{width}"))] * value.lanes)
        shift = words([np.finfo(root_half.dtype).nmant] * value.lanes)
        bits = builder.bitcast(args[0], words)
        power = builder.ashr(builder.sub(bits, lowest), shift)
        rest = builder.bitcast(builder.sub(bits, builder.shl(power, shift)), args[0].type)
        short = builder.trunc(power, ir.VectorType(ir.IntType(32), value.lanes))
        parts = [builder.sitofp(short, args[0].type), rest]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(value, 2)(value), emit


def _polynomial(vector: Any, terms: Sequence[float]) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, step = args[0].type, vector(vector, vector, vector)
        series = kind([terms[-1]] * vector.lanes)
        for term in terms[-2::-1]:
            operands = series, args[0], kind([term] * vector.lanes)
            series = _call_llvm("fmuladd")(context, builder, step, operands)
        return series

    return vector(vector), emit


@primitive
def _atanh_series(_: Any, square: Any) -> Any:
    """`2 atanh(r) / r` from `r²` below 0.03, to the precision of the lanes."""
    return _polynomial(square, _ATANH_SERIES[: 5 if square.dtype == types.float32 else None])


@primitive
def _exp_series(_: Any, value: Any) -> Any:
    """`expm1(r) / r` for `|r|` below 0.35."""
    return _polynomial(value, _EXP_SERIES)


@primitive
def _power_of_two(_: Any, rounded: Any) -> Any:
    """`2**k` from the doubles `k + _ROUNDER`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), LANES)
        biased = builder.add(builder.bitcast(args[0], words), words([1023] * LANES))
        return builder.bitcast(builder.shl(biased, words([52] * LANES)), args[0].type)

    return rounded(rounded), emit


@inline
def log(value: Vector, excess: Vector) -> Vector:
    """The logarithm of positive, normal numbers, to within a few units in the last place.

    `excess` is `value - 1`. It is used where `value` is near 1, so a caller who knows it
    more precisely than that difference gets the accuracy of `log1p`.
    """
    power, rest = _split_exponent(value)
    excess = where_below(power * power, 0.5, excess, rest - 1.0)
    ratio = excess / (excess + 2.0)  # log(1 + e) = 2 atanh(e / (2 + e)), and |ratio| < 0.172.
    return fma(power, _LOG_TWO, _atanh_series(ratio * ratio) * ratio)


@inline
def exp(value: Vector) -> tuple[Vector, Vector]:
    """`exp` and `expm1` of doubles. Those beyond ±708, where the normal range ends, are cut."""
    value = where_below(value, -708.0, -708.0, where_below(708.0, value, 708.0, value))
    rounded = fma(value, 1.0 / _LOG_TWO, _ROUNDER)
    power, scale = rounded - _ROUNDER, _power_of_two(rounded)
    rest = fma(power, -_LOG_TWO_REST, fma(power, -_LOG_TWO, value))
    excess = _exp_series(rest) * rest
    return fma(scale, excess, scale), fma(scale, excess, scale - 1.0)


def _transfer(builder: Any, instruction: str, state: Any) -> Any:
    """Emit a move of the thread's floating-point state to or from a word, and return the word."""
    slot = cgutils.alloca_once_value(builder, state)
    if _IS_X86:
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        move = cgutils.get_or_insert_function(builder.module, shape, f"llvm.x86.sse.{instruction}")
        builder.call(move, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot, typ=_WORD)


@primitive
def flush_subnormals(_: Any) -> Any:
    """Treat subnormal numbers as zero on this thread, as x86 processors are very slow on them.

    Returns the state that the kernel must hand to `restore_subnormals`.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = _transfer(builder, "stmxcsr", _WORD(0))
        _transfer(builder, "ldmxcsr", builder.or_(state, _WORD(_FLUSH_RESULTS_AND_OPERANDS)))
        return state

    return types.int32(), emit


@primitive
def restore_subnormals(_: Any, state: Any) -> Any:
    """Put back what `flush_subnormals` found."""
    return state(state), lambda context, builder, _, args: _transfer(builder, "ldmxcsr", args[0])
