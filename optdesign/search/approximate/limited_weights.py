"""The best amounts on fixed points within limits, by a primal-dual interior method.

The start need not keep the limits. A limit on another log loss is elastic: it may be exceeded at
the price `PENALTY`, so that there is a solution on any points. See Nocedal and Wright, Numerical
Optimization, sections 19.3 and 18.5.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from optdesign._util.arrays import Array, Mask
from optdesign.objective.base import Objective, Tangent
from optdesign.search.approximate.algebra import low_rank_solver
from optdesign.search.context import SearchContext

PENALTY = 1e3
"""On each unit of log loss beyond a limit. It must exceed the multiplier of that limit."""

_MOST_STEPS = 250  # Newton steps in all
_MOST_TRIES = 25  # at one temperature
_HOT = 0.3  # the first temperature, at which the weights are still nearly equal
_SLOW_COOLING, _FAST_COOLING = 0.2, 0.05  # where the tangent turns with the temperature, and not
_CENTRED = 0.3  # Newton's decrement on the central path, in temperatures
_NEARLY_FEASIBLE = 10  # the residual of the sensitivity there, in temperatures
_KEPT = 1e-12  # the residual of a limit at the end
_TO_BOUNDARY = 0.99  # the share of the way to 0 that one step may go
_REGULAR = 1e-13  # relative; equalities may repeat one another
_BACKTRACK, _MOST_BACKTRACKS = 0.3, 12  # shortens a step that fails, at most so often
_ROUNDING = 1e-13  # a relative rise of the merit function that is taken for none
_SPREAD = 1e4  # by which a dual may differ from its value on the central path
_FOR_A_ROOT = 2.5  # points for each entry of the information, from which a low-rank root is quicker


class Limits(NamedTuple):
    """rows @ w is at most `limits`, or where `equal` equals them; and w is at most `upper`."""

    rows: Array
    limits: Array
    equal: Mask
    upper: Array


class Amounts(NamedTuple):
    """A solution, the tangent of each objective there, and the multipliers."""

    w: Array
    tangents: list[Tangent]
    multipliers: Array
    """Of the rows, and then of the limits on log losses."""
    reduced: Array
    """By how much each point falls short of deserving a weight."""


def optimize_within(
    objectives: Sequence[Objective],
    ceilings: Array,
    points: Array,
    limits: Limits,
    cold: float,
    context: SearchContext,
) -> Amounts:
    """Minimise the first objective, with each of the others below its ceiling."""
    return _Path(objectives, ceilings, points, limits).follow(cold, context)


class _Path:
    """The central path. Each bound and each slack has a dual, with which it shares the barrier."""

    def __init__(
        self, objectives: Sequence[Objective], ceilings: Array, points: Array, limits: Limits
    ) -> None:
        self._objectives, self._ceilings, self._limits = objectives, ceilings, limits
        self._factors = [objective.factors(points) for objective in objectives]
        self._capped = np.isfinite(limits.upper)
        self._loose = np.r_[~limits.equal, np.ones(len(ceilings), dtype=bool)]
        self._elastic = np.arange(len(self._loose)) >= len(limits.equal)
        self._pairs = len(points) + self._capped.sum() + self._loose.sum()
        self._temperature = _HOT
        self.w = np.minimum(1 / len(points), limits.upper / 2)
        values = self._expand(self.w)[1]
        self.slack = np.maximum(-values, _HOT) * self._loose
        self.excess = (values.clip(0) + self._barrier / PENALTY) * self._elastic
        self.multipliers: Array = self._loose.astype(float)
        self.below: Array = self._barrier / self.w
        self.above: Array = self._barrier / self._room(self.w)

    @property
    def _barrier(self) -> float:
        return self._temperature / self._pairs

    def _room(self, w: Array) -> Array:
        return self._limits.upper - w

    def _expand(self, w: Array) -> tuple[list[Tangent], Array]:
        """The tangents, and by how much each limit is exceeded."""
        pairs = zip(self._objectives, self._factors, strict=True)
        tangents = [each.tangent(factors, w[None], self._temperature) for each, factors in pairs]
        losses = np.array([tangent.value[0] for tangent in tangents[1:]])
        return tangents, np.r_[self._limits.rows @ w - self._limits.limits, losses - self._ceilings]

    def follow(self, cold: float, context: SearchContext) -> Amounts:
        degenerate = any(objective.degenerate for objective in self._objectives)
        cooling, tries = _SLOW_COOLING if degenerate else _FAST_COOLING, 0
        for _ in range(_MOST_STEPS):
            context.tick()
            tangents, values = self._expand(self.w)
            pairs = zip(tangents, self._factors, strict=True)
            slopes = np.array([tangent.sensitivity(factors)[0] for tangent, factors in pairs])
            jacobian = np.vstack([self._limits.rows, -slopes[1:]])
            reduced = jacobian.T @ self.multipliers + self.above - slopes[0]
            found = Amounts(self.w, tangents, self.multipliers, reduced)
            residual = np.abs(values + self.slack - self.excess).max(initial=0)
            decrement, tries = self._step(tangents, values, slopes[0], jacobian), tries + 1
            last, size = self._temperature <= cold, 1 + np.abs(self.multipliers).max(initial=0)
            centred = decrement < _CENTRED * self._temperature * size
            centred &= -reduced.min() < (1 if last else _NEARLY_FEASIBLE) * self._temperature * size
            if last and (tries > _MOST_TRIES or (centred and residual < _KEPT)):
                break
            if not last and (tries > _MOST_TRIES or (centred and residual < self._temperature)):
                self._temperature, tries = max(cold, cooling * self._temperature), 0
        return found

    def _step(self, tangents: list[Tangent], values: Array, slope: Array, jacobian: Array) -> float:
        """Take one step of Newton's method, in relative changes of w; return its decrement."""
        w, room, barrier, loose = self.w, self._room(self.w), self._barrier, self._loose
        held = np.where(loose, self.multipliers, 1)
        left = PENALTY - self.multipliers * self._elastic
        solve = self._solver(tangents, w * (self.below + w * self.above / room))
        rows = jacobian * w
        side = w * (slope - jacobian.T @ self.multipliers - barrier / room) + barrier
        aim = values + barrier * (loose / held - self._elastic / left)
        images = solve(np.column_stack([side, rows.T]))
        schur = rows @ images[:, 1:]
        give = self.slack / held + self.excess / left + _REGULAR * np.diag(schur) + 1e-300
        shift = np.linalg.solve(schur + np.diag(give), rows @ images[:, 0] + aim)
        move = images[:, 0] - images[:, 1:] @ shift
        slack = loose * (barrier - self.slack * shift) / held - self.slack
        excess = self._elastic * (barrier + self.excess * shift) / left - self.excess
        below = barrier / w - self.below * (1 + move)
        above = barrier / room - self.above * (1 - w * move / room)

        primal = (w, w * move), (room, -w * move), (self.slack, slack), (self.excess, excess)
        length = _reach(*primal)
        price = 2 * np.abs(self.multipliers + shift) + 1
        merit = self._merit(tangents[0], values, w, self.slack, self.excess, price)
        for _ in range(_MOST_BACKTRACKS):
            moved = w * (1 + length * move)
            trial = moved, self.slack + length * slack, self.excess + length * excess
            after, exceeded = self._expand(trial[0])
            # A slack takes up what the curvature of its limit has added.
            fitted = np.where(self._elastic & (exceeded < trial[2]), trial[2] - exceeded, trial[1])
            trial = trial[0], np.where(fitted > trial[1] / 10, fitted, trial[1]), trial[2]
            rounding = _ROUNDING * (10 + abs(merit)) * price.max(initial=1)
            if self._merit(after[0], exceeded, *trial, price) <= merit + rounding:
                break
            length *= _BACKTRACK
        self.w, self.slack, self.excess = trial
        of_limits = (held, shift * loose), (left, -shift * self._elastic)
        dual = _reach((self.below, below), (self.above, above), *of_limits)
        self.multipliers = self.multipliers + dual * shift
        self.below = _near(self.below + dual * below, barrier / self.w)
        self.above = _near(self.above + dual * above, barrier / self._room(self.w))
        return float(abs(move @ (side - rows.T @ shift)))

    def _merit(
        self, tangent: Tangent, values: Array, w: Array, slack: Array, excess: Array, price: Array
    ) -> float:
        inside = np.r_[w, self._room(w)[self._capped], slack[self._loose], excess[self._elastic]]
        missed = price @ np.abs(values + slack - excess) + PENALTY * excess.sum()
        return float(tangent.value[0] + missed - self._barrier * np.log(inside).sum())

    def _solver(self, tangents: list[Tangent], diagonal: Array) -> Callable[[Array], Array]:
        """Factor the Lagrangian's Hessian plus a diagonal; on many points, through its root."""
        w, weights = self.w[None], np.r_[1, self.multipliers[self._elastic]]
        parts = list(zip(self._objectives, tangents, self._factors, weights, strict=True))
        entries = sum(f.shape[1] * f.shape[-1] ** 2 / 2 for f in self._factors)
        if len(diagonal) > _FOR_A_ROOT * entries:
            roots = [np.sqrt(weight) * _hessian_root(o, t, f) for o, t, f, weight in parts]
            return low_rank_solver(diagonal, np.hstack(roots) * self.w[:, None])
        matrix = np.diag(diagonal)
        for objective, tangent, factors, weight in parts:
            halves = factors * w[:, None, :, None, None] / 2
            matrix += weight * objective.hessian(tangent, factors, halves, w)[0]
        return _cholesky(matrix)


def _hessian_root(objective: Objective, tangent: Tangent, factors: Array) -> Array:
    """A point changes the entries of the information, so the Hessian in those gives its own."""
    scenarios, size = factors.shape[1], factors.shape[-1]
    i, j = np.triu_indices(size)
    a, b = np.zeros((2, scenarios, scenarios * len(i) + 1, size))
    for scenario in range(scenarios):
        own = scenario * len(i) + np.arange(len(i))
        a[scenario, own, i], b[scenario, own, j] = 1, np.where(i == j, 0.5, 1)
    share = np.arange(a.shape[1]) == a.shape[1] - 1
    hessian = objective.hessian(
        tangent, a[None, :, :, None], b[None, :, :, None], 1.0 * share[None]
    )
    spectrum, basis = np.linalg.eigh(hessian[0])
    products = (factors[0][..., i] * factors[0][..., j]).sum(2)
    entries = np.hstack([*products, np.ones((factors.shape[2], 1))])
    return entries @ (basis * np.sqrt(spectrum.clip(0)))


def _cholesky(matrix: Array) -> Callable[[Array], Array]:
    padding = 0.0
    while True:
        try:
            padded = np.nan_to_num(matrix) + np.diag(padding * (np.abs(np.diag(matrix)) + padding))
            factor = scipy.linalg.cho_factor(np.nan_to_num(padded), check_finite=False)
            return lambda sides: scipy.linalg.cho_solve(factor, sides, check_finite=False)
        except np.linalg.LinAlgError:
            padding = max(100 * padding, _REGULAR)


def _reach(*pairs: tuple[Array, Array]) -> float:
    """The longest step, up to 1, that keeps each positive quantity clear of 0."""
    worst = max(np.where(change < 0, -change / now, 0).max(initial=0) for now, change in pairs)
    return float(_TO_BOUNDARY / max(worst, _TO_BOUNDARY))


def _near(values: Array, central: Array) -> Array:
    return values.clip(central / _SPREAD, central * _SPREAD)
