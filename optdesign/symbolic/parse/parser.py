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
        return _translate(tree, text, {**CONSTANTS, **values})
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


def _translate(node: Node, text: str, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Translate the arguments of a node and then the node, and check each result."""
    args = [_translate(arg, text, values) for arg in node.args]
    value = _meaning(node, args, text, values)
    return value if value.is_Symbol else _checked(value, text, node.token)


def _checked(value: sp.Expr, text: str, token: Token) -> sp.Expr:
    if found := fault(value):
        raise located(text, token.start, *found)
    return value


def _meaning(node: Node, args: list[sp.Expr], text: str, values: Mapping[str, sp.Expr]) -> sp.Expr:
    """Return the expression for one node, given those for its arguments."""
    word = node.token.text
    joined = zip(node.operators, args[1:], strict=False)  # each operator, with what follows it
    match node.kind:
        case "number":
            underflows = not float(word) and word.lower().partition("e")[0].strip("0.")
            return sp.oo if underflows else fn.number(float(word))
        case "truth":
            return sp.Integer(word.upper() == "TRUE")
        case "string":
            return fn.Label(word)
        case "name":
            return values.get(word, sp.Symbol(word))
        case "or":
            return balanced(fn.Either, args)
        case "and":
            return balanced(fn.Both, args)
        case "not":
            return fn.Choose(args[0], 0, 1)
        case "in":
            return balanced(fn.Either, [fn.Same(args[0], option) for option in args[1:]])
        case "comparison":
            links = zip(node.operators, args, args[1:], strict=False)
            return balanced(fn.Both, [_COMPARISONS[sign.text](a, b) for sign, a, b in links])
        case "negative":
            return -args[0]
        case "sum":
            return sp.Add(args[0], *(term if sign.text == "+" else -term for sign, term in joined))
        case "product":
            rest = (x if sign.text == "*" else _checked(1 / x, text, sign) for sign, x in joined)
            return sp.Mul(args[0], *rest)
        case "binary" if word == "^":
            return inexact(args[0]) ** inexact(args[1])
        case "binary":  # %/% or %%
            left, right = args
            _checked(1 / right, text, node.token)
            quotient = fn.Quotient(left, right)
            return quotient if word == "%/%" else left - right * quotient
        case _:  # a call
            args, count = list(map(inexact, args)), len(args) - len(node.keywords)
            keywords = dict(zip(node.keywords, args[count:], strict=True))
            try:
                return functions.call(word, args[:count], keywords)
            except InputError as error:
                problem = f"Wrong arguments for {word}"
                raise located(text, node.token.start, problem, str(error)) from None
