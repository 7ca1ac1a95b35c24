import json
from pathlib import Path

import pytest

import poissontf as ptf
from poissontf._models.base import state_of

CONFIG = """\
modes = ["sender", "receiver", "time:day"]
count = "n"
shared = ["sender", "receiver"]
start = 2024-01-01
min-count = { sender = 1 }
json = true

[fit]
files = ["../ma*.csv"]
rank = 2
seed = 7
output = "m.ptf"
"""


@pytest.fixture
def config(run):
    Path("job").mkdir()
    Path("job/job.toml").write_text(CONFIG)
    return Path("job/job.toml")


def test_a_file_gives_every_option_with_paths_from_its_own_folder(run, config):
    status, out, _ = run(f"fit --config {config}")
    assert (status, json.loads(out)["shape"], json.loads(out)["total"]) == (0, [5, 5, 3], 12)
    assert state_of(ptf.load("job/m.ptf")).training.options["seed"] == 7
    assert json.loads(run(f"inspect mail.csv --config {config}").out)["tensor"]["total"] == 12


def test_flags_win_even_with_their_default_values(run, config):
    Path("other.csv").write_text("sender,receiver,time,n\na,b,2024-02-02,5\n")
    status, out, _ = run(f"fit other.csv --config={config} --seed 0 --rank 1 --no-json -o n.ptf")
    model = ptf.load("n.ptf")
    assert (status, model.weights.tolist(), state_of(model).training.options["seed"]) == (0, [5], 0)
    assert out.startswith("sender")
    assert not Path("job/m.ptf").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed =", "sead =", "unknown option 'sead' in [fit]. Did you mean 'seed'?"),
        ("[fit]", "[fitt]", "Did you mean 'fit'?"),
        ("rank = 2", "rank = 2.5", "rank must be an integer"),
        ("rank = 2", "", "--rank"),
        ("seed = 7", "seed = [7]", "seed must be text or a number"),
        ("seed = 7", 'missing = "skip"', "missing must be one of"),
        ("json = true", 'json = "no"', "json must be true or false"),
        ("seed = 7", "seed = ", "line 11"),
        ("ma*", "none*", "none*.csv: No such file"),
        ('"m.ptf"', '"job.toml"', "also an input"),
    ],
)
def test_a_bad_file_is_one_message(run, config, old, new, message):
    config.write_text(CONFIG.replace(old, new))
    status, out, err = run(f"fit --config {config}")
    assert (status, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_editors_save_it(run, config, encoding):
    config.write_text(CONFIG.replace("m.ptf", "modèle.ptf"), encoding)
    assert run(f"fit --config {config}").status == 0
    assert Path("job/modèle.ptf").exists()
