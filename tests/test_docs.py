"""Every example in the manual runs, in order and page by page, and every link leads somewhere."""

import argparse
import contextlib
import doctest
import importlib
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import poissontf as ptf
from poissontf._cli import main

ROOT = Path(__file__).parents[1]
RECIPES = ROOT / "docs/recipes"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"(?:`([^`\n]+)`( then holds)?:\n\n)?^```(\w*)\n(.*?)^```$", re.M | re.S)
# .ci/run sets up and tests in this way; and the `scheduler` fixture stands for Dask's commands.
NOT_RUN = ("python3 -m venv .venv", "NUMBA_BOUNDSCHECK=1 pytest", "dask scheduler", "dask worker")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


class Block(NamedTuple):
    file: str
    is_result: str
    language: str
    text: str


def blocks(page):
    return [Block(*found) for found in FENCE.findall(page.read_text())]


def mail(first, days):
    rng, size = np.random.default_rng(0), 60 * days
    sender = rng.integers(0, 24, size)
    time = pd.Timestamp(first) + pd.to_timedelta(rng.integers(0, 24 * days, size), "h")
    receiver = sender // 6 * 6 + rng.integers(0, 6, size)
    names = np.array([f"user{k}" for k in range(24)])
    return pd.DataFrame({"sender": names[sender], "receiver": names[receiver], "time": time})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Holds the files that the pages take to be the reader's."""
    monkeypatch.chdir(tmp_path)
    for name in "logs", "models", "alerts", ".venv/bin":
        Path(name).mkdir(parents=True)
    mail("2024-01-01", 28).assign(size=7).to_csv("mail.csv", index=False)
    mail("2024-01-01", 28).to_csv("logs/2024-01-28.csv.gz", index=False)
    Path("today.csv").write_text("sender,receiver,time,n\nann,bob,2024-01-04,5\n")
    np.save("scene.npy", np.random.default_rng(0).random((32, 32, 4)))
    program = Path(".venv/bin/poissontf")
    program.write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m poissontf "$@"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    yield tmp_path
    logging.getLogger("poissontf").setLevel(logging.NOTSET)


@contextlib.contextmanager
def scheduler():
    from dask.distributed import LocalCluster

    for old in Path("logs").iterdir():
        old.unlink()
    mail("2024-01-01", 2).set_axis(["src", "dst", "time"], axis=1).to_parquet("logs/a.parquet")
    loopback = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, **loopback) as cluster:
        yield cluster.scheduler_address


def run_python(block, page, names, capsys):
    """A comment after `print` that starts as a value does is what it prints."""
    exec(compile(block.text, page.name, "exec"), names)
    printed = capsys.readouterr().out
    shown = re.findall(r"^print\(.*\)  # ([<\[].*)$", block.text, re.M)
    assert set(shown) <= set(printed.splitlines())
    return printed


def run_command(line, monkeypatch):
    words = shlex.split(line, comments=True)
    if words[:2] == ["python", "-m"]:
        return check_benchmark(words[2], words[3:], monkeypatch)
    assert words[0] == "poissontf", f"Teach this test to run {line!r}."
    with contextlib.ExitStack() as stack:
        if "--scheduler" in words:
            words[words.index("--scheduler") + 1] = stack.enter_context(scheduler())
        assert main(words[1:]) == 0, line


class ParsedError(Exception):
    pass


def check_benchmark(name, words, monkeypatch):
    """They take hours, so this stops one once it has accepted its arguments."""
    original = argparse.ArgumentParser.parse_args
    if (ROOT / name.replace(".", "/") / "__main__.py").exists():
        name += ".__main__"

    def parse(parser):
        original(parser, words)
        raise ParsedError

    with monkeypatch.context() as patch:
        patch.setattr(argparse.ArgumentParser, "parse_args", parse)
        with pytest.raises(ParsedError):
            importlib.import_module(name).main()


def check_output(shown, printed):
    """In what a page shows, "..." stands for any text."""
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, printed, flags), printed


def shell(line):
    return subprocess.run(["sh", "-c", line], capture_output=True, text=True, timeout=120)


@pytest.mark.filterwarnings("ignore::poissontf.PatternWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.stem)
def test_the_examples_run(page, folder, capsys, monkeypatch):
    names = {"__name__": "example"}
    for block in blocks(page):
        if block.is_result:
            assert Path(block.file).read_text() == block.text
        elif block.file:
            Path(Path(block.file).name).write_text(block.text)
        elif block.language == "python":
            printed = run_python(block, page, names, capsys)
        elif block.language == "output":
            check_output(block.text, printed)
        elif block.language == "sh":
            for line in block.text.splitlines():
                if not line.startswith(NOT_RUN):
                    run_command(line, monkeypatch)
        elif block.language == "console":
            line, _, output = block.text.removeprefix("$ ").partition("\n")
            capsys.readouterr()
            run_command(line, monkeypatch)
            check_output(output, capsys.readouterr().out)
        else:  # The next tests take the jobs; a block without a language is a synopsis.
            assert block.language in ("", "cron", "dockerfile")


@pytest.fixture
def job(folder):
    found = {Path(b.file).name or b.language: b.text for b in blocks(ROOT / "docs/watching.md")}
    for name in "watch.toml", "ignore.csv":
        Path(name).write_text(found[name])
    return found


def test_the_scheduled_job_is_quiet_until_there_is_an_incident(job):
    def write_zeek_log(name, rows):
        seconds = (rows["time"] - pd.Timestamp(0)) / pd.Timedelta("1s")
        head = "#separator \\x09\n#fields\tts\tid.orig_h\tid.resp_h\n#types\ttime\taddr\taddr\n"
        rows = rows.assign(time=seconds)[["time", "sender", "receiver"]]
        Path("logs", name).write_text(head + rows.to_csv(sep="\t", index=False, header=False))

    line = re.search("&& (.*)", job["cron"])[1]
    assert f"ExecStart=/srv/net/{line}" in (RECIPES / "net-watch.service").read_text()
    write_zeek_log("conn.1.log", mail("2024-01-01", 14))
    done = shell(f"env -i PYTHONPATH={shlex.quote(str(ROOT))} {line} --now 2024-01-15T02:30")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    done = shell(f"{line} --now 2024-01-16T02:30")
    assert (done.returncode, " drop " in done.stdout, done.stderr) == (4, True, "")


def test_the_nightly_script_alerts_and_can_be_run_again(folder):
    shutil.copy(RECIPES / "score.sh", folder)
    modes = ["sender", "receiver", "time:day"]
    ptf.fit(mail("2024-01-01", 28), 4, modes=modes).save("models/2024-01-28.ptf")
    burst = pd.DataFrame([["user0", "user23", pd.Timestamp("2024-01-29")]] * 50)
    day = mail("2024-01-29", 1)
    pd.concat([day, burst.set_axis(day.columns, axis=1)]).to_csv("logs/2024-01-29.csv.gz")
    day[:0].to_csv("logs/2024-01-30.csv.gz")
    assert shell("sh score.sh 2024-01-30").returncode == 2
    assert [shell(f"sh score.sh 2024-01-{day}").returncode for day in (29, 29, 30)] == [4, 4, 0]
    assert pd.read_csv("alerts/2024-01-29-cells.csv").receiver.tolist() == ["user23"]
    assert ptf.load("models/2024-01-30.ptf").shape[2] == 30


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


@each_page
def test_links_and_paths_lead_somewhere(page):
    text = FENCE.sub("", page.read_text())
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"
    for path in re.findall(r"`((?:poissontf|sparse_io|benchmarks|tests)/[\w/.]*)`", text):
        assert (ROOT / path).exists(), path


def test_the_readme_lists_every_page_and_the_reference_every_name():
    readme, reference = PAGES[0].read_text(), (ROOT / "docs/reference.md").read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}" not in readme] == []
    assert [name for name in ptf.__all__ if f"`{name}`" not in reference] == []
