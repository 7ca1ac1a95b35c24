"""The classes that users get: their fields, and methods that call the other packages."""

import importlib

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    importlib.import_module("poissontf._models.loading")  # It registers how models are pickled.
    return _load(name)
