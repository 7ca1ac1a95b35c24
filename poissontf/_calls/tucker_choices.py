"""The options that only `fit_tucker` has."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from poissontf._calls.least_squares import checked_penalties
from poissontf._calls.loss_names import resolve
from poissontf._checks import check_choice, check_flag, check_integer, check_number
from poissontf._models.alignment import find_mode
from poissontf._solvers.cp import Penalties
from poissontf._solvers.ggn import Beta
from poissontf._solvers.tucker import METHODS, ORTHOGONAL, Settings, Truncation
from sparse_io import SparseTensor

_PENALTIES = (*Penalties._fields, "core_sparsity")
_BLOCKS = ("auto", "hals", "qals", "lm")


def check_model(loss: Any, method: str = "auto", nonnegative: object = None) -> tuple[bool, bool]:
    """Refuse what does not go together. Return whether the model is Poisson's, and nonnegative."""
    own, name = resolve(loss)
    check_choice("method", method, METHODS)
    nonnegative = check_flag("nonnegative", nonnegative)
    if name != "ls" and own not in (Beta(1.0), Beta(2.0)):
        raise ValueError(f'loss must be "ls" or 1 for a Tucker model, not {name}.')
    if (is_poisson := own == Beta(1.0)) and method != "auto":
        raise ValueError(f'method="{method}" is for least squares, not the loss 1. Leave it out.')
    if nonnegative is False and (is_poisson or method == "qals"):
        needer = "The loss 1" if is_poisson else "The method qals"
        raise ValueError(f"{needer} needs a nonnegative model. Leave out nonnegative=False.")
    if nonnegative and method in ORTHOGONAL:
        raise ValueError(
            f'method="{method}" gives orthogonal factors, which have signs. For a nonnegative '
            "model leave it out."
        )
    return is_poisson, is_poisson or method == "qals" or bool(nonnegative)


def checked_ranks(ranks: Any, frame: SparseTensor, most: int | None) -> list[int]:
    """A rank for each mode, with 0 for a whole one. `most` serves where there is a target."""
    shape, names = frame.shape, frame.mode_names
    if ranks is None and most is None:
        raise ValueError("Give ranks, such as [5, 5, 3]; or for least squares, error or energy.")
    if ranks is None or isinstance(ranks, numbers.Number):
        rank = check_integer("ranks", most if ranks is None else ranks, 1)
        return [min(rank, size) for size in shape]
    if isinstance(ranks, Mapping):
        by_mode = {find_mode(names, mode, "ranks"): rank for mode, rank in ranks.items()}
        ranks = [by_mode.get(mode) for mode in range(len(shape))]
    if np.ndim(listed := np.array(ranks, object)) != 1 or len(listed) != len(shape):
        raise ValueError(
            f"ranks must have one number for each of the {len(shape)} modes {list(names)}, "
            f"not {ranks!r:.60}."
        )
    found = [0 if rank is None else check_integer("Each of ranks", rank, 1) for rank in listed]
    for name, rank, size in zip(names, found, shape, strict=True):
        if rank > size:
            raise ValueError(
                f"ranks must not exceed a mode's size, but {name!r} has the rank {rank:,} and the "
                f"size {size:,}. Lower it, or leave the mode whole."
            )
    if not any(found):
        raise ValueError("ranks must compress at least one mode.")
    return found


class Choices(NamedTuple):
    """Those for least squares, as the caller gave them."""

    error: Any
    energy: Any
    randomized: Any
    sample: Any
    sparsity: Any
    decorrelation: Any
    smoothness: Any
    core_sparsity: Any

    def given(self) -> list[str]:
        """The names of those that are not at their defaults."""
        return [
            name
            for name, value in self._asdict().items()
            if (not np.isscalar(value) or value != 0 if name in _PENALTIES else value is not None)
        ]

    def check_suit(self, is_poisson: bool, method: str, nonnegative: bool, has_init: bool) -> None:
        """Refuse those that would have no effect."""
        for name in (given := self.given()):
            if is_poisson:
                raise ValueError(f"{name} applies only to least squares. Leave it out.")
            if has_init and name not in _PENALTIES:
                raise ValueError(f"{name} applies to the start, which init replaces. Leave it out.")
            if name in _PENALTIES and not (nonnegative and method in ("auto", "hals")):
                raise ValueError(f"{name} needs nonnegative=True, and the method auto or hals.")
        if "error" in given and (nonnegative or "energy" in given):
            other = "energy" if "energy" in given else "a nonnegative model"
            raise ValueError(f"error cannot be promised with {other}. Give energy alone.")
        if "sample" in given and (method not in _BLOCKS or (method == "auto" and not nonnegative)):
            raise ValueError("sample applies to hals, qals, lm and nonnegative models.")
        if has_init and method == "hosvd":
            raise ValueError('init has no effect on method="hosvd". Leave out one of them.')

    def checked(self, ranks: list[int], frame: SparseTensor, plain: Settings) -> Settings:
        """The solver's settings."""
        error, energy, sample = (
            _share(name, getattr(self, name)) for name in ("error", "energy", "sample")
        )
        randomized = check_flag("randomized", self.randomized)
        rates = checked_penalties(self[4:7], frame.mode_names)
        for name, own in zip(Penalties._fields, rates, strict=True):
            if isinstance(getattr(self, name), Mapping) and own[np.equal(ranks, 0)].any():
                raise ValueError(f"{name} names a mode that is left whole, and has no factor.")
        core_sparsity = check_number("core_sparsity", self.core_sparsity)
        return plain._replace(
            truncation=Truncation(ranks, error, energy, randomized),
            penalties=rates if np.any(rates) or core_sparsity else None,
            core_sparsity=core_sparsity,
            sample=sample,
        )


def recorded_choices(settings: Settings) -> dict[str, Any]:
    """What a model keeps of them."""
    kept = {name: getattr(settings.truncation, name) for name in ("error", "energy", "randomized")}
    penalties = settings.penalties and [each.tolist() for each in settings.penalties]
    return kept | {
        "sample": settings.sample,
        "penalties": penalties,
        "core_sparsity": settings.core_sparsity,
    }


def _share(name: str, value: Any) -> float | None:
    if value is not None and not check_number(name, value, zero=False) < 1:
        raise ValueError(f"{name} must be a share between 0 and 1, not {value!r}.")
    return None if value is None else float(value)
