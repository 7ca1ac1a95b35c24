"""What a fit is given: counts or values, their modes and times, unobserved cells and exposure."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
