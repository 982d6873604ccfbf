import numpy as np
import pytest

from optdesign.errors import InputError
from optdesign.symbolic import Model, compile_functions


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Model("y ~ a*x"), r"a.*x.*od.Model\('y ~ a\*x', factors=\['x'\]\)"),
        (lambda: Model("y <- a*x", factors=["x"]), "y ~ .* < -"),
        (lambda: Model.glm("y <- x"), "y ~ .* < -"),
        (lambda: Model.ode({"c": "dc <- -k*c"}, {"c": 1}, "c"), "assignment"),
        (lambda: Model.glm("relevel(g, ref='b')"), r'C\(g, Treatment\("b"\)\)'),
    ],
)
def test_the_error_gives_the_mend(declare, message):
    with pytest.raises(InputError, match=message):
        declare()


def test_what_only_looks_like_an_assignment():
    assert Model("a * (x < -1) + `b<-`", factors=["x"]).parameters == ("a", "b<-")


def test_a_contrast_of_levels_needs_no_backticks():
    model = Model.glm("soil * x", levels={"soil": ["loam", "clay", "sand"]})
    theta = np.arange(6.0)[None] ** 2
    value = dict(zip(model.parameters, theta[0], strict=True))
    texts = ["soil[T.sand] - soil[T.clay]", "soil[T.sand]:x - `soil[T.clay]`"]
    expected = [value[name] - value["soil[T.clay]"] for name in ("soil[T.sand]", "soil[T.sand]:x")]
    assert compile_functions(texts, model)(theta)[0][0].tolist() == expected
