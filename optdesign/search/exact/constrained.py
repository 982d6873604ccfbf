"""Moving runs through the intervals while they stay apart, and a block's runs stay together.

Once the order of close runs is fixed, their spacing is a set of linear inequalities. SciPy's SLSQP
(Kraft, DFVLR-FB 88-28, 1988) minimises the loss within those and the region's constraints, and its
L-BFGS-B (Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1190-1208, 1995) within a box.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optdesign._util.arrays import Array, Index, Mask, sums
from optdesign.information.arrangement import evaluated
from optdesign.objective.base import Objective
from optdesign.region.constraints.boundary import Boundary
from optdesign.region.space import Space
from optdesign.region.stencil import Stencil, step_for
from optdesign.search.context import SearchContext
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, Runs

_MOST_CONSTRAINED = 300  # coordinates; a step of SLSQP costs their cube
_TEMPERATURES = (1e-2, 1e-4, 1e-6)  # in turn, for a degenerate objective
_COLD = 1e-9  # for any other
_STOPS = {  # each leaves about 1e-9 of the log loss
    "SLSQP": {"maxiter": 80, "ftol": 1e-11},
    "L-BFGS-B": {"maxfun": 150, "ftol": 1e-12, "gtol": 1e-8},
}
_AT_AN_END = 1e-13  # in local lengths; a run this close is put on it


def can_polish(space: Space, admissible: Admissible, design: Runs) -> bool:
    """Whether that takes little time."""
    constrained = space.boundary is not None or admissible.rules.spaced
    return not constrained or len(design.x) * len(space.axes) <= _MOST_CONSTRAINED


def polish_within(
    objective: Objective, admissible: Admissible, design: Runs, context: SearchContext
) -> Runs:
    """Keep each close pair in its order on the axis that parts it. The result may break a rule."""
    on_region, layout, rules = objective.on_region, admissible.layout, admissible.rules
    space, axes, slots = on_region.space, on_region.space.axes, np.arange(len(design.x))
    scale, w = on_region.grid.scale(design.x), design.w[None]
    groups = [_moving_together(admissible, design.x, axis) for axis in axes]
    keys = np.transpose(groups) * len(axes) + np.arange(len(axes))
    _, firsts, variable = np.unique(keys.ravel(), return_index=True, return_inverse=True)

    def points(move: Array) -> Array:
        x = design.x.copy()
        x[:, axes] += move[variable].reshape(scale.shape) * scale
        return np.clip(x, space.low, space.high)

    def value(move: Array, temperature: float) -> tuple[float, Array]:
        context.tick()
        step = step_for(objective.rounding)
        stencil = Stencil(points(move), axes, space.low, space.high, scale, step, cross=False)
        near = evaluated(layout, objective, stencil.points[None])
        factors, loadings = near.factors[:, :, :, 0], near.loadings[:, :, :, 0]
        runs = near._replace(x=near.x[:, :, 0], factors=factors, loadings=loadings)
        tangent = objective.tangent(layout.decorrelated(runs), w, temperature)
        rows = layout.given_the_others(runs, slots, near)[1]
        gains = tangent.sensitivity(rows.reshape(*rows.shape[:2], -1, *rows.shape[4:]))
        slope = stencil.slope(gains.reshape(len(slots), -1))
        return float(tangent.value[0]), -sums(variable, (w.T * slope).ravel())

    constraints: list[dict[str, Any]] = []
    if rules.spaced and len((apart := _separations(rules, design.x, axes, scale))[0]):
        rows, slack = apart[0] @ np.eye(len(firsts))[variable], apart[1]
        constraints = [{"type": "ineq", "fun": lambda m: rows @ m + slack, "jac": lambda m: rows}]
    low, high = space.low[axes], space.high[axes]
    if (boundary := space.boundary) is not None:  # each run stays in its piece
        piece = boundary.nearest(design.x)[:, 0]
        low, high = boundary.low[piece], boundary.high[piece]
        constraints += _within(boundary, piece, points)
    ends = np.column_stack([((end - design.x[:, axes]) / scale).ravel() for end in (low, high)])
    move, method = np.zeros(len(firsts)), "SLSQP" if constraints else "L-BFGS-B"
    for temperature in _TEMPERATURES if objective.degenerate else (_COLD,):
        found = minimize(
            value, move, (temperature,), method, jac=True, bounds=ends[firsts],
            constraints=constraints, options=_STOPS[method],
        )  # fmt: skip
        move = found.x if np.isfinite(found.x).all() else move
    x = points(move)
    for end in (low, high):
        x[:, axes] = np.where(np.abs(x[:, axes] - end) < _AT_AN_END * scale, end, x[:, axes])
    x[:, axes] = space.project(x)[:, axes].ravel()[firsts][variable].reshape(scale.shape)
    return admissible.design(x, design.counts)


def _moving_together(admissible: Admissible, x: Array, axis: int) -> Index:
    """Number the runs that must keep one value of a factor: a block's, or those that rules join."""
    layout, rules = admissible.layout, admissible.rules
    role = layout.roles[axis]
    if layout.exchangeable or not (rules.support or rules.spaced):
        return layout.strata[role].block if role >= 0 else np.arange(len(x))
    settings = x[:, [axis]] if role >= 0 else x[:, rules.chosen]
    return np.unique(settings, axis=0, return_inverse=True)[1].ravel()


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
    distance[:, : len(x)][(x[:, None] == x).all(-1)] = np.inf
    close = np.zeros(distance.shape, dtype=bool)
    for side in (ratios[..., 0] >= 0, ratios[..., 0] < 0):
        nearest = np.argsort(np.where(side, distance, np.inf), axis=1)[:, : 3 * len(rules.axes) - 2]
        np.put_along_axis(close, nearest, True, axis=1)
    close &= distance < np.inf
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
