"""How far the rows of `auto` go on beyond their solutions: by momentum, or by over-relaxation.

On real data, over-relaxation saves about a third of the sweeps that remain near the optimum. At a
rank well above the data's it can cost as much, and along a flat valley far more.
"""

from __future__ import annotations

import math

from poissontf._solvers.common import Resumable

# For `Momentum`.
_FIRST_MOMENTUM, _MOST_MOMENTUM = 0.5, 0.85
_GROWTH, _CEILING_GROWTH, _DECAY = 1.1, 1.03, 1.5

# For `Relaxation`.
_FIRST_OVERSHOOT, _LEAST_OVERSHOOT, _MOST_OVERSHOOT = 0.4, 0.25, 0.92
_SHORTEST_WINDOW, _TRANSIENT = 3, 1.5  # The rate shows only some time after the share changes.
_SLOW = 0.75  # At or above the best share the rate equals the share; this power of it is too slow.
_RISE, _EASING, _CUT = 1.6, 1.25, 0.7


class Momentum(Resumable):
    """`share` is the part of its last move that each row adds in the next sweep.

    After Ang, Cohen, Gillis and Hien, "Accelerating block coordinate descent for nonnegative tensor
    factorization": more while the objective falls, none for a sweep when it rises, and then less.
    """

    _STATE = ("share", "_next", "_ceiling", "_most", "_since_rise")

    def __init__(self) -> None:
        self.share, self._next, self._ceiling = 0.0, _FIRST_MOMENTUM, _MOST_MOMENTUM
        self._most, self._since_rise = _MOST_MOMENTUM, 0.0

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
        if wasted:
            self._most /= _GROWTH
        else:
            self._most = min(_MOST_MOMENTUM, self._most * _GROWTH)
        self.share, self._since_rise = 0.0, 0.0
        self._ceiling = min(self._most, self._next)
        self._next = self._ceiling / _DECAY


class Relaxation(Resumable):
    """`share` is the part of its step that each row adds to it in the next sweep.

    Near a minimum the sweeps are block Gauss-Seidel on a quadratic, and successive over-relaxation
    with the right factor takes about the square root of their number. Young's relation between the
    factor and the rate of convergence gives that factor from the rate seen.
    """

    _STATE = ("share", "_gains")

    def __init__(self) -> None:
        self.share, self._gains = _FIRST_OVERSHOOT, list[float]()

    def adapt(self, change: float) -> None:
        """Take in the last sweep's change of the objective."""
        share, gains = self.share, self._gains
        if not change < 0.0:  # The objective is not quadratic this far out.
            self.share, self._gains = _CUT * share, []
            return
        gains.append(-change)
        window = max(_SHORTEST_WINDOW, int(_TRANSIENT / (1.0 - share)))
        if len(gains) <= window:
            return
        span = (window + 1) // 2
        ratio = sum(gains[-span:]) / sum(gains[-2 * span : -span])  # Sums, as gains oscillate.
        rate = min(ratio ** (0.5 / span), 1.0)  # A gain goes by the square of the error.
        if rate > share**_SLOW:
            plain_rate = min((rate + share) ** 2 / (rate * (1.0 + share) ** 2), 1.0)
            best = 2.0 / (1.0 + math.sqrt(1.0 - plain_rate)) - 1.0
            self.share = min(best, _MOST_OVERSHOOT, 1.0 - (1.0 - share) / _RISE)
        else:  # Too large a share looks just like the best, so try a smaller one.
            self.share = max(_LEAST_OVERSHOOT, 1.0 - (1.0 - share) * _EASING)
        self._gains = []
