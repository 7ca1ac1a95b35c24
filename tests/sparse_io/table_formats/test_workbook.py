import datetime as dt
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest

from sparse_io import DataWarning, InvalidDataError, read

SHEET = "xl/worksheets/sheet2.xml"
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


@pytest.mark.parametrize("cell", [None, "#N/A"], ids=["blank", "error"])
def test_a_cell_without_a_value_names_its_row(workbook, cell):
    with pytest.raises(InvalidDataError, match=r"'who' is empty.*row 4 of sheet 'log'"):
        read(workbook(log=[*ROWS, [cell, dt.date(2020, 4, 5), 1]]), MODES)


def test_dates_typed_as_text_among_real_ones(workbook, cells):
    X = read(workbook(log=[*ROWS, ["007", "13/04/2020", 4]]), MODES, "n")
    assert cells(X) == CELLS | {("007", pd.Timestamp("2020-04-13")): 4}


def test_a_decimal_comma_in_text_leaves_the_real_numbers_alone(workbook):
    path = workbook(log=[*ROWS, ["8", dt.date(2020, 4, 5), "2,5"]])
    assert read(path, MODES, "n").values.tolist() == [1.125, 2, 2.5]


def edited(path, member, change):
    """The workbook with one of its parts changed, as other programs write it."""
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in dict.fromkeys([*old.namelist(), member]):
            text = old.read(name).decode() if name in old.namelist() else ""
            new.writestr(name, change(text) if name == member else text)
    return path


def with_shared_text(path, text):
    """The workbook in which each cell that said SHARED refers to this text instead."""
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    part = f'<Override PartName="/xl/texts.xml" ContentType="{kind}"/>'
    edited(path, "[Content_Types].xml", lambda xml: xml.replace("<Override", part + "<Override", 1))
    edited(path, "xl/texts.xml", lambda _: f'<sst xmlns="{space}"><si><t>{text}</t></si></sst>')
    inline = 't="inlineStr"><is><t>SHARED</t></is>'
    return edited(path, SHEET, lambda xml: xml.replace(inline, 't="s"><v>0</v>'))


def saved_as(path, attribute, value):
    formula = r'<c (r="\w+")><f>([^<]*)</f><v ?(/>|></v>)'
    cell = rf"<c \1 {attribute}><f>\2</f><v>{value}</v>"
    return edited(path, SHEET, lambda xml: re.sub(formula, cell, xml))


def test_a_row_of_formulas_without_values_does_not_vanish(workbook, cells):
    rows = [["u", "v"], ["a", "b"], ["=A2", "=B2"], ["c", "d"]]
    for save in (lambda path: path), (lambda path: saved_as(path, "", 0)):
        with pytest.raises(InvalidDataError, match=r"formula at row 3 .*no saved value"):
            read(save(workbook(log=rows)), ["u", "v"])
    assert cells(read(saved_as(workbook(log=rows), 't="str"', "z"), ["u", "v"]))["z", "z"] == 1
    assert read(saved_as(workbook(log=rows), 't="str"', ""), ["u", "v"]).nnz == 2


def test_formulas_without_values_do_no_harm_where_they_are_not_read(workbook):
    rows = [["u", "v", "size", "twice"], ["a", "b", 0, "=2*C2"], ["c", "d", 2, "=2*C3"]]
    with pytest.warns(DataWarning, match="row of totals"):
        X = read(workbook(log=[*rows, ["Total", None, "=SUM(C2:C3)"]]), ["u", "v"], "size")
    assert X.values.tolist() == [2]


def test_a_row_of_errors_does_not_vanish(workbook):
    with pytest.raises(InvalidDataError, match=r"'u' is empty in 1 of 2 rows.*row 2 "):
        read(workbook(log=[["u", "v"], ["#REF!", "#N/A"], ["a", "b"]]), ["u", "v"])


@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(
    ("stored", "label"),
    [("a_x000D_b", "a\rb"), ("a_x005F_x000D_", "a_x000D_"), ("_xD83D__xDE00_", "\U0001f600")],
)
def test_escapes(workbook, is_shared, stored, label):
    path = workbook(log=[["u", "v"], ["SHARED" if is_shared else stored, "b"]])
    assert read(with_shared_text(path, stored), ["u", "v"]).labels[0].tolist() == [label]


def test_a_long_shared_text_is_held_once(workbook, peak_bytes):
    path = with_shared_text(workbook(log=[["u", "v"], *[["SHARED", "b"]] * 3000]), "x" * 10**5)
    X, peak = peak_bytes(lambda: read(path, ["u", "v"]))
    assert X.values.tolist() == [3000]
    assert peak < 3000 * 10**5 / 5


def test_serial_dates_count_from_the_workbooks_own_origin(workbook):
    path = workbook(log=[["u", "t"], ["a", 42472]])
    assert read(path, ["u", "t:day"], date_format="excel").labels[1][0].year == 2016
    edited(
        path,
        "xl/workbook.xml",
        lambda xml: xml.replace("<workbookPr ", '<workbookPr date1904="1" '),
    )
    X = read(path, ["u", "t:day"], date_format="excel")
    assert X.labels[1].tolist() == [pd.Timestamp("2020-04-13")]


def test_a_list_of_cells_on_several_sheets_is_not_cut_to_the_first(workbook):
    path = workbook(
        april=[["a", "b", "count"], ["x", "y", 2]], may=[["c", "b", "count"], ["x", "y", 3]]
    )
    with pytest.raises(InvalidDataError, match=r"'april', 'may'.*sheet="):
        read(path)


@pytest.mark.parametrize(
    ("member", "text", "kind"),
    [
        ("xl/workbook.bin", "", "binary workbook"),
        (
            "xl/workbook.xml",
            '<workbook xmlns="http://purl.oclc.org/ooxml/spreadsheetml/main"/>',
            "Strict",
        ),
    ],
)
def test_other_kinds_of_workbook_are_not_called_damaged(workbook, member, text, kind):
    with pytest.raises(InvalidDataError, match=f"{kind}.*Save it as"):
        read(edited(workbook(log=ROWS), member, lambda _: text), MODES)
