"""The methods that each kind of fit takes. Listing them loads neither NumPy nor a solver."""

from __future__ import annotations

from collections.abc import Mapping

from poissontf._solvers import cp, ggn, poisson, tucker
from poissontf._solvers.common import Method


def methods_of(kind: str) -> Mapping[str, Method]:
    """Return the methods for a kind of model: "poisson", "cp" or "tucker"."""
    tables: dict[str, Mapping[str, Method]] = {
        "poisson": poisson.METHODS,
        "cp": {**cp.METHODS, **ggn.METHODS},
        "tucker": tucker.METHODS,
    }
    return tables[kind]


def method_help() -> str:
    """Return the command line's help for `--method`."""
    return (
        f"auto (the default), {_named(poisson.METHODS)}; with --loss {_named(ggn.METHODS)}; "
        f"with --loss ls also {_named(cp.METHODS)}; "
        f"with --tucker and --loss ls {_named(tucker.METHODS)}"
    )


def _named(methods: Mapping[str, Method]) -> str:
    *others, last = (name for name in methods if name != "auto")
    return f"{', '.join(others)} or {last}"
