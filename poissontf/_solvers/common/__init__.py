"""What every solver family shares: the record of a fit and the loop that drives it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
