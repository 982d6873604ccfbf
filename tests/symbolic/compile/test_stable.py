"""Limits and tails, against closed forms and 700-digit differences of the formula as written."""

import math

import mpmath
import numpy as np
import pytest

from optdesign.symbolic import Model, kernel_of
from optdesign.symbolic.compile.limits import Limits

pytestmark = pytest.mark.filterwarnings("error")
MP = mpmath.mp.clone()
MP.dps = 700


def information(text, x, theta, **keywords):
    model = Model(text, factors="x", parameters=list(theta), **keywords)
    points, values = np.array([[x], [0.7]], float), np.array([list(theta.values())], float)
    return kernel_of(model).information(points, values)[0, 0, 0]


def exact(mean, x, theta, variance=lambda mu: 1):
    point, step = [MP.mpf(value) for value in theta.values()], MP.mpf(10) ** -100
    slopes = [
        (
            mean(MP.mpf(x), *(p + step * (i == j) for j, p in enumerate(point)))
            - mean(MP.mpf(x), *point)
        )
        for i in range(len(point))
    ]
    return [float(slope / step / MP.sqrt(variance(mean(MP.mpf(x), *point)))) for slope in slopes]


@pytest.fixture
def no_slow_limits(monkeypatch):
    monkeypatch.setattr(Limits, "_at", lambda *_: pytest.fail("took a limit numerically"))


@pytest.mark.usefixtures("no_slow_limits")
@pytest.mark.parametrize(
    ("text", "theta", "keywords", "expected"),
    [
        ("a + b * x^h", {"a": 1, "b": 2, "h": 0.01}, {}, [1, 0, 0]),
        ("a + (x / e)^h", {"a": 1, "e": 2, "h": 0.5}, {}, [1, 0, 0]),
        ("a + x^h / (e^h + x^h)", {"a": 1, "e": 2, "h": 0.5}, {}, [1, 0, 0]),
        ("a + 1 / (1 + (e / x)^h)", {"a": 1, "e": 2, "h": 0.5}, {}, [1, 0, 0]),
        ("a / (1 + (x / e)^h)", {"a": 1, "e": 2, "h": 0.5}, {}, [1, 0, 0]),
        ("a / (1 + (x / e)^h)", {"a": 1, "e": 2, "h": -2}, {}, [0, 0, 0]),
        ("a / (1 + (x / e)^h)^s", {"a": 1, "e": 2, "h": 2, "s": 0.5}, {}, [1, 0, 0, 0]),
        ("a / (1 + (e / x)^h)^s", {"a": 1, "e": 2, "h": 2, "s": 0.5}, {}, [0, 0, 0, 0]),
        ("a / (1 + exp(h * (log(x) - log(e))))", {"a": 1, "e": 2, "h": 2}, {}, [1, 0, 0]),
        ("a * exp(-(x / e)^h)", {"a": 1, "e": 2, "h": 0.5}, {}, [1, 0, 0]),
        ("a * exp(-exp(h * (log(x) - log(e))))", {"a": 1, "e": 2, "h": 2}, {}, [1, 0, 0]),
        ("a * exp(-exp(h * (log(x) - log(e))))", {"a": 1, "e": 2, "h": -2}, {}, [0, 0, 0]),
        ("plogis(a + b * log(x))", {"a": 1, "b": 2}, {"family": "binomial"}, [0, 0]),
        ("a + b * log(x)", {"a": 1, "b": 2}, {"family": "binomial", "link": "probit"}, [0, 0]),
        ("a + b * log(x)", {"a": 1, "b": 2}, {"family": "binomial", "link": "cloglog"}, [0, 0]),
        ("a + b * log(x)", {"a": 1, "b": 2}, {"family": "poisson", "link": "log"}, [0, 0]),
        ("1 - exp(-(x / e)^h)", {"e": 2, "h": 2}, {"family": "binomial"}, [0, 0]),
        (
            "c + (1 - c) * pnorm(a + b * log(x))",
            {"c": 0.2, "a": 1, "b": 2},
            {"family": "binomial"},
            [2.5, 0, 0],
        ),
        ("a + b * x * log(x)", {"a": 1, "b": 2}, {}, [1, 0]),
        ("a * exp(-b / x)", {"a": 1, "b": 2}, {}, [0, 0]),
        ("a * x^n * exp(-b / x)", {"a": 1, "n": 0.5, "b": 2}, {}, [0, 0, 0]),
        ("a * (1 - exp(-b * x)) / x", {"a": 3, "b": 2}, {}, [2, 3]),
        ("a * x / (b + x)", {"a": 3, "b": 2}, {"family": "poisson"}, [0, 0]),
        ("a * x / (b + x)", {"a": 3, "b": 2}, {"variance": "mu"}, [0, 0]),
        ("a / (1 + b / x)", {"a": 3, "b": 2}, {}, [0, 0]),
        ("a * x / (b + x)", {"a": 1, "b": 2}, {"family": "binomial"}, [0, 0]),
        ("1 - exp(-a * x)", {"a": 3}, {"family": "binomial"}, [0]),
        ("1 - (1 - p)^x", {"p": 0.1}, {"family": "binomial"}, [0]),
    ],
)
def test_the_usual_limits_at_zero_need_no_slow_path(text, theta, keywords, expected):
    np.testing.assert_allclose(information(text, 0, theta, **keywords), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "x", "theta", "expected"),
    [
        ("a * sin(b * x) / x", 0, {"a": 3, "b": 2}, [2, 3]),
        ("a * (1 - cos(b * x)) / x^2", 0, {"a": 3, "b": 2}, [2, 6]),
        ("a * log(1 + b * x) / x", 0, {"a": 3, "b": 2}, [2, 3]),
        ("a * (x - b)^h", 2, {"a": 3, "b": 2, "h": 2.5}, [0, 0, 0]),
        ("a + b * (1 - x) * log(1 - x)", 1, {"a": 3, "b": 2}, [1, 0]),
        ("a * (x^k - 1) / k", math.e, {"a": 3, "k": 0}, [1, 1.5]),
        ("a * x / (exp(b * x) - 1)", 0, {"a": 3, "b": 2}, [0.5, -0.75]),
    ],
)
def test_other_removable_singularities(text, x, theta, expected):
    np.testing.assert_allclose(information(text, x, theta), expected, rtol=1e-12)


@pytest.mark.usefixtures("no_slow_limits")
@pytest.mark.parametrize("gap", [0, 1e-14, 1e-8, 1e-3, 0.1, 5])
@pytest.mark.parametrize(
    "text",
    [
        "ka / (v * (ka - ke)) * (exp(-ke * x) - exp(-ka * x))",
        "ka * (exp(-ka * x) - exp(-ke * x)) / (ke - ka) / v",
        "ka * (exp(-ke * x) - exp(-ka * x)) / (v * ka - v * ke)",
    ],
)
def test_equal_rates_of_absorption_and_elimination(text, gap):
    def mean(x, ka, ke, v):
        ka += MP.mpf(10) ** -200
        return ka / (v * (ka - ke)) * (MP.exp(-ke * x) - MP.exp(-ka * x))

    theta = {"ka": 0.5 + gap, "ke": 0.5, "v": 3}
    np.testing.assert_allclose(information(text, 3, theta), exact(mean, 3, theta), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "mean", "x", "theta"),
    [
        (
            "a * exp(b * x) / (1 + exp(b * x))",
            lambda x, a, b: a / (1 + MP.exp(-b * x)),
            800,
            {"a": 2, "b": 1},
        ),
        (
            "x^h / (e^h + x^h)",
            lambda x, e, h: x**h / (e**h + x**h),
            101,
            {"e": 100, "h": 200},
        ),
        (
            "(a + x^h) / (e^h + x^h)",
            lambda x, a, e, h: (a + x**h) / (e**h + x**h),
            101,
            {"a": 1, "e": 100, "h": 100},
        ),
        (
            "a / (1 + b * exp(-k * x))",
            lambda x, a, b, k: a / (1 + b * MP.exp(-k * x)),
            -400,
            {"a": 2, "b": 3, "k": 1},
        ),
        (
            "a * exp(-exp(-k * x))",
            lambda x, a, k: MP.zero,
            -20_000,
            {"a": 2, "k": 1},
        ),
    ],
)
def test_overflow_on_the_way_does_not_show(text, mean, x, theta):
    np.testing.assert_allclose(information(text, x, theta), exact(mean, x, theta), rtol=1e-11)


def plogis(z):
    return 1 / (1 + MP.exp(-z))


def pnorm(z):
    return MP.erfc(-z / MP.sqrt(2)) / 2


def cloglog(z):
    return 1 - MP.exp(-MP.exp(z))


@pytest.mark.parametrize(
    ("text", "curve", "reach"),
    [
        ("1 / (1 + exp(-Z))", lambda z, c: plogis(z), 400),
        ("exp(Z) / (1 + exp(Z))", lambda z, c: plogis(z), 400),
        ("1 - 1 / (1 + exp(Z))", lambda z, c: plogis(z), 400),
        ("(1 + tanh(Z / 2)) / 2", lambda z, c: plogis(z), 400),
        ("0.5 * tanh(Z / 2) + 0.5", lambda z, c: plogis(z), 400),
        ("pnorm(Z)", lambda z, c: pnorm(z), 30),
        ("1 - pnorm(-Z)", lambda z, c: pnorm(z), 30),
        ("(1 + erf(Z / sqrt(2))) / 2", lambda z, c: pnorm(z), 30),
        ("erfc(-Z / sqrt(2)) / 2", lambda z, c: pnorm(z), 30),
        ("1 - exp(-exp(Z))", lambda z, c: cloglog(z), 6),
        ("exp(-exp(-Z))", lambda z, c: 1 - cloglog(-z), 6),
        ("c + (1 - c) * plogis(Z)", lambda z, c: c + (1 - c) * plogis(z), 400),
        ("c + (1 - c) / (1 + exp(-Z))", lambda z, c: c + (1 - c) * plogis(z), 400),
        ("0.1 + 0.9 * pnorm(Z)", lambda z, c: 1 - MP.mpf(0.9) * pnorm(-z), 30),
        ("0.07 + 0.93 * plogis(Z)", lambda z, c: 1 - MP.mpf(0.93) * plogis(-z), 400),
        ("c + (1 - c) * (1 + erf(Z / sqrt(2))) / 2", lambda z, c: c + (1 - c) * pnorm(z), 30),
        ("c + (1 - c) * (1 - exp(-exp(Z)))", lambda z, c: c + (1 - c) * cloglog(z), 6),
        ("plogis(Z)^c", lambda z, c: plogis(z) ** c, 400),
        ("plogis(Z)^2", lambda z, c: plogis(z) ** 2, 200),
        ("1 / (1 + exp(-Z))^c", lambda z, c: plogis(z) ** c, 400),
        ("(exp(Z) / (1 + exp(Z)))^c", lambda z, c: plogis(z) ** c, 400),
        ("1 - (1 + exp(Z))^-c", lambda z, c: 1 - plogis(-z) ** c, 400),
        ("pnorm(Z)^c", lambda z, c: pnorm(z) ** c, 30),
        ("(1 - exp(-exp(Z)))^c", lambda z, c: cloglog(z) ** c, 6),
        ("1 - (1 - c)^exp(Z)", lambda z, c: 1 - (1 - c) ** MP.exp(z), 7),
        ("1 / (1 + c * exp(-Z))", lambda z, c: 1 / (1 + c * MP.exp(-z)), 300),
        ("plogis(Z) * plogis(c + 2 * Z)", lambda z, c: plogis(z) * plogis(c + 2 * z), 100),
    ],
)
def test_binomial_tails_are_accurate(text, curve, reach):
    theta = {"a": 0.25, "b": 1.0} | ({"c": 0.3} if "c" in text.replace("erfc", "") else {})
    text = text.replace("Z", "(a + b * x)")
    for x in (-reach, -min(45, reach / 3), 0.5, min(45, reach / 3), reach):
        expected = exact(
            lambda x, a, b, c=0: curve(a + b * x, c), x, theta, lambda mu: mu * (1 - mu)
        )
        actual = information(text, x, theta, family="binomial")
        np.testing.assert_allclose(actual, expected, rtol=1e-10)
    for x in (-1e6, -800, -38.7, 38.2, 800, 1e6):
        assert abs(information(text, x, theta, family="binomial")[:2]).max() < 0.2


def test_a_large_poisson_mean_does_not_overflow():
    factor = information("exp(a + b * x)", 80, {"a": 22, "b": 16}, family="poisson")
    np.testing.assert_allclose(factor, math.exp(651) * np.array([1, 80]))


@pytest.mark.parametrize(
    "effect",
    [
        "emax / (1 + ec50 / C)",
        "emax * C^h / (ec50^h + C^h)",
        "emax / (1 + (ec50 / C)^h)",
        "emax / (1 + ec50 / C^h)",
        "emax / (1 + (ec50 / C)^1.5)",
        "emax * plogis(h * log(C / ec50))",
        "emax * pnorm(h * (log(C) - log(ec50)))",
        "emax * (1 - exp(-(C / ec50)^h))",
        "emax * sqrt(C) / (ec50 + sqrt(C))",
    ],
)
@pytest.mark.parametrize(
    "concentration",
    ["d * a / (a - e) * (exp(-e * t) - exp(-a * t))", "d * (exp(-e * t) - exp(-a * t))"],
)
def test_an_effect_of_no_concentration_needs_no_slow_limit(effect, concentration, monkeypatch):
    monkeypatch.delattr("optdesign.symbolic.compile.program.Program._carefully")
    model = Model("e0 + " + effect.replace("C", f"({concentration})"), factors=["d", "t"])
    values = {"e0": 1, "emax": 2, "ec50": 10, "a": 0.5, "e": 0.1, "h": 0.7}
    theta = np.array([[values[name] for name in model.parameters]])
    rows = kernel_of(model).information(np.array([[0, 0], [0, 3], [5, 0.0]]), theta)[0, :, 0]
    assert (rows == np.eye(len(model.parameters))[0]).all()
