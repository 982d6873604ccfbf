"""The constraints of a region, as the user wrote them: checked, and asked about any point."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index, Mask
from optdesign.errors import InputError
from optdesign.region.constraints.reading import Reading
from optdesign.symbolic import checks
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.definition import scope
from optdesign.symbolic.levels import Levels, encode, is_text
from optdesign.symbolic.parse.parser import expression_of, parse
from optdesign.symbolic.parse.printing import as_text
from optdesign.symbolic.parse.syntax import Node

ROUNDING = 1e-12
"""The slack that allows for floating point, and for nothing else."""
FEW_DIGITS = 2e-3
"""The slack that allows for a design copied with three digits."""

_NUDGES = 600  # trial moves of one point, in each round
_LONGEST_NUDGE = 2.0**14  # units in the last place


class Condition(NamedTuple):
    """A constraint, or one of the conditions that it joins by "and"."""

    text: str
    tree: Node


def check_syntax(text: str | sp.Basic) -> None:
    """Raise the errors in a constraint that show before its names are known."""
    parse(as_text(text), equations=True)


class Constraints:
    """Conditions that every run must meet.

    Parameters
    ----------
    names
        The factors, in the order of a point's coordinates.
    intervals
        The ends of each continuous factor.
    labels
        The text behind the codes of each factor with named levels.
    levels
        Every level that a constraint may name.
    """

    def __init__(
        self,
        texts: Sequence[str],
        names: Sequence[str],
        intervals: Mapping[str, tuple[float, float]],
        labels: Mapping[str, Sequence[str]],
        levels: Levels,
    ) -> None:
        self.names, self.intervals = tuple(names), dict(intervals)
        self._levels = levels
        self._spans = {name: high - low for name, (low, high) in intervals.items()}
        words = dict.fromkeys(str(v) for some in levels.values() if is_text(some) for v in some)
        self._words = {word: number for number, word in enumerate(words)}
        codes = {name: [self._words[label] for label in some] for name, some in labels.items()}
        self._codes = {name: np.array(some, dtype=float) for name, some in codes.items()}
        self.conditions = [
            Condition(text, part)
            for text in map(as_text, texts)
            for part in _conjuncts(self._checked(text, levels))
        ]

    @cached_property
    def on_levels(self) -> list[Condition]:
        """The conditions that hold no continuous factor."""
        return [each for each in self.conditions if not self.is_continuous(each.tree)]

    def is_continuous(self, tree: Node) -> bool:
        """Whether a continuous factor occurs in `tree`."""
        return not self.intervals.keys().isdisjoint(tree.names())

    def axes_of(self, trees: Sequence[Node]) -> Index:
        """The coordinates that occur in `trees`."""
        return np.flatnonzero(np.isin(self.names, [name for t in trees for name in t.names()]))

    def truth(self, tree: Node, x: Array, slack: float = 0.0) -> Array:
        """1, 0 or NaN for a condition at each of `x (..., k)`; see `Reading` for the slack."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._reading(tree, x, slack).truth(tree), x.shape[:-1])

    def quantity(self, text: str, what: str) -> Callable[[Array], Array]:
        """Compile a formula in the factors, such as a cost, which `what` names in errors."""
        formula = parse(text, scope(self.names, {}), equations=True)
        mend = f"It may use numbers and these: {checks.listed(self.names)}."
        checks.only_known(formula.names, self.names, f"{what} {text!r}", mend)
        encode(formula.expression, self._levels)
        return partial(self._value, formula.tree)

    def _value(self, tree: Node, x: Array) -> Array:
        with np.errstate(all="ignore"):
            value = self._reading(tree, x, 0).value(tree)
        return np.broadcast_to(value, x.shape[:-1]).astype(float)

    def _reading(self, tree: Node, x: Array, slack: float) -> Reading:
        columns: dict[str, Any] = {}
        for name in set(self.names).intersection(tree.names()):
            column = x[..., self.names.index(name)]
            columns[name] = self._codes[name][column.astype(int)] if name in self._codes else column
        return Reading(columns, self._words, self._spans, slack)

    def hold(self, x: Array, slack: float, conditions: Sequence[Condition] | None = None) -> Mask:
        """Which of `x (..., k)` meet the `conditions`; by default, all."""
        met = np.ones(x.shape[:-1], dtype=bool)
        for condition in self.conditions if conditions is None else conditions:
            met &= self.truth(condition.tree, x, slack) == 1
        return met

    def undefined(self, x: Array) -> Mask:
        """At which of `x (..., k)` the conditions, taken together, are neither true nor false."""
        truths = np.array([self.truth(condition.tree, x) for condition in self.conditions])
        return np.asarray(np.isnan(truths).any(0) & ~(truths == 0).any(0))

    def first_breach(self, x: Array, slack: float) -> tuple[int, str] | None:
        """The first of `x (n, k)` that breaks a constraint, and that constraint's text."""
        if (met := self.hold(x, slack)).all():
            return None
        row = int(np.argmin(met))
        return row, next(c.text for c in self.conditions if not self.hold(x[row], slack, [c]))

    def barely_met(self, x: Array) -> str | None:
        """A constraint that one of `x (n, k)` would break if it were rounded to nine digits."""
        shown = x.copy()
        for name, span in self._spans.items():
            axis, digits = self.names.index(name), 9 - int(np.ceil(np.log10(span)))
            shown[:, axis] = x[:, axis].round(digits)
        breach = self.first_breach(shown[self.hold(x, ROUNDING)], FEW_DIGITS)
        return breach[1] if breach and (x != shown).any() else None

    def settle(self, x: Array) -> Array:
        """Change the last digits of `x (n, k)`, so that the constraints hold in floating point.

        A point on an edge can miss it by rounding: 0.1 + 0.2 is above 0.3. Where no such change
        serves, as at some corners of an equality, the point stays.
        """
        x = x.copy()
        for row in np.flatnonzero(~self.hold(x, 0)) if self.intervals else ():
            for trials in self._nudges(x[row]):
                if (met := self.hold(trials, 0)).any():
                    x[row] = trials[np.argmax(met)]
                    break
                if not self.hold(x[row], ROUNDING) and (met := self.hold(trials, ROUNDING)).any():
                    x[row] = trials[np.argmax(met)]
        return x

    def _nudges(self, point: Array) -> Iterator[Array]:
        """Points close by, the closest first. Zeros and ends move only if they must."""
        axes = [self.names.index(name) for name in self.intervals]
        low, high = np.array(list(self.intervals.values())).T
        here, rng = point[axes], np.random.default_rng(0)
        lengths = np.geomspace(1, _LONGEST_NUDGE, _NUDGES)[:, None]
        free = (here != 0) & (here != low) & (here != high)
        coarse = np.spacing(np.maximum(np.abs(here), high - low))
        units = [np.spacing(np.abs(here)) * free, coarse * free, coarse]
        inequalities = [each for each in self.conditions if not _has_equality(each.tree)]
        must = not (self.hold(point, ROUNDING) and self.hold(point, 0, inequalities))
        for unit in units if must else units[:2]:
            steps = np.round(lengths * rng.uniform(-1.5, 1.5, (_NUDGES, len(axes))))
            steps *= rng.random(steps.shape) < rng.uniform(0.1, 1.2, (_NUDGES, 1))
            trials = np.tile(point, (_NUDGES, 1))
            trials[:, axes] = np.clip(here + steps * unit, low, high)
            yield trials

    def _checked(self, text: str, levels: Levels) -> Node:
        values = scope(self.names, {})
        formula = parse(text, values, equations=True)
        mend = (
            f"A constraint may use numbers and the factors: {checks.listed(self.names)}. "
            'A named level goes in quotes, as in lot == "a".'
        )
        checks.only_known(formula.names, self.names, f"the constraint {text!r}", mend)
        if not formula.names:
            raise InputError(f"The constraint {text!r} does not depend on any factor.")
        encode(formula.expression, levels)
        switches = [name for name, some in levels.items() if set(some) <= {0, 1}]
        for part in _operands(formula.tree):
            meaning = expression_of(part, text, values)
            if not part.is_logical(switches) and not _is_indicator(meaning):
                raise InputError(
                    f"The constraint {text!r} is not a comparison. Write one such as "
                    "'x1 + x2 <= 1'."
                )
        return formula.tree


def _conjuncts(tree: Node) -> list[Node]:
    return [part for arg in tree.args for part in _conjuncts(arg)] if tree.kind == "and" else [tree]


def _has_equality(tree: Node) -> bool:
    here = tree.kind == "in" or any(sign.text == "==" for sign in tree.operators)
    return here or any(map(_has_equality, tree.args))


def _operands(tree: Node) -> Iterator[Node]:
    """The parts of a constraint that are asked to be true or false."""
    if tree.kind in ("and", "or", "not") or tree.function == "ifelse":
        for arg in tree.ifelse_arguments()[1:] if tree.function else tree.args:
            yield from _operands(arg)
    else:
        yield tree


def _is_indicator(value: sp.Expr) -> bool:
    """Whether a number stands for a condition, as 1, 0 and 1 * (x > 0) do."""
    return value in (0, 1) or any(isinstance(v, fn.CONDITIONS) for v in (value, 1 - value))
