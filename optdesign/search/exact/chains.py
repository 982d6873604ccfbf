"""Which walks a problem gets, where they start, and how long they go on."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array, product
from optdesign._util.parallel import spread
from optdesign.objective.base import Objective
from optdesign.search.context import SearchContext
from optdesign.search.exact.moves import ByOneStep, Moves, ToAnyLevel, ToAnyPoint, coarse_levels
from optdesign.search.exact.rules import Rules, Runs
from optdesign.search.exact.walks import Walk, size_of

_FEWEST_FACTORS = 5  # with fewer, a list of points serves better than one factor at a time
_FEWEST_PARAMETERS = 12  # with fewer, updates are no quicker than fresh scores
_MOST_RUNS = 20_000
_MOST_RUNS_A_PARAMETER = 40  # more are better moved in lots
_FEW_RUNS_A_PARAMETER = 5  # the same where scores are not updated
_MOST_RIVALS = 3000  # on a list
_RIVALS_A_NEIGHBOUR = 25  # on a list, that cost as much as one of a run's own
_EFFORT = 1.8e8  # scores computed in one stream, roughly
_STREAMS = 2
_ENOUGH = 150  # steps of all chains, for each parameter and factor
_STEPS_A_RUN = 3  # at the least, for each run that may move
_FRESH = 10  # random designs, from whose runs a chain is shaken
_SWEEPS = 3  # of a descent, at the most
_STEPS = 0.25 ** np.arange(1, 5) / 2  # in unit coordinates, of the last descents


class Chains:
    """The walks of one search. They know of no rule but a cap on the runs at a point."""

    def __init__(self, objective: Objective, rules: Rules, n: int) -> None:
        self._objective, self._rules, self._n = objective, rules, n
        on_region, size = objective.on_region, objective.size
        space, grid = on_region.space, on_region.grid
        plain = objective.plain_form() is not None
        tied = space.boundary is not None and bool(space.boundary.tied.any())
        possible = not rules.spaced and rules.support is None and n <= _MOST_RUNS
        self.updating = (
            possible and plain and size >= _FEWEST_PARAMETERS and n <= _MOST_RUNS_A_PARAMETER * size
        )
        """Whether the walks take the place of exchanges that are scored afresh."""
        self._neighbours: ToAnyLevel | None = None
        self._lattice, self.whole = grid.points[:0], False
        """Whether the walks can reach every point of a finite region."""
        if not possible:
            return
        if space.table is None and not tied:
            self._levels = levels = coarse_levels(objective)
            moves, combinations = ToAnyLevel(levels), math.prod(map(len, levels))
            listed = combinations <= min(
                _RIVALS_A_NEIGHBOUR * moves.count * size / 30, _MOST_RIVALS
            )
            listed |= len(levels) < _FEWEST_FACTORS and combinations <= _MOST_RIVALS
            if self.updating and listed:
                self._lattice = (points := product(levels))[space.feasible(points)]
            elif self.updating or self._scores_neighbours():
                self._neighbours = moves
            self.whole = (
                self.updating and not len(space.axes) and combinations == space.combinations
            )
        if self.updating and grid.complete and self._neighbours is None:
            self.whole = self.whole or len(grid.points) <= _MOST_RIVALS
            self._lattice = grid.points if self.whole else self._lattice

    def _scores_neighbours(self) -> bool:
        objective = self._objective
        on_region = objective.on_region
        if len(on_region.space.names) < _FEWEST_FACTORS or on_region.rows > 1:
            return False
        runs = objective.factors(on_region.start)
        has_formula = objective.replacements(runs, runs[:, :, :1]) is not None
        return has_formula and self._n <= _FEW_RUNS_A_PARAMETER * objective.size

    def improve(
        self,
        starts: Sequence[Runs],
        points: Array,
        effort: float,
        goal: float,
        context: SearchContext,
    ) -> list[Runs]:
        """Walk from the starts and from random designs, among `points` where there is a list."""
        found: dict[float, Array] = {}
        for moves in (kinds := self._moves(points)):
            size = size_of(self._objective, moves, self._n)
            streams = _STREAMS if size.window == self._n else 1
            factors = len(self._objective.on_region.space.names)
            enough = _ENOUGH * self._objective.size * factors / (size.chains * _STREAMS)
            steps = min(
                _EFFORT * (2 if moves.shared else 1 if self.updating else 0.5) / size.step_cost,
                enough,
            )
            steps = max(steps * _STREAMS / streams / len(kinds), _STEPS_A_RUN * size.window)
            jobs = [
                (
                    moves,
                    starts[stream::streams],
                    size.chains,
                    int(effort * steps),
                    goal,
                    context.branch(),
                )
                for stream in range(streams)
            ]
            for valleys in spread(self._stream, jobs, context.n_jobs):
                found = valleys | found
        return self._allowed([found[log_loss] for log_loss in sorted(found)])

    def refine(self, design: Runs, context: SearchContext) -> list[Runs]:
        """Move the numeric factors by ever smaller steps."""
        on_region = self._objective.on_region
        space, x = on_region.space, design.rows[None]
        if self.whole or space.table is not None or space.has_faces:
            return []
        degrees = on_region.terms.degrees if on_region.terms and not space.is_cut else None
        axes = [
            axis
            for axis, levels in enumerate(space.levels)
            if (levels is None or len(levels) > len(self._levels[axis]))
            and (degrees is None or degrees[axis] > 1)
        ]
        for step in _STEPS if axes else ():
            walk = Walk(
                self._objective, ByOneStep(on_region.grid, np.array(axes), step), x, context
            )
            with context.interruptible():
                walk.descend(1)
            x = walk.best
        return self._allowed(x)

    def _moves(self, points: Array) -> list[Moves]:
        found: list[Moves] = [] if self._neighbours is None else [self._neighbours]
        on_region = self._objective.on_region
        # Few levels of each factor hold the best points of a polynomial, but not of other models.
        covered = self.whole or (on_region.terms is not None and not on_region.space.is_cut)
        lists = [self._lattice] if len(self._lattice) else []
        if self.updating and not self.whole and not (found and covered):
            lists.append(np.vstack([self._lattice, points]))
        for each in (np.unique(listed + 0.0, axis=0) for listed in lists):
            found.append(ToAnyPoint(each, self._rules.room(each)))
        return found

    def _stream(
        self,
        moves: Moves,
        starts: Sequence[Runs],
        chains: int,
        steps: int,
        goal: float,
        context: SearchContext,
    ) -> dict[float, Array]:
        given = [design.rows for design in starts[: max(1, chains // 3)]]
        x = [*given, *(self._random(moves, context.rng) for _ in range(chains - len(given)))]
        walk = Walk(self._objective, moves, np.array(x), context)
        with context.interruptible():
            if size_of(self._objective, moves, self._n).window < self._n:
                walk.descend(_SWEEPS)
            fresh = np.vstack([self._random(moves, context.rng) for _ in range(_FRESH)])
            walk.roam(steps, goal, fresh)
        return walk.valleys | {float(walk.record.min()): walk.best[walk.record.argmin()]}

    def _random(self, moves: Moves, rng: np.random.Generator) -> Array:
        """The rows of a design in which each point, or each level, is used about equally often."""
        on_region, n = self._objective.on_region, self._n
        if isinstance(moves, ToAnyPoint):
            points = moves.points[self._rules.room(moves.points) > 0]
        elif on_region.space.is_cut:
            points = on_region.grid.scatter(rng, 4 * n)
        else:
            columns = [rng.permutation(np.resize(rng.permutation(v), n)) for v in self._levels]
            return np.column_stack(columns)
        return points[np.resize(rng.permutation(len(points)), n)]

    def _allowed(self, designs: Sequence[Array] | Array) -> list[Runs]:
        found = (Runs.of(x, np.ones(self._n)) for x in designs)
        return [design for design in found if self._rules.allow(design)]
