"""Generated model formulas against patsy's model matrix, and R's own forms against R's."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import optdesign as od
from optdesign.region.build import known_levels
from optdesign.symbolic import bind
from tests.symbolic.glm.test_glm import columns

CELLS = itertools.product("abc", "uv", [1, 2, 3], [False, True])
DATA = pd.DataFrame(list(CELLS), columns=["g", "h", "k", "b"])
DATA[["x", "z"]] = np.random.default_rng(0).uniform(-1, 1, (len(DATA), 2))
LEVELS = known_levels(od.Region(DATA), list("ghkb"))
VARIABLES = st.sampled_from(
    [
        *"xzghkb",
        *["C(k)", "C(b)", "I(b)", "C(g, Sum)", "C(k, Helmert)", "C(g, Treatment('b'))"],
        *["I(x > 0)", "I(1 * (x > 0))", "I((x > 0) + 0)", "I(1 - (k == 2))", "I(k != 2)"],
        *["I((x > 0) & (z > 0))", "I((g == 'a') | b)", "I(b * x)", "I(1 * b)", "I(x ** 2)"],
        *["np.where(z > 0, True, False)", "np.where(z > 0, 1, 0)", "np.exp(z)", "I(b == True)"],
    ]
)
TERMS = st.recursive(
    VARIABLES,
    lambda inner: (
        st.builds("{} {} {}".format, inner, st.sampled_from("++*:/-"), inner)
        | st.builds("({} + {})".format, inner, inner)
        | st.builds("({} + {} + x)**2".format, VARIABLES, st.sampled_from("gh"))
    ),
    max_leaves=4,
)


def matrix(formula):
    model = bind(od.Model.glm(formula), LEVELS)
    return pd.DataFrame(columns(model, LEVELS, DATA), columns=model.parameters)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.builds("{}{} + z".format, st.sampled_from(["", "", "0 + "]), TERMS))
def test_the_names_and_columns_are_patsys(formula):
    theirs, ours = patsy.dmatrix(formula, DATA, return_type="dataframe"), matrix(formula)
    assert list(ours) == list(theirs)
    assert ours.to_numpy() == pytest.approx(theirs.to_numpy())


@pytest.mark.parametrize(
    ("in_r", "in_patsy"),
    [
        ("x %in% (g + h)", "x:g:h"),
        ("(x + z) %in% g", "x:g + z:g"),
        ("x * z %in% g", "x + z:g + x:z:g"),
        ("x:I(!(z > 0))", "x:I(z <= 0)"),
        ("x:I(k %in% c(1, 3))", "x:I(k != 2)"),
        ("x:as.numeric(z > 0)", "x:I(1 * (z > 0))"),
        ("I(k %% 2) + I(k %/% 2)", "I(k % 2) + I(k // 2)"),
        ("C(k, contr.treatment(3))", "C(k)"),
        ("C(g, contr.treatment(3, base = 2))", "C(g, Treatment('b'))"),
        ("C(g, base = 3)", "C(g, Treatment('c'))"),
        ("C(k, contr.sum(3)) + C(g, helmert)", "C(k, Sum) + C(g, Helmert)"),
        ("quad(x, z)", "x + z + x:z + I(x**2) + I(z**2)"),
        ("poly(x, z, degree = 2, raw = TRUE)", "x + I(x**2) + z + x:z + I(z**2)"),
        ("poly(x + 1, raw = T, degree = 2)", "I(x + 1) + I((x + 1)**2)"),
    ],
)
def test_forms_of_r_have_the_columns_that_r_gives_them(in_r, in_patsy):
    """The columns are those of model.matrix in R 4.2.2; quad is the full quadratic."""
    assert matrix(in_r).to_numpy() == pytest.approx(np.asarray(patsy.dmatrix(in_patsy, DATA)))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(g, contr.treatment(2))", "counts the levels"),
        ("C(g, contr.treatment(3, base = 4))", "counts the levels"),
        ("poly(x, z, degree = 2)", "raw=TRUE"),
        ("poly(x, degree = z, raw = TRUE)", "Write poly"),
        ("quad(.)", "Name each numeric factor"),
    ],
)
def test_misuse_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        matrix(formula)


@pytest.mark.parametrize("levels", [[True, False], od.Levels([False, True]), (False, True)])
def test_truth_values_in_a_dict_are_a_category_and_are_saved_as_one(levels, tmp_path):
    result = od.Problem(od.Model.glm("x:b"), {"x": (0, 1), "b": levels}).solve()
    assert result.problem.model.parameters == ("Intercept", "x:b[False]", "x:b[True]")
    result.save(tmp_path / "saved.json")
    assert od.load(tmp_path / "saved.json").problem.model == result.problem.model


def test_the_names_of_version_0_1_still_work():
    region, model = {"x": (0, 1), "b": [False, True]}, od.Model.glm("x + b", "poisson")
    old = od.Problem(model, region, {"Intercept": 0, "x": 1, "b": 2}, criterion=od.criteria.C("b"))
    theta = {"Intercept": 0, "x": 1, "b[T.True]": 2}
    new = od.Problem(model, region, theta, criterion=od.criteria.C("2 * b / 2"))
    assert old.model.parameters == ("Intercept", "x", "b")
    best = (np.exp(-1 / 2) + np.exp(-3 / 2)) ** 2  # two means, each best estimated at x = 1
    assert [old.solve().loss, new.solve().loss] == pytest.approx([best, best], rel=1e-5)


def test_a_fit_codes_truth_values_as_statsmodels_does():
    data = DATA.assign(y=1 + 2 * DATA.b + DATA.x + DATA.z / 1e9)
    pilot = od.fit(od.Model.glm("y ~ x + b"), data, {"Intercept": 0, "x": 0, "b": 0})
    assert pilot.theta == pytest.approx({"Intercept": 1, "b[T.True]": 2, "x": 1})
    assert pilot.theta["b"] == pilot.theta["b[T.True]"]
