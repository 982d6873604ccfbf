"""The log losses of designs on a lattice, and by how much they break the linear limits."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.information.arrangement import evaluated
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.search.exchange.admissible import Admissible
from optdesign.search.exchange.lattice import Lattice, Table
from optdesign.structure.base import Evaluated

FORBIDDING = 1e6
"""A penalty on each run beyond a limit that no gain in the log loss can pay."""

Slopes = tuple[Array, Array]
"""What each unit of a rule's excess adds to the log loss: below its limit, and above."""


class LatticeLosses:
    """The first objective is minimised, and each of the others must stay below its ceiling.

    The first linear limit keeps the runs in the region. The others are those of the allocation.
    """

    def __init__(
        self, objective: Objective, admissible: Admissible, lattice: Lattice, runs: float
    ) -> None:
        self.admissible, self.lattice, self.layout = admissible, lattice, admissible.layout
        self.runs = runs
        """Those of the best design so far, at which the caps on shares are taken."""
        others = admissible.efficiencies
        objectives = [objective, *(each.working_set().objective for each in others)]
        self.objectives = [each.per(admissible.runs) for each in objectives]
        self.ceilings = np.array([each.safe + admissible.offset for each in others])
        self.limits = np.r_[0.5, admissible.limits]
        self.multipliers = np.r_[0, admissible.multipliers]
        self.barriers = np.r_[FORBIDDING, 0 * admissible.limits]
        self._listed = cache(self._listed)  # type: ignore[method-assign]
        self._any_point = cache(self._any_point)  # type: ignore[method-assign]

    def evaluated(self, codes: Index, which: int = 0) -> Evaluated:
        """The points with the codes (b, ..., axes), under one of the objectives."""
        x = self.lattice.points(codes)
        parts = self._looked_up(codes, which) or self._at(x.reshape(-1, x.shape[-1]), which)
        shaped = (v.reshape(len(v), *codes.shape[:-1], *v.shape[2:]) for v in parts[:2])
        factors, loadings = (part.swapaxes(0, 1) for part in shaped)
        return self._any_point(which)._replace(x=x, factors=factors, loadings=loadings)

    def loads(self, codes: Index) -> Array:
        """What one run at each point adds to the sum of each limit."""
        if listed := self._looked_up(codes, 0, slice(2, 3)):
            loads = listed[0].reshape(*codes.shape[:-1], len(self.limits) - 1)
        else:
            loads = self.admissible.loads(self.lattice.points(codes))
        return np.concatenate([self.lattice.outside(codes)[..., None], loads], axis=-1)

    def excess(self, codes: Index, lots: Array) -> Array:
        """By how much each design (b, m, axes) lies above each linear limit."""
        return np.einsum("bm,bmr->br", lots, self.loads(codes)) - self.limits

    def log_losses(self, codes: Index, lots: Array, which: int = 0) -> Array:
        """Quick log losses (b,), which are finite for singular designs too."""
        rows = self.layout.decorrelated(self.evaluated(codes, which))
        found = self.objectives[which].rank(rows, lots / self.admissible.runs, EXCHANGE_RIDGE)
        return np.where(found == found, found, np.inf)

    def within_the_rules(self, codes: Index, lots: Array) -> Array:
        """The log losses; ∞ for a design beyond a linear limit or a ceiling."""
        kept = (self.excess(codes, lots) <= 0).all(1)
        for which, ceiling in enumerate(self.ceilings, 1):
            kept &= self.log_losses(codes, lots, which) <= ceiling
        return np.where(kept, self.log_losses(codes, lots), np.inf)

    def _looked_up(self, codes: Index, which: int, parts: slice = slice(2)) -> list[Array]:
        if not isinstance(self.lattice, Table):
            return []
        rows = (codes @ self.lattice.strides).ravel()
        return [part.take(rows, axis=1) for part in self._listed(which)[parts]]

    def _listed(self, which: int) -> list[Array]:
        lattice: Any = self.lattice
        return [*self._at(lattice.listed, which), self.admissible.loads(lattice.listed)[None]]

    def _any_point(self, which: int) -> Evaluated:
        """It holds what all designs share, such as the runs already made."""
        objective = self.objectives[which]
        if not self.layout.shares_errors:
            return Evaluated(*np.empty((3, 0)))
        return evaluated(self.layout, objective, objective.on_region.start[None, :1])

    def _at(self, x: Array, which: int) -> list[Array]:
        """The factors (s, n, r, p) and the loadings (s, n, r, e); none if a run is not made."""
        objective, made = self.objectives[which], ~np.isnan(x[:, :1])
        x = np.where(made, x, x[made.argmax()])
        loadings = objective.on_region.loadings(x[None], objective.theta[0], self.layout)
        return [objective.factors(x)[0] * made[..., None], loadings[0]]
