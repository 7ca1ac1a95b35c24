"""A new solver takes one module, and one line in its family's table of methods."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import poissontf as ptf
from poissontf._fit import check_in_advance, method_help
from poissontf._solvers import cp, ggn, poisson, tucker

COUNTS = ptf.datasets.planted((8, 9, 10), 2, 900)[0]

# For each family: its table, the kind of model, and a fit that reaches it.
FAMILIES = {
    "poisson": (poisson.METHODS, "poisson", ptf.fit, {}),
    "cp": (cp.METHODS, "cp", ptf.fit_cp, {"loss": "ls"}),
    "ggn": (ggn.METHODS, "cp", ptf.fit_cp, {"loss": 1}),
    "tucker": (tucker.METHODS, "tucker", ptf.fit_tucker, {"loss": "ls"}),
}
each_family = pytest.mark.parametrize("family", FAMILIES)

# A solver that takes two of another's sweeps for each of its own.
SOLVER = """
import pkgutil

def begin(*arguments):
    descent = pkgutil.resolve_name({path!r})(*arguments)
    sweep = descent.sweep

    def twice():
        sweep()
        return sweep()

    descent.sweep = twice
    return descent
"""

ROW_STEP = '''"""The multiplicative step."""

from poissontf._kernels import routine
from poissontf._solvers.poisson.row import GRADIENT, multiply_by_phi


@routine
def advance(row):
    multiply_by_phi(row)
    return GRADIENT
'''


@each_family
def test_every_line_leads_to_a_solver(family):
    assert all(callable(method.load()) for method in FAMILIES[family][0].values())


@each_family
def test_one_line_brings_a_solver_to_the_checks_the_fit_and_the_help(family, monkeypatch, tmp_path):
    table, kind, fit, options = FAMILIES[family]
    plain = "mu" if "mu" in table else "hals"
    (tmp_path / f"twice_{family}.py").write_text(SOLVER.format(path=table[plain].path))
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ValueError, match="method must be one of"):
        check_in_advance(kind, method="twice", **options)

    line = dataclasses.replace(table[plain], path=f"twice_{family}:begin", max_iter=2)
    monkeypatch.setitem(table, "twice", line)
    check_in_advance(kind, method="twice", **options)
    assert "or twice" in method_help()
    with pytest.warns(ptf.ConvergenceWarning, match="default limit after 2 sweeps"):
        model = fit(COUNTS, 2, method="twice", tol=0, **options)
    assert model.info.method == "twice"
    expected = fit(COUNTS, 2, method=plain, tol=0, max_iter=4, **options)
    np.testing.assert_array_equal(np.vstack(model.factors), np.vstack(expected.factors))


def test_one_line_brings_a_step_for_poisson_rows(tmp_path):
    """In a copy of the package, as the step is compiled into the kernel."""
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(ptf.__file__).parent, tmp_path / "poissontf", ignore=ignored)
    folder = package / "_solvers" / "poisson"
    (folder / "multiply.py").write_text(ROW_STEP)
    line = '    "multiply": RowStep("poissontf._solvers.poisson.multiply:advance"),\n'
    table = (folder / "methods.py").read_text()
    (folder / "methods.py").write_text(table.replace('    "mu": ', line + '    "mu": '))
    script = """if True:
        import poissontf as ptf
        X = ptf.datasets.planted((8, 9, 10), 2, 900)[0]
        for method in "pdnr", "pqnr", "multiply":
            model = ptf.fit(X, 2, method=method)
            has_zeros = not all(factor.all() for factor in model.factors)
            print(model.info.converged, has_zeros, model.info.objective)
    """
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    converged, has_zeros, objectives = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert converged == ("True", "True", "True")
    assert has_zeros == ("True", "True", "False")  # No multiplication reaches zero.
    assert float(objectives[2]) == pytest.approx(float(objectives[0]), rel=1e-6)


def test_the_help_names_the_methods_without_loading_a_solver():
    script = "import sys, poissontf._fit as f; print(f.method_help(), 'numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.startswith("auto (the default), pdnr, pqnr or mu; with --loss ggn or mu; ")
    assert done.stdout.endswith("hosvd, hooi, hals, qals or lm False\n")
