"""A pool whose designs pay for the rules of an allocation that they break.

Where the number of runs is free, the pool has one more point, with no information and no cost. A
design has a fixed number of slots, and those at that point are the runs that are not made.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array, Index, Mask
from optdesign.certificate.priced import PricedDual
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.approximate.allocated import Restrictions
from optdesign.search.context import SearchContext
from optdesign.search.exact.exchange import FAVOURITES, Pool
from optdesign.search.exact.rules import Rules, Runs

_FORBIDDING = 1e4  # times an excess, in runs or in log loss
_AT_ONCE = 100.0  # on any excess at all
_OF_A_BUDGET = 1e-3  # a row with a higher limit is a budget; those of shares and caps are about 0
_LENIENCE = (0.02, 1.0)  # the range of a walk's penalty, relative to what a run is worth


class AllocatedPool(Pool):
    """With `free`, n is the number of slots. Log losses are of the information for each slot."""

    def __init__(
        self,
        objective: Objective,
        rules: Rules,
        points: Array,
        n: int,
        restrictions: Restrictions,
        dual: PricedDual,
        free: bool,
    ) -> None:
        super().__init__(objective, rules, points, n)
        allocation, self.real = restrictions.allocation, len(self.points)
        self.quotas = allocation.quotas(self.points)
        self.offset = float(np.log(n)) if allocation.budgets else 0.0
        """By how much a log loss here exceeds that of the problem."""
        self.room = np.minimum(self.room, np.floor(self.quotas.caps * n + SLACK))
        self._others = [
            (
                other := each.working_set().objective,
                other.factors(self.points)[0],
                each.safe + self.offset,
            )
            for each in restrictions.efficiencies
        ]
        rows, limits = self.quotas.rows()
        if free:
            caps = self.quotas.capped_rows()
            rows, limits = np.vstack([rows, caps]), np.r_[limits, np.zeros(len(caps))]
        units = np.abs(rows).mean(1) + 1e-300  # so that an excess is counted in runs, about
        self._rows, self._limits = rows / units[:, None], (limits + SLACK) / units
        prices, total = dual.prices, n if allocation.budgets else 1
        height = dual.height if dual.height < np.inf else 1.0
        self._tolls = total * dual.power * prices.tolls(allocation, self.points)
        self._rebate = 0.0
        if allocation.budgets:
            self._rebate = dual.power * height
            self._tolls = self._tolls + self._rebate * n * prices.costs(allocation, self.points)
        self._lenience: float | None = None
        if free:
            self._add_idle_point()

    def _add_idle_point(self) -> None:
        def padded(factors: Array) -> Array:
            return np.concatenate([factors, np.zeros_like(factors[:, :1])], axis=1)

        self.points, self.factors = (
            np.vstack([self.points, self.points[:1] * np.nan]),
            padded(self.factors),
        )
        self._others = [(other, padded(factors), limit) for other, factors, limit in self._others]
        self.room, self._tolls = np.r_[self.room, self.n], np.r_[self._tolls, 0]
        self._rows = np.column_stack([self._rows, np.zeros(len(self._rows))])
        self.clash = None if self.clash is None else np.pad(self.clash, (0, 1))

    def _closed(self, counts: Array) -> Mask:
        """The runs that are not made take up no point."""
        closed = np.zeros(counts.shape, dtype=bool)
        closed[:, : self.real] = super()._closed(counts[:, : self.real])
        return closed

    def tolls(self) -> tuple[Array, float]:
        return self._tolls, self._rebate

    def narrowed(self, least: Array, most: Array) -> tuple[Array, Array]:
        for row, limit in zip(self._rows, self._limits, strict=True):
            spare = (limit - np.where(row > 0, least, most) @ row)[:, None]
            reach = np.where(row == 0, np.inf, np.floor(spare / np.abs(row) + SLACK))
            least, most = (
                np.where(row < 0, np.maximum(least, most - reach), least),
                np.where(row > 0, np.minimum(most, least + reach), most),
            )
        return least, most

    def allows(self, counts: Array) -> bool:
        used, held = self.support(counts[None])
        return super().allows(counts) and not self._penalties(used, held)[0]

    def counts(self, designs: Sequence[Runs]) -> Array:
        counts = super().counts(designs)
        counts[:, -1] += self.n - counts.sum(1)
        return counts

    def runs(self, counts: Array) -> Runs:
        return super().runs(counts * (np.arange(len(counts)) < self.real))

    def log_losses(self, used: Index, counts: Array) -> Array:
        tilt = 0 if self._lenience is None else (counts * self._tolls[used]).sum(1) / self.n
        return super().log_losses(used, counts) + tilt + self._penalties(used, counts)

    def tabu_search(self, counts: Array, steps: int, context: SearchContext) -> tuple[Array, Array]:
        """The walks minimise the Lagrangian, and may cross the limits a little."""
        lenient = copy.copy(self)
        lenient._lenience = float(np.exp(context.rng.uniform(*np.log(_LENIENCE))))
        return Pool.tabu_search(lenient, counts, steps, context)

    def _scores(self, used: Index, held: Array, lot: float) -> tuple[Array, int]:
        scores, tries = super()._scores(used, held, lot)
        if self._lenience is not None:
            now = (held * self._tolls[used]).sum(1)[:, None, None]
            scores += (now + lot * (self._tolls - self._tolls[used][..., None])) / self.n
        for row, limit in zip(self._rows, self._limits, strict=True):
            now = ((held * row[used]).sum(1) - limit)[:, None, None]
            scores += self._price(
                now + lot * (row - row[used][..., None]), held, limit > _OF_A_BUDGET
            )
        for other, factors, limit in self._others:
            after, exact = other.exchanges(factors, used, held / self.n, lot / self.n)
            scores += self._price_of_a_loss(np.nan_to_num(after, nan=1e9).clip(max=1e9) - limit)
            tries = max(tries, 1 if exact else FAVOURITES)
        return scores, tries

    def _penalties(self, used: Index, counts: Array) -> Array:
        total = np.zeros(len(counts))
        for row, limit in zip(self._rows, self._limits, strict=True):
            total += self._price((counts * row[used]).sum(1) - limit, counts, limit > _OF_A_BUDGET)
        for other, factors, limit in self._others:
            log_losses = other.rank(
                factors[:, used].swapaxes(0, 1), counts / self.n, EXCHANGE_RIDGE / 1e3
            )
            total += self._price_of_a_loss(log_losses - limit)
        return total

    def _price(self, excess: Array, counts: Array, is_budget: bool) -> Array:
        """In a walk, money that is left costs too, since the tolls have paid it back."""
        if self._lenience is None:
            return _forbidding(excess)
        runs = self.n if self.real == len(self.points) else max(self.n - counts.max(), 1)
        only = is_budget and len(self.quotas.costs) == 1 and self.real < len(self.points)
        return (
            self._lenience
            / runs
            * (np.abs(excess) if only else (1 + 3 * (not is_budget)) * excess.clip(0))
        )

    def _price_of_a_loss(self, excess: Array) -> Array:
        if self._lenience is None:
            return _forbidding(excess)
        return excess.clip(0) * (1 + 30 * self._lenience)


def _forbidding(excess: Array) -> Array:
    """A price that no gain in the log loss can pay."""
    return np.where(excess > 0, _AT_ONCE + _FORBIDDING * excess, 0)
