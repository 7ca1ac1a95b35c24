"""Times: how they are written, their zones and bins, and how they spread over the days."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
