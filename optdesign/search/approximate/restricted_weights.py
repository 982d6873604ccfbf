"""The steps by which a search improves approximate designs, where the weights must keep rules.

The weights are solved for within the rules, whose multipliers then price the sensitivity. Points
move with their weights held, each within the cell in which the same conditions hold.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Mask
from optdesign.allocation.compiled import Allocation
from optdesign.certificate.dual import Dual
from optdesign.certificate.priced import Cells, PricedDual, Prices
from optdesign.objective.base import Minorant, Objective
from optdesign.search.approximate.limited_weights import PENALTY, Amounts, Limits, optimize_within
from optdesign.search.approximate.merge import RADIUS, merge
from optdesign.search.approximate.polish import polish_in_cells
from optdesign.search.approximate.snap import snap
from optdesign.search.approximate.tidy import (
    FOR_NO_DUST,
    above_barrier,
    above_dust,
    harm,
    with_needed,
)
from optdesign.search.approximate.weight_solver import UNSEEN, Weights, WeightSolver
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

MARGIN = 5e-7
"""The search keeps this far inside a limit on a log loss."""

_ALL_AT_ONCE = 600  # points of a finite region, which then need no search for peaks
_MANY = 400  # points of a design that is not cleaned until the end
_SPARE_ROOM = 1.5  # the share that the caps allow the first points of each cell
_BARRING = 2  # the multiplier where a rule allows no run, in the highest sensitivity on the grid
_STEPS = 25  # multiplicative steps for the weights of a draft
_SWEEPS = 3  # through all the rules after each step, since keeping one may break another
_MOVED = 12  # drafts of a batch whose points move; ranking is cheap, and Newton's method is not
_COINCIDENT = 2e-4  # in unit coordinates; Newton's method leaves points that meet closer
_BREACH = 30.0  # on a draft's log loss, for each unit of share by which a rule is broken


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

    @property
    def listed(self) -> list[Any]:
        """The rules and the efficiencies."""
        return [*self.allocation.rules, *self.efficiencies]

    def excess(self, x: Array, w: Array, thorough: bool) -> Array:
        """By how much a design's log loss lies above each limit."""
        excesses = [each.assess(x, w, thorough) - each.safe for each in self.efficiencies]
        return np.maximum(excesses, 0)


class RestrictedWeights(WeightSolver):
    """Under a budget the weights are numbers of runs."""

    restricted = True

    def __init__(
        self, working_set: WorkingSet, context: SearchContext, rules: Restrictions
    ) -> None:
        super().__init__(working_set, context)
        self.on_region = on_region = self.objective.on_region
        self._rules, self._allocation = rules, rules.allocation
        self._cells, grid = Cells(on_region, rules.allocation), on_region.grid
        listed = grid.points[: None if grid.complete and len(grid.points) <= _ALL_AT_ONCE else 0]
        others = [each.points for each in rules.efficiencies]
        self._cold = UNSEEN**2 * self.precision
        budgets = np.ones(len(self._allocation.budgets))
        self._prices = Prices(np.empty(0), 0.0, budgets)
        """The multipliers of the last weights, which say what the budgets are worth."""
        self._lasting = np.vstack([listed, on_region.start, *others, self._allocation.enough])

    def penalty(self, x: Array, w: Array, thorough: bool = False) -> float:
        if not np.isfinite(w).all() or self._allocation.breach(x, w, SLACK):
            return np.inf
        return PENALTY * float(self._rules.excess(x, w, thorough).sum())

    def first_pool(self) -> Array:
        if (caps := self._allocation.caps) is None:
            return self.on_region.reference
        order = self.context.rng.permutation(len(caps.points))
        cells = self._allocation.cells_of(caps.points)[order]
        chosen = [order[cells == cell] for cell in np.unique(cells)]
        enough = [r[np.cumsum(caps.limits[r]) - caps.limits[r] < _SPARE_ROOM] for r in chosen]
        return np.vstack([self.on_region.reference, caps.points[np.concatenate(enough)]])

    def is_slow(self, x: Array) -> bool:
        return len(x) > _MANY

    def solve(
        self, x: Array, w: Array, others: Array, hot: float, cold: float, flanked: bool
    ) -> Weights:
        return self._on(np.vstack([x, others, self._lasting]), cold)

    def merged(self, found: Weights, radius: float) -> tuple[Array, Array, float]:
        x, w = found.x[found.kept], found.w[found.kept]
        x, w = self._joined(x, w, radius) if len(self.on_region.space.axes) else (x, w)
        return x, w, harm(self.objective, x, w, found.log_loss)

    def drafts(
        self, objective: Objective, x: Array, w: Array, hot: float, cold: float, steps: int
    ) -> tuple[Array, Array, Array]:
        """The weights of all are improved, and the points of the best few, which then count."""
        x, (w, values) = x.copy(), self._reweighted(objective, x, w, hot, cold)
        if len(self.on_region.space.axes):
            best, values = np.argsort(values, kind="stable")[:_MOVED], np.full(len(x), np.inf)
            for _ in range(2):
                x[best] = self._moved(objective, x[best], w[best], hot=hot, cold=cold, steps=steps)
                w[best], values[best] = self._reweighted(objective, x[best], w[best], hot, cold)
        return x, w, values

    def polished(self, x: Array, w: Array, hot: float) -> tuple[Array, Array, float, Dual]:
        trials = []
        if len(self.on_region.space.axes):
            moved = self._moved(self.objective, x[None], w[None], hot=hot)[0]
            trials.append(self._joined(moved, w, _COINCIDENT)[0])
        if not trials or self._rules.efficiencies:  # of which a move knows nothing
            trials.append(x)
        found = min(map(self._pruned, trials), key=lambda each: each.log_loss)
        return found.x, found.w, found.log_loss, found.dual

    def cleaned(self, x: Array, w: Array) -> tuple[Array, Array]:
        """Without tiny weights, and with each cluster as one point, where that does no harm."""
        for joins in (False, True)[: 1 + bool(len(self.on_region.space.axes))]:
            fewer = self._joined(x, w, RADIUS)[0] if joins else x[above_dust(w)]
            if len(fewer) < len(x) and self._allocation.is_possible(fewer):
                found, allowance = self._pruned(fewer), FOR_NO_DUST * self.precision
                if found.log_loss < self.assess(x, w, thorough=False) + allowance:
                    x, w = found.x, found.w
        # A point a hair from its place adds a faint direction, which must be estimated too.
        moved = snap(self.objective, x, w) if self.objective.singular else x
        if (moved != x).any() and self._allocation.is_possible(moved):
            found = self._pruned(self._joined(moved, w, _COINCIDENT)[0])
            if found.log_loss < self.assess(x, w, thorough=False) - self.precision:
                x, w = found.x, found.w
        return x, w

    def estimable(self, x: Array, w: Array, share: float) -> tuple[Array, Array]:
        return x, w

    def salvaged(self, x: Array, w: Array) -> tuple[Array, Array, Dual]:
        if self.assess(*(found := self._pruned(x))[:2], thorough=False) == np.inf:
            found = self._on(np.vstack([x, self._lasting, self.first_pool()]), self._cold)
        return found.x, found.w, found.dual

    def _reweighted(
        self, objective: Objective, x: Array, w: Array, hot: float, cold: float
    ) -> tuple[Array, Array]:
        """Rough weights for a batch of designs, and log losses that hold a price on any breach.

        Each multiplicative step (Silvey, Titterington and Torsney, Communications in Statistics
        A7, 1379-1389, 1978) is scaled back into the rules.
        """
        quotas, factors = self._allocation.quotas(np.concatenate(x)), objective.factors(x)
        members, caps = quotas.members.reshape(-1, *w.shape), quotas.caps.reshape(w.shape)
        costs = quotas.costs.reshape(-1, *w.shape) if len(quotas.costs) else np.ones((1, *w.shape))
        power, last = np.full((len(w), 1), 0.5), np.inf

        def bought(w: Array) -> Array:
            return 1 / (costs * w).sum(-1).max(0)[:, None]

        for step in range(_STEPS):
            self.context.tick()
            typical = float((runs := bought(w)).mean())
            tangent = objective.per(typical).tangent(factors, w * runs / typical, hot)
            value = tangent.value - np.log(typical)
            power[value > last] /= 2  # at a kink of the loss, whole steps go to and fro
            gains, last = np.nan_to_num(tangent.sensitivity(factors)), value if step else np.inf
            tightest = costs[(costs * w).sum(-1).argmax(0), np.arange(len(w))]
            w = w * (gains.clip(1e-6, 1e6) / tightest) ** power
            for _ in range(_SWEEPS):
                w = np.minimum(w / w.sum(1, keepdims=True), caps)
                lows, highs = quotas.of_new(bought(w / w.sum(1, keepdims=True)))
                for inside, low, high in zip(members, lows.T, highs.T, strict=True):
                    share = (w * inside).sum(1, keepdims=True) / w.sum(1, keepdims=True)
                    wanted = share.clip(low[..., None], high[..., None]).clip(0, 1)
                    scale = np.where(inside, wanted / share, (1 - wanted) / (1 - share))
                    w *= np.where((share > 0) & (share < 1), scale, 1)
            w /= w.sum(1, keepdims=True)
        shares = (members * w).sum(-1).T
        breach = np.abs(shares - shares.clip(*quotas.of_new(bought(w)))).sum(1)
        breach += (w - caps).clip(0).sum(1)
        w = w * bought(w)
        values = objective.tangent(factors, w, cold).value + _BREACH * breach
        for other, each in zip(self._objectives()[1:], self._rules.efficiencies, strict=True):
            values += (other.tangent(other.factors(x), w, cold).value - each.safe).clip(0)
        return w, values

    def _moved(self, objective: Objective, x: Array, w: Array, **settings: Any) -> Array:
        """The points (b, n, k) after Newton's method on the Lagrangian, with the weights held."""
        allocation, w = self._allocation, w / w.sum(1, keepdims=True)
        x = self.on_region.space.in_order(x)

        def price(points: Array) -> Array:
            flat = points.reshape(-1, points.shape[-1])
            return self._prices.costs(allocation.in_a_cell, flat).reshape(len(points), -1)

        def cost(points: Array) -> Array:
            return (worth * price(points) / spent).reshape(points.shape[:-1])

        if objective.held:  # the loss depends on how many runs the budgets buy
            w = np.array([allocation.affordable(*design) for design in zip(x, w, strict=True)])
            runs = float(w.sum(1).mean())
            objective, w = objective.per(runs), w / runs
        worth = self._prices.worth
        spent = (w * price(x)).sum(1, keepdims=True)
        settings |= {"frozen": True, "cost": cost}
        return polish_in_cells(allocation.cells, objective, x, w, self.context, **settings)[0]

    def _joined(self, x: Array, w: Array, radius: float) -> tuple[Array, Array]:
        """Points join only within a cell."""
        cells, parts = self._allocation.cells_of(x), []
        for own in ((x[cells == cell], w[cells == cell]) for cell in np.unique(cells)):
            joined = merge(self.on_region, *own, radius)
            stayed = not self._allocation.cells_of(np.vstack([joined[0], own[0][:1]])).any()
            parts.append(joined if stayed else own)
        return np.vstack([x for x, _ in parts]), np.hstack([w for _, w in parts])

    def _pruned(self, x: Array) -> Weights:
        """Solve on these points until none has a mere trace of the weight."""
        found = self._on(x, self._cold)
        for _ in range(3):
            if found.kept.all():
                break
            found = self._on(found.x[found.kept], self._cold)
        return found._replace(log_loss=found.log_loss + self.penalty(found.x, found.w))

    def _on(self, x: Array, cold: float) -> Weights:
        """The best weights on those of the points at which the rules allow a run."""
        x = np.unique(self.on_region.space.settled(x) + 0.0, axis=0)
        quotas = self._allocation.quotas(x)
        barred = quotas.members[quotas.high == 0].any(0) | ~quotas.members[quotas.low == 1].all(0)
        x = x[allowed] if (allowed := (quotas.caps > 0) & ~barred).any() else x
        found, runs = self._solved(x, cold)
        w, tangent = self._allocation.affordable(x, found.w / found.w.sum()), found.tangents[0]
        # The tangent tells what is gained by spending the trace that the barrier has left over.
        in_hand, more = tangent.held * tangent.constant[0], w.sum() / (runs * found.w.sum())
        log_loss = float(tangent.value[0] - np.log(runs * (in_hand + more * (1 - in_hand))))
        kept, dual = self._significant(x, found, runs), self._dual(found, runs)
        self._prices = dual.prices
        return Weights(x, w, kept, -found.reduced, log_loss, tangent, dual)

    def _objectives(self, runs: float = 1.0) -> list[Objective]:
        others = [each.working_set().objective for each in self._rules.efficiencies]
        return [each.per(runs) for each in (self.objective, *others)]

    def _solved(self, points: Array, cold: float) -> tuple[Amounts, float]:
        """The solution, and the runs for which a weight of 1 stands."""
        quotas, most_runs = self._allocation.quotas(points), self._allocation.most_runs
        low, high, fixed = quotas.low[:, None], quotas.high[:, None], quotas.low == quotas.high
        # A limit that no share can pass gets a row that never binds.
        below = np.where((low > 0) & (low < high), low - quotas.members, -1)
        above = np.where((high < 1) | (low == high), quotas.members - high, -1)
        runs, capped = 1.0, below[:0]
        totals: Array = np.ones((1, len(points)))
        upper = np.where(quotas.caps < 1, quotas.caps, np.inf)
        if len(quotas.costs):
            runs = min(1 / float(quotas.costs.mean(1).max()), most_runs * len(points))
            totals, capped = runs * quotas.costs, quotas.capped_rows()
            upper = np.full(len(points), most_runs / runs)
        rows = np.vstack([below, above, totals, capped])
        limits, equal = np.zeros(len(rows)), np.zeros(len(rows), dtype=bool)
        spare = np.concatenate(self._spare()) / runs
        limits[: len(spare) + len(totals)] = np.r_[spare, np.ones(len(totals))]
        equal[len(fixed) : 2 * len(fixed) + 1] = np.r_[fixed, not len(quotas.costs)]
        ceilings = np.log(runs) + np.array([e.safe - MARGIN for e in self._rules.efficiencies])
        within = Limits(rows, limits, equal, upper)
        objectives = self._objectives(runs)
        return optimize_within(objectives, ceilings, points, within, cold, self.context), runs

    def _spare(self) -> tuple[Array, Array]:
        """The limits of the rows for the least and for the largest shares; 0 for an idle row."""
        low, high = self._allocation.low, self._allocation.high
        below, above = self._allocation.spare
        return below * (low > 0) * (low < high), above * ((high < 1) | (low == high))

    def _dual(self, found: Amounts, runs: float) -> PricedDual:
        """Jensen's inequality makes one sensitivity of those of all the criteria."""
        allocation, efficiencies = self._allocation, self._rules.efficiencies
        low, high, count = allocation.low, allocation.high, len(allocation.shares)
        weights = np.r_[1, found.multipliers[len(found.multipliers) - len(efficiencies) :]]
        power = float(weights.sum())
        pairs = zip(self._objectives(runs), found.tangents, strict=True)
        parts = [Dual.at(*pair) for pair in pairs]
        scales = weights / power / runs
        below = found.multipliers[:count] * (low > 0) * (low < high) / power / runs
        above = found.multipliers[count : 2 * count] * ((high < 1) | (low == high)) / power / runs
        if (low == 1).any() or (high == 0).any():  # barred points get no weight, and so no price
            peaks = [part(self.on_region.grid.points).max() for part in parts]
            multiplier = _BARRING * scales @ peaks
            below, above = below + multiplier * (low == 1), above + multiplier * (high == 0)
        budgets = found.multipliers[2 * count :][: len(allocation.budgets)]
        rebate = float(above @ high - below @ low)
        prices = Prices(above - below, rebate, budgets / max(budgets.sum(), 1e-300))
        floors = np.array([part.floor for part in parts]) - np.log(runs)
        floor = float(weights @ (floors - [0, *(each.lenient for each in efficiencies)]))
        mixed = Minorant.mixed(self.on_region, parts, weights / power, floor, parts[0].cost)
        mixed = replace(mixed, sides=mixed.sides / np.sqrt(runs))
        if allocation.budgets:
            paid = float(np.r_[below, above] @ np.concatenate(self._spare()))
            prices = prices._replace(constant=mixed.constant + paid)
            mixed = replace(mixed, constant=0.0)
        return PricedDual(**vars(mixed), cells=self._cells, prices=prices, power=power)

    def _significant(self, points: Array, found: Amounts, runs: float) -> Mask:
        """As `tidy.significant`, for the objective and for each efficiency that is demanded."""
        pairs = zip(self._objectives(runs), found.tangents, strict=True)
        leverages = [each.leverages(t, each.factors(points), found.w[None])[0] for each, t in pairs]
        kept = above_barrier(found.w / min(1, 50 / len(found.w)), found.reduced)
        rules, members = self._allocation, self._allocation.members(points).T
        for owed in (*members[rules.low > 0], *~members[rules.high < 1]):
            if owed.any() and not kept[owed].any():  # a rule may call for a mere trace of the runs
                kept[np.argmax(found.w * owed)] = True
        return with_needed(kept, np.max(leverages, axis=0))
