"""Taking good designs off their lattice: to neighbouring levels, and through the intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.information.arrangement import weights_of
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.approximate.local_problems import padded
from optdesign.search.approximate.merge import merge
from optdesign.search.approximate.polish import polish
from optdesign.search.context import SearchContext
from optdesign.search.exact.constrained import can_polish, polish_within
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.annealing import Exchange
from optdesign.search.exchange.building import around
from optdesign.search.exchange.losses import LatticeLosses
from optdesign.search.exchange.rules import Rules, Runs

INESTIMABLE = 1e6
"""Added to the ridged log loss of such a design, to sort it last; half of it is never reached."""
_TIED = 1e-9  # log losses this close belong to one design
_PER_POINT = 2e-10  # so that of tied designs the one with the fewest points comes first
_MOST_FOR_NEWTON = 60  # coordinates of a design; beyond, quasi-Newton steps are cheaper
_LEADERS = 3  # designs that are refined one at a time
_STEPS = 0.15 * 0.3 ** np.arange(9)  # in unit coordinates; the last leaves 1e-9 of the log loss
_MOST_DESCENTS = 30  # each changes one factor of a run; more gained nothing in the benchmarks
_MOST_SPLIT = 60  # up to this many runs, each may leave its replicates
_SHAKE = 2e-3  # parts replicates before the polish, in local lengths
_REJOINED = 2e-3  # runs that end this close are replicates again
_COINCIDENT = 1e-6  # the same after the second polish


def ranked(objective: Objective, admissible: Admissible, designs: Sequence[Runs]) -> list[Runs]:
    """Sort designs by their quick log loss, keeping the simplest of those that tie."""
    keys = quick_log_losses(objective, admissible, designs)
    order = np.argsort(keys + _PER_POINT * np.array([len(d.x) for d in designs]), kind="stable")
    return [designs[row] for row in order[np.abs(np.diff(keys[order], prepend=-np.inf)) > _TIED]]


def quick_log_losses(
    objective: Objective, admissible: Admissible, designs: Sequence[Runs]
) -> Array:
    """Those of designs that cannot estimate the target tell how nearly they do."""
    if not designs:
        return np.empty(0)
    x, w = padded([(design.x, design.counts) for design in designs])
    w = w if admissible.has_budget else w / w.sum(1, keepdims=True)
    weights = w if admissible.layout.exchangeable else weights_of(admissible.layout, x)
    log_losses = objective.quick_log_loss(factors := objective.factors(x), weights)
    if (lost := ~np.isfinite(log_losses)).any():
        log_losses[lost] = INESTIMABLE + objective.rank(factors, weights, EXCHANGE_RIDGE)[lost]
    return log_losses


def refine(
    objective: Objective, admissible: Admissible, designs: Sequence[Runs], context: SearchContext
) -> list[Runs]:
    """Improve each design locally; the results come with the originals, the best first."""
    space, rules, first = objective.on_region.space, admissible.rules, designs[0]
    smooth = len(space.axes) > 0 and admissible.allocation is None
    size = len(first.x) * len(space.axes)
    newton = smooth and admissible.layout.exchangeable and not rules.spaced
    newton &= size <= _MOST_FOR_NEWTON or not can_polish(space, admissible, first) or space.is_cut
    smooth &= newton or can_polish(space, admissible, first)

    def with_polished(designs: list[Runs], some: Sequence[Runs]) -> list[Runs]:
        if newton and some:
            designs += _by_newton(objective, rules, some, context)
        elif smooth:
            designs += [polish_within(objective, admissible, each, context) for each in some]
        return ranked(objective, admissible, [each for each in designs if admissible.allows(each)])

    found = with_polished(list(designs), designs)
    leaders = found[: _LEADERS if len(space.axes) else None]
    moved = [descended(objective, admissible, each, not smooth, context) for each in leaders]
    moved = [new for new, old in zip(moved, leaders, strict=True) if new is not old]
    return with_polished(found + moved, moved) if moved else found


def descended(
    objective: Objective, admissible: Admissible, design: Runs, finely: bool, context: SearchContext
) -> Runs:
    """Exchange runs with their neighbours until none is better."""
    on_region, layout = objective.on_region, admissible.layout
    continuous = len(on_region.space.axes) > 0
    steps = _STEPS if finely or on_region.space.stepped else _STEPS[:1]
    whole = admissible.rules.support is not None or (finely and continuous)
    for _ in range(_MOST_DESCENTS if finely else 1):
        context.tick()
        x, lots = admissible.slots(design, whole)
        x, lots = x[made := ~np.isnan(x[:, 0])], lots[made]
        lattice = around(on_region, layout, x, steps)
        codes: Index = np.zeros((1, len(x), len(lattice.sizes)), dtype=np.intp)
        codes[..., 0] = np.arange(len(x))
        losses = LatticeLosses(objective, admissible, lattice, lots.sum())
        codes = Exchange(losses, context).improve(codes, lots[None], 0, 0)
        moved = admissible.design(on_region.space.settled(lattice.points(codes[0])), lots)
        if not (codes[..., 1:].any() and admissible.allows(moved)):
            break
        design = moved
    return design


def _by_newton(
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
        lengths = _SHAKE * inside * on_region.grid.scale(x)
        shaken[..., space.axes] += lengths * context.rng.normal(size=part.shape)
        shaken = space.project(shaken)
        x = np.where(space.feasible(shaken)[..., None], shaken, x)
        x, w, _ = polish(objective, x, np.full(x.shape[:2], 1 / n), context, frozen=True, steps=20)
        designs = [Runs.of(*merge(on_region, each, np.ones(len(each)), _REJOINED)) for each in x]
    x, w = padded([(design.x, design.w) for design in designs])
    x = polish(objective, x, w, context, frozen=True)[0]
    counts = (w * n).round()
    pairs = zip(x, counts, strict=True)
    return [Runs.of(*merge(on_region, p[c > 0], c[c > 0], _COINCIDENT)) for p, c in pairs]
