"""Asking the processor for memory before it is needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from poissontf._kernels.jit import primitive
from poissontf._kernels.spans import address

_WORD = ir.IntType(32)


def _emitter(to_write: bool) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(address(context, builder, signature, args, None), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [place, _WORD(int(to_write)), _WORD(3), _WORD(1)])  # Soon, as data.
        return context.get_dummy_value()

    return emit


@primitive
def prefetch(_: Any, source: Any, index: Any) -> Any:
    """Start loading the cache line of `source[index]`, which may lie beyond the end."""
    return types.none(source, types.intp), _emitter(to_write=False)


@primitive
def prefetch_to_write(_: Any, target: Any, index: Any) -> Any:
    """Like `prefetch`, and take the line from any other core that has it."""
    return types.none(target, types.intp), _emitter(to_write=True)
