"""The designs from which an exact search starts."""

from __future__ import annotations

import numpy as np

from optdesign._util.apportion import apportion
from optdesign._util.arrays import Array
from optdesign.search.exact.allocated import rounded_within
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.rules import Rules, Runs, TooManyRuns
from optdesign.search.solver import Solver
from optdesign.search.support import on_few_points

MOST_POINTS = 1500
"""The most distinct points that restrictions may call for."""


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


def from_optimum(solver: Solver, admissible: Admissible, points: Array) -> list[Runs]:
    """The rounded optimum, on few points if need be; failing that, runs packed onto `points`."""
    optimum, rules, n = solver.optimum(), admissible.rules, admissible.runs
    shares = [(optimum.x, optimum.w)]
    if rules.support is not None:
        shares = on_few_points(solver, rules.support) or shares
    if admissible.allocation is not None:
        return rounded_within(solver, admissible, points, shares[0])
    if designs := [design for x, w in shares if rules.allow(design := rounded(x, w, n))]:
        return designs
    points = np.unique(points + 0.0, axis=0)
    packed = packings(rules, points, optimum.dual(points), n)
    if (most := max(design.counts.sum() for design in packed)) < n:
        raise _too_many(solver, n, int(most))
    return [design for design in packed if design.counts.sum() == n]


def packings(rules: Rules, points: Array, merits: Array, n: int) -> list[Runs]:
    """Up to n runs on distinct points: by their `merits`, and from one end, which fits the most."""
    from_one_end = np.lexsort((points[:, rules.axes] if rules.spaced else points).T)
    orders = np.argsort(-merits, kind="stable"), from_one_end
    return [_packed(rules, points[order], n) for order in orders]


def _packed(rules: Rules, points: Array, n: int) -> Runs:
    """Fill the points in turn, as far as the rules allow."""
    room = np.minimum(rules.room(points), n)
    for row in range(len(points) if rules.spaced else 0):
        if room[row] and room[:row].sum() < n:
            room[rules.clash(points[[row]], points)[0]] = 0
    room[np.flatnonzero(room)[rules.support or len(room) :]] = 0
    return Runs.of(points, np.diff(np.minimum(room.cumsum(), n), prepend=0))


def _too_many(solver: Solver, n: int, most: int) -> TooManyRuns:
    least = solver.working_set.objective.fewest_points()
    return TooManyRuns(
        f"n={n} runs do not fit under max_replicates and spacing. The largest n that works is "
        f"{most}, and the smallest is at least {least}. Ask for fewer runs, allow more replicates "
        "or a smaller spacing, or widen the region."
    )
