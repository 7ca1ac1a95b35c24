"""Fits with cells held out, the choice of a rank, and the stability of components."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
