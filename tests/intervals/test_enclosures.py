"""An enclosure holds the true value, as Arb computes it, and shrinks at the promised rate."""

import numpy as np
import pytest
import sympy as sp
from flint import arb
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign.intervals.interval import Interval
from optdesign.symbolic.compile import primitives as fn
from optdesign.symbolic.compile.calculus import derivative
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.compile.stable import stabilise
from optdesign.symbolic.parse.functions import FUNCTIONS as LANGUAGE
from optdesign.symbolic.parse.parser import parse
from tests.intervals.arb import FUNCTIONS, X, Y, enclose, holds, value

BINARY = ["Smaller", "Larger", "Quotient", "ExpSlope", "ExpCurve", "Ratio", "Relative", "Chain"]
BINARY += ["Below", "AtMost", "Same", "Both", "Either"]
UNARY = sorted(set(FUNCTIONS) - {*BINARY, "Choose", "Zeta"})
STEPS = {
    **{name: getattr(fn, name)(X) for name in UNARY},
    **{name: getattr(fn, name)(X, Y) for name in BINARY},
    **{f"power {e}": X**e for e in (-3, -1, 2, 5, 6, sp.S.Half, -1.5, 0.3)},
    "Zeta": fn.Zeta(2, X),
    "Choose": fn.Choose(fn.Below(X, Y), fn.Exp(X), X * Y),
    "power": X**Y,
    "quotient": X / Y,
    "computed power": X ** (fn.Floor(Y) + 1),
}
SINGULAR = [
    "x^y", "x^y / (2^y + x^y)", "(x/3)^y * (1 - x/3)^1.5", "1 - exp(-(x/2)^y)", "sin(y*x) / x",
    "(1 - exp(-y*x)) / x", "exp(-y/x)", "exp(-y/x) / x^2", "pnorm(y * log(x))", "x * log(y*x)",
    "log1p(y*x) / (x + x^2)", "tanh(y*x) / sqrt(x)", "pmax(x, 0)^y", "1/(1 + (2/x)^y)^0.7",
]  # fmt: skip

SIZES = st.one_of(st.floats(-3, 3), st.floats(-800, 800), st.floats(-1e-200, 1e-200), st.just(1.0))
WIDTHS = st.one_of(st.just(0.0), st.floats(-15, 2).map(lambda power: 10**power))
BOX = st.tuples(SIZES, WIDTHS).map(lambda pair: (pair[0], pair[0] + pair[1]))
SHARES = st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), min_size=2, max_size=2)


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def check(expression, boxes, shares, order=3):
    enclosure, inputs = enclose(expression, boxes, order)
    for pair in [*shares, (0, 0), (1, 1), (0.5, 0.5)]:
        point = [np.clip(a + s * (b - a), a, b) for s, (a, b) in zip(pair, boxes, strict=True)]
        true = value(expression, {X: arb(point[0]), Y: arb(point[1])})
        assert not true.is_finite() or holds(enclosure, inputs, point, true), (point, true)


def test_every_function_of_the_language_is_made_of_steps_that_have_a_reference():
    primitives = {name for name, each in vars(fn).items() if hasattr(each, "fast")}
    never_enclosed = {each.__name__ for each in (*fn.NUMERICAL, fn.DevianceRoot)}
    assert primitives - never_enclosed == set(FUNCTIONS)
    assert {"exp", "ifelse", "trigamma"} <= set(LANGUAGE)


@pytest.mark.parametrize("name", STEPS)
@examples(25)
@given(BOX, BOX, SHARES, st.sampled_from([2, 3, 4]))
def test_each_step_holds_its_true_value(name, x, y, shares, order):
    check(STEPS[name], [x, y], shares, order)


def formulas():
    leaves = st.sampled_from([X, Y, X, Y, sp.Integer(2), sp.Float(-0.5)])

    def grow(inner):
        return st.one_of(
            st.builds(lambda name, a: getattr(fn, name)(a), st.sampled_from(UNARY), inner),
            st.builds(
                lambda name, a, b: getattr(fn, name)(a, b),
                st.sampled_from(BINARY[:5]),
                inner,
                inner,
            ),
            st.builds(
                lambda f, a, b: f(a, b), st.sampled_from([sp.Add, sp.Mul, sp.Mul]), inner, inner
            ),
            st.builds(lambda a, e: a**e, inner, st.sampled_from([-1, 2, sp.S.Half, Y])),
        )

    trees = st.recursive(leaves, grow, max_leaves=6)
    return trees.filter(lambda e: e.free_symbols and not e.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I))


NEAR = st.tuples(st.one_of(st.just(0.0), st.floats(-3, 3)), WIDTHS.filter(lambda w: w < 4))


@examples(400)
@given(formulas(), NEAR, NEAR, SHARES)
def test_a_random_formula_holds_its_true_value(expression, x, y, shares):
    check(expression, [(start, start + width) for start, width in (x, y)], shares)


@pytest.mark.parametrize("name", sorted(set(STEPS) - {*BINARY[-5:], "Sign", "Floor", "Quotient"}))
def test_the_radius_falls_as_the_fourth_power_of_the_width(name):
    x = {"Acosh": 1.7, "Log1mExp": -0.6}.get(name, 0.6)
    wide, narrow = (enclose(STEPS[name], [(x, x + h), (1.3, 1.3 + h)])[0] for h in (0.1, 0.025))
    assert narrow.radius < max(wide.radius / 100, 1e-9)


@pytest.mark.parametrize("text", SINGULAR)
@pytest.mark.parametrize("slope", [False, True])
def test_a_removable_singularity_has_a_narrow_enclosure(text, slope):
    expression = stabilise(parse(text).expression, [X])
    expression = stabilise(derivative(expression, Y)) if slope else expression
    for end in (0.5, 1e-2, 1e-9):
        shares = [(1e-3, 0.2), (1e-40, 1), (0.3, 0)]
        check(expression, [(0.0, end), (0.8, 1.1)], shares)
    span = enclose(expression, [(0.0, 1e-30), (1.1, 1.1)])[0].range
    limit = float(value(expression, {X: arb(1e-200), Y: arb(1.1)}))
    assert [span.low.item(), span.high.item()] == pytest.approx([limit, limit], abs=1e-6)


def test_a_singularity_inside_the_box_keeps_its_sign():
    span = enclose(parse("sin(x) / x").expression, [(-1e-3, 2e-3)])[0].range
    assert [span.low.item(), span.high.item()] == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize(
    "text", ["1 / x", "log(x)", "sin(x) / x^2", "x * exp(1 / x)", "x^0.5 / x^0.6"]
)
def test_a_pole_is_not_taken_for_one(text):
    assert enclose(parse(text).expression, [(0.0, 1e-3)])[0].range.magnitude == np.inf


def test_at_a_point_a_condition_is_decided_as_the_computer_decides_it():
    formulas = Program([parse("(x + y > 0.3) + x %/% y").expression], [X, Y], []).formulas
    found = formulas([Interval([[0.1, 0.15]]), Interval([[0.2, 0.15]])])[0]
    assert found.ball()[0].tolist() == [pytest.approx([1, 1])]
    assert found.ball()[1].max() < 1e-14
