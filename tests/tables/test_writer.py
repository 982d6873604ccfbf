import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.errors import InputError
from optdesign.files.tables import read_table, write_table

FORMULAS = ["=A1", "+A1", "-A1", "@SUM(A1)", "'=A1"]
LEVELS = [*FORMULAS, "+", "-", "-1", "01", "NA", "<b>", 'a "b", c; d', "two\nlines", "é", "#REF!"]
formats = pytest.mark.parametrize("suffix", [".csv", ".tsv", ".XLSX"])


@formats
def test_levels_round_trip(tmp_path, suffix):
    frame = pd.DataFrame({"=lot": LEVELS, "x": -np.arange(len(LEVELS)) / 3})
    write_table(frame, tmp_path / f"t{suffix}")
    assert read_table(tmp_path / f"t{suffix}", text=["=lot"]).equals(frame)


@formats
@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_floats_round_trip(tmp_path_factory, suffix, values):
    file = tmp_path_factory.getbasetemp() / f"floats{suffix}"
    values = [*values, 0.1 + 0.2, 1.234]
    write_table(pd.DataFrame({"x": values}), file)
    assert list(read_table(file)["x"]) == values


@formats
def test_missing_values_round_trip(tmp_path, suffix):
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [np.nan, 3.0], "lot": ["a", np.nan]})
    write_table(frame, tmp_path / f"t{suffix}")
    assert read_table(tmp_path / f"t{suffix}").equals(frame)


def test_csv_has_no_formulas(tmp_path):
    write_table(pd.DataFrame({"=h": FORMULAS, "x": -1.5}), tmp_path / "t.csv")
    rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))
    assert rows == [["'=h", "x"], *(["'" + level, "-1.5"] for level in FORMULAS)]


def test_xlsx_has_no_formulas(tmp_path):
    write_table(pd.DataFrame({"=h": FORMULAS, "x": -1.5}), tmp_path / "t.xlsx")
    text, numbers = openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in text] == [(v, "s") for v in ["=h", *FORMULAS]]
    assert {(cell.value, cell.data_type) for cell in numbers[1:]} == {(-1.5, "n")}


def test_excel_can_tell_that_a_csv_is_unicode(tmp_path):
    write_table(pd.DataFrame({"lot": ["é"]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == "lot\r\né\r\n".encode("utf-8-sig")


@pytest.mark.parametrize(
    ("frame", "name", "message"),
    [
        (pd.DataFrame({"x": [1]}), "t.xls", "end the name with"),
        (pd.DataFrame({"x": ["a\x07"]}), "t.xlsx", "Row 2, column 'x'.*control character"),
        ({"x": [1]}, "t.csv", "Expected a DataFrame"),
    ],
)
def test_refusals_write_nothing(tmp_path, frame, name, message):
    with pytest.raises(InputError, match=message):
        write_table(frame, tmp_path / name)
    assert not list(tmp_path.iterdir())


@formats
def test_long_tables_of_long_cells_round_trip(tmp_path, suffix):
    rng = np.random.default_rng(0)
    notes = [f"é{i}" + "x" * size for i, size in enumerate(rng.integers(0, 400, 1200))]
    frame = pd.DataFrame({"note": notes, "x": rng.normal(size=1200)})
    write_table(frame, tmp_path / f"t{suffix}")
    assert read_table(tmp_path / f"t{suffix}").equals(frame)
