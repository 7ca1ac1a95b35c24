"""How far the rows of `auto` overshoot their solutions near a minimum.

There the sweeps are block Gauss-Seidel on a quadratic, and successive over-relaxation with the
right factor takes about the square root of their number. Young's relation between the factor and
the rate of convergence gives that factor from the rate seen.
"""

from __future__ import annotations

import math

from poissontf._solvers.common import Resumable

_FIRST, _LEAST, _MOST = 0.4, 0.25, 0.92
_SHORTEST_WATCH, _TRANSIENT = 3, 1.5  # The rate shows only some time after a change of the share.
_SLOW = 0.75  # At or above the best share the rate equals the share; this power of it is too slow.
_RISE, _EASING, _CUT = 1.6, 1.25, 0.7


class Relaxation(Resumable):
    """`share` is the part of its step that each row adds to it in the next sweep."""

    _KEPT = ("share", "_gains")

    def __init__(self) -> None:
        self.share, self._gains = _FIRST, list[float]()

    def adapt(self, change: float) -> None:
        """Take in the last sweep's change of the objective."""
        share, gains = self.share, self._gains
        if not change < 0.0:  # The objective is not quadratic this far out.
            self.share, self._gains = _CUT * share, []
            return
        gains.append(-change)
        watch = max(_SHORTEST_WATCH, int(_TRANSIENT / (1.0 - share)))
        if len(gains) <= watch:
            return
        span = (watch + 1) // 2
        ratio = sum(gains[-span:]) / sum(gains[-2 * span : -span])  # Sums, as gains oscillate.
        rate = min(ratio ** (0.5 / span), 1.0)  # A gain goes by the square of the error.
        if rate > share**_SLOW:
            plain_rate = min((rate + share) ** 2 / (rate * (1.0 + share) ** 2), 1.0)
            best = 2.0 / (1.0 + math.sqrt(1.0 - plain_rate)) - 1.0
            self.share = min(best, _MOST, 1.0 - (1.0 - share) / _RISE)
        else:  # Too large a share looks just like the best, so try a smaller one.
            self.share = max(_LEAST, 1.0 - (1.0 - share) * _EASING)
        self._gains = []
