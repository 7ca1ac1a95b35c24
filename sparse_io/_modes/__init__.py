"""Modes: which column each comes from, its labels, and the place of a value among them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
