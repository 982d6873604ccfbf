"""The progress of long work, for a user who waits at a terminal or in a notebook."""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np

from optdesign.errors import InputError

_QUIET_SECONDS = 2.0  # a shorter search is over before anybody wonders about it
_REDRAW_SECONDS = 0.2  # a line that changes faster cannot be read
_BAR = 20  # letters


def check_progress(progress: Any) -> bool | str:
    """Check a user's `progress`."""
    if progress not in ("auto", True, False):
        raise InputError(f"progress must be 'auto', True or False; got {progress!r}.")
    return progress


class ProgressLine:
    """One line on standard error, which is written over."""

    def __init__(self, wanted: bool | str) -> None:
        self.status, self._width, self._began = "starting", 0, time.time()
        self._due = self._began if wanted else np.inf
        if wanted == "auto":
            self._due += _QUIET_SECONDS if _has_an_audience() else np.inf

    def show(self) -> None:
        if (now := time.time()) >= self._due:
            line = f"optdesign: {self.status} ({now - self._began:.0f} s)"
            print(f"\r{line:<{self._width}}", end="", file=sys.stderr, flush=True)
            self._due, self._width = now + _REDRAW_SECONDS, max(self._width, len(line))

    def count(self, done: int, total: int, what: str) -> None:
        """Show a bar."""
        self.status = f"[{'#' * (_BAR * done // total):-<{_BAR}}] {done:,} of {total:,} {what}"
        self.show()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_error: object) -> None:
        self.erase()

    def erase(self) -> None:
        if self._width:
            print(f"\r{'':<{self._width}}\r", end="", file=sys.stderr, flush=True)


def _has_an_audience() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
