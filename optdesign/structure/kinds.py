"""The structure of an experiment, as a user writes it down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from optdesign._util.columns import as_columns, is_finite_number
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.structure.groups import ChoiceSets, Sequences, names_of_factors
from optdesign.tables.deferred import read_for_later
from optdesign.tables.long_form import LongForm
from optdesign.tables.options import TableOptions, is_file

MOST_DISTINCT = 2000
"""Runs of a structured design, since the search keeps a matrix with a row and a column for each."""
MOST_RUNS = 100_000
"""With their repeats, each of which has a row of information under every scenario."""
LARGEST_RATIO = 1e8
"""Of variances; beyond it the information between blocks has lost half its digits."""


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
    name : str, optional
        The heading of the design's column of blocks; by default ``"block"``.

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
    name: str | None = None

    def __init__(
        self,
        sizes: Iterable[int],
        variance_ratio: float | None = None,
        hard_to_change: Sequence[str] | str = (),
        name: str | None = None,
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
        if ratio is not None and not (is_finite_number(ratio) and 0 <= ratio <= LARGEST_RATIO):
            raise InputError(
                f"variance_ratio must be a number from 0 to 1e8; got {variance_ratio!r}. For fixed "
                "blocks, leave it out."
            )
        names = names_of_factors(hard_to_change, "hard_to_change", "oven")
        if names and variance_ratio is None:
            raise InputError(
                "Fixed blocks would absorb the effects of the hard-to-change factors. Give a "
                "variance_ratio, such as 1."
            )
        if name is not None and not (isinstance(name, str) and name.isprintable() and name.strip()):
            raise InputError(f"name is the heading of a column, such as 'day'; got {name!r:.80}.")
        object.__setattr__(self, "sizes", tuple(map(int, listed)))
        object.__setattr__(self, "variance_ratio", None if ratio is None else float(ratio))
        object.__setattr__(self, "hard_to_change", names)
        object.__setattr__(self, "name", name and name.strip())

    def __str__(self) -> str:
        sizes = str(self.sizes[0]) if len(set(self.sizes)) == 1 else ", ".join(map(str, self.sizes))
        kind = "fixed" if self.variance_ratio is None else "random"
        text = f"{len(self.sizes)} {kind} block{'s' * (len(self.sizes) > 1)} of {sizes} runs"
        text += f" ({self.name})" if self.name else ""
        if self.variance_ratio is not None:
            text += f", with a variance ratio of {self.variance_ratio:g}"
        if self.hard_to_change:
            text += f" and {', '.join(self.hard_to_change)} constant in each"
        return text


@dataclass(frozen=True, init=False)
class Crossed:
    """Two sets of blocks that cross, as the rows and the columns of a plate do.

    Parameters
    ----------
    rows, columns : Blocks
        Each is fixed or random, and may have its own `hard_to_change`, which makes a strip plot.
    cells : array_like of int, optional
        The runs in each row and column, as where some wells are kept for controls. By default
        every cell has equally many.

    Examples
    --------
    >>> import optdesign as od
    >>> square = od.Crossed(od.Blocks([3] * 3, name="row"), od.Blocks([3] * 3, name="column"))
    >>> latin = od.Problem(od.Model.glm("seed"), {"seed": ["a", "b", "c"]}, structure=square)
    >>> latin.solve().design.points.groupby("column")["seed"].nunique().tolist()
    [3, 3, 3]
    """

    rows: Blocks
    columns: Blocks
    cells: tuple[tuple[int, ...], ...] | None

    def __init__(self, rows: Blocks, columns: Blocks, cells: ArrayLike | None = None) -> None:
        if not (isinstance(rows, Blocks) and isinstance(columns, Blocks)):
            raise InputError(
                "Crossed takes two od.Blocks, as in Crossed(Blocks([6] * 4), Blocks([4] * 6))."
            )
        shape = len(rows.sizes), len(columns.sizes)
        even = np.broadcast_to(rows.sizes[0] // shape[1], shape)
        try:
            counts = even if cells is None else np.array(cells, dtype=float)
        except (TypeError, ValueError):
            counts = np.empty(0)
        if counts.shape != shape or not (counts >= 0).all() or (counts % 1).any():
            raise InputError(f"cells must be {shape[0]} lists of {shape[1]} whole numbers of runs.")
        if (*counts.sum(1),) != rows.sizes or (*counts.sum(0),) != columns.sizes:
            each = max(int(even[0, 0]), 1)
            raise InputError(
                f"The {rows} do not cross the {columns}. "
                + (
                    f"With {each} run{'s' * (each > 1)} in each cell, their sizes would be "
                    f"[{each * shape[1]}] * {shape[0]} and [{each * shape[0]}] * {shape[1]}. For "
                    "unequal cells, give cells=."
                    if cells is None
                    else "Make their sizes the sums of the cells."
                )
            )
        listed = None if (counts == even).all() else tuple(map(tuple, counts.astype(int).tolist()))
        for name, value in (("rows", rows), ("columns", columns), ("cells", listed)):
            object.__setattr__(self, name, value)

    def __str__(self) -> str:
        return f"{self.rows}, crossed with {self.columns}"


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


Kind: TypeAlias = tuple[Blocks, ...] | Crossed | Correlated | Units | Sequences | ChoiceSets


def as_kind(structure: Any) -> Kind:
    """Check a user's `structure`; blocks become a tuple of strata, the largest first."""
    strata = [structure] if isinstance(structure, Blocks) else structure
    if isinstance(strata, list | tuple) and strata and all(isinstance(s, Blocks) for s in strata):
        return tuple(strata)
    if isinstance(structure, Crossed | Correlated | Units | Sequences | ChoiceSets):
        return structure
    raise InputError(
        "structure is od.Blocks, a list of nested od.Blocks, od.Crossed, od.Correlated, od.Units, "
        f"od.Sequences or od.ChoiceSets; got {structure!r:.80}."
    )


def is_same(one: Any, other: Any) -> bool:
    """Whether two users' structures are, or both are None."""
    if isinstance(one, Units) and isinstance(other, Units):
        return one.table.equals(other.table)
    return bool((one and as_kind(one)) == (other and as_kind(other)))


def blocks_of(kind: Kind | None) -> tuple[Blocks, ...]:
    """Its strata, if it has any."""
    if isinstance(kind, Crossed):
        return kind.rows, kind.columns
    return kind if isinstance(kind, tuple) else ()


def headings_of(kind: Kind | None) -> tuple[str, ...]:
    """The columns of a design that give the blocks of each run."""
    strata = enumerate(blocks_of(kind), 1)
    return tuple(each.name or f"block{depth if depth > 1 else ''}" for depth, each in strata)


def form_of(kind: Kind | None) -> LongForm | None:
    """That of its run sheet, if a run is a group of observations."""
    return kind._form() if isinstance(kind, Sequences | ChoiceSets) else None


def name_of_blocks(kind: Blocks) -> str:
    """What a reader calls them."""
    return "whole plots" if kind.hard_to_change else "blocks"


def require_size(n: float, distinct: float = 0) -> None:
    """Refuse more runs than a structure can hold."""
    for count, most, what in ((n, MOST_RUNS, "runs"), (distinct, MOST_DISTINCT, "distinct runs")):
        if count > most:
            raise InputError(
                f"A structure holds at most {most:,} {what}; got {count:,.0f}. Design a part of "
                "the experiment, and repeat it."
            )
