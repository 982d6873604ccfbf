"""The particle swarms of Ali and Kaelo (2008), sections 2 to 4.1.

Every variant moves by

    v ← K (ω v + c₁ r₁ (own best − x) + c₂ r₂ (swarm's best − x)),    x ← x + v,

with r₁, r₂ uniform on [0, 1] in every coordinate, and is reflected at the bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.swarm.options import FLAG, FRACTION, NUMBER, Method, number, option, whole
from optdesign.swarm.state import Start, Swarms, add_pulls, keep_better, pick, share


@dataclass(frozen=True, kw_only=True)
class PSO(Method):
    """Particle swarm optimization; the defaults are ``"pso-civ"``.

    Parameters
    ----------
    size : int, optional
        The number of particles; by default ten for each variable.
    iterations : int
        The most iterations.
    tolerance : float or None
        The run stops when the values of all personal bests are this close. None never stops.
    inertia : float
        The weight ω of the last velocity.
    final_inertia : float, optional
        ω moves linearly to this over `iterations`, or as many as `max_evaluations` allows.
    cognitive, social : float
        The weights c₁ and c₂ of the pulls toward the particle's and the swarm's best.
    constriction : bool
        Multiply the velocity by Clerc and Kennedy's K; this needs c₁ + c₂ > 4.
    max_velocity : float or None
        The longest step in each coordinate, as a fraction of the box's width.
    borrowers : float
        Remedy R1: this fraction of the particles, the worst, is pulled toward personal bests
        drawn from as many of the best. 0.1 gives ``"pso-rpb"``.
    stalled_inertia : float, optional
        Remedy R2: the ω of a particle that has not improved for more than `patience`
        iterations. The paper takes 0.3.
    patience : int
        See `stalled_inertia`.
    ordered_weights : bool
        Remedy R3: the larger random weight goes to the particle's own best after an iteration
        in which more than half of the particles improved, and otherwise to the swarm's.

    Examples
    --------
    >>> from optdesign.swarm import PSO, minimize
    >>> method = PSO(borrowers=0.1, stalled_inertia=0.3, ordered_weights=True)
    >>> minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0).x.round(3)
    array([1.])
    """

    iterations: int = option(5000, whole(1))
    tolerance: float | None = option(1e-4, NUMBER.or_none())
    inertia: float = option(0.6, FRACTION)
    final_inertia: float | None = option(None, FRACTION.or_none())
    cognitive: float = option(2.0, NUMBER)
    social: float = option(2.0, NUMBER)
    constriction: bool = option(False, FLAG)
    max_velocity: float | None = option(0.5, FRACTION.or_none())
    borrowers: float = option(0.0, number(0.5))
    stalled_inertia: float | None = option(None, FRACTION.or_none())
    patience: int = option(10, whole(1))
    ordered_weights: bool = option(False, FLAG)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.constriction and self.cognitive + self.social <= 4:
            raise InputError(
                f"constriction needs cognitive + social above 4; got {self.cognitive:g} + "
                f"{self.social:g}. The method 'pso-c' takes 2.8 and 1.3."
            )

    def _launch(self, start: Start) -> Swarms:
        return ParticleSwarms(start, self)


class ParticleSwarms(Swarms):
    """Swarms whose particles remember their own best points."""

    def __init__(self, start: Start, method: PSO) -> None:
        super().__init__(start)
        self.method = method
        self.horizon = start.horizon(method.iterations, self.size)
        self.velocities = self.box.velocities(self.rng, self.x.shape)
        self.own_x, self.own_values = self.x.copy(), self.values.copy()
        self.borrowers = share(method.borrowers, self.size)
        self.improved = np.zeros(self.values.shape, dtype=bool)
        self.stalled = np.zeros(self.values.shape, dtype=int)

    def propose(self) -> Array:
        method, velocities = self.method, self.velocities
        inertia = self.inertia()
        if method.stalled_inertia is not None:
            stuck = self.stalled[..., None] > method.patience
            inertia = np.where(stuck, method.stalled_inertia, inertia)
        velocities *= inertia
        add_pulls(velocities, self._weights(), self.x, self._guides(), self.best_x)
        if method.constriction:
            phi = method.cognitive + method.social
            velocities *= 2 / abs(2 - phi - math.sqrt(phi**2 - 4 * phi))
        if method.max_velocity is not None:
            limit = self.speed_limit(method.max_velocity)
            velocities.clip(-limit, limit, out=velocities)
        return self.box.reflect(self.x + velocities, velocities)

    def inertia(self) -> Array | float:
        """Return this iteration's ω."""
        first, last = self.method.inertia, self.method.final_inertia
        return first if last is None else first + (last - first) * self.iteration / self.horizon

    def speed_limit(self, fraction: float) -> Array:
        """Return this iteration's longest step."""
        return fraction * self.box.width

    def _weights(self) -> Array:
        """Draw c₁r₁ and c₂r₂, in the order that remedy R3 asks for."""
        weights = self.rng.random((2, *self.x.shape))
        own, social = weights
        own *= self.method.cognitive
        social *= self.method.social
        if self.method.ordered_weights:
            smaller = np.minimum(own, social)
            np.maximum(own, social, out=social)
            own[...] = smaller
            thriving = self.improved.sum(axis=1) > self.size / 2
            if np.count_nonzero(thriving):
                own[thriving], social[thriving] = social[thriving], smaller[thriving]
        return weights

    def _guides(self) -> Array:
        """Return the personal best that pulls each particle, borrowed under remedy R1."""
        if not self.borrowers:
            return self.own_x
        order = self.flat(self.own_values.argsort(axis=1), self.size)
        worst = order[:, -self.borrowers :]
        # The swarm's best, of rank 0, is never lent.
        ranks = 1 + (self.rng.random(worst.shape) * (self.borrowers - 1)).astype(int)
        guides = self.own_x.copy()
        lenders = order[self.rows[:, None], ranks]
        guides.reshape(-1, self.box.dimension)[worst] = pick(self.own_x, lenders)
        return guides

    def accept(self, trials: Array, values: Array) -> None:
        self.x, self.values = trials, values
        self.improved = keep_better(self.own_x, self.own_values, trials, values)
        if self.method.stalled_inertia is not None:
            self.stalled = np.where(self.improved, 0, self.stalled + 1)

    def memory(self) -> tuple[Array, Array]:
        return self.own_x, self.own_values

    def converged(self) -> Mask | None:
        return self.contracted(self.own_values, self.method.tolerance)
