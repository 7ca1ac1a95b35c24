"""Incidents: what is odd in a time bin, told once, and ranked by the log's own past.

replay ─► totals ─► checks ─► findings ─► stories ─► ranking ─► telling ─► review
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
