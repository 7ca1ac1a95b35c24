"""Data to try things on: planted problems, hard dense tensors and a small real event table."""

from poissontf.datasets._dense import border_rank, collinear, matrix_multiplication
from poissontf.datasets._flight_codes import AIRLINES as AIRLINES
from poissontf.datasets._flight_codes import AIRPORTS as AIRPORTS
from poissontf.datasets._quickstart import departures
from poissontf.datasets._synthetic import planted

__all__ = ["border_rank", "collinear", "departures", "matrix_multiplication", "planted"]
