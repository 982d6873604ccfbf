"""The region of an experiment, as a user writes it down."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from types import MappingProxyType
from typing import Any, Unpack

import pandas as pd

from optdesign._util.advice import advising, as_keyword
from optdesign._util.frames import as_pandas
from optdesign.errors import InputError
from optdesign.region.constraints.statements import check_syntax
from optdesign.region.extents import MOST_CANDIDATES, describe_extent, read_extent
from optdesign.region.samples import Samples
from optdesign.tables.deferred import read_columns, read_for_later, with_columns
from optdesign.tables.options import TableOptions, is_file


@dataclass(frozen=True, init=False, eq=False)
class Region:
    """Where observations may be taken.

    Parameters
    ----------
    factors : dict, DataFrame or path-like
        For each factor a tuple ``(low, high)``, its levels, or one fixed value; or a table of
        candidate points, or the file that holds it. The time of a population model has `Samples`,
        or a dict of them by response.
    constraints : sequence of str, optional
        Inequalities, which need not be convex, and linear equalities.
    **options
        For a file: `text`, `encoding`, `decimal` and `sheet`, as `read_table` takes them.

    Examples
    --------
    >>> import optdesign as od
    >>> od.Region({"x1": (0, 1), "x2": (0, 1)}, constraints=["x1 + x2 <= 1"])
    Region(x1 in [0, 1], x2 in [0, 1], where x1 + x2 <= 1)
    """

    factors: Mapping[str, Any] | pd.DataFrame
    constraints: tuple[str, ...]

    def __init__(
        self, factors: Any, constraints: Sequence[str] | str = (), **options: Unpack[TableOptions]
    ) -> None:
        texts = (constraints,) if isinstance(constraints, str) else constraints or ()
        texts = tuple(texts) if isinstance(texts, Iterable) else (texts,)
        if not all(isinstance(text, str) for text in texts):
            raise InputError('constraints must be a list of text, such as ["x1 + x2 <= 1"].')
        for text in texts:
            check_syntax(text)
        if isinstance(factors, Region):
            factors, texts = factors.factors, (*factors.constraints, *texts)
        with advising(_in_a_region):
            is_path = is_file(factors, options)
            factors = read_for_later(factors, options) if is_path else as_pandas(factors)
        if isinstance(factors, pd.DataFrame):
            if len(factors) > MOST_CANDIDATES:
                raise InputError(
                    f"A table may hold at most {MOST_CANDIDATES:,} candidates. "
                    "Thin it, or give the factors as intervals."
                )
            factors = factors.copy(deep=int(pd.__version__.split(".")[0]) < 3)
        elif isinstance(factors, Mapping) and factors:
            factors = MappingProxyType({name: _extent(name, v) for name, v in factors.items()})
        else:
            raise InputError(
                "A region is a dict such as {'x': (0, 1)}, a DataFrame of candidate points "
                f"or an od.Region; got {factors!r}."
            )
        object.__setattr__(self, "factors", factors)
        object.__setattr__(self, "constraints", texts)

    @staticmethod
    def _for(
        region: Any, factors: Sequence[str], levels: Mapping[str, Sequence[str]] = {}
    ) -> Region:
        """Interpret a problem's region; a file is matched to the factors and any known `levels`."""
        with advising(_in_a_region):
            if isinstance(region, str | PathLike):
                return Region(read_columns(region, factors, {}, levels))
            region = region if isinstance(region, Region) else Region(region)
            if not isinstance(table := region.factors, pd.DataFrame):
                return region
            read = with_columns(table, factors, levels)
        return region if read is table else Region(read, region.constraints)

    def __reduce__(self) -> tuple[Any, ...]:
        table = isinstance(self.factors, pd.DataFrame)
        return Region, (self.factors if table else dict(self.factors), self.constraints)

    def __str__(self) -> str:
        if isinstance(self.factors, pd.DataFrame):
            parts = [f"{len(self.factors):,} candidate points"]
        else:
            parts = [_describe(name, extent) for name, extent in self.factors.items()]
        if self.constraints:
            parts.append("where " + " and ".join(self.constraints))
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"Region({self})"


def _in_a_region(option: str, value: Any) -> str:
    """Spell an option for advice. Where a bare path was given, only `Region` can take one."""
    return f"od.Region(path, {as_keyword(option, value)})"


def _extent(name: str, value: Any) -> Any:
    if isinstance(value, Mapping) and value and all(isinstance(v, Samples) for v in value.values()):
        return dict(value)
    return value if isinstance(value, Samples) else read_extent(name, value)


def _describe(name: str, extent: Any) -> str:
    if isinstance(extent, Mapping):
        parts = [f"({samples}) of {response}" for response, samples in extent.items()]
        return f"{name}: {' and '.join(parts)}"
    if isinstance(extent, Samples):
        return f"{name}: {extent}"
    return f"{name} {describe_extent(extent)}"
