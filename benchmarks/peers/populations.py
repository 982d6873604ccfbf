"""The population studies of PopED's examples. A loss is minus the log det of all the subjects."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import timed

SPARSE = [0.5, 1, 2, 4, 6, 8, 12, 24, 36, 48, 72, 96, 120]
_WARFARIN = {"cl": 0.15, "v": 8, "ka": 1}
_SLOW = {"cl": 3.75, "v": 72.8, "ka": 0.25}
_EFFECTS = {"cl": 0.0625, "v": 0.09, "ka": 0.09}
_ERROR = {"proportional": 0.04, "additive": 5e-6}
_WINDOWS = od.Samples(windows=[(1e-5, 10)] * 3 + [(240, 248)] * 2, shared=True)

Parts = tuple[od.Model, dict[str, Any], dict[str, float]]
"""A model, a region and the parameter values."""


def warfarin(samples: od.Samples, **error: float) -> Parts:
    """One oral dose."""
    curve = od.Model("70*ka/(v*ka - cl) * (exp(-cl/v*t) - exp(-ka*t))", factors=["t"])
    model = curve.population({"cl": 0.07, "v": 0.02, "ka": 0.6}, {"proportional": 0.01} | error)
    return model, {"t": samples}, _WARFARIN


def repeated(samples: od.Samples, count: int, **options: Any) -> Parts:
    """Daily doses, as differential equations."""
    states = {"gut": "-ka*gut", "body": "ka*gut - cl/v*body"}
    doses = od.Dose("gut", "dose", every=24, count=count)
    start = dict.fromkeys(states, 0)
    curve = od.Model.ode(states, start, "body/v", factors=["t", "dose"], doses=doses)
    model = curve.population(_EFFECTS, _ERROR, known=list(_ERROR), **options)
    return model, {"t": samples, "dose": 180}, _SLOW


def _daily() -> Parts:
    left = (
        "exp(-{0}*(t - 24*floor(t/24))) * (1 - exp(-24*{0}*(floor(t/24) + 1))) / (1 - exp(-24*{0}))"
    )
    mean = f"0.9*dose*ka/(v*ka - cl) * ({left.format('cl/v')} - {left.format('ka')})"
    model = od.Model(mean, factors=["t", "dose"]).population(_EFFECTS, _ERROR, known=list(_ERROR))
    return model, {"t": _WINDOWS, "dose": (1e-5, 200)}, _SLOW


def _two_compartments() -> Parts:
    states = {"a": "-ka*a", "b": "ka*a + c*q/v2 - b*(cl + q)/v1", "c": "b*q/v1 - c*q/v2"}
    doses = od.Dose("a", 100, every=24, count=7)
    model = od.Model.ode(states, dict.fromkeys(states, 0), "b/v1", doses=doses).population(
        {"cl": 0.0225, "ka": 0.0625}, {"proportional": 0.01, "additive": 0.0025}
    )
    return model, {"t": od.Samples(8, range(145))}, {"cl": 10, "v1": 100, "ka": 1, "q": 3, "v2": 40}


def _target_mediated() -> Parts:
    """Study 1 of Gibiansky, Gibiansky and Bauer (2012), with the values of PopED's example."""
    excess = "(body/v1 - total - kss)"
    free = f"(({excess} + sqrt({excess}^2 + 4*kss*body/v1))/2)"
    bound = f"total*{free}/(kss + {free})"
    states = {
        "skin": "-ka*skin",
        "body": f"f*ka*skin + q/v2*deep - (cl + q)*{free} - kint*v1*{bound}",
        "deep": f"q*{free} - q/v2*deep",
        "total": f"kdeg*(r0 - total) - (kint - kdeg)*{bound}",
    }
    start = {"skin": "dose*sc", "body": "dose*(1 - sc)", "deep": 0, "total": "r0"}
    observed = ["target ~ log(total)", f"drug ~ log({free})"]
    curves = od.Model.ode(states, start, observed, factors=["t", "dose", "sc"])
    names = ("cl", "v1", "q", "v2", "f", "ka", "r0", "kss", "kdeg", "kint")
    values = (0.3, 3, 0.2, 3, 0.7, 0.5, 0.1, 0.015, 10, 0.05)
    variances = (0.09, 0.09, 0.04, 0.04, 0.04, 0.16, 0.09, 0.09, 0.04, 0.04)
    errors = [{"additive": 0.04}, {"additive": 0.0225}]
    model = curves.population(dict(zip(names, variances, strict=True)), errors)
    region = {
        "t": od.Samples(13, (0.04, 56)),
        "dose": [100, 300, 600, 1000],
        "sc": od.Levels([0, 1]),
    }
    return model, region, dict(zip(names, values, strict=True))


_OCCASIONS = {"starts": [0, 144], "random": {"cl": 0.09}}
#: Each has its parts, its subjects and its most groups; None asks for shares.
STUDIES: dict[str, tuple[Callable[[], Parts], int, int | None]] = {
    "warfarin": (lambda: warfarin(od.Samples(8, (1e-5, 120)), additive=0.25), 32, 1),
    "daily": (_daily, 40, 2),
    "two_compartments": (_two_compartments, 20, 1),
    "occasions": (lambda: repeated(_WINDOWS, 11, occasions=_OCCASIONS), 40, 2),
    "target_mediated": (_target_mediated, 24, None),
    "sparse": (lambda: warfarin(od.Samples(3, SPARSE)), 32, 4),
    "distinct": (lambda: warfarin(od.Samples(3, SPARSE, spacing=0.1)), 32, None),
}
_DAYS = (0.0417, 0.25, 0.5, 1, 3, 7, 14, 21, 28, 35, 42, 49, 56)
_GIVEN = {
    "warfarin": {"t": [(0.5, 1, 2, 6, 24, 36, 72, 120)]},
    "target_mediated": {"t": [_DAYS] * 4, "dose": [100, 300, 600, 1000], "sc": [0, 0, 0, 1]},
    "two_compartments": {"t": [(48, 50, 55, 65, 70, 85, 90, 120)]},
    "occasions": {"t": [(1, 2, 8, 240, 245)] * 2, "dose": [20, 40]},
}


@cache
def _declared(study: str) -> Parts:
    """A model is compiled when it is first used, which counts as its declaration."""
    parts = STUDIES[study][0]()
    od.Problem(*parts)
    return parts


def _of_all(study: str, loss: float) -> float:
    return float(loss - len(_declared(study)[0].parameters) * np.log(STUDIES[study][1]))


def optimized(study: str, seed: int, **options: Any) -> tuple[float, float]:
    """The loss and the seconds of a search."""
    parts, (_, n, groups) = _declared(study), STUDIES[study]
    options |= {"n": n, "support": groups} if groups else {}
    result, seconds = timed(lambda: od.Problem(*parts).solve(seed=seed, **options))
    return _of_all(study, result.loss), seconds


def evaluated(study: str, seed: int) -> tuple[float, float]:
    """The same of a new problem and the standard errors of one design."""
    parts, design = _declared(study), od.Design(_GIVEN[study])

    def evaluate() -> float:
        result = od.Problem(*parts).evaluate(design)
        result.estimates()
        return result.loss

    loss, seconds = timed(evaluate)
    return _of_all(study, loss), seconds
