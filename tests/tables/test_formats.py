"""Workbooks and Parquet, against files that openpyxl, pyarrow and pandas write and read."""

import datetime
import decimal
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

import jaxpen as jp

ROWS = [["name", "Load", "stress"], ["nörd", 100.5, 25], ["007", "80", 2.25]]
CLEAN = {"name": ["nörd", "007"], "load": [100.5, 80], "stress": [25, 2.25]}


def read(path, **options):
    columns = jp.read_table(path, ["load", "stress"], **options)
    return {name: values.tolist() for name, values in columns.items()}


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "cases.xlsx")
        return tmp_path / "cases.xlsx"

    return save


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as source:
        parts = {name: source.read(name) for name in source.namelist()}
    assert any(old in part for part in parts.values())
    with zipfile.ZipFile(path, "w") as target:
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return path


@pytest.mark.parametrize(
    "rows",
    [
        ROWS,
        [["Load"], ["by site, in 2020"], [], *ROWS],
        [[], *([None, None, *row] for row in ROWS)],
        [ROWS[0], [None, "kN", "MPa"], ROWS[1], [], ROWS[0], ROWS[2]],
    ],
)
def test_layouts_of_a_sheet(workbook, rows):
    assert read(workbook(notes=[["Read me"]], cases=rows)) == CLEAN


def test_sheets_by_name(workbook):
    path = workbook(old=[ROWS[0], ["x", 1, 2]], new=ROWS)
    assert read(path, sheet="New") == CLEAN
    with pytest.raises(ValueError, match=r"'old', 'new' all hold cases.*--sheet"):
        read(path)
    with pytest.raises(ValueError, match=r"no sheet 'newer'. The sheets are: 'old', 'new'"):
        read(path, sheet="newer")


def test_a_formula_needs_its_stored_value(workbook):
    path = workbook(cases=[*ROWS[:2], ["007", "=40*2", 2.25]])
    with pytest.raises(ValueError, match="sheet 'cases', cell B3 holds a formula"):
        read(path)
    stored = zipfile.ZipFile(path).read("xl/worksheets/sheet1.xml")
    empty = b"<v />" if b"<v />" in stored else b"<v></v>" if b"<v></v>" in stored else b"<v/>"
    assert read(rewritten(path, empty, b"<v>80</v>")) == CLEAN


def test_a_wrong_stated_size_cuts_nothing_off(workbook):
    assert read(rewritten(workbook(cases=ROWS), b'ref="A1:C3"', b'ref="A1:A1"')) == CLEAN


@pytest.mark.parametrize("value", [None, True, "#DIV/0!", datetime.date(2020, 1, 2)])
def test_a_cell_that_is_no_number(workbook, value):
    with pytest.raises(ValueError, match="sheet 'cases', row 4, column 'load'"):
        read(workbook(cases=[*ROWS, ["x", value, 1]]))


def test_damaged_files(workbook, tmp_path):
    with pytest.raises(ValueError, match="damaged"):
        read(rewritten(workbook(cases=ROWS), b"</sheetData>", b"</sheet"))
    pd.DataFrame(CLEAN).to_parquet(path := tmp_path / "cases.parquet")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="Parquet file cannot be read"):
        read(path)


def test_parquet(tmp_path):
    path = tmp_path / "cases.parquet"
    pd.DataFrame(CLEAN, [5, 2]).astype({"name": "category"}).to_parquet(path)
    assert read(path) == CLEAN
    typed = {"name": ["a", None], " LOAD": ["1,5", "2"], "stress": [decimal.Decimal("2.5")] * 2}
    parquet.write_table(pa.table(typed), path)
    assert read(path) == {"name": ["a", None], "load": [1.5, 2], "stress": [2.5, 2.5]}
    parquet.write_table(pa.table({"load": [1, None]}), path)
    with pytest.raises(ValueError, match="row 2, column 'load': the cell is empty"):
        read(path)


def test_results_keep_their_text_and_digits(tmp_path):
    names, loads = ["=1+1", "007", "#N/A", None], [0.1 + 0.2, 1 / 3, 1e-300, 2.0]
    problem = jp.Problem(lambda x, a: (x - a["load"]) ** 2)
    study = jp.sweep(problem, 0.0, {"load": 1.0}, table={"name": names, "load": loads})
    study.to_excel(tmp_path / "out.xlsx", sheet="done")
    cells = list(openpyxl.load_workbook(tmp_path / "out.xlsx")["done"].iter_rows(min_row=2))
    assert [row[0].value for row in cells] == names
    assert [row[0].data_type for row in cells[:3]] == ["s"] * 3
    assert [row[1].value for row in cells] == loads
    study.to_parquet(tmp_path / "out.parquet")
    back = parquet.read_table(tmp_path / "out.parquet").to_pydict()
    assert (back["name"], back["load"], back["success"]) == (names, loads, [True] * 4)
    np.testing.assert_array_equal(back["x"], study.solution.x)


def test_a_missing_extra_says_how_to_install_it(workbook, monkeypatch):
    path = workbook(cases=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install openpyxl.*\[excel\]"):
        read(path)
