"""The one loop that advances every built-in optimizer, for many independent swarms at once."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from optdesign._util.arrays import Array, Mask
from optdesign.swarm.box import Box
from optdesign.swarm.external import run_guest
from optdesign.swarm.methods import MethodLike, resolve
from optdesign.swarm.options import Method
from optdesign.swarm.outcome import Batch, Ending, Objective, Watcher, evaluate, fittest
from optdesign.swarm.plugin import SciPyEvolution
from optdesign.swarm.state import Start


def minimize_batch(
    fun: Objective,
    low: ArrayLike,
    high: ArrayLike,
    *,
    method: MethodLike,
    swarms: int,
    rng: np.random.Generator,
    max_evaluations: int | None,
    size: int | None = None,
    watch: Watcher | None = None,
) -> Batch:
    """Run `swarms` independent searches of one box, each with its own budget and stopping rule.

    ``fun(x, which)`` gets the points (running swarms, points, variables) and the indices of
    those swarms, and returns a value for each point. It must leave `x` unchanged, and copy
    what it keeps. `size` overrides the method's number of particles. `watch` sees the start
    and every iteration.
    """
    optimizer, box = resolve(method), Box(low, high)
    if size is not None and isinstance(optimizer, Method | SciPyEvolution):
        optimizer = replace(optimizer, size=size)
    if isinstance(optimizer, Method):
        budget = max_evaluations or optimizer._default_budget(box.dimension)
        return _advance(fun, box, optimizer, swarms, rng, budget, watch)
    budget = max_evaluations or math.inf
    return run_guest(
        fun, box, optimizer, swarms=swarms, rng=rng, budget=budget, size=size, watch=watch
    )


def _advance(
    fun: Objective,
    box: Box,
    method: Method,
    count: int,
    rng: np.random.Generator,
    budget: float,
    watch: Watcher | None,
) -> Batch:
    size = method.size or method._default_size(box.dimension)
    batch = Batch.blank(count, size, box.dimension)
    if not count:
        return batch
    which = np.arange(count)
    x = box.sample(rng, count, size)
    nfev = int(min(size, budget))
    swarms = method._launch(Start(box, rng, x, evaluate(fun, x, which, budget), budget - nfev))
    converged: Mask | None = None
    leftovers: tuple[Array, Array] | None = None

    def retire(done: Mask | slice, ending: Ending) -> None:
        positions, values = swarms.memory()
        if leftovers is not None:
            positions, values = fittest((positions, values), *leftovers)
        slots = which[done]
        batch.x[slots], batch.fun[slots] = swarms.best_x[done], swarms.best_value[done]
        batch.positions[slots], batch.values[slots] = positions[done], values[done]
        batch.nfev[slots], batch.nit[slots], batch.ending[slots] = nfev, swarms.iteration, ending

    while True:
        if watch and watch(
            swarms.iteration, nfev, swarms.best_x[0], swarms.best_value[0], swarms.x[0]
        ):
            ending = Ending.CALLBACK
            break
        if converged is not None and np.count_nonzero(converged):
            retire(converged, Ending.CONVERGED)
            which = which[~converged]
            if not which.size:
                return batch
            swarms.keep(~converged)
        if nfev >= budget or swarms.iteration == method.iterations:
            ending = Ending.EVALUATIONS if nfev >= budget else Ending.ITERATIONS
            break

        trials = swarms.propose()
        values = evaluate(fun, trials, which, budget - nfev)
        swarms.note_best(trials, values)
        swarms.iteration += 1
        nfev += trials.shape[1]
        if nfev > budget:
            # The rules need a value for every trial, so a cut iteration bypasses them.
            nfev, converged, leftovers = int(budget), None, (trials, values)
        else:
            swarms.accept(trials, values)
            converged = swarms.converged()
    retire(slice(None), ending)
    return batch
