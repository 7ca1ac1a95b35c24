import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

from poissontf._models.poisson import PoissonModel
from poissontf._solvers.common.info import FitInfo, Sweep
from poissontf._state import ModelState, Training

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data sets: `POISSONTF_DATA`, or `shared/data` beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("POISSONTF_DATA", beside))
    if not folder.is_dir():
        pytest.skip("needs the public data sets: set POISSONTF_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def make_model():
    """Builds a model without a solver: `make_model(who=labels, what=labels, ...)`."""

    def make(factors=None, **labels):
        indexes = [
            (given if isinstance(given, pd.Index) else pd.Index(given)).rename(name)
            for name, given in labels.items()
        ]
        rng = np.random.default_rng(0)
        factors = factors or [rng.random((len(index), 3)) for index in indexes]
        factors = [np.divide(factor, np.sum(factor, axis=0)) for factor in factors]
        weights = 10.0 * np.arange(factors[0].shape[1], 0, -1)
        sweeps = (Sweep(1, 0.1, 9.5, 0.5), Sweep(2, 0.2, 1 / 3, 1e-5))
        info = FitInfo("auto", True, "converged", 2, 1 / 3, 1e-5, 0.25, sweeps)
        marginals = tuple(factor @ weights for factor in factors)
        training = Training(7, float(weights.sum()), None, {"tol": 1e-4, "search": None}, marginals)
        return PoissonModel(
            ModelState("poisson", "poisson", weights, factors, indexes, info, training)
        )

    return make


@pytest.fixture
def model(make_model):
    days = pd.date_range("2024-03-01", periods=4)
    return make_model(who=["ann", "bob", "cy"], port=[22, 80], day=days)
