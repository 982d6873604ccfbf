"""Dose-finding problems over several curves, with losses that plain NumPy recomputes.

The curves and their values are those of the examples of rodd's `tpopt` and DoseFinding's
`optDesign`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from benchmarks.harness import timed
from benchmarks.peers.exchanges import Array

if TYPE_CHECKING:
    from optdesign import Result

DOSES, EFFECT, SIGMA = [0, 10, 25, 50, 100, 150], 0.2, 0.7
_SHAPES: dict[str, dict[str, float]] = {
    "linear": {},
    "emax": {"ed50": 25},
    "exponential": {"delta": 85},
    "linlog": {"offset": 1},
    "logistic": {"ed50": 50, "delta": 10.8811},
}
_CURVES: list[tuple[Callable[..., Array], list[float]]] = [
    (lambda x, a, b: a + b * x, [0, 1]),
    (lambda x, a, b, c: a + b * x / (c + x), [0, 1, 25]),
    (lambda x, a, b, c: a + b * np.expm1(x / c), [0, 1, 85]),
    (lambda x, a, b: a + b * np.log(x + 1), [0, 1]),
    (lambda x, a, b, c, d: a + b / (1 + np.exp((c - x) / d)), [0, 1, 50, 10.8811]),
]


def average_loss(x: Array, w: Array) -> float:
    """The mean over the curves of half of −log det M / p and half of the log variance of TD."""
    losses = []
    for mean, shape in _CURVES:
        theta = np.array(shape, float)
        theta[1] = 0.4 / (mean(150, *theta) - mean(0, *theta))

        def dose(*values: float, mean: Callable[..., Array] = mean) -> float:
            return brentq(lambda d: mean(d, *values) - mean(0, *values) - EFFECT, 0, 150)

        steps = np.diag(1e-5 * np.where(theta, theta, 1))
        rows = np.array([(mean(x, *theta + h) - mean(x, *theta - h)) / h.sum() for h in steps]) / 2
        slope = np.array([(dose(*theta + h) - dose(*theta - h)) / h.sum() for h in steps]) / 2
        information = rows * w @ rows.T
        variance = slope @ np.linalg.solve(information, slope)
        losses.append(np.log(variance) - np.linalg.slogdet(information)[1] / len(theta))
    return float(np.mean(losses) / 2)


def discrimination_loss(x: Array, w: Array) -> float:
    """−log of the mean lack of fit, where each curve is told from every simpler one."""

    def misfit(y: Array, *columns: Array) -> float:
        rows, root = np.column_stack([np.ones_like(x), *columns]), np.sqrt(w)
        return w @ (y - rows @ np.linalg.lstsq(rows * root[:, None], y * root)[0]) ** 2

    quadratic, emax = 7 / 2250 * x * (600 - x), 294 * x / (25 + x)
    logistic = 290.51 / (1 + np.exp((150 - x) / 45.51))
    curved = minimize_scalar(lambda k: misfit(logistic, x / (k + x)), bounds=(1, 5000)).fun
    lines = sum(misfit(y, x) for y in (quadratic, emax, logistic))
    return float(-np.log((lines + misfit(emax, x, x**2) + misfit(logistic, x, x**2) + curved) / 6))


def average(seed: int, prove: bool | str = False) -> tuple[float, float]:
    """Our loss and time for five candidate curves."""
    import optdesign as od

    aim = od.criteria.Compound([(0.5, "D"), (0.5, od.criteria.TD(EFFECT))])
    curves = [od.models.candidate(k, DOSES, max_effect=0.4, **v) for k, v in _SHAPES.items()]

    def solve() -> Result:
        parts = [(0.2, od.Problem(c.model, c.region, c.theta, criterion=aim)) for c in curves]
        return od.Problem.average(parts).solve(seed=seed, prove=prove)

    return _scored(solve, average_loss, prove)


def sample_size(_seed: int) -> tuple[float, float]:
    """Our patients and time, for a least power of 0.8 in equal arms."""
    import optdesign as od

    curves = [od.models.candidate(k, DOSES, max_effect=0.4, **v) for k, v in _SHAPES.items()]
    equal = od.Design({"dose": DOSES})
    return timed(lambda: od.ContrastTest(curves).sample_size(0.8, SIGMA, equal).n)


def discrimination(seed: int, prove: bool | str = False) -> tuple[float, float]:
    """Our loss and time for four curves."""
    import optdesign as od

    models, wide = od.models, (-1000, 1000)
    line, quadratic, emax = models.linear(), models.quadratic(), models.emax()
    true = [
        (quadratic, {"e0": 60, "b1": 600 * 7 / 2250, "b2": -7 / 2250}),
        (emax, {"e0": 60, "emax": 294, "ed50": 25}),
        (
            models.four_parameter_logistic(),
            {"e0": 49.62, "emax": 290.51, "ed50": 150, "delta": 45.51},
        ),
    ]
    rivals = [
        od.criteria.T(line, {"e0": wide, "slope": (-10, 10)}),
        od.criteria.T(quadratic, {"e0": wide, "b1": (-10, 10), "b2": (-1, 1)}),
        od.criteria.T(emax, {"e0": wide, "emax": (0, 5000), "ed50": (1, 5000)}),
    ]

    def solve() -> Result:
        parts = [
            (1 / 6, od.Problem(model, {"dose": (0, 500)}, theta, criterion=rival))
            for i, (model, theta) in enumerate(true)
            for rival in rivals[: i + 1]
        ]
        return od.Problem.average(parts, standardize=False).solve(seed=seed, prove=prove)

    return _scored(solve, discrimination_loss, prove)


def _scored(
    solve: Callable[[], Result], loss: Callable[..., float], prove: bool | str
) -> tuple[float, float]:
    """A design counts only with a bound of 0.9999, which must be proved if that was asked for."""
    result, seconds = timed(solve)
    design, certificate = result.design, result.certificate
    if (certificate.proved_bound if prove else certificate.efficiency_bound) < 0.9999:
        return np.inf, seconds
    return loss(design.points["dose"].to_numpy(float), design.weights), seconds
