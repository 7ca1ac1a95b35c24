"""Each layer imports only from those listed before it, and the light parts stay light."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

import poissontf as ptf

ROOT = Path(__file__).resolve().parents[1]
LAYERS = [
    "sparse_io._core",
    "sparse_io._system",
    "sparse_io._columns",
    "sparse_io._events",
    "sparse_io._formats",
    "sparse_io._files",
    "sparse_io.__init__",
    "poissontf._arrays",
    "poissontf._checks",
    "poissontf._optional",
    "poissontf._kernels",
    "poissontf._solvers.__init__",
    "poissontf._solvers.common",
    "poissontf._solvers.poisson",
    "poissontf._solvers.cp",
    "poissontf._solvers.ggn",
    "poissontf._solvers.tucker",
    "poissontf._backends",
    "poissontf._analysis",
    "poissontf._plots",
    "poissontf._models",
    "poissontf.losses",
    "poissontf._calls",
    "poissontf._api",
    "poissontf.diagnostics",
    "poissontf.features",
    "poissontf.datasets",
    "poissontf._report",
    "poissontf.__init__",
    "poissontf._cli",
    "poissontf.__main__",
]
SOURCES = sorted(p for name in ("sparse_io", "poissontf") for p in (ROOT / name).rglob("*.py"))


def exists(module):
    path = ROOT.joinpath(*module.split("."))
    return path.is_dir() or path.with_suffix(".py").is_file()


def layer_of(module):
    if ROOT.joinpath(*module.split(".")).is_dir():
        module += ".__init__"
    for position, layer in enumerate(LAYERS):
        if f"{module}.".startswith(f"{layer}."):
            return position
    pytest.fail(f"{module} is in no layer: add it to LAYERS")


def imported_modules(source, module):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            for alias in node.names:
                yield f"{base}.{alias.name}" if exists(f"{base}.{alias.name}") else base
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield from (arg.value for arg in node.args[:1] if isinstance(arg, ast.Constant))


def violations(source, module):
    found = []
    for other in imported_modules(source, module):
        package = other.partition(".")[0]
        if package in ("sparse_io", "poissontf"):
            if layer_of(other) > layer_of(module):
                found.append(other)
        elif package in ("tests", "benchmarks") or (
            package == "numba" and module.startswith("sparse_io")
        ):
            found.append(other)
    return found


def test_no_module_imports_from_a_later_layer():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    assert "poissontf._api.poisson" in modules
    found = {name: violations(path.read_text("utf-8"), name) for name, path in modules.items()}
    assert {name: others for name, others in found.items() if others} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("sparse_io._core.tensor", "import numba"),
        ("sparse_io._core.tensor", "def f():\n    from poissontf._kernels import views"),
        ("poissontf._kernels.views", "from .._solvers.common import info"),
        ("poissontf._solvers.common.info", "from poissontf._solvers import poisson"),
        ("poissontf._models.poisson", "from poissontf import fit"),
        ("poissontf._api.poisson", "importlib.import_module('poissontf._cli')"),
    ],
)
def test_the_check_sees_each_form_of_import(module, source):
    assert violations(source, module)


def test_every_export_resolves_and_shadows_no_module():
    for name in ptf.__all__:
        assert getattr(ptf, name).__name__.endswith(name)
        assert name in ("datasets", "diagnostics", "losses") or not exists(f"poissontf.{name}")
    assert set(ptf.__all__) <= set(dir(ptf))
    with pytest.raises(AttributeError, match="fitt"):
        _ = ptf.fitt


@pytest.mark.parametrize(
    "code",
    [
        "import poissontf",
        "from poissontf._cli import main; main(['--help'])",
        "from poissontf._cli import main; main(['fit', '--help'])",
    ],
)
def test_importing_and_help_load_nothing_heavy(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules, file=sys.stderr)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0
    loaded = set(done.stderr.split())
    assert "poissontf" in loaded
    assert not loaded & {"numpy", "pandas", "numba", "scipy", "pyarrow", "sparse", "tqdm"}
