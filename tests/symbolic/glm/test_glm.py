import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import optdesign as od
from optdesign.errors import InputError
from optdesign.symbolic import Model, bind, kernel_of

LEVELS = {"lot": ("c", "a", "b"), "site": ("v", "u"), "oven": (3.0, 1.0, 2.0), "ph": (6.5, 7.0)}
DATA = pd.DataFrame(list(itertools.product(*LEVELS.values())) * 2, columns=list(LEVELS))
DATA = DATA.astype({"oven": int})
for seed, name in enumerate(["a", "b", "c", "d", "y", "my dose"]):
    DATA[name] = np.random.default_rng(seed).uniform(1, 2, len(DATA))


def columns(model, levels=LEVELS, data=DATA):
    x = np.column_stack(
        [
            data[name].map(levels[name].index)
            if isinstance(data[name].iloc[0], str)
            else data[name]
            for name in model.factors
        ]
    )
    return kernel_of(model).gradient(x.astype(float), np.ones((1, len(model.parameters))))[0, :, 0]


@pytest.mark.parametrize(
    "formula",
    [
        "a + b",
        "a*b + I(a**2) + C(lot)",
        "a:b + a + b",
        "a*b*c - a:b:c",
        "(a + b + c + d)**2",
        "(a + b + c + d)**3 - 1",
        "(a + b)*(c + d)",
        "(a + b)/c",
        "0 + lot + a",
        "-1 + lot + site",
        "a + lot + site",
        "lot*site",
        "lot:site",
        "lot:site - 1",
        "lot:site:C(oven)",
        "lot + lot:site:C(oven) + site:C(oven)",
        "lot*site*C(oven)",
        "a*lot + b*site + a:b",
        "a:lot",
        "lot/a - 1",
        "(a + lot + site)**2",
        "oven + C(ph)",
        "C(oven)*a",
        'C(lot,Treatment("b"))*a',
        "C(lot, Treatment(reference='c')) - 1",
        "C(oven, Treatment(2))",
        "C(lot, Treatment(1))",
        "C(lot, Sum)*site",
        "C(lot, Sum) - 1",
        "C(lot, Sum('a')):a",
        "C(lot, Helmert) + a:C(oven, Helmert)",
        "C(lot, levels=['b','c', 'a'])",
        "C(oven, levels=[2,3,1])",
        "np.log( a )+np.sqrt(b):np.exp(-c)",
        "I(a*b/2-1e-1) + I(-a**-2) + I((a-1)**2)",
        "I(a>1.5)*b",
        "I(lot == 'a') + b",
        'Q("my dose") + a',
    ],
)
def test_names_and_columns_are_those_of_statsmodels(formula):
    expected = smf.ols(f"y ~ {formula}", DATA)
    model = bind(Model.glm(f"y ~ {formula}"), LEVELS)
    assert list(model.parameters) == expected.exog_names
    np.testing.assert_allclose(columns(model), expected.exog, atol=1e-14)


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("(a + b + c)^2", "(a + b + c)**2"),
        ("a + I(a^2) + log(b)", "a + I(a**2) + np.log(b)"),
        ("C(lot, contr.sum)", "C(lot, Sum)"),
        ("factor(oven)", "C(oven)"),
        ("factor(oven, levels=c(2, 1, 3))", "C(oven, levels=[2, 1, 3])"),
        ("lot + a %in% lot", "lot/a"),
        ("poly(a, 3, raw=TRUE)", "a + I(a**2) + I(a**3)"),
        ("`my dose` * a", 'Q("my dose") * a'),
    ],
)
def test_the_spellings_of_r(in_r, in_python):
    expected = smf.ols(f"y ~ {in_python}", DATA).exog
    np.testing.assert_allclose(columns(bind(Model.glm(in_r), LEVELS)), expected)


def test_an_offset_has_no_coefficient():
    model = Model.glm("count ~ x + offset(log(hours))", family="poisson")
    assert (model.parameters, model.factors) == (("Intercept", "x"), ("x", "hours"))
    mean = kernel_of(model).mean(np.array([[2.0, 8.0]]), np.array([[0.5, -1.0]]))
    assert mean.item() == pytest.approx(8 * np.exp(-1.5))


def test_declared_levels_fix_the_coding_for_any_region():
    model = Model.glm("lot + a", levels={"lot": ["b", "c", "a"]})
    assert model.parameters == ("Intercept", "lot[T.c]", "lot[T.a]", "a")
    bound = bind(model, {"lot": ("a", "b")})
    assert bound.parameters == model.parameters
    data = pd.DataFrame({"lot": ["a", "b"], "a": [5.0, 7.0]})
    assert columns(bound, {"lot": ("a", "b")}, data).tolist() == [[1, 0, 1, 5], [1, 0, 0, 7]]
    with pytest.raises(InputError, match="knows only 'b', 'c', 'a'"):
        bind(model, {"lot": ("a", "z")})


def test_parameters_wait_for_the_levels():
    model = Model.glm("x + C(lot)")
    assert model.factors == ("x", "lot")
    assert "C(lot)" in str(model)
    with pytest.raises(InputError, match="levels of 'lot'"):
        _ = model.parameters
    with pytest.raises(InputError, match="not an interval"):
        bind(model, {})


def test_a_bound_model_can_be_bound_to_another_region():
    first = bind(Model.glm("lot"), {"lot": ("a", "b")})
    assert bind(first, {"lot": ("x", "y", "z")}).parameters == ("Intercept", "lot[T.y]", "lot[T.z]")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("bs(x, df=4)", r"bs\(\).*depends on data"),
        ("poly(x, 2)", "raw=TRUE"),
        ("I(center(x)**2)", r"center\(\)"),
        ("I(x - np.mean(x))", r"mean\(\)"),
        ("x + x^2", r"I\(x\^2\)"),
        ("y ~ x + (1 | lot)", "random effects"),
        ("y ~ .", "Name each factor"),
        ("y ~ a b", "position 5"),
        ("y ~ 2x", "not a term"),
        ("y ~ 0", "no terms"),
        ("C(lot, Poly)", "Unknown contrasts"),
        ("C(x + 1)", "categorical term"),
        ("C(lot, Treatment('z'))", "not a level"),
        ("log(lot)", "no arithmetic"),
        ("x:offset(n)", "offset"),
        ("__import__('os')", "Unknown function"),
        ("*".join(f"x{i}" for i in range(40)), "too many terms"),
    ],
)
def test_bad_formulas_name_the_cause(formula, message):
    with pytest.raises(InputError, match=message):
        bind(Model.glm(formula), {"lot": ("a", "b")})


@pytest.mark.parametrize(
    "formula",
    ["a * lot", "a + C(lot, Sum)", "a + C(oven)", "a + oven", "a + C(lot, levels=['b', 'a', 'c'])"],
)
def test_a_categorical_column_orders_the_levels_as_in_statsmodels(formula, tmp_path):
    orders = {"lot": pd.CategoricalDtype(["c", "a", "b"]), "oven": pd.CategoricalDtype([3, 1, 2])}
    table = DATA.astype(orders)
    expected = smf.ols(f"y ~ {formula}", table)
    covariance = np.linalg.inv(expected.exog.T @ expected.exog / len(table))
    model = Model.glm(formula)
    result = od.Problem(model, table).verify(od.Design(DATA[list(model.factors)]))
    result.save(tmp_path / "result.json")
    for each in (result, od.load(tmp_path / "result.json"), pickle.loads(pickle.dumps(result))):
        assert each.problem.model == result.problem.model
        assert list(each.problem.model.parameters) == expected.exog_names
        np.testing.assert_allclose(each.covariance(), covariance, atol=1e-8)


def test_declared_levels_come_before_the_order_of_a_column_and_unused_ones_are_dropped():
    table = pd.DataFrame({"lot": pd.Categorical(["a", "b"], ["z", "b", "a"])})
    assert od.Problem(Model.glm("lot"), table).model.parameters == ("Intercept", "lot[T.a]")
    declared = Model.glm("lot", levels={"lot": ["a", "b"]})
    assert od.Problem(declared, table).model.parameters == ("Intercept", "lot[T.b]")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("pnorm(x, sd=1, sd=2)", "'sd' is given twice"),
        ("poly(x, degree=2, degree=3, raw=TRUE)", "'degree' is given twice"),
        ("C(g, levels=[1, 2], levels=[2, 1])", "Cannot read this categorical term"),
    ],
)
def test_an_argument_cannot_be_given_twice(formula, message):
    with pytest.raises(od.OptDesignError, match=message):
        od.Model.glm(formula)
