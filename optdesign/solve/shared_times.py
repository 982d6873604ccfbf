"""A design of subjects or batches in which all the groups have the same times.

That is no convex problem. The search alternates between the best times for some groups, a peak over
all schedules, and the best groups for those times, an ordinary problem on the covariates.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, sums
from optdesign.design import Design
from optdesign.errors import InputError, NotEstimable
from optdesign.region.build import build_space
from optdesign.region.grid import Grid
from optdesign.region.peaks import PeakFinder
from optdesign.search.several.models import SeveralSolver
from optdesign.search.solver import Solver
from optdesign.solve.compiled import CompiledProblem
from optdesign.solve.models import Models
from optdesign.solve.several import Several
from optdesign.solve.subjects import SubjectSpace

_STARTS, _GRID = 12, 700  # climbs and points of the grid, in one search for the times
_MOST_TURNS = 12  # of the alternation
_LEAST_GAIN = 1e-7  # a turn that gains less log loss, or ends this near the optimum, is the last
_AT_ONCE = 4000  # subjects whose information is held in memory


class _AtFixedTimes(SubjectSpace):
    """Predictions and target doses still range over all the times of the user's region."""

    keeps_criterion = True


def with_shared_times(
    compiled: CompiledProblem, solver: Solver, best_groups: Callable[[CompiledProblem], Design]
) -> Design:
    """`best_groups` solves a problem whose times are fixed."""
    assert isinstance(compiled.units, SubjectSpace)
    schedules, on_region, optimum = compiled.units.schedules, solver.on_region, solver.optimum()
    first = next(iter(compiled.each_model().values())).models.single.model
    names = schedules.names[: compiled.units.shared_times]
    space = build_space(schedules.flat_region(times_alone=True), names, {}, "the region")
    space = schedules.marked(space)
    grid = Grid(space, [on_region.grid.meshes[axis] for axis in space.axes], _GRID)
    finder = PeakFinder(grid, solver.context.rng, _STARTS, adapted=False, costly=True)

    def at(times: Array, x: Array) -> Array:
        designs = np.repeat(x[None], len(times), axis=0)
        designs[..., : len(names)] = times[:, None]
        return designs

    def amounts(designs: Array, w: Array) -> Array:
        """At other times a constraint may rule out some groups, and a budget buy other numbers."""
        w, allocation = w * on_region.space.feasible(designs), compiled.feasible.allocation
        if allocation is None or not allocation.budgets:
            return w
        costs = allocation.costs(np.concatenate(designs)).reshape(*w.shape, -1)
        return w / np.einsum("bn,bnj->bj", w, costs).max(1, keepdims=True).clip(1e-300)

    def best_times(x: Array, w: Array) -> Array:
        seeds = x[:, : len(names)]
        objective = solver.working_set.objective
        # Groups that differed only in their times are now one.
        x, same = np.unique(at(x[:1, : len(names)], x)[0], axis=0, return_inverse=True)
        w = sums(same.ravel(), w)

        def efficiency(times: Array) -> Array:
            flat, found = times.reshape(-1, len(names)), []
            for some in np.array_split(flat, 1 + len(flat) * len(x) // _AT_ONCE):
                found.append(objective.log_loss(designs := at(some, x), amounts(designs, w)))
            return np.exp(optimum.log_loss - np.concatenate(found)).reshape(times.shape[:-1])

        seeds = seeds[np.argsort(-efficiency(seeds), kind="stable")]
        with clock.until(clock.share_of_limit(1)):
            seeds = finder.peaks(efficiency, seeds, objective.noise, True)[0]
        return space.settled(seeds[:1])

    models = _with_optima(compiled.models, solver)
    x, w, least, best = optimum.x, optimum.w, np.inf, None
    for _ in range(_MOST_TURNS):
        times = best_times(x, w)
        cell = schedules.gathered(on_region.space.decode(at(times, x)[0]))[schedules.time][0]
        fixed = _AtFixedTimes.sampled(schedules.at(cell), first, compiled.existing)
        try:
            design = best_groups(replace(compiled, units=fixed, models=models))
        except NotEstimable as error:
            raise InputError(f"With the same times for all: {error}") from None
        x, w, _ = compiled.encode(design)
        w = compiled.amounts(x, w, design)
        before, log_loss = least, solver.assess(x, w, thorough=False).log_loss
        if best is None or log_loss < least:
            best, least = design, log_loss
        solver.context.record("shared times", least, len(w))
        gained, may_gain = least < before - _LEAST_GAIN, least > optimum.log_loss + _LEAST_GAIN
        if not (gained and may_gain) or solver.context.expired():
            break
    assert best is not None
    return best


def _with_optima(models: Models, solver: Solver) -> Models:
    """The same, with efficiencies that are against all schedules even once the times are fixed."""
    if not (isinstance(models, Several) and isinstance(solver, SeveralSolver)):
        return replace(models, criterion=replace(models.criterion, wider=solver.on_region))
    members, names = dict(models.members), list(models.members)
    for place, own in zip(models.criterion.places, solver.members, strict=True):
        members[names[place]] = _with_optima(members[names[place]], own)
    blend = replace(models.criterion, optima=solver.optima)
    return replace(models, criterion=blend, members=members)
