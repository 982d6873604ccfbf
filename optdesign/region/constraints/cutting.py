"""Cut a box by its constraints: the table of pieces on which the search moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy as sp
from scipy.optimize import linprog

from optdesign._util.apportion import INFEASIBLE
from optdesign._util.arrays import Array, Index, Mask, product
from optdesign.errors import InputError
from optdesign.region.constraints.pieces import (
    MOST_PIECES,
    UNBOUNDED,
    Algebra,
    TooManyPieces,
    Union,
)
from optdesign.region.constraints.splitting import CurvedEquality, Splitter, exact
from optdesign.region.constraints.statements import Condition, Constraints
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative, symbols_in
from optdesign.symbolic.definition import scope, symbols
from optdesign.symbolic.parse.parser import balanced, expression_of
from optdesign.symbolic.parse.syntax import Node

MOST_SETTINGS = 2**16
"""The most combinations of those levels that share a constraint with a continuous factor."""
MARGIN = 1e-12
"""A run stays this share of the numbers in a strict inequality away from its edge."""
EMPTY = (
    "The region is empty: no point was found that meets every constraint. "
    "Check their signs, and that the intervals and levels leave room for them."
)

_LEAST_POSITIVE = 1e-20  # of an interval: where x > 0 begins
_LEEWAY = 1e-6  # of the range of a form: a piece is dropped only if it is empty by more


@dataclass(frozen=True)
class Settings:
    """Every combination of the `levels` of some `axes`, numbered with the last running fastest."""

    axes: Index
    levels: list[Array]

    def points(self, base: Array) -> Array:
        """The point `base` at each setting."""
        x = np.tile(base, (math.prod(map(len, self.levels)), 1))
        x[:, self.axes] = product(self.levels) if self.levels else 0
        return x

    def numbers(self, x: Array) -> Index:
        """The setting of each of `x (..., k)`."""
        found = np.zeros(x.shape[:-1], dtype=int)
        for axis, levels in zip(self.axes, self.levels, strict=True):
            found = found * len(levels) + np.searchsorted(levels[:-1], x[..., axis])
        return found


@dataclass(frozen=True)
class Pieces:
    """Each piece keeps the continuous factors, and then the `forms`, within limits.

    The limits are arrays (pieces, axes + forms), infinite where a form is free.
    """

    forms: list[sp.Expr]
    lower: Array
    upper: Array
    strict: tuple[Mask, Mask]
    """Which lower and which upper limits are open. Those of a factor have moved in already."""
    settings: Settings
    allowed: Mask
    """(settings, pieces)."""

    def allowed_at(self, x: Array) -> Mask:
        """Which pieces (..., pieces) are allowed at the levels of each of `x (..., k)`."""
        return self.allowed[self.settings.numbers(x)]


def cut(
    constraints: Constraints, low: Array, high: Array, levels: Sequence[Array | None]
) -> Pieces:
    """Split the conditions on continuous factors into pieces, or say why that cannot be done."""
    tests: dict[str, Node] = {}
    conditions = [
        condition._replace(tree=_without_tests(condition.tree, constraints, tests))
        for condition in constraints.conditions
        if constraints.is_continuous(condition.tree)
    ]
    settings = _settings(constraints, list(tests.values()), levels)
    points = settings.points(low)
    truths = {sp.Symbol(name): constraints.truth(tree, points) for name, tree in tests.items()}
    axes = symbols([name for name in constraints.names if name in constraints.intervals])
    box = {test: (Fraction(0), Fraction(1)) for test in truths}
    for factor, *ends in zip(symbols(constraints.names), low, high, strict=True):
        first, last = (repr(float(end)) if factor in axes else f"{end:.15g}" for end in ends)
        box[factor] = Fraction(first), Fraction(last)
    algebra = Algebra(len(points))
    bits = {test: (_bits(truth == 0), _bits(truth == 1)) for test, truth in truths.items()}
    union = _intersect(conditions, Splitter(algebra, box, axes, bits), algebra, constraints.names)
    pieces = _tabulate(union, algebra, len(axes), settings, len(points))
    kept = np.flatnonzero(_may_hold_points(pieces, axes))
    if not len(kept):
        raise InputError(EMPTY)
    # One order for every spelling of the region.
    kept = kept[np.lexsort(np.hstack([pieces.lower, pieces.upper])[kept].T[::-1])]
    lower, upper, allowed = pieces.lower[kept], pieces.upper[kept], pieces.allowed[:, kept]
    strict = pieces.strict[0][kept], pieces.strict[1][kept]
    return Pieces(pieces.forms, lower, upper, strict, settings, allowed)


def _without_tests(tree: Node, constraints: Constraints, tests: dict[str, Node]) -> Node:
    """Replace each condition on levels alone by a placeholder, and note it in `tests`."""
    if tree.is_logical() and not constraints.is_continuous(tree):
        name = f"`{len(tests)}`"
        tests[name] = tree
        return Node("name", tree.token._replace(text=name))
    return replace(tree, args=tuple(_without_tests(arg, constraints, tests) for arg in tree.args))


def _settings(
    constraints: Constraints, tests: list[Node], levels: Sequence[Array | None]
) -> Settings:
    axes = constraints.axes_of(tests)
    settings = Settings(axes, [some for axis in axes if (some := levels[axis]) is not None])
    if (count := math.prod(map(len, settings.levels))) > MOST_SETTINGS:
        raise InputError(
            f"The levels that share a condition with a continuous factor make {count:,} "
            f"combinations, and the limit is {MOST_SETTINGS:,}. Give the continuous factors as "
            "levels too, or list the allowed runs in a table."
        )
    return settings


def _bits(flags: Mask) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def _flags(bits: int, count: int) -> Mask:
    data = np.frombuffer(bits.to_bytes(count // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(data, count=count, bitorder="little").astype(bool)


def _intersect(
    conditions: list[Condition], splitter: Splitter, algebra: Algebra, names: Sequence[str]
) -> Union:
    """Where all the conditions hold. If that takes too many pieces, try again with `_whole`."""
    parts = []
    try:
        for text, tree in conditions:
            parts.append(splitter.where(exact(expression_of(tree, text, scope(names, {})))))
        text = " and ".join(dict.fromkeys(condition.text for condition in conditions))
        try:
            return algebra.intersection(sorted(parts, key=len))
        except TooManyPieces:
            return algebra.intersection(sorted((_whole(p, algebra) for p in parts), key=len))
    except CurvedEquality:
        raise InputError(
            f"The equality {text!r} is not linear. Solve it for one factor and put that "
            "into the model, or allow a band with two inequalities."
        ) from None
    except (TooManyPieces, RecursionError):
        raise InputError(
            f"The constraint {text[:200]!r} splits the region into more than {MOST_PIECES:,} "
            "pieces. Give the factors in it as levels, on which there is no such limit, or list "
            "the allowed runs in a table."
        ) from None


def _whole(union: Union, algebra: Algebra) -> Union:
    """Write a union with no face as one piece: its least excess is at most 0."""
    limits = [ends for piece in union for ends in piece.limits.values()]
    tied = any(piece.settings != algebra.everywhere[0].settings for piece in union)
    if len(union) < 2 or tied or any(low == high for low, high in limits):
        return union
    forms, excesses, strict = list(algebra.forms), [], False
    for piece in union:
        gaps = []
        for form, ends in piece.limits.items():
            for side, end, natural in zip((-1, 1), ends, algebra.natural[form], strict=True):
                if end != natural and abs(end) < UNBOUNDED:
                    gaps.append(side * (forms[form] - sp.Float(end)))
                    strict |= algebra.left_out(form, end) is not None
        excesses.append(balanced(fn.Larger, gaps or [sp.S.NegativeOne]))
    form = algebra.number(balanced(fn.Smaller, excesses), (-math.inf, math.inf))
    return algebra.between(form, -UNBOUNDED, algebra.open_end(form, 0, -1) if strict else 0)


def _tabulate(union: Union, algebra: Algebra, axes: int, settings: Settings, count: int) -> Pieces:
    """Write a union as arrays of limits, for `axes` continuous factors and `count` settings."""
    everything = list(algebra.forms)
    general = {form for piece in union for form in piece.limits if form >= axes}
    used = [*range(axes), *sorted(general, key=lambda f: sp.default_sort_key(everything[f]))]
    limits, natural = algebra.arrays(union, used), np.array(algebra.natural)[used].T
    strict = np.zeros((2, len(union), len(used)), dtype=bool)
    face = limits[0] == limits[1]
    for side, inward in enumerate((1, -1)):
        ends = limits[side]
        free = (ends == natural[side]) & ~face
        for row, column in np.argwhere(~free):
            if (end := algebra.left_out(used[column], ends[row, column])) is not None:
                span = natural[1, column] - natural[0, column]
                margin = MARGIN * abs(end) + _LEAST_POSITIVE * span if column < axes else 0
                ends[row, column], strict[side, row, column] = end + inward * margin, True
        ends[:, axes:][free[:, axes:]] = -inward * np.inf
    allowed = np.array([_flags(piece.settings, count) for piece in union], dtype=bool)
    forms = [everything[form] for form in used[axes:]]
    return Pieces(forms, *limits, (strict[0], strict[1]), settings, allowed.reshape(-1, count).T)


def _may_hold_points(pieces: Pieces, axes: list[sp.Symbol]) -> Mask:
    """Rule out the pieces whose linear limits contradict one another."""
    size, rows, columns = len(axes), [], []
    for column, form in enumerate(pieces.forms, size):
        slopes = [derivative(form, axis) for axis in axes]
        plain = symbols_in(form) <= set(axes) and not form.has(fn.Primitive)
        if plain and all(slope.is_number for slope in slopes):
            rows.append([float(slope) for slope in slopes])
            columns.append(column)
    possible = np.array((pieces.lower <= pieces.upper).all(1))
    if not rows or len(possible) < 2:
        return possible
    low, high, matrix = pieces.lower[:, :size], pieces.upper[:, :size], np.array(rows)
    lower, upper = pieces.lower[:, columns], pieces.upper[:, columns]
    centre, reach = (low + high) / 2 @ matrix.T, (high - low) / 2 @ np.abs(matrix).T
    reach += MARGIN * (np.abs(low) + np.abs(high)) @ np.abs(matrix).T
    possible &= ((centre - reach <= upper) & (centre + reach >= lower)).all(1)
    for row in np.flatnonzero(possible & ((np.isfinite(lower) | np.isfinite(upper)).sum(1) > 1)):
        units = np.tile(reach[row] + 1e-300, 2)
        sides = np.vstack([matrix, -matrix]) * (high[row] - low[row]) / units[:, None]
        room = np.r_[upper[row] - matrix @ low[row], matrix @ low[row] - lower[row]] / units
        some = np.isfinite(room)
        program = linprog(np.zeros(size), sides[some], room[some] + _LEEWAY, bounds=(0, 1))
        possible[row] = program.status != INFEASIBLE
    return possible
