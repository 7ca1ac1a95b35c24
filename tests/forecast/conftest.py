import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def as_events():
    """Turns an array of counts, whose last axis is days from Monday 1 January 2024, into a log."""

    def convert(counts, names="ab"):
        *labels, days = np.nonzero(counts)
        columns = {
            name: [f"{name}{k}" for k in rows] for name, rows in zip(names, labels, strict=True)
        }
        times = pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")
        return pd.DataFrame({**columns, "t": times, "n": counts[counts > 0]})

    return convert
