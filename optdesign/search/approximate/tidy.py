"""From weights on many points to a clean design: no clusters, no tiny weights, no needless points.

Each simplification is polished, and kept only if it costs nothing that matters. Surplus points are
removed as in Carathéodory's theorem, by the non-negative least squares of Lawson and Hanson
(Piazzon, Sommariva and Vianello, Dolomites Research Notes on Approximation 10, 5-14, 2017).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from optdesign._util.arrays import Array, Mask
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.base import Objective, Tangent
from optdesign.region.grid import USUAL_MESH
from optdesign.search.approximate.polish import polish
from optdesign.search.context import SearchContext

DUST = 2e-4
"""A weight that no experiment could give a run."""
RADIUS = 0.02
"""Points this close, in unit coordinates, are taken for one unless that proves harmful."""

_ABOVE_BARRIER = 0.1  # the barrier leaves a weight far below the shortfall of its sensitivity
_LEAST_SHORTFALL = 1e-5  # of the sensitivity, in that comparison
_TWINS = 200  # points whose factors differ by the radius over this, relatively, are one
_ALLOWANCE = 2e-3  # the share of the wanted gap that a simpler design may cost
_SMOOTH_ALLOWANCE = 1e-3  # the same for the square of the gap
_LEAST_ALLOWANCE = 1e-13  # rounding
_FOR_DUST = 50  # that many allowances are paid to be rid of all tiny weights
_IRREPARABLE = 0.05  # a harm that polish is not asked to undo
_BLUR = 1e-2  # a ridge that hides what a small move would make estimable
_UNSEEN_MOMENT = 1e-4  # relative to the largest; the loss changes by about its square
_MOST_MOMENTS = 20_000  # that are searched for dependence
_NO_WEIGHT = 1e-12  # what least squares leaves of a point that it drops


def significant(objective: Objective, tangent: Tangent, factors: Array, w: Array) -> Mask:
    """Which weights (b, n) of an interior solution are more than the barrier's doing."""
    kept = w > _ABOVE_BARRIER * np.maximum(1 - tangent.sensitivity(factors), _LEAST_SHORTFALL)
    kept |= objective.indispensable(tangent, factors, w)
    return kept | (w == w.max(1, keepdims=True))


def merge(
    on_region: ModelOnRegion, x: Array, w: Array, radius: float, factors: Array | None = None
) -> tuple[Array, Array]:
    """Join neighbours at their centre of mass, and twins in `factors` at the heavier one."""
    space = on_region.space
    u = on_region.grid.unit(x)
    reach = np.zeros(x.shape[1])
    reach[space.axes] = [
        radius * min(1, USUAL_MESH / len(mesh)) for mesh in on_region.grid.meshes.values()
    ]
    near = (np.abs(u[:, None] - u) - reach).max(-1) <= 0
    alike = near
    if factors is not None:
        rows = factors[:: 1 + len(factors) // 64].swapaxes(0, 1).reshape(len(x), -1)
        inner = rows @ rows.T
        sizes = np.diag(inner)
        alike = near | (sizes[:, None] + sizes - 2 * inner <= (radius / _TWINS) ** 2 * sizes)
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


def tidy(
    objective: Objective, x: Array, w: Array, tangent: Tangent, context: SearchContext
) -> tuple[Array, Array, Tangent]:
    """Simplify a polished design for as long as that costs nothing that matters."""
    x, w = x[w > 0], w[w > 0] / w.sum()
    # A smooth design is certified by its own tangent, whose gap is about the root of any loss.
    allowance = (
        _ALLOWANCE * context.gap
        if objective.degenerate
        else max(_SMOOTH_ALLOWANCE * context.gap**2, _LEAST_ALLOWANCE)
    )
    allowance += objective.rounding
    log_loss = None
    for _ in range(4):
        for points, weights in _simpler(objective, x, w):
            log_loss = objective.log_loss(x[None], w[None])[0] if log_loss is None else log_loss
            weights = weights / weights.sum()
            if harm(objective, points, weights, log_loss) > _IRREPARABLE:
                continue
            points, weights, after = polish(
                objective, points[None], weights[None], context, hot=1e-3
            )
            weights = weights / weights.sum()
            dusted = objective.degenerate and w.min() < DUST < weights[weights > 0].min()
            if objective.log_loss(points, weights)[0] <= log_loss + allowance * (
                _FOR_DUST if dusted else 1
            ):
                x, w, tangent = points[weights > 0], weights[weights > 0], after
                break
        else:
            break
    return x, w, tangent


def harm(objective: Objective, x: Array, w: Array, log_loss: float) -> float:
    """How far a design lies above `log_loss`, but for what a small move would make estimable."""
    ridge = _BLUR if objective.singular else 0.0
    return float(objective.rank(objective.factors(x), w[None], ridge + 1e-100)[0] - log_loss)


def _simpler(objective: Objective, x: Array, w: Array) -> Iterator[tuple[Array, Array]]:
    factors = objective.factors(x)[0]
    for radius in (RADIUS, RADIUS / 30):
        points, weights = merge(objective.on_region, x, w, radius, factors)
        if len(points) == len(x):
            break
        yield points, weights
    counts = {
        int((w > dust).sum()): dust
        for dust in (1e-7, min(DUST, 2e-3 / len(x)), min(1e-3, 0.02 / len(x)))
    }
    for count, dust in sorted(counts.items()):
        if count < len(x):
            yield x[w > dust], w[w > dust]
    if len((fewer := thin(x, w, factors))[1]) < len(x):
        yield fewer


def thin(x: Array, w: Array, factors: Array, sides: Array | None = None) -> tuple[Array, Array]:
    """Put the same information on no more points than it has entries, as Carathéodory allows.

    With `sides (s, p, q)`, it is enough to keep M sides. If they span M⁻K, that keeps KᵀM⁻K.
    """
    size = factors.shape[-1]
    i, j, images = *np.triu_indices(size), factors
    if sides is not None and sides[0].size < len(i):
        (i, j), images = np.indices(sides.shape[1:]).reshape(2, -1), factors @ sides[:, None]
    if len(x) <= max(len(factors) * len(i), size + 1):
        return x, w
    moments = (factors[..., i] * images[..., j]).sum(2).swapaxes(1, 2).reshape(-1, len(x))
    return _matched(x, w, moments)


def thin_for(
    objective: Objective, tangent: Tangent, x: Array, w: Array, allowed: float
) -> tuple[Array, Array]:
    """Thin a nearly optimal design; further than `thin` does, if that costs no more than `allowed`.

    A degenerate objective sees only M times the root of its tangent, which has few entries that are
    independent. The rest of M may then change, as long as it does not come to count.
    """
    factors = objective.factors(x)[0]
    if (
        objective.degenerate
        and len(factors) * objective.size * tangent.root.shape[-1] < _MOST_MOMENTS
    ):
        images = factors @ tangent.root[0][:, None]
        moments = np.einsum("snri,snrj->nsij", factors, images).reshape(len(x), -1)
        basis, spectrum, _ = np.linalg.svd(moments, full_matrices=False)
        points, weights = _matched(x, w, basis[:, spectrum > _UNSEEN_MOMENT * spectrum[0]].T)
        before = harm(objective, x, w, 0.0)
        if len(weights) < len(w) and harm(objective, points, weights, before) < allowed:
            return points, weights
    return thin(x, w, factors)


def _matched(x: Array, w: Array, moments: Array) -> tuple[Array, Array]:
    """A design on as few of the points as give the same means of the `moments (m, n)`."""
    weights = nnls(
        np.vstack([moments, np.ones(len(x))]), np.r_[moments @ w, w.sum()], maxiter=30 * len(x)
    )[0]
    return x[weights > _NO_WEIGHT], weights[weights > _NO_WEIGHT]


def flanks(on_region: ModelOnRegion, x: Array, distance: float) -> Array:
    """Points (..., n × 2 × axes, k) beside each of `x`; they make a dual touch tangentially."""
    space = on_region.space
    size = len(space.axes)
    around = np.repeat(x[..., None, :], 2 * size, axis=-2)
    scale = on_region.grid.scale(x)[..., None, :]
    around[..., space.axes] += distance * np.vstack([np.eye(size), -np.eye(size)]) * scale
    if size:
        around = space.project(around, scale)
        around = np.where(space.feasible(around)[..., None], around, x[..., None, :])
    return around.reshape(*x.shape[:-2], -1, x.shape[-1])
