"""One file's bytes and text, whatever its format: paths, compression, encodings, safe writing."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
