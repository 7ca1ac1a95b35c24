"""The scheduled job: it takes what is new in some logs, alerts on each closed bin and learns it."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
