import pickle

import numpy as np
import pytest
import sympy as sp

from optdesign.errors import InputError
from optdesign.symbolic import Model, compile_functions

MODEL = Model("plogis(b * (x - a))", factors="x", parameters=["a", "b"])
GLM = Model.glm("x1 * x2 + I(x1**2) + C(lot)", levels={"lot": ["a", "b"]})


def test_values_and_gradients():
    functions = compile_functions(["a + log(19) / b", sp.Symbol("a") ** 2, "b"], MODEL)
    values, gradients = pickle.loads(pickle.dumps(functions))(np.array([[3.0, 2.0], [0.0, 1.0]]))
    np.testing.assert_allclose(values, [[3 + np.log(19) / 2, 9, 2], [np.log(19), 0, 1]])
    np.testing.assert_allclose(gradients[0], [[1, 6, 0], [-np.log(19) / 4, 0, 1]])
    assert compile_functions(["a + 1 / b"], MODEL).needs == (False, True)


def test_constants_of_the_model_may_be_used():
    model = Model("dose / v * exp(-k * t)", factors="t", constants={"dose": 100})
    assert compile_functions(["dose / (v * k)"], model)(np.array([[5.0, 2.0]]))[0].item() == 10


def test_coefficients_are_found_by_name():
    texts = ["C(lot)[T.b]", "x1 : x2", "I(x1**2)", "x1 - 2 * `I(x1**2)`"]
    _, gradients = compile_functions(texts, GLM)(np.ones((1, 6)))
    found = [{GLM.parameters[i]: row[i] for i in row.nonzero()[0]} for row in gradients[0].T]
    assert found == [
        {"C(lot)[T.b]": 1},
        {"x1:x2": 1},
        {"I(x1 ** 2)": 1},
        {"x1": 1, "I(x1 ** 2)": -2},
    ]


@pytest.mark.parametrize(
    ("text", "model", "message"),
    [
        ("aa + b", MODEL, "Did you mean 'a'"),
        ("a * x", MODEL, "function of the parameters"),
        ("a - a", MODEL, "is a constant"),
        ("C(lot)[T.c]", GLM, r"Did you mean 'C\(lot\)\[T.b\]'"),
        ("2 * x1:x2", GLM, "backticks"),
    ],
)
def test_bad_targets_name_the_cause(text, model, message):
    with pytest.raises(InputError, match=message):
        compile_functions([text], model)
