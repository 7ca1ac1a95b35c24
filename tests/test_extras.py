"""An install without the optional packages fits a model, and names the command for each of them."""

import json
import subprocess
import sys

PROGRAM = """
import json, sys
for name in "matplotlib dask distributed sklearn tensorly pyttb xarray polars".split():
    sys.modules[name] = None
import poissontf as ptf

model = ptf.fit([[1, 2], [3, 4]], 1)
said = {}
for call in sys.argv[1:]:
    try:
        eval(call)
    except ImportError as error:
        said[call] = str(error).partition("Install it with: ")[2]
print(json.dumps(said))
"""
COMMANDS = {
    "model.plot()": "pip install 'poissontf[plot]'",
    "ptf.fit([[1, 2], [3, 4]], 1, client=object())": "pip install 'poissontf[dask]'",
    "ptf.features.PoissonCP": "pip install 'poissontf[sklearn]'",
    "model.to_tensorly()": "pip install tensorly",
    "model.to_pyttb()": "pip install pyttb",
    "model.to_xarray()": "pip install xarray",
}


def test_a_missing_package_names_the_command_that_installs_it():
    ran = subprocess.run([sys.executable, "-c", PROGRAM, *COMMANDS], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert json.loads(ran.stdout) == COMMANDS
