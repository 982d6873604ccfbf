"""Joining the points of a design that lie close together or give the same information."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import USUAL_MESH

RADIUS = 0.02
"""Points this close, in unit coordinates, are taken for one unless that proves harmful."""

_TWINS = 200  # points whose factors differ by the radius over this, relatively, are one


def merge(
    on_region: ModelOnRegion, x: Array, w: Array, radius: float, factors: Array | None = None
) -> tuple[Array, Array]:
    """Join neighbours at their centre of mass, and twins in `factors` at the heavier one."""
    space = on_region.space
    u = on_region.grid.unit(x)
    reach = np.zeros(x.shape[1])
    meshes = on_region.grid.meshes.values()
    reach[space.axes] = [radius * min(1, USUAL_MESH / len(mesh)) for mesh in meshes]
    near = (np.abs(u[:, None] - u) - reach).max(-1) <= 0
    alike = near
    if factors is not None:
        rows = factors[:: 1 + len(factors) // 64].swapaxes(0, 1).reshape(len(x), -1)
        inner = rows @ rows.T
        sizes = np.diag(inner)
        alike = near | (sizes[:, None] + sizes - 2 * inner <= (radius / _TWINS) ** 2 * sizes)
    if space.alike:  # one schedule, with its samples in two orders
        u = on_region.grid.unit(space.in_order(x))
        alike = alike | (np.abs(u[:, None] - u) <= reach / _TWINS).all(-1)
    if alike.sum() == len(x):
        return x, w
    left, leaders, points, weights = np.ones(len(x), dtype=bool), [], [], []
    for leader in np.argsort(-w, kind="stable"):
        if left[leader]:
            group, close = left & alike[leader], left & near[leader]
            points.append(x[leader] + w[close] @ (x[close] - x[leader]) / w[close].sum())
            weights.append(w[group].sum())
            leaders.append(leader)
            left &= ~group
    centres = np.array(points)
    if surfaces := on_region.surfaces(on_region.anchors):
        centres = surfaces.project(centres, surfaces.under(x[leaders]))
    centres = space.project(centres)
    return np.where(space.feasible(centres)[:, None], centres, x[leaders]), np.array(weights)
