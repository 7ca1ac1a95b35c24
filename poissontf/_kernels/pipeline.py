"""Numba's compiler, without the work that our kernels have no use for.

This reaches into classes that numba may change, so a version that is newer than those we have run
gets numba's own compiler. That gives the same results, and takes half as long again.
"""

from __future__ import annotations

from typing import Any

import numba
from numba.core import codegen, compiler

_NEWEST_KNOWN_NUMBA = (0, 68)

# These passes serve features that our compiled code lacks: `with`, inner functions and
# comprehensions, `literally`, `literal_unroll`, messages made at run time, and array expressions.
_UNUSED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "RewriteDynamicRaises",
    "InlineOverloads",
    "NopythonRewrites",
}


class _NoMachineCode:
    def set_env(self, name: str, environment: Any) -> None:
        """Numba would write the environment's address into the machine code's data."""


class _RoutineLibrary(codegen.JITCodeLibrary):
    """A routine's LLVM code, which only ever runs as a copy linked into a kernel.

    Numba would optimise it with all its callees and emit machine code, and do so again for each
    caller up to the kernel. Here only the kernel does, once.
    """

    @property
    def codegen(self) -> Any:
        return _NoMachineCode() if self._finalized else super().codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0  # As numba answers for any function that Python cannot call.


class _Pipeline(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        """Numba's passes, less the unused ones."""
        state = self.state
        if state.flags.no_cpython_wrapper:
            state.library = _RoutineLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        (manager,) = super().define_pipelines()
        manager.passes = [step for step in manager.passes if step[0].__name__ not in _UNUSED_PASSES]
        manager.finalize()
        return [manager]


PIPELINE = _Pipeline if numba.version_info.short <= _NEWEST_KNOWN_NUMBA else compiler.Compiler
"""The `pipeline_class` of all our compiled functions."""
