"""The table of formats is all that reading, writing and the commands know of a format."""

import importlib
import sys

import numpy as np
import pytest

from poissontf._cli import main
from sparse_io import InvalidDataError, read, write
from sparse_io._formats import table
from sparse_io._formats.table import FORMATS, Format

GRID = """
import numpy as np
from sparse_io._files import create_file, numbered_lines
from sparse_io._tensor import as_tensor

def read_grid(source):
    return as_tensor(np.loadtxt([line for _, line in numbered_lines(source, 2)]))

def write_grid(tensor, path, format):
    with create_file(path) as file:
        np.savetxt(file, tensor.to_dense(), header="GRID", comments="")
"""
ARROWS = """
import pandas as pd
from sparse_io._files import numbered_lines
from sparse_io._tables import FrameTable

def open_arrows(source, wanted):
    rows = [line.decode().split(" -> ") for _, line in numbered_lines(source)]
    return [FrameTable(pd.DataFrame(rows, columns=["tail", "head"]))]
"""


@pytest.fixture
def add_format(tmp_path, monkeypatch):
    """Give the package one more module, and the table one more entry, until the test ends."""
    added = []

    def add_format(package, code, entry):
        (tmp_path / "code").mkdir()
        (tmp_path / f"code/{entry.name}.py").write_text(code)
        folders = importlib.import_module(package).__path__
        monkeypatch.setattr(f"{package}.__path__", [*folders, str(tmp_path / "code")])
        FORMATS.append(entry)
        added.append((entry, f"{package}.{entry.name}"))

    yield add_format
    for entry, module in added:
        FORMATS.remove(entry)
        sys.modules.pop(module, None)


def test_a_format_of_tensors_is_one_module_and_one_entry(add_format, tmp_path):
    matrix, path = np.array([[1, 0, 2.5], [0, 3, 0]]), tmp_path / "x.grid.gz"
    with pytest.raises(InvalidDataError, match="which format to write"):
        write(matrix, path)
    entry = Format("grid", "grid:read_grid", "grid:write_grid", text_start=b"GRID")
    add_format("sparse_io._tensor_formats", GRID, entry)

    write(matrix, path)
    unnamed = path.rename(tmp_path / "download")
    np.testing.assert_array_equal(read(unnamed).to_dense(), matrix)
    assert main(["convert", str(unnamed), str(tmp_path / "copy"), "--to", "grid"]) == 0
    assert (tmp_path / "copy").read_text().startswith("GRID")


def test_a_format_of_events_is_one_module_and_one_entry(add_format, save, cells):
    entry = Format("arrows", "arrows:open_arrows", holds_events=True, extensions=("arr",))
    add_format("sparse_io._table_formats", ARROWS, entry)
    paths = save("a -> b\nc -> b\n", "log.arr"), save("tail,head\na,b\n")
    assert cells(read(paths, ["tail", "head"])) == {("a", "b"): 2, ("c", "b"): 1}


@pytest.mark.parametrize("entry", FORMATS, ids=lambda entry: entry.name)
def test_each_entry_names_functions_that_exist(entry):
    for name in filter(None, [entry.reader, entry.writer]):
        assert callable(table._function(name, entry.holds_events))


def test_no_extension_has_two_formats():
    words = [word for entry in FORMATS for word in (entry.name, *entry.extensions)]
    assert len(words) == len(set(words))
