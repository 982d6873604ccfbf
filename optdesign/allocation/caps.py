"""The cap at each point of a finite region."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, sums
from optdesign._util.columns import as_numbers
from optdesign.allocation.rules import Cap
from optdesign.errors import InputError
from optdesign.region import Region
from optdesign.region.constraints.statements import Constraints
from optdesign.region.space import Space
from optdesign.symbolic.parse.parser import parse

_MOST_LISTED = 5_000_000  # combinations of levels
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], dtype=np.uint64)  # of SplitMix64


class Caps:
    """The distinct `points` of a region, with the largest share, or `limits`, at each.

    Equal rows of a table are one point. What a column of the table gives them is added up.
    """

    def __init__(
        self,
        caps: Sequence[Cap],
        region: Region,
        space: Space,
        levels: Mapping[str, tuple[Any, ...]],
    ) -> None:
        if space.table is None and not space.combinations <= _MOST_LISTED:
            raise InputError(
                f"A Cap needs a table of candidates, or up to {_MOST_LISTED:,} combinations of "
                "levels. Give fewer levels."
            )
        rows = space.table if space.table is not None else np.vstack(list(space.blocks()))
        kept = space.feasible(rows)
        rows = rows if kept.all() else rows[kept]
        for salt in itertools.count():  # until no two points share a hash
            keys, self._salt = _keys(rows, salt), salt
            self._keys, first, point = np.unique(keys, return_index=True, return_inverse=True)
            if len(first) == len(rows) or (rows[first[point]] == rows).all():
                break
        self._places = np.argsort(np.argsort(first))
        first = np.sort(first)
        self.points = rows if len(first) == len(rows) else rows[first]
        self.limits: Array = np.ones(len(first))
        self.by_row: Array | None = None
        """What the columns of a table allow each of its rows, if a cap reads any."""
        table = region.factors if isinstance(region.factors, pd.DataFrame) else pd.DataFrame()
        for cap in caps:
            values, by_row = _values(cap, rows, table, kept, space, levels)
            if not (fine := values >= 0).all():
                raise InputError(
                    f"The cap {cap.limit!r} is {values[np.argmin(fine)]:g} at "
                    f"{space.describe(rows[np.argmin(fine)])}. Make it a share of at least 0."
                )
            if by_row:
                self.by_row = np.where(kept, np.inf, 0) if self.by_row is None else self.by_row
                self.by_row[kept] = np.minimum(self.by_row[kept], values)
            each = sums(self._places[point], values) if by_row else values[first]
            self.limits = np.minimum(self.limits, each)

    def at(self, x: Array) -> Array:
        """The caps at points (n, k); 0 off the region."""
        places = np.searchsorted(self._keys, _keys(x, self._salt))
        places = self._places[places.clip(max=len(self._keys) - 1)]
        return np.where((self.points[places] == x).all(1), self.limits[places], 0)


def _values(
    cap: Cap,
    rows: Array,
    table: pd.DataFrame,
    kept: Any,
    space: Space,
    levels: Mapping[str, tuple[Any, ...]],
) -> tuple[Array, bool]:
    """A cap at each row, and whether it comes from a column that is no factor."""
    if not isinstance(cap.limit, str):
        return np.full(len(rows), cap.limit), False
    used = parse(cap.limit, equations=True).names
    extra = [name for name in used if name in table and name not in space.names]
    if extra:
        rows = np.column_stack([rows, as_numbers(table, "the candidates", extra)[kept]])
    formulas = Constraints([], [*space.names, *extra], {}, space.labels, levels)
    return formulas.quantity(cap.limit, "the cap")(rows), bool(extra)


def _keys(x: Array, salt: int) -> Any:
    """A hash of each row, which sorts far quicker than the rows do."""
    keys = np.full(len(x), salt, dtype=np.uint64)
    for column in x.T:
        keys ^= (column + 0.0).view(np.uint64)
        for mixer in _MIXERS:
            keys ^= keys >> np.uint64(31)
            keys *= mixer
    return keys
