"""The scheduled job, on a simulated network: kills, a large night, ageing, and a running beacon."""

from __future__ import annotations

import argparse
import contextlib
import functools
import gzip
import io
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

from benchmarks import runs
from poissontf import _cli, _incidents, _store, _update, _watch
from poissontf._watch import fitting, intake

FIRST_DAY = pd.Timestamp("2024-01-01")
_MODES = ["--modes", "src", "dst", "time:day"]
_DEPARTMENTS, _SERVERS = 4, 6


def traffic(day: int, n_events: int = 400, n_hosts: int = 24) -> pd.DataFrame:
    """A day's connections, from hosts to the servers of their own department."""
    rng = np.random.default_rng([day, n_events])
    hosts = (n_hosts * rng.random(n_events) ** 1.5).astype(int)
    n_servers = max(_SERVERS, n_hosts // 40)
    servers = hosts % _DEPARTMENTS * n_servers + (n_servers * rng.random(n_events) ** 2).astype(int)
    seconds = pd.to_timedelta(np.sort(rng.integers(0, 86_400, n_events)), "s")
    src, dst = (np.char.add(name, k.astype(str)) for name, k in (("pc", hosts), ("srv", servers)))
    return pd.DataFrame(
        {"time": FIRST_DAY + pd.Timedelta(days=day) + seconds, "src": src, "dst": dst}
    )


def beacon(day: int, src: str = "pc3", dst: str = "evil") -> pd.DataFrame:
    """A connection every quarter of an hour."""
    times = pd.date_range(FIRST_DAY + pd.Timedelta(days=day), periods=96, freq="15min")
    return pd.DataFrame({"time": times, "src": src, "dst": dst})


def command(folder: Path, day: int, *flags: str) -> list[str]:
    """The words of the run in the night after a day."""
    now = (FIRST_DAY + pd.Timedelta(days=day + 1, hours=2)).isoformat()
    paths = [folder / "state", *sorted((folder / "logs").iterdir())]
    return ["watch", *map(str, paths), "--now", now, "--json", "--no-progress", *flags, *_MODES]


def run(words: list[str]) -> list[dict[str, Any]]:
    """Run a command in this process, and return what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if _cli.main(words) not in (0, 4):
            raise RuntimeError(f"poissontf {' '.join(words)} failed.")
    return list(map(json.loads, printed.getvalue().splitlines()))


def run_forked(words: list[str], output: Path, seconds: float | None) -> bool:
    """Run a command in a copy of this process, and kill it after some time. True if that hit it."""
    child = os.fork()
    if not child:
        try:
            with output.open("a") as file, contextlib.redirect_stdout(file):
                os._exit(_cli.main(words))
        finally:
            os._exit(1)
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status not in (0, 4, -signal.SIGKILL):
        raise RuntimeError(f"poissontf {' '.join(words)} ended with status {status}.")
    return status == -signal.SIGKILL


def nights(logs: Path, n_history: int, n_nights: int) -> Iterator[tuple[int, int]]:
    """Write and rotate logs; yield each day with a run, and the rows delivered so far.

    Every night has rows of the day before and of the next. Every seventh day's file is two nights
    late, and every fifth night has no run. A beacon runs from the second night to the eighth.
    """
    logs.mkdir(parents=True)
    live, n_rows = logs / "conn.csv", 0

    def append(path: Path, rows: pd.DataFrame) -> None:
        nonlocal n_rows
        rows.to_csv(path, mode="a", header=not path.exists(), index=False)
        n_rows += len(rows)

    append(logs / "history.csv", pd.concat(map(traffic, range(n_history))))
    yield n_history - 1, n_rows
    held_back: dict[int, list[pd.DataFrame]] = {}
    for night, day in enumerate(range(n_history, n_history + n_nights)):
        rows = traffic(day)
        if 1 <= night < 8:
            rows = pd.concat([rows, beacon(day)]).sort_values("time", kind="stable")
        n_early = 0 if night == 0 else 10
        if night % 7 == 2:
            held_back.setdefault(night + 2, []).append(rows[n_early:])
        else:
            append(live, rows[n_early:-20])
            held_back.setdefault(night + 1, []).append(rows[-20:])
        _rotate(live, night)
        append(live, traffic(day + 1)[:10])
        for number, late in enumerate(held_back.pop(night, [])):
            append(logs / f"late-{night}-{number}.csv", late)
        if night % 5 != 3:
            yield day, n_rows


def _rotate(live: Path, night: int) -> None:
    """As logrotate does, with `delaycompress`."""
    latest = live.with_name(f"{live.name}.1")
    for age in range(night + 1, 1, -1):
        with contextlib.suppress(FileNotFoundError):
            live.with_name(f"{live.name}.{age}.gz").rename(
                live.with_name(f"{live.name}.{age + 1}.gz")
            )
    if latest.exists():
        live.with_name(f"{live.name}.2.gz").write_bytes(gzip.compress(latest.read_bytes()))
    live.replace(latest)


def contents(folder: Path) -> dict[str, Any]:
    """What a replay ends in: its incidents, its rows, and its model's counts and factors."""
    with _watch.open_state(str(folder / "state")) as store:
        model, (n_rows,) = store.model, store.column("SELECT sum(n_rows) FROM rows")
    arrays = [model.weights, *model.factors, *model.training.marginals]
    (listed,) = run(["incidents", str(folder / "state"), "--all", "--json"])
    return listed | {"n_rows": n_rows, "model": [array.tolist() for array in arrays]}


def replay_with_kills(folder: Path, n_history: int, n_nights: int, n_kills: int) -> dict[str, bool]:
    """Replay twice, the second time with kills and reruns, and say what came out the same."""
    seconds, rng = {}, np.random.default_rng(0)
    whole, broken, output = folder / "whole", folder / "broken", folder / "printed.jsonl"
    flags = "--rank", "4", "--threads", "1"
    for day, _ in nights(whole / "logs", n_history, n_nights):
        began = time.perf_counter()
        run(command(whole, day, *flags))
        seconds[day] = time.perf_counter() - began

    days = np.array(list(seconds))
    kills_on = Counter(days[np.arange(n_kills) % days.size].tolist())
    n_delivered = 0
    for day, n_rows in nights(broken / "logs", n_history, n_nights):
        words, longest, n_delivered = command(broken, day, *flags), seconds[day], n_rows
        while kills_on[day]:
            delay = rng.uniform(0, longest)
            if run_forked(words, output, delay):
                kills_on[day] -= 1
            else:  # It had finished, and the runs to come have little left to do.
                longest = delay
        for _ in range(rng.integers(1, 3)):
            run_forked(words, output, None)

    wanted, found = contents(whole), contents(broken)
    printed = {json.loads(line)["id"] for line in output.read_text().splitlines()}
    return {
        "Same incidents": bool(wanted["incidents"]) and found["incidents"] == wanted["incidents"],
        "All printed": printed == {incident["id"] for incident in wanted["incidents"]},
        "Each row once": found["n_rows"] == wanted["n_rows"] == n_delivered,
        "Same model, bit for bit": found["model"] == wanted["model"],
    }


def kills(folder: Path, args: argparse.Namespace) -> None:
    n_history, n_nights, n_kills = (12, 5, 10) if args.quick else (21, 30, 200)
    same = replay_with_kills(folder, n_history, n_nights, n_kills)
    runs.print_header("Nights", "Kills", *same)
    runs.print_row([n_nights, n_kills, *("yes" if each else "NO" for each in same.values())])


@contextlib.contextmanager
def _timed_stages() -> Iterator[Counter[str]]:
    seconds: Any = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                seconds[stage] += time.perf_counter() - began

        return wrapper

    stages = [
        ("Reading", intake.Intake, "take"),
        ("Judging", _incidents, "find_incidents"),
        ("Learning", _update, "update"),
        ("Refitting", fitting.Fitter, "refit"),
        ("Model in and out", _store, "from_bytes"),
        ("Model in and out", _store, "to_bytes"),
    ]
    with contextlib.ExitStack() as stack:
        for stage, owner, name in stages:
            seconds[stage] = 0.0
            stack.enter_context(mock.patch.object(owner, name, timed(stage, getattr(owner, name))))
        yield seconds


def _write_day(folder: Path, day: int, rows: pd.DataFrame) -> None:
    (folder / "logs").mkdir(exist_ok=True)
    rows.to_csv(folder / "logs" / f"{day:03}.csv", index=False)


def large(folder: Path, args: argparse.Namespace) -> None:
    n_history, n_events, n_hosts = (8, 2000, 24) if args.quick else (28, 1_000_000, 1000)
    for day in range(n_history + 1):
        _write_day(folder, day, traffic(day, n_events, n_hosts))
        if day >= n_history - 1:  # The fit; and a night that compiles what it needs.
            run(command(folder, day, "--rank", "4"))
    rows = traffic(n_history + 1, n_events, n_hosts)
    _write_day(folder, n_history + 1, rows)
    words = command(folder, n_history + 1)

    shutil.copytree(folder / "state", folder / "before")
    began = time.perf_counter()
    done = subprocess.run([sys.executable, "-m", "poissontf", *words], stdout=subprocess.DEVNULL)
    whole = time.perf_counter() - began
    if done.returncode not in (0, 4):
        raise RuntimeError(f"The night ended with status {done.returncode}.")
    shutil.rmtree(folder / "state")
    (folder / "before").rename(folder / "state")
    with _timed_stages() as seconds:
        began = time.perf_counter()
        run(words)
        rest = time.perf_counter() - began - sum(seconds.values())
    n_cells = len(rows[["src", "dst"]].drop_duplicates())
    runs.print_header("Events", "Cells", "The command: seconds", *seconds, "The rest", "State: MB")
    times = (f"{each:.2f}" for each in (whole, *seconds.values(), rest))
    runs.print_row([f"{len(rows):,}", f"{n_cells:,}", *times, _megabytes(folder)])


def ageing(folder: Path, args: argparse.Namespace) -> None:
    n_history, marks, n_events = (
        (8, (3, 6), 400) if args.quick else (28, (30, 120, 210, 300), 20_000)
    )
    for day in range(n_history):
        _write_day(folder, day, traffic(day, n_events, 100))
    run(command(folder, n_history - 1))
    runs.print_header("Night", "Seconds: median of the last 5", "Bins in the model", "State: MB")
    seconds = []
    for night in range(1, marks[-1] + 1):
        day = n_history - 1 + night
        _write_day(folder, day, traffic(day, n_events, 100))
        began = time.perf_counter()
        run(command(folder, day))
        seconds.append(time.perf_counter() - began)
        if night in marks:
            n_bins = run(["show", str(folder / "state"), "--json"])[0]["shape"][2]
            median = f"{statistics.median(seconds[-5:]):.2f}"
            runs.print_row([night, median, n_bins, _megabytes(folder)])


def _megabytes(folder: Path) -> str:
    return f"{sum(path.stat().st_size for path in (folder / 'state').iterdir()) / 1e6:.1f}"


def running(folder: Path, args: argparse.Namespace) -> None:
    runs.print_header("Beacon to", "Nights", "Incidents printed", "Nights open", "Bins running")
    for partner, dst in ("a new partner", "evil"), ("a known partner", "srv18"):
        own, n_history, n_printed, n_open, n_running = folder / dst, 21, 0, 0, 0
        own.mkdir()
        for day in range(n_history + 5):
            planted = [beacon(day, dst=dst)] if day >= n_history else []
            _write_day(own, day, pd.concat([traffic(day), *planted]))
            if day < n_history - 1:
                continue
            printed = run(command(own, day, *(["--rank", "4"] if args.quick else [])))
            (listed,) = run(["incidents", str(own / "state"), "--json"])
            found = [each for each in listed["incidents"] if each["observed"] >= 96]
            n_printed += sum(each["observed"] >= 96 for each in printed)
            n_open += bool(found)
            n_running = max([0, *(each["bins_running"] for each in found)])
        runs.print_row([partner, 5, n_printed, n_open, n_running])


def main() -> None:
    args = runs.arguments(__doc__, kills, large, ageing, running).parse_args()
    print(f"{runs.machine()}.")
    for part in args.parts:
        with tempfile.TemporaryDirectory() as folder:
            part(Path(folder), args)


if __name__ == "__main__":
    main()
