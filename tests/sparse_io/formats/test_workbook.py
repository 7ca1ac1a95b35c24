import datetime as dt

import openpyxl
import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

MODES = ["who", "when:day"]
ROWS = [
    ["Who ", "When", "n"],
    ["007", dt.datetime(2020, 4, 3, 9, 30), 1.125],
    [7, dt.date(2020, 4, 4), 2],
]
CELLS = {("007", pd.Timestamp("2020-04-03")): 1.125, ("7", pd.Timestamp("2020-04-04")): 2}


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "log.xlsx")
        return tmp_path / "log.xlsx"

    return workbook


def test_the_sheet_with_the_columns_is_read_with_its_types(workbook, cells):
    path = workbook(notes=[["Read", "me"], ["first", "please"]], log=ROWS)
    assert cells(read(path, MODES, "n")) == CELLS


def test_titles_margins_blanks_and_a_total_are_left_out(workbook, cells):
    rows = [["Visits in April"], [], *ROWS[:2], [], ROWS[2], ["Total", None, 3.125]]
    with pytest.warns(DataWarning) as notes:
        assert cells(read(workbook(log=[[None, *row] for row in rows]), MODES, "n")) == CELLS
    assert "row 7 of sheet 'log'" in str(notes[0].message)
    assert "1 line above the header" in str(notes[1].message)


def test_sheets_with_the_same_columns_must_be_named(workbook):
    path = workbook(april=ROWS, may=ROWS[:2])
    with pytest.raises(InvalidDataError, match=r"'april', 'may'.*sheet="):
        read(path, MODES)
    with pytest.raises(InvalidDataError, match="Did you mean 'april'"):
        read(path, MODES, sheet="apirl")
    assert read(path, MODES, "n", sheet="may").values.tolist() == [1.125]
    assert read(path, MODES, "n", sheet=["april", "may"]).values.tolist() == [2.25, 2]


@pytest.mark.parametrize("cell", [None, "#N/A", "=A2"], ids=["blank", "error", "never computed"])
def test_a_cell_without_a_value_names_its_row(workbook, cell):
    with pytest.raises(InvalidDataError, match=r"'who' is empty.*row 4 of sheet 'log'"):
        read(workbook(log=[*ROWS, [cell, dt.date(2020, 4, 5), 1]]), MODES)


def test_dates_typed_as_text_among_real_ones(workbook, cells):
    X = read(workbook(log=[*ROWS, ["007", "13/04/2020", 4]]), MODES, "n")
    assert cells(X) == CELLS | {("007", pd.Timestamp("2020-04-13")): 4}


def test_a_decimal_comma_in_text_leaves_the_real_numbers_alone(workbook):
    path = workbook(log=[*ROWS, ["8", dt.date(2020, 4, 5), "2,5"]])
    assert read(path, MODES, "n").values.tolist() == [1.125, 2, 2.5]
