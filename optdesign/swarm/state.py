"""What every kind of swarm remembers, for many swarms in one array.

Positions have the shape (swarms, particles, variables), and values (swarms, particles).
Values are finite or +inf, so that plain comparisons rank them.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.swarm.box import Box


@dataclass(frozen=True)
class Start:
    """The evaluated first positions of a run, and the evaluations left to each swarm."""

    box: Box
    rng: np.random.Generator
    x: Array
    values: Array
    budget: float

    def horizon(self, iterations: int | None, cost: int) -> int:
        """Return how many iterations of `cost` evaluations the run can last."""
        return max(1, math.ceil(min(iterations or math.inf, self.budget / cost)))


class Swarms(ABC):
    """Independent swarms under one rule: the loop alternates `propose` and `accept`.

    Every attribute that is an array has one entry for each running swarm along its first
    axis, so that `keep` can drop the swarms that have finished.
    """

    def __init__(self, start: Start) -> None:
        self.box, self.rng = start.box, start.rng
        self.x, self.values = start.x, start.values
        self.size = start.x.shape[1]
        self.iteration = 0
        self.rows: Index = np.arange(len(start.x))
        self.best_x: Array = start.x[:, 0].copy()
        self.best_value: Array = np.full(len(start.x), np.inf)
        self.note_best(start.x, start.values)

    @abstractmethod
    def propose(self) -> Array:
        """Return the next points to evaluate, all inside the box."""

    @abstractmethod
    def accept(self, trials: Array, values: Array) -> None:
        """Learn the values of the proposed points."""

    def converged(self) -> Mask | None:
        """Mark the swarms that meet the stopping rule; None where there is no rule."""
        return None

    def memory(self) -> tuple[Array, Array]:
        """Return the best point that each particle remembers, and its value."""
        return self.x, self.values

    def note_best(self, x: Array, values: Array) -> None:
        """Update each swarm's best point from newly evaluated ones."""
        leader = values.argmin(axis=1)
        least = values[self.rows, leader]
        better = least < self.best_value
        if np.count_nonzero(better):
            np.copyto(self.best_value, least, where=better)
            np.copyto(self.best_x, x[self.rows, leader], where=better[:, None])

    def keep(self, running: Mask) -> None:
        """Forget all swarms but those marked."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[running])
        self.rows = np.arange(len(self.x))

    def flat(self, particles: Index, size: int) -> Index:
        """Number the `particles` of swarms of `size` through all the swarms, for `pick`."""
        return particles if len(self.rows) == 1 else particles + size * self.rows[:, None]

    def contracted(self, values: Array, tolerance: float | None) -> Mask | None:
        """Apply rule (21) of Ali and Kaelo: the worst value is within `tolerance` of the best."""
        if tolerance is None:
            return None
        worst = values.max(axis=1)
        return (worst <= self.best_value + tolerance) & (worst < np.inf)


def pick(x: Array, particles: Index) -> Array:
    """Return the vectors of the `particles`, which are numbered through all the swarms."""
    return x.reshape(-1, x.shape[-1]).take(particles, axis=0)


def share(fraction: float, size: int) -> int:
    """Return the integer nearest to a fraction of a swarm; 0 only for the fraction 0."""
    return max(1, math.floor(fraction * size + 0.5)) if fraction else 0


def add_pulls(velocities: Array, weights: Array, x: Array, own: Array, best: Array) -> None:
    """Add, in place, the weighted pulls toward each particle's `own` and its swarm's `best`."""
    pull = own - x
    pull *= weights[0]
    velocities += pull
    np.subtract(best[:, None], x, out=pull)
    pull *= weights[1]
    velocities += pull


def keep_better(x: Array, values: Array, trials: Array, trial_values: Array) -> Mask:
    """Replace, in place, each point that its trial beats, and mark those replaced."""
    better = trial_values < values
    x[better] = trials[better]
    np.minimum(values, trial_values, out=values)
    return better
