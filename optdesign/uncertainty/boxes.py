"""Uncertainty as a set of parameter values: a box, or a table of scenarios."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask, product
from optdesign._util.columns import as_numbers, check_names, is_number
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.region.extents import interval
from optdesign.region.grid import Grid
from optdesign.region.space import Space
from optdesign.tables.deferred import with_columns
from optdesign.tables.options import TableOptions, is_file
from optdesign.uncertainty.base import (
    S,
    SolverMenu,
    Spread,
    Uncertainty,
    as_scenarios,
    finite,
    spread_rows,
)

_ANCHORS = 33


@dataclass(frozen=True, init=False, repr=False, eq=False)
class OverBox(Uncertainty):
    """What `Minimax`, `Regret` and `Hurwicz` share."""

    _box: dict[str, tuple[float, float]] | pd.DataFrame

    has_worst_cases = True

    def __init__(self, box: Any, **options: Unpack[TableOptions]) -> None:
        box = as_pandas(box)
        if is_file(box, options) or isinstance(box, pd.DataFrame):
            box = as_scenarios(box, "The table of scenarios", options)
        elif isinstance(box, Mapping | pd.Series):
            box = {name: _ends(name, value) for name, value in box.items()}
        else:
            raise InputError(
                f"{type(self).__name__} takes a dict such as {{'a': (0, 1), 'b': 2}}, "
                f"or a DataFrame with one scenario a row; got {box!r}."
            )
        object.__setattr__(self, "_box", box)

    @property
    def box(self) -> dict[str, Any] | pd.DataFrame:
        """The intervals and fixed values, or the table of scenarios."""
        if isinstance(self._box, pd.DataFrame):
            return self._box.copy()
        return {name: ends[0] if ends[0] == ends[1] else ends for name, ends in self._box.items()}

    def naming(self, parameters: Sequence[str]) -> Uncertainty:
        box = self._box
        if not isinstance(box, pd.DataFrame) or (read := with_columns(box, parameters)) is box:
            return self
        other = copy.copy(self)
        object.__setattr__(other, "_box", read)
        return other

    def space(self, parameters: Sequence[str], matters: Mask | bool = True) -> Space:
        """The set Θ; a parameter that does not matter is held at its centre."""
        if isinstance(self._box, pd.DataFrame):
            rows = as_numbers(self._box, "the scenarios", parameters)
            return Space.of_table(parameters, _without_repeats(rows))
        check_names(self._box, parameters, "the box", "parameter")
        low, high = np.array([self._box[name] for name in parameters]).T
        low, high = (np.where(matters, end, (low + high) / 2) for end in (low, high))
        levels = tuple(None if a < b else np.array([a]) for a, b in zip(low, high, strict=True))
        return Space(tuple(parameters), low, high, levels)

    def anchors(self, parameters: Sequence[str]) -> Array:
        space = self.space(parameters)
        if space.table is not None:
            return spread_rows(space.table, _ANCHORS)
        centre = (space.low + space.high)[None] / 2
        if not len(space.axes):
            return centre
        corners: Array = centre[:0]
        if len(space.axes) <= 4:
            corners = product([np.unique(ends) for ends in zip(space.low, space.high, strict=True)])
        count = min(_ANCHORS - 1 - len(corners), 4 + 4 * len(space.axes))
        rows = np.vstack([centre, corners, Grid(space).scatter(np.random.default_rng(0), count)])
        return _without_repeats(rows)

    def solver(self, menu: SolverMenu[S], parameters: Sequence[str], matters: Mask) -> S:
        return menu.worst_case(self.space(parameters, matters), regret=self.relative)

    def spread(self, parameters: Sequence[str]) -> Spread:
        space = self.space(parameters)
        return Spread(space.low, space.high) if space.table is None else Spread.of_rows(space.table)

    def listed(self) -> list[str]:
        return list(self._box)

    def arguments(self) -> dict[str, Any]:
        return {"box": self.box}

    def cautious(self) -> Uncertainty:
        return Minimax(self.box)

    def sensitivity_meaning(self) -> str:
        return "The function is averaged over the worst parameter values."

    def _values(self) -> str:
        if isinstance(self._box, pd.DataFrame):
            return f"{len(self._box):,} scenario{'s' * (len(self._box) > 1)}"
        return ", ".join(
            f"{name} = {low:.6g}" if low == high else f"{name} in [{low:.6g}, {high:.6g}]"
            for name, (low, high) in self._box.items()
        )


class Minimax(OverBox):
    """Minimise the largest loss over a set of parameter values.

    Parameters
    ----------
    box : dict, DataFrame or path-like
        For each parameter ``(low, high)`` or a fixed number; or one scenario a row.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("vmax * s / (km + s)", factors=["s"])
    >>> box = {"vmax": (50, 100), "km": (100, 150)}
    >>> od.Problem(model, {"s": (0, 200)}, od.Minimax(box)).solve().certificate.worst_cases
       vmax     km  weight
    0  50.0  150.0     1.0
    """

    stance = (
        "The parameters are uncertain, so a design is judged by its worst loss over their possible "
        "values."
    )

    def describe(self) -> tuple[str, str]:
        return "minimax", self._values()

    def loss_meaning(self, loss: str, logarithmic: bool) -> str:
        return f"{loss}, at its worst over the parameter values"


class Regret(OverBox):
    """Minimise the largest loss in excess of the best loss at the same parameter values.

    This is the standardized maximin design: it makes the worst efficiency as high as possible.
    For criteria that are not on a log scale the excess is the log of the ratio.

    Parameters
    ----------
    box : dict, DataFrame or path-like
        For each parameter ``(low, high)`` or a fixed number; or one scenario a row.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("vmax * s / (km + s)", factors=["s"])
    >>> box = {"vmax": (50, 100), "km": (100, 150)}
    >>> result = od.Problem(model, {"s": (0, 200)}, od.Regret(box)).solve()
    >>> round(result.certificate.worst_efficiency, 3)
    0.996
    """

    stance = (
        "The parameters are uncertain, so a design is judged by its worst efficiency against the "
        "design that would be best if their values were known."
    )
    relative = True

    def absolute(self) -> Uncertainty:
        return self.cautious()

    def describe(self) -> tuple[str, str]:
        return "minimax-regret", self._values()

    def loss_meaning(self, loss: str, logarithmic: bool) -> str:
        excess = "excess over" if logarithmic else "log ratio to"
        return f"{loss}: its largest {excess} the local optimum"


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Hurwicz(OverBox):
    """Minimise (1 − optimism) × the largest loss + optimism × the smallest.

    This is not convex. The plot shows a necessary condition only, and the bound is true but loose.

    Parameters
    ----------
    box : dict, DataFrame or path-like
        For each parameter ``(low, high)`` or a fixed number; or one scenario a row.
    optimism : float
        From 0, which is `Minimax`, to 1.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("vmax * s / (km + s)", factors=["s"])
    >>> hedge = od.Hurwicz({"vmax": (50, 100), "km": (100, 150)}, optimism=0.5)
    >>> round(od.Problem(model, {"s": (0, 200)}, hedge).solve().loss, 4)
    8.1606
    """

    optimism: float

    stance = (
        "The parameters are uncertain, so a design is judged by a mixture of its worst and its "
        "best loss over their possible values."
    )

    def __init__(self, box: Any, optimism: float, **options: Unpack[TableOptions]) -> None:
        if not is_number(optimism) or not 0 <= optimism <= 1:
            raise InputError(f"optimism must be a number from 0 to 1; got {optimism!r}.")
        super().__init__(box, **options)
        object.__setattr__(self, "optimism", float(optimism))

    def describe(self) -> tuple[str, str]:
        return "Hurwicz", f"{self._values()}; optimism {self.optimism:g}"

    @property
    def convex(self) -> bool:
        return self.optimism == 0

    def solver(self, menu: SolverMenu[S], parameters: Sequence[str], matters: Mask) -> S:
        if self.convex:
            return super().solver(menu, parameters, matters)
        return menu.hurwicz(self.space(parameters, matters), self.optimism)

    def arguments(self) -> dict[str, Any]:
        return {"box": self.box, "optimism": self.optimism}

    def loss_meaning(self, loss: str, logarithmic: bool) -> str:
        alpha = self.optimism
        return f"{loss}: {1 - alpha:g} x its worst + {alpha:g} x its best over the parameter values"

    def sensitivity_meaning(self) -> str:
        if self.convex:
            return super().sensitivity_meaning()
        return "Under Hurwicz, staying at or below 0 is a necessary condition only."


def _without_repeats(rows: Array) -> Array:
    return rows[np.sort(np.unique(rows, return_index=True, axis=0)[1])]


def _ends(name: str, value: Any) -> tuple[float, float]:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if is_number(value):
        return finite(name, value), finite(name, value)
    if isinstance(value, tuple | list) and len(value) == 2:
        return interval(name, tuple(value))
    raise InputError(
        f"The parameter {name!r} must be (low, high) or one number; got {value!r}. For a list of "
        "values give a DataFrame of scenarios, and for a distribution use od.Bayes."
    )
