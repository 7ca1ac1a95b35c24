from decimal import Decimal

import pandas as pd
import pytest

from sparse_io import InvalidDataError, SparseTensor, from_events, read, write
from sparse_io._reading.side_tables import column_numbers, read_table


def counts(save, typed, **options):
    rows = "".join(f"{row};x;{number}\n" for row, number in enumerate(typed))
    return read(save("a;b;n\n" + rows), ["a", "b"], "n", **options).values.tolist()


@pytest.mark.parametrize(
    "typed",
    [
        ["1234", "0.5"],
        ["1,234", "0.5"],
        ["1.234", "0,5"],
        ["1 234", "0,50"],
        ["1\u202f234,0", ",5"],
        ["1'234", "5e-1"],
        ["1,234E3", "0,5"],
    ],
)
def test_the_column_shows_its_decimal_mark(save, typed):
    assert counts(save, typed) == [1234, 0.5]


def test_a_comma_that_may_be_either_is_not_guessed(save):
    with pytest.raises(InvalidDataError, match=r"ambiguous: in '1,234'.*decimal="):
        counts(save, ["1,234", "7"])
    assert counts(save, ["1,234", "7"], decimal=",") == [1.234, 7]
    assert counts(save, ["1,234", "7"], decimal=".") == [1234, 7]


def test_a_number_under_the_other_mark_is_an_error(save):
    with pytest.raises(InvalidDataError, match=r"'2\.5' at line 4"):
        counts(save, ["0,5", "1,5", "2.5"])


def test_a_point_that_may_be_either_is_not_guessed(save):
    typed = ["1.200", "3", "14.500"]
    with pytest.raises(InvalidDataError, match=r"ambiguous: in '1\.200' the point.*decimal="):
        counts(save, typed)
    assert counts(save, typed, decimal=",") == [1200, 3, 14500]
    assert counts(save, typed, decimal=".") == [1.2, 3, 14.5]
    assert counts(save, ["1.200", "0.125"]) == [1.2, 0.125]


@pytest.mark.parametrize("modes", [None, ["a", "count:log2"]], ids=["cells", "binned"])
def test_nor_is_it_in_a_list_of_cells_or_a_binned_number(save, modes):
    with pytest.raises(InvalidDataError, match=r"ambiguous: in '1\.234'"):
        read(save("a,b,count\nx,y,1.234\n"), modes)


@pytest.mark.parametrize("number", [1.125, Decimal("1.125")])
def test_a_typed_number_among_text_is_not_ambiguous(number):
    df = pd.DataFrame({"a": [0, 1], "b": 0, "n": [number, "3"]})
    assert from_events(df, ["a", "b"], "n").values.tolist() == [1.125, 3]


def test_json_implies_the_mark_of_its_numbers_but_not_of_its_strings(save):
    path = save('{"a": "x", "n": 1.200, "list": [1.200], "text": "1.200"}', "log.jsonl")
    assert read(path, ["a", "list:1"], "n", split="list").values.tolist() == [1.2]
    with pytest.raises(InvalidDataError, match="ambiguous"):
        read(path, ["a", "n"], "text")


@pytest.mark.parametrize("name", ["x.csv", "x.tsv"])
def test_what_is_written_is_never_ambiguous(tmp_path, name):
    path = tmp_path / name
    write(SparseTensor([[0, 0], [1, 1]], [1.125, 3], (2, 2)), path)
    assert read(path).values.tolist() == [1.125, 3]
    assert read(path, ["mode0", "mode1"], "count").values.tolist() == [1.125, 3]


def test_a_table_of_exposures_follows_the_same_rule(save):
    table = read_table(save('{"site": "a", "size": 1.200}', "sizes.jsonl"))
    assert column_numbers(table.iloc[:, 1], "sizes.jsonl").tolist() == [1.2]
    table = read_table(save("site;size\na;1.200\n"))
    with pytest.raises(InvalidDataError, match=r"sizes\.csv are ambiguous.*as 1200"):
        column_numbers(table.iloc[:, 1], "sizes.csv")
