"""A line of a family's table of methods.

The tables name their solvers by text, so that the command line's help can list the methods
without loading NumPy or the compiler.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

PENALTIES = ("sparsity", "decorrelation", "smoothness")


@dataclass(frozen=True)
class Method:
    """What the rest of the library needs to know of a solver.

    Attributes
    ----------
    path
        Where it is, as "module:name". The family's table says what is passed to it.
    max_iter
        The default limit on its sweeps.
    needs_nonnegative
        Whether it only fits nonnegative models.
    options
        Which it takes, of the options that only some of the family's methods have.
    """

    path: str
    _: KW_ONLY
    max_iter: int = 10_000
    needs_nonnegative: bool = False
    options: tuple[str, ...] = ()

    def load(self) -> Callable[..., Any]:
        """Import the solver."""
        solver: Callable[..., Any] = pkgutil.resolve_name(self.path)
        return solver


def methods_with(option: str, methods: Mapping[str, Method]) -> list[str]:
    """Return the names of the methods that list an option."""
    return [name for name, method in methods.items() if option in method.options]
