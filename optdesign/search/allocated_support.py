"""The best approximate design on a limited number of points, where the weights must keep rules.

Many choices of points are ranked at once, by multiplicative steps that are scaled back into the
rules (Silvey, Titterington and Torsney, Communications in Statistics A7, 1379-1389, 1978). The best
get their exact weights, and have their points moved within their cells. Then each point of the
winner is tried at other places.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.search.approximate.allocated import AllocatedLoop
from optdesign.search.approximate.pool import flanks
from optdesign.search.solver import Solver
from optdesign.search.support import Shares, choices_of, rivals_of

_RIVALS = 40
_CHOICES = 500  # that are ranked at a time
_IN_FLIGHT = 2e6  # numbers in their factors
_STEPS, _SWEEPS = 25, 3  # multiplicative ones; through the rules, after each
_WARM, _COLD = 3e-3, 1e-5  # temperatures, for ranking and for moving
_BREACH = 30.0  # on the log loss, for each unit of share by which a rule is broken
_FAVOURITES, _MOST_TRIED = 4, 60  # of the ranked choices, that are solved; that are looked at
_MOST_ROUNDS = 8
_DISTANCES = 0.1 * 0.3 ** np.arange(9)  # of a move, in local lengths
_MOST_MOVES = 12  # at one distance
_MOST_ALTERNATIONS = 12
_ROUGH_GAIN, _LEAST_GAIN = 3e-4, 1e-7
_ROUGH_COLD, _FINE_COLD = 1e-4, 1e-9  # the last temperature for the weights
_HOPE = 0.5  # what further turns may gain, relative to the last


def on_few_points_within(solver: Solver, support: int) -> Shares | None:
    """The best design found on at most `support` points; None if none keeps the rules."""
    optimum = solver.optimum()
    if len(optimum.w) <= support:
        return optimum.x, optimum.w
    return _Search(solver, support).run()


class _Search:
    """Keeps the best design that has been assessed."""

    def __init__(self, solver: Solver, support: int) -> None:
        assert solver.restrictions is not None
        self._solver, self._support, self._rules = solver, support, solver.restrictions
        self._allocation, optimum = self._rules.allocation, solver.optimum()
        self._loop = AllocatedLoop(solver.working_set, solver.context, None, self._rules)
        rivals = np.vstack([rivals_of(solver, _RIVALS), self._allocation.examples[0]])
        self._rivals = self._loop.usable(np.vstack([rivals, optimum.x]))
        self._best: Shares | None = None
        self._log_loss, self._tried = np.inf, set[bytes]()

    def run(self) -> Shares | None:
        solver, rivals, size = self._solver, self._rivals, self._support
        optimum, context = solver.optimum(), solver.context
        own = choices_of(optimum.w, size, _CHOICES // 2, context.rng)
        any_ = choices_of(np.ones(len(rivals)), min(size, len(rivals)), _CHOICES, context.rng)
        self._try(optimum.x, own, moving=False)
        with context.interruptible():
            self._tried.clear()
            self._try(optimum.x, own)
            self._try(rivals, any_)
            for _ in range(_MOST_ROUNDS):
                if self._best is None:
                    break
                before, x = self._log_loss, np.resize(self._best[0], (size, rivals.shape[1]))
                moves = np.tile(np.arange(size), (size, len(rivals), 1))
                moves[np.arange(size), :, np.arange(size)] = size + np.arange(len(rivals))
                self._try(
                    np.vstack([x, rivals]),
                    context.rng.permutation(np.concatenate(moves))[: 2 * _CHOICES],
                )
                context.record("support", self._log_loss, size)
                if not self._log_loss < before - _ROUGH_GAIN:
                    break
        if self._best is not None:
            with context.interruptible():
                self._log_loss += _ROUGH_COLD  # so that the exact weights are taken
                self._settle(self._best[0], _LEAST_GAIN)
        return self._best

    def _try(self, points: Array, choices: Index, moving: bool = True) -> None:
        """Solve for the most promising of some choices (b, support) of the points."""
        objective, solved = self._solver.sketch(), 0
        factors = objective.factors(points)[0]
        parts = np.array_split(choices, 1 + int(choices.size * factors[:, 0].size / _IN_FLIGHT))
        scores = np.concatenate(
            [self._ranked(points, factors, part) for part in parts if len(part)]
        )
        for rows in choices[np.argsort(scores, kind="stable")[:_MOST_TRIED]]:
            x = np.unique(points[rows], axis=0)
            if x.tobytes() not in self._tried and self._allocation.is_possible(x):
                self._tried.add(x.tobytes())
                solved += self._settle(x, _ROUGH_GAIN if moving else np.inf) < np.inf
            if solved == (_FAVOURITES if moving else 1):
                return

    def _ranked(self, points: Array, factors: Array, choices: Index) -> Array:
        """Rough log losses, with a price on what is left of any breach."""
        objective, quotas = self._solver.sketch(), self._allocation.quotas(points)
        members, caps = quotas.members[:, choices], quotas.caps[choices]
        costs = quotas.costs[:, choices] if len(quotas.costs) else np.ones((1, *choices.shape))
        factors, w = (
            factors[:, choices].swapaxes(0, 1),
            np.full(choices.shape, 1 / choices.shape[1]),
        )
        for _ in range(_STEPS):
            self._solver.context.tick()
            earned = objective.tangent(factors, w, _WARM).sensitivity(factors)
            dearest = costs[(costs * w).sum(-1).argmax(0), np.arange(len(w))]
            w = w * np.sqrt(np.nan_to_num(earned).clip(1e-6, 1e6) / dearest)
            for _ in range(_SWEEPS):
                w = np.minimum(w / w.sum(1, keepdims=True), caps)
                for inside, low, high in zip(members, quotas.low, quotas.high, strict=True):
                    share = (w * inside).sum(1, keepdims=True) / w.sum(1, keepdims=True)
                    wanted, both = share.clip(low, high), (share > 0) & (share < 1)
                    w *= np.where(
                        both, np.where(inside, wanted / share, (1 - wanted) / (1 - share)), 1
                    )
            w /= w.sum(1, keepdims=True)
        shares = (members * w).sum(-1).T
        breach = np.abs(shares - shares.clip(quotas.low, quotas.high)).sum(1)
        breach += (w - caps).clip(0).sum(1)
        spent = np.log((costs * w).sum(-1).max(0))
        for each in self._rules.efficiencies:
            other = each.working_set().objective
            own = other.tangent(other.factors(points)[0][:, choices].swapaxes(0, 1), w, _WARM).value
            breach += (own + spent - each.safe).clip(0) / _BREACH
        return np.fmin(
            objective.tangent(factors, w, _WARM).value + spent + _BREACH * breach, np.inf
        )

    def _settle(self, x: Array, gain: float) -> float:
        """Alternate between the weights and the points, while that gains so much."""
        log_loss, cold = np.inf, _ROUGH_COLD if gain == _ROUGH_GAIN else _FINE_COLD
        for _ in range(_MOST_ALTERNATIONS):
            before, (x, w, log_loss) = log_loss, self._loop.weighed(x, cold=cold)
            if log_loss < self._log_loss and not self._rules.excess(x, w, thorough=False).any():
                self._best, self._log_loss = (x, w), log_loss
            hopeless = log_loss - _HOPE * (before - log_loss) > self._log_loss
            if (
                hopeless
                or not log_loss < before - gain
                or not len(self._solver.on_region.space.axes)
            ):
                break
            x = self._moved(x, w, _DISTANCES[: None if gain < _ROUGH_GAIN else 4])
        return log_loss

    def _moved(self, x: Array, w: Array, distances: Array) -> Array:
        """A pattern search, in which each point keeps its cell and its share of the runs."""
        on_region, allocation = self._solver.on_region, self._allocation
        objective, every = self._solver.working_set.objective, np.arange(len(x))

        def values(designs: Array) -> Array:
            amounts = np.array([allocation.affordable(each, w / w.sum()) for each in designs])
            return objective.tangent(objective.factors(designs), amounts, _COLD).value

        value = values(x[None])[0]
        for distance in distances:
            for _ in range(_MOST_MOVES):
                self._solver.context.tick()
                near = on_region.space.settled(flanks(on_region, x, distance))
                owner = np.repeat(every, len(near) // len(x))
                cells = allocation.cells_of(np.vstack([x, near]))
                near = np.where((cells[len(x) :] == cells[owner])[:, None], near, x[owner])
                trials = np.where((owner[:, None] == every)[..., None], near[:, None], x)
                found = values(trials).reshape(len(x), -1)
                best = near.reshape(len(x), -1, x.shape[1])[every, found.argmin(1)]
                together = np.where((found.min(1) < value)[:, None], best, x)
                options = np.array([trials[found.argmin()], together])
                if not (after := values(options)).min() < value - _LEAST_GAIN / 100:
                    break
                x, value = options[after.argmin()], after.min()
        return x
