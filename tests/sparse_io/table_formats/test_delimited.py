import numpy as np
import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

MODES = ["who", "what"]
CLEAN = "who,what,n\nZoë,tea,2\nal,jam,1\nZoë,tea,0.5\n"
CELLS = {("Zoë", "tea"): 2.5, ("al", "jam"): 1}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.rstrip(),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", "\n \n", ",\n")),
        *(CLEAN.replace(",", separator) for separator in ";\t|"),
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32")),
        "sep=:\n" + CLEAN.replace(",", ":"),
        CLEAN.replace("who,what", ' WHO ,"What"'),
        CLEAN.replace("tea", '"tea"'),
        CLEAN + "\x1a",
    ],
)
def test_ways_of_saving_give_the_clean_tensor(save, cells, content):
    assert cells(read(save(content), MODES, "n")) == CELLS


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("Report\n\n" + CLEAN, "Skipped 1 line above the header"),
        ("From: 2020-01-01\nTo: 2020-01-31\n\n" + CLEAN, "Skipped 2 lines above"),
        (CLEAN.replace("n\n", "n\n---,----,--\n"), "line 2 of .* as a rule"),
        (CLEAN + "Total,-,3.5\n", "line 5 of .* as a row of totals"),
        (CLEAN + "Who,What,N\n", "Skipped 1 row.*repeating the header"),
        (CLEAN + "who,what,n\n", "Skipped 1 row.*repeating the header"),
        (CLEAN.encode("cp1252"), "Windows-1252 was assumed for 2 fields"),
        (CLEAN.replace(",jam", ', "jam" '), "spaces around 1 field"),
    ],
)
def test_repairs_are_reported(save, cells, content, note):
    with pytest.warns(DataWarning, match=note):
        assert cells(read(save(content), MODES, "n")) == CELLS


def test_an_event_whose_labels_are_the_column_names_is_counted(save, cells):
    assert cells(read(save("who,what,size\nwho,what,1\n"), MODES)) == {("who", "what"): 1}


@pytest.mark.parametrize(
    ("typed", "labels"),
    [
        (["NA", "null", "007", "7", "1.10", "1.1"], ["007", "1.1", "1.10", "7", "NA", "null"]),
        (["10", "007", "7"], ["007", "7", "10"]),
        (["10", "-9"], [-9, 10]),
        (["1.5", "0.25"], [0.25, 1.5]),
        (["True", "False"], [False, True]),
        ([str(2**70 + 1), str(2**70)], [str(2**70), str(2**70 + 1)]),
        (['"a,b"', '"c""d"', '"e\nf"'], ["a,b", 'c"d', "e\nf"]),
    ],
)
def test_labels_are_as_typed(save, typed, labels):
    path = save("who,what\n" + "".join(f"{label},x\n" for label in typed))
    assert read(path, MODES).labels[0].tolist() == labels


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (",tea,1\n,,1\n", "'who' is empty in 2 of 5 rows.*line 5 of.*missing=.drop"),
        ('\n,,\n"a\nb",tea,1\nal,tea,-1\n', "negative.*line 9 of"),
        ('al,tea,"1,5"\n', "'1,5' at line 5 of.*as 1234 or 0.5"),
        ("al,tea,3 kg\n", "'3 kg' at line 5 of.*without units"),
        ("al\n", "Line 5 .* 1 field, but the header has 3.*'what' is absent"),
        ("al,tea,jam,1\n", "Line 5 .* 4 fields.*put quotes"),
        ('al,tea,"1\nal,jam,1\n', "Line 5 .* quote that is not closed"),
        ('al,tea,"1', "Line 5 .* quote that is not closed"),
    ],
)
def test_errors_name_the_line(save, rows, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(CLEAN + rows), MODES, "n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ('""\n', "no header row"),
        ("who,what", "no rows"),
        ("al,tea\nbo,jam\n", "no column 'who'.*The columns are 'al', 'tea'"),
    ],
)
def test_files_without_a_table(save, content, message):
    with pytest.raises(InvalidDataError, match=message):
        read(save(content), MODES)


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_short_line_in_a_code_page_gives_only_the_error(save):
    with pytest.raises(InvalidDataError, match=r"Line 5 .*'Créé'"):
        read(save((CLEAN + "Créé\n").encode("cp1252")), MODES)


def test_lone_quotes_that_enclose_whole_rows_are_refused(save):
    path = save('who,what\nal,"a\nbo,tea\ncy,b"\n')
    with pytest.raises(InvalidDataError, match=r"each look like a row.*line 2 of.*quotes=False"):
        read(path, MODES)
    assert read(path, MODES, quotes=False).nnz == 3
    with pytest.warns(DataWarning, match=r"first: line 2 of.*each look like a row"):
        assert read(save('who,what\n"al","a\nbo,tea\ncy,b"\n'), MODES).nnz == 1


def test_an_impossible_date_names_its_line(save):
    with pytest.raises(InvalidDataError, match=r"1 of 2 rows.*'07/32/1998' at line 3.*bad_dates"):
        read(save("who,t\nal,07/31/1998\nal,07/32/1998\n"), ["who", "t:day"])


@pytest.fixture(scope="module")
def long_log():
    """Several batches, with new labels in each, and dates that do not show their order."""
    rng = np.random.default_rng(0)
    rows = np.arange(700_000)
    days = np.array([f"{day:02}/04/2020" for day in range(1, 13)])
    df = pd.DataFrame({"who": rng.integers(0, 1 + rows // 5000), "t": rng.choice(days, rows.size)})
    return df, "who,t\n" + "\n".join(df.who.astype(str) + "," + df.t) + "\n"


def test_a_long_log_whose_last_line_shows_the_order_of_dates(save, cells, long_log):
    df, text = long_log
    times = pd.to_datetime(df.t, format="%d/%m/%Y")
    expected = df.groupby([df.who, times]).size().to_dict() | {(0, pd.Timestamp("2020-04-13")): 1}
    assert cells(read(save(text + " \n0,13/04/2020\n"), ["who", "t:day"])) == expected


def test_a_bad_row_in_a_late_batch_names_its_line(save, long_log):
    with pytest.raises(InvalidDataError, match=r"1 of 700,001 rows.*line 700003 of"):
        read(save(long_log[1] + ",\n,01/04/2020\n"), ["who", "t"])


def test_nul_bytes_deep_in_a_file_are_not_part_of_a_label(save):
    path = save("who,what\n" + "al,tea\n" * 400 + "\0\0\0al,tea\n")
    with pytest.raises(InvalidDataError, match="NUL bytes at line 402"):
        read(path, MODES)


def test_joined_files_whose_columns_change_places(save):
    with pytest.raises(InvalidDataError, match="another order from line 5 of"):
        read(save(CLEAN + "What,Who,N\njam,bo,1\n"), MODES)


def test_quotes_that_enclose_nothing(save, cells):
    path = save('who\twhat\nal\t"Rolling in\nbo\t"tea"\n', "dump.tsv")
    with pytest.raises(InvalidDataError, match="quotes=False"):
        read(path, MODES)
    assert cells(read(path, MODES, quotes=False)) == {("al", '"Rolling in'): 1, ("bo", '"tea"'): 1}


def test_saved_row_numbers_are_no_mode(save):
    with pytest.warns(DataWarning, match="left out as row numbers"):
        assert read(save(",a,b,count\n0,x,p,2\n1,y,q,3\n")).shape == (2, 2)


def test_a_count_that_is_not_available_can_be_dropped(save, cells):
    with pytest.warns(DataWarning, match="Dropped 1 of 4 rows"):
        assert cells(read(save(CLEAN + "al,tea,NA\n"), MODES, "n", missing="drop")) == CELLS


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("04/13/2020;1", "03/04/2020;1", r"b\.csv are ambiguous: in '03/04/2020'.*monthfirst"),
        ("04/13/2020;1\nal;03.04.2020;1", "04/14/2020;1", r"a\.csv .*in '03.04.2020'"),
        ("2020-04-13;0,5", "2020-04-13;1.250", r"b\.csv are ambiguous: in '1\.250'.*decimal="),
    ],
)
def test_one_files_format_is_not_assumed_for_another(save, first, second, message, step):
    paths = save(f"who;t;n\nal;{first}", "a.csv"), save(f"who;t;n\nbo;{second}", "b.csv")
    with pytest.raises(InvalidDataError, match=message):
        read(paths[::step], ["who", "t:day"], "n")
    assert read(paths[::step], ["who", "t:day"], "n", date_format="monthfirst", decimal=",").nnz > 1


def test_separators_that_each_show_the_order_are_read_together(save):
    X = read(save("who,t\nal,13/04/2020\nal,14.04.2020\nal,12.04.2020\n"), ["who", "t:day"])
    assert X.labels[1].day.tolist() == [12, 13, 14]


def test_labels_in_a_column_without_a_name_are_not_left_out(save):
    with pytest.raises(InvalidDataError, match=r"Column 1 .*no name.*'north'"):
        read(save(",a,b,count\nnorth,x,p,2\nsouth,x,p,3\n"))


def test_a_number_with_and_without_a_point_is_reported(save):
    with pytest.warns(DataWarning, match=r"'80' and '80\.0'"):
        read(save("who,what\nal,80\nal,80.0\n"), MODES)
