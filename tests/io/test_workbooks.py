"""Workbooks as Excel, LibreOffice and programs save them."""

import re
import shutil
import zipfile
from datetime import date, time, timedelta
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from oslrjax._io.reading import read_cohort
from oslrjax._util.errors import InputError


def test_old_excel_format():
    path = Path(__file__).with_name("simulated.xls")
    cohort = read_cohort(path)
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([1.234, 12], [True, False])
    assert read_cohort(path, start="first", end="last").time.tolist() == [29, 366]
    with pytest.raises(InputError, match=re.escape("rows 4 ('#DIV/0!')")):
        read_cohort(path, time="broken")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_sheets(tmp_path):
    header = ["time", "event"]
    path = workbook(tmp_path / "a.xlsx", Old=[header, [1, 1]], New=[header, [2, 0]])
    with pytest.raises(InputError, match=r"'Old', 'New'.*sheet="):
        read_cohort(path)
    with pytest.raises(InputError, match="no sheet 'Newer'"):
        read_cohort(path, sheet="Newer")
    cohort = read_cohort(path, sheet="new")
    assert cohort.time.tolist() == [2]
    assert "sheet 'New'" in cohort.description


def test_a_sheet_of_prose_is_passed_over(tmp_path):
    path = workbook(tmp_path / "a.xlsx", About=[["Simulated"]], Data=[["time", "event"], [2, 0]])
    cohort = read_cohort(path)
    assert cohort.time.tolist() == [2]
    assert "'About'" in cohort.notes[0]


def test_stored_numbers_beside_typed_decimal_commas(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["time", "event"], [1.234, True], ["2,5", False]])
    assert read_cohort(path).time.tolist() == [1.234, 2.5]


def test_workbook_that_understates_its_range(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["time", "event"], [1, 1], [2, 0]])
    understated = rewritten(path, lambda xml: xml.replace(b"A1:B3", b"A1:B2"))
    assert read_cohort(understated).time.tolist() == [1, 2]


def rewritten(path, change):
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(new := path.with_stem("new"), "w") as copy:
        for name in old.namelist():
            copy.writestr(name, change(old.read(name)))
    return new


def with_formulas(path, results, **options):
    """Three patients, whose status is a formula. XlsxWriter saves 0 unless it is given a result."""
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "status", "dead", "seen"])
        for row, result in enumerate(results, 1):
            sheet.write_row(row, 0, [row, None, row % 2])
            sheet.write_formula(row, 1, f"=C{row + 1}", None, result)
            sheet.write_datetime(row, 3, date(2020, 1, row), book.add_format({"num_format": 14}))
    return path


def test_formulas_that_were_never_calculated(tmp_path):
    rows = [["time", "status", "dead"], [1, "=C2", 1], [2, "=C3", 0], [3, "=C4", 1]]
    zeros = with_formulas(tmp_path / "a.xlsx", [0, 0, 0])
    for path in (zeros, workbook(tmp_path / "b.xlsx", Data=rows)):
        for options in (
            {"event": "status"},
            {"event": "status", "missing": "drop"},
            {"event": "dead", "time": "status"},
            {"event": "dead", "where": "status!=1"},
        ):
            with pytest.raises(InputError, match="never calculated"):
                read_cohort(path, **options)
        assert read_cohort(path, event="dead").event.tolist() == [1, 0, 1]


def test_formulas_with_results(tmp_path):
    given = with_formulas(tmp_path / "a.xlsx", [1, 0, 1])
    assert read_cohort(given, event="status").event.tolist() == [1, 0, 1]
    zeros = with_formulas(tmp_path / "b.xlsx", [0, 0, 0])
    saved_again = rewritten(zeros, lambda xml: xml.replace(b' fullCalcOnLoad="1"', b""))
    assert read_cohort(saved_again, event="status").event.tolist() == [0, 0, 0]


@pytest.mark.parametrize("error", ["#DIV/0!", "#REF!", "#NAME?"])
def test_an_error_is_not_censoring(error, tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["time", "event"], [1, 1], [2, error]])
    with pytest.raises(InputError, match=re.escape(f"no result in row 3 ('{error}')")):
        read_cohort(path, event_value=1)


def test_dates_from_1904_and_strict_workbooks(tmp_path):
    def strict(xml):
        xml = re.sub(
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
            xml,
        )
        return re.sub(rb"><v>4383(\d)</v>", rb' t="d"><v>2020-01-0\1</v>', xml)

    from_1904 = with_formulas(tmp_path / "a.xlsx", [1, 0, 1], date_1904=True)
    for path in (from_1904, rewritten(with_formulas(tmp_path / "b.xlsx", [1, 0, 1]), strict)):
        assert read_cohort(path, event="status", where="seen=2020-01-02").time.tolist() == [2]


@pytest.mark.parametrize("heading", ["time", "time (hours)", "Time [minutes]"])
def test_durations_as_excel_stores_what_is_typed(heading, tmp_path):
    rows = [[heading, "event"], [timedelta(hours=36), 1], [time(5, 30), 0]]
    cohort = read_cohort(workbook(tmp_path / "a.xlsx", Data=rows), to_unit="hours")
    assert cohort.time == pytest.approx([36, 5.5])


def test_a_time_of_day_is_no_follow_up(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Data=[["time", "event"], [time(10, 30), 1]])
    with pytest.raises(InputError, match="10:30"):
        read_cohort(path)


def test_merged_cells(tmp_path):
    frame = pd.DataFrame({"arm": list("AABB"), "id": range(4), "time": [1, 1, 3, 4], "event": 1})
    frame.set_index(["arm", "id"]).to_excel(path := tmp_path / "a.xlsx")
    assert read_cohort(path, arm_value="B").time.tolist() == [3, 4]
    frame.set_index(["time", "id"]).to_excel(path)
    with pytest.raises(InputError, match="merged"):
        read_cohort(path, arm_value="A")


def test_a_header_of_two_rows(tmp_path):
    rows = [["time", "Outcome"], [None, "event", "cause"], [5, 1, "a"], [6, 0, "b"]]
    book = openpyxl.load_workbook(path := workbook(tmp_path / "a.xlsx", Data=rows))
    book["Data"].merge_cells("A1:A2")
    book["Data"].merge_cells("B1:C1")
    book.save(path)
    assert read_cohort(path).time.tolist() == [5, 6]


def test_opendocument(tmp_path):
    """LibreOffice 7.4 saved these three simulated patients."""
    shutil.copy(Path(__file__).with_name("simulated.ods"), path := tmp_path / "a.ods")
    cohort = read_cohort(path, arm_value="A", where="start>=2020-01-01")
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([15, 30], [0, 1])
    with pytest.raises(InputError, match="#DIV/0!"):
        read_cohort(path, time="ratio", arm_value="A")
    spanned = b'<table:table-cell table:number-rows-spanned="2" '
    with pytest.raises(InputError, match="merged"):
        read_cohort(rewritten(path, lambda xml: xml.replace(b"<table:table-cell ", spanned, 1)))


def test_binary_workbook_with_a_hidden_sheet():
    path = Path(__file__).with_name("simulated.xlsb")
    cohort = read_cohort(path)
    assert (cohort.time.tolist(), cohort.event.tolist()) == ([1.5, 12], [1, 0])
    assert read_cohort(path, where="seen>2020-01-31").time.tolist() == [12]
    assert read_cohort(path, sheet="old").time.tolist() == [9]


def test_a_sheet_of_uncalculated_formulas_is_not_passed_over(tmp_path):
    header = ["time", "event"]
    sheets = {"Raw": [header, [30, 1]], "Final": [header, ["=Raw!A2/30", "=Raw!B2"]]}
    with pytest.raises(InputError, match="several sheets"):
        read_cohort(workbook(tmp_path / "a.xlsx", **sheets))
