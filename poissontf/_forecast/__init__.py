"""What a model expects of new events: smoothed components, time bins' loadings and spread."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
