"""Writing numbers: bounds that stay true, and settings that a reader can tell apart."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from optdesign._util.arrays import Array, Mask

HAIRS = "A setting with + or - lies a hair above or below that number."
_ROUND = 6  # the digits of a number that looks round
_HAIR = 1e-11  # of a value; what lies so near a round number is held off it by a jump or a limit
_NOISE = 1e-15  # of a value, as 0.1 + 0.2 has it
_OF_THE_SPREAD = 4  # digits that are shown from the first in which the settings differ


def counted(count: int, noun: str) -> str:
    """Such as "1 run" and "12 runs"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def rounded_down(bound: float, digits: int = 6) -> str:
    """Write a bound so that rounding never raises it."""
    return f"{np.floor(bound * 10**digits) / 10**digits:.{digits}f}"


def rounded(values: Array, digits: int) -> Array:
    """To so many significant digits."""
    return np.array([float(f"{value:.{digits}g}") for value in values.flat]).reshape(values.shape)


def is_a_hair_off(values: Array) -> Mask:
    """Which of the values would be taken for a round number that they are not."""
    gaps = np.abs(values - rounded(values, _ROUND))
    return np.asarray((gaps > _NOISE * np.abs(values)) & (gaps < _HAIR * np.abs(values)))


def written(values: NDArray[Any], digits: int = _ROUND) -> list[str]:
    """With more `digits` where the values lie close together, and a sign after a hair."""
    if (spread := np.ptp(values)) > _HAIR * (size := np.abs(values).max()):
        digits = max(digits, int(np.log10(size / spread)) + _OF_THE_SPREAD)
    signs = np.where(values > rounded(values, _ROUND), "+", "-")
    return [
        f"{value + 0.0:.{digits}g}{sign * bool(hair)}"
        for value, sign, hair in zip(values, signs.tolist(), is_a_hair_off(values), strict=True)
    ]
