"""The rules on the runs of an exact design, as a set of allowed weights that holds them all."""

from __future__ import annotations

import numpy as np

from optdesign.certificate.allowed import AllowedWeights, Capped, Spaced
from optdesign.objective.base import Objective
from optdesign.search.exchange.rules import Rules

_FINER = 10  # the mesh on an interval has so many times the points of the grid
_MOST_STATES = 2e6  # of the dynamic program along a spaced factor
_MOST_NUMBERS = 3e6  # in the information factors of the points


def allowed_weights(objective: Objective, rules: Rules, n: int) -> AllowedWeights | None:
    """On a finite region or a single interval; None elsewhere, or where it would take too long."""
    space, grid = objective.on_region.space, objective.on_region.grid
    interval = len(space.names) == 1 and grid.dense and bool(grid.meshes)
    if not rules.capped or not rules.asked or not (interval or grid.complete):
        return None
    points = np.unique(grid.points, axis=0)
    if interval:
        points = np.unique(grid.place(np.linspace(0, 1, _FINER * len(points))[:, None]), axis=0)
    if objective.theta.size * len(points) > _MOST_NUMBERS:
        return None
    if len(rules.axes) == 1 and n * rules.cap * len(points) < _MOST_STATES:
        return Spaced(points, rules.axes[0], rules.gaps[0], rules.cap, n, between=interval)
    return None if interval else Capped(points, rules.room(points), n)
