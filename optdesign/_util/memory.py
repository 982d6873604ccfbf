"""Refusing work for which the memory will not do, before it begins."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from optdesign.errors import OutOfMemory

_SMALL = 2e8  # bytes, which any machine that runs the package has to spare
_BYTES_OF_A_CELL = 40  # of a run sheet: its value, a copy, and its text in a file


def require_memory(size: float, what: str, mend: str) -> None:
    """Refuse `what` unless the system would grant `size` bytes. It asks, but never uses them."""
    if size < _SMALL:
        return
    try:
        np.empty(int(size), np.uint8)
    except (MemoryError, ValueError):
        raise OutOfMemory(
            f"{what} would take about {size / 1e9:,.1f} GB, more memory than is free. {mend}"
        ) from None


def require_sheet(rows: int, columns: int) -> None:
    """Refuse a run sheet for which the memory will not do."""
    mend = "The design's own table has the count at each setting."
    require_memory(_BYTES_OF_A_CELL * rows * columns, f"A run sheet of {rows:,} rows", mend)


@contextmanager
def within_memory(what: str, mend: str) -> Iterator[None]:
    """Name the cause if the block runs out of memory although no estimate had foreseen it."""
    try:
        yield
    except OutOfMemory:
        raise
    except MemoryError:
        raise OutOfMemory(f"{what} takes more memory than is free. {mend}") from None
