import json
from collections import Counter

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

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
        json.dumps({"Records": ROWS}),
        json.dumps({"meta": {"who": 1}, "tags": [{"a": 1}], "log": ROWS, "next": None}, indent=1),
        json.dumps({"took": 3, "hits": {"hits": ROWS}}),
        json.dumps([{"results": ROWS[:1]}, {"results": []}, {"results": ROWS[1:]}]),
        json.dumps({"results": []}) + json.dumps({"results": ROWS}),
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


AUTHOR = "authorships.author.name"
NAMES = st.sampled_from(["al", "Zoë", '},{"year":', "a;b"])
WORKS = st.lists(st.tuples(st.integers(2020, 2022), st.lists(NAMES, min_size=1)), min_size=1)


def work(year, names):
    authors = [{"year": 0, "author": {"name": name}} for name in names]
    return {"year": year, "authorships": [*authors, {"author": None}]}


@given(st.lists(WORKS, min_size=1, max_size=3), st.sampled_from([None, 2]))
def test_pages_in_a_folder_give_each_author_of_each_work(tmp_path_factory, cells, pages, indent):
    folder = tmp_path_factory.mktemp("pages")
    for number, works in enumerate([*pages, []]):
        page = {
            "meta": {"page": number},
            "results": [work(*each) for each in works],
            "group_by": [],
        }
        (folder / f"{number}.json").write_text(json.dumps(page, indent=indent))
    expected = Counter((name, year) for works in pages for year, names in works for name in names)
    assert cells(read(folder, [AUTHOR, "year"], split=AUTHOR)) == expected


@pytest.mark.parametrize("indent", [None, 1])
def test_a_page_that_is_longer_than_any_line_may_be(save, cells, indent):
    content = json.dumps({"Records": [*ROWS * 10_000, {"who": "cy"}], "more": False}, indent=indent)
    line = content[: content.index('"cy"')].count("\n") or 1
    with pytest.raises(InvalidDataError, match=f"empty in 1 of 40,001 rows.*line {line} of"):
        read(save(content), MODES, max_line=1000)
    with pytest.raises(InvalidDataError, match="cut short"):
        read(save(content[:-20]), MODES)


def test_a_single_work_is_no_page(save, cells):
    path = save(json.dumps(work(2020, ["al", "bo"])))
    assert cells(read(path, [AUTHOR, "year"], split=AUTHOR)) == {("al", 2020): 1, ("bo", 2020): 1}
    with pytest.raises(InvalidDataError, match=f'split="{AUTHOR}"'):
        read(path, [AUTHOR, "year"])


def test_a_path_through_two_lists(save, cells):
    path = save('{"n": 1, "a": [{"b": [{"c": "x"}, {"c": ["y", "z"]}]}, 7, {"b": {"c": "x"}}]}')
    assert cells(read(path, ["a.b.c", "n"], split="a.b.c")) == {
        ("x", 1): 2,
        ("y", 1): 1,
        ("z", 1): 1,
    }


def test_two_columns_of_one_list_are_reported(save):
    columns = [AUTHOR, "authorships.year"]
    with pytest.warns(DataWarning, match="both come from the list 'authorships'"):
        read(save(json.dumps(work(2020, ["al", "bo"]))), columns, split=columns)


def test_a_key_that_one_file_lacks_is_empty_there(save):
    paths = save('{"Records": [{"who": "cy"}]}', "a.json"), save(LINES, "b.json")
    assert read(paths, MODES, missing="keep").values.sum() == 5
    with pytest.raises(InvalidDataError, match="no column 'port'"):
        read(paths, ["who", "port"], missing="keep")


def test_a_page_without_its_array(save):
    with pytest.raises(InvalidDataError, match=r"Line 2 .* without the array 'results'"):
        read(save(json.dumps({"results": ROWS}) + '\n{"error": "Too many requests"}'), MODES)
