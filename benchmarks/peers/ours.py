"""Our side of each row. These jobs run in fresh processes, and time their own imports."""

from __future__ import annotations

import sys
from collections.abc import Callable
from importlib import import_module
from inspect import signature
from typing import Any

from benchmarks.harness import timed
from benchmarks.peers.repeats import Call, repeat


def import_seconds(modules: list[str]) -> float:
    """Return the time that it takes to import the modules."""
    return sum(timed(import_module, name)[1] for name in modules)


def solve(
    case: dict[str, Any], efficiency: float, rule: dict[str, float], checkout: str | None = None
) -> dict[str, Any]:
    """Declare the model once; then time each call from `Problem(...)` to a certified result.

    No peer proves its bound, so the calls only search. One more is timed with the default proof.
    `checkout` is the folder of another version, which may be one that has no proofs.
    """
    sys.path[:0] = [checkout] if checkout else []
    priors = ["scipy.stats"] if case["uncertainty"] == "bayes" else []
    importing = import_seconds(["optdesign.problem", *priors])
    import optdesign as od

    pose, declaring = timed(posed, case)

    def certified(seed: int, prove: bool | str = False) -> od.Result:
        options = {"prove": prove} if "prove" in signature(od.Problem.solve).parameters else {}
        return pose().solve(case["n"], efficiency=efficiency, seed=seed, progress=False, **options)

    def call(seed: int) -> Call:
        result, seconds = timed(certified, seed)
        design = result.design
        return {
            "seconds": seconds,
            "points": design.points[list(case["region"])].to_numpy(dtype=float),
            "weights": design.counts if case["n"] else design.weights,
            "bound": result.certificate.efficiency_bound,
            "basis": result.certificate.basis,
            "reported_loss": result.loss,
        }

    calls = repeat(call, rule)
    calls[0]["seconds_with_proof"] = timed(certified, 0, "auto")[1]
    return {
        "version": od.__version__,
        "import_seconds": importing,
        "declaration_seconds": declaring,
        "calls": calls,
    }


def posed(case: dict[str, Any]) -> Callable[[], Any]:
    """Declare the model, and return a function that makes the problem."""
    import optdesign as od

    declaration = {key: case[key] for key in ("family", "dispersion")}
    model = od.Model(case["mean"], factors=list(case["region"]), **declaration)

    def pose() -> od.Problem:
        criterion = od.criteria.C(case["target"]) if case["target"] else case["criterion"]
        return od.Problem(model, _region(case), _theta(case), criterion=criterion)

    return pose


def _region(case: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    return {
        name: np.linspace(low, high, case["levels"]).tolist() if case["levels"] else (low, high)
        for name, (low, high) in case["region"].items()
    }


def _theta(case: dict[str, Any]) -> Any:
    import optdesign as od

    if case["uncertainty"] == "local":
        return case["theta"] or None
    box = {name: tuple(limits) for name, limits in case["theta"].items()}
    if case["uncertainty"] == "bayes":
        from scipy.stats import uniform

        return od.Bayes({name: uniform(low, high - low) for name, (low, high) in box.items()})
    return od.Minimax(box) if case["uncertainty"] == "minimax" else od.Regret(box)
