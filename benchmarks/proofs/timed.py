"""Problems on which the proof is timed beside the search alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import timed

_REPEATS = 3
_LOGISTIC = "plogis(b * (x - a))"
_BOX = {"a": (0, 2.5), "b": (1, 3)}
_LAG = "y0 + K * (1 - exp(-r * pmax(t - l0 * exp(-q * T), 0)))"
_PEAK = "A * exp(-(t - t0 * (1 + k * exp(-S * phi)))^2 / (2 * w^2))"


def _linear(terms: str, size: int, family: str = "gaussian", constraint: str = "") -> od.Problem:
    names = [f"x{i}" for i in range(size)]
    words = {"list": ", ".join(names), "sum": " + ".join(names)}
    model = od.Model.glm(terms.format(**words), family=family)
    values = np.random.default_rng(0).uniform(-1, 1, len(model.parameters))
    theta = None if family == "gaussian" else dict(zip(model.parameters, values, strict=True))
    ends = (0, 1) if "==" in constraint else (-1, 1)
    region = od.Region(dict.fromkeys(names, ends), [constraint.format(**words)] * bool(constraint))
    return od.Problem(model, region, theta)


def _formula(mean: str, region: dict[str, Any], theta: Any, **options: Any) -> od.Problem:
    return od.Problem(od.Model(mean, factors=list(region), **options), region, theta)


PROBLEMS: dict[str, Callable[[], od.Problem]] = {
    "Sigmoid Emax": partial(od.models.example, "sigmoid_emax"),
    "Mixed inhibition, 2 factors": partial(od.models.example, "mixed_inhibition"),
    "Growth after a moving lag, 2 factors": partial(
        _formula,
        _LAG,
        {"t": (0, 200), "T": (5, 35)},
        {"y0": 0, "K": 1, "r": 0.5, "l0": 80, "q": 0.1},
    ),
    "A narrow curved ridge, 2 factors": partial(
        _formula,
        _PEAK,
        {"t": (0, 60), "phi": (0.2, 0.8)},
        {"A": 1, "k": 100, "S": 6, "w": 0.05, "t0": 1.5},
    ),
    "Logistic, minimax over 2 parameters": partial(
        _formula, _LOGISTIC, {"x": (-1, 4)}, od.Minimax(_BOX), family="binomial"
    ),
    "Logistic, regret over 2 parameters (Li and Coster)": partial(
        _formula, _LOGISTIC, {"x": (-1, 4)}, od.Regret(_BOX), family="binomial"
    ),
    "Sigmoid Emax, regret over 2 parameters": partial(
        _formula,
        "e0 + emax * x^h / (ed50^h + x^h)",
        {"x": (0, 100)},
        od.Regret({"e0": 0, "emax": 1, "ed50": (10, 40), "h": (1, 3)}),
    ),
    "Three decays, regret over 3 parameters": partial(
        _formula,
        "exp(-k1 * t) + exp(-k2 * t) + exp(-k3 * t)",
        {"t": (0, 24)},
        od.Regret({"k1": (0.1, 0.2), "k2": (0.6, 1), "k3": (3, 5)}),
    ),
    "Logistic with a ceiling, regret over 3 parameters": partial(
        _formula,
        f"c * {_LOGISTIC}",
        {"x": (-1, 4)},
        od.Regret({"a": (0, 1), "b": (1, 2), "c": (0.7, 0.95)}),
        family="binomial",
    ),
    **{f"Full quadratic, {k} factors": partial(_linear, "quad({list})", k) for k in (5, 7)},
    **{
        f"{name} with interactions, {k} factors": partial(_linear, "({sum})^2", k, family)
        for name, family in (("Logistic", "binomial"), ("Poisson", "poisson"))
        for k in (5, 7)
    },
    "Quadratic logistic, 5 factors": partial(_linear, "quad({list})", 5, "binomial"),
    "Full quadratic, 5 factors and a constraint": partial(
        _linear, "quad({list})", 5, constraint="x0 + x1 <= 1"
    ),
    **{
        f"Quadratic mixture, {k} parts": partial(
            _linear, "({sum})^2 - 1", k, constraint="{sum} == 1"
        )
        for k in (3, 6)
    },
}


def measure(name: str, seconds: float) -> dict[str, Any]:
    """The least times without and with the default proof; then that of one that must finish."""
    warnings.simplefilter("ignore", od.ConvergenceWarning)
    problem = PROBLEMS[name]()
    runs = {
        prove: [timed(problem.solve, prove=prove) for _ in range(_REPEATS)]
        for prove in (False, "auto")
    }
    search, both = (min(time for _, time in each) for each in runs.values())
    certificate = runs["auto"][0][0].certificate
    found = {"search": search, "proof": both - search, "proved": certificate.proved_bound}
    if not certificate.proved:
        result, time = timed(problem.solve, prove=True, time_limit=seconds)
        found |= {"longer": time - search, "then": result.certificate.proved_bound}
    return found


def catalogue() -> list[tuple[bool, float]]:
    """Whether each model in closed form is proved at 0.9999, and the time that this adds."""
    found = []
    for name in od.models.catalogue().iloc[:, 0]:
        problem = od.models.example(name)
        search = timed(problem.solve, prove=False)[1]
        result, both = timed(problem.solve)
        if "numerical method" not in " ".join(result.summary().split()):
            found.append((result.certificate.proved_bound >= 0.9999, both - search))
    return found
