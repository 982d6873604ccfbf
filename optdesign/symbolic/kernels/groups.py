"""Kernels whose points are groups of single runs: samples, periods or alternatives."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.intervals.formulas import Formulas
from optdesign.notes import Note
from optdesign.symbolic.kernels.base import Kernel


class GroupKernel(Kernel):
    """Its `information` takes whole groups. Its `mean` and `gradient` take single runs."""

    @abstractmethod
    def members(self, x: Array) -> tuple[Array, Mask]:
        """The single runs (..., m, k) of some groups (..., K), and which of them are made."""

    @abstractmethod
    def followed(self, x: Array, theta: Array) -> Array:
        """Values (s, n, ·, ·) at single runs, to which the meshes of the groups are adapted."""

    def has_kinks(self, x: Array, theta: Array) -> bool:
        """Whether the mean of single runs has a kink or a jump anywhere."""
        return False

    def shape_of_mean(self, x: Array, theta: Array) -> Array:
        return np.empty((len(theta), x.shape[-2], 0))

    def runs_of(self, point: Array) -> Array:
        """The single runs of one point, which may be a single run itself."""
        if len(point) != len(self.factors):
            return point[None]
        runs, made = self.members(point[None])
        return runs[made]


class OfSingleRuns(GroupKernel):
    """The information of a group follows from the kernel of a `single` run."""

    def __init__(self, single: Kernel, factors: tuple[str, ...]) -> None:
        self.single, self.factors, self.parameters = single, factors, single.parameters
        self.landmarks, self.numerical = single.landmarks, single.numerical
        self.accuracy, self.source_of_noise = single.accuracy, single.source_of_noise
        self.noise, self.smooth_error = single.noise, single.smooth_error

    @property
    def needs(self) -> tuple[bool, ...]:
        return self.single.needs

    def followed(self, x: Array, theta: Array) -> Array:
        return self.single.information(x, theta)

    def mean(self, x: Array, theta: Array) -> Array:
        return self.single.mean(x, theta)

    def gradient(self, x: Array, theta: Array) -> Array:
        return self.single.gradient(x, theta)

    def has_kinks(self, x: Array, theta: Array) -> bool:
        return self.single.switches(x, theta) is not None

    def formulas(self, gradient: bool = False) -> Formulas | None:
        return self.single.formulas(gradient=True) if gradient else None

    def explain(self, x: Array, theta: Array) -> str:
        runs = self.runs_of(x)
        fine = np.isfinite(self.single.information(runs, theta[None])[0]).all((1, 2))
        return self.single.explain(runs[fine.argmin()], theta)

    def calibrate(self, x: Array, theta: Array) -> None:
        runs = self.members(x)[0]
        self.single.calibrate(runs.reshape(-1, runs.shape[-1]), theta)
        self.noise = self.single.noise

    def noise_at(self, x: Array, theta: Array) -> float:
        if not self.numerical:
            return self.single.noise
        return self.single.noise_at(np.vstack([self.runs_of(point) for point in x]), theta)

    def fresh(self) -> Kernel:
        return self._with(self.single.fresh())

    def fork(self) -> Kernel:
        return self._with(self.single.fork())

    def _with(self, single: Kernel) -> Self:
        if single is self.single:
            return self
        other = copy.copy(self)
        other.single = single
        return other

    def notes(self) -> list[Note]:
        return self.single.notes()


@dataclass(frozen=True)
class Places:
    """Each factor of each single run of a group is a coordinate of the group, or else is fixed."""

    source: Index
    """(m, k): that coordinate; −1 where the value is fixed."""
    fixed: Array

    def runs(self, x: Array) -> Array:
        """The single runs (..., m, k) of some groups (..., K)."""
        return np.where(self.source < 0, self.fixed, x[..., self.source])


class InPlaces(OfSingleRuns):
    """Every group has one run in each of its `places`."""

    def __init__(self, single: Kernel, factors: tuple[str, ...], places: Places) -> None:
        super().__init__(single, factors)
        self.places = places

    def members(self, x: Array) -> tuple[Array, Mask]:
        runs = self.places.runs(x)
        return runs, np.ones(runs.shape[:-1], dtype=bool)

    def _by_place(self, method: str, x: Array, theta: Array) -> Array:
        """What a method of the single kernel gives, with the axes (s, n, place, ...)."""
        runs = self.places.runs(x)
        values = getattr(self.single, method)(
            runs.reshape(*x.shape[:-2], -1, runs.shape[-1]), theta
        )
        return np.asarray(values.reshape(len(theta), *runs.shape[-3:-1], *values.shape[2:]))
