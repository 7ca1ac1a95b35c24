"""The paper's own figures. Times are means over ten runs, in seconds of MATLAB."""

from __future__ import annotations

import math

RANKS = (20, 40, 60, 80, 100)
NEVER = math.inf  # No run reached the tolerance within the paper's time limit.


def _by_rank(*figures: float, ranks: tuple[int, ...] = RANKS) -> dict[int, float]:
    return dict(zip(ranks, figures, strict=True))


def _collinear(*figures: float) -> dict[int, float]:
    return _by_rank(*figures, ranks=(10, 20, 30, 40))


# Tables 4.1, B.8, B.9, B.1, B.12 and B.14, by case.
NONZEROS = {
    "20% boosted": _by_rank(413_460, 450_760, 464_440, 470_950, 475_450),
    "5% boosted": _by_rank(158_616, 141_778, 148_273, 161_212, 177_060),
    "3% boosted": _by_rank(55_471, 44_862, 47_171, 51_827, 57_700),
    "matrix": {10: 50_144.0, 50: 61_826.0},
    "collinear 0.5": _collinear(16_442, 14_908, 15_572, 16_892),
    "collinear 0.1": _collinear(9_432, 8_572, 8_828, 9_419),
}

# Tables B.12 and B.14: the mean cosine over all pairs of columns.
COSINES = {
    "collinear 0.5": _collinear(0.839, 0.828, 0.830, 0.800),
    "collinear 0.1": _collinear(0.991, 0.990, 0.991, 0.988),
}

# Tables 4.2 and 4.3, by method and tolerance.
SUBPROBLEM_SECONDS = {
    ("PQN", 1e-1): _by_rank(625, 755, 822, 1022, 993),
    ("PQN", 1e-3): _by_rank(690, 846, 920, 1141, 1125),
    ("PQN", 1e-8): _by_rank(NEVER, NEVER, NEVER, NEVER, NEVER),
    ("pqnr", 1e-1): _by_rank(12.4, 10.9, 11.3, 13.7, 13.1),
    ("pqnr", 1e-2): _by_rank(14.5, 13.1, 13.8, 16.3, 16.0),
    ("pqnr", 1e-3): _by_rank(15.6, 14.6, 15.6, 18.1, 18.3),
    ("pqnr", 1e-8): _by_rank(17.1, 16.4, 16.8, 19.5, 20.2),
    ("pdnr", 1e-2): _by_rank(8.1, 25.1, 53.6, 92.8, 139.8),
    ("pdnr", 1e-3): _by_rank(8.1, 25.2, 53.7, 92.9, 140.0),
    ("mu", 1e-2): _by_rank(97.7, 239.2, 469.2, 455.4, 730.7),
    ("mu", 1e-3): _by_rank(161.3, 485.9, NEVER, NEVER, NEVER),
}

# Tables 4.6, B.10, B.11, B.2, B.13 and B.15, by case and method: the time to a violation of 1e-3.
# The means of `mu` leave out the runs that failed.
FIT_SECONDS = {
    ("20% boosted", "pdnr"): _by_rank(229, 493, 1003, 1682, 2707),
    ("20% boosted", "pqnr"): _by_rank(397, 818, 966, 1639, 1995),
    ("20% boosted", "mu"): _by_rank(3355, 8101, 9628, NEVER, NEVER),
    ("5% boosted", "pdnr"): _by_rank(270, 444, 623, 726, 893),
    ("5% boosted", "pqnr"): _by_rank(580, 509, 475, 487, 442),
    ("5% boosted", "mu"): _by_rank(NEVER, NEVER, NEVER, NEVER, NEVER),
    ("3% boosted", "pdnr"): _by_rank(172, 169, 328, 290, 302),
    ("3% boosted", "pqnr"): _by_rank(208, 151, 139, 135, 190),
    ("3% boosted", "mu"): _by_rank(278, 363, 552, 897, 1320),
    ("matrix", "pdnr"): {10: 80.0, 50: 191.0},
    ("matrix", "pqnr"): {10: 184.0, 50: 357.0},
    ("collinear 0.5", "pdnr"): _collinear(20, 25, 25, 35),
    ("collinear 0.5", "pqnr"): _collinear(16, 25, 38, 59),
    ("collinear 0.5", "mu"): _collinear(223, 511, 719, 734),
    ("collinear 0.1", "pdnr"): _collinear(19, 22, 26, 30),
    ("collinear 0.1", "pqnr"): _collinear(26, 32, 41, 43),
    ("collinear 0.1", "mu"): _collinear(181, 512, 787, 827),
}

# Table 4.4, by the first damping: PDN's failed line searches, of at most 900.
FAILURES = {
    1e1: _by_rank(57.8, 76.2, 59.0, 41.4, 28.8),
    1e-2: _by_rank(88.4, 87.4, 90.8, 82.8, 62.2),
    1e-5: _by_rank(142.2, 164.6, 201.0, 184.6, 168.0),
}

# Table 4.5: PDN's time over PDN-R's, from a violation of 0.1 to one of 1e-3.
ROW_SPEEDUP = 8.7

# Table B.5, by method: the worst score against the true model, and the best against another.
WORST_SCORES = {
    "pdnr": _by_rank(0.919, 0.880, 0.846, 0.876, 0.865),
    "pqnr": _by_rank(0.845, 0.888, 0.873, 0.873, 0.864),
    "mu": _by_rank(0.854, 0.892, 0.844, 0.889, 0.847),
}
OTHER_SCORES = _by_rank(0.009, 0.010, 0.010, 0.010, 0.010)

# Table B.6: `pdnr`, started at the true model.
BEST_FROM_TRUTH = _by_rank(0.996, 0.989, 0.982, 0.965, 0.952)
WORST_FROM_TRUTH = _by_rank(0.961, 0.964, 0.913, 0.937, 0.907)

# Sections 1.2 and 4.2.3, by mode: the share of exact zeros in the factors of its DBLP tensor.
DBLP_ZEROS = {
    "author": {60: 0.907, 100: 0.954},
    "venue": {60: 0.973, 100: 0.981},
    "year": {60: 0.225},
}
