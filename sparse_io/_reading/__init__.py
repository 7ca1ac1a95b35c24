"""From paths, folders, archives and streams to tables, tensors and models."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
