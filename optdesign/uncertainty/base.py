"""What every kind of uncertainty provides, and the plainest one: known values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.columns import check_names, is_number, read_for_later
from optdesign.errors import InputError

MOST_SCENARIOS = 1_000_000


class Uncertainty(ABC):
    """The base of `Minimax`, `Regret`, `Hurwicz` and `Bayes`."""

    @abstractmethod
    def anchors(self, parameters: Sequence[str]) -> Array:
        """A few parameter values (s, p) that spread over the rest; the first is central."""

    @abstractmethod
    def describe(self) -> tuple[str, str]:
        """Return a short name, and the parameter values in words."""

    def naming(self, parameters: Sequence[str]) -> Uncertainty:
        """The same, with the headers of a file matched to the parameters."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.describe()[1]})"


@dataclass(frozen=True, repr=False)
class Known(Uncertainty):
    """One value for each parameter; None where the values make no difference."""

    values: dict[str, float] | None

    def anchors(self, parameters: Sequence[str]) -> Array:
        if self.values is None:
            return np.ones((1, len(parameters)))
        check_names(self.values, parameters, "theta", "parameter")
        return np.array([[self.values[name] for name in parameters]])

    def describe(self) -> tuple[str, str]:
        if self.values is None:
            return "", "any values"
        return "locally", ", ".join(f"{name} = {v:.6g}" for name, v in self.values.items())


def as_uncertainty(theta: Any) -> Uncertainty:
    """Interpret the `theta` of a problem."""
    if isinstance(theta, Uncertainty):
        return theta
    if theta is None:
        return Known(None)
    values = dict(theta.items()) if isinstance(theta, Mapping | pd.Series) else None
    if values is None or not all(map(is_number, values.values())):
        wrong = [f"{n!r} is {v!r:.60}" for n, v in (values or {}).items() if not is_number(v)]
        culprit = wrong[0] if wrong else f"got a {type(theta).__name__}"
        raise InputError(
            "theta must be a dict with one number for each parameter, such as {'a': 1, 'b': 2}; "
            f"{culprit}. "
            "For intervals, scenarios or distributions, say what to make of them: "
            "od.Minimax(box) guards against the worst loss, od.Regret(box) against the worst "
            "efficiency, od.Hurwicz(box, optimism=0.5) mixes the worst loss with the best, and "
            "od.Bayes(prior) averages the loss."
        )
    return Known({name: finite(name, value) for name, value in values.items()})


def finite(name: str, value: Any) -> float:
    """Check the value of one parameter."""
    if not np.isfinite(value):
        raise InputError(f"The parameter {name!r} is {value}. Give it a finite value.")
    return float(value)


def as_scenarios(table: pd.DataFrame | str | PathLike[str], what: str) -> pd.DataFrame:
    """Take a private copy of a table of parameter values, reading it from a file if need be."""
    table = table if isinstance(table, pd.DataFrame) else read_for_later(table)
    if not 0 < len(table) <= MOST_SCENARIOS:
        raise InputError(f"{what} has {len(table):,} rows. Give from 1 to {MOST_SCENARIOS:,}.")
    return table.copy()


def spread_rows(rows: Array, count: int) -> Array:
    """The most central row, the extreme rows of each column, and some others."""
    spread = np.ptp(rows, axis=0)
    central = np.argmin((np.abs(rows - rows.mean(0)) / np.where(spread > 0, spread, 1)).sum(1))
    others = np.linspace(0, len(rows) - 1, min(count, len(rows))).astype(int)
    picks = dict.fromkeys([central, *rows.argmin(0), *rows.argmax(0), *others])
    return rows[list(picks)[:count]]
