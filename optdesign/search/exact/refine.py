"""Taking good designs off the pool: to neighbouring levels, and through the continuous region."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.region.neighbours import neighbours
from optdesign.search.approximate.local_problems import padded
from optdesign.search.approximate.merge import merge
from optdesign.search.approximate.polish import polish
from optdesign.search.context import SearchContext
from optdesign.search.exact.exchange import Pool
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.exact.spaced import polish_spaced

_MOST_SPLIT = 60  # up to this many runs, each may leave its replicates
INESTIMABLE = 1e6
"""Added to the ridged log loss of such a design, to sort it last; half of it is never reached."""
_TIED = 1e-9  # log losses this close belong to one design
_PER_POINT = 2e-10  # so that of tied designs the one with the fewest points comes first
_MOST_NEIGHBOURS = 2500  # in one pool
_SHAKE = 2e-3  # parts replicates before the polish, in local lengths
_REJOINED = 2e-3  # runs that end this close are replicates again
_COINCIDENT = 1e-6  # the same after the second polish


def ranked(objective: Objective, designs: Sequence[Runs]) -> tuple[list[Runs], Array]:
    """Sort designs by their quick log loss, keeping the simplest of those that tie."""
    x, w = padded([(design.x, design.w) for design in designs])
    factors = objective.factors(x)
    log_losses = objective.quick_log_loss(factors, w)
    if (lost := ~np.isfinite(log_losses)).any():  # sort these too, by how nearly they estimate
        log_losses[lost] = INESTIMABLE + objective.rank(factors[lost], w[lost], EXCHANGE_RIDGE)
    order = np.argsort(log_losses + _PER_POINT * (w > 0).sum(1), kind="stable")
    order = order[np.abs(np.diff(log_losses[order], prepend=-np.inf)) > _TIED]
    return [designs[row] for row in order], log_losses[order]


def refine(
    objective: Objective, rules: Rules, designs: Sequence[Runs], context: SearchContext
) -> list[Runs]:
    """Improve each design locally; the results come with the originals, the best first."""
    on_region = objective.on_region
    found = list(designs)
    if len(on_region.space.axes) and rules.spaced:
        found += [polish_spaced(objective, rules, design, context) for design in designs[:6]]
    elif len(on_region.space.axes):
        found += _moved(objective, rules, designs, context)
    if len(on_region.space.names) > 1 or not len(on_region.space.axes) or rules.support:
        leaders = ranked(objective, found)[0][: 3 if len(on_region.space.axes) else len(designs)]
        stepped = [_stepped(objective, rules, design, context) for design in leaders]
        changed = [new for new, old in zip(stepped, leaders, strict=True) if new is not old]
        found += changed
        if changed and len(on_region.space.axes) and not rules.spaced:
            found += _moved(objective, rules, changed, context)
    return ranked(objective, found)[0]


def _stepped(objective: Objective, rules: Rules, design: Runs, context: SearchContext) -> Runs:
    """Exchange runs with their neighbours until none is better."""
    on_region, n = objective.on_region, int(design.counts.sum())
    for _ in range(1 if len(on_region.space.axes) else 20):
        near = neighbours(on_region.grid, design.x)
        if len(near) > _MOST_NEIGHBOURS:
            near = np.unique(near, axis=0)
            near = near[context.rng.permutation(len(near))[:_MOST_NEIGHBOURS]]
        pool = Pool(objective, rules, np.vstack([design.x, near]), n)
        before = pool.counts([design])
        after = pool.exchange(before, context)[0]
        if (after == before).all():
            break
        design = pool.runs(after[0])
    return design


def _moved(
    objective: Objective, rules: Rules, designs: Sequence[Runs], context: SearchContext
) -> list[Runs]:
    """Polish with replicates free to part, then join the runs that met again and polish those."""
    on_region, n = objective.on_region, designs[0].counts.sum()
    space = on_region.space
    if n <= _MOST_SPLIT and rules.support is None:
        x = np.array([design.rows for design in designs])
        shaken = x.copy()
        part = x[..., space.axes]
        inside = (part > space.low[space.axes]) & (part < space.high[space.axes])
        shaken[..., space.axes] += (
            _SHAKE * inside * on_region.grid.scale(x) * context.rng.normal(size=part.shape)
        )
        shaken = space.project(shaken)
        x = np.where(space.feasible(shaken)[..., None], shaken, x)
        x, w, _ = polish(objective, x, np.full(x.shape[:2], 1 / n), context, frozen=True, steps=20)
        designs = [
            Runs.of(*merge(on_region, points, np.ones(len(points)), _REJOINED)) for points in x
        ]
    x, w = padded([(design.x, design.w) for design in designs])
    x = polish(objective, x, w, context, frozen=True)[0]
    counts = (w * n).round()
    return [
        Runs.of(*merge(on_region, points[runs > 0], runs[runs > 0], _COINCIDENT))
        for points, runs in zip(x, counts, strict=True)
    ]
