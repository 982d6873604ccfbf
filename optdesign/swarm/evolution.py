"""Differential evolution as Ali and Kaelo (2008) run it: equations (18) and (19), section 5.1.

The mutant of a particle is base + F (x₂ − x₃), for two other particles x₂ and x₃. The trial
takes each coordinate from the mutant with probability CR, and one coordinate for certain.
F is drawn for each particle and CR for each iteration.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.swarm.options import FRACTION, NUMBER, Method, option, pair, whole
from optdesign.swarm.state import Start, Swarms, keep_better, pick

if TYPE_CHECKING:
    from optdesign.swarm.hybrid import HybridPSO

# Partners are drawn at least this many at a time, which spares small swarms many NumPy calls.
STOCK = 4096


@dataclass(frozen=True, kw_only=True)
class DE(Method):
    """Differential evolution with a random scale and crossover rate, ``"de"``.

    Parameters
    ----------
    size : int, optional
        The number of particles, at least 4; by default ten for each variable.
    iterations : int
        The most iterations.
    tolerance : float or None
        The run stops when the values of all particles are this close. None never stops.
    scale, crossover : (float, float)
        The ranges from which F and CR are drawn; equal ends fix them.
    redraws : int
        The most times that a mutant outside the box is drawn again before it is reflected.

    Examples
    --------
    >>> from optdesign.swarm import DE, minimize
    >>> method = DE(size=20, scale=(0.75, 0.75), crossover=(0.3, 0.3))
    >>> minimize(lambda x: abs(x[0] - 1), [(-5, 5)], method=method, seed=0).x.round(3)
    array([1.])
    """

    size: int | None = option(None, whole(4).or_none())
    iterations: int = option(5000, whole(1))
    tolerance: float | None = option(1e-4, NUMBER.or_none())
    scale: tuple[float, float] = option((0.4, 1.0), pair(NUMBER))
    crossover: tuple[float, float] = option((0.5, 0.7), pair(FRACTION))
    redraws: int = option(10, whole(0))

    def _launch(self, start: Start) -> Swarms:
        return EvolvingSwarms(start, self)


class Breeder:
    """Mutation and crossover, shared by differential evolution and the hybrid swarm."""

    def __init__(self, start: Start, method: DE | HybridPSO, any_base: bool = False) -> None:
        self.box, self.rng, self.size = start.box, start.rng, start.x.shape[1]
        self.method, self.any_base = method, any_base
        self._shifts: Index = np.empty((3, 0), dtype=int)

    def trials(self, bases: Array, x: Array) -> Array:
        """Return a trial for each particle of `x`, from mutants that start at one of `bases`."""
        count, dimension = len(x) * self.size, self.box.dimension
        particles = np.arange(count)
        mutants = self._mutants(bases, x, particles)
        strays = self._strays(mutants)
        for _ in range(self.method.redraws):
            # In many dimensions hardly any mutant is wholly inside, and redrawing is futile.
            if strays.size in (0, count):
                break
            mutants[strays] = fresh = self._mutants(bases, x, strays)
            strays = strays[self._strays(fresh)]

        least, most = self.method.crossover
        rate = least + (most - least) * self.rng.random((len(x), 1, 1))
        crossed = self.rng.random(x.shape) <= rate
        certain = (self.rng.random(count) * dimension).astype(int)
        crossed.reshape(count, dimension)[particles, certain] = True
        trials = np.where(crossed, mutants.reshape(x.shape), x)
        return self.box.reflect(trials) if strays.size else trials

    def _strays(self, mutants: Array) -> Index:
        return np.flatnonzero(self.box.outside(mutants).any(axis=1))

    def _mutants(self, bases: Array, x: Array, particles: Index) -> Array:
        places = particles % self.size
        partners = (places + self._draw_shifts(len(places))) % self.size
        base, plus, minus = particles - places + partners
        mutants = pick(x, plus)
        mutants -= pick(x, minus)
        least, most = self.method.scale
        mutants *= least + (most - least) * self.rng.random((len(places), 1))
        mutants += pick(bases, base)
        return mutants

    def _draw_shifts(self, count: int) -> Index:
        """Return how many places round the swarm each particle's three partners stand."""
        if count > self._shifts.shape[1]:
            total = max(count, STOCK)
            plus = self.rng.integers(1, self.size, total)
            minus = self.rng.integers(1, self.size - 1, total)
            minus += minus >= plus
            if self.any_base:
                base = self.rng.integers(0, self.size, total)
            else:
                base = self.rng.integers(1, self.size - 2, total)
                base += base >= np.minimum(plus, minus)
                base += base >= np.maximum(plus, minus)
            self._shifts = np.stack([base, plus, minus])
        shifts, self._shifts = self._shifts[:, :count], self._shifts[:, count:]
        return shifts


class EvolvingSwarms(Swarms):
    """Populations in which a trial replaces its parent when it is better."""

    def __init__(self, start: Start, method: DE) -> None:
        super().__init__(start)
        self.tolerance = method.tolerance
        self.breeder = Breeder(start, method)

    def propose(self) -> Array:
        return self.breeder.trials(self.x, self.x)

    def accept(self, trials: Array, values: Array) -> None:
        keep_better(self.x, self.values, trials, values)

    def converged(self) -> Mask | None:
        return self.contracted(self.values, self.tolerance)
