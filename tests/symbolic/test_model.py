import json
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic import Model, bind, from_spec, kernel_of, to_code, to_spec

a, b, x = sp.symbols("a b x")
LOTS = {"lot": ("v", "u")}
MODELS = [
    Model("rate ~ a * x / (b + x)", factors=["x"], variance="k + mu", constants={"k": 0.1}),
    Model(["a * x", "up ~ exp(b * x)"], factors="x", family="negative_binomial", dispersion=2),
    Model(a * sp.exp(-b * x / 3) + 0.1 * sp.Max(x, b) + sp.E, factors=[x]),
    bind(Model("ifelse(lot == 'u', a, b) * x", factors=["lot", "x"]), LOTS),
    bind(Model.glm('x * C(lot, Treatment("v"))', "binomial", "probit"), LOTS),
    Model.glm("x", "poisson", "identity"),
    Model.ode({"c": "-k * c"}, {"c": "c0"}, "log(c)"),
]


def information(model):
    points = np.array([[0.0, 1.0], [1.0, 1.0]])[:, -len(model.factors) :]
    return kernel_of(model).information(points, np.full((1, len(model.parameters)), 0.3))


def test_the_symbolic_members_are_plain_sympy():
    model = Model("a + b * x", factors="x", family="poisson", link="log")
    mean = sp.exp(a + b * x)
    assert model.mean == mean
    assert list(model.gradient) == [mean, x * mean]
    assert model.information == sp.Matrix([[1, x], [x, x**2]]) * mean


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_model_survives_pickle_and_json(model):
    for copy in (
        pickle.loads(pickle.dumps(model)),
        from_spec(json.loads(json.dumps(to_spec(model)))),
    ):
        assert copy == model
        assert hash(copy) == hash(model)
        np.testing.assert_array_equal(information(copy), information(model))


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_code_declares_the_same_model(model):
    rebuilt = eval(to_code(model).removeprefix("od."), {"Model": Model})
    assert bind(rebuilt, LOTS) == model


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_kind_of_model_shows_itself(model):
    assert f"Family: {model.family}" in str(model)
    assert model._repr_latex_().startswith("$$")
    assert model.gradient.shape == (len(model.parameters), len(model.responses))
    assert model.information.shape == (len(model.parameters),) * 2


def test_latex_keeps_the_order_of_terms_and_escapes_names():
    shown = Model.glm("x + I(x^2) + offset(w)", "poisson")._repr_latex_()
    assert r"\beta_{0}\, + \beta_{1}\,x + \beta_{2}\,x^{2} + w" in shown
    hostile = Model("`<b>$\\def{k}` * x", factors="x")._repr_latex_().strip("$")
    assert not any(part in hostile for part in ("<", "$", r"\def"))


@pytest.mark.parametrize(
    ("formula", "line"),
    [
        ("x + C(lot)", "with factors x, lot and parameters that the region's levels will settle"),
        ("a*b*c*d", "with factors a, b, c, d and 16 parameters Intercept, a, b, ..., a:b:c:d"),
    ],
)
def test_the_text_of_a_model_whose_parameters_are_unknown_or_many(formula, line):
    assert str(Model.glm(formula)).splitlines()[1] == line


def test_the_text_of_a_model():
    assert str(MODELS[0]).splitlines() == [
        "rate ~ a * x / (b + x)",
        "with factor x and parameters a, b",
        "Family: gaussian",
        "Variance function: k + mu",
        "Constants: k = 0.1",
    ]


@pytest.mark.parametrize(
    "expression",
    [
        a * x ** sp.Rational(2, 3) - 0.1234567890123456 * b / sp.sqrt(x),
        sp.Piecewise((a, (x > 1) & ~(x > 3)), (b * x, sp.Eq(x, 0.5) | (x < 0)), (a * b, True)),
        a * sp.Abs(x - b) + sp.Min(a, x, 2) + sp.loggamma(x) + sp.pi * sp.Heaviside(x - 1),
        (-a) ** 2 * 2 ** (-x) / (b * x) ** -a + sp.log(x, 10),
    ],
)
def test_sympy_expressions_are_read_exactly(expression):
    kernel = kernel_of(Model(expression, factors=[x], parameters=[a, b]))
    for point in (0.5, 2.0, 4.0):
        expected = float(expression.subs({a: 1.5, b: 0.7, x: point}))
        actual = kernel.mean(np.array([[point]]), np.array([[1.5, 0.7]])).item()
        assert actual == pytest.approx(expected, rel=1e-14)


def test_a_model_cannot_be_changed():
    constants = {"k": 2}
    model = Model("a * x^k", factors="x", constants=constants)
    constants["k"] = 3
    to_spec(model)["constants"]["k"] = 4
    assert model.constants == {"k": 2}
    with pytest.raises(AttributeError):
        model.parameters = ("b",)
    with pytest.raises(TypeError):
        model.constants["k"] = 3


def test_binding_is_free_where_levels_do_not_matter():
    assert bind(MODELS[0], {"x": (1.0, 2.0)}) is MODELS[0]
    model = Model.glm("lot")
    assert kernel_of(bind(model, LOTS)) is kernel_of(bind(model, LOTS))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": ["doses"]}, "'doses' does not appear.*Did you mean 'dose'"),
        ({"factors": []}, "one factor"),
        ({"factors": ["dose", "dose"]}, "more than once"),
        ({"factors": 3}, "list of names"),
        ({"parameters": ["vmax", "kn"]}, "Unknown name 'km'.*Did you mean 'kn'"),
        ({"parameters": ["vmax", "km", "h"]}, "'h' does not appear"),
        ({"constants": {"dose": 1}}, "both a factor and a constant"),
        ({"constants": {"km": "1"}}, "finite number"),
        ({"constants": {"km": 1, "vmax": 2}}, "no parameters"),
        ({"mean": lambda dose: dose}, "text or a SymPy expression"),
        ({"mean": " "}, "empty"),
        ({"mean": "vmax * dose + 'a'"}, "quotes"),
        ({"family": "binomal"}, "Did you mean 'binomial'"),
        ({"family": sm.families.Tweedie()}, "Unknown family 'Tweedie'"),
        ({"family": sm.families.Poisson}, r"Poisson\(\)"),
        ({"link": "logistic"}, "Did you mean 'logit'"),
        ({"family": "negative_binomial"}, "positive dispersion"),
        ({"dispersion": 2}, "takes no dispersion"),
        ({"variance": "km * mu"}, "known function"),
        ({"variance": ["mu", "mu"]}, "2 variance functions for 1"),
        ({"variance": "-1"}, "must be positive"),
    ],
)
def test_bad_declarations_name_the_cause(changes, message):
    with pytest.raises(InputError, match=message):
        Model(**{"mean": "vmax * dose / (km + dose)", "factors": ["dose"]} | changes)


@pytest.mark.parametrize(
    ("text", "levels", "message"),
    [
        ("a * lot", LOTS, "no arithmetic"),
        ("a * (lot == 'uu')", LOTS, "Did you mean 'u'"),
        ("a * (lot == 'u')", {"lot": (1.0, 2.0)}, "named levels"),
    ],
)
def test_levels_must_fit_their_use(text, levels, message):
    with pytest.raises(InputError, match=message):
        bind(Model(text, factors="lot"), levels)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_damaged_data_gives_an_input_error(model):
    spec = to_spec(model)
    damaged = [None, [], {}, spec | {"extra": 1}, {"kind": spec["kind"]}]
    damaged += [spec | {key: junk} for key in spec for junk in ([[None]], {"?": {}}, float("nan"))]
    for each in damaged:
        with pytest.raises(InputError):
            from_spec(each)
