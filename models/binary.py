"""Binary responses: the probability of a success. Each run is one trial."""

from optdesign.symbolic.model import Model

from .ranges import Search, among, between, slope_in
from .registry import entry
from .terms import positive, predictor

_CURVE = {"a": among("x"), "b": slope_in("x")}


@entry(theta={"a": 0, "b": 1}, region={"x": (-5, 5)}, search=Search(_CURVE))
def logistic() -> Model:
    """The two-parameter logistic model.

    ``y ~ 1 / (1 + exp(-b * (x - a)))``, where `a` is the value of x that gives a probability of one
    half (the LD50, or an item's difficulty) and `b` is the slope of the log odds.

    Examples
    --------
    >>> from optdesign import models
    >>> models.logistic().parameters
    ('a', 'b')
    """
    return Model(
        "y ~ 1 / (1 + exp(-b * (x - a)))", factors=["x"], family="binomial", parameters=["a", "b"]
    )


@entry(theta={"b0": -1, "b1": 2, "b2": 2, "b12": 0.5}, region={"x1": (-1, 1), "x2": (-1, 1)})
def two_factor_logistic(interaction: bool = True) -> Model:
    """Logistic regression on two factors.

    ``logit(p) = b0 + b1 * x1 + b2 * x2 + b12 * x1 * x2``, where the coefficients are effects on the
    log odds.

    Parameters
    ----------
    interaction : bool, default True
        Whether the model has the term in `b12`.

    Examples
    --------
    >>> from optdesign import models
    >>> models.two_factor_logistic().parameters
    ('b0', 'b1', 'b2', 'b12')
    """
    odds = predictor(2, 2 if interaction else 1, powers=False)
    return Model(f"y ~ {odds}", factors=["x1", "x2"], family="binomial", link="logit")


@entry(
    theta={"a": 0, "b": 1, "s": 0.5},
    region={"x": (-8, 8)},
    search=Search(_CURVE | {"s": between(0.1, 10)}),
)
def power_logistic(power: float | None = None) -> Model:
    """The logistic model raised to a power, which skews it.

    ``y ~ 1 / (1 + exp(-b * (x - a)))^s``, where `a` is the location, `b` the slope and `s` the
    power (1 for no skew).

    Parameters
    ----------
    power : float, optional
        A known value of `s`. By default it is a parameter.

    Examples
    --------
    >>> from optdesign import models
    >>> models.power_logistic().parameters
    ('a', 'b', 's')
    """
    known = {} if power is None else {"s": positive(power, "power")}
    return Model(
        "y ~ 1 / (1 + exp(-b * (x - a)))^s",
        factors=["x"],
        parameters=["a", "b"] if known else ["a", "b", "s"],
        family="binomial",
        constants=known,
    )


@entry(theta={"a": 0, "b": 1}, region={"x": (-5, 5)}, search=Search(_CURVE))
def probit() -> Model:
    """The probit model: tolerances that follow a normal distribution.

    ``p = pnorm(b * (x - a))``, where `a` is the mean of the tolerances and `b` the reciprocal of
    their standard deviation.

    Examples
    --------
    >>> from optdesign import models
    >>> models.probit().parameters
    ('a', 'b')
    """
    return Model(
        "y ~ b * (x - a)", factors=["x"], parameters=["a", "b"], family="binomial", link="probit"
    )


@entry(theta={"a": 0, "b": 1}, region={"x": (-5, 3)}, search=Search(_CURVE))
def cloglog() -> Model:
    """The complementary log-log model, as for a dilution assay.

    ``p = 1 - exp(-exp(b * (x - a)))``, where `a` is the value of x that gives a probability of 63%
    and `b` is the slope.

    Examples
    --------
    >>> from optdesign import models
    >>> models.cloglog().parameters
    ('a', 'b')
    """
    return Model(
        "y ~ b * (x - a)", factors=["x"], parameters=["a", "b"], family="binomial", link="cloglog"
    )
