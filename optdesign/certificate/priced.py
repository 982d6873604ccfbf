"""The dual of the constrained equivalence theorem (Cook and Fedorov, Statistics 26, 129-148, 1995).

Each rule has a multiplier. A run at x then earns its sensitivity d(x) less a toll t(x) from the
shares, and has a price κ(x) from the budgets, which is 1 without any. Over a design that keeps the
rules the tolls add up to at most 0, and the prices to at most 1. So the largest (d − t)/κ takes the
place of the peak of d. Under caps, the largest mean over the capped weights does.

Under a budget two terms do not grow with the runs: the sensitivity of the information in hand, and
the tolls that existing runs have paid toward a share of all runs. They are added to that peak.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.dual import Dual, lowest_log_loss
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.region.grid import Grid
from optdesign.region.peaks import PeakFinder, shared

_MOST_RATIO_STEPS = 30  # of Dinkelbach's method, which ends after a few
_BLOCK = 1 << 17  # points that are evaluated at once
_SHORTLIST, _SHORTLIST_A_RUN = 20_000, 25  # of a long list, that quick searches look at
_SPARE = 0.3  # so many more points than the caps call for go back to the search
_FEWEST_SPARE = 30


class Prices(NamedTuple):
    """The multipliers of the rules, as plain data."""

    shares: Array
    """The toll of a run at which each condition holds."""
    rebate: float
    """What is taken off every toll."""
    budgets: Array
    capped: tuple[float, float] | None = None
    """Under caps, the height h, and the value of d − t − hκ beyond which a point is full."""
    by_runs: bool = False
    """Whether the cap is on a number of runs; then that value is one of (d − t)/κ."""
    constant: float = 0.0
    """Under a budget, what a design has without buying any run."""

    @property
    def worth(self) -> float:
        """By how much the best log loss falls with the logarithm of all the budgets."""
        return max(1 - self.constant, 0.0)

    def tolls(self, allocation: Allocation, x: Array) -> Array:
        """t at points (n, k)."""
        return allocation.members(x) @ self.shares - self.rebate

    def costs(self, allocation: Allocation, x: Array) -> Array:
        """κ at points (n, k)."""
        return allocation.costs(x) @ self.budgets if len(self.budgets) else np.ones(len(x))

    def net(self, allocation: Allocation, x: Array, sensitivity: Array) -> Array:
        """The sensitivity less the multipliers' terms, whose peak gives the bound."""
        earned, costs = sensitivity - self.tolls(allocation, x), self.costs(allocation, x)
        if self.capped is None:
            return self.constant + earned / costs
        height, full = self.capped
        top = self.constant + height
        if self.by_runs:
            return top + np.minimum(earned / costs - full, 0)
        return top + np.minimum(earned - height * costs - full, 0) / costs

    def scaled(self, factor: float) -> Prices:
        """The prices of a sensitivity that is this many times as large."""
        capped = self.capped and (factor * self.capped[0], factor * self.capped[1])
        shares, rebate = factor * self.shares, factor * self.rebate
        constant = factor * self.constant
        return self._replace(shares=shares, rebate=rebate, capped=capped, constant=constant)


class Cells:
    """What searches of one allocation's duals keep: a grid on each cell, or a shortlist."""

    def __init__(self, on_region: ModelOnRegion, allocation: Allocation) -> None:
        self.allocation, self.shortlist = allocation, np.empty(0, dtype=int)
        several = not on_region.space.enumerable and (allocation.budgets or allocation.cells[1:])

        def for_its_cost(x: Array, theta: Array) -> Array:
            """The meshes follow the costs too."""
            rows = on_region.kernel.information(x, theta)
            costs = allocation.costs(np.asarray(x, dtype=float)).sum(1)
            return rows / np.sqrt(np.where(costs > 0, costs, 1))[:, None, None]

        cells = allocation.cells if several else []
        following = on_region.anchors, for_its_cost, allocation.landmarks
        self.grids = [on_region.adapted_grid(cell, *following) for cell in cells]
        self.rng = np.random.default_rng(0)


@dataclass(frozen=True, kw_only=True)
class PricedDual(Dual):
    """Where efficiencies are limited, d is a mean over the criteria, and counts `power` times."""

    cells: Cells = field(repr=False)
    prices: Prices
    power: float

    def __call__(self, x: Array) -> Array:
        flat = x.reshape(-1, x.shape[-1])
        uncapped = self.prices._replace(capped=None)
        net = uncapped.net(self.cells.allocation, flat, super().__call__(flat))
        return net.reshape(x.shape[:-1])

    @property
    def lower(self) -> float:
        height = max(self.height, self.prices.constant)  # a budget need not be spent
        return self.floor + self.power * lowest_log_loss(0, height, self.noise).item()

    def ceiling(self) -> float:
        return np.inf

    def _searched(
        self, finder: PeakFinder, seeds: Array, thorough: bool, slack: float
    ) -> tuple[Dual, Array, Array]:
        if self.cells.allocation.caps is not None:
            return self._under_caps(thorough)
        if not self.cells.grids:
            return super()._searched(finder, seeds, thorough, slack)
        found = [self._in_a_cell(grid, finder.starts, seeds, thorough) for grid in self.cells.grids]
        points, heights = np.vstack([x for x, _ in found]), np.concatenate([h for _, h in found])
        order = np.argsort(-heights, kind="stable")
        return self._with(float(heights.max())), points[order], heights[order]

    def _with(self, height: float) -> PricedDual:
        return replace(self, height=height if self.height == np.inf else max(height, self.height))

    def _in_a_cell(
        self, grid: Grid, starts: int, seeds: Array, thorough: bool
    ) -> tuple[Array, Array]:
        """The toll is that of the cell throughout, so that a climb sees no jump at its edge."""
        allocation, space = self.cells.allocation, grid.space
        finder = PeakFinder(grid, self.cells.rng, starts, costly=space.searched)
        inside = space.settled(grid.points[len(grid.points) // 2 :][:1])
        toll, seeds = self.prices.tolls(allocation, inside)[0], space.in_order(seeds)
        seeds = seeds[space.holds(seeds)]

        def net(x: Array) -> Array:
            flat = x.reshape(-1, x.shape[-1])
            earned = Dual.__call__(self, flat) - toll
            for_its_price = earned / self.prices.costs(allocation.in_a_cell, flat)
            return self.prices.constant + for_its_price.reshape(x.shape[:-1])

        points, heights = finder.peaks(net, seeds, self.noise, thorough)
        if surfaces := self.surfaces(grid):
            more, tops = surfaces.peaks(shared(net), 0, np.vstack([seeds, points]), self.noise)
            points, heights = np.vstack([points, more]), np.r_[heights, tops]
        return space.settled(points[heights > -np.inf]), heights[heights > -np.inf]

    def _under_caps(self, thorough: bool) -> tuple[Dual, Array, Array]:
        allocation, cells = self.cells.allocation, self.cells
        caps = allocation.caps
        assert caps is not None
        whole = thorough or not len(cells.shortlist)
        rows: Index = np.arange(len(caps.points)) if whole else cells.shortlist
        earned, costs = np.empty((2, len(rows)))
        for part in (slice(first, first + _BLOCK) for first in range(0, len(rows), _BLOCK)):
            x = caps.points[part if whole else rows[part]]
            earned[part] = Dual.__call__(self, x) - self.prices.tolls(allocation, x)
            costs[part] = self.prices.costs(allocation, x)
        limits, height = caps.limits[rows], 0.0
        if by_runs := allocation.most_runs < np.inf:  # the weights are then parts of the budget
            earned, limits, costs = earned / costs, allocation.most_runs * costs, np.ones(len(rows))
        for _ in range(_MOST_RATIO_STEPS):
            values = np.where(limits > 0, earned - height * costs, -np.inf)
            order, w = _filled(values, limits)
            height, before = float(w @ earned[order] / (w @ costs[order])), height
            if height == before or not len(self.prices.budgets):
                break
        used = int((w > 0).sum())
        full = float(earned[order[used - 1]] - height * costs[order[used - 1]])
        if by_runs:  # a run that earns nothing need not be made
            height, full = float(w @ earned[order].clip(0)), float(earned[order[used - 1]])
        if whole:
            cells.shortlist = np.union1d(cells.shortlist[: len(order)], order)
        best = order[: used + max(int(_SPARE * used), _FEWEST_SPARE)]
        dual = self._with(top := self.prices.constant + height)
        dual = replace(dual, prices=self.prices._replace(capped=(height, full), by_runs=by_runs))
        return dual, caps.points[rows[best]], np.full(len(best), top)


def _filled(values: Array, limits: Array) -> tuple[Index, Array]:
    """The highest points in order, enough for a shortlist, and their weights once filled."""
    count = _SHORTLIST
    while True:
        order = np.arange(len(values))
        if count < len(values):
            order = np.argpartition(-values, count)[:count]
        order = order[np.argsort(-values[order], kind="stable")]
        total = np.cumsum(limits[order])
        if count >= len(values) or total[count // _SHORTLIST_A_RUN] >= 1:
            return order, np.diff(np.minimum(total, 1), prepend=0)
        count *= 2
