"""The search for the best design with a structure.

Chains of tabu searches are shaken between rounds, as in iterated local search. The best designs
then have their continuous factors moved, and are assessed against all the parameter values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize

from optdesign._util.arrays import Array, Index
from optdesign.certificate.bound import TIED
from optdesign.errors import InputError
from optdesign.information.arrangement import Arrangement
from optdesign.search.exact.moves import coarse_levels
from optdesign.search.solver import Solver
from optdesign.search.structured import rivals
from optdesign.search.structured.exchanges import Exchanges
from optdesign.structure.base import Structure

_EFFORT = 7e8  # numbers in the rows of all the moves that are scored, roughly
_STEP_OVERHEAD = 60_000  # the interpreter's part of one step, in such numbers
_IN_FLIGHT = 150_000
_MOST_CHAINS = 12
_ENOUGH = 1.5  # rounds of all chains, for each run and parameter
_LEAST_WITH_PLOTS = 80  # runs times parameters; whole plots change only between rounds
_FEWEST_ROUNDS = 3
_MOST_STEPS = 160  # of one round
_TOLERATED = 5e-4  # a rise of the log loss that a chain may go on from
_NEAR = 3e-4  # to the best log loss, for a design to get the moves of several runs
_ELITE = 3
_MOST_GENERATIONS = 4
_NO_SURPRISE = 1e-5
_AT_THE_BOUND = 1e-6 + TIED
_MOST_LEVELS = 12  # of a column of a table, to which a whole plot may be set
_MOST_DRAWS = 200  # of a random design that keeps the structure within the region
_STEPS = 0.1 * 0.3 ** np.arange(5)  # in unit coordinates, of the last descents
_DIFFERENCE = 1e-6  # in unit coordinates
_MOST_VARIABLES = 300  # that are moved by a quasi-Newton method


class StructuredSearch:
    """Keeps the best design (n, k) that has been assessed.

    It stops at `lowest`, a bound on the log loss. Once it has a good design it hands that to
    `sharpen`, which answers with a bound that costs more.
    """

    def __init__(
        self,
        solver: Solver,
        structure: Structure,
        n: int,
        lowest: float,
        sharpen: Callable[[Array], float] | None,
    ) -> None:
        self._solver, self._structure, self._n = solver, structure, n
        self._goal, self._sharpen = lowest + _AT_THE_BOUND, sharpen
        self._context, self._space = solver.context, solver.on_region.space
        self._has_plots = bool(structure.strata and structure.held.any())
        """Whether some factor is hard to change within blocks."""
        self.best: Array | None = None
        self.log_loss = np.inf

    def run(self) -> Array:
        """The best design found, which may have an infinite loss."""
        solver, context = self._solver, self._context
        self._prepare()
        elite = [self._random()]
        self._offer(elite[0])
        with context.interruptible():
            for generation in range(_MOST_GENERATIONS):
                if generation:
                    self._prepare()
                elite = self._explored(elite, 1 / (1 + 2 * generation))
                elite = [self._moved(x) for x in elite]
                believed = self._exchanges.log_losses(np.array(elite)).min()
                found = min(map(self._offer, elite))
                context.record("exact", self.log_loss, self._n)
                if not found > believed + _NO_SURPRISE or solver.working_set.enumerated:
                    break
        if context.stopped and self._exchanges.draft is not None:
            self._offer(self._exchanges.draft)
        assert self.best is not None
        return self.best

    def _prepare(self) -> None:
        objective = self._solver.sketch()
        self._objective = objective
        if self._space.table is None:
            self._levels = coarse_levels(objective)
        else:
            self._levels = [np.unique(column)[:_MOST_LEVELS] for column in self._space.table.T]
        self._exchanges = Exchanges(objective, self._structure, self._context)
        self._rivals = rivals.coarse(objective, self._structure, self._context.rng)
        grid = objective.on_region.grid
        self._points = grid.points if self._space.is_cut or self._space.table is not None else None
        self._lowest = np.inf

    def _offer(self, x: Array) -> float:
        x = self._structure.labelled(self._settled(x))[0]
        weights: Any = Arrangement(self._structure, x)
        log_loss = self._solver.assess(x, weights, thorough=False).log_loss
        if self.best is None or log_loss < self.log_loss:
            self.best, self.log_loss = x, log_loss
            self._solver.seen.append((log_loss, x, weights))
        return log_loss

    def _settled(self, x: Array) -> Array:
        """Meet the constraints to the last digit, unless that would move a held factor."""
        settled = self._space.settled(x)
        return np.where((settled == x)[:, self._structure.held].all(1, keepdims=True), settled, x)

    def _clashes(self, x: Array) -> bool:
        """Whether the structure forbids some run of a design, given the others."""
        return bool(self._structure.clashes(x[None], x[None, :, None]).any())

    def _random(self) -> Array:
        """A design that keeps the structure; each run is drawn from its own rivals."""
        structure, rng, n = self._structure, self._context.rng, self._n
        for _ in range(_MOST_DRAWS):
            points = self._points
            if points is None:
                points = np.column_stack([rng.choice(values, 4 * n) for values in self._levels])
            x = structure.settings(points, n, rng)
            others, outside = self._rivals(x)
            chosen = np.where(outside, -1, rng.random(outside.shape)).argmax(1)
            x = np.where(outside.all(1, keepdims=True), x, others[np.arange(n), chosen])
            x = structure.parted(x, rng)
            x, outside = rivals.inside(self._space, x, ~structure.held)
            if not (outside.any() or self._clashes(x)):
                return x
        raise InputError(
            "No design was found that keeps both the structure and the constraints. Check that "
            "each unit, or each whole plot, has some run that the region allows."
        )

    def _explored(self, starts: list[Array], effort: float) -> list[Array]:
        """The best designs on the coarse rivals."""
        exchanges, rng, n, size = self._exchanges, self._context.rng, self._n, self._objective.size
        count = self._rivals(starts[0][:1])[0].shape[1]
        each = self._objective.theta.size * n * (count + n / 4 if exchanges.scored else 400)
        chains = int(np.clip(_IN_FLIGHT / each, 1, _MOST_CHAINS))
        steps = min(max(n * n // 6, 20), _MOST_STEPS) if exchanges.scored else 2 * n
        rounds = _EFFORT / (steps * (chains * each + _STEP_OVERHEAD))
        enough = (
            _ENOUGH * max(n * size, _LEAST_WITH_PLOTS if self._has_plots else 0) / np.sqrt(chains)
        )
        rounds = max(effort * min(rounds, enough), _FEWEST_ROUNDS)
        x = np.array([*starts[:chains], *(self._random() for _ in range(chains - len(starts)))])
        x = exchanges.walk(x, self._rivals, 5 * n, tabu=False)
        now, archive = exchanges.log_losses(x), dict[float, Array]()
        trials = x
        for _ in range(int(rounds)):
            trials = exchanges.walk(trials, self._rivals, steps, tabu=exchanges.scored)
            found = exchanges.log_losses(trials)
            leader = int(np.argmin(found + rng.uniform(0, _TOLERATED, chains)))
            if found[leader] < self._lowest + _NEAR and round(found[leader], 8) not in archive:
                trials[leader], found[leader] = self._descended(trials[leader], found[leader])
            archive |= zip(found.round(8).tolist(), trials.copy(), strict=True)
            self._lowest = min(self._lowest, found.min())
            if self._sharpen is not None and self._lowest > self._goal:
                sharpen, self._sharpen = self._sharpen, None
                self._goal = sharpen(trials[found.argmin()]) + _AT_THE_BOUND
            if self._lowest <= self._goal:
                break
            taken = found < now + _TOLERATED * rng.exponential(size=chains)
            x[taken], now[taken] = trials[taken], found[taken]
            self._select(x, now)
            trials = np.array([self._shaken(design) for design in x])
        return [archive[log_loss] for log_loss in sorted(archive)[:_ELITE]]

    def _select(self, x: Array, now: Array) -> None:
        """The worst chain goes on from a better one's design; the leaders of several kinds stay."""
        kinds = [self._kind(design) for design in x]
        order = np.argsort(now).tolist()
        first = [
            chain
            for place, chain in enumerate(order)
            if kinds[chain] not in [kinds[c] for c in order[:place]]
        ]
        kept = first[: max(1, len(x) // 3)]
        worst = next((chain for chain in order[::-1] if chain not in kept), order[-1])
        better = kept[self._context.rng.integers(len(kept))]
        x[worst], now[worst] = x[better], now[better]

    def _kind(self, x: Array) -> list[int]:
        """How often the settings of the held factors occur, whichever they are."""
        return sorted(np.unique(x * self._structure.held, axis=0, return_counts=True)[1].tolist())

    def _descended(self, x: Array, log_loss: float) -> tuple[Array, float]:
        """Alternate between moves of several runs and of one, until neither gains."""
        while True:
            moved, lower = self._exchanges.regrouped(x, log_loss, self._levels)
            if not lower < log_loss:
                return x, log_loss
            x = self._exchanges.walk(moved[None], self._rivals, self._n, tabu=False)[0]
            log_loss = min(lower, float(self._exchanges.log_losses(x[None])[0]))

    def _shaken(self, x: Array) -> Array:
        """Draw a few runs afresh, or a block or two with their hard-to-change factors."""
        structure, rng, fresh = self._structure, self._context.rng, self._random()
        drawn = np.isin(
            np.arange(self._n), rng.integers(self._n, size=rng.integers(2, 4 + self._n // 8))
        )
        trial = np.where(drawn[:, None] & ~structure.held, fresh, x)
        if self._has_plots and rng.random() < 0.5:
            depth = rng.integers(len(structure.strata))
            block, kept = structure.strata[depth].block, np.zeros(x.shape[1], dtype=bool)
            kept[[axis for stratum in structure.strata[:depth] for axis in stratum.axes]] = True
            drawn = np.isin(block, rng.integers(block.max() + 1, size=rng.integers(1, 3)))
            trial = np.where(drawn[:, None] & ~kept, fresh, x)
            if np.ptp(np.bincount(block)) and rng.random() < 0.5:
                trial = self._traded(x, *structure.strata[depth])
        trial, outside = rivals.inside(self._space, trial, ~structure.held)
        return x if outside.any() or self._clashes(trial) else trial

    def _traded(self, x: Array, block: Index, axes: Index) -> Array:
        """Two whole plots trade their settings, which matters where their sizes differ."""
        pair, trial = self._context.rng.permutation(block.max() + 1)[:2], x.copy()
        for to, source in (pair, pair[::-1]):
            trial[np.ix_(block == to, axes)] = x[block == source][0, axes]
        return trial

    def _moved(self, x: Array) -> Array:
        """Take a design off the coarse levels."""
        space, exchanges = self._space, self._exchanges
        finer = len(space.axes) or any(
            v is not None and len(v) > len(few)
            for v, few in zip(space.levels, self._levels, strict=True)
        )
        if not finer or self._lowest <= self._goal:
            return x
        for step in _STEPS:
            if (near := rivals.near(self._objective, self._structure, step)) is not None:
                x = exchanges.walk(x[None], near, 3 * self._n, tabu=False)[0]
            if self._has_plots:
                x = self._whole_plots_moved(x, step)
        return self._polished(x) if len(space.axes) and space.boundary is None else x

    def _whole_plots_moved(self, x: Array, step: float) -> Array:
        exchanges, grid = self._exchanges, self._objective.on_region.grid
        log_loss = float(exchanges.log_losses(x[None])[0])
        for _ in range(self._n):
            around = [grid.place((grid.unit(x) + side * step).clip(0, 1)) for side in (-1, 1)]
            levels = [np.unique(column) for column in np.vstack(around).T]
            before, (x, log_loss) = log_loss, exchanges.regrouped(x, log_loss, levels)
            if not log_loss < before:
                break
        return x

    def _polished(self, x: Array) -> Array:
        """By a quasi-Newton method on a box, in which the runs of a whole plot move as one."""
        space, structure = self._space, self._structure
        blocks = {axis: block for block, axes in structure.strata for axis in axes.tolist()}
        variable, count = np.full(x.shape, -1), 0
        for axis in space.axes.tolist():
            variable[:, axis] = count + blocks.get(axis, np.arange(self._n))
            count = int(variable.max()) + 1
        if count > _MOST_VARIABLES:
            return x
        span, start, moves = space.high - space.low, np.zeros(count), variable >= 0
        start[variable[moves]] = ((x - space.low) / np.where(span > 0, span, 1))[moves]

        def design(u: Array) -> Array:
            return np.where(
                moves,
                np.where(u[..., variable] < 1, space.low + u[..., variable] * span, space.high),
                x,
            )

        def value(u: Array) -> tuple[float, Array]:
            up, down = ((u + side * _DIFFERENCE * np.eye(count)).clip(0, 1) for side in (1, -1))
            found = self._exchanges.log_losses(design(np.vstack([u, up, down])))
            return found[0], np.nan_to_num(
                (found[1 : count + 1] - found[count + 1 :]) / np.diag(up - down)
            )

        options = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 100}
        moved = design(
            minimize(
                value, start, jac=True, method="L-BFGS-B", bounds=[(0, 1)] * count, options=options
            ).x
        )
        before, after = self._exchanges.log_losses(np.array([x, moved]))
        fine = space.feasible(moved).all() and not self._clashes(moved)
        return moved if fine and after < before else x
