"""Data to try things on: planted problems, hard dense tensors and a small real event table."""

from poissontf.datasets.dense import border_rank, collinear, matrix_multiplication
from poissontf.datasets.quickstart import departures
from poissontf.datasets.synthetic import planted

__all__ = ["border_rank", "collinear", "departures", "matrix_multiplication", "planted"]
