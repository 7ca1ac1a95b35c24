"""The losses, as the solver sees them: a batch of cells in, their terms out."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from poissontf._arrays import Flags, Floats
from poissontf._kernels import Pool
from poissontf._solvers.ggn import cells
from poissontf._solvers.ggn.cells import Batch

Clamp = tuple[float, float]
"""The range allowed to the true curvature, in multiples of the plain one."""

PLAIN, CLIPPED, TRUE = (1.0, 1.0), (0.0, math.inf), (-math.inf, math.inf)


class Sums(NamedTuple):
    """Of a batch: the losses, their absolute values, and the model's energy."""

    value: float
    magnitude: float
    energy: float


class Domain(NamedTuple):
    """Which data a loss takes: a test of finite values, and what it asks for in words."""

    accepts: Callable[[Floats], Flags]
    needs: str


NONNEGATIVE = Domain(lambda x: x >= 0, "values of at least 0")


@dataclass(frozen=True)
class Loss(ABC):
    """A function of a cell's data and model."""

    parameter: float = 0.0
    clamp: Clamp = PLAIN

    is_divergence: ClassVar[bool] = True  # Whether it is 0 at an exact fit.

    @property
    def needs_nonnegative(self) -> bool:
        """Whether it is undefined for a negative model."""
        return True

    @property
    def domain(self) -> Domain | None:
        return NONNEGATIVE if self.needs_nonnegative else None

    @property
    def degree(self) -> float | None:
        """Scaling data, model and `scaled` alike raises the loss by this power; None if by none."""
        return None

    def scaled(self, scale: float) -> Self:
        return self

    def clamped(self, clamp: Clamp) -> Self:
        return dataclasses.replace(self, clamp=clamp)

    @abstractmethod
    def evaluate(self, batch: Batch, size: int, pool: Pool) -> Sums:
        """Fill the first `size` results of the batch."""


@dataclass(frozen=True)
class _Compiled(Loss):
    shift: float = 0.0

    _KIND: ClassVar[int]

    def evaluate(self, batch: Batch, size: int, pool: Pool) -> Sums:
        kind, floor = self._kind_and_floor()
        settings = cells.Settings(float(self.parameter), floor, float(self.shift), *self.clamp)
        value, energy = pool.call(cells.evaluate, kind, settings, size, batch, cells.LANE_NUMBERS)
        return Sums(value, abs(value), energy)

    def _kind_and_floor(self) -> tuple[int, float]:
        return self._KIND, 1e-80 if self.needs_nonnegative else -math.inf


class Beta(_Compiled):
    """The beta-divergence."""

    @property
    def needs_nonnegative(self) -> bool:
        return self.parameter != 2

    @property
    def domain(self) -> Domain | None:
        return Domain(lambda x: x > 0, "values above 0") if self.parameter <= 0 else super().domain

    @property
    def degree(self) -> float:
        return self.parameter

    def _kind_and_floor(self) -> tuple[int, float]:
        if self.parameter == 2:
            return cells.SQUARES, -math.inf
        return cells.BETA, 10 ** (-250 / (abs(self.parameter) + 3))  # No term overflows above it.


class RelativeSquares(_Compiled):
    """Least squares with the weights `x^(beta - 2)`: the beta-divergence's expansion about `x`."""

    def _kind_and_floor(self) -> tuple[int, float]:
        return cells.RELATIVE_SQUARES, -math.inf


class NegativeBinomial(_Compiled):
    """Half the deviance of counts with mean `m` and variance `m + m² / parameter`."""

    _KIND = cells.NEGATIVE_BINOMIAL


class BernoulliOdds(_Compiled):
    """`log(1 + m) - x log(m)`."""

    _KIND, is_divergence = cells.BERNOULLI_ODDS, False

    @property
    def domain(self) -> Domain:
        return Domain(lambda x: (x == 0) | (x == 1), "values of 0 or 1")


class Correntropy(_Compiled):
    """`σ² (1 - exp(-(x - m)² / 2σ²))`."""

    _KIND = cells.CORRENTROPY

    @property
    def needs_nonnegative(self) -> bool:
        return False

    @property
    def degree(self) -> float:
        return 2.0

    def scaled(self, scale: float) -> Self:
        return dataclasses.replace(self, parameter=self.parameter * scale)


class Vectorised(Loss):
    """A loss that is computed by NumPy, on the observed cells of one batch at a time."""

    is_divergence = False

    @abstractmethod
    def terms(self, x: Floats, m: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The value, the slope, the true curvature, and a plain one that is never negative."""

    def evaluate(self, batch: Batch, size: int, pool: Pool) -> Sums:
        seen = np.flatnonzero(batch.weights[:size]) if batch.weights.size else slice(size)
        weights = batch.weights[seen] if batch.weights.size else 1.0
        x, m = batch.data[seen], batch.model[seen]
        value, slope, curvature, plain = self.terms(x, m)
        value, energy = weights * value, float(np.sum(weights * plain * m * m))
        least, most = self.clamp
        if math.isfinite(least):
            curvature = np.maximum(curvature, least * plain)
        if math.isfinite(most):
            curvature = np.minimum(curvature, most * plain)
        scale = np.maximum(plain, np.abs(curvature))
        for target, result in zip(batch[3:], (slope, scale, curvature), strict=True):
            target[:size] = 0.0
            target[seen] = weights * result
        return Sums(float(value.sum()), float(np.abs(value).sum()), energy)


class Rician(Vectorised):
    """`(x² + m²) / 2σ² - log I₀(x m / σ²)`: the likelihood of a magnitude, less terms in `x`."""

    @property
    def degree(self) -> float:
        return 0.0

    def scaled(self, scale: float) -> Self:
        return dataclasses.replace(self, parameter=self.parameter * scale)

    def terms(self, x: Floats, m: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        from scipy.special import i0e, i1e

        precision = self.parameter**-2
        z = np.maximum(x * m * precision, 1e-100)
        zeroth = i0e(z)
        ratio = i1e(z) / zeroth
        rise = np.where(z > 1e4, 0.5 / (z * z), 1 - ratio / z - ratio * ratio)
        value = 0.5 * precision * (m - x) ** 2 - np.log(zeroth)
        curvature = precision * (1 - precision * x * x * rise)
        return value, precision * (m - x * ratio), curvature, np.full_like(x, precision)
