"""The competitive swarm optimizer, with or without mutated agents.

Zhang, Wong and Tan (2020), sections 2.2 and 3. The particles meet in random pairs; each
winner w stays, and each loser moves by

    v ← R₁ v + R₂ (w − x) + φ R₃ (centre − x),    x ← x + v,

with R₁, R₂, R₃ uniform on [0, 1] in every coordinate. Only the losers are evaluated.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.swarm.options import NUMBER, Method, option, whole
from optdesign.swarm.state import Start, Swarms, pick

# The settings of section 4.1, between which the defaults interpolate.
DIMENSIONS = (100, 500, 1000)
SIZES = (100, 250, 500)
PHIS = (0.0, 0.05, 0.1)


@dataclass(frozen=True, kw_only=True)
class CSO(Method):
    """The competitive swarm optimizer; the defaults are ``"cso-ma"``.

    It has no test of convergence. A run lasts for `max_evaluations` or `iterations`, and
    for 5000 evaluations a variable where neither is given.

    Parameters
    ----------
    size : int, optional
        The number of particles: by default 100 up to 100 variables, 250 at 500, 500 from 1,000.
    iterations : int, optional
        The most iterations.
    phi : float, optional
        The pull toward the swarm's centre: by default 0, 0.05 and 0.1 at those dimensions.
    mutations : int
        How many losers have one coordinate sent to a bound in each iteration (at most all
        of them). 0 gives ``"cso"``.

    Examples
    --------
    >>> from optdesign.swarm import CSO, minimize
    >>> method = CSO(size=20, mutations=2)
    >>> minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0).x.round(3)
    array([1.])
    """

    phi: float | None = option(None, NUMBER.or_none())
    mutations: int = option(1, whole(0))

    def _default_size(self, dimension: int) -> int:
        return 2 * round(float(np.interp(dimension, DIMENSIONS, SIZES)) / 2)

    def _launch(self, start: Start) -> Swarms:
        return CompetingSwarms(start, self)


class CompetingSwarms(Swarms):
    """Swarms whose losers learn from their winners."""

    def __init__(self, start: Start, method: CSO) -> None:
        super().__init__(start)
        default_phi = float(np.interp(self.box.dimension, DIMENSIONS, PHIS))
        self.phi = default_phi if method.phi is None else method.phi
        self.pairs = self.size // 2
        self.mutations = min(method.mutations, self.pairs)
        self.velocities = self.box.velocities(self.rng, self.x.shape)

    def propose(self) -> Array:
        order = self.flat(self.rng.random(self.values.shape).argsort(axis=1), self.size)
        first, second = order[:, : self.pairs], order[:, -self.pairs :]
        first_wins = self.values.take(first) < self.values.take(second)
        self.losers = np.where(first_wins, second, first)
        x, velocities = pick(self.x, self.losers), pick(self.velocities, self.losers)

        weights = self.rng.random((3 if self.phi else 2, *x.shape))
        velocities *= weights[0]
        pull = pick(self.x, np.where(first_wins, first, second))
        pull -= x
        pull *= weights[1]
        velocities += pull
        if self.phi:
            np.subtract(self.x.mean(axis=1, keepdims=True), x, out=pull)
            pull *= weights[2]
            pull *= self.phi
            velocities += pull
        self.velocities.reshape(-1, self.box.dimension)[self.losers] = velocities
        x += velocities
        self.box.clip(x)
        if self.mutations:
            self._mutate(x)
        return x

    def _mutate(self, losers: Array) -> None:
        # The pairs are in random order, so the first losers are a random choice of them.
        draws = self.rng.random((len(losers), self.mutations))
        faces = (draws * (2 * self.box.dimension)).astype(int)
        agents = np.arange(self.mutations)
        losers[self.rows[:, None], agents, faces >> 1] = self.box.pairs.take(faces)

    def accept(self, trials: Array, values: Array) -> None:
        self.x.reshape(-1, self.box.dimension)[self.losers] = trials
        self.values.put(self.losers, values)
