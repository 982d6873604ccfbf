"""The steps of the search loop, where the weights must keep rules.

The weights are solved for within the rules, whose multipliers then price the sensitivity. Points do
not move by Newton's method: peaks join them, and each cluster is merged at its centre of mass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Mask
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.dual import Dual
from optdesign.certificate.priced import Cells, PricedDual, Prices
from optdesign.objective.base import Objective
from optdesign.search.approximate.incumbent import Solution, examine
from optdesign.search.approximate.limited_weights import PENALTY, Amounts, Limits, optimize_within
from optdesign.search.approximate.loop import Loop, Start
from optdesign.search.approximate.merge import RADIUS, merge
from optdesign.search.approximate.tidy import above_dust, with_needed
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

MARGIN = 5e-7
"""The search keeps this far inside a limit on a log loss."""

_ALL_AT_ONCE = 600  # points of a finite region
_MANY = 400  # points of a design that is not cleaned until the end
_COLD_SHARE, _COLDEST, _WARMEST = 0.01, 1e-9, 1e-3  # the temperature as a share of the gap
_ABOVE_BARRIER, _LEAST_SHORTFALL = 0.1, 1e-5  # see `tidy.significant`
_SPARE_ROOM = 1.5  # the share that the caps allow the first points of each cell
_BARRING = 2  # the toll where a rule allows no run, in the highest sensitivity on the grid
_HARMFUL = 0.1  # of the wanted gap: what merging may cost
_PATIENCE = 6  # rounds before a design that merging harms is offered as it is


class Efficiency(NamedTuple):
    """A limit on the log loss under another criterion."""

    working_set: Callable[[], WorkingSet]
    assess: Callable[[Array, Array, bool], float]
    safe: float
    """A design below this has the efficiency that is asked for."""
    lenient: float
    """A design above this has not."""
    points: Array
    """Those of the best design under that criterion."""
    label: str

    def __str__(self) -> str:
        return self.label


@dataclass(frozen=True)
class Restrictions:
    """All that the weights of a solver must keep."""

    allocation: Allocation
    efficiencies: Sequence[Efficiency] = ()

    def excess(self, x: Array, w: Array, thorough: bool) -> Array:
        """By how much a design's log loss lies above each limit."""
        return np.array(
            [max(each.assess(x, w, thorough) - each.safe, 0) for each in self.efficiencies]
        )


class AllocatedLoop(Loop):
    """Under a budget the weights are numbers of runs. A broken efficiency adds to the log loss."""

    def __init__(
        self, working_set: WorkingSet, context: SearchContext, start: Start, rules: Restrictions
    ) -> None:
        super().__init__(working_set, context, start)
        self._rules, self._allocation = rules, rules.allocation
        self._cells, self.separate_duals = Cells(self.on_region, rules.allocation), True
        grid = self.on_region.grid
        everything = grid.points if grid.complete and len(grid.points) <= _ALL_AT_ONCE else self.x
        others = [each.points for each in rules.efficiencies]
        self._lasting = np.vstack(
            [everything, self.on_region.start, *others, self._allocation.examples[0]]
        )
        self.pool = np.vstack([self.on_region.reference, *self._roomy()])
        self._peaks, self._rounds, self._reached = self.x[:0], 0, np.inf

    @property
    def drafting(self) -> bool:
        return len(self.w) > _MANY

    def iterate(self, from_scratch: bool, careful: bool) -> None:
        super().iterate(True, careful)

    def move_roughly(self) -> Array:
        return self._peaks

    def move_and_assess(self) -> Array:
        """Offer the design with its clusters merged and its weights solved for again."""
        self._rounds, self.draft = self._rounds + 1, np.inf
        if self.best.design is not None and self._rules.efficiencies:
            self.best.log_loss = self._assess(*self.best.design, thorough=False)
        merged = self._merged()
        log_loss = self._offer(merged)
        harmed = not log_loss < self._reached + _HARMFUL * self.context.gap
        if harmed and (self._rounds > _PATIENCE or self.best.log_loss == np.inf):
            self.radius /= 2
            if self._offer(self.x) == np.inf:
                self._offer(np.vstack([self.x, self._lasting, self.pool]), pruned=False)
        return np.vstack([self._peaks, merged])

    def examine(self) -> Array:
        best = self.best
        assert best.design is not None
        assert best.dual is not None
        x, w = best.design
        if not (heavy := above_dust(w)).all() and self._allocation.is_possible(x[heavy]):
            self._offer(x[heavy])
        best.log_loss, best.examined = self._assess(*best.design, thorough=True), True
        best.dual, peaks = examine(best.dual, self.finder, best.design[0], self.context)
        return peaks

    def solve_weights(self, candidates: Array) -> None:
        points = self.usable(np.vstack([self.x, candidates, self.pool, self._lasting]))
        cold = float(np.clip(_COLD_SHARE * self.gap, _COLDEST, _WARMEST))
        found, runs = self._solved(points, cold)
        kept = self._significant(points, found)
        self.x, self.w = points[kept], found.w[kept] * runs
        dual, self._peaks, _ = self._dual(found, runs).searched(self.finder, self.x, thorough=False)
        self.best.offer_dual(dual)
        if self._allocation.caps is None:
            self._peaks = self._peaks[
                : (2 * self.finder.starts + len(self.x)) * max(1, len(self._cells.grids))
            ]
        self._renew_pool(points, -found.reduced, 10 + len(self.w) + min(2 * len(self.w), _MANY))
        self._reached = self._assess(points, found.w * runs, thorough=False)
        self.draft = self._reached if self.drafting else np.inf

    def salvage(self) -> None:
        """No design is returned that has not been solved for within the rules."""
        if self.best.dual is None:
            self.solve_weights(self.x)
        if self.best.design is None or self.best.log_loss == np.inf:
            self.move_and_assess()

    def solution(self) -> Solution:
        found = self.best.solution()
        return (
            replace(found, log_loss=self.working_set.assess(found.x, found.w, thorough=False))
            if self._rules.efficiencies
            else found
        )

    def _roomy(self) -> list[Array]:
        """Under caps, points of each cell that are enough to hold all the runs."""
        if (caps := self._allocation.caps) is None:
            return []
        order = self.context.rng.permutation(len(caps.points))
        cells = self._allocation.cells_of(caps.points)[order]
        chosen = [order[cells == cell] for cell in np.unique(cells)]
        return [
            caps.points[rows[np.cumsum(caps.limits[rows]) - caps.limits[rows] < _SPARE_ROOM]]
            for rows in chosen
        ]

    def usable(self, points: Array) -> Array:
        """The distinct points, without those at which the rules allow no run."""
        points = np.unique(self.on_region.space.settled(points) + 0.0, axis=0)
        quotas = self._allocation.quotas(points)
        barred = quotas.members[quotas.high == 0].any(0) | ~quotas.members[quotas.low == 1].all(0)
        return points[(quotas.caps > 0) & ~barred]

    def _objectives(self) -> list[Objective]:
        return [
            self.objective,
            *(each.working_set().objective for each in self._rules.efficiencies),
        ]

    def _solved(self, points: Array, cold: float) -> tuple[Amounts, float]:
        """The solution, and the runs for which a weight of 1 stands."""
        quotas = self._allocation.quotas(points)
        low, high, fixed = quotas.low[:, None], quotas.high[:, None], quotas.low == quotas.high
        # A limit that no share can pass gets a row that never binds.
        rows = [
            np.where(low > 0, low - quotas.members, -1),
            np.where(high < 1, quotas.members - high, -1),
        ]
        rows[0][fixed], rows[1][fixed] = -1, (quotas.members - high)[fixed]
        equal, upper, runs = (
            np.r_[np.zeros_like(fixed), fixed],
            np.where(quotas.caps < 1, quotas.caps, np.inf),
            1.0,
        )
        totals: Array = np.ones((1, len(points)))
        if len(quotas.costs):
            runs = 1 / float(quotas.costs.mean(1).max())
            runs = min(runs, self._allocation.most_runs * len(points))
            totals = runs * quotas.costs
            rows, upper = (
                [*rows, totals, quotas.capped_rows()],
                np.full(len(points), self._allocation.most_runs / runs),
            )
        else:
            rows, equal = [*rows, totals], np.r_[equal, True]
        matrix = np.vstack(rows)
        limits = np.zeros(len(matrix))
        limits[2 * len(fixed) :][: len(totals)] = 1
        equal = np.r_[equal, np.zeros(len(matrix) - len(equal), dtype=bool)]
        ceilings = np.array([each.safe - MARGIN for each in self._rules.efficiencies]) + np.log(
            runs
        )
        found = optimize_within(
            self._objectives(),
            ceilings,
            points,
            Limits(matrix, limits, equal, upper),
            cold,
            self.context,
        )
        return found, runs

    def _dual(self, found: Amounts, runs: float) -> PricedDual:
        """Jensen's inequality makes one sensitivity of those of all the criteria."""
        allocation, efficiencies = self._allocation, self._rules.efficiencies
        low, high, count = allocation.low, allocation.high, len(allocation.shares)
        weights = np.r_[1, found.multipliers[len(found.multipliers) - len(efficiencies) :]]
        power = float(weights.sum())
        parts = [Dual.at(*pair) for pair in zip(self._objectives(), found.tangents, strict=True)]
        width = max(part.sides.shape[-1] for part in parts)
        sides = [
            np.pad(
                part.in_doubles()[0],
                ((0, 0), (0, 0), (0, width - part.sides.shape[-1])),
            )
            * np.sqrt(weight / power / runs)
            for part, weight in zip(parts, weights, strict=True)
        ]
        below = found.multipliers[:count] * (low > 0) * (low < high) / power / runs
        above = found.multipliers[count : 2 * count] * ((high < 1) | (low == high)) / power / runs
        if (low == 1).any() or (high == 0).any():  # barred points get no weight, and so no price
            points, scaled = (
                self.on_region.grid.points,
                zip(parts, weights / power / runs, strict=True),
            )
            toll = _BARRING * sum(weight * part(points).max() for part, weight in scaled)
            below, above = below + toll * (low == 1), above + toll * (high == 0)
        budgets = found.multipliers[2 * count :][: len(allocation.budgets)]
        prices = Prices(
            above - below, float(above @ high - below @ low), budgets / max(budgets.sum(), 1e-300)
        )
        floors = np.array([part.floor for part in parts]) - np.log(runs)
        return PricedDual(
            self.on_region,
            np.vstack([part.theta for part in parts]),
            np.concatenate(sides),
            np.concatenate(
                [part.measure * w / power for part, w in zip(parts, weights, strict=True)]
            ),
            float(weights @ [part.constant for part in parts]) / power,
            float(weights @ (floors - [0, *(each.lenient for each in efficiencies)])),
            max(part.in_doubles()[1] for part in parts),
            parts[0].cost,
            (),
            cells=self._cells,
            prices=prices,
            power=power,
        )

    def _merged(self) -> Array:
        """Points join only within a cell."""
        if not len(self.on_region.space.axes):
            return self.x
        cells, parts = self._allocation.cells_of(self.x), []
        for x, w in ((self.x[cells == cell], self.w[cells == cell]) for cell in np.unique(cells)):
            centres = merge(self.on_region, x, w, min(self.radius, RADIUS))[0]
            stayed = not self._allocation.cells_of(np.vstack([centres, x[:1]])).any()
            parts.append(centres if stayed else x)
        return np.vstack(parts)

    def _offer(self, points: Array, pruned: bool = True) -> float:
        x, w, log_loss = self.weighed(points, pruned)
        if np.isfinite(w).all() and not self._allocation.breach(x, w, SLACK):
            self.best.offer_design(x, w, log_loss)
        return log_loss

    def weighed(
        self, points: Array, pruned: bool = True, cold: float = _COLDEST
    ) -> tuple[Array, Array, float]:
        """Solve on these points until none has a mere trace; the log loss is inf after a breach."""
        points = self.usable(points)
        found = self._solved(points, cold)[0]
        for _ in range(3 if pruned else 0):
            if (kept := self._significant(points, found)).all():
                break
            points = points[kept]
            found = self._solved(points, cold)[0]
        w = self._allocation.affordable(points, found.w / found.w.sum())
        if not np.isfinite(w).all() or self._allocation.breach(points, w, SLACK):
            return points, w, np.inf
        return points, w, self._assess(points, w, thorough=False)

    def _assess(self, x: Array, w: Array, thorough: bool) -> float:
        excess = self._rules.excess(x, w, thorough).sum()
        return self.working_set.assess(x, w, thorough) + PENALTY * float(excess)

    def _significant(self, points: Array, found: Amounts) -> Mask:
        """As `tidy.significant`, for the objective and for each efficiency that is demanded."""
        shortfall = np.maximum(found.reduced, _LEAST_SHORTFALL) * min(1, 50 / len(found.w))
        leverages = [
            objective.leverages(tangent, objective.factors(points), found.w[None])[0]
            for objective, tangent in zip(self._objectives(), found.tangents, strict=True)
        ]
        kept = (found.w > _ABOVE_BARRIER * shortfall) | (found.w == found.w.max())
        rules, members = self._allocation, self._allocation.members(points).T
        for owed in (*members[rules.low > 0], *~members[rules.high < 1]):
            if owed.any() and not kept[owed].any():  # a rule may call for a mere trace of the runs
                kept[np.argmax(found.w * owed)] = True
        return with_needed(kept, np.max(leverages, axis=0))
