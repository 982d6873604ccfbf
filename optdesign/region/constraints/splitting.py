"""From a logical condition to the union of smooth pieces on which it holds.

"And" and "or" become intersections and unions. A condition inside arithmetic, as in a count, is
split into its two cases (Boole's expansion), and so is every other jump. Products, powers and
polynomials are split at their zeros, because those may be faces with no volume.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from typing import TypeAlias

import sympy as sp

from optdesign.region.constraints.pieces import (
    MOST_PIECES,
    UNBOUNDED,
    Algebra,
    Piece,
    TooManyPieces,
    Union,
)
from optdesign.region.constraints.ranges import Range, Ranges
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative, symbols_in

Signs: TypeAlias = frozenset[int]
"""The signs, of −1, 0 and 1, that a value may have."""

_NEGATIVE, _ZERO, _POSITIVE = (frozenset([sign]) for sign in (-1, 0, 1))
_ANY = _NEGATIVE | _ZERO | _POSITIVE
_RELATIONS = {fn.Below: _NEGATIVE, fn.AtMost: _NEGATIVE | _ZERO, fn.Same: _ZERO}
_KINKS = (fn.Larger, fn.Smaller, fn.Magnitude)
_MOST_KINKS = 6  # side by side in one comparison; more would make too many cases, and stay whole
_HIGHEST_DEGREE = 8  # of a polynomial whose roots are found
_MOST_CASES = 20 * MOST_PIECES


class CurvedEquality(Exception):
    """An equality is not linear in the continuous factors."""


class Splitter:
    """Splits conditions over one box.

    Parameters
    ----------
    box
        The range of each symbol.
    axes
        The continuous factors, which become the first forms.
    tests
        For each symbol that stands for a condition on levels, a bit for each setting at which it is
        false, and the same for true.
    """

    def __init__(
        self,
        algebra: Algebra,
        box: Mapping[sp.Symbol, Range],
        axes: Sequence[sp.Symbol],
        tests: Mapping[sp.Symbol, tuple[int, int]],
    ) -> None:
        self._algebra, self._ranges, self._axes, self._tests = algebra, Ranges(box), axes, tests
        self._known: dict[tuple[sp.Expr, Signs], Union] = {}
        for axis in axes:
            self._number(axis)

    def where(self, condition: sp.Expr, holds: bool = True) -> Union:
        """Where `condition` is true, or where it is false."""
        algebra = self._algebra
        if condition in self._tests:
            return [Piece({}, settings) for settings in [self._tests[condition][holds]] if settings]
        if isinstance(condition, (fn.Both, fn.Either)):
            parts = [self.where(part, holds) for part in _operands(condition)]
            every = isinstance(condition, fn.Both) == holds
            return algebra.intersection(parts) if every else algebra.union(parts)
        if isinstance(condition, fn.Choose):
            test, yes, no = condition.args
            return self._by_cases(test, self.where(yes, holds), self.where(no, holds))
        signs, value = _ANY - _ZERO, condition
        if type(condition) in _RELATIONS:
            signs, value = _RELATIONS[type(condition)], condition.args[0] - condition.args[1]
        return self.signed(value, signs if holds else _ANY - signs)

    def signed(self, value: sp.Expr, signs: Signs) -> Union:
        """Where `value` is defined and has one of the `signs`."""
        if (value, signs) not in self._known:
            if len(self._known) > _MOST_CASES:
                raise TooManyPieces
            self._known[value, signs] = self._split(value, signs)
        return self._known[value, signs]

    def _split(self, value: sp.Expr, signs: Signs) -> Union:
        if value.has(sp.nan, sp.zoo) or (value.is_number and not value.is_extended_real):
            return []
        possible = self._possible_signs(value)
        if possible is not None and possible <= signs:
            return self._algebra.everywhere
        if not signs or (possible is not None and not possible & signs):
            return []
        rules = self._at_jumps, self._at_kinks, self._at_zeros, self._at_extremes, self._at_roots
        for rule in rules:
            if (found := rule(value, signs)) is not None:
                return found
        return self._smooth(value, signs)

    def _possible_signs(self, value: sp.Expr) -> Signs | None:
        if value.is_number or value.has(sp.oo, -sp.oo):
            constant = value if value.is_number else value.as_coeff_Add()[0]
            return frozenset([int(sp.sign(constant))])
        if (found := self._ranges.of(value)) is None:
            return None
        low, high = ((end > 0) - (end < 0) for end in found)
        return frozenset(range(low, high + 1))

    def _by_cases(self, test: sp.Expr, yes: Union, no: Union) -> Union:
        cases = ((holds, part) for holds, part in ((True, yes), (False, no)) if part)
        meet = self._algebra.intersection
        return self._algebra.union(meet([self.where(test, holds), part]) for holds, part in cases)

    def _moves(self, value: sp.Expr) -> bool:
        return not symbols_in(value).isdisjoint(self._axes)

    def _at_jumps(self, value: sp.Expr, signs: Signs) -> Union | None:
        """Split into cases at the first condition, sign or floor."""

        def given(node: sp.Expr, outcome: sp.Expr | int) -> Union:
            return self.signed(exact(value.xreplace({node: sp.S.One * outcome})), signs)

        algebra = self._algebra
        for node in sp.preorder_traversal(value):
            if isinstance(node, fn.CONDITIONS) or node in self._tests:
                return self._by_cases(node, given(node, 1), given(node, 0))
            if isinstance(node, fn.Choose):
                test, yes, no = node.args
                return self._by_cases(test, given(node, yes), given(node, no))
            if isinstance(node, fn.Sign):
                cases = ([self.signed(node.args[0], frozenset([s])), given(node, s)] for s in _ANY)
                return algebra.union(map(algebra.intersection, cases))
            if isinstance(node, fn.Floor) and self._moves(node):
                steps = (
                    [
                        self.signed(node.args[0] - first, _ANY - _NEGATIVE),
                        self.signed(node.args[0] - end, _NEGATIVE),
                        given(node, step),
                    ]
                    for first, end, step in self._steps(value, node)
                )
                return algebra.union(map(algebra.intersection, steps))
        return None

    def _steps(self, value: sp.Expr, floor: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        """Stretches [first, end) of a floor's argument, each with a value that stands for it."""
        constant, rest = value.as_coeff_Add()
        slope, term = rest.as_coeff_Mul()
        if term == floor:  # only the step at which the sign changes matters
            turn = sp.floor(-constant / slope)
            yield from ((-sp.oo, turn, turn - 1), (turn, turn + 1, turn))
            yield turn + 1, sp.oo, turn + 1
            return
        found = self._ranges.of(floor)
        if found is None or found[1] - found[0] >= MOST_PIECES:
            raise TooManyPieces
        for step in map(sp.Integer, range(int(found[0]), int(found[1]) + 1)):
            yield step, step + 1, step

    def _at_kinks(self, value: sp.Expr, signs: Signs) -> Union | None:
        """The larger of two values is at most 0 where both are, and at least 0 where either is."""
        algebra, kinks = self._algebra, [k for k in _outermost(value, _KINKS) if self._moves(k)]
        if not 0 < len(kinks) <= _MOST_KINKS or signs == _ANY:
            return None
        if signs == _ZERO:
            return algebra.intersection(
                self.signed(value, _ZERO | s) for s in (_NEGATIVE, _POSITIVE)
            )
        if signs == _ANY - _ZERO:
            return algebra.union(self.signed(value, s) for s in (_NEGATIVE, _POSITIVE))
        kink = kinks[0]
        a, b = (kink.args[0], -kink.args[0]) if isinstance(kink, fn.Magnitude) else kink.args
        parts = [self.signed(value.xreplace({kink: side}), signs) for side in (a, b)]
        stand_in = sp.Dummy()
        slope = derivative(value.xreplace({kink: stand_in}), stand_in)
        larger = not isinstance(kink, fn.Smaller)
        if slope.is_number and slope != 0:
            every = (larger == bool(slope > 0)) == (-1 in signs)
            return algebra.intersection(parts) if every else algebra.union(parts)
        leads = [self.signed(gap, _ANY - _NEGATIVE) for gap in (a - b, b - a)]
        cases = zip(leads if larger else leads[::-1], parts, strict=True)
        return algebra.union(map(algebra.intersection, cases))

    def _at_zeros(self, value: sp.Expr, signs: Signs) -> Union | None:
        """The sign of a product or a power follows from the signs of its parts."""
        algebra, zero = self._algebra, signs & _ZERO
        if value.is_Add and value.as_coeff_Add()[0] == 0:
            value = _with_common_factor(value)
        if value.is_Pow and value.exp.is_Rational:
            base = zero if value.exp > 0 else frozenset()
            base |= signs & _POSITIVE
            if value.exp.is_Integer and (1 if value.exp.is_even else -1) in signs:
                base |= _NEGATIVE
            return self.signed(value.base, base)
        if not value.is_Mul:
            return None
        first, rest = value.as_two_terms()
        if first.is_number:
            return self.signed(rest, signs if first > 0 else frozenset(-sign for sign in signs))
        if signs == _ZERO:
            cases = [(_ZERO, _ANY), (_ANY, _ZERO)]
        elif signs >= _ANY - _ZERO:
            cases = [(signs, signs)]
        else:
            cases = [(zero | {s}, zero | {s * sum(signs)}) for s in (-1, 1)]
        return algebra.union(
            algebra.intersection([self.signed(first, one), self.signed(rest, other)])
            for one, other in cases
        )

    def _at_extremes(self, value: sp.Expr, signs: Signs) -> Union | None:
        """A sum whose least value is 0 is 0 only where each of its terms is least."""
        terms = [term for term in sp.Add.make_args(value) if not term.is_number]
        found = self._ranges.of(value)
        if len(terms) < 2 or found is None or 0 not in found:
            return None
        if found[0] != 0:
            return self.signed(-value, frozenset(-sign for sign in signs))
        rises = [term - sp.Rational(r[0]) for term in terms if (r := self._ranges.of(term))]
        if 0 in signs:
            return self._algebra.intersection(self.signed(r, _ANY - _POSITIVE) for r in rises)
        return self._algebra.union(self.signed(rise, _POSITIVE) for rise in rises)

    def _at_roots(self, value: sp.Expr, signs: Signs) -> Union | None:
        """A polynomial in one factor keeps its sign between its roots."""
        axis, *others = symbols_in(value)
        if others or axis not in self._axes or not 1 < _degree(value) <= _HIGHEST_DEGREE:
            return None
        algebra, form, polynomial = self._algebra, self._number(axis), sp.Poly(value, axis)
        roots = [] if polynomial.is_zero else polynomial.sqf_part().real_roots()
        places = sorted({float(root.evalf(30)) for root in roots if abs(root) < UNBOUNDED / 2})
        parts = [algebra.between(form, place, place) for place in places if 0 in signs]
        for left, right in pairwise([-UNBOUNDED, *places, UNBOUNDED]):
            if int(sp.sign(polynomial.eval((sp.Rational(left) + sp.Rational(right)) / 2))) in signs:
                ends = algebra.open_end(form, left, 1), algebra.open_end(form, right, -1)
                parts.append(algebra.between(form, *((left, right) if 0 in signs else ends)))
        return algebra.union(parts)

    def _smooth(self, value: sp.Expr, signs: Signs) -> Union:
        """Limit a form, scaled so that every spelling of a comparison gives the same one."""
        if signs == _ZERO and not is_linear(value, self._axes):
            raise CurvedEquality
        constant, rest = value.as_independent(*symbols_in(value), as_Add=True)
        terms = [t.as_independent(*symbols_in(t), as_Add=False) for t in sp.Add.make_args(rest)]
        lead = min(terms, key=lambda term: sp.default_sort_key(term[1]))[0]
        form = self._number(sp.Add(*(scale / lead * term for scale, term in terms)))
        signs = signs if lead > 0 else frozenset(-sign for sign in signs)
        algebra, end = self._algebra, min(max(float(-constant / lead), -UNBOUNDED), UNBOUNDED)
        below, above = (end if 0 in signs else algebra.open_end(form, end, s) for s in (-1, 1))
        stretches = {-1: (-UNBOUNDED, below), 0: (end, end), 1: (above, UNBOUNDED)}
        return algebra.union(algebra.between(form, *stretches[sign]) for sign in signs)

    def _number(self, form: sp.Expr) -> int:
        low, high = self._ranges.of(form) or (-math.inf, math.inf)
        return self._algebra.number(form, (float(low), float(high)))


def exact(value: sp.Expr) -> sp.Expr:
    """Write each number as the decimal that it stands for, and each quotient as a floor."""
    decimals = {n: sp.Rational(repr(float(n))) for n in value.atoms(sp.Float) if abs(n) < UNBOUNDED}
    value = value.xreplace(decimals)
    return value.replace(fn.Quotient, lambda a, b: fn.Floor(a / b))


def is_linear(value: sp.Expr, axes: Collection[sp.Symbol]) -> bool:
    """Whether `value` is linear in the `axes` at each setting of the levels."""
    calls = map(symbols_in, value.atoms(fn.Primitive))
    slopes = (symbols_in(derivative(value, axis)) for axis in symbols_in(value) & set(axes))
    return all(used.isdisjoint(axes) for used in chain(calls, slopes))


def _operands(join: sp.Expr) -> list[sp.Expr]:
    same = [_operands(arg) if arg.func is join.func else [arg] for arg in join.args]
    return [operand for some in same for operand in some]


def _outermost(value: sp.Expr, kinds: tuple[type, ...]) -> list[sp.Expr]:
    if isinstance(value, kinds):
        return [value]
    return list(dict.fromkeys(node for arg in value.args for node in _outermost(arg, kinds)))


def _with_common_factor(total: sp.Expr) -> sp.Expr:
    """Write a * b + a * c as a * (b + c)."""
    parts = [set(sp.Mul.make_args(term)) for term in total.args]
    common = sp.Mul(*(part for part in set.intersection(*parts) if not part.is_number))
    return common * sp.Add(*(term / common for term in total.args))


def _degree(value: sp.Expr) -> float:
    """A bound on the degree of a polynomial with rational coefficients; else infinity."""
    if value.is_Symbol or value.is_Rational:
        return int(value.is_Symbol)
    if value.is_Pow and value.exp.is_Integer and value.exp > 0:
        return int(value.exp) * _degree(value.base)
    if value.is_Add or value.is_Mul:
        return (max if value.is_Add else sum)(map(_degree, value.args))
    return math.inf
