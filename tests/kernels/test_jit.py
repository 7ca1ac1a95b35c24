import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from poissontf._kernels import jit

KERNELS = """
import numpy as np
from poissontf._kernels.jit import kernel, routine
from poissontf._kernels.pool import Pool
from poissontf._kernels.simd import load, store, total, zero
from poissontf._kernels.spans import span, subspan

@routine
def touch(values, how, i):
    if how == 0:
        return values[i]
    if how == 1:
        return span(values)[i]
    if how == 2:
        return total(load(span(values), i - 3))
    if how == 3:
        store(span(values), i - 3, zero(span(values)))
    if how == 4:
        span(values)[i] = 0.0
    return subspan(span(values), 2, 4)[i - 4] if how == 5 else 0.0

@kernel
def probe(queue, thread, values, how, i):
    values[0] = touch(values, how, i)

def run(how, i):
    with Pool(2) as pool:
        pool.run(probe, 1, 1e10, np.ones(16)[:8], how, i)
"""


def python(folder, code, **settings):
    if not (module := folder / "probes.py").exists():
        module.write_text(KERNELS)
    paths = os.pathsep.join([str(folder), *sys.path])
    own = {"NUMBA_CACHE_DIR": str(folder / "cache"), "NUMBA_BOUNDSCHECK": "0", "PYTHONPATH": paths}
    command = [sys.executable, "-c", f"from probes import *\n{code}"]
    return subprocess.run(command, env=os.environ | own | settings, capture_output=True, text=True)


def test_bounds_checks_reach_arrays_spans_and_vectors_despite_a_warm_cache(tmp_path):
    code = """
for how in range(6):
    run(how, 7)
    try:
        run(how, 8)
    except IndexError:
        print(how, end="")
"""
    for setting, caught in ("0", ""), ("1", "012345"):
        done = python(tmp_path, code, NUMBA_BOUNDSCHECK=setting)
        assert (done.returncode, done.stdout) == (0, caught), done.stderr


def test_compiled_code_reads_only_from_folders_that_stamp_the_cache():
    package, seen = Path(jit.__file__).parents[1], set()
    for path in package.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        origins = {
            alias.asname or alias.name: node.module
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith(("poissontf", "sparse_"))
            for alias in node.names
        }
        for function in ast.walk(tree):
            decorators = set(map(ast.unparse, getattr(function, "decorator_list", ())))
            if decorators & {"kernel", "routine", "inline", "macro", "primitive"}:
                seen.add(".".join(path.relative_to(package.parent).parts))
                body = (node for statement in function.body for node in ast.walk(statement))
                names = {node.id for node in body if isinstance(node, ast.Name)}
                seen |= set(map(origins.get, names & origins.keys()))
    stamped = tuple(f"poissontf.{folder}" for folder in jit.STAMPED_FOLDERS)
    assert "poissontf._solvers.poisson.row" in seen
    assert [module for module in seen if not module.startswith(stamped)] == []


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbc", 100)])
def test_a_cache_that_was_cut_short_is_written_anew(tmp_path, pattern, kept):
    code = "run(0, 1); print(len(probe.stats.cache_hits), end='')"
    assert python(tmp_path, code).stdout == "0"
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:kept])
    assert [python(tmp_path, code).stdout for _ in range(2)] == ["0", "1"]


def test_a_cache_is_read_even_where_it_cannot_be_written(tmp_path):
    code = "run(0, 1); print(len(probe.stats.cache_hits), probe.stats.cache_path, end='')"
    read_only = """
import tempfile
def refuse(**_): raise PermissionError
tempfile.TemporaryFile = refuse  # That is numba's test. Permissions would not stop root.
import importlib, probes
probe = importlib.reload(probes).probe
"""
    assert python(tmp_path, read_only + code).stdout == "0 None"
    hits, folder = python(tmp_path, code).stdout.split(" ", 1)
    assert (hits, Path(folder).parent) == ("0", tmp_path / "cache")
    assert python(tmp_path, read_only + code).stdout == f"1 {folder}"


def test_a_kernel_that_cannot_be_saved_runs_and_keeps_the_reason(tmp_path):
    code = """
import pathlib, shutil
from poissontf._kernels import used_kernels
folder = pathlib.Path(probe.stats.cache_path)
shutil.rmtree(folder)
folder.touch()
run(0, 1)
print([(status.was_compiled, bool(status.error)) for status in used_kernels()], end="")
"""
    assert python(tmp_path, code).stdout == "[(True, True)]"


def test_a_fit_without_the_compiler_says_so(tmp_path):
    code = "import poissontf as ptf; ptf.fit(np.ones((2, 2, 2)), 1)"
    assert "Unset NUMBA_DISABLE_JIT" in python(tmp_path, code, NUMBA_DISABLE_JIT="1").stderr


@pytest.mark.parametrize("folder", jit.STAMPED_FOLDERS)
def test_an_edit_to_any_kernel_or_solver_changes_the_digest(monkeypatch, tmp_path, folder):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(Path(jit.__file__).parents[1], tmp_path / "copy", ignore=ignored)
    monkeypatch.setattr(jit, "__file__", str(copy / "_kernels" / "jit.py"))
    assert jit._source_digest() == jit.SOURCE_DIGEST
    with max((copy / folder).rglob("*.py")).open("a") as file:
        file.write("\n")
    assert jit._source_digest() != jit.SOURCE_DIGEST
