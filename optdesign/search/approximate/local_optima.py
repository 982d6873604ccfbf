"""The best log loss at each of many parameter values, which regret is measured against."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from optdesign._util.arrays import Array
from optdesign._util.parallel import spread
from optdesign.certificate.priced import Cells
from optdesign.criteria.base import CriterionFunction, PreparedCriterion
from optdesign.criteria.determinant import D
from optdesign.criteria.form import Part
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.objective.scenarios import objective_at
from optdesign.region.grid import Grid
from optdesign.search.approximate.equivalence import least_largest_variance
from optdesign.search.approximate.local_problems import (
    HOT,
    Optimum,
    amounts_of,
    local_objective,
    padded,
    polished_for,
    solve_many,
    solve_one,
    upper_end,
)
from optdesign.search.context import SearchContext

ROUGHLY = 3e-3
"""The width of a bracket that is narrow enough to tell where the worst cases lie."""

_BATCH, _BLOCK = 64, 512  # values of θ that are solved for together, and assessed together
_WIDTH = 0.02  # of a bracket, as a share of the wanted gap
_LEAST_HOT = 1e-6  # the temperature from which a very near neighbour's design is polished
_COLD_ESTIMATE = 1e-7  # the temperature at which an estimate of a singular optimum ends
_SMALL_MODEL = 6  # parameters times factors
_IF_SINGULAR, _IF_NONSMOOTH = 10, 14  # so many times the work of a smooth and regular optimum
_LARGE_MODEL = {False: 18, True: 8}  # the same size, by whether the optima are degenerate


def local_optima(
    on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
) -> LocalOptima:
    """An empty library of the kind that suits the criterion."""
    known = criterion.like_d and not on_region.deficient and on_region.budgets is None
    return (KnownOptima if known else LocalOptima)(on_region, criterion, context)


class LocalOptima:
    """A growing library of locally optimal designs, which keep any budgets of the model."""

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        self._on_region, self._criterion, self._context = on_region, criterion, context
        self._width = _WIDTH * context.gap
        self._known: dict[bytes, Optimum] = {}
        self._asked: dict[bytes, float] = {}
        """For each known θ, a width of bracket that it need not be solved again for."""
        self._theta = on_region.anchors[:0]
        self._size = on_region.anchors.shape[1] * len(on_region.space.names)
        spans = np.ptp(on_region.anchors, axis=0)
        self._units = np.where(spans > 0, spans, np.abs(on_region.anchors[0]) + 1e-300)

    @cached_property
    def function(self) -> CriterionFunction:
        """The criterion at the central θ, which tells what kind of optima these are."""
        central = self._on_region.anchors[None, :1]
        return ScenarioLosses(self._on_region, self._criterion, central).function

    @cached_property
    def _cell_grids(self) -> list[Grid]:
        """Under budgets, grids that follow the costs too; none where the model's own will do."""
        budgets = self._on_region.budgets
        return [] if budgets is None else Cells(self._on_region, budgets).grids

    @property
    def difficulty(self) -> float:
        """The work of solving for one, in that for a smooth criterion and a small model."""
        size = max(self._size / _SMALL_MODEL, 1)
        if self.function.nonsmooth:
            return size**2 * _IF_NONSMOOTH
        return size**2 * (_IF_SINGULAR if self.function.degenerate else 1)

    @property
    def dear(self) -> bool:
        """Whether hundreds of them would take many seconds."""
        return self._size >= _LARGE_MODEL[self.function.degenerate]

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        """The least and the most that the best log loss can be at each of `theta (s, p)`."""
        width = max(self._width, ROUGHLY) if roughly else self._width
        rows = {row.tobytes(): row for row in theta}
        new = [row for key, row in rows.items() if self._asked.get(key, np.inf) > width]
        if new and not self._known:
            first = new.pop(0)
            self._store([first], [solve_one(self._on_region, self._criterion, first, width)], width)
        # A thin layer first, so that the rest have near neighbours to start from.
        layers = [new[::16], [row for i, row in enumerate(new) if i % 16]] if new[48:] else [new]
        problem = self._on_region, self._criterion
        for layer in layers:
            batches = [np.array(layer[i : i + _BATCH]) for i in range(0, len(layer), _BATCH)]
            self._context.tick()
            grids = self._cell_grids or [self._on_region.grid]
            jobs = [(*problem, batch, self._neighbours(batch), width, grids) for batch in batches]
            found = spread(solve_many, jobs, self._context.n_jobs)
            self._store(layer, [optimum for batch in found for optimum in batch], width)
        optima = [self._known[row.tobytes()] for row in theta]
        return np.array([o.low for o in optima]), np.array([o.high for o in optima])

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        """The log loss of the nearest known design, polished for each θ; it is never too low."""
        if not self._known:
            self.bracket(theta[:1])
        self._context.tick()
        log_losses = []
        for first in range(0, len(theta), _BLOCK):
            some = theta[first : first + _BLOCK]
            starts = self._neighbours(some)
            objective = local_objective(self._on_region, self._criterion, some, starts)
            x, w = padded([(start.x, start.w) for start in starts])
            cold = _COLD_ESTIMATE if objective.singular else None
            # Polish may leave one of several budgets overspent, and so do harm.
            budgeted = polished and self._on_region.budgets is not None
            before = upper_end(objective, x, w, cold) if budgeted else np.inf
            if polished:
                furthest = self._gaps(some).min(1).max()
                hot = HOT if cold else np.clip(0.01 * furthest, _LEAST_HOT, HOT)
                x, w, _ = polished_for(objective, x, w, hot, cold)
            log_losses.append(np.minimum(upper_end(objective, x, w, cold), before))
        found = np.concatenate(log_losses)
        if polished and (lost := found == np.inf).any():
            found[lost] = self.bracket(theta[lost])[1]
        return found

    def tangents(self, theta: Array) -> tuple[Array, tuple[Part, ...]]:
        """The sides (s, p, q) of the tangents at the nearest known designs, polished for each θ."""
        objective = objective_at(self._on_region, self._criterion, theta[:, None])
        tangent = polished_for(objective, *self.nearest(theta), HOT)[2]
        sides = objective.whitened.matrix @ tangent.root
        return np.nan_to_num(np.asarray(sides, dtype=float)[:, 0]), tangent.parts

    def _store(self, theta: list[Array], optima: list[Optimum], width: float) -> None:
        for row, optimum in zip(theta, optima, strict=True):
            self._known[row.tobytes()] = optimum
            self._asked[row.tobytes()] = min(width, optimum.high - optimum.low)
        self._theta = np.frombuffer(b"".join(self._known)).reshape(-1, len(self._units))

    def nearest(self, theta: Array) -> tuple[Array, Array]:
        """The known designs whose θ lie nearest."""
        return padded([(o.x, amounts_of(self._on_region, o)) for o in self._neighbours(theta)])

    def _neighbours(self, theta: Array) -> list[Optimum]:
        optima = list(self._known.values())
        return [optima[i] for i in self._gaps(theta).argmin(1)]

    def _gaps(self, theta: Array) -> Array:
        return cdist(theta / self._units, self._theta / self._units)


class KnownOptima(LocalOptima):
    """Under G, where the best loss has a closed form and the best designs are those of D."""

    def __init__(
        self, on_region: ModelOnRegion, criterion: PreparedCriterion, context: SearchContext
    ) -> None:
        super().__init__(on_region, criterion, context)
        self._under_d = LocalOptima(on_region, D().prepare(on_region), context)
        self._regular_at: set[bytes] = set()

    def bracket(self, theta: Array, roughly: bool = False) -> tuple[Array, Array]:
        if not self._regular(theta):
            return super().bracket(theta, roughly)
        least = np.full(len(theta), least_largest_variance(self._on_region))
        return least, least

    def estimate(self, theta: Array, polished: bool = True) -> Array:
        return np.full(len(theta), least_largest_variance(self._on_region))

    def nearest(self, theta: Array) -> tuple[Array, Array]:
        if not self._regular(theta):
            super().bracket(theta, roughly=True)
            return super().nearest(theta)
        self._under_d.bracket(theta)
        return self._under_d.nearest(theta)

    def _regular(self, theta: Array) -> bool:
        """Where some parameters cannot be estimated, the best loss is lower."""
        new = theta[[row.tobytes() not in self._regular_at for row in theta]]
        for first in range(0, len(new), _BLOCK):
            some = new[first : first + _BLOCK]
            if WhitenedModel(self._on_region, some[None]).null is not None:
                return False
            self._regular_at.update(row.tobytes() for row in some)
        return True
