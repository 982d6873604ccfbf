"""Random problems with a feature that a search can miss, and an optimum known by construction.

Most have the mean b × f(x), or a + b × f(x), with f = decoy × (1 − g) + height × g. The decoy rises
from 0 at the origin to at most 1, and g lies from 0 to 1 and reaches 1 at a known place. So the
largest f is the height, which is above 1. The best design puts all its weight there, or half of it
there and half at the origin. Efficiencies are worked out here with NumPy alone.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erf

import optdesign as od
from optdesign.errors import ProofFailure

KINDS = ("ridge", "lag", "bump", "island", "dip")
_ROUNDING = 1e-9  # of the efficiency that is worked out here
_FUNCTIONS = {"exp": np.exp, "sin": np.sin, "pmax": np.maximum, "erf": erf}


@dataclass(frozen=True)
class Verdict:
    """What came of one problem."""

    kind: str
    bound: float
    proved_bound: float
    proved: bool
    truth: float
    """The design's efficiency."""
    fault: str | None


def _evaluated(formula: str, columns: dict[str, Any]) -> Any:
    """A formula that this module has written, in NumPy."""
    return eval(formula.replace("^", "**"), _FUNCTIONS | columns)


def _along(direction: Any, centre: Any) -> str:
    terms = zip(direction.tolist(), centre.tolist(), strict=True)
    return "(" + " + ".join(f"({d}) * (x{i} - {c})" for i, (d, c) in enumerate(terms)) + ")"


def _feature(kind: str, rng: np.random.Generator, size: int) -> str:
    """g, which is 1 at a random point and all but 0 at the origin."""
    centre, width = rng.uniform(0.25, 0.9, size), float(10 ** rng.uniform(-3, -1.7))
    across, *others = (
        _along(row, centre) for row in np.linalg.qr(rng.normal(size=(size, size)))[0]
    )
    away = " + ".join(f"{other}^2" for other in others) or "0"
    bent = f"({across} + {rng.uniform(-1, 1)} * ({away}))"
    if kind == "ridge":
        return f"exp(-({bent} / {width})^2 - ({away}) / 0.01)"
    if kind == "lag":
        return f"({bent} >= 0) * exp(-pmax({bent}, 0) / {width} - ({away}) / 0.01)"
    return f"exp(-({across}^2 + ({away}) / {rng.uniform(1, 9)}) / {width}^2)"


def _peak_problem(
    kind: str, rng: np.random.Generator
) -> tuple[od.Problem, Callable[[od.Result], float]]:
    size = int(rng.choice([1, 2, 2, 3] if kind == "bump" else [2, 2, 3]))
    names, constraints = [f"x{i}" for i in range(size)], []
    total, height = f"({' + '.join(names)})", float(1 + 10 ** rng.uniform(-3, 0))
    if kind == "island":  # beyond a half of the cube lies a tiny ball, where the sum is larger
        centre, radius = rng.uniform(0.6, 0.9, size), float(10 ** rng.uniform(-2.7, -1.5))
        ball = " + ".join(
            f"({name} - {c})^2" for name, c in zip(names, centre.tolist(), strict=True)
        )
        f, height = total, float(centre.sum() + radius * np.sqrt(size))
        spellings = "{} <= {} | {} <= {}", "({} - {}) * (({}) - {}) <= 0"
        constraints = [spellings[rng.integers(2)].format(total, size / 2, ball, radius**2)]
    else:
        g, decoy = _feature(kind, rng, size), f"sin({rng.uniform(1.6, 3)} * {total} / {size})"
        f = f"({decoy} * (1 - {g}) + {height} * {g})"
    intercept = bool(rng.integers(2))
    criterion = rng.choice(["D", "G", "slope"] if intercept else ["D", "A", "E", "G"])
    model = od.Model("a + " * intercept + f"b * {f}", factors=names)
    region = od.Region(dict.fromkeys(names, (0, 1)), constraints)
    problem = od.Problem(
        model, region, criterion=od.criteria.C("b") if criterion == "slope" else str(criterion)
    )

    def efficiency(result: od.Result) -> float:
        w, points = result.design.weights, result.design.points
        values = _evaluated(f, {name: points[name].to_numpy() for name in names})
        if not intercept:
            return float(w @ values**2 / height**2)
        mean, variance = w @ values, w @ (values - w @ values) ** 2
        if criterion == "G":
            return float(2 / (1 + max(mean, height - mean) ** 2 / variance))
        return float((4 * variance / height**2) ** (0.5 if criterion == "D" else 1))

    return problem, efficiency


def _dip_problem(rng: np.random.Generator) -> tuple[od.Problem, float]:
    """The mean b × x + h(c + s × b) has det M = h′² × var(x), and h′ dips along a line in Θ."""
    depth, width, tilt = rng.uniform(0.02, 0.6), 10 ** rng.uniform(-4, -2), rng.uniform(-1, 1)
    u = f"(c - {rng.uniform(0.2, 0.8)} + ({tilt}) * (b - 0.5))"
    h = f"{u} - {depth * width * np.sqrt(np.pi) / 2} * erf({u} / {width})"
    model = od.Model(f"b * x + {h}", factors=["x"])
    problem = od.Problem(model, {"x": (-1, 1)}, od.Minimax({"b": (0, 1), "c": (0, 1)}))
    return problem, float(-2 * np.log(1 - depth))


def run(seed: int, prove: bool | str = "auto") -> Verdict:
    """Solve one problem, and set its bound beside the truth."""
    rng, kind, fault = np.random.default_rng(seed), KINDS[seed % len(KINDS)], None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", od.ConvergenceWarning)
        warnings.simplefilter("error", ProofFailure)
        if kind == "dip":
            problem, best = _dip_problem(rng)
            result = problem.solve(seed=seed, prove=prove)
            w, x = result.design.weights, result.design.points["x"].to_numpy()
            truth = float(np.sqrt(w @ (x - w @ x) ** 2))
            shortfall = 2 * np.log(truth / result.certificate.efficiency_bound)
            if result.loss < best - shortfall - _ROUNDING:
                fault = f"the worst loss {result.loss} is below {best}"
        else:
            problem, efficiency = _peak_problem(kind, rng)
            result = problem.solve(seed=seed, prove=prove)
            truth = efficiency(result)
    certificate = result.certificate
    if certificate.efficiency_bound > truth + _ROUNDING:
        fault = f"the bound {certificate.efficiency_bound} is above {truth}"
    return Verdict(
        kind,
        certificate.efficiency_bound,
        certificate.proved_bound,
        certificate.proved,
        truth,
        fault,
    )
