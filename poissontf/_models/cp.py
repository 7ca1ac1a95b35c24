"""The CP model of any loss but Poisson's."""

from __future__ import annotations

from poissontf._models.base import ComponentModel


class CPModel(ComponentModel):
    """Values as a sum of components, each a weight times a column of length 1 for every mode.

    `fit_cp` and `load` make models. A model is immutable, and unpacks as `weights, factors`.
    """

    __slots__ = ()
    kind = "cp"

    @property
    def loss(self) -> str:
        """The loss that was minimised, such as "ls", "0.5" or "rician:0.1"."""
        return self._state.loss
