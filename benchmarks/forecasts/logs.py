"""The public logs with times, each as counts of pairs at two grains."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import poissontf as ptf

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
_SEASONS = {"hour": 168, "day": 7, "month": 12, "quarter": 4}


class Log(NamedTuple):
    """A `table` of `a`, `b`, `time` and `n`, whose times are the starts of `bins`."""

    name: str
    grain: str
    table: pd.DataFrame
    bins: pd.DatetimeIndex

    @property
    def season(self) -> int:
        """The bins in a week or a year, or else in a day, if the log has three of them; or 1."""
        season = _SEASONS.get(self.grain, 1)
        if self.grain == "hour" and len(self.bins) < 3 * season:
            season = 24
        return season if len(self.bins) >= 3 * season else 1

    def end_of(self, position: int) -> pd.Timestamp:
        """Where a bin ends."""
        if self.grain in _PERIODS:
            return (self.bins[position].to_period(_PERIODS[self.grain]) + 1).start_time
        return self.bins[position] + (self.bins[1] - self.bins[0])

    def fit(self, position: int) -> ptf.PoissonModel:
        """The default fit to the bins before one, with any silent ones at their end."""
        end = self.bins[position]
        past = self.table[self.table["time"] < end]
        model = ptf.fit(past, modes=["a", "b", f"time:{self.grain}"], count="n", end=end)
        silent = self.bins[(self.bins > past["time"].max()) & (self.bins < end)]
        return model.update(past[:0], start=silent[0], end=end) if len(silent) else model


def _enron(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "email/enron_events.csv.gz", parse_dates=["time"])
    log = log[log["time"].between("1999-01-04", "2001-12-02") & (log["reciptype"] != "bcc")]
    return log.drop_duplicates().rename(columns={"sender": "a", "receiver": "b"})


def _flights(folder: Path) -> pd.DataFrame:
    log = pd.read_parquet(folder / "tensors/nycflights13_events.parquet")
    log = log.rename(columns={"carrier": "a", "dest": "b", "sched_dep": "time"})
    return log[log["time"] < "2013-11-20"]


def _stanford(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "network/stanford_ipasn_flows.csv.gz", parse_dates=["date"])
    log = log.rename(columns={"l_ipn": "a", "r_asn": "b", "date": "time", "f": "n"})
    return log[log["time"] < "2006-08-24"]


def _darpa(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "network/darpa1998_connections.csv.gz").query("label == '-'")
    log["time"] = pd.to_datetime(log["time"], format="%m/%d/%Y-%H:%M", errors="coerce")
    return log.rename(columns={"src": "a", "dst": "b"})


def _iot(folder: Path) -> pd.DataFrame:
    path = folder / "network/iot23_34-1_conn.log.labeled.gz"
    log = pd.read_csv(path, sep="\t", comment="#", header=None, usecols=[0, 4, 5])
    return pd.DataFrame({"a": log[4], "b": log[5], "time": pd.to_datetime(log[0], unit="s")})


def _dblp(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "publications/dblp_vis_authorships.csv.gz").query("year < 2025")
    times = pd.to_datetime(log["year"], format="%Y")
    return pd.DataFrame({"a": log["author"], "b": log["venue"], "time": times})


def _dblp_words(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "publications/dblp_vis_author_word_year.csv.gz").query("year < 2025")
    log = log.rename(columns={"author": "a", "word": "b", "count": "n"})
    return log.assign(time=pd.to_datetime(log["year"], format="%Y"))


def _uber(folder: Path) -> pd.DataFrame:
    X = ptf.read(folder / "tensors/uber_2014q2/uber_2014q2.tns.gz")
    date, hour, latitude, longitude = (X.labels[k].take(X.coords[:, k]) for k in range(4))
    times = pd.to_datetime(date) + pd.to_timedelta(hour.astype(int), unit="h")
    a, b = (pd.Series(each.astype(float)).round(2) for each in (latitude, longitude))
    return pd.DataFrame({"a": a, "b": b, "time": times, "n": X.values})


def _icews(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "events/icews14.csv.gz", parse_dates=["date"])
    return log.rename(columns={"subject": "a", "object": "b", "date": "time"})


def _school(folder: Path) -> pd.DataFrame:
    log = pd.read_csv(folder / "events/school_contacts.csv.gz")
    times = pd.to_datetime(log["time"], unit="s", origin=pd.Timestamp("2009-10-01"))
    return pd.DataFrame({"a": log["i"], "b": log["j"], "time": times})


_LOGS: dict[str, tuple[Callable[[Path], pd.DataFrame], tuple[str, ...]]] = {
    "enron": (_enron, ("week", "month")),
    "flights": (_flights, ("day", "week")),
    "stanford": (_stanford, ("day", "week")),
    "darpa": (_darpa, ("hour", "day")),
    "iot": (_iot, ("15min", "hour")),
    "dblp": (_dblp, ("year",)),
    "dblp words": (_dblp_words, ("year",)),
    "uber": (_uber, ("hour", "day")),
    "icews": (_icews, ("day", "week")),
    "school": (_school, ("15min", "hour")),
}


def binned(name: str, events: pd.DataFrame, grain: str) -> Log:
    """Count a table of `a`, `b`, `time` and perhaps `n` by bins."""
    events = events.dropna(subset=["a", "b", "time"])
    if grain in _PERIODS:
        periods = events["time"].dt.to_period(_PERIODS[grain])
        times = periods.dt.start_time
        bins = pd.period_range(periods.min(), periods.max()).start_time
    else:
        width = "h" if grain == "hour" else grain
        times = events["time"].dt.floor(width)
        bins = pd.date_range(times.min(), times.max(), freq=width)
    # A last bin that the log does not reach halfway through would be no ordinary one.
    resolution = events["time"].drop_duplicates().sort_values().diff().min()
    if 2 * (events["time"].max() + resolution - bins[-1]) < bins[-1] - bins[-2]:
        events, times, bins = events[times < bins[-1]], times[times < bins[-1]], bins[:-1]
    columns = {"a": events["a"].astype(str), "b": events["b"].astype(str), "time": times}
    table = pd.DataFrame({**columns, "n": events.get("n", 1)})
    return Log(name, grain, table.groupby(["a", "b", "time"], as_index=False)[["n"]].sum(), bins)


def logs(folder: Path | None) -> Iterator[Log]:
    """Each log at each grain. Without a folder, only the flights that come with the library."""
    if folder is None:
        names = {"carrier": "a", "dest": "b", "sched_dep": "time"}
        yield binned("departures", ptf.datasets.departures().rename(columns=names), "day")
        return
    for name, (read, grains) in _LOGS.items():
        with warnings.catch_warnings(action="ignore", category=ptf.DataWarning):
            events = read(folder)
        for grain in grains:
            yield binned(name, events, grain)
