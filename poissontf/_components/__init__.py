"""Reading a model: its components' names, and how labels and other columns divide among them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
