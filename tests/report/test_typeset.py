from xml.etree import ElementTree

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.report.formats.typeset import name, row, terms, typeset

x, y = sp.symbols("x y", positive=True)


@pytest.mark.parametrize(
    ("expression", "latex"),
    [
        (x / (2 * y), r"\frac{x}{2\,y}"),
        ((x + y) ** 2, r"{\left(x+y\right)}^{2}"),
        (sp.Pow(x**y, y, evaluate=False), r"{\left({x}^{y}\right)}^{y}"),
        (sp.Rational(2, 3) ** x, r"{\left(\frac{2}{3}\right)}^{x}"),
        (x - y * (x - 1), r"x-y\,\left(x-1\right)"),
        (sp.Symbol("dose") * sp.Symbol("emax"), r"\mathrm{dose}\cdot\mathrm{emax}"),
        (3 * 2**x, r"3\cdot{2}^{x}"),
        (1 / sp.sqrt(x), r"\frac{1}{\sqrt{x}}"),
        (sp.Float(2.5e-7), r"2.5\times{10}^{-7}"),
        (sp.Symbol("lambda0"), r"\lambda_{\text{0}}"),
        (sp.Piecewise((1, x <= 2), (0, True)), r"\mathbf{1}\left[x\le2\right]"),
    ],
)
def test_known_spellings(expression, latex):
    assert typeset(expression).latex.replace(" ", "") == latex


def read(node):
    """MathML as Python, so that a missing bracket changes the value."""
    parts = [read(child) for child in node]
    layouts = {"mfrac": "(({})/({}))", "msup": "{}**({})", "msqrt": "(({})**0.5)", "mspace": "*"}
    if node.tag in layouts:
        return layouts[node.tag].format(*parts)
    return "".join(parts) or (node.text or "").replace("−", "-").replace("·", "*")


def grow(parts):
    operations = [
        sp.Add,
        sp.Mul,
        lambda a, b: a - b,
        lambda a, b: a / (1 + b**2),
        lambda a, _: a**3,
    ]
    return st.builds(lambda f, a, b: f(a, b), st.sampled_from(operations), parts, parts)


LEAVES = st.sampled_from([x, y, -x, sp.Integer(-3), sp.Rational(2, 3), sp.sqrt(y), 2**x, x**-y])


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.recursive(LEAVES, grow, max_leaves=7))
def test_the_typeset_formula_has_the_value_of_the_expression(expression):
    shown = sp.sympify(read(ElementTree.fromstring(typeset(expression).mathml)))
    values = {"x": 0.7, "y": 1.3}
    expected = float(expression.subs({x: 0.7, y: 1.3}))
    assert float(shown.subs(values)) == pytest.approx(expected)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.text(r"ab1_<>&$\{}`%", min_size=1))
def test_any_name_stays_text(text):
    shown = name(text)
    assert ElementTree.fromstring(shown.mathml).tag in ("mi", "mtext", "msub")
    assert not set(shown.latex) & set("<>&$`%")
    assert shown.latex.count("{") == shown.latex.count("}")


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.recursive(LEAVES, grow, max_leaves=25))
def test_a_long_formula_in_pieces_has_the_value_of_the_expression(expression):
    shown = sp.sympify(read(ElementTree.fromstring(row(*terms(expression)).mathml)))
    expected = float(expression.subs({x: 0.7, y: 1.3}))
    assert float(shown.subs({"x": 0.7, "y": 1.3})) == pytest.approx(expected)


def test_a_long_product_can_break():
    long = sum(sp.symbols("first second third fourth fifth sixth"))
    assert len(terms(x * long / (1 + y * long))) > 10
