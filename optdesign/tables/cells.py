"""The cells of a file before they have a meaning, and the limits on their number."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from optdesign._util.arrays import Index, Mask
from optdesign.errors import InputError

Cells: TypeAlias = NDArray[Any]

MAX_BYTES = 250_000_000
MAX_WORKBOOK_BYTES = 100_000_000
MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 25_000_000

#: The number of rows that are examined to find the separator and the header.
SAMPLE_ROWS = 200

# NumPy's own strings take a quarter of the memory of Python's, and convert to numbers in bulk.
_TEXT = np.dtypes.StringDType()
_BLOCK_ROWS = 500


@dataclass(frozen=True)
class Sheet:
    """Trimmed cells as text; row i of `cells` is row i + 1 as a spreadsheet shows the file."""

    source: str
    cells: Cells
    #: The separator of a text file.
    separator: str | None = None
    #: Where a workbook stores true numbers, whose decimal mark is not in doubt.
    stored_numbers: Mask | None = None
    #: Whether the file was not Unicode, so that its letters beyond ASCII are a guess.
    guessed_encoding: bool = False
    #: How many cells each row of a text file has, before it is padded.
    lengths: Index | None = None
    #: The cells that the file marks as text: by needless quotes, or by a spreadsheet's apostrophe.
    marked: Mask | None = None

    def column(self, position: int, rows: Index) -> Cells:
        """Return some rows of one column."""
        # In NumPy 2.2, cells[rows, position] corrupts strings longer than 15 bytes.
        return self.cells[:, position][rows]


def check_size(source: str, rows: int, columns: int) -> None:
    """Refuse a table that is beyond the limits."""
    sizes = {
        "rows": (rows, MAX_ROWS),
        "columns": (columns, MAX_COLUMNS),
        "cells": (rows * columns, MAX_CELLS),
    }
    for unit, (size, limit) in sizes.items():
        if size > limit:
            raise InputError(
                f"{source} has more than {limit:,} {unit}, which is the limit. "
                f"Keep only the {unit} that you need."
            )


def stack(rows: Iterable[list[str]], source: str) -> Cells:
    """Return rows of any lengths as one array of trimmed text, padded with empty cells."""
    rows = iter(rows)
    blocks: list[Cells] = []
    height = width = 0
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        height += len(block)
        width = max(width, *map(len, block))
        check_size(source, height, width)
        if min(map(len, block)) < width:
            block = [row + [""] * (width - len(row)) for row in block]
        blocks.append(np.strings.strip(np.array(block, dtype=_TEXT)))
    cells = np.zeros((height, width), dtype=_TEXT)
    for number, part in enumerate(blocks):
        start = number * _BLOCK_ROWS
        cells[start : start + len(part), : part.shape[1]] = part
    return cells
