"""The exact designs that a search may return, and the rules of an allocation as linear limits."""

from __future__ import annotations

import numpy as np

from optdesign._util.apportion import SLACK
from optdesign._util.arrays import Array
from optdesign.certificate.priced import PricedDual
from optdesign.information.arrangement import weights_of
from optdesign.search.exchange.rules import Rules, Runs
from optdesign.search.solver import Solver
from optdesign.structure.base import Independent, Structure

_SINGLE_RUNS = 4  # at each point; its other runs move in lots of 2, 4, 8 and so on
_SPARE = 0.25  # of the runs, which may be added where their number is free


class Admissible:
    """Designs of n runs, or of as many as the budgets allow if n is None, that keep every rule."""

    def __init__(
        self, solver: Solver, rules: Rules, n: int | None, layout: Structure | None = None
    ) -> None:
        self.rules, self.n, self.restrictions = rules, n, solver.restrictions
        self.layout = layout or Independent(solver.on_region.space)
        self.allocation = self.restrictions.allocation if self.restrictions else None
        self.efficiencies = self.restrictions.efficiencies if self.restrictions else ()
        self.has_budget = bool(self.allocation and self.allocation.budgets)
        self.has_caps = bool(self.allocation and self.allocation.caps)
        self.runs = max(round(solver.optimum().w.sum()), 1) if n is None else n
        """About how many a design has. A search gives each run the weight 1 / runs."""
        self.offset = float(np.log(self.runs)) if self.has_budget else 0.0
        """By how much its log losses exceed those of the problem."""
        self.limits, self.multipliers = np.empty(0), np.empty(0)
        """For each rule, the limit on the sum of the `loads`, and its price in the log loss."""
        if (allocation := self.allocation) is not None:
            dual = solver.optimum().dual
            assert isinstance(dual, PricedDual)
            shares, height = dual.prices.shares, dual.height if dual.height < np.inf else 1.0
            shares = np.r_[-shares[allocation.low > 0], shares[allocation.high < 1]].clip(0)
            budgets = max(height - dual.prices.constant, 0) * dual.prices.budgets / self.runs
            shares = shares if self.has_budget else shares / self.runs
            self.multipliers = dual.power * np.r_[shares, budgets]
            spare = allocation.quotas(solver.optimum().x).rows()[1][: len(shares)]
            self.limits = np.r_[spare + SLACK, 0 * budgets + self.runs * (1 + SLACK)]

    def loads(self, x: Array) -> Array:
        """What one run at each point (..., k) adds to the sum of each rule, in runs."""
        if self.allocation is None:
            return np.zeros((*x.shape[:-1], 0))
        made = ~np.isnan(x[..., 0])
        quotas = self.allocation.quotas(x[made])
        loads = np.zeros((*made.shape, len(self.limits)))
        loads[made] = quotas._replace(costs=self.runs * quotas.costs).rows()[0].T
        return loads

    def room(self, x: Array, runs: float) -> Array:
        """How many runs fit at each point (..., k), in a design of so many."""
        made = ~np.isnan(x[..., 0])
        room = np.where(made, self.rules.room(x), np.inf)
        if self.allocation is not None and self.allocation.caps is not None:
            caps = self.allocation.caps.at(x[made])
            limits = np.where(caps < 1, np.floor(caps * runs + SLACK), np.inf)
            room[made] = np.minimum(room[made], limits)
        return room

    def reaches(self) -> list[tuple[int, ...]]:
        """Sets of factors, such that each load and each constraint is a sum of functions of one."""
        constraints = self.layout.space.constraints
        found = (
            [constraints.axes_of([c.tree]) for c in constraints.conditions] if constraints else []
        )
        found += self.allocation.reaches() if self.allocation else []
        return [tuple(axes.tolist()) for axes in found]

    @property
    def crowds(self) -> bool:
        """Whether a run can stand in the way of another."""
        return self.rules.any or self.has_caps

    def design(self, x: Array, lots: Array) -> Runs:
        """The design whose slots have these points and lots."""
        made = (lots > 0) & ~np.isnan(x[:, 0])
        return (Runs.of if self.layout.exchangeable else Runs)(x[made], lots[made])

    def settled(self, design: Runs) -> Runs:
        """In the order shown, and within the constraints to the last digit where a run can move."""
        x = self.layout.space.settled(design.x)
        x = np.where((x == design.x)[:, self.layout.held].all(1, keepdims=True), x, design.x)
        return self.design(self.layout.labelled(x)[0], design.counts)

    def slots(self, design: Runs, whole: bool = False) -> tuple[Array, Array]:
        """The points and the lots of a design's slots; if `whole`, one for each of its points."""
        x, counts = design
        if not whole and counts.max() > 1:
            doublings = 2.0 ** np.arange(1, np.log2(counts.max()) + 1)
            ends = np.r_[0, np.ones(_SINGLE_RUNS), doublings].cumsum()
            lots = np.diff(np.minimum(ends, counts[:, None]))
            x, counts = x[np.nonzero(lots)[0]], lots[lots > 0]
        if self.n is None and not whole:
            spare = _SINGLE_RUNS + int(_SPARE * len(x))
            x = np.vstack([x, np.tile(x[0] * np.nan, (spare, 1))])
            counts = np.r_[counts, [1] * spare]
        return x, counts

    def weights(self, design: Runs) -> Array:
        """Those at which a design's loss is taken."""
        if not self.layout.exchangeable:
            return weights_of(self.layout, design.x)
        return design.counts if self.has_budget else design.w

    def lacks_efficiency(self, design: Runs, thorough: bool) -> bool:
        """Whether a design falls short of an efficiency that the criterion demands."""
        rules = self.restrictions
        return bool(rules and rules.excess(design.x, self.weights(design), thorough).any())

    def allows(self, design: Runs) -> bool:
        """Whether a design keeps the region and the rules; efficiencies are assessed apart."""
        x, counts = design if self.layout.exchangeable else Runs.of(*design)
        if not (
            len(x) and self.layout.space.feasible(x).all() and self.rules.allow(Runs(x, counts))
        ):
            return False
        return not (self.allocation and self.allocation.breach(x, counts, SLACK, self.rules.chosen))
