"""CITATION.cff goes with the package."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_it_has_the_name_and_version_of_the_package():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    cited = dict(re.findall(r"(?m)^([\w-]+): (.+)$", (ROOT / "CITATION.cff").read_text("utf-8")))
    assert (cited["title"], cited["version"]) == (project["name"], project["version"])
