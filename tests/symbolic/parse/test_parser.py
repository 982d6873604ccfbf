import contextlib
import math

import numpy as np
import pytest
import sympy as sp
from hypothesis import example, given, settings
from hypothesis import strategies as st

from optdesign.errors import InputError
from optdesign.region import Region
from optdesign.region.build import build_space
from optdesign.symbolic import Model, bind, kernel_of
from optdesign.symbolic.parse.functions import FUNCTIONS
from optdesign.symbolic.parse.parser import parse


def value(text, x):
    model = Model(f"scale * ({text})", factors=["x"])
    return kernel_of(model).mean(np.array([[x]]), np.ones((1, 1))).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^-x", 0.125),
        ("2^x^2", 512),
        ("2 ** x * 2", 16),
        ("12 / x / 2", 2),
        ("10 - x - 2", 5),
        ("-2^2 + x", -1),
        ("x - -x", 6),
        ("1.5e1 * x + .5 + 2.", 47.5),
        ("(x > 2) + (x >= 3) + (x == 3) + (x != 3) + (x < 3)", 3),
        ("x > 1 & x < 2 | x == 3", 1),
        ("!x > 5", 1),
        ("1 < x < 2", 0),
        ("x > 1 and not x > 5 or x == 0", 1),
        ("(x %in% c(1, 3)) + (x in [2, 4]) + (x not in (2, 4)) + xor(x > 1, x > 2)", 2),
        ("1 + x %in% c(4, 5)", 1),
        ("1 + x in [4, 5]", 1),
        ("2 * x %% 2 + -x %% 5 + (x + 46) %/% 49", 5),
        ("TRUE * x + FALSE + ((x > 1) == TRUE)", 4),
        ("ifelse(x <= 3, 10, log(-x))", 10),
        ("pmin(x, 5, 2) + max(x, 1)", 5),
        ("log(x, base = 9) + log(x, 3) + log2(x + 5) + log10(x + 97)", 6.5),
        ("pnorm(x, mean = 1, sd = 2)", 0.8413447460685429),
        ("dnorm(x, 3, 2)", 0.5 / math.sqrt(2 * math.pi)),
        ("qnorm(pnorm(x / 2)) + qlogis(plogis(x))", 4.5),
        ("gamma(x + 1) + lgamma(x) + beta(x, 1)", 6 + math.log(2) + 1 / 3),
        ("cos(pi * x) + abs(-x) + sign(-x)", 1),
        ("floor(x / 2) + ceiling(x / 2)", 3),
        ("np.exp(x - 3) + np.sqrt(x + 1)", 3),
        ("exp(x - 1000.5) * exp(1000.5 - x)", 1),
    ],
)
def test_arithmetic_follows_r(text, expected):
    assert value(text, 3.0) == pytest.approx(expected, rel=1e-13)


def test_names_are_ordinary_and_keep_the_order_of_the_text():
    names = ("S", "N", "I", "E", "lambda", "gamma", "beta", "log.dose", "θ1", "import", "t0", "c0")
    text = " + ".join(f"{name} * x^{power}" for power, name in enumerate(names))
    assert Model(text, factors="x").parameters == names
    assert Model("`my rate` ~ `k (1/h)` * x", factors="x").parameters == ("k (1/h)",)


def test_pythons_words_are_still_names_where_a_name_can_stand():
    model = Model("not + or * x + and * x^2 + in * x^3", factors="x")
    assert model.parameters == ("not", "or", "and", "in")
    assert Model("a + TRUE * x", factors="x", parameters=["a", "TRUE"]).parameters == ("a", "TRUE")


def test_pi_is_a_constant_unless_it_is_declared():
    assert Model("a * pi * x", factors="x").parameters == ("a",)
    assert Model("a + pi * x", factors="x", parameters=["pi", "a"]).parameters == ("pi", "a")
    assert Model("a * pi", factors="pi").mean == sp.Symbol("a") * sp.Symbol("pi")


@pytest.mark.parametrize(
    ("text", "position", "mend"),
    [
        ("a + 2x", 6, r"2 \* x"),
        ("a − x", 3, "hyphen"),
        ("a * (x + 1", 5, "Add a"),
        ("a * x)", 6, "closes no bracket"),
        ("a * x +", 8, "must come here"),
        ("a * x²", 6, r"x\^2"),
        ("y = a * x", 3, "y ~"),
        ("a * epx(x)", 5, "Did you mean 'exp'"),
        ("a(x + 1)", 1, "For a product"),
        ("a * exp(x, 2)", 5, r"exp\(x\)"),
        ("a * x % 2", 7, "%% for a remainder"),
        ("a * x // 2", 7, "%/%"),
        ("a * (x %in% 1:3)", 14, "List the values"),
        ("a * x.isin(1)", 5, "%in%"),
        ("a if x > 0 else b", 3, "ifelse"),
        ("a * x %% 0", 7, "division by 0"),
        ("b[0] * x", 2, "backticks"),
        ("a * x / 0", 7, "division by 0"),
        ("a * x + log(-1)", 9, "negative"),
        ("__import__('os')", 1, "product"),
    ],
)
def test_errors_point_at_the_fault(text, position, mend):
    with pytest.raises(InputError, match=mend) as error:
        parse(text, response=True)
    heading, shown, caret, *_ = str(error.value).splitlines()
    assert heading.endswith(f"position {position}:")
    assert caret.index("^") == shown.index(text) + position - 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a * x * 9^9^9", "too large"),
        ("a * x * 9^9^9^9", "too large"),
        ("a * (2 * x)^(10^9)", "too large"),
        ("a * x^(10^9)", "exponent is too large"),
        ("a * ((2 * x)^1000)^1000", "too large"),
        ("a * x * gamma(10^9)", "too large"),
        ("a * x * exp(exp(exp(9)))", "too large"),
        ("a * x * 1e999", "too large"),
        ("a * x * 1e-999", "too small"),
        ("a * x * " + "9" * 5000, "too large"),
        ("(" * 1000 + "a * x" + ")" * 1000, "nested too deeply"),
        ("-" * 1000 + "a * x", "nested too deeply"),
        ("qlogis(" * 35 + "a * x" + ")" * 35, "formula is too large"),
        ("(0 < " * 35 + "a * x" + " < 1)" * 35, "formula is too large"),
        ("a" + " + x" * 10_000, "too long"),
        (" + ".join(f"b{i} * x" for i in range(501)), "too many parameters"),
        ("*".join(f"(x - b{i})" for i in range(100)), "product is too long"),
    ],
    ids=lambda text: text[:24],
)
def test_limits(text, message):
    with pytest.raises(InputError, match=message):
        Model(text, factors=["x"])


PIECES = [*"abx0129()+-*/^,<>=!&|~`\"'.[]: ", "**", "1e300", "0.5", "pi", "==", "C(", "lot", '"u"']
NOISE = st.lists(st.sampled_from(PIECES + [f"{name}(" for name in FUNCTIONS]), max_size=14)
LEAVES = st.sampled_from(["a", "b", "x", "x", "0", "1", "2", "0.5", "1e300", "9999", "pi", '"u"'])
OPERATORS = st.sampled_from([*"+-*/^+-*/^<&|", "==", "!=", "%%", "%/%", "%in%", "and"])
GRAMMATICAL = st.recursive(
    LEAVES,
    lambda inner: (
        st.builds("({} {} {})".format, inner, OPERATORS, inner)
        | st.builds("-{}".format, inner)
        | st.builds("{}({})".format, st.sampled_from(sorted(FUNCTIONS)), inner)
        | st.builds(
            "{}({}, {}, {})".format, st.sampled_from(["ifelse", "pmax"]), inner, inner, inner
        )
    ),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.text(max_size=20) | NOISE.map("".join) | GRAMMATICAL.map("a * x + {}".format))
@example("a * x + ifelse(pi, a, b)")
@example("(]")
@example("b - a < a - x")
@pytest.mark.filterwarnings("error")
def test_any_text_gives_a_model_or_an_input_error(text):
    points = np.array([[-1.0], [0.0], [0.5]])
    for declare in (
        lambda: Model(text, factors=["x"]),
        lambda: Model(text, factors=["x"], family="binomial"),
        lambda: Model.glm(text),
    ):
        with contextlib.suppress(InputError):
            model = bind(declare(), {})
            shape = len(model.factors), len(model.parameters)
            values = kernel_of(model).information(
                points.repeat(shape[0], 1), np.ones((1, shape[1]))
            )
            assert values.shape == (1, 3, 1, shape[1])
            assert model._repr_latex_()
    with contextlib.suppress(InputError):
        region = Region({"a": (-1, 1), "b": [-1, 0, 0.5], "x": (-1, 2)}, [f"{text} <= 1"])
        space = build_space(region, ["a", "b", "x"], {}, "the region")
        assert space.feasible(points.repeat(3, 1)).shape == (3,)
