"""Where the parameters that bend a curve can plausibly lie, given the settings in some data.

A fit starts from these ranges, and falls back on them if its estimates run off. Those of the
dose-response curves are the default bounds of R's DoseFinding.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Literal, NamedTuple

import numpy as np

from optdesign._util.arrays import Array


class Range(NamedTuple):
    """From `low` to `high`, in a unit that the values of a `factor` set."""

    unit: Literal["number", "largest", "per largest", "place", "per width"]
    low: float
    high: float
    factor: str = ""

    @property
    def positive(self) -> bool:
        """Whether no value below 0 has a meaning."""
        return self.low > 0

    def ends(self, columns: Mapping[str, Array]) -> tuple[float, float]:
        """The ends of the range, for data with these settings."""
        values = columns[self.factor] if self.factor else np.ones(1)
        largest, width = float(np.abs(values).max()) or 1.0, float(np.ptp(values)) or 1.0
        sizes = {
            "largest": largest,
            "per largest": 1 / largest,
            "place": width,
            "per width": 1 / width,
        }
        start, size = values.min() * (self.unit == "place"), sizes.get(self.unit, 1.0)
        return start + self.low * size, start + self.high * size


class Search(NamedTuple):
    """Where a fit looks for the nonlinear parameters.

    The mean is linear in each of the others or, for the `divisors`, in its reciprocal.
    """

    ranges: Mapping[str, Range] = MappingProxyType({})
    divisors: tuple[str, ...] = ()
    rising: tuple[str, ...] = ()
    """Rates that could swap places in the formula, from the slowest to the fastest."""


def between(low: float, high: float) -> Range:
    """A number whose size does not depend on the settings, such as a Hill coefficient."""
    return Range("number", low, high)


def like(factor: str, low: float = 0.001, high: float = 10) -> Range:
    """A positive value of a factor, such as a half-maximal dose."""
    return Range("largest", low, high, factor)


def per(factor: str, low: float = 0.01, high: float = 1000) -> Range:
    """A positive rate for each unit of a factor."""
    return Range("per largest", low, high, factor)


def among(factor: str) -> Range:
    """A place on the scale of a factor, such as a midpoint."""
    return Range("place", -0.5, 1.5, factor)


def slope_in(factor: str) -> Range:
    """A rate of either sign, from flat to nearly a step."""
    return Range("per width", -30, 30, factor)
