"""Text files as people save them give the clean file's table, or an error that says why not."""

import contextlib
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.errors import InputError
from optdesign.tables import cells as table_grid
from optdesign.tables import layout as table_layout
from optdesign.tables.reader import read_table

CLEAN = "dose,lot\n0.5,München\n-12,b\n1500.25,b\n"
TABLE = {"dose": [0.5, -12.0, 1500.25], "lot": ["München", "b", "b"]}
SAME = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'dose,lot\n"0,5",München\n-12,b\n"1500,25",b',
    "grouped by commas": CLEAN.replace("1500.25", '"1,500.25"'),
    "grouped by points": "dose;lot\n0,5;München\n-12;b\n1.500,25;b",
    "grouped by spaces": CLEAN.replace("1500", "1\u202f500"),
    "typographic minus": CLEAN.replace("-", "−"),
    "spaces": CLEAN.replace(",", " , "),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "empty rows": CLEAN.replace("\n", "\n\n , \n"),
    "empty columns": "," + CLEAN.replace("\n", ",,\n,"),
    "title": "Doses, second try\n\n" + CLEAN,
    "title with a semicolon": "Doses; second try\n" + CLEAN,
    "export details": "Exported,today\nOperator,AB\n\n" + CLEAN,
    "title with commas above semicolons": "Doses, lots\n\n" + CLEAN.replace(",", ";"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "write.csv": '"","dose","lot"\n"1",0.5,"München"\n"2",-12,"b"\n"7",1500.25,"b"\n',
    "write.table": '"dose" "lot"\n"1" 0.5 "München"\n"2" -12 "b"\n"7" 1500.25 "b"\n',
    "write.table with tabs": "dose\tlot\n1\t0.5\tMünchen\n2\t-12\tb\n3\t1500.25\tb\n",
    "pandas index": "Unnamed: 0,dose,lot\n0,0.5,München\n1,-12,b\n2,1500.25,b\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "table.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(file, **options).to_dict("list")

    return read


@pytest.mark.parametrize("columns", [None, ["dose", "lot"]])
@pytest.mark.parametrize("kind", SAME)
def test_gives_the_same_table(read, kind, columns):
    assert read(SAME[kind], columns=columns) == TABLE


@pytest.mark.parametrize(
    ("header", "columns", "names"),
    [
        (" DOSE ,Lot", ["dose"], ["dose", "Lot"]),
        ("X,x", ["x", "X"], ["X", "x"]),
        ("X,x", ["x"], ["X", "x"]),
        ("dose..mg.,X2nd", ["dose (mg)", "2nd"], ["dose (mg)", "2nd"]),
        ("Log dose,Θ1", ["log.dose", "θ1"], ["log.dose", "θ1"]),
    ],
)
def test_headers_take_the_expected_spelling(read, header, columns, names):
    assert list(read(f"{header}\n1,2\n", columns=columns)) == names


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("x\n0,5\n1,5\n", {}, [0.5, 1.5]),
        ("x,y\n1.234,1\n", {}, [1.234]),
        ("x;y\n1,234;0,5\n", {}, [1.234]),
        ("x;y\n1.234;0,5\n", {}, [1234]),
        ('x,y\n"1,234",0.5\n', {}, [1234]),
        ("x;y\n1,234;1\n", {"decimal": ","}, [1.234]),
        ("x;y\n1,234;1\n", {"decimal": "."}, [1234]),
        ("x\n1E-3\n+.5\n", {}, [0.001, 0.5]),
        ("X\n01\nNA\n", {"text": "x"}, ["01", "NA"]),
        ("x\n1_1\n1_2\n", {}, ["1_1", "1_2"]),
        ("x\nNa\nK\nNone\n", {}, ["Na", "K", "None"]),
        ("x\n+\n-\n", {}, ["+", "-"]),
        ("x\nAA\nAa\naa\n", {}, ["AA", "Aa", "aa"]),
        ("x\nA1\nB2\n12\n", {}, ["A1", "B2", "12"]),
        ("x,note\n1,a;b\n2,c;d\n", {}, [1, 2]),
        ("x\nТест\n".encode("cp1251"), {"encoding": "cp1251"}, ["Тест"]),
        ("x\né\n".encode("utf-8-sig"), {"encoding": "cp1252"}, ["é"]),
        ("Größe\n\nx;y\n1\xa0500;2\n".encode("cp1252"), {}, [1500]),
        ("x,note\n1,café\n".encode("cp1252"), {"columns": ["x"]}, [1]),
    ],
)
def test_values(read, content, options, values):
    assert read(content, **options)["x"] == values


def test_missing_values_are_nan(read):
    table = read("lot,y\n\nb,NA\n,2\nNA,\na,n/a\nc\nd,3\n")
    np.testing.assert_equal(table["y"], [np.nan, 2, np.nan, np.nan, np.nan, 3])
    assert list(pd.isna(table["lot"])) == [False, True, True, False, False, False]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Title\n\nx,y\n1,2\n\n3,4O\n5,6\n", {}, r"row 6, column 'y': '4O' is not a finite"),
        ("x\n1O\n2O\n30\n", {}, "row 2, column 'x'"),
        ("x\n1\n10²\n", {}, "row 3, column 'x'"),
        ("x\n1\ninf\n", {}, "row 3, column 'x'"),
        ("x\n1\n1e999\n", {}, "row 3, column 'x'"),
        ("x,y\nmg,s\n1,2\n", {}, "row 2, column 'x'.*units"),
        ("x,y\n#REF!,1\n", {}, "row 2, column 'x'.*spreadsheet error"),
        ("x;y\n2;1\n1,234;1\n", {}, "row 3, column 'x'.*1234 or 1.234.*decimal="),
        ("x;y\n1.234;1\n", {}, "row 2, column 'x'.*decimal="),
        ('x,y\n1.234,"1,2"\n', {}, "row 2, column 'x'.*decimal="),
        ("x;y\n0,5;1\n1.5;1\n2,5;1\n", {}, "row 3, column 'x'.*one mark"),
        ("x,y\n1,0,5\n2,0,5\n", {}, "row 2, column 3.*no column name"),
        (CLEAN.encode("cp1252"), {}, "row 2, column 'lot'.*encoding="),
        ("µg\n1\n".encode("cp1252"), {}, "row 1, column 1.*encoding="),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "row 2: the text is not valid utf-8"),
        (CLEAN, {"encoding": "latin-99"}, "latin-99"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"sheet": "a"}, "no sheets"),
        (CLEAN, {"columns": ["doses"]}, "no column 'doses'.*Did you mean 'dose'"),
        ("Dose,DOSE\n1,2\n", {"columns": ["dose"]}, "could both be 'dose'"),
        ("x,x\n1,2\n", {}, "both called 'x'"),
        ("x,y\n1,\n", {"allow_missing": False}, "row 2, column 'y'.*missing"),
        ("id,y\na,1\nb,2\nTotal,3\n", {}, "row 4, column 1.*summary"),
        ("arm\ntreated\nTreated\n", {}, "row 3, column 'arm'.*another spelling"),
        ('x,y\n1,"a\n2,b\n', {}, "row 2: a quotation mark"),
        ("1,2\n3,4\n", {}, "row 1: the table starts with numbers"),
        ("x,y\n", {}, "no rows"),
        ("", {}, "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + b"x" * 50, {}, "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "old xls"),
        ("," * 2000 + "x\n", {}, "more than 2,000 columns"),
    ],
)
def test_errors_name_the_cause_and_the_place(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("module", "limit", "message"),
    [
        (table_layout, "MAX_BYTES", "larger than"),
        (table_grid, "MAX_ROWS", "more than 2 rows"),
        (table_grid, "MAX_CELLS", "more than 2 cells"),
    ],
)
def test_limits(read, monkeypatch, module, limit, message):
    monkeypatch.setattr(module, limit, 2)
    with pytest.raises(InputError, match=message):
        read(CLEAN)


@pytest.mark.parametrize("name", ["missing.csv", ""])
def test_unreadable_path(tmp_path, name):
    with pytest.raises(InputError, match="Cannot read"):
        read_table(tmp_path / name)


def test_a_fault_deep_in_a_long_file_is_found(read):
    rows = [f"{i},{i / 8}" for i in range(3000)]
    assert read("\n".join(["x,y", *rows]))["y"] == list(np.arange(3000) / 8)
    rows[2500] = "1,1..5"
    with pytest.raises(InputError, match="row 2502, column 'y'"):
        read("\n".join(["x,y", *rows]))


CELLS = st.sampled_from(
    [*'xXwn01-%" é\0', "", "weight", "count", "run", "0.5", "0,5", "1,234", "NA", "1e999", "50%"]
)
TABLES = st.builds(
    lambda rows, separator, encoding: "\n".join(map(separator.join, rows)).encode(encoding),
    st.lists(st.lists(CELLS, max_size=4), max_size=5),
    st.sampled_from(",;\t "),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(TABLES | st.binary(max_size=40), st.sampled_from([None, ["x"]]))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, content, names):
    file = tmp_path_factory.getbasetemp() / "any.csv"
    file.write_bytes(content)
    with contextlib.suppress(InputError):
        table = read_table(file, columns=names)
        assert len(table) > 0
        assert set(names or ()) <= set(table.columns)
    with contextlib.suppress(InputError):
        assert od.Design.read(file, factors=names).weights.sum() == pytest.approx(1)
