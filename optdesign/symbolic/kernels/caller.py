"""Calling a user's function at many points, whether or not it takes arrays."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.errors import InputError

_AGREEMENT = 1e-12  # between calls with arrays and with numbers, relative to the largest value
_CHECKED = 6  # rows at which the two are compared


class Caller:
    """Evaluates rows of factors and parameters. Where the function fails, its value is NaN.

    A failure outside the region is harmless, so only `failure` makes anything of it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        names: Sequence[str],
        constants: Mapping[str, float],
        labels: Mapping[str, Sequence[Any]],
        responses: int,
    ) -> None:
        self._function, self._names, self._constants = function, names, constants
        self._labels = {name: np.array(values, dtype=object) for name, values in labels.items()}
        self._responses = responses
        self.name = getattr(function, "__name__", type(function).__name__)
        self.takes_arrays = False

    def __call__(self, rows: Array) -> Array:
        """Return the values (rows, responses)."""
        values = self._together(rows) if self.takes_arrays and len(rows) > 1 else None
        if values is None:
            values = np.array([self._alone(row) for row in rows]).reshape(-1, self._responses)
        return values

    def examine(self, rows: Array) -> None:
        """Refuse a random function, and find out whether arrays give what numbers do."""
        self.takes_arrays = False
        some = np.unique(np.linspace(0, len(rows) - 1, _CHECKED).astype(int))
        alone = self(rows[some])
        if not np.array_equal(alone, self(rows[some]), equal_nan=True):
            raise InputError(
                f"The function {self.name} gives different values for the same arguments, so it "
                "has no derivatives. Return the mean and not a draw, or fix the seed inside it."
            )
        if len(some) > 1 and (together := self._together(rows)) is not None:
            slack = _AGREEMENT * np.abs(alone[np.isfinite(alone)]).max(initial=0)
            self.takes_arrays = np.allclose(together[some], alone, 0, slack, equal_nan=True)

    def failure(self, row: Array) -> str | None:
        """What goes wrong at one row, as the end of a sentence that begins with the function."""
        try:
            values = self._values(self._function(**self._arguments(row.tolist())), ())
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            if place.filename == __file__ and isinstance(error, _Unusable):
                return str(error)
            where = f"line {place.lineno} of {Path(place.filename).name}"
            return f"raised {type(error).__name__} ({error}) in {where}"
        return None if np.isfinite(values).all() else f"returned {values.squeeze()}"

    def _arguments(self, columns: Any) -> dict[str, Any]:
        given = dict(zip(self._names, columns, strict=True))
        for name, labels in self._labels.items():
            given[name] = labels[np.asarray(given[name]).astype(int)]
        return {**self._constants, **given}

    def _values(self, returned: Any, shape: tuple[int, ...]) -> Array:
        """Return what the function gave as (..., responses)."""
        count = self._responses
        try:
            parts = [np.asarray(part) for part in (returned if count > 1 else [returned])]
            if len(parts) == count and all(part.dtype.kind in "fiub" for part in parts):
                return np.stack([part.reshape(shape) for part in parts], axis=-1).astype(float)
        except (TypeError, ValueError):
            pass
        wanted = f"{count} numbers" if count > 1 else "a number (name several in responses=)"
        raise _Unusable(f"returned {returned!r:.60} and not {wanted}")

    def _alone(self, row: Array) -> Array:
        clock.check()
        try:
            return self._values(self._function(**self._arguments(row.tolist())), ())
        except Exception:
            return np.full(self._responses, np.nan)

    def _together(self, rows: Array) -> Array | None:
        try:
            return self._values(self._function(**self._arguments(rows.T.copy())), (len(rows),))
        except Exception:
            return None


class _Unusable(Exception):
    """The function returned something other than its responses."""
