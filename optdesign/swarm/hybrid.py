"""The hybrid of particle swarm and differential evolution: Ali and Kaelo (2008), section 4.2."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array
from optdesign.swarm.evolution import DE, Breeder
from optdesign.swarm.options import FLAG, FRACTION, NUMBER, option, pair, whole
from optdesign.swarm.particle import PSO, ParticleSwarms
from optdesign.swarm.state import Start, Swarms


@dataclass(frozen=True, kw_only=True)
class HybridPSO(PSO):
    """Particle swarm that breeds its moves once it has contracted, ``"pso-hs"``.

    It takes every option of `PSO`, with `ordered_weights` on by default, and those below.

    Parameters
    ----------
    switch : float
        While the norm of the positions' standard deviations is below this fraction of its
        first value, the particles move by mutation and crossover. The paper's ε₁.
    selection : bool
        A particle takes a bred position only where it is better than its own, which reproduces
        the paper's results. False always moves it, as the paper's pseudo-code does; the swarm
        then stops contracting.
    scale, crossover, redraws
        As in `DE`.

    Examples
    --------
    >>> from optdesign.swarm import HybridPSO, minimize
    >>> method = HybridPSO(switch=0.005)
    >>> minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0).x.round(3)
    array([1.])
    """

    size: int | None = option(None, whole(3).or_none())
    ordered_weights: bool = option(True, FLAG)
    switch: float = option(0.003, FRACTION)
    selection: bool = option(True, FLAG)
    scale: tuple[float, float] = option(DE.scale, pair(NUMBER))
    crossover: tuple[float, float] = option(DE.crossover, pair(FRACTION))
    redraws: int = option(DE.redraws, whole(0))

    def _launch(self, start: Start) -> Swarms:
        return HybridSwarms(start, self)


class HybridSwarms(ParticleSwarms):
    """Particle swarms of which each flies or breeds, according to its spread."""

    method: HybridPSO

    def __init__(self, start: Start, method: HybridPSO) -> None:
        super().__init__(start, method)
        self.threshold = method.switch**2 * self._scatter()
        self.breeder = Breeder(start, method, any_base=True)

    def propose(self) -> Array:
        self.breeding = breeding = self._scatter() < self.threshold
        count = np.count_nonzero(breeding)
        if count == 0:
            return super().propose()
        if count == len(breeding):
            return self.breeder.trials(self.own_x, self.x)
        resting = self.velocities[breeding]
        trials = super().propose()
        self.velocities[breeding] = resting
        trials[breeding] = self.breeder.trials(self.own_x[breeding], self.x[breeding])
        return trials

    def accept(self, trials: Array, values: Array) -> None:
        x, before = self.x, self.values
        super().accept(trials, values)
        if self.method.selection and np.count_nonzero(self.breeding):
            staying = self.breeding[:, None] & (values >= before)
            self.x = np.where(staying[..., None], x, trials)
            self.values = np.where(staying, before, values)

    def _scatter(self) -> Array:
        """Return each swarm's sum of squares about its centre, which is size × ‖σ‖²."""
        centred = self.x - np.einsum("snd->sd", self.x)[:, None] / self.size
        return np.einsum("snd,snd->s", centred, centred)
