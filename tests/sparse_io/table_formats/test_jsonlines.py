import json

import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

ROWS = [{"who": "Zoë", "to": {"port": 80}}, {"to": {"port": 22}, "who": "al"}] * 2
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)
MODES = ["who", "to.port"]


@pytest.mark.parametrize(
    "content",
    [
        LINES,
        LINES.rstrip(),
        LINES.replace("\n", "\r\n\r\n"),
        LINES.encode("utf-16"),
        json.dumps(ROWS, ensure_ascii=False).encode("utf-8-sig"),
        json.dumps(ROWS, indent=2),
        LINES.replace("80", '"80"', 1),
    ],
)
def test_ways_of_saving_give_the_clean_tensor(save, cells, content):
    assert cells(read(save(content, "log"), MODES)) == {("Zoë", 80): 2, ("al", 22): 2}


def test_numbers_stay_as_typed(save):
    typed = [str(2**64), str(2**64 + 1), "1.1", "1.10"]
    path = save("".join(f'{{"a": {number}, "b": true}}\n' for number in typed))
    X = read(path, ["a", "b"])
    assert (sorted(X.labels[0]), X.labels[1].tolist()) == (sorted(typed), [True])


def test_a_key_that_first_comes_late_is_found(save, cells):
    path = save('{"a": "x"}\n' * 20_000 + '{"a": "y", "b": "z"}\n')
    with pytest.raises(InvalidDataError, match=r"'b' is empty in 20,000 of 20,001 rows.*line 1 "):
        read(path, ["a", "b"])
    assert read(path, ["a", "b"], missing="keep").shape == (2, 2)


def test_lists_are_split_on_request(save, cells):
    path = save('{"a": "x", "to": ["p;q", "r"], "n": 1.500}\n{"a": "x", "to": "r", "n": 1}\n')
    assert cells(read(path, ["a", "to"], "n", split="to")) == {("x", "p;q"): 1.5, ("x", "r"): 2.5}


def test_zeeks_times_need_no_guess(save, cells):
    path = save('{"ts": 86400.5, "uid": "C1", "id.orig_h": "10.0.0.1"}\n')
    assert cells(read(path, ["id.orig_h", "ts:day"])) == {
        ("10.0.0.1", pd.Timestamp("1970-01-02")): 1
    }


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"who": "al", "to', "Line 5 .* not valid JSON"),
        ('{"who": al}\n' + LINES, "Line 5 .* not valid JSON"),
        ("17\n", "Line 5 .* not a JSON object"),
        ('{"who": ' + "[" * 100_000, "Line 5 .* nested too deeply"),
        ('{"who": {"id": 1}, "to": {"port": 1}}', "nested values.*line 5 of"),
        ('{"who": null, "to": {"port": 1}}', "'who' is empty.*line 5 of"),
    ],
    ids=["cut", "unquoted", "number", "deep", "nested", "null"],
)
def test_errors_name_the_line(save, line, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(LINES + line), MODES)


def test_an_array_that_is_cut_between_objects(save):
    with pytest.raises(InvalidDataError, match="array that is not closed"):
        read(save(json.dumps(ROWS)[:-1]), MODES)


def test_a_file_in_a_code_page(save, cells):
    path = save(json.dumps(ROWS, ensure_ascii=False).encode("cp1252"))
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert cells(read(path, MODES)) == {("Zoë", 80): 2, ("al", 22): 2}


def test_a_mistyped_key(save):
    with pytest.raises(InvalidDataError, match=r"Did you mean 'to\.port'"):
        read(save(LINES), ["who", "to.prot"])
