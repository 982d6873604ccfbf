"""The design problems, each with information factors derived by hand.

A design's information is Σ wᵢ fᵢfᵢᵀ, where f is the gradient of the mean over the standard
deviation of the response. Nothing here comes from optdesign.

The box of the logistic model is that of Li & Coster (2022). The negative binomial model and the
exact logistic design are those of Zhang, Wong & Tan (2020).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
DISPERSION = 0.2


@dataclass(frozen=True)
class Case:
    """A design problem. `factors` maps points, one a row, and θ to the rows f."""

    title: str
    mean: str
    factors: Callable[[Array, Array], Array]
    region: dict[str, tuple[float, float]]
    theta: dict[str, Any]
    family: str = "gaussian"
    dispersion: float | None = None
    uncertainty: str = "local"
    criterion: str = "D"
    target: str | None = None
    levels: int | None = None
    n: int | None = None

    @property
    def values(self) -> Array:
        """The parameter values, or a row (low, high) for each parameter."""
        return np.array(list(self.theta.values()), dtype=float)

    @property
    def contrast(self) -> Array:
        """The vector c that picks out the target."""
        return np.array([name == self.target for name in self.theta], dtype=float)

    def grid(self, levels: int) -> Array:
        """Return the region's points at evenly spaced levels of each factor."""
        axes = [np.linspace(low, high, levels) for low, high in self.region.values()]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def statement(self) -> dict[str, Any]:
        """Return what a solver is told about the problem."""
        return {name: value for name, value in vars(self).items() if name != "factors"}


def logistic(x: Array, theta: Array) -> Array:
    """Return f for the mean expit(b(x − a)), for one θ or a stack of them."""
    a, b = theta[..., :1], theta[..., 1:]
    offset = x[:, 0] - a
    root = 0.5 / np.cosh(b * offset / 2)
    return np.stack([-b * root, offset * root], axis=-1)


def sigmoid_emax(x: Array, theta: Array) -> Array:
    """Return f for the mean b1 + (b2 − b1)s, where s = 1 / (1 + (b3/x)^b4)."""
    b1, b2, b3, b4 = theta
    odds = (x[:, 0] / b3) ** b4
    slope = (b2 - b1) * odds / (1 + odds) ** 2
    return np.column_stack(
        [1 / (1 + odds), odds / (1 + odds), -slope * b4 / b3, slope * np.log(x[:, 0] / b3)]
    )


def negative_binomial(x: Array, theta: Array) -> Array:
    """Return f for a log link, with main effects and pairwise interactions."""
    terms = np.column_stack([np.ones(len(x)), *x.T, *(u * v for u, v in combinations(x.T, 2))])
    mean = np.exp(terms @ theta)
    return terms * np.sqrt(mean / (1 + DISPERSION * mean))[:, None]


def quadratic(x: Array, theta: Array) -> Array:
    """Return f for a full quadratic: main effects, squares, then interactions."""
    return np.column_stack(
        [np.ones(len(x)), *x.T, *x.T**2, *(u * v for u, v in combinations(x.T, 2))]
    )


def quadratic_logistic(x: Array, theta: Array) -> Array:
    """Return f for a full quadratic under a logit link."""
    terms = quadratic(x, theta)
    return terms * (0.5 / np.cosh(terms @ theta / 2))[:, None]


def _cube(dimension: int) -> dict[str, tuple[float, float]]:
    return {f"x{i + 1}": (-1, 1) for i in range(dimension)}


def _polynomial(dimension: int, squares: bool) -> str:
    names = list(_cube(dimension))
    terms = names + [f"{name}^2" for name in names if squares]
    terms += [f"{u}*{v}" for u, v in combinations(names, 2)]
    return " + ".join(["b0", *(f"b{i}*{term}" for i, term in enumerate(terms, 1))])


def _coefficients(*values: float) -> dict[str, float]:
    return {f"b{i}": value for i, value in enumerate(values)}


LOGISTIC = Case(
    "D, logistic", "1/(1 + exp(-b*(x - a)))", logistic, {"x": (-6, 6)}, {"a": 0, "b": 1}, "binomial"
)
EMAX = Case(
    "D, sigmoid Emax",
    "b1 + (b2 - b1)*x^b4/(x^b4 + b3^b4)",
    sigmoid_emax,
    {"x": (0.001, 1000)},
    {"b1": 4, "b2": 11, "b3": 100, "b4": 5},
)
MINIMAX = replace(
    LOGISTIC,
    title="minimax D, logistic",
    region={"x": (-1, 4)},
    theta={"a": (0, 2.5), "b": (1, 3)},
    uncertainty="minimax",
)
REGRET = replace(MINIMAX, title="regret D, logistic", uncertainty="regret")
BAYES = replace(MINIMAX, title="Bayesian D, logistic", uncertainty="bayes")
COUNTS_D = Case(
    "D, negative binomial, 5 factors",
    f"exp({_polynomial(5, squares=False)})",
    negative_binomial,
    _cube(5),
    _coefficients(
        1.03, 0.5, 0.75, 1.25, 0.8, 0.5, 1.8, -0.4, -1.0, 1.65, 0.65, 1.1, 1.3, 0.4, -0.2, 0.55
    ),
    "negative_binomial",
    DISPERSION,
)
COUNTS_C = replace(COUNTS_D, title="c, negative binomial, 5 factors", criterion="c", target="b2")
SIX_RUNS = Case(
    "exact D, quadratic logistic, 6 runs",
    f"1/(1 + exp(-({_polynomial(2, squares=True)})))",
    quadratic_logistic,
    _cube(2),
    _coefficients(-1, 2, 0.5, 2, 0.1, 0.01),
    "binomial",
    n=6,
)
SURFACE_D = Case(
    "D, quadratic, 101³ grid", _polynomial(3, squares=True), quadratic, _cube(3), {}, levels=101
)
SURFACE_A = replace(SURFACE_D, title="A, quadratic, 101³ grid", criterion="A")
SURFACE_I = replace(SURFACE_D, title="I, quadratic, 101³ grid", criterion="I")
SURFACE_14 = replace(SURFACE_D, title="exact D, quadratic, 21³ grid, 14 runs", levels=21, n=14)
SURFACE_20 = replace(SURFACE_14, title="exact D, quadratic, 21³ grid, 20 runs", n=20)
