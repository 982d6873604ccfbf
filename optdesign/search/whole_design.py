"""Swarms in which each particle is a whole design, as in the published algorithms."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from optdesign.arrays import Array, Index
from optdesign.errors import InputError, nearest
from optdesign.information.objective import Objective
from optdesign.region.atlas import Atlas
from optdesign.search.nested import OUTER, nested_levels
from optdesign.search.plan import Plan, WorstPlan
from optdesign.search.polish import polish
from optdesign.search.tidy import merge, tidy
from optdesign.swarm import METHODS
from optdesign.swarm.loop import minimize_batch, resolve

Fitness = Callable[[Array, Array], Array]
"""From designs x (b, n, k) and w (b, n) to their levels (b,)."""

_RIDGE = 1e-13
_PER_VARIABLE = 5000  # evaluations: the stopping rule of Zhang, Wong and Tan
_NESTED_EVALUATIONS = 5550  # the 100 iterations of Li and Coster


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


def usual_support(plan: Plan) -> int:
    """A support size with some room to spare: 20 for the 16 parameters of Zhang, Wong and Tan."""
    size = plan.goal.objective.scene.frame.size
    return size + max(1, size // 4) + 2 * (len(plan.setting.anchors) > 1)


def fitness_of(objective: Objective) -> Fitness:
    """The level on the scenarios of an objective."""

    def fitness(x: Array, w: Array) -> Array:
        root = objective.inverse_root(objective.scene.frame.factors(x), w, _RIDGE)
        return objective.blend.exact(objective.scene.target.level(root))

    return fitness


class DesignSwarm:
    """Decodes particles of the unit cube into designs, and remembers the best of each swarm.

    Parameters
    ----------
    points
        The points in a design.
    runs
        If given, weights are whole runs; and if it equals `points`, they are not searched.
    """

    def __init__(self, plan: Plan, points: int, runs: int | None = None) -> None:
        self._plan, self._points, self._runs = plan, points, runs
        self._atlas = Atlas(plan.setting.space)
        self._coordinates = points * len(plan.setting.space.names)
        self.variables = self._coordinates + points * (runs != points)

    def decode(self, u: Array) -> tuple[Array, Array]:
        """Designs x (b, n, k) and w (b, n); a point that cannot reach the region gets no weight."""
        setting = self._plan.setting
        x = self._atlas.place(u[:, : self._coordinates].reshape(len(u), self._points, -1))
        w = u[:, self._coordinates :] if self._runs != self._points else np.ones(x.shape[:2])
        if setting.space.is_cut:
            x = setting.space.project(x)
            inside = setting.space.feasible(x)
            x, w = np.where(inside[..., None], x, setting.start[0]), w * inside
        w = np.where(w.any(1, keepdims=True), w, 1)
        w = w / w.sum(1, keepdims=True)
        if self._runs is not None:
            w = np.diff(np.round(np.cumsum(w, 1) * self._runs), prepend=0) / self._runs
        return x, w

    def run(
        self,
        fitness: Fitness,
        method: Any,
        evaluations: int,
        swarms: int = 1,
        size: int | None = None,
    ) -> tuple[Array, Array]:
        """Return the best design of each swarm, also when the search is stopped."""
        run = self._plan.run
        best, levels = run.rng.random((swarms, self.variables)), np.full(swarms, np.inf)
        calls = 0

        def evaluate(u: Array, which: Index) -> Array:
            nonlocal calls
            values = fitness(*self.decode(u.reshape(-1, self.variables))).reshape(u.shape[:2])
            values = np.where(values == values, values, np.inf)
            better = values.min(1) < levels[which]
            best[which[better]] = u[better, values.argmin(1)[better]]
            levels[which[better]] = values.min(1)[better]
            if swarms == 1 and better[0] and calls >= 10:
                run.record("swarm", float(levels[0]), self._points)
                calls = 0
            calls += 1
            run.tick()
            return values

        with run.interruptible():
            minimize_batch(
                evaluate, np.zeros(self.variables), np.ones(self.variables), method=method,
                swarms=swarms, rng=run.rng, max_evaluations=evaluations, size=size,
            )  # fmt: skip
        return self.decode(best)

    def published(self, method: Any, penalty: Fitness | None = None) -> tuple[Array, Array]:
        """Run a method with its paper's budget; inner swarms search a box of parameters."""
        plan = self._plan
        method = OUTER if isinstance(method, str) and method == "nested-pso" else method
        plain = fitness_of(plan.goal.objective)
        nested = isinstance(plan, WorstPlan) and not (plan.goal.whole and plan.convex)

        def fitness(x: Array, w: Array) -> Array:
            levels = (
                nested_levels(plan, x, w) if nested and isinstance(plan, WorstPlan) else plain(x, w)
            )
            return levels if penalty is None else levels + penalty(x, w)

        x, w = self.run(
            fitness, method, _NESTED_EVALUATIONS if nested else _PER_VARIABLE * self.variables
        )
        return merge(plan.setting, x[w > 0], w[w > 0], 0.0)


def solve_by_swarm(
    plan: Plan, method: Any, support: int | None, polished: bool
) -> tuple[Array, Array, bool]:
    """Return an approximate design, and whether it is the plan's own optimum."""
    least = fewest_points(plan)
    if support is not None and support < least:
        raise InputError(
            f"{support} support point{'s' * (support > 1)} cannot estimate all that the criterion "
            f"asks for. The smallest support that can work is {least}."
        )
    x, w = DesignSwarm(plan, support or usual_support(plan)).published(method)
    plan.run.keep(x, w)
    if not polished or plan.run.stopped:
        return x, w, False
    best = plan.optimum((x, w))
    if support is None or len(best.w) <= support:
        return best.x, best.w, True
    with plan.run.interruptible():
        for _ in range(12):
            objective = plan.goal.objective
            points, weights, state = polish(objective, x[None], w[None], plan.run)
            x, w, state = tidy(objective, points[0], weights[0], state, plan.run)
            if plan.judge(x, w, thorough=False).level < state.value[0] + 1e-6:
                break
    return x, w, False


def fewest_points(plan: Plan) -> int:
    """A number of points below which the target cannot be estimated."""
    scene = plan.goal.objective.scene
    needs, frame = scene.target.needs, scene.frame
    rank = frame.size if needs is None else int(np.linalg.matrix_rank(needs, 1e-7).max())
    if frame.made is not None:
        rank -= int(np.linalg.matrix_rank(frame.made, rtol=1e-10).min())
    return max(1, -(-rank // len(plan.setting.model.responses)))
