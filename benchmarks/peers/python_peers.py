"""Drivers for the peers written in Python. Each runs under its peer's own interpreter."""

from __future__ import annotations

from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np

from benchmarks.harness import timed
from benchmarks.peers.repeats import Call, repeat

Solver = Callable[[int], Call]

# The means of the cases in one factor, for NumPy and CasADi values alike.
MEANS: dict[str, Callable[[Any, Any], Any]] = {
    "logistic": lambda x, b: 1 / (1 + np.e ** (-b[1] * (x - b[0]))),
    "emax": lambda x, b: b[0] + (b[1] - b[0]) * x ** b[3] / (x ** b[3] + b[2] ** b[3]),
}


def solve(
    package: str, case: dict[str, Any], settings: dict[str, Any], rule: dict[str, float]
) -> dict[str, Any] | None:
    """Run a peer, or return None where it is not installed."""
    try:
        version = metadata.version(package)
    except metadata.PackageNotFoundError:
        return None
    return {"version": version, "calls": repeat(DRIVERS[package](case, **settings), rule)}


def _nloed(case: dict[str, Any], mean: str, start: list[float]) -> Solver:
    """Move as many points as `start` has, and their weights. The model is not timed."""
    import casadi
    import nloed

    x, theta = casadi.SX.sym("x"), casadi.SX.sym("theta", len(case["theta"]))
    binary = case["family"] == "binomial"
    mu = MEANS[mean](x, theta)
    response = casadi.Function("y", [x, theta], [mu if binary else casadi.vertcat(mu, 1)])
    model = nloed.Model([(response, "Bernoulli" if binary else "Normal")], ["x"], [*case["theta"]])
    inputs = {
        "Inputs": ["x"],
        "Bounds": [case["region"]["x"]],
        "Structure": [[f"point{i}"] for i in range(len(start))],
        "Initial": [[point] for point in start],
    }

    def call(seed: int) -> Call:
        design, seconds = timed(
            nloed.Design,
            model,
            list(case["theta"].values()),
            "D",
            continuous_inputs=inputs,
            options={"PrintLevel": "None"},
        )
        table = design.relaxed_design
        return {"seconds": seconds, "points": table["x"], "weights": table["Weights"]}

    return call


def _pydex(case: dict[str, Any], mean: str, levels: int) -> Solver:
    """Weigh a grid by Clarabel. Setting up the designer is not timed."""
    from pydex.core.designer import Designer

    low, high = case["region"]["x"]
    grid = np.linspace(low, high, levels)[:, None]

    def call(seed: int) -> Call:
        designer = Designer()
        designer.simulate = lambda ti_controls, model_parameters: MEANS[mean](
            ti_controls, model_parameters
        )
        designer.model_parameters = np.array(list(case["theta"].values()), dtype=float)
        designer.ti_controls_candidates = grid
        designer.error_cov = np.eye(1)
        designer.initialize(verbose=0)
        _, seconds = timed(
            designer.design_experiment, designer.d_opt_criterion, optimizer="CLARABEL"
        )
        return {"seconds": seconds, "points": grid, "weights": np.ravel(designer.efforts)}

    return call


def _pyoptex(case: dict[str, Any], tries: int) -> Solver:
    """Exchange coordinates for a full quadratic, after one untimed try that compiles the code."""
    from pyoptex._seed import set_seed
    from pyoptex.doe import fixed_structure as doe
    from pyoptex.doe.fixed_structure.metric import Dopt
    from pyoptex.utils.model import model2Y2X, partial_rsm_names

    factors = [
        doe.Factor(name, min=low, max=high, levels=np.linspace(low, high, case["levels"]))
        for name, (low, high) in case["region"].items()
    ]
    terms = model2Y2X(partial_rsm_names(dict.fromkeys(case["region"], "quad")), factors)
    parameters = doe.create_parameters(factors, doe.default_fn(factors, Dopt(), terms), case["n"])
    doe.create_fixed_structure_design(parameters, n_tries=1)

    def call(seed: int) -> Call:
        set_seed(seed)
        (runs, _), seconds = timed(doe.create_fixed_structure_design, parameters, n_tries=tries)
        return {"seconds": seconds, "points": runs.to_numpy(), "weights": np.ones(len(runs))}

    return call


DRIVERS: dict[str, Callable[..., Solver]] = {"nloed": _nloed, "pydex": _pydex, "pyoptex": _pyoptex}
