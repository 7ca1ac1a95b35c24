"""Asking the processor for memory before it is needed."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from poissontf._kernels.jit import primitive
from poissontf._kernels.spans import address

_WORD = ir.IntType(32)


@primitive
def prefetch(_: Any, source: Any, index: Any) -> Any:
    """Start loading the cache line of `source[index]`, which may lie beyond the end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.bitcast(address(context, builder, signature, args, None), cgutils.voidptr_t)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [place, _WORD(0), _WORD(3), _WORD(1)])  # To read, soon, as data.
        return context.get_dummy_value()

    return types.none(source, types.intp), emit
