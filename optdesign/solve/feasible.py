"""The weights that a design may have, and the one check of a design against all its rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.allocation.compiled import Allocation, Existing
from optdesign.allocation.rules import Budget, Cap, Rule
from optdesign.combinations import Feature, present
from optdesign.design import Design
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.search.approximate.restricted_weights import Restrictions
from optdesign.search.exchange.rules import Rules, Runs, TooFewRuns
from optdesign.solve.units import UnitSpace

RESTRICTIONS = ("support", "max_replicates", "spacing")
"""The options of `solve` that restrict a design."""


@dataclass(frozen=True, eq=False)
class Feasible:
    """By default, any weights that sum to 1. The last three parts come from a call of `solve`."""

    allocation: Allocation | None = None
    """The linear rules. It has none where only efficiencies are limited."""
    support: int | None = None
    max_replicates: int | None = None
    spacing: Mapping[str, float] | None = None

    def placed(self, units: UnitSpace, existing: Existing) -> Feasible:
        """The same rules on other units, or beside other existing runs."""
        if (old := self.allocation) is None or old.is_for(units.space, existing):
            return self
        allocation = Allocation(old.rules, units.region, units.space, units.levels, existing)
        allocation.check()
        return replace(self, allocation=allocation)

    def for_runs(self, runs: int | None) -> Allocation | None:
        """The linear rules on so many new runs, which must be able to keep them."""
        allocation = self.allocation and self.allocation.for_runs(runs)
        changed = allocation is not self.allocation
        if allocation and changed and (why := allocation.why_impossible()):
            raise TooFewRuns(why)
        return allocation

    def under(self, options: Mapping[str, Any]) -> Feasible:
        """The same, with the restrictions among the arguments of `solve`."""
        return replace(self, **{name: options.get(name) for name in RESTRICTIONS})

    @property
    def features(self) -> frozenset[Feature]:
        """Those that the table of combinations knows."""
        own = present(
            SUPPORT=self.support, MAX_REPLICATES=self.max_replicates, SPACING=self.spacing
        )
        return own | features_of_rules(self.allocation.rules if self.allocation else ())

    @property
    def is_simplex(self) -> bool:
        """Whether any weights will do."""
        return self.allocation is None and not self.features

    @property
    def has_budget(self) -> bool:
        """Whether the number of runs is free, and losses are of the total information."""
        return self.allocation is not None and bool(self.allocation.budgets)

    @property
    def budgets(self) -> Restrictions | None:
        """All that an optimum keeps if efficiencies are measured against it."""
        if self.allocation is None or not self.has_budget:
            return None
        return Restrictions(self.allocation.only(self.allocation.budgets))

    def amounts(self, x: Array, design: Design) -> Array:
        """Under a budget a design's runs, or those that it buys; otherwise its shares."""
        if self.allocation is None:
            return design.weights
        if design.counts is not None and self.has_budget:
            return 1.0 * design.counts
        return self.allocation.affordable(x, design.weights)

    def breach(
        self,
        on_region: ModelOnRegion,
        x: Array,
        design: Design,
        slack: float,
        chosen: Mask | slice = slice(None),
    ) -> str | None:
        """Say how a design with the points `x` breaks a rule; None if it keeps them all.

        Runs that agree in the `chosen` factors are at one point.
        """
        if self.support and (count := len(np.unique(x[:, chosen], axis=0))) > self.support:
            return f"it has {count} points, and support={self.support}"
        if (self.max_replicates or self.spacing) and design.counts is not None:
            rules = Rules.read(on_region, self.max_replicates, self.spacing, None, chosen)
            if not rules.allow(Runs(x, 1.0 * design.counts)):
                return "its runs are closer than max_replicates= or spacing= allows"
        if self.allocation is None:
            return None
        # Caps make for many points, each of which would be sought through a whole table.
        x, caps = x.copy(), self.allocation.caps
        strays = slice(None) if caps is None else caps.at(x) == 0
        x[strays] = on_region.space.nearest_levels(x[strays])
        runs = None if design.counts is None else int(design.counts.sum())
        return self.allocation.for_runs(runs).breach(x, self.amounts(x, design), slack, chosen)


def features_of_rules(rules: Sequence[Rule]) -> frozenset[Feature]:
    """Those of an allocation."""
    kinds = set(map(type, rules))
    return present(ALLOCATION=rules, BUDGET=Budget in kinds, CAP=Cap in kinds)
