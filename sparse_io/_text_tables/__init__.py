"""What the formats share whose cells are text: finding the header, the rows and the labels."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
