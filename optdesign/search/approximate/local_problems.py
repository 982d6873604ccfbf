"""Solving many local problems together, each from the solution of a neighbour.

Each ends with a bracket of its best log loss: a design gives the upper end, and its dual the lower.
Under budgets a batch takes its neighbours' multipliers too, and its weights are shares of money.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.certificate.dual import lowest_log_loss
from optdesign.certificate.priced import PricedDual
from optdesign.criteria.base import PreparedCriterion
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.quadratic import squared_images
from optdesign.objective.base import Objective, Tangent
from optdesign.objective.per_cost import PerCostObjective
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import ScenarioObjective, ScenarioTangent, objective_at
from optdesign.region.batched_peaks import peaks_of_each
from optdesign.region.grid import Grid
from optdesign.region.peaks import distinct
from optdesign.search.approximate.loop import Loop, search
from optdesign.search.approximate.merge import RADIUS, merge
from optdesign.search.approximate.polish import polish, polish_in_cells
from optdesign.search.approximate.pool import flanks, pool_of
from optdesign.search.approximate.restricted_weights import RestrictedWeights, Restrictions
from optdesign.search.approximate.thin import thin
from optdesign.search.approximate.tidy import significant
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

HOT = 1e-3
"""The temperature from which a neighbour's design is polished."""

_LEAST_SHARE = 1e-9  # of the reference design, in a singular optimum
_SEEN = 2e-7  # what G may still miss of its largest variance
_MOST_NOISE = 1e-6  # that widens a bracket
_MOST_ATTEMPTS = 8  # then a local problem gets the whole search
_PROGRESS, _PATIENCE = 0.8, 2  # so it does after so many attempts that leave this share of a gap
_HOPELESS = 30  # a gap at which it gets that at once
_STEPS, _ROUGH_STEPS = 30, 4  # of Newton's method, before more points are tried
_REFINEMENTS = 5  # of the predictions that G looks at, in one polish
_MOST_BALANCING = 8  # secant steps; five are usually enough, and at a jump no number is
_FIRST_LENGTH = 0.5  # of such a step, which moves a multiplier by half the excess of its budget
_OVERSPENT = 2e-7  # scaling a design back by this takes a tenth of the usual bracket
_LEAST_POOL, _POOL = 40, 12  # earlier peaks that steady a dual; the latter for each parameter
_SAME_POINT = 1e-3  # in unit coordinates
_PROMISING = 0.95  # a peak this high may earn a weight
_SHOWN_IF_DENSE = 0.9  # how high the sensitivity must reach on the grid, for the grid to be trusted
_SHOWN = 0.2  # the same on a sparse grid


@dataclass
class Optimum:
    """A locally optimal design, and the bracket of the best log loss."""

    x: Array
    w: Array
    low: float
    high: float
    pool: Array
    """The points that held its dual in place, which serve a neighbour too."""
    multipliers: Array | None = None
    """Those of any budgets. Then `w` holds shares of the money; see `PerCostObjective`."""


def local_objective(
    on_region: ModelOnRegion, criterion: PreparedCriterion, theta: Array, starts: Sequence[Optimum]
) -> ScenarioObjective:
    """That of a batch, in which each of `theta (b, p)` has the design of one of the `starts`."""
    if on_region.budgets is None:
        return objective_at(on_region, criterion, theta[:, None])
    multipliers = np.array([start.multipliers for start in starts])
    return PerCostObjective(ScenarioLosses(on_region, criterion, theta[:, None]), multipliers)


def amounts_of(on_region: ModelOnRegion, optimum: Optimum) -> Array:
    """Its weights, which under budgets are numbers of runs."""
    if (budgets := on_region.budgets) is None:
        return optimum.w
    assert optimum.multipliers is not None
    prices = budgets.costs(optimum.x) @ optimum.multipliers
    return budgets.affordable(optimum.x, optimum.w / prices)


def padded(designs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Stack designs of different sizes, filling up with weightless copies of their first point."""
    size = max(len(w) for _, w in designs)
    x = np.repeat(np.array([points[:1] for points, _ in designs]), size, axis=1)
    weights = np.zeros((len(designs), size))
    for row, (points, w) in enumerate(designs):
        x[row, : len(w)], weights[row, : len(w)] = points, w
    return x, weights


def solve_one(
    on_region: ModelOnRegion,
    criterion: PreparedCriterion,
    theta: Array,
    width: float,
    start: Optimum | None = None,
) -> Optimum:
    """The whole search, from scratch or from a `start`."""
    working_set = WorkingSet(
        objective_at(on_region.near(theta[None]), criterion, theta[None, None])
    )
    working_set.pool = np.vstack([on_region.reference, *([start.pool] if start else [])])
    context = SearchContext(efficiency=float(np.exp(-20 * width)))
    first = (start.x, amounts_of(on_region, start)) if start else None
    if (budgets := on_region.budgets) is None:
        found = search(working_set, context, first)
        w, multipliers = found.w, None
    else:
        found = Loop(RestrictedWeights(working_set, context, Restrictions(budgets)), first).run()
        assert isinstance(found.dual, PricedDual)
        multipliers = found.dual.prices.budgets
        money = found.w * found.dual.prices.costs(budgets, found.x)
        w = money / money.sum()
    pool = on_region.start
    if working_set.degenerate:
        points = np.vstack([found.x, pool, working_set.pool])
        pool = _pool(working_set.objective, points, found.dual(points))
    return Optimum(found.x, w, found.dual.lower, found.log_loss, pool, multipliers)


def _pool(objective: Objective, points: Array, heights: Array) -> Array:
    size = max(_LEAST_POOL, _POOL * objective.size)
    return pool_of(objective.on_region.grid, points, heights, size // 3, size)


def _stacked(pools: list[Array]) -> Array:
    return padded([(pool, np.zeros(len(pool))) for pool in pools])[0]


def polished_for(
    objective: ScenarioObjective, x: Array, w: Array, hot: float, cold: float | None = None
) -> tuple[Array, Array, Tangent]:
    """Polish each design for its own θ."""
    function = objective.function
    if function.nonsmooth:  # let G see where the start predicts worst
        function.refine(objective.inverse_root(objective.factors(x), w, 1e-9))
    steps = _ROUGH_STEPS if cold and not objective.degenerate else _STEPS
    x, w, tangent = _polished(objective, x, w, hot=hot, cold=cold, steps=steps)
    if isinstance(objective, PerCostObjective):
        x, w, tangent = _balanced(objective, x, w, tangent, hot, cold)
    for _ in range(_REFINEMENTS):
        assert isinstance(tangent, ScenarioTangent)
        missed = function.refine(tangent.inverse_root)
        if missed < max(_SEEN, 10 * (cold or 0)):
            break
        x, w, tangent = _polished(objective, x, w, hot=min(missed, HOT), cold=cold)
    return x, w / w.sum(1, keepdims=True), tangent


def _polished(
    objective: Objective, x: Array, w: Array, **settings: Any
) -> tuple[Array, Array, Tangent]:
    """No point crosses a jump in a cost."""
    if (budgets := objective.on_region.budgets) is None or not budgets.has_jumps:
        return polish(objective, x, w, SearchContext(), **settings)
    return polish_in_cells(budgets.cells, objective, x, w, SearchContext(), **settings)


def _balanced(
    objective: PerCostObjective,
    x: Array,
    w: Array,
    tangent: Tangent,
    hot: float,
    cold: float | None,
) -> tuple[Array, Array, Tangent]:
    """Move the objective's multipliers, and polish again, until no budget is overspent.

    The steps are Barzilai and Borwein's (IMA Journal of Numerical Analysis 8, 141-148, 1988). For
    two budgets that is the secant method.
    """
    length, last = np.full((len(x), 1), _FIRST_LENGTH), None
    for _ in range(_MOST_BALANCING):
        multipliers, excess = objective.multipliers, objective.spent(x, w / w.sum(1)[:, None]) - 1
        over = excess.max(1, keepdims=True) > (cold or _OVERSPENT)
        if not over.any():
            break
        moving = over & ((multipliers > 0) | (excess > 0))
        slope = moving * (
            excess - (moving * excess).sum(1)[:, None] / moving.sum(1)[:, None].clip(1)
        )
        if last is not None:
            step, turn = multipliers - last[0], last[1] - slope
            secant = np.square(step).sum(1)[:, None] / (step * turn).sum(1)[:, None]
            length = np.where((secant > 0) & (secant < np.inf), secant, length)
        runs, last = w / objective.prices(x), (multipliers, slope)
        moved = (multipliers + length * slope).clip(0)
        objective.multipliers = moved / moved.sum(1, keepdims=True)
        w = runs * objective.prices(x)
        w /= w.sum(1, keepdims=True)
        x, w, tangent = _polished(objective, x, w, hot=hot, cold=cold)
    return x, w, tangent


def solve_many(
    on_region: ModelOnRegion,
    criterion: PreparedCriterion,
    theta: Array,
    neighbours: list[Optimum],
    width: float,
    grids: Sequence[Grid],
) -> list[Optimum]:
    """The search loop in brief, on a batch; what resists it gets the whole search.

    The `grids` cover the region, one for each cell in which the costs have no jump.
    """
    on_region = on_region.afresh()  # as in a worker
    optima = [replace(neighbour, low=-np.inf, high=np.inf) for neighbour in neighbours]
    x, w = padded([(optimum.x, optimum.w) for optimum in optima])
    objective = local_objective(on_region, criterion, theta, optima)
    width += 20 * min(objective.noise, _MOST_NOISE)
    rows, gaps, stalls = np.arange(len(theta)), np.full(len(theta), np.inf), np.zeros(len(theta))
    cold = 0.01 * width if width > 1e-3 else None
    for attempt in range(_MOST_ATTEMPTS):
        x, w, tangent = polished_for(objective, x, w, HOT, cold)
        low, peaks = _lower(objective, tangent, x, grids)
        high = upper_end(objective, x, w, cold)
        for place, (points, shares, lo, hi) in enumerate(zip(x, w, low, high, strict=True)):
            optimum = optima[rows[place]]
            optimum.low = max(optimum.low, lo)
            if hi < optimum.high:
                optimum.x, optimum.w, optimum.high = points[shares > 0], shares[shares > 0], hi
                if isinstance(objective, PerCostObjective):
                    optimum.multipliers = objective.multipliers[place]
        before, gaps = gaps, np.array([optima[row].high - optima[row].low for row in rows])
        stalls = np.where(gaps > _PROGRESS * before, stalls + 1, 0)
        hopeful = (stalls < _PATIENCE) & (low > tangent.value - _HOPELESS)
        going = np.flatnonzero(~(gaps < width) & hopeful)
        rows, gaps, stalls = rows[going], gaps[going], stalls[going]
        if not len(rows) or attempt == _MOST_ATTEMPTS - 1:
            break
        earlier, unfinished = objective, [optima[row] for row in rows]
        objective = local_objective(on_region, criterion, theta[rows], unfinished)
        objective.function.adopt(earlier.function, going)
        x, w = _reweigh(objective, x[going], w[going], peaks[going], unfinished, width, grids)
    for place, optimum in enumerate(optima):
        if not optimum.high - optimum.low < width:
            start = optimum if optimum.high < np.inf else None
            optima[place] = solve_one(on_region, criterion, theta[place], width, start)
    return optima


def upper_end(objective: ScenarioObjective, x: Array, w: Array, share: float | None) -> Array:
    """Each design's log loss, or its mix's with a `share` of the reference design if that is less.

    Polish leaves a singular design a hair from its place. That adds a faint direction which must be
    estimated too, and can raise the loss many times over. The mix estimates it at next to no cost.
    """
    if isinstance(objective, PerCostObjective):
        w = w / objective.spent(x, w).max(1, keepdims=True)
    log_loss, share = objective.log_loss(x, w), share or _LEAST_SHARE
    if not objective.singular:
        return log_loss
    ridge = share / objective.on_region.all_runs  # new runs may be few beside those in hand
    return np.minimum(log_loss, objective.rank(objective.factors(x), w, ridge, search=True) + share)


def _lower(
    objective: ScenarioObjective, tangent: Tangent, x: Array, grids: Sequence[Grid]
) -> tuple[Array, Array]:
    """Each design's lower bound, and the peaks of its sensitivity function."""
    whitened = objective.whitened
    on_region, theta = whitened.on_region, whitened.theta[:, 0]
    sides = (whitened.scaled @ tangent.root)[:, 0]

    def sensitivity(points: Array, owners: Index) -> Array:
        found = squared_images(on_region, points, theta[owners], sides[owners])
        if isinstance(objective, PerCostObjective):
            found = found / objective.prices(points, owners)
        return found + tangent.constant[owners, None]

    count = (2 if on_region.grid.dense else 4) * whitened.size
    noise = whitened.rounding
    if len(grids) == 1:
        points, heights = peaks_of_each(sensitivity, len(x), grids[0], count, x, noise)
    else:
        points, heights = _peaks_in_cells(sensitivity, grids, count, x, noise)
    points = np.where((heights > -np.inf)[..., None], points, points[:, :1])
    useful = max(1, int((heights > _PROMISING).sum(1).max()))
    low = lowest_log_loss(tangent.floor, heights[:, 0], whitened.noise)
    if len(on_region.space.axes):  # meshes too coarse to show the support here could hide a peak
        seen = np.max([sensitivity(grid.points, np.arange(len(x))).max(1) for grid in grids], 0)
        low = np.where(seen > (_SHOWN_IF_DENSE if on_region.grid.dense else _SHOWN), low, -np.inf)
    return low, points[:, :useful]


def _peaks_in_cells(
    function: Callable[[Array, Index], Array],
    grids: Sequence[Grid],
    count: int,
    x: Array,
    noise: float,
) -> tuple[Array, Array]:
    """The peaks of each design's function, the highest first. No climb leaves its cell."""
    found = []
    for grid in grids:
        seeds = np.where(grid.space.holds(x)[..., None], x, grid.points[0])
        points, heights = peaks_of_each(function, len(x), grid, count, seeds, noise)
        found.append((grid.space.settled(np.concatenate(points)).reshape(points.shape), heights))
    points, heights = (np.hstack(part) for part in zip(*found, strict=True))
    order = np.argsort(-heights, axis=1, kind="stable")
    return np.take_along_axis(points, order[..., None], 1), np.take_along_axis(heights, order, 1)


def _reweigh(
    objective: ScenarioObjective,
    x: Array,
    w: Array,
    peaks: Array,
    optima: list[Optimum],
    width: float,
    grids: Sequence[Grid],
) -> tuple[Array, Array]:
    """Solve for the weights. Degenerate `optima` get the new lower bounds and pools."""
    on_region, degenerate = objective.on_region, objective.degenerate
    lasting = np.hstack([x, peaks, _stacked([optimum.pool for optimum in optima])])
    beside = [flanks(on_region, x, 0.1 * np.sqrt(width))] if degenerate else []
    points = np.hstack([lasting, *beside])
    w = np.hstack([w, np.zeros((len(w), points.shape[1] - w.shape[1]))])
    if not objective.degenerate:  # most climbs end at a point of the design, or at one another's
        rows = [distinct(on_region.grid, each, _SAME_POINT) for each in points]
        points, w = padded([(p[r], s[r]) for p, s, r in zip(points, w, rows, strict=True)])
    factors = objective.factors(points)
    w, tangent = optimize_weights(objective, factors, w, 0.1, 0.03 * width, SearchContext())
    kept = significant(objective, tangent, factors, w)
    designs = zip(points, w, kept, factors, strict=True)
    x, w = padded([merge(on_region, p[k], s[k], RADIUS / 2, f[:, k]) for p, s, k, f in designs])
    # Where an optimum is not unique the weights spread, and the largest design slows the batch.
    partly_seen = objective.singular and not objective.nonsmooth
    sides = list(tangent.root) if partly_seen else [None] * len(x)
    merged = zip(x, w, w > 0, objective.factors(x), sides, strict=True)
    x, w = padded([thin(p[k], s[k], f[:, k], side) for p, s, k, f, side in merged])
    if degenerate:
        low, more = _lower(objective, tangent, x, grids)
        lasting = np.hstack([more, lasting])
        heights = tangent.sensitivity(objective.factors(lasting))
        for optimum, lo, some, tops in zip(optima, low, lasting, heights, strict=True):
            optimum.low, optimum.pool = max(optimum.low, lo), _pool(objective, some, tops)
    return x, w
