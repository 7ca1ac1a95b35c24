import importlib
import json
import pkgutil
from pathlib import Path

import pytest

from poissontf._cli import warmup
from poissontf._kernels import KernelStatus, jit


def all_kernels():
    for folder in jit.STAMPED_FOLDERS:
        package = importlib.import_module(f"poissontf.{folder}")
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)
    return [kernel for kernel in jit.KERNELS if kernel.__module__.startswith("poissontf.")]


def test_no_kernel_is_left_out():
    kernels = all_kernels()
    used = warmup.fill_cache()
    assert {status.name for status in used} == {f"{k.__module__}.{k.__qualname__}" for k in kernels}
    for status in used:
        module, _, function = status.name.rpartition(".")
        assert any(Path(status.folder).glob(f"{module.rpartition('.')[2]}.{function}-*.nbc"))


def test_the_command_names_the_folder_and_counts_each_kernel_once(run, monkeypatch, tmp_path):
    one, two = str(tmp_path / "one"), str(tmp_path / "two")
    used = [("a", True, one, None), ("a", False, one, None), ("b", False, two, None)]
    monkeypatch.setattr(warmup, "fill_cache", lambda: [KernelStatus(*fields) for fields in used])
    assert run("compile") == (0, f"2 kernels are cached in {tmp_path}; 1 new.\n", "")
    record = json.loads(run("compile --json").out)
    assert record == {"folders": [str(tmp_path)], "kernels": 2, "compiled": 1}


@pytest.mark.parametrize(
    ("folder", "error", "said"),
    [(None, None, "No folder"), ("cache", "No space left on device", "cache: No space left")],
)
def test_a_cache_that_was_not_filled_is_a_failure(run, monkeypatch, folder, error, said):
    monkeypatch.setattr(warmup, "fill_cache", lambda: [KernelStatus("a", True, folder, error)])
    status, out, err = run("compile")
    assert (status, out) == (1, "")
    assert said in err
    assert "NUMBA_CACHE_DIR" in err


def test_a_failed_process_gives_its_cause(run, monkeypatch):
    monkeypatch.setattr(warmup, "_GROUPS", ["row_solvers"])
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    status, _, err = run("compile")
    assert status == 1
    assert "Unset NUMBA_DISABLE_JIT" in err
