"""Local problems within budgets, as plain problems in the shares of the money.

Multipliers that add up to 1 make one budget of several, in which a run has the price κ(x). A share
w of that budget buys w/κ runs, so with the factors F/√κ the weights add up to 1 again (Elfving,
Annals of Mathematical Statistics 23, 255-262, 1952). Every design within the budgets is within that
one, so its bounds hold. With one budget the two problems are the same.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.objective.aggregators import ONE
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import ScenarioObjective


class PerCostObjective(ScenarioObjective):
    """Each design of a batch has its own θ, and its own `multipliers` (b, budgets)."""

    def __init__(self, losses: ScenarioLosses, multipliers: Array) -> None:
        super().__init__(losses, ONE)
        assert self.on_region.budgets is not None
        self._budgets, self.multipliers = self.on_region.budgets, multipliers
        self.held = None  # the weights add up to 1

    def _costs(self, x: Array) -> Array:
        costs = self._budgets.costs(x.reshape(-1, x.shape[-1]))
        return costs.reshape(*x.shape[:-1], costs.shape[-1])

    def prices(self, x: Array, designs: Index | slice = slice(None)) -> Array:
        """κ (b, n) at the points (b, n, k) of some designs, or at (n, k) for all of them."""
        prices = (self._costs(x) * self.multipliers[designs, None]).sum(-1)
        return np.where(prices > 0, prices, np.nan)  # as it may be beyond the region

    def factors(self, x: Array) -> Array:
        return super().factors(x) / np.sqrt(self.prices(x))[:, None, :, None, None]

    def log_losses(self, x: Array, w: Array) -> Array:
        return super().log_losses(x, w / self.prices(x))

    def spent(self, x: Array, w: Array) -> Array:
        """The part (b, budgets) of each budget that the designs take."""
        return np.einsum("bn,bnj->bj", w / self.prices(x), self._costs(x))
