"""From the bytes of a CSV or TSV file to its cells: encoding, separator and quotes."""

from __future__ import annotations

import array
import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator, MutableSequence

import numpy as np

from optdesign._util.advice import Advice, AdvisedError
from optdesign.errors import InputError
from optdesign.tables.cells import SAMPLE_ROWS, Sheet, check_size, stack
from optdesign.tables.numbers import is_number

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,"
_MARK = "\ufdd0"  # stands for the quotes of a cell; Unicode keeps it for such internal uses
_SAMPLE_CHARACTERS = 500_000
_DECLARED_SEPARATOR = re.compile(r'"?sep=([^\w"\r\n])"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_AS_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}

CODE_PAGE = Advice("Or name its code page, as in {} for Western Windows.", "encoding", "cp1252")


def read_text(data: bytes, source: str, encoding: str | None) -> Sheet:
    """Return the cells of a delimited text file."""
    text, guessed = _decode(data, source, encoding)
    if "\0" in text:
        raise InputError(
            f"{source}, row {_line(text, text.index(chr(0)))}: the file holds a NUL character, so "
            "it is damaged or is not text. Save the table as CSV UTF-8 or xlsx."
        )
    check_size(source, max(text.count("\n"), text.count("\r")) - 1, 1)
    # Ctrl-Z ends files from old instruments; a code fence ends a table pasted from Markdown.
    text = text.lstrip("\ufeff").rstrip("\x1a\r\n ").removesuffix("\n```")
    if declared := _DECLARED_SEPARATOR.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text[:_SAMPLE_CHARACTERS], source)
    if _header_omits_row_names(text[:_SAMPLE_CHARACTERS], separator):
        text = '""' + separator + text
    lengths, marks = array.array("l"), 0
    if not text.startswith('"'):  # a file that quotes its headings quotes any text
        edge = re.escape(separator) + r"\r\n"
        needless = rf'"(?<![^{edge}]")([^"{edge}]+)"(?![^{edge}])'
        text, marks = re.subn(needless, _MARK + r"\1", text)
    cells, marked = stack(_records(text, separator, source, lengths), source), None
    if marks:
        marked = np.strings.startswith(cells, _MARK)
        cells = np.strings.strip(np.strings.replace(cells, _MARK, ""))
    return Sheet(source, cells, separator, None, guessed, np.array(lengths), marked)


def _decode(data: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether some of its letters are a guess."""
    known = _evident_encoding(data) or encoding
    if known is None:
        with contextlib.suppress(UnicodeDecodeError):
            return data.decode("utf-8"), False
        # Bytes that are not UTF-8 are shown as Western Windows letters, until one of them matters.
        return data.decode("utf-8", "surrogateescape").translate(_AS_WESTERN), True
    try:
        if data.startswith(codecs.BOM_UTF8):
            known = "utf-8"
        return data.decode(known).encode().decode(), False
    except UnicodeDecodeError as error:
        row = _line(data[: error.start].decode(known, "replace"), error.start)
        raise AdvisedError(
            f"{source}, row {row}: the text is not valid {known}. Save the file as CSV UTF-8.",
            CODE_PAGE,
        ) from None
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{source} cannot be read in the encoding {known!r}. "
            "Usual encodings are 'utf-8', 'cp1252', 'cp1251', 'gbk' and 'shift_jis'."
        ) from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    # Digits and separators in UTF-16 have a zero in every other byte.
    even, odd = data[:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _line(text: str, position: int) -> int:
    return max(text.count("\n", 0, position), text.count("\r", 0, position)) + 1


def _records(
    text: str, separator: str, source: str, lengths: MutableSequence[int]
) -> Iterator[list[str]]:
    """Yield the cells of each row, and note their number in `lengths`."""
    # A StringIO would take four bytes for every character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")
    try:
        for record in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True):
            lengths.append(len(record))
            yield record
    except csv.Error as error:
        raise InputError(
            f"{source}, row {len(lengths) + 1}: a quotation mark is unmatched or a cell is too "
            f"long ({error}). Put quotes around the whole cell, and write a quote inside it "
            'as "".'
        ) from None


def _sample(text: str, separator: str) -> list[list[str]]:
    """Return the first rows that are not blank, forgiving faults that a full read reports."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows = []
    with contextlib.suppress(csv.Error):
        for row in itertools.islice(reader, SAMPLE_ROWS):
            if any(row):
                rows.append([cell.strip() for cell in row])
    return rows


def _find_separator(text: str, source: str) -> str:
    if not any(mark in text for mark in _SEPARATORS):
        from_r = re.match(r'"[^"\n]*"( "|\r?\n"[^"\n]*" )', text)
        return " " if from_r or source.lower().endswith((".txt", ".dat")) else ","
    return min(_SEPARATORS, key=lambda separator: _misfit(_sample(text, separator), separator))


def _misfit(rows: list[list[str]], separator: str) -> tuple[int, int]:
    """Rank a separator: the right one leaves the fewest others in cells, decimal commas aside."""
    others = set(_SEPARATORS) - {separator}
    unsplit = sum(
        any(not others.isdisjoint(cell) and not is_number(cell) for cell in row) for row in rows
    )
    split = [row for row in rows if len(row) > 1]
    splits_a_header = any(not any(map(is_number, row)) for row in split)
    return unsplit, -len(split) if splits_a_header else 0


def _header_omits_row_names(text: str, separator: str) -> bool:
    """Recognise R's write.table, whose header is one cell shorter than its rows."""
    header, *rows = _sample(text, separator)[: SAMPLE_ROWS // 2] or [[]]
    if not rows or any(len(row) != len(header) + 1 or not row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    if len(set(names)) < len(names) or not any(map(is_number, names[:1] + rows[0])):
        return False
    quoted = all(line.startswith('"') for line in text.splitlines()[:2])
    # Between commas, an unquoted decimal comma would also add a cell to every row.
    return quoted or (separator != "," and names == [str(i + 1) for i in range(len(names))])
