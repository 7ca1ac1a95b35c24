"""A loss that the caller wrote."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from poissontf._arrays import Flags, Floats
from poissontf._kernels import frozen
from poissontf._solvers.ggn.losses import Domain, Vectorised

Function = Callable[[Any, Any], Any]

_NAMES = ("value", "derivative", "second_derivative")
_FLOOR, _STEP = 1e-40, 1e-5


@dataclass(frozen=True, kw_only=True)
class Custom(Vectorised):
    """Its plain curvature is the size of the true one, or with `is_centred` the secant to `m = x`.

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
                is_taken &= np.asarray(self.accepts(frozen(x, float)), bool)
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
            if (is_off := np.isfinite(found) & ~(np.abs(given - found) <= slack)).mean() > 0.2:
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
        result = np.asarray(self.functions[number](frozen(x, float), frozen(m, float)))
        if result.dtype.kind not in "biuf" or (
            result.shape != x.shape and (result.ndim or not number)
        ):
            raise ValueError(
                f"The loss's {_NAMES[number]} must return a real number for each of the "
                f"{len(x):,} cells that it is given, not {result.dtype} of shape {result.shape}."
            )
        return np.broadcast_to(result.astype(float, copy=False), x.shape)
