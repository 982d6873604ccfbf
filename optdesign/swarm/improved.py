"""The improved particle swarm of Li and Coster (2022), Algorithm 1.

Each iteration clones the best particles, moves all by

    v ← ω v + c₁ r₁ (own best − x) + c₂ r₂ (swarm's best − x),    x ← x + v,

and removes as many of the worst. ω and c₁ fall and c₂ rises linearly over the run, equations
(9) to (11), with one set of limits for the superior particles and another for the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.swarm.options import FRACTION, NUMBER, Method, option, pair, whole
from optdesign.swarm.state import Start, Swarms, add_pulls, keep_better, pick, share


@dataclass(frozen=True, kw_only=True)
class ImprovedPSO(Method):
    """The particle swarm with cloning and elimination, ``"improved-pso"``.

    Parameters
    ----------
    size : int
        The number of particles before cloning.
    iterations : int
        The most iterations. The schedules span these, or as many as `max_evaluations` allows.
    tolerance, relative_tolerance : float
        A gain in the best value is negligible below `tolerance`, or below that fraction of
        the value. With both 0 the run goes on to its last iteration.
    patience : int
        The run stops when its gain over this many iterations is negligible. 1 is the paper's
        rule to the letter, which ends most runs within a few iterations.
    superior : float
        The fraction of the particles that is cloned, and eliminated, in each iteration.
    inertia, superior_inertia : (float, float)
        The first and the last ω of the normal and of the superior particles.
    learning, superior_learning : (float, float)
        The first and the last c₁, which are also the last and the first c₂.

    Examples
    --------
    >>> from optdesign.swarm import ImprovedPSO, minimize
    >>> method = ImprovedPSO(iterations=100, tolerance=0)
    >>> result = minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0)
    >>> result.x.round(3), result.nit
    (array([1.]), 100)
    """

    size: int = option(50, whole(2))
    iterations: int = option(500, whole(1))
    tolerance: float = option(0.002, NUMBER)
    relative_tolerance: float = option(0.0, FRACTION)
    patience: int = option(100, whole(1))
    superior: float = option(0.1, FRACTION)
    inertia: tuple[float, float] = option((0.9, 0.4), pair(NUMBER))
    learning: tuple[float, float] = option((2.0, 0.75), pair(NUMBER))
    superior_inertia: tuple[float, float] = option((0.75, 0.25), pair(NUMBER))
    superior_learning: tuple[float, float] = option((2.5, 1.2), pair(NUMBER))

    def _launch(self, start: Start) -> Swarms:
        return CloningSwarms(start, self)


class CloningSwarms(Swarms):
    """Swarms kept in order of their current values, with the clones at the front."""

    def __init__(self, start: Start, method: ImprovedPSO) -> None:
        super().__init__(start)
        self.method = method
        self.clones = share(method.superior, self.size)
        self.horizon = start.horizon(method.iterations, self.size + self.clones)
        self.velocities = self.box.velocities(self.rng, self.x.shape)
        self.own_x, self.own_values = self.x, self.values
        self.stalled = np.zeros(len(self.x), dtype=int)
        self.target = self._next_target()
        self._select(self.x, self.values)

    def propose(self) -> Array:
        method, progress = self.method, self.iteration / self.horizon
        weights = self.rng.random((2, *self.velocities.shape))
        for group, inertia, learning in (
            (slice(2 * self.clones), method.superior_inertia, method.superior_learning),
            (slice(2 * self.clones, None), method.inertia, method.learning),
        ):
            change = (learning[1] - learning[0]) * progress
            self.velocities[:, group] *= inertia[0] + (inertia[1] - inertia[0]) * progress
            weights[0, :, group] *= learning[0] + change
            weights[1, :, group] *= learning[1] - change
        add_pulls(self.velocities, weights, self.with_clones, self.own_x, self.best_x)
        limit = self.box.width / 2
        self.velocities.clip(-limit, limit, out=self.velocities)
        return self.box.clip(self.with_clones + self.velocities)

    def accept(self, trials: Array, values: Array) -> None:
        keep_better(self.own_x, self.own_values, trials, values)
        self._select(trials, values)

    def _select(self, x: Array, values: Array) -> None:
        """Eliminate the worst particles (step 2.5) and clone the best (step 2.1)."""
        order = self.flat(values.argsort(axis=1), values.shape[1])
        chosen = np.concatenate([order[:, : self.clones], order[:, : self.size]], axis=1)
        self.with_clones = pick(x, chosen)
        self.velocities = pick(self.velocities, chosen)
        self.own_x, self.own_values = pick(self.own_x, chosen), self.own_values.take(chosen)
        self.x = self.with_clones[:, self.clones :]
        self.values = values.take(order[:, : self.size])

    def memory(self) -> tuple[Array, Array]:
        return self.own_x[:, self.clones :], self.own_values[:, self.clones :]

    def converged(self) -> Mask:
        gained = self.best_value <= self.target
        self.stalled += 1
        if np.count_nonzero(gained):
            self.stalled[gained] = 0
            np.copyto(self.target, self._next_target(), where=gained)
        return self.stalled >= self.method.patience

    def _next_target(self) -> Array:
        """Return the value that the best must reach for the gain to count."""
        magnitude = np.where(self.best_value < np.inf, abs(self.best_value), 0)
        relative = self.method.relative_tolerance * magnitude
        return self.best_value - np.maximum(self.method.tolerance, relative)
