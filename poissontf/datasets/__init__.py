"""Data to try things on: planted problems and a small real event table."""

from poissontf.datasets.quickstart import departures
from poissontf.datasets.synthetic import planted

__all__ = ["departures", "planted"]
