"""Poisson tensor factorization of sparse counts.

Names are imported on first use, so that importing the package loads neither pandas nor numba.
`__init__.pyi` lists them.
"""

import importlib

import lazy_loader

_load, _, _names = lazy_loader.attach_stub(__name__, __file__)

# `features` needs an extra, without which `import *` must still work.
__all__ = [name for name in _names if name != "features"]


def __getattr__(name: str) -> object:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("poissontf")
    return _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
