"""Moving runs through a continuous region while they stay apart.

Once the order of close runs is fixed, their spacing is a set of linear inequalities, and SciPy's
SLSQP (Kraft, DFVLR-FB 88-28, 1988) minimises the loss within them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optdesign._util.arrays import Array, Index, Mask
from optdesign.objective.base import Objective
from optdesign.region.constraints.boundary import Boundary
from optdesign.region.stencil import Stencil, step_for
from optdesign.search.context import SearchContext
from optdesign.search.exact.rules import Rules, Runs

_MOST_VARIABLES = 300
_TEMPERATURES = (1e-2, 1e-4, 1e-6)  # in turn, for a degenerate objective
_COLD = 1e-9  # for any other
_SLSQP = {"maxiter": 80, "ftol": 1e-11}  # when it stops
_AT_AN_END = 1e-13  # in local lengths; a run this close is put on it


def polish_spaced(objective: Objective, rules: Rules, design: Runs, context: SearchContext) -> Runs:
    """Keep each close pair in its order on the axis that parts it; return a design within rules."""
    space, axes = objective.on_region.space, objective.on_region.space.axes
    scale = objective.on_region.grid.scale(design.x)
    if scale.size > _MOST_VARIABLES:
        return design
    w = design.w[None]

    def points(move: Array) -> Array:
        x = design.x.copy()
        x[:, axes] += move.reshape(scale.shape) * scale
        return np.clip(x, space.low, space.high)

    def value(move: Array, temperature: float) -> tuple[float, Array]:
        context.tick()
        step = step_for(objective.rounding)
        stencil = Stencil(points(move), axes, space.low, space.high, scale, step, cross=False)
        factors = objective.factors(stencil.points.reshape(-1, len(space.names)))
        tangent = objective.tangent(factors[:, :, :: stencil.points.shape[1]], w, temperature)
        slope = stencil.slope(tangent.sensitivity(factors).reshape(len(scale), -1))
        return float(tangent.value[0]), -(w.T * slope).ravel()

    rows, slack = _separations(rules, design.x, axes, scale)
    constraints: list[dict[str, Any]] = []
    if len(rows):
        constraints.append(
            {"type": "ineq", "fun": lambda m: rows @ m + slack, "jac": lambda m: rows}
        )
    low, high = space.low[axes], space.high[axes]
    if (boundary := space.boundary) is not None:  # each run stays in its piece
        piece = boundary.nearest(design.x)[:, 0]
        low, high = boundary.low[piece], boundary.high[piece]
        constraints += _within(boundary, piece, points)
    ends = [((end - design.x[:, axes]) / scale).ravel() for end in (low, high)]
    move = np.zeros(scale.size)
    for temperature in _TEMPERATURES if objective.degenerate else (_COLD,):
        found = minimize(
            value, move, (temperature,), "SLSQP", jac=True, bounds=np.column_stack(ends),
            constraints=constraints, options=_SLSQP,
        )  # fmt: skip
        move = found.x if np.isfinite(found.x).all() else move
    x = points(move)
    for end in (low, high):
        x[:, axes] = np.where(np.abs(x[:, axes] - end) < _AT_AN_END * scale, end, x[:, axes])
    moved = Runs.of(space.project(x), design.counts)
    return moved if space.feasible(moved.x).all() and rules.allow(moved) else design


def _within(
    boundary: Boundary, piece: Index, points: Callable[[Array], Array]
) -> list[dict[str, Any]]:
    """The limits of each point's piece, other than its box, as SciPy takes them."""
    lower, upper = boundary.pieces.lower[piece], boundary.pieces.upper[piece]
    general = boundary.forms.movable & (np.arange(lower.shape[1]) >= len(boundary.axes))

    def room(move: Array, limits: Array, side: int, used: Mask) -> Array:
        return side * (limits - boundary.forms.values(points(move)))[used]

    return [
        {"type": kind, "fun": room, "args": (limits, side, used)}
        for kind, limits, side, chosen in (
            ("eq", upper, 1, lower == upper),
            ("ineq", upper, 1, lower < upper),
            ("ineq", lower, -1, lower < upper),
        )
        if (used := chosen & general & np.isfinite(limits)).any()
    ]


def _separations(rules: Rules, x: Array, axes: Index, scale: Array) -> tuple[Array, Array]:
    """Linear inequalities rows @ move + slack ≥ 0 for each point and its nearest others."""
    others = x if rules.existing is None else np.vstack([x, rules.existing[0]])
    ratios = (x[:, None] - others)[..., rules.axes] / rules.gaps
    parting = np.abs(ratios).argmax(-1)
    distance = np.abs(ratios).max(-1)
    distance[np.arange(len(x)), np.arange(len(x))] = np.inf
    close = np.zeros(distance.shape, dtype=bool)
    for side in (ratios[..., 0] >= 0, ratios[..., 0] < 0):
        nearest = np.argsort(np.where(side, distance, np.inf), axis=1)[:, : 3 * len(rules.axes) - 2]
        np.put_along_axis(close, nearest, True, axis=1)
    close[:, : len(x)] = np.triu(close[:, : len(x)] | close[:, : len(x)].T, 1)
    rows, slack = [], []
    for i, j in np.argwhere(close):
        k = parting[i, j]
        if rules.axes[k] in axes:
            column, row = axes.tolist().index(rules.axes[k]), np.zeros(scale.shape)
            row[i, column] = scale[i, column]
            if j < len(x):
                row[j, column] = -scale[j, column]
            unit = scale[i, column] / np.sign(ratios[i, j, k] or 1)
            rows.append(row.ravel() / unit)
            slack.append((distance[i, j] - 1) * rules.gaps[k] / abs(unit))
    return np.array(rows), np.array(slack)
