import contextlib
import datetime
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.errors import InputError
from optdesign.tables.cells import MAX_WORKBOOK_BYTES
from optdesign.tables.reader import read_table

ROWS = [["dose", "lot"], [1.234, "a"], [12, "b"]]
TABLE = {"dose": [1.234, 12.0], "lot": ["a", "b"]}


def save(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": ROWS},
        {"data": [["Title"], [], *([None, *row] for row in ROWS)]},
        {"data": [ROWS[0], [1.234, " a ", None, "a remark"], ["12", "b"]]},
        {"notes": [["About"], ["Made in May"]], "empty": [], "data": ROWS},
    ],
)
def test_finds_the_table(tmp_path, sheets):
    assert read_table(save(tmp_path, **sheets)).to_dict("list") == TABLE


def test_stored_numbers_have_no_decimal_mark(tmp_path):
    file = save(tmp_path, data=[["x"], [1.234], ["0,5"]])
    assert list(read_table(file)["x"]) == [1.234, 0.5]
    assert list(read_table(file, decimal=",")["x"]) == [1.234, 0.5]
    assert list(read_table(file, text=["x"])["x"]) == ["1.234", "0,5"]


def test_several_tables_need_a_choice(tmp_path):
    file = save(tmp_path, first=[["x"], [1]], second=ROWS)
    with pytest.raises(InputError, match=r"'first', 'second'.*sheet="):
        read_table(file)
    for options in ({"sheet": "Second"}, {"sheet": 1}, {"columns": ["dose"]}):
        assert read_table(file, **options).to_dict("list") == TABLE
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read_table(file, sheet="secnd")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=A2*2", "formula without a value"),
        ("#DIV/0!", "spreadsheet error"),
        (datetime.datetime(2024, 5, 1), "'2024-05-01' is not a finite number"),
    ],
)
def test_faulty_cells_are_named(tmp_path, cell, message):
    with pytest.raises(InputError, match=f"row 4, column 'dose'.*{message}"):
        read_table(save(tmp_path, data=[*ROWS, [cell, "c"]]))


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path):
    file = save(tmp_path, data=ROWS)
    with (
        zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("padding.xml", "w") as member,
    ):
        for _ in range(101):
            member.write(bytes(MAX_WORKBOOK_BYTES // 100))
    with pytest.raises(InputError, match="unpacks to 101 MB"):
        read_table(file)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0, 1), st.binary(max_size=8))
def test_a_damaged_workbook_gives_its_table_or_an_input_error(tmp_path_factory, where, damage):
    file = save(tmp_path_factory.getbasetemp(), data=ROWS)
    data = file.read_bytes()
    start = 4 + int(where * (len(data) - 4))
    file.write_bytes(data[:start] + damage + data[start + 4 :])
    with contextlib.suppress(InputError):
        assert read_table(file).to_dict("list") == TABLE
