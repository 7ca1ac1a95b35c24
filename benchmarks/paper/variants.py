"""Appendices B.1, B.3 and B.4: the times again, on the other families of tensors."""

from __future__ import annotations

from benchmarks.paper.cases import COLLINEAR, MATRIX, SPARSER
from benchmarks.paper.plan import Plan
from benchmarks.paper.races import time_cases


def matrix(plan: Plan) -> None:
    time_cases("A matrix (Table B.2)", [MATRIX], plan)


def sparsities(plan: Plan) -> None:
    time_cases("Other sparsities (Tables B.10, B.11)", SPARSER, plan)


def collinear(plan: Plan) -> None:
    time_cases("Collinear factors (Tables B.13, B.15)", COLLINEAR, plan)
