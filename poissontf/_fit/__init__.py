"""The calls that fit a model. Each checks its options, counts, solves and labels."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
