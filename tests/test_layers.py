"""Packages import only earlier ones, and only what those export; the light parts stay light."""

import ast
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import poissontf as ptf

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "sparse_io._errors",
    "sparse_io._arrays",
    "sparse_io._machine",
    "sparse_io._schema",
    "sparse_io._labels",
    "sparse_io._tensor",
    "sparse_io._tables",
    "sparse_io._times",
    "sparse_io._modes",
    "sparse_io._events",
    "sparse_io._survey",
    "sparse_io._files",
    "sparse_io._text_tables",
    "sparse_io._table_formats",
    "sparse_io._tensor_formats",
    "sparse_io._formats",
    "sparse_io._reading",
    "sparse_io._writing",
    "sparse_io",
    "poissontf._arrays",
    "poissontf._checks",
    "poissontf._io",
    "poissontf._optional",
    "poissontf._warnings",
    "poissontf._kernels",
    "poissontf._solvers",
    "poissontf._solvers.common",
    "poissontf._solvers.poisson",
    "poissontf._solvers.cp",
    "poissontf._solvers.ggn",
    "poissontf._solvers.tucker",
    "poissontf._progress",
    "poissontf._data",
    "poissontf._backends",
    "poissontf._backends.dask",
    "poissontf._state",
    "poissontf._events",
    "poissontf._forecast",
    "poissontf._wrong_dates",
    "poissontf._selection",
    "poissontf._scoring",
    "poissontf._update",
    "poissontf._components",
    "poissontf._incidents",
    "poissontf._store",
    "poissontf._exchange",
    "poissontf._report",
    "poissontf._models",
    "poissontf.losses",
    "poissontf._fit",
    "poissontf._watch",
    "poissontf.diagnostics",
    "poissontf.features",
    "poissontf.datasets",
    "poissontf",
    "poissontf._cli",
    "poissontf.__main__",
]
OWN = ("sparse_io", "poissontf")
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for name in OWN
    for path in sorted((ROOT / name).rglob("*.py"))
}


def layer_of(module):
    found = max((layer for layer in LAYERS if f"{module}.".startswith(f"{layer}.")), key=len)
    assert found == module or found not in OWN, f"{module} is in no layer: add it to LAYERS"
    return found


def stub_of(package):
    """Each name that a package exports lazily, and the module that it comes from."""
    stub = SOURCES[package].with_suffix(".pyi")
    nodes = ast.parse(stub.read_text()).body if stub.exists() else []
    return {
        alias.name: f"{package}.{node.module or alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def imports(source):
    """Each import as a module and a name in it, or None; also inside functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from ((alias.name, None) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (("." * node.level + (node.module or ""), a.name) for a in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from ((a.value, None) for a in node.args[:1] if isinstance(a, ast.Constant))


def is_allowed(user, module, name):
    package = module.partition(".")[0]
    if package not in OWN:
        is_numba_in_io = package == "numba" and user.startswith("sparse_io")
        return package not in ("", "tests", "benchmarks") and not is_numba_in_io
    if f"{module}.{name}" in LAYERS:
        module, name = f"{module}.{name}", None
    ours, theirs = layer_of(user), layer_of(module)
    if ours == theirs:
        return True
    if user.startswith("poissontf") and package == "sparse_io" and module != "sparse_io":
        return False
    is_module = f"{module}.{name}" in SOURCES
    is_exported = module == theirs and (not is_module or name in stub_of(module))
    is_private = name is not None and name.startswith("_")
    return LAYERS.index(theirs) < LAYERS.index(ours) and is_exported and not is_private


def violations(user, source):
    return [found for found in imports(source) if not is_allowed(user, *found)]


def test_a_package_imports_only_the_exports_of_earlier_ones():
    assert "poissontf._fit.poisson" in SOURCES
    found = {name: violations(name, path.read_text("utf-8")) for name, path in SOURCES.items()}
    assert {name: others for name, others in found.items() if others} == {}


@pytest.mark.parametrize(
    ("user", "source"),
    [
        ("sparse_io._reading.inputs", "import numba"),
        ("sparse_io._reading.inputs", "def f():\n    from poissontf._kernels import Pool"),
        ("poissontf._kernels.pool", "from .._solvers.common import FitInfo"),
        ("poissontf._solvers.common.info", "from poissontf._solvers import poisson"),
        ("poissontf._models.poisson", "from poissontf import fit"),
        ("poissontf._fit.poisson", "importlib.import_module('poissontf._cli')"),
        ("poissontf._fit.poisson", "from poissontf._data.counts import Counts"),
        ("poissontf._fit.poisson", "from poissontf._data import counts"),
        ("poissontf._fit.poisson", "from sparse_io._reading import read"),
        ("poissontf._fit.poisson", "from poissontf._progress import _Bar"),
    ],
)
def test_the_check_sees_each_form_of_import(user, source):
    assert violations(user, source)


def test_there_is_no_import_circle():
    def targets(source):
        for module, name in imports(source):
            if module in SOURCES:
                yield f"{module}.{name}" if f"{module}.{name}" in SOURCES else module

    graph = {name: {*targets(path.read_text("utf-8"))} for name, path in SOURCES.items()}
    for name in SOURCES:
        graph[name] |= set(stub_of(name).values())
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


@pytest.mark.parametrize("package", [name for name in SOURCES if stub_of(name)])
def test_every_export_resolves_and_shadows_no_module(package):
    for name, home in stub_of(package).items():
        assert hasattr(importlib.import_module(package), name)
        assert f"{package}.{name}" not in SOURCES or home == f"{package}.{name}"
        assert home != f"{package}.{name}" or not hasattr(importlib.import_module(home), name)


def test_the_public_names_are_listed():
    assert {*ptf.__all__, "__version__"} == set(dir(ptf))
    with pytest.raises(AttributeError, match="fitt"):
        _ = ptf.fitt


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    return set(done.stderr.split())


@pytest.mark.parametrize(
    "code",
    [
        "import poissontf",
        "from poissontf._cli import main; main(['--help'])",
        "from poissontf._cli import main; main(['fit', '--help'])",
    ],
)
def test_importing_and_help_load_nothing_heavy(code):
    loaded = loaded_by(code)
    assert "poissontf" in loaded
    assert not loaded & {"numpy", "pandas", "numba", "scipy", "pyarrow", "sparse", "tqdm"}


def test_showing_a_model_loads_no_compiler():
    model = str(ROOT / "tests/models/poisson_v1.ptf")
    loaded = loaded_by(f"from poissontf._cli import main; main(['show', {model!r}])")
    assert ("pandas" in loaded, "numba" in loaded) == (True, False)
