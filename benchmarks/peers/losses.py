"""The loss of anybody's design, by plain NumPy that shares no code with optdesign."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.peers.cases import Array, Case

SCAN = 201  # values of each parameter in the scan of a box
GAUSS_NODES = 64  # for each parameter


def loss(case: Case, points: ArrayLike, weights: ArrayLike) -> float:
    """Return the loss of a design; infinite if it is not a design on the case's region.

    Examples
    --------
    The logistic model's best design is at ±z, where z tanh(z/2) = 1.

    >>> from benchmarks.peers.cases import LOGISTIC
    >>> round(loss(LOGISTIC, [-1.543405, 1.543405], [1, 1]), 6)
    2.993365
    """
    w = np.ravel(weights).astype(float)
    x = np.reshape(points, (len(w), -1)).astype(float)
    if not _is_feasible(case, x, w):
        return np.inf
    w = np.maximum(w, 0) / np.maximum(w, 0).sum()

    def rows(theta: Array) -> Array:
        return case.factors(x, theta) * np.sqrt(w)[:, None]

    def d_loss(theta: Array) -> Array:
        f = rows(theta)
        return -np.linalg.slogdet(f.mT @ f)[1]

    match case.uncertainty, case.criterion:
        case "minimax", "D":
            return _largest(d_loss, case.values)
        case "regret", "D":
            interval = case.region["x"]
            return _largest(lambda at: d_loss(at) - _best_logistic(at, *interval), case.values)
        case "bayes", "D":
            return _mean(d_loss, case.values)
        case "local", "D":
            return float(d_loss(case.values))
        case "local", "A":
            return float(np.sum(np.linalg.pinv(rows(case.values)) ** 2))
        case "local", "I" if case.levels:
            images = case.factors(case.grid(case.levels), case.values) @ np.linalg.pinv(
                rows(case.values)
            )
            return float(np.sum(images**2) / len(images))
        case "local", "c":
            return _variance(rows(case.values), case.contrast)
    raise NotImplementedError(f"There is no independent loss for {case.title}.")


def _is_feasible(case: Case, x: Array, w: Array) -> bool:
    """Check the region, its levels and the number of runs, up to an interior-point slack."""
    low, high = np.array(list(case.region.values())).T
    unit = (x - low) / (high - low)
    steps = unit * ((case.levels or 1) - 1)
    return bool(
        np.all(np.abs(unit - 0.5) <= 0.5 + 1e-7)
        and np.allclose(steps, steps.round())
        and np.all(w >= -1e-7)
        and (case.n is None or (w.sum() == case.n and np.all(w == w.round())))
    )


def _variance(rows: Array, c: Array) -> float:
    """Return cᵀM⁻c as the least squared length of u with rowsᵀu = c; M may be singular."""
    u = np.linalg.lstsq(rows.T, c, rcond=1e-10)[0]
    return float(u @ u) if np.linalg.norm(rows.T @ u - c) < 1e-7 else np.inf


def _lattice(axes: Array) -> Array:
    """Return every pair of values, from a column of values for each of two parameters."""
    return np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1)


def _largest(function: Callable[[Array], Array], box: Array) -> float:
    """Scan a box of two parameters, then close in on each peak of the scan."""
    low, high = box.T
    thetas = _lattice(np.linspace(low, high, SCAN))
    values = function(thetas)
    around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, mode="edge"), (3, 3))
    peaks = thetas[values >= around.max(axis=(2, 3))]
    step = (high - low) / (SCAN - 1)
    for _ in range(8):
        near = _lattice(np.linspace(-step, step, 9)).reshape(-1, 2)
        trials = np.clip(peaks[:, None] + near, low, high)
        peaks = trials[np.arange(len(peaks)), function(trials).argmax(axis=1)]
        step = step / 4
    return float(function(peaks).max())


def _mean(function: Callable[[Array], Array], box: Array) -> float:
    """Average over a box of two parameters by a product Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(GAUSS_NODES)
    low, high = box.T
    values = function(_lattice(low + np.outer((nodes + 1) / 2, high - low)))
    return float(weights @ values @ weights / 4)


def _best_logistic(theta: Array, low: float, high: float) -> Array:
    """Return the least D loss of the logistic model on an interval, at each θ.

    The best design has two points of equal weight. With z = b(x − a), its determinant is
    (v − u)² / (64 cosh²(u/2) cosh²(v/2)). That is log-concave, so the points take Newton steps
    in turn, each kept within the interval.
    """
    a, b = theta[..., 0], theta[..., 1]
    first, last = b * (low - a), b * (high - a)

    def moved(z: Array, other: Array) -> Array:
        slope = 2 / (z - other) - np.tanh(z / 2)
        curvature = 2 / (z - other) ** 2 + 0.5 / np.cosh(z / 2) ** 2
        return np.clip(z + slope / curvature, first, last)

    u, v = np.maximum(first, -1.5), np.minimum(last, 1.5)
    for _ in range(20):
        u = moved(u, v)
        v = moved(v, u)
    return 2 * np.log(8 * np.cosh(u / 2) * np.cosh(v / 2) / (v - u))
