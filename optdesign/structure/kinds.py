"""The structure of an experiment, as a user writes it down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, Unpack

import pandas as pd

from optdesign._util.columns import as_columns, is_finite_number
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.tables.deferred import read_for_later
from optdesign.tables.options import TableOptions, is_file

MOST_RUNS = 2000
"""Of a structured design, whose covariance has a row for each."""


@dataclass(frozen=True, init=False)
class Blocks:
    """Groups of runs that share an effect, such as days, batches or whole plots.

    Parameters
    ----------
    sizes : sequence of int
        The runs in each block.
    variance_ratio : float, optional
        The variance of the block effects over that of the errors. Without it they are fixed.
    hard_to_change : sequence of str, optional
        Factors that are constant within a block, which makes a split plot.

    Examples
    --------
    >>> import optdesign as od
    >>> days = od.Blocks([2, 2])
    >>> od.Problem(od.Model.glm("x"), {"x": (-1, 1)}, structure=days).solve().design
    Exact design of 4 runs on 4 points
     block  x  count
         1 -1      1
         1  1      1
         2 -1      1
         2  1      1
    """

    sizes: tuple[int, ...]
    variance_ratio: float | None
    hard_to_change: tuple[str, ...]

    def __init__(
        self,
        sizes: Iterable[int],
        variance_ratio: float | None = None,
        hard_to_change: Sequence[str] | str = (),
    ) -> None:
        listed = list(sizes) if isinstance(sizes, Iterable) else []
        whole = all(is_finite_number(size) and size >= 1 and size % 1 == 0 for size in listed)
        if not (listed and whole):
            raise InputError(
                "Blocks takes the whole number of runs in each block, such as [7, 7]; got "
                f"{sizes!r:.80}."
            )
        require_size(sum(listed))
        ratio = variance_ratio
        if ratio is not None and not (is_finite_number(ratio) and 0 <= ratio <= 1e8):
            raise InputError(
                f"variance_ratio must be a number from 0 to 1e8; got {variance_ratio!r}. For fixed "
                "blocks, leave it out."
            )
        names = [hard_to_change] if isinstance(hard_to_change, str) else hard_to_change
        if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
            raise InputError(f"hard_to_change lists factors, such as ['oven']; got {names!r:.80}.")
        if len(names) and variance_ratio is None:
            raise InputError(
                "Fixed blocks would absorb the effects of the hard-to-change factors. Give a "
                "variance_ratio, such as 1."
            )
        object.__setattr__(self, "sizes", tuple(map(int, listed)))
        object.__setattr__(self, "variance_ratio", None if ratio is None else float(ratio))
        object.__setattr__(self, "hard_to_change", tuple(dict.fromkeys(names)))

    def __str__(self) -> str:
        sizes = str(self.sizes[0]) if len(set(self.sizes)) == 1 else ", ".join(map(str, self.sizes))
        kind = "fixed" if self.variance_ratio is None else "random"
        text = f"{len(self.sizes)} {kind} block{'s' * (len(self.sizes) > 1)} of {sizes} runs"
        if self.variance_ratio is not None:
            text += f", with a variance ratio of {self.variance_ratio:g}"
        if self.hard_to_change:
            text += f" and {', '.join(self.hard_to_change)} constant in each"
        return text


@dataclass(frozen=True)
class Correlated:
    """Errors whose correlation is exp(−rate × distance) in one factor. Each run has its own value.

    Parameters
    ----------
    factor : str
    rate : float
        Runs one unit apart have the correlation exp(−rate).

    Examples
    --------
    >>> import optdesign as od
    >>> series = od.Problem(od.Model.glm("1"), {"t": (0, 1)}, structure=od.Correlated("t", rate=2))
    >>> series.solve(n=3).design.points["t"].round(4).tolist()
    [0.0, 0.5, 1.0]
    """

    factor: str
    rate: float

    def __post_init__(self) -> None:
        if not isinstance(self.factor, str) or not (is_finite_number(self.rate) and self.rate > 0):
            raise InputError(
                "Correlated takes a factor's name and a positive rate, as in Correlated('t', "
                f"rate=2); got {self.factor!r} and {self.rate!r}."
            )
        object.__setattr__(self, "rate", float(self.rate))

    def __str__(self) -> str:
        return f"errors correlated by exp(-{self.rate:g} * distance in {self.factor})"


@dataclass(frozen=True, init=False, eq=False)
class Units:
    """Given units, such as patients or plots, each of which gets one run.

    Parameters
    ----------
    table : DataFrame, dict or path-like
        A row for each unit. Its columns are the factors of the model that the region leaves out.
        Of its other columns, ids and names appear on the run sheet.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> patients = od.Units({"age": [30, 40, 50, 60]})
    >>> trial = od.Problem(od.Model.glm("arm + age"), {"arm": ["a", "b"]}, structure=patients)
    >>> first, second, third, fourth = trial.solve().design.points["arm"]
    >>> first == fourth != second == third
    True
    """

    table: pd.DataFrame

    def __init__(self, table: Any, **options: Unpack[TableOptions]) -> None:
        table = read_for_later(table, options) if is_file(table, options) else as_pandas(table)
        if isinstance(table, Mapping) or not isinstance(table, pd.DataFrame) or table.empty:
            as_columns(table, "the units")  # only to refuse what is no table
            table = pd.DataFrame(table)
        object.__setattr__(self, "table", table.copy())
        require_size(len(self.table))

    def __str__(self) -> str:
        return f"{len(self.table):,} given units, with one run each"


Kind: TypeAlias = tuple[Blocks, ...] | Correlated | Units


def as_kind(structure: Any) -> Kind:
    """Check a user's `structure`; blocks become a tuple of strata, the largest first."""
    strata = [structure] if isinstance(structure, Blocks) else structure
    if isinstance(strata, list | tuple) and strata and all(isinstance(s, Blocks) for s in strata):
        return tuple(strata)
    if isinstance(structure, Correlated | Units):
        return structure
    raise InputError(
        "structure is od.Blocks, a list of nested od.Blocks, od.Correlated or od.Units; got "
        f"{structure!r:.80}."
    )


def name_of_blocks(kind: Blocks) -> str:
    """What a reader calls them."""
    return "whole plots" if kind.hard_to_change else "blocks"


def require_size(n: float) -> None:
    """Refuse more runs than a structure can hold."""
    if n > MOST_RUNS:
        raise InputError(
            f"A structure holds at most {MOST_RUNS:,} runs; got {n:,.0f}. Design a part of the "
            "experiment, and repeat it."
        )
