"""Turn the syntax tree of a formula into a SymPy expression."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.parse import functions, syntax
from optdesign.symbolic.parse.sizes import fault, inexact
from optdesign.symbolic.parse.syntax import Node
from optdesign.symbolic.parse.tokens import Token, located

CONSTANTS = {"pi": sp.pi, "np.pi": sp.pi}

_COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "<": fn.Below,
    "<=": fn.AtMost,
    ">": lambda a, b: fn.Below(b, a),
    ">=": lambda a, b: fn.AtMost(b, a),
    "==": fn.Same,
    "!=": lambda a, b: 1 - fn.Same(a, b),
}


class Formula(NamedTuple):
    """A parsed text, with its free names in order of first appearance."""

    expression: sp.Expr
    names: tuple[str, ...]
    response: str | None
    tree: Node


def parse(
    text: str,
    values: Mapping[str, sp.Expr] | None = None,
    *,
    response: bool = False,
    equations: bool = False,
) -> Formula:
    """Parse `text`, in which the names in `values` stand for those expressions.

    With `response`, the text may begin with "y ~". With `equations`, "=" means "==".
    """
    values = values or {}
    tree, name = syntax.read(text, values, response=response, equations=equations)
    expression = expression_of(tree, text, values)
    labels = expression.atoms(fn.Label)
    if labels and expression.replace(_compares_level, lambda _: sp.Dummy()).has(*labels):
        raise InputError(
            f"In {text!r}, text in quotes can only be compared with a factor, "
            """as in ifelse(lot == "a", b1, b2)."""
        )
    meanings = ({**CONSTANTS, **values}.get(each, sp.Symbol(each)) for each in tree.names())
    names = dict.fromkeys(meaning.name for meaning in meanings if meaning.is_Symbol)
    return Formula(expression, tuple(names), name, tree)


def expression_of(tree: Node, text: str, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Return the meaning of a tree, or of a branch, that was read from `text`."""
    try:
        return _Translator(text, {**CONSTANTS, **values}).visit(tree)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Write it with fewer levels.") from None


def _compares_level(node: sp.Expr) -> bool:
    return isinstance(node, fn.Same) and {type(arg) for arg in node.args} == {sp.Symbol, fn.Label}


def balanced(join: Callable[..., sp.Expr], parts: Sequence[sp.Expr]) -> sp.Expr:
    """Join conditions as a balanced tree, which stays shallow however many there are."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return join(balanced(join, parts[:half]), balanced(join, parts[half:]))


class _Translator:
    """One method for each kind of node, which gets the meanings of the node's arguments."""

    def __init__(self, text: str, values: Mapping[str, sp.Expr]) -> None:
        self._text, self._values = text, values

    def visit(self, node: Node) -> sp.Expr:
        value = getattr(self, f"_{node.kind}")(node, *map(self.visit, node.args))
        return value if value.is_Symbol else self._checked(value, node.token)

    def _checked(self, value: sp.Expr, token: Token) -> sp.Expr:
        if found := fault(value):
            raise located(self._text, token.start, *found)
        return value

    def _number(self, node: Node) -> sp.Expr:
        size = float(node.token.text)
        underflows = not size and node.token.text.lower().partition("e")[0].strip("0.")
        return sp.oo if underflows else fn.number(size)

    def _truth(self, node: Node) -> sp.Expr:
        return sp.Integer(node.token.text.upper() == "TRUE")

    def _string(self, node: Node) -> sp.Expr:
        return fn.Label(node.token.text)

    def _name(self, node: Node) -> sp.Expr:
        return self._values.get(node.token.text, sp.Symbol(node.token.text))

    def _or(self, node: Node, *parts: sp.Expr) -> sp.Expr:
        return balanced(fn.Either, parts)

    def _and(self, node: Node, *parts: sp.Expr) -> sp.Expr:
        return balanced(fn.Both, parts)

    def _not(self, node: Node, value: sp.Expr) -> sp.Expr:
        return fn.Choose(value, 0, 1)

    def _in(self, node: Node, value: sp.Expr, *options: sp.Expr) -> sp.Expr:
        return balanced(fn.Either, [fn.Same(value, option) for option in options])

    def _comparison(self, node: Node, *sides: sp.Expr) -> sp.Expr:
        links = zip(node.operators, sides, sides[1:], strict=False)
        return balanced(fn.Both, [_COMPARISONS[sign.text](a, b) for sign, a, b in links])

    def _negative(self, node: Node, value: sp.Expr) -> sp.Expr:
        return -value

    def _sum(self, node: Node, first: sp.Expr, *rest: sp.Expr) -> sp.Expr:
        pairs = zip(node.operators, rest, strict=True)
        return sp.Add(first, *(term if sign.text == "+" else -term for sign, term in pairs))

    def _product(self, node: Node, first: sp.Expr, *rest: sp.Expr) -> sp.Expr:
        pairs = zip(node.operators, rest, strict=True)
        parts = (
            part if sign.text == "*" else self._checked(1 / part, sign) for sign, part in pairs
        )
        return sp.Mul(first, *parts)

    def _binary(self, node: Node, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        if node.token.text == "^":
            return inexact(left) ** inexact(right)
        self._checked(1 / right, node.token)
        quotient = fn.Quotient(left, right)
        return quotient if node.token.text == "%/%" else left - right * quotient

    def _call(self, node: Node, *args: sp.Expr) -> sp.Expr:
        name, count = node.token, len(args) - len(node.keywords)
        values = list(map(inexact, args))
        try:
            keywords = dict(zip(node.keywords, values[count:], strict=True))
            return functions.call(name.text, values[:count], keywords)
        except InputError as error:
            problem = f"Wrong arguments for {name.text}"
            raise located(self._text, name.start, problem, str(error)) from None
