"""The losses, as the solver sees them: a batch of cells in, their terms out."""

from __future__ import annotations

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from poissontf._arrays import Flags, Floats
from poissontf._kernels import Pool, read_only
from poissontf._solvers.ggn import loss_kernel
from poissontf._solvers.ggn.loss_kernel import Batch

Clamp = tuple[float, float]
"""The range allowed to the true curvature, in multiples of the plain one."""

PLAIN, CLIPPED, TRUE = (1.0, 1.0), (0.0, math.inf), (-math.inf, math.inf)

# For `Custom`.
Function = Callable[[Any, Any], Any]
_NAMES = ("value", "derivative", "second_derivative")
_FLOOR, _STEP = 1e-40, 1e-5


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

    @property
    def prior(self) -> float:
        """The strength of the prior on the loadings that goes with it."""
        return 0.0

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
        settings = loss_kernel.Settings(
            float(self.parameter), floor, float(self.shift), *self.clamp
        )
        value, energy = pool.call(
            loss_kernel.evaluate, kind, settings, size, batch, loss_kernel.LANE_NUMBERS
        )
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
            return loss_kernel.SQUARES, -math.inf
        return loss_kernel.BETA, 10 ** (
            -250 / (abs(self.parameter) + 3)
        )  # No term overflows above it.


class RelativeSquares(_Compiled):
    """Least squares with the weights `x^(beta - 2)`: the beta-divergence's expansion about `x`."""

    def _kind_and_floor(self) -> tuple[int, float]:
        return loss_kernel.RELATIVE_SQUARES, -math.inf


class NegativeBinomial(_Compiled):
    """Half the deviance of counts with mean `m` and variance `m + m² / parameter`."""

    _KIND = loss_kernel.NEGATIVE_BINOMIAL


class BernoulliOdds(_Compiled):
    """`log(1 + m) - x log(m)`."""

    _KIND, is_divergence = loss_kernel.BERNOULLI_ODDS, False

    @property
    def domain(self) -> Domain:
        return Domain(lambda x: (x == 0) | (x == 1), "values of 0 or 1")


class ZeroTruncatedPoisson(_Compiled):
    """`m + log(1 - exp(-m)) - x log(m)`. Its parameter is the strength of `WithPrior`."""

    _KIND, is_divergence = loss_kernel.ZERO_TRUNCATED, False

    @property
    def domain(self) -> Domain:
        return Domain(lambda x: (x >= 1) & (x == np.floor(x)), "whole counts")

    @property
    def prior(self) -> float:
        return self.parameter

    def evaluate(self, batch: Batch, size: int, pool: Pool) -> Sums:
        value, magnitude, energy = super().evaluate(batch, size, pool)
        return Sums(value, magnitude + energy, energy)  # Losses of either sign cancel in the sum.


class Correntropy(_Compiled):
    """`σ² (1 - exp(-(x - m)² / 2σ²))`."""

    _KIND = loss_kernel.CORRENTROPY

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
        observed = np.flatnonzero(batch.weights[:size]) if batch.weights.size else slice(size)
        weights = batch.weights[observed] if batch.weights.size else 1.0
        x, m = batch.data[observed], batch.model[observed]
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
            target[observed] = weights * result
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


@dataclass(frozen=True, kw_only=True)
class Custom(Vectorised):
    """A loss that the caller wrote.

    Its plain curvature is the size of the true one, or with `is_centred` the secant to `m = x`.
    The secant is the expected curvature of a deviance, and the usual weight of a robust loss.
    """

    functions: tuple[Function, Function, Function]
    is_nonnegative: bool
    accepts: Callable[[Any], Any] | None
    is_centred: bool = False

    @property
    def needs_nonnegative(self) -> bool:
        return self.is_nonnegative

    @property
    def domain(self) -> Domain:
        def accepts(x: Floats) -> Flags:
            is_taken = np.ones(x.shape, bool)
            if self.accepts is not None:
                is_taken &= np.asarray(self.accepts(read_only(x, float)), bool)
            taken = x[is_taken]
            is_taken[is_taken] = np.isfinite(self._call(0, taken, np.abs(taken) + 0.5))
            return is_taken

        return Domain(accepts, "values that it accepts, and at which it is finite")

    def checked(self, x: Floats) -> Self:
        """Compare the derivatives with differences near some data, and see where the least is."""
        size = np.abs(x) + 0.1 * (np.abs(x).mean() or 1.0)
        m = size * np.random.default_rng(0).uniform(0.5, 1.5, len(x))
        for k in 1, 2:
            above, below = (self._call(k - 1, x, m * (1 + step)) for step in (_STEP, -_STEP))
            found, given = (above - below) / (2 * _STEP * m), self._call(k, x, m)
            slack = 1e-3 * np.abs(found) + 1e-9 * np.abs(above / m)
            # A few samples may lie at a kink.
            is_off = np.isfinite(found) & ~(np.abs(given - found) <= slack)
            if is_off.mean() > 0.2:
                at = is_off.argmax()
                raise ValueError(
                    f"The loss's {_NAMES[k]} is {given[at]:.6g} at x={x[at]:.6g}, m={m[at]:.6g}, "
                    f"where its {_NAMES[k - 1]} changes at the rate {found[at]:.6g}. Each function "
                    "takes (x, m), and the derivatives are in m."
                )
        x = x[x > 0] if self.is_nonnegative else x
        at_data = np.abs(self._call(1, x, x)).max(initial=0.0)
        is_centred = at_data <= 1e-6 * np.median(np.abs(self._call(1, x, 1.5 * x + 1e-300)))
        return dataclasses.replace(self, is_centred=bool(is_centred))

    def fingerprint(self, x: Floats) -> tuple[float, ...]:
        """Sums of the loss at some data, for models from close to far off."""
        size = np.abs(x) + (np.abs(x).mean() or 1.0)
        offsets = [sign * size * 10.0**power for power in range(-4, 5) for sign in (1, -1)]
        models = [np.abs(x + each) if self.is_nonnegative else x + each for each in offsets]
        with np.errstate(all="ignore"):
            losses = [self._call(0, x, m) for m in models]
            return tuple(float(each[np.isfinite(each)].sum()) for each in losses)

    def terms(self, x: Floats, m: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        m = np.maximum(m, _FLOOR) if self.is_nonnegative else m
        value, slope, curvature = (self._call(k, x, m) for k in range(3))
        plain = np.abs(curvature)
        if self.is_centred:
            is_apart = (np.abs(m - x) > 1e-6 * np.abs(m)) & ((x != 0) | (not self.is_nonnegative))
            plain = np.where(is_apart, np.abs(slope / (m - x)), plain)
        return value, slope, curvature, plain

    def _call(self, number: int, x: Floats, m: Floats) -> Floats:
        result = np.asarray(self.functions[number](read_only(x, float), read_only(m, float)))
        is_constant_derivative = number > 0 and result.ndim == 0
        has_right_shape = result.shape == x.shape or is_constant_derivative
        if result.dtype.kind not in "biuf" or not has_right_shape:
            raise ValueError(
                f"The loss's {_NAMES[number]} must return a real number for each of the "
                f"{len(x):,} cells that it is given, not {result.dtype} of shape {result.shape}."
            )
        return np.broadcast_to(result.astype(float, copy=False), x.shape)
