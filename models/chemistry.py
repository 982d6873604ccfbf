"""Chemistry: reaction rates, yields and vapour pressure."""

from optdesign.symbolic.model import Model

from .ranges import Search, between, like, per
from .registry import entry


@entry(
    theta={"a": 3e-12, "b": 1500},
    region={"temp": (212, 422)},
    search=Search({"b": like("temp", 0.01, 200)}),
)
def arrhenius() -> Model:
    """The Arrhenius equation.

    ``rate ~ a * exp(-b / temp)``, where `temp` is in kelvin, `a` is the pre-exponential factor and
    `b` the activation energy divided by the gas constant.

    Examples
    --------
    >>> from optdesign import models
    >>> models.arrhenius().parameters
    ('a', 'b')
    """
    return Model("rate ~ a * exp(-b / temp)", factors=["temp"])


@entry(
    theta={"a": 8.07131, "b": 1730.63, "c": 233.426},
    region={"temp": (1, 100)},
    search=Search({"a": between(-5, 15), "b": between(50, 5000), "c": between(-150, 300)}),
)
def antoine() -> Model:
    """Antoine's equation of vapour pressure, with errors of constant size in the pressure.

    ``pressure ~ 10^(a - b / (c + temp))``, where `a`, `b` and `c` are the Antoine constants of the
    substance. The example has those of water, for mmHg and degrees Celsius.

    Examples
    --------
    >>> from optdesign import models
    >>> models.antoine().parameters
    ('a', 'b', 'c')
    """
    return Model("pressure ~ 10^(a - b / (c + temp))", factors=["temp"])


@entry(
    theta={"k": 2.9, "k1": 12.2, "k2": 0.69},
    region={"x1": (0, 3), "x2": (0, 3)},
    search=Search({"k1": per("x1"), "k2": per("x2")}),
)
def langmuir_hinshelwood() -> Model:
    """A reaction on a catalyst, such as the dehydration of an alcohol, that its product slows.

    ``rate ~ k * k1 * x1 / (1 + k1 * x1 + k2 * x2)``, where `x1` and `x2` are the partial pressures
    of the reactant and the product, `k1` and `k2` their adsorption constants, and `k` is the
    limiting rate.

    Examples
    --------
    >>> from optdesign import models
    >>> models.langmuir_hinshelwood().parameters
    ('k', 'k1', 'k2')
    """
    return Model("rate ~ k * k1 * x1 / (1 + k1 * x1 + k2 * x2)", factors=["x1", "x2"])


@entry(
    theta={"k1": 0.7, "k2": 0.2},
    region={"t": (0, 20)},
    search=Search({"k1": per("t"), "k2": per("t")}),
)
def consecutive_reactions() -> Model:
    """The yield of B in the first-order reactions A → B → C.

    ``y ~ k1 / (k1 - k2) * (exp(-k2 * t) - exp(-k1 * t))``, where `k1` and `k2` are the rate
    constants of the two steps, which must differ.

    Examples
    --------
    >>> from optdesign import models
    >>> models.consecutive_reactions().parameters
    ('k1', 'k2')
    """
    return Model("y ~ k1 / (k1 - k2) * (exp(-k2 * t) - exp(-k1 * t))", factors=["t"])
