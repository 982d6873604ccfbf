"""`predict` and `lambdify` against plain NumPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from scipy.special import expit

import optdesign as od

LOGISTIC = od.Model("p ~ a + b*x", factors=["x"], family="binomial", link="logit")
SPELLINGS = [
    LOGISTIC,
    od.Model("plogis(a + b*x)", factors=["x"], family="binomial"),
    od.Model.glm("x", "binomial"),
    od.Model.function(lambda x, a, b: expit(a + b * x), factors=["x"], family="binomial"),
]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    mutually_broadcastable_shapes(num_shapes=3, max_dims=3, max_side=3), st.sampled_from(SPELLINGS)
)
def test_the_functions_broadcast(shapes, model):
    rng = np.random.default_rng(0)
    x, a, b = (rng.normal(size=shape) for shape in shapes.input_shapes)
    p = expit(a + b * x)
    f = np.stack(np.broadcast_arrays(1, x, p)[:2], axis=-1)
    slope = (p * (1 - p))[..., None] * f
    for what, expected in (
        ("mean", p),
        ("gradient", slope),
        ("information", slope[..., :, None] * f[..., None, :]),
    ):
        found = model.lambdify(what)(x, a, b)
        assert np.shape(found) == expected.shape
        assert np.allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_arguments_are_taken_by_name_by_position_or_as_a_dict():
    mean = pickle.loads(pickle.dumps(LOGISTIC.lambdify("mean")))
    assert mean(b=2, x=1, a=-2) == mean(1, -2, b=2) == mean(x=1, theta={"a": -2, "b": 2}) == 0.5
    linear = od.Model.glm("x").lambdify("mean")
    assert linear(x=3, theta={"Intercept": 1, "x": 2}) == linear(3, 1, 2) == 7
    named = od.Model("theta * `self`", factors=["self"]).lambdify()
    assert named(self=2, theta=3) == 6


def test_limits_are_taken_and_what_is_undefined_is_nan():
    model = od.Model("x^h / (e^h + x^h)", factors=["x"])
    assert model.lambdify("gradient")(x=0, h=2, e=1).tolist() == [0, 0]
    assert np.isnan(model.predict({"x": [-1]}, {"h": 0.5, "e": 1})).all()


def test_predict_keeps_the_index_and_names_the_responses():
    points = pd.DataFrame({"x": [0, 1], "note": ["u", "v"]}, index=[7, 3])
    expected = pd.Series([0.5, expit(1)], [7, 3], name="p")
    pd.testing.assert_series_equal(LOGISTIC.predict(points, {"a": 0, "b": 1}), expected)
    chain = od.Model.ode({"u": "-k*u", "v": "k*u"}, {"u": 1, "v": 0}, ["u", "v"])
    table = chain.predict({"t": [0, 2]}, pd.Series({"k": 0.5}))
    assert list(table) == ["u", "v"]
    assert np.allclose(table, [[1, 0], [np.exp(-1), 1 - np.exp(-1)]], atol=1e-7)
    gradient = chain.lambdify("gradient")(t=[2], k=0.5)
    assert np.allclose(gradient, [[[-2 / np.e, 2 / np.e]]], atol=1e-7)


def test_levels_need_not_all_occur():
    theta = {"Intercept": 1, "g[T.b]": 2, "g[T.c]": 4}
    model = od.Model.glm("g")
    bound = od.Problem(model, {"g": ["c", "a", "b"]}).model
    assert model.predict({"g": ["b", "c", "a"]}, theta).tolist() == [3, 5, 1]
    with pytest.raises(od.OptDesignError, match="declare them with levels="):
        model.predict({"g": ["c"]}, theta)
    assert bound.predict({"g": ["c"]}, theta).tolist() == [5]
    assert bound.lambdify()(g="b", theta=theta) == 3
    switch = od.Model('ifelse(g == "u", a, b)', factors=["g"])
    assert switch.predict({"g": ["v"]}, {"a": 1, "b": 2}).tolist() == [2]
    with pytest.raises(od.OptDesignError, match="d is not a level of 'g'"):
        bound.predict({"g": ["d"]}, theta)


def test_a_categorical_column_keeps_its_reference_level():
    points = pd.DataFrame({"g": pd.Categorical([1, 3], categories=[3, 2, 1])})
    theta = {"Intercept": 1, "g[T.2]": 2, "g[T.1]": 4}
    assert od.Model.glm("g").predict(points, theta).tolist() == [5, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LOGISTIC.lambdify("gradent"), "Did you mean 'gradient'"),
        (lambda: LOGISTIC.lambdify()(x=1, a=1), "for the parameter 'b'"),
        (lambda: LOGISTIC.lambdify()(a=1, b=1), "for the factor 'x'"),
        (lambda: LOGISTIC.lambdify()(1, 2, 3, a=1), "each parameter once"),
        (lambda: LOGISTIC.lambdify()([1, 2], [1, 2, 3], 1), "do not broadcast"),
        (lambda: od.Model.glm("x").lambdify()(x=1, Intercept=1), "a factor and its coefficient"),
        (lambda: LOGISTIC.predict({"z": [1]}, {"a": 0, "b": 1}), "no column 'x'"),
        (lambda: LOGISTIC.predict({"x": [1]}, {"a": 0, "b": (1, 2)}), "must be one number"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(od.OptDesignError, match=message):
        call()


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        ("floor(t / 49)", lambda t: t // 49),
        ("ceiling((1 - t) / 49)", lambda t: -((t - 1) // 49)),
        ("t / 49 >= 1", lambda t: t >= 49),
        ("t / 10 == 0.3", lambda t: t == 3),
        ("sign(t / 49 - 2)", lambda t: np.sign(t - 98)),
    ],
)
def test_a_step_at_a_quotient_falls_on_the_whole_number(step, expected):
    t = np.arange(300)
    found = od.Model(f"a * ({step})", factors=["t"]).predict({"t": t}, {"a": 1})
    assert found.tolist() == expected(t).tolist()
