"""What only a real process shows: signals, pipes, terminals and encodings."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from importlib.metadata import version

import pytest

import poissontf as ptf

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and terminals")

COMMAND = [sys.executable, "-m", "poissontf"]


@contextmanager
def started(command, **options):
    def allow_interrupts():  # A test run in the background inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen(command, text=True, preexec_fn=allow_interrupts, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def assert_interrupts(process):
    process.send_signal(signal.SIGINT)
    assert process.wait(timeout=1) == 130
    assert process.stdout.read() == ""
    assert "Traceback" not in process.stderr.read()


@pytest.fixture
def model_file(tmp_path):
    ptf.fit(ptf.SparseTensor([[0, 0]], [1], (1, 1), [["é"], ["b"]]), 1).save(tmp_path / "m.ptf")
    return tmp_path / "m.ptf"


def test_version():
    done = subprocess.run([*COMMAND, "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"poissontf {version('poissontf')}\n")


@pytest.mark.parametrize("stage", ["sweep", "compiling"])
def test_ctrl_c_ends_a_fit_and_keeps_the_old_model(tmp_path, stage):
    ptf.write(ptf.datasets.planted(events=100_000)[0], tmp_path / "x.tns")
    (tmp_path / "m.ptf").write_text("old")
    cold = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if stage == "compiling" else {}
    command = [*COMMAND, "fit", "x.tns", "--rank", "100", "--tol", "0", "-o", "m.ptf"]
    command.append("--overwrite")
    with started(command, cwd=tmp_path, env={**os.environ, **cold}) as process:
        assert any(stage in line for line in process.stderr)
        time.sleep(0.3)
        assert_interrupts(process)
    assert (tmp_path / "m.ptf").read_text() == "old"


@pytest.mark.parametrize(
    "work",
    [
        "hashlib.pbkdf2_hmac('sha256', b'', b'', 10**9)",
        "try: time.sleep(60)\n    except KeyboardInterrupt: time.sleep(60)",
        "try: time.sleep(60)\n    except KeyboardInterrupt: raise ImportError",
    ],
    ids=["in native code", "swallowed", "turned into another error"],
)
def test_ctrl_c_does_not_depend_on_the_exception(work):
    script = (
        "import hashlib, time\n"
        "from poissontf._cli.interrupt import run_interruptibly\n"
        f"def work():\n    print(flush=True)\n    {work}\n"
        "raise SystemExit(run_interruptibly(work))"
    )
    with started([sys.executable, "-c", script]) as process:
        process.stdout.readline()
        time.sleep(0.1)
        assert_interrupts(process)


def test_a_closed_pipe_is_quiet(model_file):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as pipe:
        for words in (["show", model_file], ["--help"]):
            done = subprocess.run([*COMMAND, *words], stdout=pipe, stderr=subprocess.PIPE)
            assert (done.returncode, done.stderr) == (0, b"")


def test_labels_survive_an_ascii_terminal_and_show_needs_no_compiler(model_file):
    command = [sys.executable, "-X", "importtime", "-m", "poissontf", "show", model_file]
    env = {**os.environ, "PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert r"\xe9 100%" in done.stdout
    assert "numba" not in done.stderr.split()


def test_a_terminal_gets_a_bar_and_the_results_stay_clean():
    import pty
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = b""
    with started([*COMMAND, "demo", "--json", "--top", "1"], stderr=terminal) as process:
        os.close(terminal)
        with suppress(OSError):  # Linux signals the end of a terminal by an error.
            while data := os.read(screen, 4096):
                shown += data
        os.close(screen)
        assert json.load(process.stdout)["converged"]
    assert b"\r|" in shown
    assert b"sweep" in shown
