"""Functions of the parameters, which a design may aim to estimate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array
from optdesign.errors import InputError, UnknownName, nearest
from optdesign.intervals.taylor import Enclosure
from optdesign.symbolic import checks
from optdesign.symbolic.aliases import meanings
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.compile.stable import stabilise
from optdesign.symbolic.definition import scope, symbols
from optdesign.symbolic.levels import encode
from optdesign.symbolic.model import Model, terms_of
from optdesign.symbolic.parse.parser import parse
from optdesign.symbolic.parse.printing import as_text
from optdesign.symbolic.parse.tokens import NAME


class Functions:
    """Maps theta (s, p) to values (s, q) and gradients (s, p, q), not finite where undefined.

    `needs` tells, for each parameter, whether the gradients depend on it.
    """

    def __init__(self, expressions: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> None:
        slopes = [derivative(each, parameter) for parameter in parameters for each in expressions]
        used = sp.Tuple(*slopes).free_symbols
        self.needs = tuple(parameter in used for parameter in parameters)
        self._shape = (len(parameters) + 1, len(expressions))
        self._program = Program([*expressions, *slopes], [], parameters)

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        table = self._program(np.empty((1, 0)), theta).reshape(*self._shape, len(theta))
        return table[0].T, table[1:].transpose(2, 0, 1)

    def enclose(self, theta: Sequence[Enclosure]) -> list[Enclosure]:
        """The gradients over cells of θ, a parameter after another."""
        return self._program.formulas(theta)[self._shape[1] :]


def compile_functions(texts: Sequence[str | sp.Expr], model: Model) -> Functions:
    """Compile functions of the parameters and constants of `model`."""
    expressions = [stabilise(_read(as_text(text), model)) for text in texts]
    return Functions(expressions, symbols(model.parameters))


def as_term(text: Any, model: Model) -> list[str] | None:
    """Return the parameters of the term that a text names, in any order and with or without C()."""

    def parts(term: str) -> set[str]:
        call = r"\b(?:C|factor|as\.factor)\(([^,()]+)(?:,(?:[^()]|\([^()]*\))*)?\)"
        plain = re.sub(call, r"\1", term)
        return set(_squeezed(plain).replace("`", "").split(":"))

    if not isinstance(text, str) or text in model.parameters:
        return None
    return next((v for term, v in terms_of(model).items() if parts(term) == parts(text)), None)


def _squeezed(name: str) -> str:
    return "".join(name.split()).replace("**", "^")


def _with_backticks(text: str, parameters: Sequence[str]) -> str:
    """Quote the parameters that hold square brackets or name a variance: nothing else can."""
    special = [name for name in parameters if re.search(r"\[|^(var|cov|iov)\(", name)]
    names = sorted(special, key=len, reverse=True)
    pattern = "|".join(["`[^`]*`", *(rf"(?<![\w.]){re.escape(name)}" for name in names)])
    return re.sub(pattern, lambda found: f"`{found[0].strip('`')}`", text)


def _read(text: str, model: Model) -> sp.Expr:
    in_backticks = text.split("`")[1::2]
    meant = meanings([text, *in_backticks, *re.findall(NAME, text)], model.parameters)
    aliases = {name: sp.Symbol(parameter) for name, parameter in meant.items()}
    spellings = {_squeezed(name): sp.Symbol(name) for name in model.parameters}
    spellings |= {_squeezed(name): symbol for name, symbol in aliases.items()}
    if _squeezed(text) in spellings:
        return spellings[_squeezed(text)]
    quoted = {n: spellings[_squeezed(n)] for n in in_backticks if _squeezed(n) in spellings}
    values = aliases | quoted | scope(model.parameters, model.constants)
    try:
        formula = parse(_with_backticks(text, model.parameters), values)
    except InputError as error:
        if all(name.isidentifier() for name in model.parameters):
            raise
        raise UnknownName(
            f"{text!r} is not a parameter.{nearest(text, model.parameters)} Within an expression, "
            f"put such names in `backticks`.\n{error}"
        ) from None
    mend = f"A target is a function of the parameters: {checks.listed(model.parameters)}."
    checks.only_known(formula.names, model.parameters, f"the target {text!r}", mend)
    if not formula.expression.free_symbols:
        raise InputError(f"The target {text!r} is a constant. {mend}")
    return encode(formula.expression, {})
