"""What a column's values mean: times, numbers, addresses, and the bins and labels they fall in."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
