"""Dose-response problems from placebo, the largest effect and a guess at the shape.

A curve is placebo + a multiple of a standardized shape, as in MCP-Mod (Bretz, Pinheiro and Branson,
Biometrics 61, 738-748, 2005). The multiple is such that the curve reaches the largest effect.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logit

from optdesign._util.columns import is_finite_number
from optdesign.errors import InputError, nearest
from optdesign.region import Levels, Region
from optdesign.symbolic import Model, from_spec, to_spec

from . import dose_response
from .terms import positive

if TYPE_CHECKING:
    from optdesign.problem import Problem

_NODES = 1001  # between which the peak of a curve is looked for


class _Shape(NamedTuple):
    build: Callable[..., Model]
    guesses: tuple[str, ...]
    multiple: str
    """The parameter that scales the effect."""


_SHAPES = {
    "linear": _Shape(dose_response.linear, (), "slope"),
    "log_linear": _Shape(dose_response.log_linear, (), "slope"),
    "quadratic": _Shape(dose_response.quadratic, ("peak",), "b1"),
    "emax": _Shape(dose_response.emax, ("ed50",), "emax"),
    "sigmoid_emax": _Shape(dose_response.sigmoid_emax, ("ed50", "h"), "emax"),
    "exponential": _Shape(dose_response.exponential, ("delta",), "e1"),
    "four_parameter_logistic": _Shape(
        dose_response.four_parameter_logistic, ("ed50", "delta"), "emax"
    ),
    "five_parameter_logistic": _Shape(
        dose_response.five_parameter_logistic, ("c", "delta", "g"), "emax"
    ),
    "beta": _Shape(dose_response.beta, ("delta1", "delta2"), "emax"),
}
#: The known constant of a shape, and its default as a multiple of the highest dose.
_CONSTANTS = {"log_linear": ("offset", 0.01), "beta": ("scale", 1.2)}
#: The link of a family, its function, and the limit of the mean.
_LINKS = {
    "binomial": ("logit", logit, 1.0),
    "poisson": ("log", np.log, np.inf),
    "negative_binomial": ("log", np.log, np.inf),
}
_IN_DOSEFINDING = {
    "linlog": "log_linear",
    "sigEmax": "sigmoid_emax",
    "logistic": "four_parameter_logistic",
    "betaMod": "beta",
}


def candidate(
    name: str,
    doses: Any,
    *,
    placebo: float = 0.0,
    max_effect: float = 1.0,
    criterion: Any = "D",
    family: str = "gaussian",
    dispersion: float | None = None,
    **shape: float,
) -> Problem:
    """Set up a dose-response curve of the catalogue, as one candidate for a dose-finding trial.

    Parameters
    ----------
    name : str
        "linear", "log_linear", "quadratic", "emax", "sigmoid_emax", "exponential",
        "four_parameter_logistic", "five_parameter_logistic" or "beta". DoseFinding's names serve
        too: "linlog", "sigEmax", "logistic" and "betaMod".
    doses : (low, high), or list of float
        The interval of the doses, or those that can be given.
    placebo : float
        The mean response at the dose 0.
    max_effect : float
        The largest change from placebo, up to the highest dose; negative for a falling curve.
    criterion : str or criterion
        As for `Problem`.
    family : {"gaussian", "binomial", "poisson", "negative_binomial"}
        For a chance the shape is that of the logit, and for a count that of the logarithm.
        `placebo` and `max_effect` stay on the scale of the response.
    dispersion : float, optional
        Of the negative binomial, whose variance is μ + dispersion × μ². R's `theta` is its inverse.
    **shape
        The guesses: `ed50` for emax; `ed50` and `h` for sigmoid_emax; `delta` for exponential;
        `ed50` and `delta` for four_parameter_logistic; `c`, `delta` and `g` for
        five_parameter_logistic; `delta1` and `delta2` for beta; and for quadratic `peak`, the dose
        at which it turns. The known `offset` of log_linear is by default 1% of the highest dose,
        and the known `scale` of beta 1.2 times that dose.

    Returns
    -------
    Problem
        Its `theta` holds the values of the curve's own parameters.

    Examples
    --------
    >>> from optdesign import models
    >>> problem = models.candidate("emax", (0, 150), max_effect=0.4, ed50=25)
    >>> {name: round(value, 4) for name, value in problem.theta.items()}
    {'e0': 0.0, 'emax': 0.4667, 'ed50': 25.0}
    """
    from optdesign import Problem

    name = _IN_DOSEFINDING.get(name, name) if isinstance(name, str) else repr(name)
    if name not in _SHAPES:
        raise InputError(
            f"There is no dose-response shape {name!r}.{nearest(name, _SHAPES)} Choose from "
            f"{', '.join(_SHAPES)}."
        )
    if not (is_finite_number(placebo) and is_finite_number(max_effect) and max_effect):
        raise InputError("placebo and max_effect must be numbers, and max_effect other than 0.")
    region = Region({"dose": doses})
    extent = region.factors["dose"]
    given = extent.values if isinstance(extent, Levels) else extent
    if not all(is_finite_number(dose) and dose >= 0 for dose in given) or not max(given):
        raise InputError(f"The doses must be numbers from 0 up; got {doses!r:.60}.")
    model, unit = _standardized(name, shape, max(given))
    base, effect = _reach(model, unit, max(given))
    if (family, dispersion) != ("gaussian", None):
        link, placebo, max_effect = _linked(family, placebo, max_effect)
        model = from_spec(
            to_spec(model) | {"family": family, "link": link, "dispersion": dispersion}
        )
    scaled = [_SHAPES[name].multiple, *["b2"] * (name == "quadratic")]
    theta = unit | {key: unit[key] * max_effect / effect for key in scaled}
    theta["e0"] = placebo - base * max_effect / effect
    return Problem(
        model, region, {p: float(theta[p]) for p in model.parameters}, criterion=criterion
    )


def _linked(family: str, placebo: float, effect: float) -> tuple[str, float, float]:
    """The link of a family, and placebo and the effect on its scale."""
    if family == "gaussian":
        return "identity", placebo, effect
    if not isinstance(family, str) or family not in _LINKS:
        raise InputError(f"family is one of gaussian, {', '.join(_LINKS)}; got {family!r:.60}.")
    link, transform, highest = _LINKS[family]
    if not all(0 < mean < highest for mean in (placebo, placebo + effect)):
        raise InputError(
            f"Under {family}, placebo and placebo + max_effect must lie above 0 and below "
            f"{highest:g}; got {placebo:g} and {placebo + effect:g}."
        )
    return link, transform(placebo), transform(placebo + effect) - transform(placebo)


def _standardized(
    name: str, shape: dict[str, float], highest: float
) -> tuple[Model, dict[str, float]]:
    """The model, and the values of its parameters with e0 = 0 and a multiple of 1."""
    build, guesses, multiple = _SHAPES[name]
    constant, share = _CONSTANTS.get(name, (None, 0.0))
    if {*shape} - {constant} != {*guesses}:
        wanted = " and ".join(f"{guess}=" for guess in guesses) or "no guess"
        raise InputError(f"The shape {name} takes {wanted}; got {', '.join(shape) or 'none'}.")
    known = {constant: shape.get(constant, share * highest)} if constant else {}
    if "scale" in known and not positive(known["scale"], "scale") > highest:
        raise InputError(f"The scale of beta must exceed the highest dose, {highest:g}.")
    unit = {guess: positive(shape[guess], guess) for guess in guesses} | {"e0": 0.0, multiple: 1.0}
    if name == "quadratic":
        unit["b2"] = -0.5 / unit.pop("peak")
    return build(**known), unit


def _reach(model: Model, theta: dict[str, float], highest: float) -> tuple[float, float]:
    """Return the mean at the dose 0, and its largest rise from there."""
    mean, doses = model.lambdify("mean"), np.linspace(0, highest, _NODES)
    values = mean(doses, theta=theta)
    ends = doses[np.clip(values.argmax() + np.array([-1, 1]), 0, _NODES - 1)]
    peak = minimize_scalar(
        lambda dose: -mean(dose, theta=theta), bounds=ends, options={"xatol": 1e-9 * highest}
    )
    if not 0 < (effect := max(values.max(), -peak.fun) - values[0]) < np.inf:
        raise InputError(f"With these guesses the curve is flat, or overflows, up to {highest:g}.")
    return float(values[0]), float(effect)
