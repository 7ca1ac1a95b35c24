import numpy as np
import pandas as pd
import pytest

import poissontf as ptf

DAY = pd.Timedelta(days=1)


class Network:
    """Sixty hosts in three departments, each with eight servers of its own and four common ones."""

    modes = ("src", "dst", "time:day")

    def __init__(self):
        rng = np.random.default_rng(0)
        owners = np.append(np.repeat(range(3), 8), [-1] * 4)
        is_allowed = (np.arange(60)[:, None] % 3 == owners) | (owners < 0)
        self.rates = is_allowed * rng.lognormal(0, 1, is_allowed.shape) * 2
        self.past = pd.concat(map(self.day, range(45)), ignore_index=True)
        self.model = ptf.fit(self.past, 4, modes=self.modes)
        self.today = self.day(45)
        self.start = self.start_of(45)

    def start_of(self, number):
        return pd.Timestamp("2024-01-01") + number * DAY

    def day(self, number):
        rng = np.random.default_rng([1, number])
        counts = rng.poisson(self.rates)
        src, dst = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0).T
        times = self.start_of(number) + pd.to_timedelta(rng.integers(0, 86400, src.size), "s")
        hosts, servers = [f"10.0.0.{k}" for k in src], [f"10.1.0.{k}" for k in dst]
        return pd.DataFrame({"src": hosts, "dst": servers, "time": times})

    def plus(self, src, dst, count=1, day=45):
        """A day's events, and so many more for each of `dst`: one a minute from 10:00."""
        dst = np.repeat(dst, count)
        times = self.start_of(day) + pd.to_timedelta(600 + np.arange(dst.size), "min")
        return pd.concat([self.day(day), pd.DataFrame({"src": src, "dst": dst, "time": times})])


@pytest.fixture(scope="session")
def network():
    return Network()
