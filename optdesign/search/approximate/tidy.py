"""From weights on many points to a clean design: no clusters, no tiny weights, no needless points.

Each simplification is polished, and kept only if it costs nothing that matters.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.merge import RADIUS, merge
from optdesign.search.approximate.polish import polish
from optdesign.search.approximate.snap import snapped
from optdesign.search.approximate.thin import thin
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.context import SearchContext

DUST = 2e-4
"""A weight that no experiment could give a run."""
FOR_NO_DUST = 10
"""What a design without tiny weights may cost, in the precision of the search."""
HARMLESS = 0.02
"""What merging points may add to a log loss, since polish will undo that."""

_ABOVE_BARRIER = 0.1  # the barrier leaves a weight far below the shortfall of its sensitivity
_LEAST_SHORTFALL = 1e-5  # of the sensitivity, in that comparison
_SPARE_LEVERAGE = 0.05  # the share of a direction that polish can make up for
_ALLOWANCE = 2e-3  # the share of the wanted gap that a simpler design may cost
_SMOOTH_ALLOWANCE = 1e-3  # the same for the square of the gap
_LEAST_ALLOWANCE = 1e-13  # what rounding alone may cost
_FOR_DUST = 50  # that many allowances are paid to be rid of all tiny weights
_LIGHT = 0.02  # of an equal share; in a design on very many points, only less than this is tiny
_MOST_SIMPLIFICATIONS = 4  # each needs a polish, and the next round of the search goes on
_SMALL, _TRACE = 1e-3, 1e-7  # beside `DUST`, further weights that a design is tried without
_IRREPARABLE = 0.05  # a harm that polish is not asked to undo
_BLUR = 1e-2  # a ridge that hides what a small move would make estimable


def significant(objective: Objective, tangent: Tangent, factors: Array, w: Array) -> Mask:
    """Which weights (b, n) of an interior solution are more than the barrier's doing."""
    kept = above_barrier(w, 1 - tangent.sensitivity(factors))
    return with_needed(kept, objective.leverages(tangent, factors, w))


def above_barrier(w: Array, shortfalls: Array) -> Mask:
    """The largest of the weights (..., n), and those that the shortfalls do not explain."""
    limits = _ABOVE_BARRIER * np.maximum(shortfalls, _LEAST_SHORTFALL)
    return np.asarray((w > limits) | (w == w.max(-1, keepdims=True)))


def with_needed(kept: Mask, leverages: Array) -> Mask:
    """Add to the `kept` points (..., n) those that the design cannot spare, however light they are.

    Under E or G many light points may carry one direction between them, so their leverages add up.
    """
    spare = np.where(kept, 0, leverages)
    order = np.argsort(spare, axis=-1)
    total = np.take_along_axis(spare, order, -1).cumsum(-1)
    return kept | np.take_along_axis(total > _SPARE_LEVERAGE, np.argsort(order, axis=-1), -1)


def tidy(
    objective: Objective, x: Array, w: Array, tangent: Tangent, context: SearchContext
) -> tuple[Array, Array, Tangent]:
    """Simplify a polished design for as long as that costs nothing that matters."""
    x, w = x[w > 0], w[w > 0] / w.sum()
    # A smooth design is certified by its own tangent, whose gap is about the root of any loss.
    if_smooth = max(_SMOOTH_ALLOWANCE * context.gap**2, _LEAST_ALLOWANCE)
    allowance = _ALLOWANCE * context.gap if objective.degenerate else if_smooth
    allowance += objective.rounding
    log_loss = None
    if objective.singular:
        x, w, log_loss = _settled(objective, x, w, tangent, allowance)
    for _ in range(_MOST_SIMPLIFICATIONS):
        for points, weights in _simpler(objective, x, w):
            log_loss = objective.log_loss(x[None], w[None])[0] if log_loss is None else log_loss
            weights = weights / weights.sum()
            if harm(objective, points, weights, log_loss) > _IRREPARABLE:
                continue
            points, weights, after = polish(objective, points[None], weights[None], context)
            points, weights = points[weights > 0], weights[weights > 0] / weights.sum()
            points, weights, reached = _settled(objective, points, weights, after, allowance)
            dusted = objective.degenerate and w.min() < DUST < weights.min()
            if reached <= log_loss + allowance * (_FOR_DUST if dusted else 1):
                x, w, tangent, log_loss = points, weights, after, min(log_loss, reached)
                break
        else:
            break
    return x, w, tangent


def above_dust(w: Array) -> Mask:
    """Which of a design's weights, or amounts, are not tiny."""
    return np.asarray(w > min(DUST, _LIGHT / len(w)) * w.sum())


def without_dust(
    objective: Objective, x: Array, w: Array, context: SearchContext
) -> tuple[Array, Array]:
    """A finished design without its tiny weights, unless it needs them.

    The other weights are solved for again, which a polish at a kink of the loss may fail to do.
    """
    heavy = above_dust(w)
    if heavy.all() or not objective.degenerate:
        return x, w
    allowance = _FOR_DUST * _ALLOWANCE * context.gap
    log_loss, points, weights = objective.log_loss(x[None], w[None])[0], x[heavy], w[heavy]
    weights = weights / weights.sum()
    if not objective.log_loss(points[None], weights[None])[0] < log_loss + _IRREPARABLE:
        return x, w
    factors, cold = objective.factors(points), _ALLOWANCE * context.gap
    solved = optimize_weights(objective, factors, weights[None], DUST, cold, SearchContext())[0][0]
    options = [each / each.sum() for each in (weights, solved) if each.min() > w[~heavy].max()]
    reached = [objective.log_loss(points[None], each[None])[0] for each in options]
    best = int(np.argmin(reached))
    return (points, options[best]) if reached[best] < log_loss + allowance else (x, w)


def _settled(
    objective: Objective, x: Array, w: Array, tangent: Tangent, allowance: float
) -> tuple[Array, Array, float]:
    """A polished design and its exact log loss; snapped, if that is above the smoothed one.

    A point a hair from its place adds a faint direction that the ridge hides. Without the ridge it
    must be estimated too, which raises the loss, and gives it poles over Θ.
    """
    log_loss = objective.log_loss(x[None], w[None])[0]
    if objective.singular and log_loss > tangent.value[0] + allowance:
        x, w = snapped(objective, x, w)
        log_loss = objective.log_loss(x[None], w[None])[0]
    return x, w, float(log_loss)


def harm(objective: Objective, x: Array, w: Array, log_loss: float) -> float:
    """How far a design lies above `log_loss`, but for what a small move would make estimable."""
    ridge = _BLUR if objective.singular else 0.0
    return float(objective.rank(objective.factors(x), w[None], ridge + 1e-100)[0] - log_loss)


def _simpler(objective: Objective, x: Array, w: Array) -> Iterator[tuple[Array, Array]]:
    """Designs to try: with clusters merged, then without light points, then on fewer points."""
    factors, light = objective.factors(x)[0], min(_SMALL, _LIGHT / len(x))
    for radius in (RADIUS, RADIUS / 30):
        points, weights = merge(objective.on_region, x, w, radius, factors)
        if len(points) == len(x):
            break
        if objective.degenerate and radius == RADIUS and not (heavy := weights > light).all():
            yield points[heavy], weights[heavy]  # two steps for one slow polish
        yield points, weights
    counts = {int((w > dust).sum()): dust for dust in (_TRACE, min(DUST, 2e-3 / len(x)), light)}
    for count, dust in sorted(counts.items()):
        if count < len(x):
            yield x[w > dust], w[w > dust]
    if len((fewer := thin(x, w, factors))[1]) < len(x):
        yield fewer
