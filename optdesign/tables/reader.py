"""The one reader of tables: designs, candidates, scenarios and pilot data."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from optdesign.tables.atomic import FilePath
from optdesign.tables.columns import Columns
from optdesign.tables.layout import read_layout
from optdesign.tables.options import TableOptions, as_names


def read_table(
    path: FilePath,
    *,
    columns: Sequence[str] | None = None,
    text: Collection[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    allow_missing: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx table as people save it.

    The encoding, the separator and the decimal mark are detected. A title, empty rows and a
    column of row names are left out. What cannot be told from the file is never guessed.

    Parameters
    ----------
    path : str or path-like
        The file. Its format is told from its content.
    columns : sequence of str, optional
        The columns that must be there. Headers match them whatever their letter case and
        spaces, and take their spelling. Other columns are kept, as text if they are not all
        numbers, and never stop the reading.
    text : collection of str, optional
        Columns that stay text, for levels such as ``01`` or ``NA``.
    encoding : str, optional
        The code page of a text file that is not Unicode, such as ``"cp1252"``.
    decimal : {".", ","}, optional
        The decimal mark, for a file in which ``1,234`` could be read either way.
    sheet : str or int, optional
        The name of a sheet, or its position from 0. By default, the one that holds the table.
    allow_missing : bool, default True
        If false, a missing value is an error (only in `columns`, where those are given).

    Returns
    -------
    DataFrame
        Numbers as floats, anything else as trimmed text, and missing values as NaN.

    Raises
    ------
    OptDesignError
        If the file is ambiguous, faulty or too large. The message names the row and the column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "pilot.csv")
    ...     _ = file.write_text("Pilot study\\n\\nDose ;Lot\\n0,5;01\\n12;02\\n")
    ...     read_table(file, columns=["dose", "lot"], text=["lot"])
       dose lot
    0   0.5  01
    1  12.0  02
    """
    options = TableOptions(text=text, encoding=encoding, decimal=decimal, sheet=sheet)
    required = as_names(columns)
    table = open_table(path, required or None, options)
    table.check(required or None)
    found, is_run_sheet = {}, not {"run", "event"}.isdisjoint(table.layout.columns)
    for name in table.layout.columns:
        if not required:
            table.check_heading(name)
        if name in required or not required:
            awaited = is_run_sheet and not required and table.layout.is_empty(name)
            found[name] = table.used(name, allow_missing=allow_missing or awaited)
        else:
            found[name] = table.unused(name, as_written=False)[0]
    return pd.DataFrame(found)


def open_table(
    path: FilePath,
    used: Sequence[str] | None,
    options: TableOptions,
    levels: Mapping[str, Sequence[str]] = {},
) -> Columns:
    """Find the table in a file, which must have the `used` columns; None stands for all it has."""
    layout = read_layout(path, used or (), options, whole=used is None)
    layout.require(used or ())
    return Columns(layout, options, levels)
