"""Treats subnormal numbers as zero inside a kernel: x86 processors are very slow on them."""

from __future__ import annotations

import platform
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from poissontf._kernels.jit import primitive

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_RESULTS_AND_OPERANDS = 0x8040
_WORD = ir.IntType(32)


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
    """Start flushing on this thread. Returns the state that the kernel must `restore`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = _transfer(builder, "stmxcsr", _WORD(0))
        _transfer(builder, "ldmxcsr", builder.or_(state, _WORD(_FLUSH_RESULTS_AND_OPERANDS)))
        return state

    return types.int32(), emit


@primitive
def restore(_: Any, state: Any) -> Any:
    """Put back what `flush_subnormals` found."""
    return state(state), lambda context, builder, _, args: _transfer(builder, "ldmxcsr", args[0])
