"""The flags that choose and count rows."""

import json
from pathlib import Path

import pytest

FIT = "fit mail.csv --json --rank 1 --modes sender time:day"


@pytest.mark.parametrize(
    ("flags", "total"),
    [
        ("--count n --where sender==ann", 8),
        ("--count n --where sender==ann --where n>2|n<0", 6),
        ("--distinct receiver", 3),
        ("--distinct", 2),
    ],
)
def test_where_and_distinct(run, flags, total):
    assert json.loads(run(f"{FIT} {flags}").out)["total"] == total


def test_they_can_be_in_a_config_file(run):
    settings = "where = \"sender == 'ann'\"", "distinct = true", 'date_format = {time = "%Y-%m-%d"}'
    Path("c.toml").write_text("\n".join(settings))
    assert json.loads(run(f"{FIT} --config c.toml").out)["total"] == 1


def test_a_bad_condition_is_refused_before_any_file_is_opened(run):
    outcome = run("fit absent.csv --rank 1 --modes a b --where a==")
    assert outcome.status == 2
    assert "--where needs a value" in outcome.err


def test_the_cures_for_two_columns_of_dates_lead_to_a_fit(run):
    Path("two.csv").write_text("a,b\n03/04/2020,03/04/2020\n")
    line = "fit two.csv --rank 1 --modes a:day b:day"
    for cure in "--date-format a=dayfirst", "--date-format b=monthfirst":
        assert cure in run(line).err
        line += f" {cure}"
    assert "2020-03-04" in run(line).out
    assert "or COL=FORMAT for each" in run(f"{line} --date-format dayfirst").err
