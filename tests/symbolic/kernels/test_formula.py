import math

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from optdesign._util.precision import DoubleDouble
from optdesign.symbolic import Model, bind, kernel_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
LINKS = sm.families.links


def kernel(text, factors="x", **keywords):
    return kernel_of(Model(text, factors=factors, **keywords))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    "link",
    [
        *(LINKS.Identity, LINKS.Log, LINKS.Logit, LINKS.Probit, LINKS.CLogLog, LINKS.LogLog),
        *(LINKS.Cauchy, LINKS.InversePower, LINKS.InverseSquared, LINKS.Sqrt),
    ],
)
@pytest.mark.parametrize(
    "name", ["Gaussian", "Binomial", "Poisson", "Gamma", "InverseGaussian", "NegativeBinomial"]
)
def test_information_is_that_of_statsmodels(name, link):
    extra = {"alpha": 0.7} if name == "NegativeBinomial" else {}
    family = getattr(sm.families, name)(link(), check_link=False, **extra)
    x = np.linspace(0, 1, 7)[:, None]
    low, high = link()(np.array([0.2, 0.7]))
    theta = np.array([low, high - low])
    glm = sm.GLM(np.full(7, 0.5), sm.add_constant(x), family=family)
    expected = -glm.hessian(theta, scale=1.0, observed=False)
    for model in (Model.glm("x", family), Model("a + b * x", factors="x", family=family)):
        factor = kernel_of(model).information(x, theta[None])[0, :, 0]
        np.testing.assert_allclose(factor.T @ factor, expected, rtol=1e-10)


SMOOTH = st.recursive(
    st.sampled_from(["a", "b", "x", "a * x", "0.7", "2"]),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner)
        | st.builds(
            str.format,
            st.sampled_from(
                [
                    *(f"{name}({{}})" for name in ("sin", "cos", "atan", "tanh", "asinh", "erf")),
                    *(f"{name}({{}})" for name in ("erfc", "plogis", "pnorm", "dnorm")),
                    *(f"{name}(0.9 * sin({{}}))" for name in ("asin", "acos", "atanh", "tan")),
                    *(f"{name}(sin({{}}))" for name in ("exp", "expm1", "sinh", "cosh")),
                    *(f"{name}(2 + sin({{}}))" for name in ("log", "log1p", "sqrt", "abs")),
                    *(f"{name}(3 + sin({{}}))" for name in ("gamma", "lgamma", "acosh")),
                    *("qnorm(0.5 + sin({}) / 3)", "pmax({}, -99)", "pmin(sin({}), 2)"),
                    *("1 / (1 + exp({}))", "(1 + exp(sin({})))^-b", "log(1 + exp(sin({})))"),
                    *("x^a / (b^a + x^a) * {}", "(1 - exp(-b * x)) / x * {}", "(2 + sin({}))^a"),
                    *("(exp(-a * x) - exp(-b * x)) / (b - a) + {}", "ifelse(x > 1, {}, a)"),
                ]
            ),
            inner,
        )
    ),
    max_leaves=5,
)


@settings(derandomize=True, deadline=None, max_examples=120)
@given(SMOOTH, st.integers(0, 99))
def test_gradients_agree_with_differences(text, seed):
    compiled = kernel(f"a + b * x + {text} / 7", parameters=["a", "b"])
    x, theta = np.random.default_rng(seed).uniform(0.5, 1.5, (2, 2))
    steps = 1e-6 * np.eye(2)
    slopes = (compiled.mean(x[:, None], theta + steps) - compiled.mean(x[:, None], theta - steps)).T
    gradient = compiled.gradient(x[:, None], theta[None])[0, :, 0]
    np.testing.assert_allclose(gradient, slopes[0] / 2e-6, rtol=1e-6, atol=1e-7)


def test_shapes_pair_points_with_scenarios_across_blocks():
    compiled = kernel(["a * x / (b + x)", "a + z"], ["x", "z"])
    random = np.random.default_rng(0)
    for scenarios, points in [(1, 3), (4, 3), (300, 100), (2, 20_000), (3, 0)]:
        theta = random.uniform(1, 2, (scenarios, 2))
        a, b = theta.T[:, :, None]
        for x in (random.random((points, 2)), random.random((scenarios, points, 2))):
            values = compiled.information(x, theta)
            assert values.shape == (scenarios, points, 2, 2)
            np.testing.assert_allclose(values[..., 0, 1], -a * x[..., 0] / (b + x[..., 0]) ** 2)
            assert (values[..., 1, :] == [1, 0]).all()


@pytest.mark.parametrize("text", ["a * x / (b + x)", "pnorm(a + b * x)", "plogis(a) * x^b"])
def test_extended_precision_is_kept(text):
    compiled, theta = kernel(text, family="binomial"), np.array([[0.5, 2.0]])
    x = np.array([[0.0], [0.3]])
    extended = compiled.information(DoubleDouble.of(x), theta)
    assert isinstance(extended, DoubleDouble)
    np.testing.assert_allclose(extended.astype(float), compiled.information(x, theta), rtol=1e-14)


def test_a_variance_function_multiplies_that_of_the_family():
    x, theta = np.array([[2.0]]), np.array([[3.0]])
    gaussian = kernel("a * x", variance="k + mu^2 * x", constants={"k": 9})
    assert gaussian.variance(x, theta).item() == 81
    assert gaussian.information(x, theta).item() == pytest.approx(2 / 9)
    poisson = kernel("a * x", family="poisson", variance="1 / x")
    assert poisson.information(x, theta).item() == pytest.approx(2 / math.sqrt(3))


@pytest.mark.parametrize(
    ("text", "keywords", "needs"),
    [
        ("a + b * x", {}, (False, False)),
        ("a * x / (b + x)", {}, (True, True)),
        ("a + exp(b * x)", {}, (False, True)),
        ("a + b * x", {"variance": "1 + x"}, (False, False)),
        ("a + b * x", {"variance": "mu"}, (True, True)),
        ("a + b * x", {"family": "gamma", "link": "log"}, (False, False)),
        ("a + b * x", {"family": "poisson", "link": "log"}, (True, True)),
    ],
)
def test_needs(text, keywords, needs):
    assert kernel(text, **keywords).needs == needs


def test_landmarks_hold_the_constants():
    assert {3.25, 0.004} <= set(kernel("a * pmax(100 * (x - 3.25), 0) + b * (x < 0.004)").landmarks)


def test_named_levels_are_given_by_index():
    model = bind(Model('ifelse(lot == "a", b1, b2) * x', factors=["lot", "x"]), {"lot": ("z", "a")})
    values = kernel_of(model).information(np.array([[0, 2.0], [1, 3.0]]), np.ones((1, 2)))
    assert values[0, :, 0].tolist() == [[0, 2], [3, 0]]


@pytest.mark.parametrize(
    ("text", "keywords", "x", "theta", "reason"),
    [
        ("a * x / (b + x)", {}, -2, [1, 2], "undefined or infinite"),
        ("a + log(x - b)", {}, 1, [1, 2], "undefined or infinite"),
        ("a + b * log(x)", {}, 0, [1, 2], "undefined or infinite"),
        ("a + b * x + 1 / x", {}, 0, [1, 2], "undefined or infinite"),
        ("a * x^b", {}, 0, [1, -1], "undefined or infinite"),
        ("a * exp(b * x)", {}, 800, [1, 1], "undefined or infinite"),
        ("a * sqrt(x - b)", {}, 2, [1, 2], "no finite derivative in 'b'"),
        ("a + b * x", {"family": "binomial"}, 1, [0.3, 1], r"1.3, outside (0, 1)"),
        ("a + b * x", {"family": "binomial"}, 0, [0, 1], r"0, outside (0, 1)"),
        ("a + b * x", {"family": "binomial", "link": "log"}, 1, [0, 1], "outside (0, 1)"),
        ("a + b * x", {"family": "poisson"}, 1, [1, -3], "-2, outside (0, inf)"),
        ("a + b * x", {"family": "negative_binomial", "dispersion": 1}, 1, [1, -4], "outside"),
        ("a + b * x", {"family": "gamma"}, 1, [1, -3], "gamma family"),
        ("a + b * x", {"family": "gamma", "link": "inverse"}, 1, [1, -3], "gamma family"),
        ("a * x / (b + x)", {"family": "gamma"}, 0, [1, 2], "gamma family"),
        ("a + b * x", {"variance": "x"}, 0, [1, 2], "variance is 0"),
        ("a + b * x", {"variance": "mu"}, -1, [1, 2], "variance is -1"),
        ("a * x / (b + x)", {"variance": "mu^2"}, 0, [1, 2], "variance is 0"),
    ],
)
def test_undefined_points_are_not_finite_and_are_explained(text, keywords, x, theta, reason):
    compiled = kernel(text, **keywords)
    x, theta = np.array([x], float), np.array(theta, float)
    assert not np.isfinite(compiled.information(x[None], theta[None])).all()
    assert reason in compiled.explain(x, theta)
