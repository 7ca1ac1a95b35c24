"""The tensor, its labels, and the tables and errors that all other parts share."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
