"""What a table's columns hold, and the options that would count it: `poissontf inspect`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
