"""Growth and decay: a size or an amount y at time t."""

from optdesign.symbolic.model import Model

from .ranges import Search, among, between, per, slope_in
from .registry import entry

_SPAN = {"t": (0, 20)}
_RISE = {"k": slope_in("t"), "ti": among("t")}


@entry(theta={"a": 100, "k": 0.25, "c": 10}, region=_SPAN, search=Search({"k": per("t", high=100)}))
def exponential_decay(plateau: bool = False) -> Model:
    """Exponential decay.

    ``y ~ a * exp(-k * t)``, where `a` is the amount that decays and `k` the rate constant.

    Parameters
    ----------
    plateau : bool, default False
        Whether to add a parameter `c`, the amount that remains.

    Examples
    --------
    >>> from optdesign import models
    >>> models.exponential_decay(plateau=True).parameters
    ('a', 'k', 'c')
    """
    return Model("y ~ a * exp(-k * t)" + (" + c" if plateau else ""), factors=["t"])


@entry(theta={"a": 100, "k": 0.6, "ti": 8}, region=_SPAN, search=Search(_RISE))
def logistic_growth() -> Model:
    """Verhulst's logistic growth curve.

    ``y ~ a / (1 + exp(-k * (t - ti)))``, where `a` is the final size, `k` the rate constant and
    `ti` the time of fastest growth.

    Examples
    --------
    >>> from optdesign import models
    >>> models.logistic_growth().parameters
    ('a', 'k', 'ti')
    """
    return Model("y ~ a / (1 + exp(-k * (t - ti)))", factors=["t"])


@entry(theta={"a": 100, "k": 0.4, "ti": 6}, region=_SPAN, search=Search(_RISE))
def gompertz() -> Model:
    """The Gompertz growth curve.

    ``y ~ a * exp(-exp(-k * (t - ti)))``, where `a` is the final size, `k` the rate constant and
    `ti` the time of fastest growth.

    Examples
    --------
    >>> from optdesign import models
    >>> models.gompertz().parameters
    ('a', 'k', 'ti')
    """
    return Model("y ~ a * exp(-exp(-k * (t - ti)))", factors=["t"])


@entry(
    theta={"a": 100, "k": 0.5, "ti": 8, "nu": 0.5},
    region=_SPAN,
    search=Search(_RISE | {"nu": between(0.05, 20)}),
)
def richards() -> Model:
    """The Richards growth curve.

    ``y ~ a / (1 + nu * exp(-k * (t - ti)))^(1 / nu)``, where `a` is the final size, `k` the rate
    constant and `ti` the time of fastest growth. The shape `nu` gives the logistic curve at 1, and
    the Gompertz curve as it nears 0.

    Examples
    --------
    >>> from optdesign import models
    >>> models.richards().parameters
    ('a', 'k', 'ti', 'nu')
    """
    return Model(
        "y ~ a / (1 + nu * exp(-k * (t - ti)))^(1 / nu)",
        factors=["t"],
        parameters=["a", "k", "ti", "nu"],
    )


@entry(
    theta={"a": 100, "b": 90, "k": 0.125, "h": 2},
    region=_SPAN,
    search=Search({"k": per("t", 0.1, 100), "h": between(0.3, 10)}),
)
def weibull() -> Model:
    """The Weibull growth curve.

    ``y ~ a - b * exp(-(k * t)^h)``, where `a` is the final size, `b` the whole gain from time 0,
    `k` the rate constant and `h` the shape.

    Examples
    --------
    >>> from optdesign import models
    >>> models.weibull().parameters
    ('a', 'b', 'k', 'h')
    """
    return Model("y ~ a - b * exp(-(k * t)^h)", factors=["t"])
