"""The particle swarm that slows down while it stagnates: Ali and Kaelo (2008), equation (8)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.swarm.options import FRACTION, option, whole
from optdesign.swarm.particle import PSO, ParticleSwarms
from optdesign.swarm.state import Start, Swarms


@dataclass(frozen=True, kw_only=True)
class DynamicPSO(PSO):
    """Particle swarm with dynamic inertia and velocity limit, ``"pso-div"``.

    It takes every option of `PSO`, with `max_velocity` 1 by default, and those below.

    Parameters
    ----------
    inertia_decay, velocity_decay : float
        The factors α and β on the inertia and on the velocity limit, applied in each
        iteration whose best value is no better than that of `delay` iterations before.
    delay : int
        The paper's h.

    Examples
    --------
    >>> from optdesign.swarm import DynamicPSO, minimize
    >>> method = DynamicPSO(delay=5)
    >>> minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0).x.round(3)
    array([1.])
    """

    max_velocity: float | None = option(1.0, FRACTION.or_none())
    inertia_decay: float = option(0.99, FRACTION)
    velocity_decay: float = option(0.99, FRACTION)
    delay: int = option(10, whole(1))

    def _launch(self, start: Start) -> Swarms:
        return SlowingSwarms(start, self)


class SlowingSwarms(ParticleSwarms):
    """Particle swarms that count the iterations in which they stagnated."""

    method: DynamicPSO

    def __init__(self, start: Start, method: DynamicPSO) -> None:
        super().__init__(start, method)
        self.last_best = self.best_value.copy()
        self.unchanged = np.zeros(len(self.x), dtype=int)
        self.reductions = np.zeros((len(self.x), 1, 1))

    def inertia(self) -> Array:
        return super().inertia() * self.method.inertia_decay**self.reductions

    def speed_limit(self, fraction: float) -> Array:
        return super().speed_limit(fraction) * self.method.velocity_decay**self.reductions

    def accept(self, trials: Array, values: Array) -> None:
        super().accept(trials, values)
        self.unchanged = np.where(self.best_value < self.last_best, 0, self.unchanged + 1)
        self.last_best = self.best_value.copy()
        self.reductions[:, 0, 0] += self.unchanged >= self.method.delay
