"""The fitness of a whole design under a box of parameters, by inner swarms over Θ.

These are the inner loops of Li and Coster's Algorithms 2 and 3 (Mathematics 10, 2310, 2022). Each
design has its own swarm, and all swarms advance together. There are two departures. The corners
of the box are always examined, or else the outer swarm breeds designs that fail unseen in a corner.
For regret, the innermost swarm over designs gives way to the nearest known local optimum.
"""

from __future__ import annotations

import numpy as np

from optdesign.arrays import Array, Index
from optdesign.information.blend import ONE, mix
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.search.hurwicz import HurwiczPlan
from optdesign.search.plan import WorstPlan
from optdesign.swarm import ImprovedPSO
from optdesign.swarm.loop import minimize_batch

OUTER = ImprovedPSO(iterations=100, tolerance=0, relative_tolerance=0.002, patience=30)
_INNER = ImprovedPSO(iterations=20, patience=3)
_RIDGE = 1e-13


def nested_levels(plan: WorstPlan, x: Array, w: Array) -> Array:
    """The level (b,) of the designs `x (b, n, k)`, `w (b, n)`, as the inner swarms see it."""
    worst = _extreme(plan, x, w, 1)
    if not isinstance(plan, HurwiczPlan):
        return worst
    return mix(plan.mean, worst, _extreme(plan, x, w, -1))


def _extreme(plan: WorstPlan, x: Array, w: Array, sign: int) -> Array:
    goal, domain = plan.goal, plan.domain

    def excess(theta: Array, designs: Index) -> Array:
        """For θ (a, m, p), and the design of each of its rows."""
        plan.run.tick()
        flat, owners = theta.reshape(-1, theta.shape[-1]), np.repeat(designs, theta.shape[1])
        objective = Objective(Scene(plan.setting, plan.aim, flat[:, None], quick=True), ONE)
        levels = objective.rank(objective.scene.frame.factors(x[owners]), w[owners], _RIDGE)
        return (levels - goal.baseline.estimate(flat, polished=False)).reshape(theta.shape[:2])

    goal.baseline.bracket(goal.atlas.points)
    listed = goal.atlas.complete and len(goal.atlas.points) <= 200
    known = goal.atlas.points if listed else goal.theta
    seen = (sign * excess(np.broadcast_to(known, (len(x), *known.shape)), np.arange(len(x)))).max(1)
    if listed:
        return sign * seen
    axes = domain.axes if domain.table is None else np.arange(len(domain.names))

    def depth(u: Array, designs: Index) -> Array:
        whole = np.zeros((*u.shape[:2], len(domain.names)))
        whole[..., axes] = u
        return -sign * excess(goal.atlas.place(whole), designs)

    found = minimize_batch(
        depth, np.zeros(len(axes)), np.ones(len(axes)),
        method=_INNER, swarms=len(x), rng=plan.run.rng, max_evaluations=None,
    )  # fmt: skip
    return sign * np.maximum(seen, -found.fun)
