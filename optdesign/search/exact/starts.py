"""The designs from which an exact search starts."""

from __future__ import annotations

import numpy as np

from optdesign._util.apportion import apportion
from optdesign._util.arrays import Array
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.approximate.polish import polish
from optdesign.search.exact.exchange import Pool
from optdesign.search.exact.rules import Rules, Runs, TooManyRuns
from optdesign.search.solver import Solver
from optdesign.search.support import DRAFT, on_few_points
from optdesign.search.swarms.particles import PARTICLES, breed
from optdesign.swarm.options import Method

MOST_POINTS = 1500
"""The most distinct points that restrictions may call for."""

_BRED = 4  # designs that are taken from a swarm


def rounded(x: Array, w: Array, n: int) -> Runs:
    """Efficient rounding; with fewer runs than points, one run at each of the heaviest."""
    if n >= len(w):
        return Runs.of(x, apportion(w, n).astype(float))
    return Runs.of(x[np.argsort(-w, kind="stable")[:n]], np.ones(n))


def require_room(solver: Solver, rules: Rules, n: int) -> None:
    """Refuse at once a size that calls for more distinct points than the search can handle."""
    if n / rules.cap > MOST_POINTS:
        space = solver.on_region.space
        spans = (space.high - space.low)[rules.axes] / rules.gaps * (1 + 1e-9)
        places = np.prod(np.floor(spans) + 1) if len(spans) and rules.asked else np.inf
        places = min(places, MOST_POINTS, np.inf if len(space.axes) else space.combinations)
        raise _too_many(solver, n, int(rules.cap * places))


def from_optimum(solver: Solver, rules: Rules, points: Array, n: int) -> list[Runs]:
    """The rounded optimum, on few points if need be; failing that, runs packed onto `points`."""
    optimum = solver.optimum()
    shares = [(optimum.x, optimum.w)]
    if rules.support is not None:
        shares = on_few_points(solver, rules.support) or shares
    if designs := [design for x, w in shares if rules.allow(design := rounded(x, w, n))]:
        return designs
    pool = Pool(solver.sketch(), rules, points, n)
    keys = pool.points[:, rules.axes] if len(rules.axes) else pool.points
    from_one_end = -np.argsort(np.lexsort(keys.T)).astype(float)  # this fits the most runs
    empty = np.zeros((1, len(pool.points)))
    packed = [
        pool.fill(empty, order, None)[0] for order in (optimum.dual(pool.points), from_one_end)
    ]
    if (most := max(counts.sum() for counts in packed)) < n:
        raise _too_many(solver, n, int(most))
    return [pool.runs(counts) for counts in packed if counts.sum() == n]


def from_a_swarm(solver: Solver, swarm: Method, starts: list[Runs]) -> list[Runs]:
    """The best designs of a swarm whose particles have their runs moved by Newton's method."""
    on_region, sketch, context = solver.on_region, solver.sketch(), solver.context
    n = int(starts[0].counts.sum())
    found: dict[float, Array] = {}

    def polished(x: Array) -> tuple[Array, Array]:
        w = np.full(x.shape[:2], 1 / n)
        x = polish(sketch, x, w, context, frozen=True, **DRAFT)[0]
        values = sketch.rank(sketch.factors(x), w, EXCHANGE_RIDGE)
        found.update(zip(values.round(6).tolist(), x, strict=True))
        return x, values

    points = on_region.grid.points
    first = points[context.rng.integers(len(points), size=(swarm.size or PARTICLES, n))]
    first[0] = starts[0].rows
    with context.interruptible():
        breed(on_region, polished, first, swarm, context)
    return [Runs.of(found[value], np.ones(n)) for value in sorted(found)[:_BRED]]


def _too_many(solver: Solver, n: int, most: int) -> TooManyRuns:
    least = solver.working_set.objective.fewest_points()
    return TooManyRuns(
        f"n={n} runs do not fit under max_replicates and spacing. The largest n that works is "
        f"{most}, and the smallest is at least {least}. Ask for fewer runs, allow more replicates "
        "or a smaller spacing, or widen the region."
    )
