"""The fitness of a whole design under a box of parameters, by inner swarms over Θ.

These are the inner loops of Li and Coster's Algorithms 2 and 3 (Mathematics 10, 2310, 2022). Each
design has its own swarm, and all swarms advance together. There are two departures. The corners
of the box are always examined, or else the outer swarm breeds designs that fail unseen in a corner.
For regret, the innermost swarm over designs gives way to the nearest known local optimum.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.objective.scenarios import objective_at
from optdesign.search.context import SearchContext
from optdesign.search.uncertain.worst_case import WorstCaseSet
from optdesign.swarm import ImprovedPSO
from optdesign.swarm.loop import minimize_batch

_INNER = ImprovedPSO(iterations=20, patience=3)
_RIDGE = 1e-13  # keeps the loss of a singular design finite
_MOST_LISTED = 200  # a table this short needs no swarm


def extreme_log_losses(
    working_set: WorstCaseSet, context: SearchContext, x: Array, w: Array, sign: int
) -> Array:
    """The worst log loss (b,) of designs `x (b, n, k)`, `w (b, n)`; the best if `sign` is −1."""
    on_region, criterion, domain = working_set.on_region, working_set.criterion, working_set.domain

    def excess(theta: Array, designs: Index) -> Array:
        """For θ (a, m, p), and the design of each of its rows."""
        context.tick()
        flat, owners = theta.reshape(-1, theta.shape[-1]), np.repeat(designs, theta.shape[1])
        objective = objective_at(on_region, criterion, flat[:, None], quick=True)
        log_losses = objective.rank(objective.factors(x[owners]), w[owners], _RIDGE)
        log_losses = log_losses - working_set.baseline.estimate(flat, polished=False)
        return log_losses.reshape(theta.shape[:2])

    working_set.baseline.bracket(working_set.grid.points)
    listed = working_set.grid.complete and len(working_set.grid.points) <= _MOST_LISTED
    known = working_set.grid.points if listed else working_set.theta
    seen = (sign * excess(np.broadcast_to(known, (len(x), *known.shape)), np.arange(len(x)))).max(1)
    if listed:
        return sign * seen
    axes = domain.axes if domain.table is None else np.arange(len(domain.names))

    def depth(u: Array, designs: Index) -> Array:
        whole = np.zeros((*u.shape[:2], len(domain.names)))
        whole[..., axes] = u
        return -sign * excess(working_set.grid.place(whole), designs)

    found = minimize_batch(
        depth, np.zeros(len(axes)), np.ones(len(axes)),
        method=_INNER, swarms=len(x), rng=context.rng, max_evaluations=None,
    )  # fmt: skip
    return sign * np.maximum(seen, -found.fun)
