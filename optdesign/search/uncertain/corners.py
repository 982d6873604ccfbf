"""The peaks of regret over a box of many parameters, where each local optimum is dear.

Over a narrow box regret is convex along each axis, so its peaks are corners. That is checked at
points between the corners; where it fails, the caller goes back to its general search.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign._util.arrays import Array, product
from optdesign.region.climb import climb
from optdesign.region.grid import Grid
from optdesign.region.peaks import Function, highest_first, shared
from optdesign.region.space import Space
from optdesign.search.uncertain.domain import grid_of

_DIMENSIONS = range(5, 10)  # with fewer a grid is affordable, and with more the corners are not
_ON_EDGES, _ANYWHERE = 8, 32  # points between the corners: for each axis, and further ones
_BULGE = 1e-3  # above the interpolation of the corners; an ascent finds so low a peak
_CONTENDER = 3e-3  # a peak this close to the highest needs more than a rough local optimum
_MOST_ASCENTS, _MOST_GAIN = 30, 10  # an ascent may yet gain so many times its last step
_SETTLED = 1e-3  # a step that ends it, as a share of the wanted gap
_NOISE = 1e-12


class Corners:
    """Its `grid` holds points inside the box, points on its edges, and then every corner."""

    def __init__(self, domain: Space) -> None:
        axes, rng = domain.axes, np.random.default_rng(0)
        self._ends = product([np.arange(2.0)] * len(axes))
        edges = self._ends[rng.integers(len(self._ends), size=_ON_EDGES * len(axes))]
        along = np.arange(len(edges)) % len(axes)
        edges[np.arange(len(edges)), along] = rng.uniform(0.2, 0.8, len(edges))
        u = np.vstack([edges, self._ends])
        theta = np.tile(domain.low, (len(u), 1))
        theta[:, axes] = (1 - u) * domain.low[axes] + u * domain.high[axes]
        self.grid: Grid = grid_of(domain, _ANYWHERE).including(theta)

    @staticmethod
    def of(domain: Space) -> Corners | None:
        """None where the general search is the better one."""
        return Corners(domain) if len(domain.axes) in _DIMENSIONS else None

    def dominate(self, values: Array) -> bool:
        """Whether regret, with these values on the grid, lies below its corners' interpolation."""
        if len(values) != len(self.grid.points):  # a proof has found points that this grid missed
            return False
        space = self.grid.space
        u = (self.grid.points - space.low)[:, space.axes] / (space.high - space.low)[space.axes]
        shares = np.where(self._ends, u[:, None], 1 - u[:, None]).prod(-1)
        return bool((values <= shares @ values[-len(self._ends) :] + _BULGE).all())

    def ascend(
        self,
        theta: Array,
        regret: Callable[[Array, bool], Array],
        guess: Function,
        gap: float | None,
    ) -> tuple[Array, Array]:
        """Climb with the nearest known local optimum held, solve at the peaks, and repeat.

        That `guess` lies below the regret, and by the envelope theorem touches it, slope and all,
        where an optimum is known. So this is a minorise-maximise ascent (Hunter and Lange, The
        American Statistician 58, 30-37, 2004), which needs no local problem for a difference.
        `regret` takes θ and whether rough optima will do. Without a `gap` there is one rough step.
        """
        for _ in range(_MOST_ASCENTS if gap else 1):
            tops = regret(theta, True)
            near = tops >= tops.max() - _CONTENDER
            tops[near] = regret(theta[near], not gap)
            moved, heights = climb(
                shared(guess), self.grid, theta, np.zeros(len(theta), int), _NOISE
            )
            least = np.maximum((tops.max() - heights) / _MOST_GAIN, _SETTLED * (gap or _BULGE))
            if not (rising := heights - tops > least).any():
                break
            theta = np.where(rising[:, None], moved, theta)
        return highest_first(self.grid, theta, regret(theta, True))
