"""The options of `fit_cp` that only its least-squares solvers have."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from poissontf._calls.measurements import Measured
from poissontf._checks import check_choice, check_flag, check_integer, check_number
from poissontf._models.alignment import find_mode
from poissontf._solvers.common import Data, Grid
from poissontf._solvers.cp import (
    BLOCK_METHODS,
    LINE_SEARCHES,
    METHODS,
    Penalties,
    Settings,
    exact_unknowns,
    grid_within,
)
from poissontf._solvers.ggn import Beta, Loss
from sparse_io import memory_limit

MOST_EXACT_UNKNOWNS = 8000
_BLOCK_COPIES = 4  # The block, its compression and the tiles.


class Choices(NamedTuple):
    """As the caller gave them."""

    symmetric: Any
    line_search: Any
    group_size: Any
    penalties: tuple[Any, Any, Any]
    blocks: Any
    refine: Any

    def given(self) -> list[str]:
        """The names of those that are not at their defaults."""
        penalties = zip(Penalties._fields, self.penalties, strict=True)
        is_given = {
            "symmetric": check_flag("symmetric", self.symmetric),
            "line_search": check_choice("line_search", self.line_search, LINE_SEARCHES) != "none",
            **{name: not np.isscalar(value) or value != 0 for name, value in penalties},
            **{
                name: getattr(self, name) is not None for name in ("group_size", "blocks", "refine")
            },
        }
        return [name for name, value in is_given.items() if value]

    def checked(
        self, plain: Settings, method: str, measured: Measured, max_memory: int | None
    ) -> tuple[Settings, tuple[int, ...] | None]:
        """The solver's settings, and the number of blocks along each mode if there are any."""
        given, shape = self.given(), measured.frame.shape
        suited = {
            "symmetric": ("auto", "lm", "dgn"),
            "line_search": BLOCK_METHODS,
            "group_size": ("qals",),
        }
        suited |= dict.fromkeys(Penalties._fields, ("auto", "hals"))
        for name in given:
            if method not in suited.get(name, METHODS):
                raise ValueError(
                    f"{name} needs the method {' or '.join(suited[name])}, not {method}."
                )
        if self.symmetric and len(set(shape)) > 1:
            raise ValueError(f"symmetric needs modes of one size, and the data's shape is {shape}.")
        if method == "lm" and (unknowns := exact_unknowns(shape, plain.rank)) > MOST_EXACT_UNKNOWNS:
            raise ValueError(
                f"The method lm would solve for {unknowns:,} unknowns in each step, and its limit "
                f'is {MOST_EXACT_UNKNOWNS:,}. Use method="dgn".'
            )
        grid, refine = self._grid(measured.data, max_memory), check_flag("refine", self.refine)
        size = None if self.group_size is None else check_integer("group_size", self.group_size, 1)
        if refine is False and grid is None and method != "dgn":
            raise ValueError('refine applies to method="dgn" and to blocks. Leave it out.')
        penalties = self._penalties(plain, measured.frame.mode_names)
        if penalties is not None and grid is not None and not refine:
            raise ValueError("Penalties on an array in blocks need refine=True.")
        settings = plain._replace(
            symmetric=bool(self.symmetric),
            line_search=self.line_search,
            group_size=size,
            penalties=penalties,
            refine=grid is None if refine is None else refine,
        )
        return settings, grid

    def recorded(self, settings: Settings, grid: tuple[int, ...] | None) -> dict[str, Any]:
        """What a model keeps of them."""
        kept = {
            name: getattr(settings, name)
            for name in ("symmetric", "line_search", "group_size", "refine")
        }
        penalties = settings.penalties and [each.tolist() for each in settings.penalties]
        return kept | {"penalties": penalties, "blocks": grid and list(grid)}

    def _penalties(self, plain: Settings, modes: tuple[str, ...]) -> Penalties | None:
        if not np.any(found := checked_penalties(self.penalties, modes)):
            return None
        if plain.is_complex or self.symmetric or self.line_search != "none":
            raise ValueError("Penalties do not go with complex data, symmetric or line_search.")
        if found.decorrelation.any() and not plain.nonnegative:
            raise ValueError("decorrelation needs nonnegative=True, or it would reward opposites.")
        return found

    def _grid(self, data: Data, max_memory: int | None) -> tuple[int, ...] | None:
        if self.blocks is None:
            limit = max_memory or memory_limit()
            if not isinstance(data, Grid) or data.values.nbytes <= limit:
                return None
            cell = np.result_type(data.values, float).itemsize
            return grid_within(data.shape, limit // (cell * _BLOCK_COPIES))
        if not isinstance(data, Grid):
            raise ValueError("blocks applies to a dense array. Leave it out.")
        counts = self.blocks if np.ndim(self.blocks) else [self.blocks] * len(data.shape)
        if len(counts) != len(data.shape):
            raise ValueError(
                f"blocks must be one number, or one for each of {len(data.shape)} modes."
            )
        return tuple(
            min(check_integer("blocks", n, 1), size)
            for n, size in zip(counts, data.shape, strict=True)
        )


def checked_penalties(given: tuple[Any, Any, Any], modes: tuple[str, ...]) -> Penalties:
    """Each is given as one number, or by mode."""
    found = Penalties(*np.zeros((3, len(modes))))
    for name, own, rates in zip(Penalties._fields, given, found, strict=True):
        by_mode = own if isinstance(own, Mapping) else dict.fromkeys(modes, own)
        for mode, rate in by_mode.items():
            rates[find_mode(modes, mode, name)] = check_number(name, rate)
    return found


def is_least_squares(loss: Loss, method: str, data: Data, choices: Choices) -> bool:
    """Whether the fit is one for these solvers. If not, it may have none of their options."""
    if loss == Beta(2.0) and method in METHODS and not data.is_weighted:
        return True
    for name in [*choices.given(), *[f'method="{method}"'] * (method in METHODS[1:])]:
        raise ValueError(
            f"{name} applies only to least squares without weights or missing cells, and not to "
            "the methods ggn and mu. Leave it out."
        )
    return False
