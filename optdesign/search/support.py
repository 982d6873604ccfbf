"""The best approximate design on a limited number of points.

That problem is not convex, so many designs are polished: parts of the unrestricted optimum, and
random ones. The best then have one point at a time moved across the region. All of it is repeated
while assessing the winner shows parameter values that the search had not seen.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign._util.digits import counted
from optdesign.errors import InputError
from optdesign.notes import Note, Phrase, Remark
from optdesign.objective.base import Objective
from optdesign.objective.scenarios import EXCHANGE_RIDGE
from optdesign.region.neighbours import neighbours
from optdesign.region.peaks import PeakFinder, spread_out
from optdesign.search.approximate.merge import merge
from optdesign.search.solver import Solver
from optdesign.search.swarms.particles import breed
from optdesign.swarm import CSO
from optdesign.swarm.options import Method

Shares = tuple[Array, Array]
"""The points (m, k) and the weights (m,) of a design."""

SWARM: Method | None = CSO()
"""It improves the starts where several scenarios count; with only one, it gains nothing."""

_IN_FLIGHT = 2e6  # numbers in the factors of one batch of designs
_STARTS, _FEWEST_STARTS = 32, 8
_STARTS_ALONE = 24  # climbs in search of a design that is one point
_ELITE, _ASSESSED = 8, 3  # designs that are kept, and of those, assessed in each generation
_RIVALS = 150  # points to which one may move, and a few more for each parameter
# About so many of those moves are polished for each design: more under rules, which scores ignore.
_FAVOURITES, _FAVOURITES_UNDER_RULES = 14, 400
_LIGHTEST = 0.1  # of an equal share, for a point that is moved
_MOST_VARIABLES = 250  # of a design; a larger one is only polished
_MOST_MOVES = 20  # in a row
_MOST_GENERATIONS = 4
_MOST_SETTLING = 25  # rounds in which the winner is polished against its new worst cases
_HOT, _COLD, _DRAFT_STEPS = 1e-2, 1e-4, 12  # of a polish that only ranks designs
_FINE_HOT = 1e-3  # the temperature from which the best of those is polished in full
_SAME = {False: 1e-6, True: 3e-4}  # log losses of one draft; rules leave them less exact
_SURPRISING, _NO_SURPRISE = 1e-3, 1e-7  # by which a true log loss exceeds that on the working set
_BASIN = 0.08  # in unit coordinates
_COINCIDENT = 1e-6  # in unit coordinates


def require_support(solver: Solver, support: int) -> None:
    """Refuse a number of points that is plainly too small."""
    if support < (least := solver.working_set.objective.fewest_points()):
        raise InputError(
            f"{counted(support, 'support point')} cannot estimate all that the criterion "
            f"asks for. The smallest support that can work is {least}."
        )


def no_design_on(support: int, solver: Solver) -> str:
    """What to say where the search has found none."""
    text = f"No design on {counted(support, 'point')} was found that can estimate"
    if (rules := solver.restrictions) is None:
        return f"{text} all that the criterion asks for. Allow a larger support."
    return (
        f"{text} the target and keeps these rules: {'; '.join(map(str, rules.listed))}. Allow a "
        "larger support, or loosen a rule."
    )


def note_on_few_points(solver: Solver, support: int | None) -> Note:
    """What to say of a design that has fewer points than the optimum."""
    optimum = Phrase.FREE_OPTIMUM() if solver.restrictions is None else Phrase.RULED_OPTIMUM()
    return Remark.FEW_POINTS(most=support, optimum=optimum, points=len(solver.optimum().w))


def on_few_points(solver: Solver, support: int, given: Sequence[Shares] = ()) -> list[Shares]:
    """Good designs of at most `support` points, the best first; none if none has a finite loss."""
    optimum = solver.optimum()
    if len(optimum.w) <= support:
        return [(optimum.x, optimum.w)]
    return _Search(solver, support).run(given)


def _rivals_of(solver: Solver, count: int) -> Array:
    """The points of the optimum, and about so many others that its sensitivity favours."""
    on_region, optimum = solver.on_region, solver.optimum()
    points = on_region.grid.points
    if len(points) > count:
        merits = optimum.dual(points) * solver.context.rng.uniform(0.5, 1, len(points))
        radius = 0.5 * count ** (-1 / len(on_region.space.names))
        points = points[spread_out(on_region.grid, points, merits, count, radius)]
    cells = [solver.restrictions.allocation.examples[0]] if solver.restrictions else []
    return np.unique(np.vstack([optimum.x[:count], on_region.start, points, *cells]), axis=0)


def _choices_of(w: Array, support: int, count: int, rng: np.random.Generator) -> Index:
    """The heaviest points of a design, and other choices of so many; all, if they are few."""
    order = np.argsort(-w, kind="stable")
    if math.comb(len(order), support) <= count:
        return np.array(list(itertools.combinations(order, support)))
    keys = rng.exponential(size=(count, len(order))) / w
    return np.vstack([order, np.argsort(keys, axis=1)])[:, :support]


class _Search:
    """Keeps an elite of drafts, and the best design that has been assessed."""

    def __init__(self, solver: Solver, support: int) -> None:
        self._solver, self._context, self._support = solver, solver.context, support
        self._rivals = points = _rivals_of(solver, _RIVALS + 5 * solver.on_region.anchors.shape[1])
        self._x, self._w = np.empty((0, support, points.shape[1])), np.empty((0, support))
        self._values, self._weights = np.empty(0), solver.weights()
        self._best: Shares | None = None
        self._log_loss = np.inf

    def run(self, given: Sequence[Shares]) -> list[Shares]:
        solver, context = self._solver, self._context
        x, w = self._parts_of_the_optimum(_STARTS)
        first = x[0], w[0]
        first = self._weights.polished(*first, _HOT)[:2] if self._weights.restricted else first
        for design in [*given, first]:
            self._offer(*design)
        if given:
            x = np.concatenate([[np.resize(points, x.shape[1:]) for points, _ in given], x])
        with context.interruptible():
            if self._support * (1 + len(solver.on_region.space.axes)) > _MOST_VARIABLES:
                self._settle(*(self._best or (x[0], w[0])))
                return [] if self._best is None else [self._best]
            for design in given:
                self._settle(*design)
            for _ in range(_MOST_GENERATIONS):
                surprise = self._generation(solver.sketch(), x)
                context.record("support", self._log_loss, self._support)
                if surprise < _SURPRISING:
                    break
                x = np.concatenate([self._x, self._parts_of_the_optimum(_STARTS // 2)[0]])
        if self._best is None:
            return []
        elite = zip(self._x, self._w, strict=True)
        others = [merge(solver.on_region, x[w > 0], w[w > 0], _COINCIDENT) for x, w in elite]
        return [self._best, *others]

    def _generation(self, objective: Objective, starts: Array) -> float:
        """Return by how much the designs were worse than the search believed."""
        context, on_region = self._context, self._solver.on_region
        stencil = math.comb(len(on_region.space.axes) + 2, 2)
        each = objective.theta.size * on_region.rows * self._support * stencil
        size = int(np.clip(_IN_FLIGHT / each / 4, _FEWEST_STARTS, _STARTS))
        swarm = context.swarm or (SWARM if objective.theta.shape[1] > 1 else None)
        size = size if swarm is None else swarm.size or size
        self._x, self._w, self._values = self._x[:0], self._w[:0], np.empty(0)
        starts = starts[: 3 * size // 4]
        shape = size - len(starts), self._support
        random = self._rivals[context.rng.integers(len(self._rivals), size=shape)]
        x = np.concatenate([starts, random])
        if swarm is None:
            self._polished(objective, x)
        else:
            breed(on_region.grid, lambda x: self._polished(objective, x), x, swarm, context)
        self._relocate(objective)
        if on_region.space.searched:
            self._replace_each(objective)
        believed = self._values[:_ASSESSED]
        found = [self._settle(self._x[row], self._w[row]) for row in range(len(believed))]
        return float(min(found) - believed[0]) if min(found) < np.inf else 0.0

    def _parts_of_the_optimum(self, count: int) -> tuple[Array, Array]:
        optimum = self._solver.optimum()
        rows = _choices_of(optimum.w, self._support, count, self._context.rng)
        return optimum.x[rows], optimum.w[rows] / optimum.w[rows].sum(1, keepdims=True)

    def _polished(
        self, objective: Objective, x: Array, w: Array | None = None
    ) -> tuple[Array, Array]:
        """Polish drafts, and let the best join the elite."""
        w = np.full(x.shape[:2], 1 / x.shape[1]) if w is None else w
        x, w, values = self._weights.drafts(objective, x, w, _HOT, _COLD, _DRAFT_STEPS)
        w, values = w / w.sum(1, keepdims=True), np.nan_to_num(values, nan=np.inf)
        every = np.r_[self._values, values]
        order = np.argsort(every, kind="stable")
        same = _SAME[self._weights.restricted]
        order = order[np.diff(every[order], prepend=-np.inf) > same][:_ELITE]
        self._x, self._w = np.concatenate([self._x, x])[order], np.vstack([self._w, w])[order]
        self._values = every[order]
        return x, values

    def _relocate(self, objective: Objective) -> None:
        """Try each point of the leaders at each rival and at each neighbouring level."""
        tried: set[float] = set()
        for _ in range(_MOST_MOVES):
            rows = [row for row, value in enumerate(self._values[:_ASSESSED]) if value not in tried]
            if not rows:
                return
            tried.update(self._values[rows])
            moves = [self._best_moves(objective, self._x[row], self._w[row]) for row in rows]
            self._polished(objective, *map(np.concatenate, zip(*moves, strict=True)))

    def _replace_each(self, objective: Objective) -> None:
        """Where no list of rivals can cover the region, search it for each point's best place."""
        alone, on_region = self._support == 1, objective.on_region
        starts = _STARTS_ALONE if alone else _ELITE
        finder = PeakFinder(on_region.grid, self._context.rng, starts, costly=True)
        for _ in range(1 if alone else _MOST_GENERATIONS):
            before = self._values[0]
            for point in range(self._support):
                self._context.tick()
                x, w = self._x[0], np.maximum(self._w[0], _LIGHTEST / self._support)
                gain = _replacing(objective, x, w / w.sum(), point, self._values[0])
                peaks = finder.peaks(gain, self._x[:, point], objective.noise, alone)[0][:_ELITE]
                others = np.arange(self._support)[:, None] != point
                designs = np.where(others, x, peaks[:, None])
                self._polished(objective, designs, np.tile(w, (len(peaks), 1)))
            if not self._values[0] < before - _SURPRISING:
                return

    def _best_moves(self, objective: Objective, x: Array, w: Array) -> tuple[Array, Array]:
        on_region, size = objective.on_region, self._support
        near = neighbours(on_region.grid, x) if len(on_region.space.axes) < x.shape[1] else x[:0]
        points = np.vstack([x, self._rivals, near])
        factors, w = objective.factors(points)[0], np.maximum(w, _LIGHTEST / size)
        used, w = np.arange(size), w / w.sum()
        # A move along the intervals that the polish would undo is no move.
        shifts = np.abs(on_region.grid.unit(points) - on_region.grid.unit(x)[:, None])
        shifts[..., on_region.space.axes] -= _BASIN
        favourites = _FAVOURITES_UNDER_RULES if self._weights.restricted else _FAVOURITES
        chosen = []
        for point in used:
            self._context.tick()
            rows = np.sqrt(w[point]) * factors[None]
            old, new = rows[:, :, [point]], rows[:, :, None]
            scores = objective.exchanges(factors[None, :, :size], w[None], old, new)[0][0, 0]
            scores[:size] = scores[~(shifts[point].max(-1) > 0)] = np.inf
            for rival in np.argsort(scores)[: max(1, favourites // size)]:
                chosen.append(np.where(used == point, rival, used))
        return points[np.array(chosen)], np.tile(w, (len(chosen), 1))

    def _settle(self, x: Array, w: Array) -> float:
        """Polish a draft in full, against its worst cases as they come to light."""
        log_loss, reached = np.inf, np.inf
        for _ in range(_MOST_SETTLING):
            before, (x, w, reached, _) = reached, self._weights.polished(x, w, _FINE_HOT)
            believed, gain = self._believed(x, w), before - reached
            # Under rules the points and the weights move in turn, so another turn may gain more.
            gain = gain if self._weights.restricted and believed < np.inf else 0.0
            if believed - gain > self._log_loss and self._solver.convex:
                return min(log_loss, believed)
            log_loss = self._offer(x, w)
            if not max(abs(log_loss - believed), gain) > _NO_SURPRISE or log_loss == np.inf:
                break
        return log_loss

    def _believed(self, x: Array, w: Array) -> float:
        """The log loss on the working set."""
        return self._weights.objective.log_loss(x[None], w[None])[0] + self._weights.penalty(x, w)

    def _offer(self, x: Array, w: Array) -> float:
        solver, (x, w) = self._solver, self._weights.cleaned(x, w)
        if self._weights.penalty(x, w):
            return np.inf
        log_loss = solver.assess(x, w, thorough=False).log_loss
        if self._best is not None and solver.convex:  # new scenarios may have raised its loss
            self._log_loss = max(self._log_loss, self._believed(*self._best))
        if log_loss < self._log_loss:
            self._best, self._log_loss = (x, w), log_loss
            self._context.draft = self._best
        return log_loss


def _replacing(
    objective: Objective, x: Array, w: Array, point: int, log_loss: float
) -> Callable[[Array], Array]:
    """The efficiency, against `log_loss`, of a design with one of its points at other places."""
    factors, ridge = objective.factors(x), 0.1 * _COLD if objective.singular else EXCHANGE_RIDGE

    def efficiency(places: Array) -> Array:
        flat, found = places.reshape(-1, x.shape[1]), []
        for some in np.array_split(flat, 1 + int(len(flat) * factors.size / _IN_FLIGHT)):
            designs = np.repeat(factors, len(some), axis=0)
            designs[:, :, point] = objective.factors(some)[0].swapaxes(0, 1)
            found.append(objective.rank(designs, np.tile(w, (len(some), 1)), ridge))
        return np.exp(log_loss - np.concatenate(found)).reshape(places.shape[:-1])

    return efficiency
