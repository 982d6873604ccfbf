"""Swarms in which each particle is a whole design, as in the published algorithms."""

from __future__ import annotations

from typing import Any

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Index, sums
from optdesign.errors import InputError, nearest
from optdesign.information.arrangement import weights_of
from optdesign.region.grid import Grid
from optdesign.search.approximate.merge import merge
from optdesign.search.solver import Fitness, Solver
from optdesign.search.swarms.within_rules import penalty_of
from optdesign.structure.base import Structure
from optdesign.swarm import METHODS, ImprovedPSO
from optdesign.swarm.loop import minimize_batch
from optdesign.swarm.methods import resolve

# The outer swarm of "nested-pso", which stops once 30 iterations gain less than 0.2%.
_OUTER = ImprovedPSO(iterations=100, tolerance=0, relative_tolerance=0.002, patience=30)
_RIDGE = 1e-13  # keeps the loss of a singular design finite
_PER_VARIABLE = 5000  # evaluations: the stopping rule of Zhang, Wong and Tan
_NESTED_EVALUATIONS = 5550  # the 100 iterations of Li and Coster
_RECORDED_EVERY = 10  # iterations at the most often, so that the history stays short


def is_automatic(method: Any) -> bool:
    """Whether `method` asks for the default search; any other value must be an optimizer."""
    if not isinstance(method, str):
        resolve(method)
    elif method not in (names := ["auto", "nested-pso", *METHODS]):
        raise InputError(
            f"There is no method {method!r}.{nearest(method, names)} "
            f"The methods are {', '.join(names)}."
        )
    return isinstance(method, str) and method == "auto"


def usual_support(solver: Solver) -> int:
    """A support size with some room to spare: 20 for the 16 parameters of Zhang, Wong and Tan."""
    size = solver.working_set.objective.size
    points = size + max(1, size // 4) + 2 * (len(solver.on_region.anchors) > 1)
    if (rules := solver.restrictions) is None:
        return points
    if (caps := rules.allocation.caps) is not None:  # each of these points may be full
        points += int((np.sort(caps.limits)[::-1].cumsum() < 1).sum())
    return points + len(rules.listed)


class DesignSwarm:
    """Decodes particles of the unit cube into designs, and remembers the best of each swarm.

    Parameters
    ----------
    points
        The points in a design.
    runs
        If given, weights are whole runs; and if it equals `points`, they are not searched.
    whole
        Whether the runs that a budget buys are rounded down.
    layout
        If given, each point is one of its runs.
    """

    def __init__(
        self,
        solver: Solver,
        points: int,
        runs: int | None = None,
        whole: bool = False,
        layout: Structure | None = None,
    ) -> None:
        self._layout = layout
        self._solver, self._points, self._runs, self._whole = solver, points, runs, whole
        self._grid = Grid(solver.on_region.space)
        self._coordinates = points * len(solver.on_region.space.names)
        self.variables = self._coordinates + points * (runs != points)

    def decode(self, u: Array) -> tuple[Array, Array]:
        """Designs x (b, n, k) and w (b, n); a point that cannot reach the region gets no weight."""
        on_region = self._solver.on_region
        x = self._grid.place(u[:, : self._coordinates].reshape(len(u), self._points, -1))
        w = u[:, self._coordinates :] if self._runs != self._points else np.ones(x.shape[:2])
        if on_region.space.is_cut:
            x = on_region.space.project(x)
            inside = on_region.space.feasible(x)
            x, w = np.where(inside[..., None], x, on_region.start[0]), w * inside
        if self._layout is not None:
            return self._layout.conforming(x), np.full(w.shape, 1 / self._points)
        w = np.where(w.any(1, keepdims=True), w, 1)
        w = w / w.sum(1, keepdims=True)
        if self._runs is not None:
            w = np.diff(np.round(np.cumsum(w, 1) * self._runs), prepend=0) / self._runs
        return x, self._amounts(x, w)

    def _amounts(self, x: Array, w: Array) -> Array:
        """The shares; under a budget, the numbers of runs."""
        rules = self._solver.restrictions
        if rules is None or not rules.allocation.budgets:
            return w
        if self._runs is not None:
            return (w * self._runs).round()
        costs = rules.allocation.costs(np.concatenate(x)).reshape(*w.shape, -1)
        amounts = w / np.einsum("bn,bnj->bj", w, costs).max(1, keepdims=True)
        amounts = np.minimum(amounts, rules.allocation.most_runs)
        return np.floor(amounts + SLACK) if self._whole else amounts

    def search(
        self,
        fitness: Fitness,
        method: Any,
        evaluations: int,
        swarms: int = 1,
        size: int | None = None,
    ) -> tuple[Array, Array]:
        """Return the best design of each swarm, also when the search is stopped."""
        context = self._solver.context
        best, log_losses = context.rng.random((swarms, self.variables)), np.full(swarms, np.inf)
        calls = 0

        def evaluate(u: Array, which: Index) -> Array:
            nonlocal calls
            values = fitness(*self.decode(u.reshape(-1, self.variables))).reshape(u.shape[:2])
            values = np.where(values == values, values, np.inf)
            better = values.min(1) < log_losses[which]
            best[which[better]] = u[better, values.argmin(1)[better]]
            log_losses[which[better]] = values.min(1)[better]
            if swarms == 1 and better[0] and calls >= _RECORDED_EVERY:
                context.record("swarm", float(log_losses[0]), self._points)
                calls = 0
            calls += 1
            context.tick()
            return values

        with context.interruptible():
            minimize_batch(
                evaluate, np.zeros(self.variables), np.ones(self.variables), method=method,
                swarms=swarms, rng=context.rng, max_evaluations=evaluations, size=size,
            )  # fmt: skip
        return self.decode(best)

    def published(self, method: Any, penalty: Fitness | None = None) -> tuple[Array, Array]:
        """Run a method with its paper's budget; inner swarms search a box of parameters."""
        solver = self._solver
        method = _OUTER if isinstance(method, str) and method == "nested-pso" else method
        objective, layout = solver.working_set.objective, self._layout
        nested = solver.inner_swarms() if layout is None else None

        def fitness(x: Array, w: Array) -> Array:
            if nested:
                log_losses = nested(x, w)
            else:
                weights = w if layout is None else weights_of(layout, x)
                log_losses = objective.rank(objective.factors(x), weights, _RIDGE, search=True)
            if solver.restrictions is not None:
                log_losses = log_losses + penalty_of(solver.restrictions, x, w)
            return log_losses if penalty is None else log_losses + penalty(x, w)

        evaluations = _NESTED_EVALUATIONS if nested else _PER_VARIABLE * self.variables
        x, w = self.search(fitness, method, evaluations)
        if layout is not None:
            return x[0], w[0]
        used = (w > 0) | ~w.any()  # a budget may have paid for no whole run
        if solver.restrictions is not None:  # points that a model cannot tell apart may differ
            x, same = np.unique(x[used], axis=0, return_inverse=True)
            return x, sums(same.ravel(), w[used])
        return merge(solver.on_region, x[used], w[used], 0.0)
