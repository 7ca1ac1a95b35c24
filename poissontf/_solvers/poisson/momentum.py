"""How far the rows of `auto` go on beyond their solutions.

After Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for nonnegative tensor
factorization": more while the objective falls, none for a sweep when it rises, and then less.
"""

from __future__ import annotations

from poissontf._solvers.common import Resumable

_FIRST, _MOST = 0.5, 0.85
_GROWTH, _CEILING_GROWTH, _CUT = 1.1, 1.03, 1.5


class Momentum(Resumable):
    """`share` is the part of its last move that each row adds in the next sweep."""

    _KEPT = ("share", "_next", "_ceiling", "_most", "_since_rise")

    def __init__(self) -> None:
        self.share, self._next, self._ceiling = 0.0, _FIRST, _MOST
        self._most, self._since_rise = _MOST, 0.0

    def adapt(self, change: float) -> None:
        """Take in the last sweep's change of the objective."""
        self._since_rise += change
        if change <= 0.0:
            self.share = self._next
            self._next = min(self._ceiling, _GROWTH * self._next)
            self._ceiling = min(self._most, _CEILING_GROWTH * self._ceiling)
            return
        # Rises that undo the gains between them could go on for ever. This drives the momentum
        # to zero while they do, and without momentum every sweep descends.
        wasted = not self._since_rise < -change
        self._most = self._most / _GROWTH if wasted else min(_MOST, self._most * _GROWTH)
        self.share, self._since_rise = 0.0, 0.0
        self._ceiling = min(self._most, self._next)
        self._next = self._ceiling / _CUT
