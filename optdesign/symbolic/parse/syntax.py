"""Read a formula into a syntax tree, with R's grammar. Nothing is evaluated as code.

The tree keeps what SymPy would simplify away: the order of the operations, and whether a value
is a truth or a number.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from optdesign.errors import InputError
from optdesign.symbolic.parse import functions
from optdesign.symbolic.parse.tokens import BRACKETS, Token, located, tokenize

MAX_DEPTH = 40
MAX_FACTORS_IN_PRODUCT = 60

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
TRUTHS = ("TRUE", "FALSE", "True", "False")
_LIST = 'List the values, as in x %in% c(1, 2) or lot in ["a", "b"].'


@dataclass(frozen=True, eq=False)
class Node:
    """One operation of a formula.

    Attributes
    ----------
    kind : str
        A leaf is a "number", "name", "string" or "truth". Beside "call", "negative", "not", "and",
        "or" and "in" (a value and then its options), a "sum", "product", "comparison" and
        "binary" (``^``, ``%%`` or ``%/%``) join their `args` by their `operators`.
    token : Token
        The leaf or the function's name; otherwise the place at which to show an error.
    keywords : tuple of str
        The names of the last arguments of a call.
    """

    kind: str
    token: Token
    args: tuple[Node, ...] = ()
    operators: tuple[Token, ...] = ()
    keywords: tuple[str, ...] = ()

    def names(self) -> Iterator[str]:
        """Yield each name that is not a function's, in the order of the text."""
        if self.kind == "name":
            yield self.token.text
        for arg in self.args:
            yield from arg.names()

    @property
    def function(self) -> str | None:
        """The usual name of the function that is called, if this is a call."""
        return functions.usual_name(self.token.text) if self.kind == "call" else None

    def is_logical(self, logical_names: Collection[str] = ()) -> bool:
        """Whether R would give it the type logical: ``x > 0`` has it, and ``1 * (x > 0)`` not."""
        if self.function in ("I", "ifelse"):
            branches = self.args if self.function == "I" else self.ifelse_arguments()[1:]
            return all(arg.is_logical(logical_names) for arg in branches)
        if self.kind == "name":
            return self.token.text in logical_names
        kinds = ("truth", "not", "and", "or", "in", "comparison")
        return self.kind in kinds or self.function == "xor"

    def ifelse_arguments(self) -> tuple[Node, ...]:
        """The test and the two branches of a call of ifelse, however they were named."""
        count = len(self.args) - len(self.keywords)
        named = dict(zip(self.keywords, self.args[count:], strict=True))
        rest = (named[name] for name in ("test", "yes", "no")[count:] if name in named)
        return (*self.args[:count], *rest)


def read(
    text: str, declared: Collection[str] = (), *, response: bool = False, equations: bool = False
) -> tuple[Node, str | None]:
    """Return the tree of `text`, and the name of the response if it gives one.

    A `declared` name is never a keyword. With `response`, the text may begin with "y ~". With
    `equations`, "=" means "==".
    """
    reader = _Reader(text, declared, equations)
    name = reader.response() if response else None
    try:
        tree = reader.disjunction()
    except RecursionError:
        raise InputError("The formula is nested too deeply. Write it with fewer levels.") from None
    if reader.next.kind != "end":
        raise reader.unexpected()
    return tree, name


def _joined(kind: str, token: Token, args: list[Node], operators: list[Token]) -> Node:
    return args[0] if len(args) == 1 else Node(kind, token, tuple(args), tuple(operators))


class _Reader:
    """Recursive descent: one method for each level of precedence, loosest first.

    Python's words (and, or, not, in) are operators only where no name could stand.
    """

    def __init__(self, text: str, declared: Collection[str], equations: bool) -> None:
        self.text = text
        self.declared = declared
        self.equations = equations
        self.tokens = tokenize(text)
        self.position = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *operators: str) -> Token | None:
        token = self.next
        if token.kind != "operator" or token.text not in operators:
            return None
        self.position += 1
        return token

    def take_words(self, *words: str) -> Token | None:
        found = self.tokens[self.position : self.position + len(words)]
        if [token[:2] for token in found] != [("name", word) for word in words]:
            return None
        self.position += len(words)
        return found[0]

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

    def unexpected(self) -> InputError:
        token = self.next
        if token[:2] == ("name", "if"):
            return self.fail(token, "Syntax error: unexpected 'if'", functions.CHOICE)
        if token.kind != "operator" or token.text == "(":
            words = {"AND": "Write & or and.", "OR": "Write | or or.", "is": "Write == to compare."}
            mend = words.get(token.text, "Write 2 * x for 2x.")
            return self.fail(token, "Syntax error: a missing operator", mend)
        mend = {
            ")": "It closes no bracket: remove it, or add the opening one.",
            "=": "Write y ~ ... to name the response, and == to compare.",
            "[": BRACKETS,
            ",": "Write decimals with a point.",
            ":": "Write * for a product, or use Model.glm for an R model formula.",
        }.get(token.text, "Remove it.")
        return self.fail(token, f"Syntax error: unexpected {token.text!r}", mend)

    def close(self, opening: Token) -> None:
        closing = "]" if opening.text == "[" else ")"
        if self.next.kind == "end":
            raise self.fail(opening, "Syntax error: a bracket is never closed", f"Add a {closing}.")
        if not self.take(closing):
            raise self.unexpected()

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            mend = f"The limit is {MAX_DEPTH} levels."
            raise self.fail(self.next, "The formula is nested too deeply", mend)

    def disjunction(self) -> Node:
        first, parts = self.next, [self.conjunction()]
        while self.take("|") or self.take_words("or"):
            parts.append(self.conjunction())
        return _joined("or", first, parts, [])

    def conjunction(self) -> Node:
        first, parts = self.next, [self.negation()]
        while self.take("&") or self.take_words("and"):
            parts.append(self.negation())
        return _joined("and", first, parts, [])

    def negation(self) -> Node:
        first, count = self.next, 0
        while self.take("!") or (self.not_is_an_operator() and self.take_words("not")):
            count += 1
        node = self.comparison()
        for _ in range(count and 2 - count % 2):
            node = Node("not", first, (node,))
        return node

    def not_is_an_operator(self) -> bool:
        """Before a sign, `not` could be a parameter; only a constraint declares all its names."""
        if self.next[:2] != ("name", "not"):
            return False
        after = self.tokens[self.position + 1]
        if after.kind == "operator" and after.text in "+-":
            return self.equations and "not" not in self.declared
        return after.text in "(!" if after.kind == "operator" else after.kind != "end"

    def comparison(self) -> Node:
        first, parts, operators = self.next, [self.sum()], []
        if token := self.take_words("in"):
            return Node("in", token, (parts[0], *self.options()))
        if token := self.take_words("not", "in"):
            return Node("not", token, (Node("in", token, (parts[0], *self.options())),))
        while token := self.take(*_COMPARISONS, *["="] * self.equations):
            operators.append(token._replace(text="==") if token.text == "=" else token)
            parts.append(self.sum())
        return _joined("comparison", first, parts, operators)

    def sum(self) -> Node:
        first, parts, operators = self.next, [self.product()], []
        while token := self.take("+", "-"):
            operators.append(token)
            parts.append(self.product())
        return _joined("sum", first, parts, operators)

    def product(self) -> Node:
        first, parts, operators = self.next, [self.percent()], []
        while token := self.take("*", "/"):
            operators.append(token)
            parts.append(self.percent())
            if len(parts) > MAX_FACTORS_IN_PRODUCT:
                mend = f"The limit is {MAX_FACTORS_IN_PRODUCT} terms."
                raise self.fail(token, "A product is too long", mend)
        return _joined("product", first, parts, operators)

    def percent(self) -> Node:
        """R's operators in percent signs bind more tightly than a product."""
        node, depth = self.power(), self.depth
        while token := self.take("%%", "%/%", "%in%"):
            self.deeper()
            if token.text == "%in%":
                node = Node("in", token, (node, *self.options()))
            else:
                node = Node("binary", token, (node, self.power()), (token,))
        self.depth = depth
        return node

    def power(self) -> Node:
        """Signs and powers: -x^2 is -(x^2), 2^-x is allowed, and a^b^c is a^(b^c)."""
        self.deeper()
        if token := self.take("+", "-"):
            node = self.power()
            kind = "sum" if token.text == "+" else "negative"
            node = Node(kind, token, (node,))
        else:
            node = self.atom()
            if token := self.take("^"):
                node = Node("binary", token, (node, self.power()), (token,))
        self.depth -= 1
        return node

    def options(self) -> list[Node]:
        """The right side of a test of membership: c(...), a list, a tuple or one value."""
        start = self.position
        opening = self.take("(") if self.take_words("c") else self.take("[", "(")
        if opening is None:
            self.position = start
            found = [self.power()]
        else:
            self.deeper()
            found = [self.sum()]
            while self.take(",") and self.next[:2] not in (("operator", ")"), ("operator", "]")):
                found.append(self.sum())
            self.depth -= 1
        if self.next[:2] == ("operator", ":"):
            raise self.fail(self.next, "Syntax error: a range", _LIST)
        if opening is not None:
            self.close(opening)
        return found

    def atom(self) -> Node:
        token = self.next
        if self.take("("):
            node = self.disjunction()
            self.close(token)
            return node
        if token.kind in ("operator", "end"):
            found = repr(token.text) if token.text else "end of the formula"
            mends = {"[": BRACKETS, "~": "Write ! or not to negate a condition."}
            mend = mends.get(token.text, "A number, a name or ( must come here.")
            raise self.fail(token, f"Syntax error: unexpected {found}", mend)
        self.position += 1
        if token.kind == "name" and (opening := self.take("(")):
            return self.call(token, opening)
        if token.kind == "name" and token.text in TRUTHS and token.text not in self.declared:
            return Node("truth", token)
        return Node("name" if token.kind == "quoted" else token.kind, token)

    def call(self, name: Token, opening: Token) -> Node:
        try:
            functions.lookup(name.text)
        except InputError as error:
            raise self.fail(name, f"Unknown function {name.text!r}", str(error)) from None
        args, keywords = [], {}
        while True:
            token = self.next
            if keyword := self.name_before("="):
                if keyword in keywords:
                    raise self.fail(token, f"The argument {keyword!r} is given twice", "Keep one.")
                keywords[keyword] = self.disjunction()
            else:
                args.append(self.disjunction())
            if not self.take(","):
                break
        self.close(opening)
        return Node("call", name, (*args, *keywords.values()), keywords=tuple(keywords))
