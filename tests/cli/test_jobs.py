"""Unattended runs, with real processes: kills, signals, full disks and bare machines."""

import json
import multiprocessing
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import poissontf as ptf
from poissontf._cli import main
from poissontf._store.checkpoints import Checkpoint

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="uses fork, signals and mounts"),
    pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning"),
]

ROOT = Path(__file__).parents[2]
POISSONTF = shlex.join([sys.executable, "-m", "poissontf"])
FIT = "fit x.npz --rank 10 -o m.ptf --no-progress"


@pytest.fixture
def unbroken(monkeypatch, tmp_path):
    """The model that `FIT` gives, in a folder with its input and an older `m.ptf`."""
    monkeypatch.chdir(tmp_path)
    X = ptf.datasets.planted((40, 50, 60), 8, 30_000)[0]
    ptf.write(X, "x.npz")
    ptf.fit(X, 1).save("m.ptf")
    return ptf.fit(X, 10)


def is_identical(a, b):
    return all(map(np.array_equal, [a.weights, *a.factors], [b.weights, *b.factors]))


def forked(work):
    """A child starts at once, as the libraries and kernels are loaded already."""

    def child():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.exit(work())

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    return process


def job(line):
    return forked(lambda: main(line.split()))


def status_of(process):
    process.join(60)
    return process.exitcode


def wait_for(path):
    deadline = time.monotonic() + 60
    while not os.path.exists(path):
        assert time.monotonic() < deadline
        time.sleep(0.001)


def test_a_job_that_is_killed_at_any_moment_resumes_to_the_same_model(unbroken):
    line = f"{FIT} --export f.csv --checkpoint c.ptf --checkpoint-every 0"
    began, old = time.monotonic(), Path("m.ptf").read_bytes()
    assert status_of(job(line)) == 0
    seconds, table = time.monotonic() - began, Path("f.csv").read_bytes()
    rng, kills, stages, finished = random.Random(0), 0, set(), 0
    while kills < 60 or not finished:
        Path("m.ptf").write_bytes(old)
        process = job(line)
        process.join(rng.uniform(0, seconds / 3 if kills < 60 else 2 * seconds))
        process.kill()
        assert status_of(process) in (0, -signal.SIGKILL)
        kills, finished = kills + bool(process.exitcode), finished + (process.exitcode == 0)
        is_old = process.exitcode and Path("m.ptf").read_bytes() == old
        assert is_old or is_identical(ptf.load("m.ptf"), unbroken)
        assert Path("f.csv").read_bytes() == table
        if Path("c.ptf").exists():
            assert process.exitcode
            stages.add(ptf.load("c.ptf").info.converged)
    assert stages == {False, True}  # In the first descent, and in the search.


@pytest.mark.parametrize("name", ["out.ptf", "out.tns.gz", "out.parquet"])
def test_two_writers_that_are_killed_leave_a_whole_file(unbroken, name):
    X, is_model = ptf.read("x.npz"), name.endswith(".ptf")
    versions = [unbroken, ptf.load("m.ptf")] if is_model else [X, np.eye(300)]
    write = ptf.PoissonModel.save if is_model else ptf.write
    write(versions[0], name)

    def keep_writing(version):
        while True:
            write(version, name)

    rng, sizes = random.Random(0), set()
    expected = {10, 1} if is_model else {X.nnz, 300}
    for done in range(200):  # A busy machine needs more rounds until both writers have got through.
        if done >= 15 and sizes == expected and list(Path().glob(".out.*.tmp")):
            break
        writers = [forked(lambda each=each: keep_writing(each)) for each in versions]
        for writer in rng.sample(writers, 2):
            time.sleep(rng.uniform(0.02, 0.08))
            writer.kill()
            assert status_of(writer) == -signal.SIGKILL
            seen = shutil.copy(name, f"seen-{name}")  # The other writer may still replace it.
            sizes.add(ptf.load(seen).rank if is_model else ptf.read(seen).nnz)
    assert sizes == expected
    assert list(Path().glob(".out.*.tmp"))  # So kills did fall inside writes.


def test_two_jobs_with_one_output_and_one_checkpoint(unbroken):
    jobs = [job(f"{FIT} --checkpoint c.ptf --checkpoint-every 0") for _ in range(2)]
    assert list(map(status_of, jobs)) == [0, 0]
    assert is_identical(ptf.load("m.ptf"), unbroken)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_checkpoint(unbroken, number):
    line, old = f"{FIT} --search 20 --checkpoint c.ptf", Path("m.ptf").read_bytes()

    def signalled():
        offer, offers = Checkpoint.offer, iter(range(30))

        def offer_and_tell(*args):
            offer(*args)
            if next(offers, None) is None:
                Path("running").touch()

        Checkpoint.offer = offer_and_tell
        return main(line.split())

    process = forked(signalled)
    wait_for("running")
    assert not Path("c.ptf").exists()
    os.kill(process.pid, number)
    assert status_of(process) == 128 + number
    assert (ptf.load("c.ptf").rank, Path("m.ptf").read_bytes()) == (10, old)
    assert status_of(job(line)) == 0
    assert is_identical(ptf.load("m.ptf"), ptf.fit(ptf.read("x.npz"), 10, search=20))
    assert not Path("c.ptf").exists()


def test_an_unfinished_job_keeps_its_checkpoint_from_other_options(unbroken, capsys):
    assert main(f"{FIT} --checkpoint c.ptf --max-iter 3".split()) == 3
    assert main(f"{FIT} --checkpoint c.ptf --seed 1".split()) == 2
    assert "seed is 0, not 1" in capsys.readouterr().err
    assert main(f"{FIT} --checkpoint c.ptf".split()) == 0
    assert is_identical(ptf.load("m.ptf"), unbroken)


def test_a_write_that_fails_halfway_leaves_the_old_file(unbroken):
    import resource

    def limited():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
        return main(f"{FIT} --checkpoint c.ptf".split())

    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert status_of(forked(limited)) == 1
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.fixture
def with_own_mounts():
    """Runs a shell script that may mount, in a namespace of its own and without a terminal."""
    unshare = ["unshare", "--map-root-user", "--mount", "sh", "-ec"]
    probe = [*unshare, "mount -t tmpfs none /mnt"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs user namespaces")
    options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
    return lambda script: subprocess.run([*unshare, script], start_new_session=True, **options)


@pytest.mark.parametrize("room", [4096, 0], ids=["fills up", "is full"])
def test_a_full_disk(unbroken, with_own_mounts, room):
    done = with_own_mounts(
        f"""mkdir disk; mount -t tmpfs -o size=256k none disk; cp m.ptf disk
        cat /dev/zero > disk/filler 2> /dev/null || truncate -s -{room} disk/filler
        {POISSONTF} fit x.npz --rank 10 -o disk/m.ptf || echo $?
        cmp m.ptf disk/m.ptf; ls -A disk"""
    )
    assert done.stdout.split() == ["1", "filler", "m.ptf"]
    assert "disk/m.ptf" in done.stderr
    assert "No space left" in done.stderr
    assert ("sweep" in done.stderr) == bool(room)


def test_a_read_only_install_and_home_with_a_bare_environment(unbroken, with_own_mounts):
    for package in "poissontf", "sparse_io":
        shutil.copytree(ROOT / package, f"fixed/{package}", ignore=lambda *_: ["__pycache__"])
    command = f"env -i HOME=$PWD/fixed PYTHONPATH=fixed {POISSONTF} {FIT}"
    done = with_own_mounts(
        f"""mount --bind fixed fixed; mount -o remount,bind,ro fixed
        {command} -o fixed/m.ptf 2>&1 || echo $?
        {command} --json"""
    )
    refusal, status, result = done.stdout.splitlines()
    assert ("Read-only file system" in refusal, status, done.stderr) == (True, "2", "")
    assert json.loads(result)["converged"]
    assert is_identical(ptf.load("m.ptf"), unbroken)


def test_closed_standard_streams(unbroken):
    line = FIT.replace("--no-progress", "<&- >&- 2>&-")
    assert subprocess.run(f"{POISSONTF} {line}", shell=True).returncode == 0
    assert is_identical(ptf.load("m.ptf"), unbroken)


def test_threads_follow_a_limit_on_cores(unbroken):
    from poissontf._kernels.pool import Pool

    def limited():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        return main(FIT.split()) + Pool().threads

    assert status_of(forked(limited)) == 1
    assert is_identical(ptf.load("m.ptf"), unbroken)


def test_several_threads_and_a_fork_read_and_fit_at_once(tmp_path):
    flights, modes = ptf.datasets.departures(), ["carrier", "dest", "sched_dep:day"]
    flights.to_csv(tmp_path / "x.csv.gz", index=False)
    flights.to_parquet(tmp_path / "x.parquet")

    def work(seed):
        X = ptf.read(tmp_path / ("x.csv.gz", "x.parquet")[seed % 2], modes)
        ptf.fit(X, 6, seed=seed, threads=2).save(tmp_path / f"{seed}.ptf")
        return ptf.load(tmp_path / f"{seed}.ptf")

    alone = list(map(work, range(4)))
    with ThreadPoolExecutor(4) as threads:
        assert all(map(is_identical, threads.map(work, range(4)), alone))
    assert status_of(forked(lambda: int(not all(map(is_identical, map(work, [0, 1]), alone))))) == 0
