"""Random models: what a user would type, and beside it the information in plain NumPy.

Gradients are taken by the complex step (Squire and Trapp, SIAM Review 40, 110-112, 1998).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import sympy
from scipy.stats import norm

Array = np.ndarray
Function = Callable[[pd.DataFrame, Array], Array]
"""From points and parameter values to an array with a row for each point."""

_STEP = 1e-30
_SHAPES = ("exp(-{b}*{x})", "{x}/({b}/4 + {x})", "log({x} + {b}/5)", "{x}^2", "sin(2*{b}*{x})")
_SAME_TIME = 4e-15  # relative: a sample within rounding error of a bolus precedes it
_SHRINK = 0.6  # keeps chances away from 0 and 1
_PIECES = (
    "b1*x1 + b2*pmax(x1 - b3, 0)",
    "b1*min(x1, b3) + b2*x1^2",
    "b1*abs(x1 - b3) + b2*x1",
    "b1*ifelse(x1 < b3, (x1 - b3)^2, 0) + b2*x1",
    "b1*max(x1 - b3, 0) + b2*pmax(x1 - b3 - 0.25, 0)",
    "b1*exp(-b2*abs(x1 - b3))",
    "b1*ifelse(x1 > 0.5, exp(-b2*x1), b3*x1)",
    "b1*pmin(b2*x1, 2*b3 + x1/4)",
)


def _either(test: Any, yes: Any, no: Any) -> Any:
    return sympy.Piecewise((yes, test), (no, True))


#: A complex step must not decide a tie, so only real parts are compared.
_WORDS = {
    "ifelse": lambda test, *both: _either(test.func(sympy.re(test.lhs - test.rhs), 0), *both),
    "abs": lambda a: a * sympy.sign(sympy.re(a)),
    **dict.fromkeys(["max", "pmax"], lambda a, b: _either(sympy.re(a - b) > 0, a, b)),
    **dict.fromkeys(["min", "pmin"], lambda a, b: _either(sympy.re(a - b) > 0, b, a)),
}


@dataclass
class Formula:
    """A condition or a cost, as text and as a function of a table of points."""

    text: str
    at: Callable[[pd.DataFrame], Any]


@dataclass
class Schedule:
    """The arguments of `Samples`."""

    size: int
    times: Any
    spacing: float | None


@dataclass
class Places:
    """A factor with a value in each period of a sequence, or in each alternative of a set."""

    size: int
    values: Any
    rising: bool = False


def values_of(extent: Any) -> Any:
    """The interval or the levels that one value of a factor comes from."""
    if isinstance(extent, Schedule):
        return extent.times
    return extent.values if isinstance(extent, Places) else extent


def cells(points: pd.DataFrame, name: str) -> Array:
    """A factor's values, with a row for each point and a column for each sample or place."""
    return np.array(points[name].tolist()).reshape(len(points), -1)


@dataclass
class Model:
    """`call` names a constructor of the library, which gets the `arguments`."""

    name: str
    call: str
    arguments: dict[str, Any]
    extents: dict[str, Any]
    """A tuple is an interval, and a list holds levels."""
    theta: dict[str, float]
    information: Function
    condition: Formula
    cost: Formula
    slopes: Function | None = None
    """The gradient of a normal mean, for models that take any structure."""
    mean: Function | None = None
    uncertain: list[str] = field(default_factory=list)
    """The parameters whose values matter."""
    population: dict[str, Any] | None = None
    known: dict[str, float] = field(default_factory=dict)
    """Parameters that are not estimated."""
    unit: dict[str, Any] = field(default_factory=dict)
    """The arguments of `Sequences` or `ChoiceSets`."""
    constraints: list[Formula] = field(default_factory=list)
    """To choose from, where a run is several observations."""
    possible: Callable[[pd.DataFrame], Array] | None = None
    """Which points are runs at all, whatever the constraints."""


def slopes_of(function: Function, points: pd.DataFrame, theta: Array) -> Array:
    """The derivatives with respect to the parameters, along a last axis."""
    steps = 1j * _STEP * np.eye(len(theta))
    return np.stack([function(points, theta + step).imag / _STEP for step in steps], -1)


def _squares(rows: Array) -> Array:
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return rows.swapaxes(1, 2) @ rows


def compiled(text: str, factors: list[str], parameters: list[str]) -> Function:
    names = {name: sympy.Symbol(name) for name in [*factors, *parameters]}
    plain = sympy.lambdify([*names.values()], sympy.sympify(text, names | _WORDS), "numpy")
    return lambda points, theta: (
        plain(*(points[name].to_numpy(float) for name in factors), *theta) + 0 * theta[0]
    )


def _predictor(rng: np.random.Generator, kind: str) -> tuple[str, list[str], dict[str, float]]:
    """A formula without an intercept, on factors that run from 0 to 1."""
    theta = {"b1": rng.choice([-1, 1]) * rng.uniform(0.8, 2), "b2": rng.uniform(1, 2.5)}
    factors = ["x1", "x2"][: 2 if kind == "ridge" else rng.integers(1, 3)]
    if kind == "ridge":
        theta |= {"b2": rng.uniform(0.2, 0.5), "b3": rng.uniform(0.1, 0.4)}
        return f"b1*exp(-({rng.choice([4, 10, 25])}*(x2 - b2 - b3*x1))^2)", factors, theta
    if kind == "piecewise":
        theta["b3"], text = rng.uniform(0.25, 0.6), str(rng.choice(_PIECES))
        if len(factors) > 1:
            moving = rng.random() < 0.5  # the change point then depends on the other factor
            text = text.replace("b3", "(b3 + b4*x2)") if moving else f"{text} + b4*x2"
            theta["b4"] = rng.uniform(-0.15, 0.15)
        return text, factors, theta
    if kind == "lag":
        theta["b3"] = rng.uniform(0.15, 0.4)
        start = "b3 + 0.3*x2" if len(factors) > 1 else "b3"
        return f"b1*ifelse(x1 > {start}, 1 - exp(-3*b2*(x1 - ({start}))), 0)", factors, theta
    shape = str(rng.choice(_SHAPES)).format(b="b2", x="x1")
    text = f"b1*{shape}" + " + b2*x1" * ("b2" not in shape)
    if len(factors) > 1:
        theta |= {"b3": rng.uniform(-1, 1), "b4": rng.uniform(-1, 1)}
        text += " + b3*x2 + b4*x1*x2"
    return text, factors, theta


def _on_unit_box(
    name: str,
    arguments: dict[str, Any],
    theta: dict[str, float],
    information: Function,
    uncertain: list[str],
) -> Model:
    return Model(
        name, "formula", arguments, dict.fromkeys(arguments["factors"], (0.0, 1.0)), theta,
        information, Formula("x1 <= 0.3", lambda t: t["x1"] <= 0.3),
        Formula("1 + 3*x1", lambda t: 1 + 3 * t["x1"]), uncertain=uncertain,
    )  # fmt: skip


def curve(rng: np.random.Generator, kind: str = "curve") -> Model:
    """A normal, binomial or Poisson response; `kind` may be a lag, a ridge or piecewise."""
    text, factors, theta = _predictor(rng, kind)
    text, theta = f"b0 + {text}", {"b0": rng.uniform(-0.5, 0.5), **theta}
    family = str(rng.choice(["gaussian", "gaussian", "binomial", "poisson"]))
    eta = compiled(text, factors, list(theta))

    def information(points: pd.DataFrame, values: Array) -> Array:
        odds = np.exp(eta(points, values))
        weight = {"gaussian": 1 + 0 * odds, "poisson": odds, "binomial": odds / (1 + odds) ** 2}
        return weight[family][:, None, None] * _squares(slopes_of(eta, points, values))

    link = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}[family]
    arguments = {"mean": text, "factors": factors, "family": family, "link": link}
    model = _on_unit_box(f"{family} {kind}", arguments, theta, information, list(theta)[1:])
    if family == "gaussian":
        model.mean, model.slopes = eta, lambda points, values: slopes_of(eta, points, values)
    return model


def categories(rng: np.random.Generator) -> Model:
    """A response in three or four categories."""
    text, factors, theta = _predictor(rng, "curve")
    family = str(rng.choice(["multinomial", "cumulative", "continuation"]))
    cuts = {f"cut{j}": j - 1 + rng.uniform(-0.1, 0.1) for j in range(rng.integers(2, 4))}
    texts, theta = [f"{cut} + {_SHRINK}*({text})" for cut in cuts], cuts | theta
    etas = [compiled(each, factors, list(theta)) for each in texts]

    def chances(points: pd.DataFrame, values: Array) -> Array:
        odds = np.exp(np.stack([eta(points, values) for eta in etas], 1))
        ones, logistic = np.ones((len(odds), 1)), odds / (1 + odds)
        if family == "multinomial":
            return np.hstack([odds, ones]) / (1 + odds.sum(1, keepdims=True))
        if family == "cumulative":
            return np.diff(np.hstack([0 * ones, logistic, ones]))
        return np.hstack([logistic, ones]) * np.hstack([ones, np.cumprod(1 - logistic, 1)])

    def information(points: pd.DataFrame, values: Array) -> Array:
        return _squares(
            slopes_of(chances, points, values) / chances(points, values)[..., None] ** 0.5
        )

    arguments = {"mean": texts, "factors": factors, "family": family}
    return _on_unit_box(family, arguments, theta, information, list(theta)[len(cuts) :])


def survival(rng: np.random.Generator) -> Model:
    """Exponential or Weibull times, censored at one time."""
    text, factors, theta = _predictor(rng, "curve")
    family, censor = str(rng.choice(["exponential", "weibull"])), round(rng.uniform(0.5, 4), 2)
    text, theta = f"b0 + {_SHRINK}*({text})", {"b0": rng.uniform(-0.5, 0.5), **theta}
    theta |= {"scale": rng.uniform(0.6, 1.5)} if family == "weibull" else {}
    eta = compiled(text, factors, list(theta))
    nodes, lengths = np.polynomial.legendre.leggauss(120)

    def information(points: pd.DataFrame, values: Array) -> Array:
        location, slopes = eta(points, values), slopes_of(eta, points, values)
        if family == "exponential":
            return -np.expm1(-censor * np.exp(location))[:, None, None] * _squares(slopes)
        last = ((np.log(censor) - location) / values[-1])[:, None]
        half = (np.minimum(last, 4) + 45) / 2
        z = -45 + half * (nodes + 1)
        masses = np.hstack([half * lengths * np.exp(z - np.exp(z)), np.exp(-np.exp(last))])
        by_location = np.hstack([np.exp(z) - 1, np.exp(last)])
        scores = by_location[..., None] * slopes[:, None]
        scores[..., -1] = np.hstack([z * (np.exp(z) - 1) - 1, last * np.exp(last)])
        return _squares(scores * np.sqrt(masses)[..., None] / values[-1])

    arguments = {"mean": text, "factors": factors, "family": family, "censor": censor}
    return _on_unit_box(family, arguments, theta, information, list(theta)[1:])


def spread(rng: np.random.Generator) -> Model:
    """A normal response with parameters in its spread, or with a limit of quantification."""
    text, factors, theta = _predictor(rng, "curve")
    text, theta = f"exp(b0 + {_SHRINK}*({text}))", {"b0": rng.uniform(-0.5, 0.5), **theta}
    limited, sd, limit = rng.random() < 0.5, 0.4, round(rng.uniform(0.3, 1), 2)
    theta |= {} if limited else {"sigma": rng.uniform(0.1, 0.5), "power": rng.uniform(0.3, 1)}
    mean = compiled(text, factors, list(theta))

    def deviation(points: pd.DataFrame, values: Array) -> Array:
        return values[-2] * mean(points, values) ** values[-1]

    def information(points: pd.DataFrame, values: Array) -> Array:
        squares = _squares(slopes_of(mean, points, values))
        if limited:
            z = (limit - mean(points, values)) / sd
            share = norm.sf(z) + z * norm.pdf(z) + np.exp(2 * norm.logpdf(z) - norm.logcdf(z))
            return share[:, None, None] * squares / sd**2
        squares += 2 * _squares(slopes_of(deviation, points, values))
        return squares / deviation(points, values)[:, None, None] ** 2

    extra = {"sd": sd, "quantification_limit": limit} if limited else {"sd": "sigma * mu^power"}
    name, arguments = "limit" if limited else "spread", {"mean": text, "factors": factors, **extra}
    return _on_unit_box(name, arguments, theta, information, list(theta)[1:])


def factorial(rng: np.random.Generator, many_levels: bool) -> Model:
    """Main effects and some interactions, of categories or of factors at ±1."""
    extents: dict[str, Any] = {f"x{i + 1}": [-1, 1] for i in range(rng.integers(3, 10))}
    if many_levels:
        sizes = [rng.integers(2, 5), rng.integers(2, 4), *rng.integers(3, 11, rng.integers(0, 3))]
        extents = {f"x{i + 1}": list("abcdefghij"[:size]) for i, size in enumerate(sizes)}
    pairs = [("x1", "x2")] if many_levels else list(itertools.combinations(extents, 2))
    terms = [(name,) for name in extents] + [pair for pair in pairs if rng.random() < 0.25]
    coded = {name: levels[1:] if many_levels else [None] for name, levels in extents.items()}
    columns = [
        c for term in terms for c in itertools.product(*([(n, v) for v in coded[n]] for n in term))
    ]
    names = [":".join(n if v is None else f"{n}[T.{v}]" for n, v in column) for column in columns]

    def slopes(points: pd.DataFrame, _: Array) -> Array:
        parts = ([points[n] if v is None else points[n] == v for n, v in c] for c in columns)
        return np.column_stack([np.ones(len(points)), *(np.prod(part, 0) for part in parts)])

    first = extents["x1"][0]
    condition = Formula(f"x1 == {first!r}", lambda t: t["x1"] == first)
    return Model(
        "many levels" if many_levels else "two levels", "glm",
        {"formula": " + ".join(map(":".join, terms))}, extents,
        dict.fromkeys(["Intercept", *names], 0.0), lambda *given: _squares(slopes(*given)),
        condition, Formula(f"ifelse({condition.text}, 3, 1)", lambda t: 1 + 2 * condition.at(t)),
        slopes,
    )  # fmt: skip


def _regimen(rng: np.random.Generator) -> tuple[dict[str, Any], dict[str, float], Any, float]:
    """One compartment: its arguments, values, solution by superposition, and last time."""
    route, every = str(rng.choice(["oral", "oral", "bolus", "infusion"])), 12.0
    count: Any = [1, 2, 4, "steady"][rng.integers(4)]
    theta = {"cl": rng.uniform(0.8, 2), "v": rng.uniform(6, 14)}
    theta |= {"ka": rng.uniform(0.7, 2)} if route == "oral" else {}
    starts = every * (np.arange(-60, 2) if count == "steady" else np.arange(count))
    states = {"gut": "-ka*gut", "body": "ka*gut - cl/v*body"}
    dose = {"state": "gut" if route == "oral" else "body", "amount": "dose", "count": count}
    dose |= {"duration": 2.0 * (route == "infusion"), "every": None if count == 1 else every}
    states = states if route == "oral" else {"body": "-cl/v*body"}

    def level(t: Array, amount: Array, values: Array) -> Array:
        since, rate = (t[..., None] - starts).clip(0), values[0] / values[1]
        shape = np.exp(-rate * since)
        if route == "oral":
            shape = values[2] / (values[2] - rate) * (shape - np.exp(-values[2] * since))
        elif route == "infusion":
            shape = (np.exp(-rate * (since - 2).clip(0)) - shape) / (2 * rate)
        return amount * (shape * (since > _SAME_TIME * t[..., None])).sum(-1) / values[1]

    arguments = {"states": states, "initial": dict.fromkeys(states, 0), "observe": "body/v"}
    arguments |= {"factors": ["t", "dose"], "doses": [dose]}
    return arguments, theta, level, 23.0 if count == "steady" else every * count + 11


def dosed(rng: np.random.Generator) -> Model:
    """One subject under a regimen of doses."""
    arguments, theta, level, last = _regimen(rng)

    def mean(points: pd.DataFrame, values: Array) -> Array:
        return level(points["t"].to_numpy(float), points["dose"].to_numpy(float), values)

    return Model(
        "doses", "ode", arguments, {"t": (0.25, last), "dose": [50, 100]}, theta,
        lambda *given: _squares(slopes_of(mean, *given)),
        Formula("dose == 50", lambda t: t["dose"] == 50),
        Formula("1 + dose/20", lambda t: 1 + t["dose"] / 20),
        lambda *given: slopes_of(mean, *given), mean, list(theta),
    )  # fmt: skip


def population(rng: np.random.Generator, further: bool = False) -> Model:
    """Subjects under such a regimen, with the reduced first-order information.

    `further` adds some of: dropout, errors as standard deviations, and a share that is absorbed.
    """
    arguments, theta, level, last = _regimen(rng)
    size, random = len(theta), {name: round(rng.uniform(0.03, 0.3), 2) for name in ["cl", "v"]}
    error = {"additive": round(rng.uniform(0.02, 0.3), 2)}
    error |= {"proportional": 0.02} if rng.random() < 0.5 else {}
    leaving, deviations, partly = rng.random(3) < 0.6 if further else [False] * 3
    dropout, absorbed = leaving * rng.uniform(0.2, 1.5) / last if further else 0, 1 - 0.3 * partly
    variances, options = dict(random), {"dropout": dropout} if leaving else {}
    if deviations:
        error = {f"{name}_sd": value**0.5 for name, value in error.items()}
    if partly:
        arguments["doses"][0]["amount"], options["known"] = "f * dose", ["f"]
        variances["f"], random["f"] = 0.4, ("logit", 0.4)
    times: Any = (0.25, last)
    if rng.random() < 0.6:
        times = [0.5, 1, 2, 4, 8, *np.arange(12, last + 1, 4).tolist()]

    def mean(points: pd.DataFrame, values: Array) -> Array:
        return level(cells(points, "t"), absorbed * cells(points, "dose"), values)

    def information(points: pd.DataFrame, values: Array) -> Array:
        slopes, means = slopes_of(mean, points, values[:size]), mean(points, values[:size])
        effects = [*np.moveaxis(slopes[..., :2] * values[:2], -1, 0), means * (1 - absorbed)]
        between = [e[:, :, None] * e[:, None] for e in effects[: len(variances)]]
        powers = [means[:, None] ** k * np.eye(means.shape[1]) for k in range(len(error))]
        sizes = values[size + len(variances) :]
        if deviations:
            deviation = np.tensordot(sizes, powers, 1)
            residual, within = deviation**2, [2 * deviation * power for power in powers]
        else:
            within = np.square(powers)
            residual = np.tensordot(sizes, within, 1)
        covariance = residual + np.tensordot(values[size : -len(error)], between, 1)
        parts, found = np.array([*between, *within]), np.zeros((len(points), *2 * [len(values)]))
        last_seen = -np.diff(np.exp(-dropout * cells(points, "t")), append=0)
        for k in np.flatnonzero(last_seen.any(0)) + 1:
            inverse, chance = np.linalg.inv(covariance[:, :k, :k]), last_seen[:, k - 1, None, None]
            solved, seen = inverse @ parts[..., :k, :k], slopes[:, :k]
            found[:, :size, :size] += chance * seen.swapaxes(1, 2) @ inverse @ seen
            found[:, size:, size:] += chance * np.einsum("anij,bnji->nab", solved, solved) / 2
        return found

    schedule = Schedule(int(rng.integers(2, 6)), times, 1.0 if rng.random() < 0.3 else None)
    return Model(
        "population" + " with dropout" * bool(leaving), "ode", arguments,
        {"t": schedule, "dose": [50, 100]},
        theta | {f"var({name})": v for name, v in variances.items()} | error,
        information,
        Formula("dose == 50", lambda t: t["dose"] == 50),
        Formula("1 + dose/20", lambda t: 1 + t["dose"] / 20),
        uncertain=list(theta), population={"random": random, "error": error, **options},
        known={"f": absorbed} if partly else {},
    )  # fmt: skip


KINDS: list[Callable[[np.random.Generator], Model]] = [
    curve,
    curve,
    lambda rng: curve(rng, "lag"),
    lambda rng: curve(rng, "ridge"),
    categories,
    survival,
    spread,
    lambda rng: factorial(rng, True),
    lambda rng: factorial(rng, False),
    dosed,
    population,
]
