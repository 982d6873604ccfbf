"""Expand an R model formula into its terms, in the order that statsmodels gives them.

formulaic supplies the syntax tree, and nothing in the tree is evaluated.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import Token

from optdesign.errors import InputError
from optdesign.symbolic.checks import MAX_PARAMETERS
from optdesign.symbolic.parse import tokens
from optdesign.symbolic.parse.syntax import MAX_DEPTH

#: The texts of the variables that a term multiplies; the intercept has none.
Term: TypeAlias = tuple[str, ...]

_SYNTAX = "Join terms with +, *, :, / or ^, and wrap arithmetic in I(...), as in x + I(x^2)."
_NO_GROUPS = (
    "A formula has no random effects. Give the problem structure=od.Blocks(sizes, "
    "variance_ratio=1), or write a group as a fixed effect: x + C(lot)."
)
_SPACED = {"+", "-", "*", "/", "**", "^", "<", ">", "<=", ">=", "==", "!=", "&", "|"}
_SPACED |= {"%%", "%/%", "%in%"}


class _Sum(NamedTuple):
    """Terms, and whether the intercept was asked for, removed, or not mentioned."""

    terms: list[Term]
    intercept: bool | None = None


class _Operators(DefaultOperatorResolver):
    """formulaic's operators, but with %in% between : and *, where R has it."""

    @property
    def operators(self) -> list[Any]:
        found = super().operators
        rank = {operator.symbol: operator for operator in found}
        rank["in"].precedence = (rank[":"].precedence + rank["*"].precedence) / 2
        return found


def expand(formula: str, first_dialect: bool = False) -> tuple[str | None, list[Term]]:
    """Return the response, if one is named, and the terms.

    In the `first_dialect`, %in% is : with the precedence of *.
    """
    tokens.refuse_assignment(formula)
    left, tilde, right = formula.partition("~")
    if not tilde:
        left, right = "", formula
    try:
        # Blanks in place of the response keep the positions in error messages true.
        operators = DefaultOperatorResolver() if first_dialect else _Operators()
        tree = tokens_to_ast(tokenize(right.rjust(len(formula))), operators)
    except FormulaicError as error:
        problem, _, marked = str(error).partition("\n\n")
        if "`|`" in problem:
            raise InputError(_NO_GROUPS) from None
        problem = f"Syntax error: {problem[:1].lower()}{problem[1:].rstrip('.')}"
        raise tokens.located(formula, max(marked.find("⧛"), 0), problem, _SYNTAX) from None
    except (AttributeError, IndexError, RecursionError):
        # formulaic has no message of its own for mismatched brackets.
        tree = None
    if tree is None:
        raise InputError(f"Cannot read the terms of {formula[:80]!r}. Check its brackets.")
    terms, intercept = _evaluate(tree, formula, 0, first_dialect)
    return left.strip().strip("`") or None, terms if intercept is False else [(), *terms]


def spaced(code: str) -> str:
    """Space a variable as statsmodels does when it names a coefficient: I(x ** 2)."""
    found = tokens.tokenize(code)
    pieces = []
    after_value = False
    for token, following in pairwise(found):
        word = code[token.start : following.start].strip()
        is_operator = token.kind == "operator"
        if is_operator and word in _SPACED and after_value:
            word = f" {word} "
        pieces.append(", " if word == "," else word)
        if after_value and not is_operator:
            return code
        after_value = not is_operator or word in (")", "]")
    return "".join(pieces)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MAX_PARAMETERS:
            raise InputError(
                f"The formula has too many terms: the limit is {MAX_PARAMETERS} parameters."
            )
    return list(found.values())


def _cross(left: list[Term], right: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _leaf(token: Token, formula: str) -> _Sum:
    text = token.token
    if token.kind is Token.Kind.PYTHON:
        return _quadratic(spaced(text)) if text.startswith("quad(") else _Sum([(spaced(text),)])
    if text in ("0", "1"):
        return _Sum([], text == "1")
    start = token.source_start or 0
    quoted = formula[start : start + 1] == "`" and text
    if text != "." and (quoted or re.fullmatch(tokens.NAME, text)):
        return _Sum([(tokens.quote(text),)])
    no_data = "Name each factor, since there are no data to take them from."
    mend = no_data if text == "." else _SYNTAX
    raise tokens.located(formula, start, f"Syntax error: {text!r} is not a term", mend)


def _evaluate(node: Any, formula: str, depth: int, first_dialect: bool) -> _Sum:
    if depth > MAX_DEPTH:
        raise InputError(f"The formula is nested too deeply. The limit is {MAX_DEPTH} levels.")
    # A long sum leans to the left, so walk down that side in a loop.
    pending = []
    while not isinstance(node, Token) and len(node.args) == 2:
        pending.append((node.operator.symbol, node.args[1]))
        node = node.args[0]
    if isinstance(node, Token):
        total = _leaf(node, formula)
    elif len(node.args) == 1:
        operand = _evaluate(node.args[0], formula, depth + 1, first_dialect)
        total = _combine(node.operator.symbol, _Sum([]), operand)
    else:
        total = _leaf(Token(node.operator.symbol, source_start=formula.rfind(".")), formula)
    for operator, operand in reversed(pending):
        if operator in ("^", "**"):
            total = _power(total, operand)
        else:
            operator = ":" if operator == "in" and first_dialect else operator
            total = _combine(operator, total, _evaluate(operand, formula, depth + 1, first_dialect))
    return total


def _power(base: _Sum, exponent: Any) -> _Sum:
    if not isinstance(exponent, Token) or not re.fullmatch("[1-9][0-9]?", exponent.token):
        raise InputError(f"The power of a sum of terms must be a small whole number. {_SYNTAX}")
    if len(base.terms) == 1 and exponent.token != "1":
        (term,) = base.terms
        name = f"{':'.join(term)}^{exponent.token}"
        raise InputError(
            f"In a model formula {name} crosses a term with itself, which adds nothing. "
            f"For the power, write I({name.replace(':', ' * ')})."
        )
    terms = base.terms
    for _ in range(min(int(exponent.token), len(terms)) - 1):
        terms = _distinct(terms + _cross(base.terms, terms))
    return _Sum(terms, base.intercept)


def _combine(operator: str, left: _Sum, right: _Sum) -> _Sum:
    if operator == "+":
        intercept = left.intercept if right.intercept is None else right.intercept
        return _Sum(_distinct(left.terms + right.terms), intercept)
    if operator == "-":
        removed = set(map(frozenset, right.terms))
        intercept = left.intercept if right.intercept is None else not right.intercept
        return _Sum([term for term in left.terms if frozenset(term) not in removed], intercept)
    if operator not in (":", "*", "/", "in"):
        unknown = f"The operator {operator!r} has no meaning among the terms. {_SYNTAX}"
        raise InputError(_NO_GROUPS if operator == "|" else unknown)
    if left.intercept is not None or right.intercept is not None:
        raise InputError("The intercept cannot be in an interaction. Add + 1 or - 1 at the end.")
    if operator == "/":
        return _Sum(_distinct(left.terms + _cross([_whole(left.terms)], right.terms)))
    if operator == "in":
        return _Sum(_cross(left.terms, [_whole(right.terms)]))
    main = left.terms + right.terms if operator == "*" else []
    return _Sum(_distinct(main + _cross(left.terms, right.terms)))


def _whole(terms: list[Term]) -> Term:
    """The one term that multiplies every variable of `terms`."""
    return tuple(dict.fromkeys(variable for term in terms for variable in term))


def _quadratic(code: str) -> _Sum:
    """quad(a, b), as in R's AlgDesign: a + b + a:b + I(a^2) + I(b^2)."""
    variables, keywords = tokens.arguments(code)
    if keywords or not variables or "." in variables:
        raise InputError(f"Cannot read {code}. Name each numeric factor, as in quad(a, b, c).")
    main: list[Term] = [(variable,) for variable in variables]
    bases = (v if len(tokens.tokenize(v)) == 2 else f"({v})" for v in variables)
    return _Sum(_distinct([*main, *_cross(main, main), *((f"I({v} ^ 2)",) for v in bases)]))
