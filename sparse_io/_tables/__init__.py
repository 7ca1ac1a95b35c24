"""Tables as batches of encoded columns, whether they come from a file or from memory."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
