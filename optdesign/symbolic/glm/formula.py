"""Turn an R model formula into a linear predictor, with statsmodels' coefficients."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, product
from typing import Any

import sympy as sp

from optdesign.errors import InputError, nearest
from optdesign.symbolic import checks
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.definition import (
    Definition,
    coefficient,
    is_first_dialect,
    read_variances,
    scope,
)
from optdesign.symbolic.glm.coding import in_coded_units
from optdesign.symbolic.glm.terms import Term, expand
from optdesign.symbolic.glm.variables import Column, Variable, read_variable
from optdesign.symbolic.lags import lags_among
from optdesign.symbolic.levels import Levels, as_named, is_logical, is_text
from optdesign.symbolic.likelihoods.family import Family
from optdesign.symbolic.parse.syntax import TRUTHS

_MAX_CATEGORIES_IN_TERM = 8


class LinearFormula:
    """The terms of `Model.glm`, which become columns once the levels are known."""

    def __init__(self, arguments: Mapping[str, Any], family: Family) -> None:
        self.first_dialect = first = is_first_dialect(arguments)
        response, terms = expand(arguments["formula"], first)
        constants = arguments.get("constants", {})
        values = scope([name for name in TRUTHS if first and name not in constants], constants)
        self._family = family
        codes = dict.fromkeys(code for term in terms for code in term)
        self._variables = {code: read_variable(code, values, first) for code in codes}
        variables = self._variables.values()
        self.responses = (response or "y",)
        self.factors = tuple(dict.fromkeys(name for each in variables for name in each.factors))
        lags = lags_among(self.factors)
        more = (*lags.values(), *arguments.get("unused", ()))
        self.factors = tuple(dict.fromkeys([*self.factors, *more]))
        # Only differences of utility count, so a constant shows only beside an opt-out.
        self._has_constant = family.name != "choice" or arguments.get("opt_out", False)
        if not terms:
            raise InputError("The formula has no terms. Write one such as 'x1 + x2'.")
        checks.distinct_roles({"factor": self.factors, "constant": constants})
        self._variances = read_variances(arguments.get("variance"), 1, self.factors, constants)

        offsets = [term for term in terms if any(self._variables[c].is_offset for c in term)]
        if any(len(term) > 1 for term in offsets):
            raise InputError("An offset cannot be in an interaction. Add it as + offset(...).")
        self._start = arguments.get("start")
        shifts = (self._variables[code] for (code,) in offsets)
        self._offset = sp.Add(*(self._after_start(each, each.columns[0][1]) for each in shifts))
        self._terms = [term for term in terms if term not in offsets]

        given = arguments.get("levels", {})
        checks.only_known(given, self.factors, "levels", "Its keys are factors of the formula.")
        given = {lag: given[name] for lag, name in lags.items() if name in given} | given
        self._given = given
        #: The levels that were fixed in advance, by factor.
        self.declared = {v.factors[0]: v.levels for v in variables if v.levels} | given
        #: The factors that are categorical whatever the region holds.
        self.categorical = {
            v.factors[0] for v in variables if v.contrast or (v.is_bare and v.factors[0] in given)
        }
        #: The factors of the formula that may be numbers.
        self.numeric = [n for v in variables for n in v.factors if n not in self.categorical]
        self.numeric += [name for lag, name in lags.items() if lag in self.numeric]
        ranges = coded if isinstance(coded := arguments.get("coded"), dict) else {}
        checks.only_known(ranges, self.numeric, "coded", "Its keys are numeric factors.")
        #: The ends of each coded factor.
        self.ranges = ranges | {lag: ranges[name] for lag, name in lags.items() if name in ranges}

    @property
    def expressions(self) -> list[sp.Expr]:
        """Those of the variables that are more than a factor's name, such as I(x * z)."""
        computed = (v for v in self._variables.values() if not (v.is_bare or v.contrast))
        return [column for variable in computed for _, column in variable.columns]

    @property
    def needs_start(self) -> bool:
        """Whether no earlier value need make all its columns 0, as in log(previous(x))."""
        computed = (v for v in self._variables.values() if not (v.is_bare or v.contrast))
        return any(lags_among(variable.factors) for variable in computed)

    def _after_start(self, variable: Variable, column: sp.Expr) -> sp.Expr:
        """A column of numbers that look back is 0 in the first period."""
        if self._start is None or not lags_among(variable.factors):
            return column
        time, first = self._start
        value = fn.Label(first) if isinstance(first, str) else fn.number(float(first))
        return fn.Choose(fn.Same(sp.Symbol(time), value), 0, column)

    def awaited(self, levels: Levels) -> list[str]:
        """Return the categorical factors whose levels are not yet known."""
        return sorted(self.categorical - {*self.declared, *levels})

    def define(self, region: Levels) -> Definition:
        """Return the model for a region with these levels."""
        if awaited := self.awaited(region):
            raise InputError(
                f"The parameters are not known until the levels of {checks.listed(awaited)} are. "
                "Put the model in a Problem, whose region gives them, or declare them: "
                f"Model.glm(..., levels={{{awaited[0]!r}: [...]}})."
            )
        columns: dict[str, sp.Expr] = {}
        for _, name, column in self._columns(self._categories(region)):
            if name in columns:
                raise InputError(f"Two coefficients would be named {name!r}. Rename a factor.")
            columns[name] = column
        checks.check_count(len(columns))
        predictor = sp.Add(*(coefficient(name) * column for name, column in columns.items()))
        return Definition(
            self.responses,
            self.factors,
            tuple(columns),
            self._family,
            (predictor + self._offset,),
            self._variances,
            linear=True,
        )

    def terms(self, region: Levels) -> dict[str, list[str]]:
        """Return the coefficients of each term."""
        found: dict[str, list[str]] = {}
        for term, name, _ in self._columns(self._categories(region)):
            label = ":".join(self._variables[code].name for code in term)
            found.setdefault(label or name, []).append(name)
        return found

    def _categories(self, region: Levels) -> dict[str, Sequence[float | str]]:
        """Return the levels of each categorical variable, in the order of its coding."""
        found: dict[str, Sequence[float | str]] = {}
        known = [*self._given.items(), *region.items()]
        logical = [name for name, some in known if is_logical(some)]
        for code, variable in self._variables.items():
            declared = variable.is_bare and variable.factors[0] in self._given
            if variable.is_logical(logical) and not declared:
                found[code] = (False, True)
            elif variable.contrast or variable.is_bare:
                (factor,) = variable.factors
                present = region.get(factor, ())
                if lags_among([factor]) and not is_logical(present):
                    present = present[:-1]  # the last is that of the first period
                if levels := variable.levels or self._given.get(factor):
                    _check_declared(factor, present, levels)
                    found[code] = levels
                elif variable.contrast or is_text(present):
                    found[code] = _in_order(present or self.declared[factor])
        return found

    def _columns(self, categories: Levels) -> Iterator[tuple[Term, str, sp.Expr]]:
        """Group the terms by their numeric part; within a group, low orders come first."""
        groups: dict[frozenset[str], list[Term]] = {frozenset(): []}
        for term in self._terms:
            groups.setdefault(frozenset(term).difference(categories), []).append(term)
        count = 0
        for terms in groups.values():
            spanned: set[frozenset[str]] = set()
            for term in sorted(terms, key=len):
                for full in _codings([code for code in term if code in categories], spanned):
                    blocks = [
                        self._block(code, categories.get(code), full.get(code, False))
                        for code in term
                        if code in full or code not in categories
                    ]
                    count += math.prod(map(len, blocks))
                    checks.check_count(count or 1)
                    # The first variable varies fastest.
                    for parts in product(*reversed(blocks)):
                        name = ":".join(name for name, _ in reversed(parts))
                        if name or self._has_constant:
                            yield term, name or "Intercept", sp.Mul(*(value for _, value in parts))

    def _block(self, code: str, levels: Sequence[float | str] | None, full: bool) -> list[Column]:
        variable = self._variables[code]
        plain = in_coded_units(variable, self.ranges) if self.ranges else variable
        columns = plain.columns if levels is None else variable.coded(levels, full)
        return [(variable.name + end, self._after_start(variable, value)) for end, value in columns]


def _codings(codes: list[str], spanned: set[frozenset[str]]) -> list[dict[str, bool]]:
    """Split a term into blocks that span what earlier terms have not; True is a full coding.

    The full coding of a:b spans 1, a, b and a:b in contrasts. Those not yet spanned are listed,
    and then joined wherever a block and its product with one more contrast make a full coding.
    """
    if len(codes) > _MAX_CATEGORIES_IN_TERM:
        raise InputError(f"A term may cross at most {_MAX_CATEGORIES_IN_TERM} categorical factors.")
    subsets = [part for size in range(len(codes) + 1) for part in combinations(codes, size)]
    blocks = [dict.fromkeys(part, False) for part in subsets if frozenset(part) not in spanned]
    spanned.update(map(frozenset, subsets))

    def can_join(short: dict[str, bool], long: dict[str, bool]) -> bool:
        return len(long) == len(short) + 1 and short.items() <= long.items()

    while pair := next((two for two in combinations(blocks, 2) if can_join(*two)), None):
        short, long = pair
        blocks.remove(short)
        long.update(dict.fromkeys(long.keys() - short.keys(), True))
    return blocks


def _in_order(levels: Sequence[float | str]) -> list[float | str]:
    return sorted(levels, key=str) if is_text(levels) else sorted(as_named(levels))


def _check_declared(
    factor: str, present: Sequence[float | str], declared: Sequence[float | str]
) -> None:
    for level in present:
        if level not in declared:
            raise InputError(
                f"The region gives {factor!r} the level {level!r}, but the model knows only "
                f"{checks.listed(declared)}.{nearest(level, declared)} Add it to the model's "
                "levels, or take it out of the region."
            )
