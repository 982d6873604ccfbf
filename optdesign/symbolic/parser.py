"""Parse a formula into a SymPy expression, with R's grammar. Nothing is evaluated as code."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic import functions
from optdesign.symbolic import primitives as fn
from optdesign.symbolic.sizes import fault, inexact
from optdesign.symbolic.tokens import BRACKETS, Token, located, tokenize

MAX_DEPTH = 40
MAX_FACTORS_IN_PRODUCT = 60

_COMPARISONS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "<": fn.Below,
    "<=": fn.AtMost,
    ">": lambda a, b: fn.Below(b, a),
    ">=": lambda a, b: fn.AtMost(b, a),
    "==": fn.Same,
    "=": fn.Same,
    "!=": lambda a, b: 1 - fn.Same(a, b),
}


class Formula(NamedTuple):
    """A parsed text, with its free names in order of first appearance."""

    expression: sp.Expr
    names: tuple[str, ...]
    response: str | None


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
    parser = _Parser(text, {"pi": sp.pi, "np.pi": sp.pi, **(values or {})}, equations)
    name = parser.response() if response else None
    try:
        expression = parser.disjunction()
    except RecursionError:
        raise InputError("The formula is nested too deeply. Write it with fewer levels.") from None
    parser.expect_end()
    labels = expression.atoms(fn.Label)
    if labels and expression.replace(_compares_level, lambda _: sp.Dummy()).has(*labels):
        raise InputError(
            f"In {text!r}, text in quotes can only be compared with a factor, "
            """as in ifelse(lot == "a", b1, b2)."""
        )
    return Formula(expression, tuple(parser.names), name)


def _compares_level(node: sp.Expr) -> bool:
    return isinstance(node, fn.Same) and {type(arg) for arg in node.args} == {sp.Symbol, fn.Label}


class _Parser:
    """Recursive descent: one method for each level of precedence, loosest first."""

    def __init__(self, text: str, values: Mapping[str, sp.Expr], equations: bool) -> None:
        self.text = text
        self.values = values
        self.equations = equations
        self.tokens = tokenize(text)
        self.position = 0
        self.depth = 0
        self.names: dict[str, None] = {}

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *operators: str) -> Token | None:
        token = self.next
        if token.kind != "operator" or token.text not in operators:
            return None
        self.position += 1
        return token

    def name_before(self, operator: str) -> str | None:
        """Take a name and the `operator` after it, if both come next."""
        token = self.next
        if token.kind in ("name", "quoted"):
            self.position += 1
            if self.take(operator):
                return token.text
            self.position -= 1
        return None

    def fail(self, token: Token, problem: str, mend: str) -> InputError:
        return located(self.text, token.start, problem, mend)

    def response(self) -> str | None:
        """Take everything up to a tilde, which only names the response."""
        for index, token in enumerate(self.tokens):
            if token[:2] == ("operator", "~"):
                self.position = index + 1
                return self.text[: token.start].strip().strip("`") or None
        return None

    def expect_end(self) -> None:
        if self.next.kind != "end":
            raise self.unexpected()

    def unexpected(self) -> InputError:
        token = self.next
        if token.kind != "operator" or token.text == "(":
            return self.fail(token, "Syntax error: a missing operator", "Write 2 * x for 2x.")
        mend = {
            ")": "It closes no bracket: remove it, or add the opening one.",
            "=": "Write y ~ ... to name the response, and == to compare.",
            "[": BRACKETS,
            ",": "Write decimals with a point.",
        }.get(token.text, "Remove it.")
        return self.fail(token, f"Syntax error: unexpected {token.text!r}", mend)

    def close(self, opening: Token) -> None:
        if self.next.kind == "end":
            raise self.fail(opening, "Syntax error: a bracket is never closed", "Add a ).")
        if not self.take(")"):
            raise self.unexpected()

    def checked(self, value: sp.Expr, token: Token) -> sp.Expr:
        if found := fault(value):
            raise self.fail(token, *found)
        return value

    def joined(self, join: Callable[..., sp.Expr], parts: list[sp.Expr]) -> sp.Expr:
        """Join conditions as a balanced tree, which stays shallow however many there are."""
        if len(parts) == 1:
            return parts[0]
        half = len(parts) // 2
        return join(self.joined(join, parts[:half]), self.joined(join, parts[half:]))

    def disjunction(self) -> sp.Expr:
        parts = [self.conjunction()]
        while self.take("|"):
            parts.append(self.conjunction())
        return self.joined(fn.Either, parts)

    def conjunction(self) -> sp.Expr:
        parts = [self.comparison()]
        while self.take("&"):
            parts.append(self.comparison())
        return self.joined(fn.Both, parts)

    def comparison(self) -> sp.Expr:
        negations = 0
        while self.take("!"):
            negations += 1
        left, parts = self.sum(), []
        operators = [key for key in _COMPARISONS if self.equations or key != "="]
        while token := self.take(*operators):
            right = self.sum()
            parts.append(_COMPARISONS[token.text](left, right))
            left = right
        value = self.joined(fn.Both, parts or [left])
        return fn.Choose(value, 1 - negations % 2, negations % 2) if negations else value

    def sum(self) -> sp.Expr:
        first, terms = self.next, [self.product()]
        while token := self.take("+", "-"):
            terms.append(self.product() if token.text == "+" else -self.product())
        return self.checked(sp.Add(*terms), first) if len(terms) > 1 else terms[0]

    def product(self) -> sp.Expr:
        first, parts = self.next, [self.power()]
        while token := self.take("*", "/"):
            part = self.power()
            parts.append(part if token.text == "*" else self.checked(1 / part, token))
            if len(parts) > MAX_FACTORS_IN_PRODUCT:
                mend = f"The limit is {MAX_FACTORS_IN_PRODUCT} terms."
                raise self.fail(token, "A product is too long", mend)
        return self.checked(sp.Mul(*parts), first) if len(parts) > 1 else parts[0]

    def power(self) -> sp.Expr:
        """Signs and powers: -x^2 is -(x^2), 2^-x is allowed, and a^b^c is a^(b^c)."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            mend = f"The limit is {MAX_DEPTH} levels."
            raise self.fail(self.next, "The formula is nested too deeply", mend)
        if token := self.take("+", "-"):
            value = self.power() if token.text == "+" else -self.power()
        else:
            value = self.atom()
            if token := self.take("^"):
                value = self.checked(inexact(value) ** inexact(self.power()), token)
        self.depth -= 1
        return value

    def atom(self) -> sp.Expr:
        token = self.next
        if self.take("("):
            value = self.disjunction()
            self.close(token)
            return self.checked(value, token)
        if token.kind in ("operator", "end"):
            found = repr(token.text) if token.text else "end of the formula"
            mend = BRACKETS if token.text == "[" else "A number, a name or ( must come here."
            raise self.fail(token, f"Syntax error: unexpected {found}", mend)
        self.position += 1
        if token.kind == "number":
            size = float(token.text)
            underflows = not size and token.text.lower().partition("e")[0].strip("0.")
            return self.checked(sp.oo if underflows else fn.number(size), token)
        if token.kind == "string":
            return fn.Label(token.text)
        if token.kind == "name" and (opening := self.take("(")):
            return self.call(token, opening)
        value = self.values.get(token.text, sp.Symbol(token.text))
        if value.is_Symbol:
            self.names[value.name] = None
        return value

    def call(self, name: Token, opening: Token) -> sp.Expr:
        try:
            functions.lookup(name.text)
        except InputError as error:
            raise self.fail(name, f"Unknown function {name.text!r}", str(error)) from None
        args, keywords = [], {}
        while True:
            if keyword := self.name_before("="):
                keywords[keyword] = inexact(self.checked(self.disjunction(), name))
            else:
                args.append(inexact(self.checked(self.disjunction(), name)))
            if not self.take(","):
                break
        self.close(opening)
        try:
            value = functions.call(name.text, args, keywords)
        except InputError as error:
            raise self.fail(name, f"Wrong arguments for {name.text}", str(error)) from None
        return self.checked(value, name)
