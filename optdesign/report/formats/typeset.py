"""Mathematics in two spellings at once: LaTeX for Markdown, and MathML Core for browsers.

SymPy's MathML printer is not used: it writes names unescaped, and before version 1.14 it writes
brackets with an element that Chromium does not draw.
"""

from __future__ import annotations

import html
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.printing.latex import greek_letters_set
from sympy.printing.precedence import PRECEDENCE, precedence

_SIGNS = {
    "−": "-", "≤": r"\le", "≥": r"\ge", "≠": r"\ne", "<": r"\lt", ">": r"\gt", "·": r"\cdot",
    "×": r"\times", "∂": r"\partial", "∑": r"\sum", "∧": r"\land", "∨": r"\lor", "¬": r"\lnot",
    "{": r"\lbrace", "⊤": r"\top",
}  # fmt: skip
_RELATIONS = {"==": "=", "!=": "≠", "<=": "≤", ">=": "≥"}
_WIDEST = 32  # letters of one piece
_TO_LOOKALIKES = {ord(mark): ord(mark) + 0xFEE0 for mark in "\\{}$%&#_^~<>`|"}


class Math(NamedTuple):
    """A piece of a formula. Its MathML is one element."""

    latex: str
    mathml: str


def row(*parts: Math) -> Math:
    """Pieces side by side."""
    latex, mathml = " ".join(p.latex for p in parts), "".join(p.mathml for p in parts)
    return Math(latex, f"<mrow>{mathml}</mrow>")


def sign(mark: str) -> Math:
    """An operator, a relation or a punctuation mark."""
    return Math(_SIGNS.get(mark, mark), f"<mo>{html.escape(mark)}</mo>")


def words(text: str) -> Math:
    """Upright text. What LaTeX or Markdown would obey becomes a character that looks the same."""
    text = re.sub(r"\s+", " ", text)
    spaced = html.escape(text).replace(" ", "&#160;")
    return Math(rf"\text{{{text.translate(_TO_LOOKALIKES)}}}", f"<mtext>{spaced}</mtext>")


def name(text: str) -> Math:
    """A symbol: a Greek letter by its name, with trailing digits or ``_part`` as a subscript."""
    if term := re.fullmatch(r"β\[(.*)\]", text, re.DOTALL):
        return lowered(name("beta"), words(term[1]))
    if parts := re.fullmatch(r"([A-Za-z]+)(?:_([A-Za-z0-9]+)|([0-9]+))", text):
        return lowered(name(parts[1]), words(parts[2] or parts[3]))
    if text in greek_letters_set and text != "omicron":
        letter = unicodedata.lookup(f"GREEK SMALL LETTER {text.replace('lambda', 'lamda')}")
        return Math(rf"\{text}", f"<mi>{letter}</mi>")
    if re.fullmatch("[A-Za-z]+", text):
        return Math(text if len(text) == 1 else rf"\mathrm{{{text}}}", f"<mi>{text}</mi>")
    return words(text)


def lowered(base: Math, index: Math) -> Math:
    """A subscript."""
    return Math(f"{base.latex}_{{{index.latex}}}", f"<msub>{base.mathml}{index.mathml}</msub>")


def raised(base: Math, power: Math) -> Math:
    """A superscript."""
    return Math(f"{{{base.latex}}}^{{{power.latex}}}", f"<msup>{base.mathml}{power.mathml}</msup>")


def ratio(top: Math, bottom: Math) -> Math:
    """A fraction."""
    latex = rf"\frac{{{top.latex}}}{{{bottom.latex}}}"
    return Math(latex, f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>")


def fenced(inner: Math, left: str = "(", right: str = ")") -> Math:
    """Brackets that grow with their content."""
    latex = rf"\left{_SIGNS.get(left, left)} {inner.latex} \right{right or '.'}"
    tall = "<mfrac>" in inner.mathml or "<mtable>" in inner.mathml
    marks = [
        f'<mo stretchy="{str(tall).lower()}">{mark}</mo>' * len(mark) for mark in (left, right)
    ]
    return Math(latex, f"<mrow>{marks[0]}{inner.mathml}{marks[1]}</mrow>")


def applied(function: Math, *arguments: Math) -> Math:
    """A function with its arguments."""
    return row(function, fenced(joined(arguments, sign(","))))


def joined(parts: Iterable[Math], between: Math) -> Math:
    """Pieces with a sign between each two."""
    return row(*[piece for part in parts for piece in (between, part)][1:])


def array(rows: Sequence[Sequence[Math]]) -> Math:
    """Rows and columns, without brackets."""
    latex = r" \\ ".join(" & ".join(cell.latex for cell in cells) for cells in rows)
    lines = ("".join(f"<mtd>{cell.mathml}</mtd>" for cell in cells) for cells in rows)
    mathml = "".join(f"<mtr>{line}</mtr>" for line in lines)
    return Math(rf"\begin{{matrix}} {latex} \end{{matrix}}", f"<mtable>{mathml}</mtable>")


SPACE = Math(r"\,", '<mspace width="0.2em"></mspace>')


def terms(expression: sp.Expr, parts: Sequence[sp.Expr] | None = None) -> list[Math]:
    """Pieces between which a line may break: the terms of a sum, or these `parts` of it."""
    parts = parts or sorted(
        sp.Add.make_args(expression),
        key=lambda term: (term.could_extract_minus_sign(), sp.count_ops(term), str(term)),
    )
    found = []
    for place, term in enumerate(parts):
        minus = term.could_extract_minus_sign()
        first, *rest = _flowing(-term if minus else term)
        mark = [Math("", "<mi></mi>")] * bool(place) + [sign("−" if minus else "+")]
        found += [row(*mark, first) if place or minus else first, *rest]
    return found


def bracket(mark: str) -> Math:
    """One that keeps its size, and need not be closed within its piece."""
    return Math(mark, f'<mo stretchy="false">{mark}</mo>')


def _width(expression: sp.Basic) -> float:
    """Roughly, in letters."""
    if expression.is_Mul:
        above_and_below = _above_and_below(expression)
        return max(sum(_width(f) + 1 + 2 * f.is_Add for f in part) for part in above_and_below)
    if not expression.args or isinstance(expression, sp.Piecewise | sp.Derivative):
        return len(str(expression))
    return sum(_width(part) + 2 for part in expression.args) + 3 * expression.is_Function


def _flowing(term: sp.Expr) -> list[Math]:
    """A term as one piece, or if it is too wide for a phone, written along the line."""
    if _width(term) <= _WIDEST or isinstance(term, sp.Piecewise | sp.Derivative | sp.Abs):
        return [_tight(term, PRECEDENCE["Add"])]
    if term.is_Mul or _is_reciprocal(term):
        above, below = _above_and_below(term)
        parts = [("·", part) for part in above or [sp.S.One]] + [("/", part) for part in below]
        found: list[Math] = []
        for mark, part in parts:
            first, *rest = _flowing(part)
            found += [row(Math("", "<mi></mi>"), sign(mark), first) if found else first, *rest]
        return found
    if term.is_Pow:
        *most, last = _enclosed(terms(term.base), closed=False)
        return [*most, row(last, raised(bracket(")"), typeset(term.exp)))]
    if term.is_Add:
        return _enclosed(terms(term))
    if len(term.args) != 1:
        return [typeset(term)]
    first, *rest = _enclosed(terms(term.args[0]))
    return [row(words(type(term).__name__), first), *rest]


def _enclosed(pieces: list[Math], closed: bool = True) -> list[Math]:
    pieces = [row(bracket("("), pieces[0]), *pieces[1:]]
    return [*pieces[:-1], row(pieces[-1], bracket(")"))] if closed else pieces


def typeset(expression: sp.Basic) -> Math:
    """Set a SymPy expression."""
    args = expression.args
    if expression.is_Add:
        return row(*terms(expression))
    if (expression.is_Mul or expression.is_Number) and expression.as_coeff_Mul()[0] < 0:
        return row(sign("−"), _tight(-expression, PRECEDENCE["Add"]))
    if expression.is_Integer or expression.is_Float:
        return _number(expression)
    if expression.is_Mul or expression.is_Rational or _is_reciprocal(expression):
        return _product(expression)
    if expression.is_Pow and args[1] == sp.S.Half:
        inner = typeset(args[0])
        return Math(rf"\sqrt{{{inner.latex}}}", f"<msqrt>{inner.mathml}</msqrt>")
    if expression.is_Pow:
        return raised(_tight(args[0], PRECEDENCE["Pow"]), typeset(args[1]))
    if isinstance(expression, sp.Derivative):
        return partial(typeset(args[0]), typeset(expression.variables[0]))
    if _is_indicator(expression):
        return row(Math(r"\mathbf{1}", "<mi>𝟏</mi>"), fenced(typeset(args[0][1]), "[", "]"))
    if isinstance(expression, sp.Piecewise):
        cases = [[typeset(value), _condition(condition)] for value, condition in args]
        return fenced(array(cases), "{", "")
    if isinstance(expression, sp.Abs):
        return fenced(typeset(args[0]), "|", "|")
    if expression.is_Relational:
        if expression.rel_op == "==" and str(args[0]).startswith('"'):
            args = args[::-1]
        mark = sign(_RELATIONS.get(expression.rel_op, expression.rel_op))
        return joined(map(typeset, args), mark)
    if isinstance(expression, sp.And | sp.Or):
        mark = sign("∧" if isinstance(expression, sp.And) else "∨")
        return joined((fenced(typeset(arg)) for arg in args), mark)
    if not args:
        return name("e" if expression == sp.E else str(getattr(expression, "name", expression)))
    function = type(expression).__name__
    return applied(words(function) if len(function) > 1 else name(function), *map(typeset, args))


def partial(top: Math, bottom: Math) -> Math:
    """A partial derivative."""
    mark = Math(r"\partial", '<mi mathvariant="normal">∂</mi>')
    return ratio(row(mark, top), row(mark, bottom))


def _condition(condition: sp.Basic) -> Math:
    return words("otherwise") if condition is sp.true else row(words("if "), typeset(condition))


def _tight(expression: sp.Basic, level: int) -> Math:
    """Set an operand, in brackets unless it binds tighter than `level`."""
    shown = typeset(expression)
    loose = precedence(expression) <= level or (
        isinstance(expression, sp.Piecewise) and not _is_indicator(expression)
    )
    stacked = level == PRECEDENCE["Pow"] and shown.latex.count(r"\frac") + shown.latex.count("^")
    return fenced(shown) if loose or (stacked and not expression.is_Function) else shown


def _is_indicator(expression: sp.Basic) -> bool:
    return isinstance(expression, sp.Piecewise) and [v for v, _ in expression.args] == [1, 0]


def _is_reciprocal(expression: sp.Basic) -> bool:
    return bool(expression.is_Pow and expression.exp.could_extract_minus_sign())


def _above_and_below(expression: sp.Expr) -> tuple[list[sp.Expr], list[sp.Expr]]:
    above, below = [], []
    for factor in expression.as_ordered_factors():
        if factor.is_Rational:
            above += [sp.Integer(factor.p)] * (factor.p != 1)
            below += [sp.Integer(factor.q)] * (factor.q != 1)
        elif _is_reciprocal(factor):
            below.append(sp.Pow(factor.base, -factor.exp))
        else:
            above.append(factor)
    return above, below


def _product(expression: sp.Expr) -> Math:
    above, below = _above_and_below(expression)
    top = _factors(above or [sp.S.One], bare=bool(below))
    return ratio(top, _factors(below, bare=True)) if below else top


def _factors(factors: Sequence[sp.Expr], bare: bool) -> Math:
    if bare and len(factors) == 1:
        return typeset(factors[0])
    ordered = sorted(factors, key=lambda f: (not f.is_Number, not str(f).startswith("β[")))
    digits = any((f.base if f.is_Pow else f).is_Number for f in ordered[1:])
    long = any(len(str(s)) > 1 for f in ordered for s in f.free_symbols | f.atoms(sp.Function))
    between = sign("·") if digits or long else SPACE
    return joined((_tight(f, PRECEDENCE["Add"]) for f in ordered), between)


def _number(value: sp.Number) -> Math:
    text = str(value) if value.is_Integer else f"{float(value):.10g}"
    digits, _, exponent = text.partition("e")
    shown = Math(digits, f"<mn>{digits}</mn>")
    if not exponent:
        return shown
    power = raised(typeset(sp.Integer(10)), typeset(sp.Integer(int(exponent))))
    return row(shown, sign("×"), power)
