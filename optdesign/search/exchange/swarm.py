"""A competitive swarm of whole designs, each of which is improved by annealed exchange.

In each round the designs meet in pairs, and the loser learns from the winner (Cheng and Jin, IEEE
Transactions on Cybernetics 45, 191-204, 2015). Its runs or blocks are matched with the winner's,
it takes over some of those, and it is annealed again. Each round is longer than the last, for as
long as slower cooling pays.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from optdesign._util.arrays import Array, Index
from optdesign.search.context import SearchContext
from optdesign.search.exchange.annealing import Exchange
from optdesign.search.exchange.lattice import Product
from optdesign.search.exchange.losses import LatticeLosses
from optdesign.search.exchange.rules import Runs
from optdesign.search.swarms.particles import breed
from optdesign.structure.base import UNTRADED

Goal = Callable[[Runs, float], float]
"""From the best design so far and its log loss, to a log loss at which the search may end."""

# benchmarks/exact/drivers.py has the problems on which these were chosen.
_SIZE, _SWEEPS_A_PAIR = 8, 200  # designs; there are fewer where each would get too few sweeps
_SECONDS = 0.045  # of work, for each root of runs × parameters
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 2.0  # of work in all
_ENOUGH, _FEWEST_SWEEPS = 8, 160  # sweeps for each parameter, run and kind of move, and in all
_FOR_A_START = 0.02  # of the sweeps, for a mild annealing of each start
_FIRST_SWEEPS = 10  # of a round; they double, so that an easy problem is soon done
_LONGEST = 2  # sweeps for each run, after which a design whose runs may go to any point has settled
_TO_GO_ON = 16  # times a round's sweeps must be left for each pair of designs that goes on
_AGREED = 5  # times that the best log loss is reached, after which a better one is unlikely
_HOT = 0.1  # in parameters / runs², which is what a move between good points costs under D
_MILD = 0.6  # of that temperature; it leaves most of a design as it is
_STEEPER, _WITH_A_BUDGET = 1.5, 4  # times as hot: under other criteria, and if runs have prices
_OWN = 0.3  # the share of its runs or blocks that a loser keeps
_SINGLE = 10  # runs for each parameter, up to which each run has a slot of its own
_TIED_DIGITS = 9  # to which the log losses of one design agree, whatever its order
_RIDGED = 1e-7  # by which a quick log loss may differ from the true one
_UNLIKE = 1e9  # the distance between blocks that cannot take one another's place


class Swarm:
    """If `whole`, all the runs at a point move together."""

    def __init__(self, losses: LatticeLosses, context: SearchContext, whole: bool = False) -> None:
        self._losses, self._lattice, self._context = losses, losses.lattice, context
        self._exchange, self._whole = Exchange(losses, context), whole
        objective, runs = losses.objectives[0], losses.admissible.runs
        self._grid, self._found = objective.on_region.grid, list[tuple[float, Runs]]()
        self._reached: list[float] = []
        """The log losses of designs that were come upon, and not merely kept."""
        self._single = runs <= _SINGLE * objective.size or not losses.layout.exchangeable
        form = objective.simple_loss()
        steepness = 1 if form and form.degree == objective.size else _STEEPER
        steepness = _WITH_A_BUDGET if losses.admissible.has_budget else steepness
        rows = min(objective.on_region.rows, objective.size)  # over which a move is spread
        steepness /= 2 if objective.on_region.space.by_coordinates else 1  # whose moves are short
        self.hot = _HOT * steepness * min(objective.size / rows, runs) / runs**2

    def search(self, starts: Sequence[Runs], effort: float, goal: Goal) -> list[Runs]:
        """Local optima, the best first."""
        objective = self._losses.objectives[0]
        rng, size = self._context.rng, objective.size
        codes, lots = self._first(starts)
        slots = min(codes.shape[1], 3 * size)
        seconds = _SECONDS * np.sqrt(slots * size) * (1 + isinstance(self._lattice, Product))
        seconds = np.clip(seconds, _LEAST_SECONDS, _MOST_SECONDS)
        affordable = seconds * _SIZE / self._exchange.seconds(codes.shape[1], _SIZE)
        kinds = len(self._grid.space.names) + 2 * self._lattice.trading  # of move
        enough = _ENOUGH * size * slots * kinds
        # Several scenarios make a sweep dear, so that few are affordable as it is.
        patience = objective.on_region.kernel.patience ** min(objective.theta.shape[1], 2)
        affordable *= patience
        left = effort * min(affordable, patience * max(enough, _FEWEST_SWEEPS))
        pairs = int(np.clip(affordable / _SWEEPS_A_PAIR, 1, _SIZE // 2))
        sweeps = int(min(_FIRST_SWEEPS, left / (2 * pairs)))
        on_a_list = self._single and self._losses.layout.exchangeable and codes.shape[2] == 1
        longest = max(_LONGEST * slots, 4 * _FIRST_SWEEPS) if on_a_list else sys.maxsize
        if given := 2 * len(starts):  # a textbook's design may lie near one that heat would lose
            for times in sorted({0, int(_FOR_A_START * left)}):
                self._improve(codes[:given:2].copy(), lots[:given:2], _MILD * self.hot, times)
        if self._context.swarm is not None and not self._whole:
            self._bred(codes[0], lots[0], sweeps)
        elif not (self._found and self._is_done(goal)):
            codes, lots = codes[: 2 * pairs], lots[: 2 * pairs]
            values = self._improve(codes, lots, self.hot, sweeps)
            left = int(left) - 2 * pairs * sweeps
            while left >= _FIRST_SWEEPS and not self._is_done(goal):
                # As the work runs out, fewer designs go on, so that each is annealed for longer.
                pairs = int(np.clip(left / (_TO_GO_ON * max(sweeps, 1)), 1, pairs))
                met = rng.permutation(np.argsort(values, kind="stable")[: 2 * pairs]).reshape(-1, 2)
                winners, losers = np.take_along_axis(met, values[met].argsort(1), 1).T
                sweeps = 2 * sweeps if left >= 5 * sweeps > 0 else left
                trials = np.array(list(map(self._crossed, codes[winners], codes[losers])))
                if sweeps > longest:  # the time is better spent on more designs, half of them new
                    sweeps, new = longest, rng.random(len(trials)) < 0.5
                    trials[new] = rng.integers(self._lattice.sizes, size=trials[new].shape)
                temperature = self.hot * _MILD ** rng.random()
                values[losers] = self._improve(trials, lots[winners], temperature, sweeps)
                codes[losers], lots[losers], left = trials, lots[winners], left - pairs * sweeps
        return [design for _, design in sorted(self._found, key=lambda pair: pair[0])]

    def _first(self, starts: Sequence[Runs]) -> tuple[Index, Array]:
        """Codes and lots: those of each start, and between them random codes with such lots.

        Where there are many runs to a point, a random design has no chance, and none is drawn.
        """
        admissible, lattice, rng = self._losses.admissible, self._lattice, self._context.rng
        if self._single and not self._whole:
            starts = [Runs(each.rows, np.ones(len(each.rows))) for each in starts]
        given = [admissible.slots(each, self._whole) for each in starts]
        slots = max([len(lots) for _, lots in given], default=admissible.runs)
        codes = rng.integers(lattice.sizes, size=(_SIZE, slots, len(lattice.sizes)))
        for axis in np.flatnonzero(lattice.roles == UNTRADED):  # no two runs may share a time
            codes[..., axis] = rng.random((_SIZE, lattice.sizes[axis])).argsort()[:, :slots]
        if (support := admissible.rules.support) and not admissible.layout.exchangeable:
            codes = codes[:, rng.integers(support, size=slots)]
        lots = np.ones(codes.shape[:2])
        for row in range(_SIZE if given else 0):
            x, own = given[row // 2 % len(given)]
            lots[row] = np.pad(own, (0, slots - len(own)))
            if row in range(0, 2 * len(given), 2) or not (self._single or self._whole):
                codes[row, : len(x)] = lattice.nearest(x)
        return np.array([lattice.conforming(each) for each in codes]), lots

    def _improve(self, codes: Index, lots: Array, temperature: float, sweeps: int) -> Array:
        """Change the codes in place, and return the log losses; ∞ where a rule is broken."""
        losses = self._losses
        before, codes[:] = codes.copy(), self._exchange.improve(codes, lots, temperature, sweeps)
        values = losses.within_the_rules(codes, lots)
        self._reached += values[(codes != before).any((1, 2))].round(_TIED_DIGITS).tolist()
        for row, x in enumerate(self._lattice.points(codes)):
            design = losses.admissible.design(x, lots[row])
            if values[row] < np.inf and losses.admissible.allows(design):
                self._found.append((round(values[row], _TIED_DIGITS), design))
            else:
                values[row] = np.inf
        return values

    def _is_done(self, goal: Goal) -> bool:
        if self._context.is_over() or not self._found:
            return self._context.is_over()
        lowest, design = min(self._found, key=lambda pair: pair[0])
        agreed = self._reached.count(lowest) >= _AGREED
        lowest -= self._losses.admissible.offset
        return agreed or lowest <= goal(design, lowest) + _RIDGED

    def _crossed(self, winner: Index, loser: Index) -> Index:
        """Each run, or each block, comes from the winner or is its match in the loser."""
        layout, rng = self._lattice.layout, self._context.rng
        block = layout.strata[0].block if layout.strata else np.arange(len(winner))
        match = np.arange(block[-1] + 1)
        if layout.given is None:
            u = np.nan_to_num(self._grid.unit(self._lattice.points(np.array([winner, loser]))))
            starts = np.searchsorted(block, match)
            moments = np.add.reduceat(np.concatenate([u, u * u], axis=-1), starts, axis=1)
            inner = [np.diff(each.block, prepend=-1) for each in layout.strata] or [0 * block]
            shapes = [part.tobytes() for part in np.split(np.transpose(inner), starts[1:])]
            kinds = np.array([shapes.index(shape) for shape in shapes])
            costs = cdist(*moments, "sqeuclidean") + _UNLIKE * (kinds[:, None] != kinds)
            match = linear_sum_assignment(costs)[1]
        shifts = np.searchsorted(block, match) - np.searchsorted(block, np.arange(len(match)))
        kept = rng.random(len(match)) < _OWN
        mixed = np.where(kept[block, None], loser[np.arange(len(block)) + shifts[block]], winner)
        return self._lattice.conforming(mixed)

    def _bred(self, codes: Index, lots: Array, sweeps: int) -> None:
        """A swarm of the user's choice moves the runs, and the exchange improves each design."""
        lattice, context = self._lattice, self._context
        assert context.swarm is not None

        def improved(x: Array) -> tuple[Array, Array]:
            codes = np.array([lattice.conforming(lattice.nearest(each)) for each in x])
            values = self._improve(codes, np.tile(lots, (len(x), 1)), self.hot, sweeps)
            context.tick()
            return lattice.points(codes), values

        shape = context.swarm.size or _SIZE, *codes.shape
        first = lattice.points(context.rng.integers(lattice.sizes, size=shape))
        first[0] = lattice.points(codes)
        with context.interruptible():
            breed(self._grid, improved, first, context.swarm, context, lattice.layout.exchangeable)
