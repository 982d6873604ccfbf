"""Sweeps of the exchange in NumPy, for any objective, layout and rule.

The interpreter makes a step slow, so each one scores the moves of several slots in every design.
Adding Gumbel's noise to the scores and taking the least draws a move with the right odds. Where
the objective's scores are only a stand-in, the most promising moves are then computed in full.
"""

from __future__ import annotations

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index, Mask
from optdesign.objective.scenarios import FEW_ROWS
from optdesign.search.context import SearchContext
from optdesign.search.exchange.losses import FORBIDDING, LatticeLosses, Slopes
from optdesign.structure.base import FREE

_WINDOW = 6  # slots of a step; of more, several would often want to move
_BATCH_SIZE = 400_000  # numbers in the factors of a step's moves, so that they stay in the cache
_COMPUTED = 12  # moves of a design in one step, where no formula scores them
_LEAST_GAIN = 1e-10  # a smaller gain could be rounding, and lead in a circle
_EFFICIENCY_PENALTY = 5  # on a log loss above its ceiling; a multiplier is seldom larger


class GeneralChains:
    """See `annealing.Chains`."""

    def __init__(
        self, losses: LatticeLosses, codes: Index, lots: Array, context: SearchContext
    ) -> None:
        self._losses, self._lattice, self._context = losses, losses.lattice, context
        self._codes, self._lots, self.best = codes.copy(), lots, codes.copy()
        self._every, self._record = np.arange(len(codes)), np.full(len(codes), np.inf)
        limited = losses.admissible.rules.support and self._lattice.trading
        self._settings = 2 * codes.shape[1] if limited else 0
        """How often in a sweep a whole setting is tried elsewhere."""
        self._crowded = np.full(len(codes), losses.admissible.crowds)
        self._values, self._penalty = self._measured(self._codes, lots), FORBIDDING
        self._note_records()

    @staticmethod
    def seconds(losses: LatticeLosses, slots: int, designs: int) -> float:
        """The time of a sweep, from a formula that was fitted to the benchmarks."""
        objective, lattice = losses.objectives[0], losses.lattice
        size = objective.size
        rows = objective.theta.shape[1] * objective.on_region.rows * len(losses.objectives)
        formula = objective.on_region.rows <= FEW_ROWS and not objective.nonsmooth_criterion
        computed = 2 if formula else 2 + _COMPUTED * (1 + 2 * objective.nonsmooth_criterion)
        whole = rows * (1500 + size * (size + slots) * (10 + size / 8))
        steps = -(-slots // _window(losses, designs))
        steps += (lattice.trading * slots + len(lattice.groups)) // _COMPUTED
        each = rows * (25 + size) + size * (len(lattice.sizes) - 1) + 15
        moves = slots * len(lattice.moves) * each
        form = objective.simple_loss() if formula and objective.on_region.rows > 1 else None
        moves *= 2 if form and len(form.targets) else 1  # a trace takes a second elimination
        moves *= 2 + losses.admissible.crowds * slots // 4 + 2 * losses.layout.shares_errors
        overhead = 7e5 + 8e4 * lattice.names_read
        return 1e-9 * (steps * (overhead + designs * computed * whole) + designs * moves)

    def sweep(self, temperature: float, times: int, slopes: Slopes) -> int:
        """See `annealing.Chains`."""
        rng, lattice, made = self._context.rng, self._lattice, 0
        slots, self._slopes = self._codes.shape[1], slopes
        self._penalty = _EFFICIENCY_PENALTY if temperature else FORBIDDING
        width = _window(self._losses, len(self._codes))
        regroupings = lattice.trading * slots + len(lattice.groups) + self._settings
        for _ in range(times):
            order = rng.permutation(slots if len(lattice.moves) else 0)
            for first in range(0, len(order), width):
                if self._context.is_over() and first:
                    return made
                made += self._visit(order[first : first + width], temperature)
            for first in range(0, regroupings, _COMPUTED):
                if self._context.is_over() and first:
                    return made
                noise = temperature * rng.gumbel(size=(len(self._codes), _COMPUTED + 1))
                trials = self._regrouped()
                extras = FORBIDDING * self._more_breaches(trials) - noise[:, 1:]
                made += self._choose(trials, extras, -noise[:, 0])
        return made

    def scores(self, window: Index, slopes: Slopes) -> tuple[Index, Array, Array, bool]:
        """The moves (b, w, c, axes) of some slots, and the rise that each seems to bring.

        Also return the breaches of `Rules` that each adds, and whether the rises are exact.
        """
        losses, codes, lots, self._slopes = self._losses, self._codes, self._lots, slopes
        moved, lot = self._lattice.neighbours(codes[:, window]), lots[:, window, None]
        shares = np.sqrt(lot[:1, :1] if (lot == lot[0, 0]).all() else lot)[:, None, ..., None, None]
        shares, parts, exact = shares / np.sqrt(losses.admissible.runs), [], True
        for which, objective in enumerate(losses.objectives):
            runs, others = losses.evaluated(codes, which), losses.evaluated(moved, which)
            old, new = losses.layout.given_the_others(runs, window, others)
            rows, w = losses.layout.decorrelated(runs), lots / losses.admissible.runs
            scores, is_exact = objective.exchanges(rows, w, old * shares[:, :, :, 0], new * shares)
            parts.append(np.where(scores == scores, scores, np.inf))
            exact &= is_exact
        loads = losses.loads(moved) - losses.loads(codes[:, window])[:, :, None]
        excess = self._values[:, None, None, len(parts) :] + lot[..., None] * loads
        rises = self._energy(np.concatenate([np.stack(parts, -1), excess], axis=-1))
        rises -= self._energy(self._values)[:, None, None]
        rises[(moved == codes[:, window, None]).all(-1) | (lot == 0)] = np.inf
        breaches: Array = np.zeros(rises.shape)
        if losses.admissible.crowds:
            breaches = self._breaches(runs.x, window, others.x)
            breaches = breaches - self._breaches(runs.x, window, runs.x[:, window, None])
        return np.broadcast_to(moved, (*rises.shape, codes.shape[2])), rises, breaches, exact

    def _breaches(self, x: Array, window: Index, points: Array) -> Array:
        admissible, lots = self._losses.admissible, self._lots
        room = admissible.room(points, self._losses.runs)
        return admissible.rules.breaches_at(x, lots, window, points, room)

    def _visit(self, window: Index, temperature: float) -> int:
        clock.check()
        rng, every = self._context.rng, self._every[:, None]
        moved, rises, breaches, exact = self.scores(window, self._slopes)
        noise = temperature * np.log(rng.standard_exponential(rises.shape)) if temperature else 0
        extras = (FORBIDDING * breaches + noise).reshape(len(rises), -1)
        keys, tries = rises.reshape(extras.shape) + extras, min(_COMPUTED, extras.shape[1])
        best = keys.argmin(1)[:, None] if exact else keys.argpartition(tries - 1)[:, :tries]
        slot, move = np.divmod(best, rises.shape[2])
        trials = np.repeat(self._codes[:, None], best.shape[1], axis=1)
        trials[every, np.arange(best.shape[1]), window[slot]] = moved[every, slot, move]
        extras = np.where(keys[every, best] < np.inf, extras[every, best], np.inf)
        staying = -temperature * (rng.gumbel(size=len(rises)) + np.log(len(window)))
        return self._choose(trials, extras, staying)

    def _regrouped(self) -> Index:
        """Designs (b, t, m, axes) in which two slots have traded, or a block has changed.

        Under a limited support, all the slots at one setting may change together too.
        """
        rng, lattice, (count, slots, _) = self._context.rng, self._lattice, self._codes.shape
        trials, groups = np.repeat(self._codes, _COMPUTED, axis=0), len(lattice.groups)
        picks = rng.integers(-lattice.trading * slots, groups + self._settings, size=len(trials))
        rows, free = np.flatnonzero(picks < 0)[:, None], lattice.roles == FREE
        pairs = rng.integers(slots, size=(len(rows), 2))
        trials[rows, pairs] = np.where(free, trials[rows, pairs[:, ::-1]], trials[rows, pairs])
        for row in np.flatnonzero(picks >= 0):
            if picks[row] < groups:
                axis, first, end = lattice.groups[picks[row]]
                some = lattice.members[first:end]
            else:
                axis = rng.choice(np.flatnonzero((lattice.roles >= FREE) & (lattice.sizes > 1)))
                alike = lattice.roles >= FREE if free[axis] else np.arange(len(free)) == axis
                codes = trials[row][:, alike]
                some = np.flatnonzero((codes == codes[rng.integers(slots)]).all(1))
            step = rng.integers(1, lattice.sizes[axis])
            trials[row, some, axis] = (trials[row, some[0], axis] + step) % lattice.sizes[axis]
        return trials.reshape(count, _COMPUTED, slots, -1)

    def _more_breaches(self, trials: Index) -> Array | float:
        """Of `Rules`, in some trials (b, t, m, axes) than in the designs as they stand."""
        admissible = self._losses.admissible
        if not admissible.crowds:
            return 0.0
        x = self._lattice.points(np.concatenate([self._codes[:, None], trials], axis=1))
        found = admissible.rules.breaches(
            x, self._lots[:, None], admissible.room(x, self._losses.runs)
        )
        return found[:, 1:] - found[:, :1]

    def _choose(self, trials: Index, extras: Array, staying: Array) -> int:
        """Compute some trials (b, t, m, axes), and let each design take its best or stay."""
        lots = np.repeat(self._lots, trials.shape[1], axis=0)
        values = self._measured(trials.reshape(-1, *trials.shape[2:]), lots)
        values = values.reshape(*extras.shape, -1)
        energies = np.nan_to_num(self._energy(values) + extras, nan=np.inf, posinf=np.inf)
        taken = energies.min(1) < self._energy(self._values) + staying - _LEAST_GAIN
        rows = self._every[taken], energies.argmin(1)[taken]
        self._codes[taken], self._values[taken] = trials[rows], values[rows]
        self._note_records()
        return int(taken.sum())

    def _measured(self, codes: Index, lots: Array) -> Array:
        """For each design, the log loss under each objective and the excess over each limit."""
        losses = self._losses
        each = [losses.log_losses(codes, lots, which) for which in range(len(losses.objectives))]
        return np.column_stack([*each, losses.excess(codes, lots)])

    def _energy(self, values: Array) -> Array:
        (below, above), count = self._slopes, len(self._losses.objectives)
        excess = values[..., count:]
        energy = values[..., 0] + excess.clip(0) @ above + excess.clip(max=0) @ below
        shortfalls = (values[..., 1:count] - self._losses.ceilings).clip(0, 1e9)
        return energy + self._penalty * shortfalls.sum(-1)

    def _note_records(self) -> None:
        losses = self._losses
        if (crowded := self._crowded).any():  # no move adds a breach, so the others need no check
            x, slots = self._lattice.points(self._codes), np.arange(self._codes.shape[1])
            self._crowded = (self._breaches(x, slots, x[:, :, None]) > 0).any((1, 2)) & crowded
        kept: Mask = (self._values[:, 1:] <= np.r_[losses.ceilings, 0 * losses.limits]).all(1)
        log_losses = np.where(kept & ~self._crowded, self._values[:, 0], np.inf)
        better = (log_losses < self._record - _LEAST_GAIN) | (self._record == np.inf)
        self.best[better], self._record[better] = self._codes[better], log_losses[better]


def _window(losses: LatticeLosses, designs: int) -> int:
    objective = losses.objectives[0]
    each = designs * len(losses.lattice.moves) * objective.theta.size * objective.on_region.rows
    return int(np.clip(_BATCH_SIZE // max(each, 1), 1, _WINDOW))
