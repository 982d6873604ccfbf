"""Dose response: a continuous response, with e0 the response to placebo or the lower asymptote."""

from collections.abc import Collection

from optdesign.errors import InputError
from optdesign.symbolic.model import Model

from .ranges import Search, among, between, like
from .registry import entry
from .terms import positive, total

_DOSES = {"dose": (0, 150)}
_LOGISTIC = {"e0": 0, "emax": 0.4, "ed50": 50, "c": 50, "delta": 10, "g": 0.5}


@entry(region=_DOSES)
def linear() -> Model:
    """A straight line.

    ``response ~ e0 + slope * dose``, where `slope` is the effect of one unit of dose.

    Examples
    --------
    >>> from optdesign import models
    >>> models.linear().parameters
    ('e0', 'slope')
    """
    return Model("response ~ e0 + slope * dose", factors=["dose"])


@entry(
    theta={"e0": 0, "slope": 0.08, "offset": 1},
    region=_DOSES,
    search=Search({"offset": like("dose")}),
)
def log_linear(offset: float | None = None) -> Model:
    """A line in the logarithm of the dose.

    ``response ~ e0 + slope * log(dose + offset)``, where `e0` and `slope` are the intercept and the
    slope of the line, and `offset` admits dose 0.

    Parameters
    ----------
    offset : float, optional
        A known offset. By default it is a parameter.

    Examples
    --------
    >>> from optdesign import models
    >>> models.log_linear().parameters
    ('e0', 'slope', 'offset')
    """
    known = {} if offset is None else {"offset": positive(offset, "offset")}
    return Model("response ~ e0 + slope * log(dose + offset)", factors=["dose"], constants=known)


@entry(region=_DOSES)
def quadratic() -> Model:
    """A parabola, for a response that may fall again at high doses.

    ``response ~ e0 + b1 * dose + b2 * dose^2``, which turns at the dose ``-b1 / (2 * b2)``.

    Examples
    --------
    >>> from optdesign import models
    >>> models.quadratic().parameters
    ('e0', 'b1', 'b2')
    """
    return Model("response ~ e0 + b1 * dose + b2 * dose^2", factors=["dose"])


@entry(
    theta={"e0": 0, "emax": 0.467, "ed50": 25},
    region=_DOSES,
    search=Search({"ed50": like("dose", high=1.5)}),
)
def emax() -> Model:
    """The hyperbolic Emax model.

    ``response ~ e0 + emax * dose / (ed50 + dose)``, where `emax` is the limiting effect and `ed50`
    the dose that gives half of it.

    Examples
    --------
    >>> from optdesign import models
    >>> models.emax().parameters
    ('e0', 'emax', 'ed50')
    """
    return Model("response ~ e0 + emax * dose / (ed50 + dose)", factors=["dose"])


@entry(
    theta={"e0": 0, "emax": 0.4, "ed50": 50, "h": 3},
    region=_DOSES,
    search=Search({"ed50": like("dose", high=1.5), "h": between(0.5, 10)}),
)
def sigmoid_emax() -> Model:
    """The sigmoid Emax model, which is the four-parameter logistic curve in the log dose.

    ``response ~ e0 + emax * dose^h / (ed50^h + dose^h)``, where `emax` is the limiting effect,
    `ed50` the dose that gives half of it and `h` the steepness.

    Examples
    --------
    >>> from optdesign import models
    >>> models.sigmoid_emax().parameters
    ('e0', 'emax', 'ed50', 'h')
    """
    return Model(
        "response ~ e0 + emax * dose^h / (ed50^h + dose^h)",
        factors=["dose"],
        parameters=["e0", "emax", "ed50", "h"],
    )


@entry(
    theta={"e0": 0, "e1": 0.08, "delta": 85},
    region=_DOSES,
    search=Search({"delta": like("dose", 0.1, 2)}),
)
def exponential() -> Model:
    """A response that rises ever faster with the dose.

    ``response ~ e0 + e1 * (exp(dose / delta) - 1)``, where `e1` scales the effect and a small
    `delta` bends the curve sharply.

    Examples
    --------
    >>> from optdesign import models
    >>> models.exponential().parameters
    ('e0', 'e1', 'delta')
    """
    return Model("response ~ e0 + e1 * (exp(dose / delta) - 1)", factors=["dose"])


@entry(
    theta=_LOGISTIC,
    region=_DOSES,
    search=Search({"ed50": among("dose"), "delta": like("dose", 0.01, 0.5)}),
)
def four_parameter_logistic() -> Model:
    """A logistic curve between two asymptotes. For a curve in the log dose, see `sigmoid_emax`.

    ``response ~ e0 + emax / (1 + exp((ed50 - dose) / delta))``, where `emax` is the distance
    between the asymptotes, `ed50` the midpoint and `delta` the width of the rise.

    Examples
    --------
    >>> from optdesign import models
    >>> models.four_parameter_logistic().parameters
    ('e0', 'emax', 'ed50', 'delta')
    """
    return Model("response ~ e0 + emax / (1 + exp((ed50 - dose) / delta))", factors=["dose"])


@entry(
    theta=_LOGISTIC,
    region=_DOSES,
    search=Search({"c": among("dose"), "delta": like("dose", 0.01, 0.5), "g": between(0.1, 10)}),
)
def five_parameter_logistic() -> Model:
    """An asymmetric logistic curve. For an assay, let `dose` be the log concentration.

    ``response ~ e0 + emax / (1 + exp((c - dose) / delta))^g``, where `emax` is the distance between
    the asymptotes, `c` and `delta` are the location and the width of the rise, and `g` is the
    asymmetry (1 for none).

    Examples
    --------
    >>> from optdesign import models
    >>> models.five_parameter_logistic().parameters
    ('e0', 'emax', 'c', 'delta', 'g')
    """
    return Model("response ~ e0 + emax / (1 + exp((c - dose) / delta))^g", factors=["dose"])


@entry(
    theta={"e0": 0, "emax": 0.4, "delta1": 1.4, "delta2": 2.3},
    region=lambda model: {"dose": (0, 0.75 * model.constants["scale"])},
    search=Search(dict.fromkeys(["delta1", "delta2"], between(0.05, 4))),
)
def beta(scale: float = 200) -> Model:
    """An umbrella shape, like the density of a beta distribution.

    ``response ~ e0 + emax * B * (dose / scale)^delta1 * (1 - dose / scale)^delta2``, where `delta1`
    and `delta2` shape the rise and the fall, and B is such that `emax` is the effect at the peak,
    ``dose = scale * delta1 / (delta1 + delta2)``.

    Parameters
    ----------
    scale : float, default 200
        The dose at which the effect returns to 0. It must exceed every dose of the region.

    Examples
    --------
    >>> from optdesign import models
    >>> models.beta().parameters
    ('e0', 'emax', 'delta1', 'delta2')
    """
    rise = "(dose / scale * (1 + delta2 / delta1))^delta1"
    fall = "((1 - dose / scale) * (1 + delta1 / delta2))^delta2"
    return Model(
        f"response ~ e0 + emax * {rise} * {fall}",
        factors=["dose"],
        parameters=["e0", "emax", "delta1", "delta2"],
        constants={"scale": positive(scale, "scale")},
    )


@entry(region=lambda model: {"dose": (0, max(model.constants.values()))})
def linear_interpolation(doses: Collection[float] = (25, 75, 150)) -> Model:
    """Straight lines between the responses at placebo and at given doses.

    ``response ~ e0 + b1 * pmin(dose, d1) + b2 * pmax(pmin(dose, d2) - d1, 0) + ...``, where `b1`
    is the slope up to the first active dose `d1`, `b2` the slope from there to `d2`, and so on.

    Parameters
    ----------
    doses : list of float, default (25, 75, 150)
        The active doses.

    Examples
    --------
    >>> from optdesign import models
    >>> models.linear_interpolation().parameters
    ('e0', 'b1', 'b2', 'b3')
    """
    if not isinstance(doses, Collection) or isinstance(doses, str):
        raise InputError(f"doses must be a list of numbers, not {doses!r}.")
    nodes = sorted({positive(dose, "Each active dose") for dose in doses})
    if not nodes:
        raise InputError("doses is empty. Give at least one active dose.")
    steps = [f"b{k + 1} * pmax(pmin(dose, d{k + 1}) - d{k}, 0)" for k in range(1, len(nodes))]
    return Model(
        "response ~ " + total(["e0", "b1 * pmin(dose, d1)", *steps]),
        factors=["dose"],
        constants={f"d{k}": dose for k, dose in enumerate(nodes, start=1)},
    )
