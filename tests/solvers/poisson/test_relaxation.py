"""The choice of the over-relaxation factor, on a linear system whose best factor is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from poissontf._solvers.poisson.extrapolation import Relaxation


def count_sweeps(coupling, relaxation):
    """Minimises the sum of x² + y² - 2 c x y over a range of c, in x and y by turns."""
    couplings = np.linspace(0, coupling, 50)
    x, y = np.random.default_rng(0).normal(size=(2, 50))
    losses = [(x * x + y * y - 2 * couplings * x * y).sum()]
    while losses[-1] > 1e-10 * losses[0]:
        x = x + (1 + relaxation.share) * (couplings * y - x)
        y = y + (1 + relaxation.share) * (couplings * x - y)
        losses.append((x * x + y * y - 2 * couplings * x * y).sum())
        relaxation.adapt(losses[-1] - losses[-2])
    return len(losses) - 1


@pytest.mark.parametrize("coupling", [0.9, 0.98, 0.995])
def test_the_estimated_share_does_nearly_as_well_as_youngs_optimum(coupling):
    best = 2 / (1 + np.sqrt(1 - coupling**2)) - 1
    fewest, plain = (
        count_sweeps(coupling, SimpleNamespace(share=share, adapt=float)) for share in (best, 0)
    )
    assert count_sweeps(coupling, Relaxation()) < 1.6 * fewest < plain


@pytest.mark.parametrize("change", [1e-9, np.nan])
def test_the_share_fades_while_the_objective_does_not_fall(change):
    relaxation = Relaxation()
    for _ in range(20):
        relaxation.adapt(change)
    assert 0 <= relaxation.share < 1e-3
