"""What a model expects on the axes of new events."""

from __future__ import annotations

import numpy as np
import pandas as pd

from poissontf._analysis.expectation import Expectation, smoothed, smoothing
from poissontf._analysis.forecast import observed_bins
from poissontf._analysis.gaps import Gaps, join
from poissontf._arrays import Floats
from poissontf._kernels import Block, Pool, exposed
from poissontf._models import timing
from poissontf._models.arrivals import Arrivals
from poissontf._models.storage import Parts
from poissontf._models.unobserved import gaps_of, resolve


class Outlook:
    """A smoothed model of means, with a factor for each axis.

    The factor of the time axis holds events and leaves `weights` at 1; the other columns sum to
    about 1. `coords` and `values` are the events in observed cells.
    """

    def __init__(
        self, parts: Parts, arrivals: Arrivals, strength: float = 1.0, out_of_sample: bool = False
    ) -> None:
        training = parts.training
        weights, means = exposed(parts.weights, parts.factors, training.exposure)
        own = gaps_of(training.unobserved, parts.labels, training.exposure)
        seen: Floats | float = 1.0
        if own.terms:  # What a component has in unobserved cells is not to spill into the others.
            with Pool(1) as pool:
                seen = np.maximum(own.mask().seen_of(means, pool), 1e-6)

        def amount(mode: int) -> Floats:
            events, dispersion = weights * seen / training.unit, float(training.dispersion)
            return strength * seen * smoothing(events, len(means[mode]), dispersion)

        def smooth(mode: int, size: int) -> Floats:
            marginal = np.append(training.marginals[mode], np.zeros(size - len(means[mode])))
            return smoothed(means[mode], marginal, training.unit, amount(mode))

        self.weights, self.factors = weights, []
        for axis, mode in enumerate(arrivals.modes):
            if (clock := arrivals.clock) is None or axis != arrivals.time:
                factor = smooth(mode, len(arrivals.labels[axis]))
            elif clock.cycles:
                cycles = [smooth(each, len(means[each])) for each in clock.modes]
                factor = timing.of_periods(parts, arrivals, clock, weights, cycles)
            else:
                fitted, observed = means[mode] * weights, observed_bins(own, means, mode)
                factor = timing.of_bins(
                    parts, arrivals, clock, fitted, *observed, amount(mode), out_of_sample
                )
            self.factors.append(factor)
        if arrivals.clock is None:
            self.factors = timing.for_phases(parts, arrivals, self.factors)
        else:
            self.weights = np.ones(weights.size)
        self.gaps = _on_axes(parts, arrivals)
        is_observed = ~self.gaps.covers(arrivals.coords)
        self.coords, self.values = arrivals.coords[is_observed], arrivals.values[is_observed]

    def expectation(self) -> Expectation:
        """Of cells and totals."""
        return Expectation(self.weights, self.factors, self.gaps)


def _on_axes(parts: Parts, arrivals: Arrivals) -> Gaps:
    """The model's unobserved cells among the new labels and bins."""
    training, clock, labels = parts.training, arrivals.clock, arrivals.grown(parts.labels)
    axes, blocks = {mode: axis for axis, mode in enumerate(arrivals.modes)}, []
    for block in resolve(training.unobserved, labels, training.exposure):
        if clock and arrivals.time is not None and not set(clock.modes).isdisjoint(block.modes):
            starts, held = arrivals.starts, pd.Index(clock.held(parts.labels, training.schema))
            rows = clock.phases(starts) or (held.get_indexer(pd.Index(starts)),)
            link = Block((*clock.modes, -1), np.column_stack([*rows, np.arange(starts.size)]))
            modes, coords, _ = join(block, link)
            kept = [mode for mode in modes if mode not in clock.modes]
            block = Block(tuple(kept), coords[:, [modes.index(mode) for mode in kept]])
            axes[-1] = arrivals.time
        blocks.append(block._replace(modes=tuple(axes[mode] for mode in block.modes)))
    return Gaps(list(map(len, arrivals.labels)), blocks)
