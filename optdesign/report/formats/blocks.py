"""A document as a list of blocks, which are then written as HTML or as Markdown.

Every string in a block is plain text: the writers escape all of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from optdesign.report.formats.typeset import Math


@dataclass(frozen=True)
class Heading:
    """The title (level 1) or the start of a section."""

    text: str
    level: int = 2


@dataclass(frozen=True)
class Text:
    """A paragraph."""

    text: str


@dataclass(frozen=True)
class Notice:
    """A paragraph that must not be missed."""

    text: str


@dataclass(frozen=True)
class Fields:
    """Values, each with its name."""

    pairs: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """Cells under a header; numeric columns are aligned to the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]


@dataclass(frozen=True)
class Equation:
    """A displayed formula, whose line may break between the pieces."""

    pieces: Sequence[Math]


@dataclass(frozen=True)
class Picture:
    """A PNG image with a short name for its file, and a description."""

    name: str
    description: str
    png: bytes


@dataclass(frozen=True)
class Code:
    """Python, or other text whose layout matters."""

    text: str
    language: str = "python"


@dataclass(frozen=True)
class Attachment:
    """A file that goes with the document."""

    filename: str
    data: bytes


@dataclass(frozen=True)
class Fold:
    """Blocks that a page shows when it is asked to. Markdown has any `file` in their place."""

    title: str
    blocks: Sequence[Block]
    file: Attachment | None = None


Block: TypeAlias = (
    Heading | Text | Notice | Fields | Table | Equation | Picture | Code | Attachment | Fold
)


def tabulate(frame: pd.DataFrame, most: int = 200, rest: str = "", digits: int = 6) -> list[Block]:
    """Show up to `most` rows; `rest` is the expression that gives them all."""
    shown = frame.head(most)
    numeric = [_holds_numbers(column) for _, column in shown.items()]
    rows = [[cell(value, digits) for value in row] for row in shown.itertuples(index=False)]
    blocks: list[Block] = [Table([str(name) for name in frame.columns], rows, numeric)]
    if len(frame) > most:
        more = f" {rest} gives them all." if rest else ""
        blocks.append(Text(f"These are the first {most:,} of {len(frame):,} rows.{more}"))
    return blocks


def _holds_numbers(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return True
    return bool(column.astype(str).str.fullmatch(r"-?\d[-+.\de]*").all())


def cell(value: Any, digits: int = 6) -> str:
    """Write a number to so many digits, and a missing one as nothing."""
    if not isinstance(value, float | np.floating):
        return str(value)
    rounded = float(f"{value:.{digits}g}") + 0.0  # the sum turns −0 into 0
    return "" if np.isnan(value) else f"{rounded:.10g}".replace("inf", "∞")
