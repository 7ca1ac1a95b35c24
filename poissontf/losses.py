"""Losses for `fit_cp`, besides least squares and the beta-divergences, which a number names.

In the formulas `x` is a cell's value and `m` the model's. `docs/other-models.md` compares them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from poissontf._checks import check_choice, check_number

__all__ = [
    "BernoulliOdds",
    "Correntropy",
    "Custom",
    "NegativeBinomial",
    "Rician",
    "ZeroTruncatedPoisson",
]


@dataclass(frozen=True)
class Rician:
    """For magnitudes of a signal with Gaussian noise of deviation `sigma` in both its parts.

    The loss is `(x² + m²) / 2σ² - log I₀(x m / σ²)`.
    """

    sigma: float

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma, zero=False)


@dataclass(frozen=True)
class Correntropy:
    """Least squares for errors below `sigma`, in which those far above it count for nothing.

    The loss is `σ² (1 - exp(-(x - m)² / 2σ²))`. Three times the ordinary noise is a good `sigma`.
    """

    sigma: float

    def __post_init__(self) -> None:
        check_number("sigma", self.sigma, zero=False)


@dataclass(frozen=True)
class NegativeBinomial:
    """For counts with mean `m` and variance `m + m² / r`.

    The loss is half the deviance, `x log(x / m) - (x + r) log((x + r) / (m + r))`.
    """

    r: float

    def __post_init__(self) -> None:
        check_number("r", self.r, zero=False)


@dataclass(frozen=True)
class BernoulliOdds:
    """For zeros and ones, where a one has the probability `m / (1 + m)`.

    The loss is `log(1 + m) - x log(m)`. If some cells are all ones, their best odds are infinite:
    the fit ends at huge weights, with a `DivergenceWarning`.
    """


@dataclass(frozen=True)
class ZeroTruncatedPoisson:
    """For counts whose zeros cannot be believed. Only the nonzero cells are fitted.

    Each has the loss `m + log(1 - exp(-m)) - x log(m)`, where `m` is the Poisson rate.

    Parameters
    ----------
    prior
        The pseudo-counts of an average label in each component. They keep the rates of unseen
        cells in bounds. With 0 the fit is the plain one of maximum likelihood, in which a label
        whose counts are all 1 has a rate of 0. `info.objective` and `info.kkt` include the prior.
    """

    prior: float = 0.5

    def __post_init__(self) -> None:
        check_number("prior", self.prior)


@dataclass(frozen=True)
class Custom:
    """Your own loss.

    A model records only that its loss was "custom". A checkpoint also holds some of its values, and
    refuses another loss.

    Parameters
    ----------
    value, derivative, second_derivative
        Functions of the flat arrays `(x, m)`: each cell's loss, and its derivatives in `m`. They
        are called from several threads at once. The derivatives are checked numerically.
    domain
        "real", or "nonnegative" if the loss is defined only for `m` of at least 0.
    accepts
        A function of `x` that is True where the loss can take the value. Values at which the loss
        is not finite are refused in any case.
    """

    value: Callable[[Any, Any], Any]
    derivative: Callable[[Any, Any], Any]
    second_derivative: Callable[[Any, Any], Any]
    _: KW_ONLY
    domain: str = "real"
    accepts: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        check_choice("domain", self.domain, ("real", "nonnegative"))
        for name in "value", "derivative", "second_derivative":
            function = getattr(self, name)
            if not callable(function):
                raise ValueError(f"{name} must be a function of (x, m), not {function!r:.60}.")
        if self.accepts is not None and not callable(self.accepts):
            raise ValueError(f"accepts must be a function of x, not {self.accepts!r:.60}.")
