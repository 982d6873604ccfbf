"""The one loop that evaluates a variance function at many points."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.space import Space
from optdesign.symbolic.kernels.groups import InPlaces

_BLOCK = 160_000  # numbers in flight, so that they stay in the processor's cache


def squared_images(
    on_region: ModelOnRegion,
    x: Array,
    theta: Array,
    sides: Array,
    of: Callable[..., Array] | None = None,
    space: Space | None = None,
    summed: bool = False,
) -> Array:
    """Return |F(x, θₛ) sideₛ|² as (s, n), or its sum over the scenarios as (n,).

    `x` is (n, k) for all scenarios or (s, n, k) for each, and `sides` is (s, p, q).
    """
    count, size = x.shape[-2], theta.shape[1]
    # The scenarios of a block share the work of setting out the places of each group.
    together = len(theta) if isinstance(on_region.kernel, InPlaces) else 1
    rows = min(count, max(512, _BLOCK // (size * together))) or 1
    scenarios = max(1, _BLOCK // (rows * size))
    result = np.zeros(count if summed else (len(theta), count))
    for first in range(0, len(theta), scenarios):
        some = slice(first, first + scenarios)
        for start in range(0, count, rows):
            part = slice(start, start + rows)
            points = x[part] if x.ndim == 2 else x[some, part]
            raw = on_region.checked(points, theta[some], of, space)
            flat = raw.reshape(len(raw), -1, size).swapaxes(1, 2)
            images = (sides[some].swapaxes(1, 2) @ flat).astype(float, copy=False)
            squares = np.einsum("sqn,sqn->sn", images, images)
            if raw.shape[2] > 1:
                squares = squares.reshape(raw.shape[:3]).sum(-1)
            if summed:
                result[part] += squares.sum(0)
            else:
                result[some, part] = squares
    return result
