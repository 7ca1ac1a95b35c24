"""A module for each format of tensors, and what they share. `sparse_io._formats` lists them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
