"""The information of a subject, whose schedule and covariates are one point."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, Index, Mask
from optdesign.notes import Note, Remark
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.groups import GroupKernel
from optdesign.symbolic.population.moments import Moments, Observations, Subjects

_IN_FLIGHT = 2_000_000  # numbers in the slopes of the covariance matrices
_NOISE = 1e-13  # relative; the rounding of the few hundred steps that lead to a factor
_UNDERFLOW = 1e-290  # of the squared length of a column


@dataclass(frozen=True)
class Layout:
    """A point holds `slots` times, then how many of them are used, and then the covariates.

    A schedule that does not fit is listed in `others`, as its times and responses. Its point has
    −1 less its place there for a first time.
    """

    slots: int
    slot: Index
    response: Index
    """For each observation, `slot` holds the place of its time, and this its response."""
    time: int
    """The place of time among the factors of the individual model."""
    others: tuple[tuple[tuple[float, ...], tuple[int, ...]], ...] = ()

    def observations(self, x: Array) -> Observations:
        """The observations of points (1 or s, n, ·) whose schedules fit the slots."""
        made = self.slot < x[..., self.slots, None]
        return Observations(self.runs(x, x[..., : self.slots]), self.slot, self.response, made)

    def of_one(self, point: Array) -> Observations:
        """The observations of one point, which need not fit; unused slots are left out."""
        if point[0] < 0:
            times, response = map(np.array, self.others[int(-point[0]) - 1])
        else:
            made = self.slot < point[self.slots]
            times, response = point[self.slot[made]], self.response[made]
        runs = self.runs(point[None, None], times[None, None])
        return Observations(runs, np.arange(len(times)), response, np.ones(runs.shape[:3], bool))

    def rows(
        self,
        of: Callable[[Observations, Array], Array],
        x: Array,
        theta: Array,
        shorten: bool = False,
    ) -> Array:
        """The rows (s, n, rows, ·) that the function `of` gives for the observations of any points.

        Rows of zeros pad them to the length of the longest schedule. With `shorten`, the rows F of
        a schedule that does not fit the slots are replaced by a triangle that has the same FᵀF.
        """
        x = x if x.ndim == 3 else x[None]
        listed = x[..., 0] < 0
        found = of(self.observations(np.where(listed[..., None], np.abs(x), x)), theta)
        for scenario, point in np.argwhere(listed):
            whose = slice(scenario, scenario + 1) if len(x) > 1 else slice(None)
            own = of(self.of_one(x[scenario, point]), theta[whose])[:, 0]
            if shorten:
                own = np.asarray(np.linalg.qr(own, mode="r"))
            missing = max(own.shape[1] - found.shape[2], 0)
            found = np.pad(found, [(0, 0), (0, 0), (0, missing), (0, 0)])
            found[whose, point] = 0
            found[whose, point, : own.shape[1]] = own
        return found

    def runs(self, x: Array, times: Array) -> Array:
        """The points (..., times, k) of the individual model."""
        covariates = x[..., None, self.slots + 1 :]
        found = np.empty((*times.shape, covariates.shape[-1] + 1))
        found[..., np.arange(found.shape[-1]) != self.time] = covariates
        found[..., self.time] = times
        return found


class SampledKernel(GroupKernel):
    """Its points are schedules with covariates."""

    costly = True
    layout: Layout

    def members(self, x: Array) -> tuple[Array, Mask]:
        seen = self.layout.observations(x)
        return seen.runs[..., seen.run, :], seen.made

    def runs_of(self, point: Array) -> Array:
        is_schedule = len(point) == len(self.factors)
        return self.layout.of_one(point).runs[0, 0] if is_schedule else point[None]


class ScheduleKernel(SampledKernel):
    """Its `mean` and `gradient` are those of the typical subject."""

    def __init__(self, subjects: Subjects, layout: Layout, factors: tuple[str, ...]) -> None:
        self.subjects, self.layout = subjects, layout
        self.factors, self.parameters = factors, subjects.parameters
        own = subjects.kernel
        self.landmarks, self.numerical, self.accuracy = own.landmarks, own.numerical, own.accuracy
        self.smooth_error = own.smooth_error
        self._measure_noise()

    def _measure_noise(self) -> None:
        own, step = self.subjects.kernel.noise, self.subjects.step
        self.noise = own / step + step**2 if self.subjects.full else self._negligible

    @property
    def _negligible(self) -> float:
        """The share of a column that is no more than the error of the individual model."""
        return max(self.subjects.kernel.noise, _NOISE)

    def information(self, x: Array, theta: Array) -> Array:
        x, layout = x if x.ndim == 3 else x[None], self.layout
        listed, each = x[..., 0] < 0, len(layout.slot) ** 2 * len(self.parameters)
        fitting = np.where(listed[..., None], np.abs(x), x) if listed.any() else x
        together = max(_IN_FLIGHT // each, 1)
        width = min(together, max(x.shape[1], 1))
        height, bands = together // width, []
        for top in range(0, len(theta), height):
            band = slice(top, top + height)
            some = fitting[band] if len(x) > 1 else fitting
            parts = [
                self._factors(layout.observations(some[:, i : i + width]), theta[band])
                for i in range(0, max(x.shape[1], 1), width)
            ]
            bands.append(np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0])
        found = np.concatenate(bands) if len(bands) > 1 else bands[0]
        for scenario, point in np.argwhere(listed):
            whose = slice(scenario, scenario + 1) if len(x) > 1 else slice(None)
            own = self._factors(layout.of_one(x[scenario, point]), theta[whose])[:, 0]
            own = _triangle(own.T.copy(), self._negligible).T
            found[whose, point] = 0
            found[whose, point, : own.shape[-2]] = own
        return found

    @np.errstate(all="ignore")
    def _factors(self, seen: Observations, theta: Array) -> Array:
        """The factors (s, n, rows, p), with at least p rows and not many more."""
        clock.check()
        moments, size = Moments(self.subjects, seen, theta), len(self.parameters)
        parts = []
        for chance, kept in moments.patterns():
            of_mean, of_variance = (
                _fewer_rows(each, self._negligible) for each in moments.factors(kept)[:2]
            )
            first, second = of_mean.shape[1], of_variance.shape[1]
            rows = np.zeros((size, max(first + second, size), *of_mean.shape[2:]))
            rows[: len(of_mean), :first] = of_mean
            rows[size - len(of_variance) :, first : first + second] = of_variance
            parts.append(rows if np.isscalar(chance) else rows * np.sqrt(chance))
        found = parts[0]
        if len(parts) > 1:
            found = _triangle(np.concatenate(parts, axis=1), self._negligible)
        found = np.ascontiguousarray(found.transpose(2, 3, 1, 0))
        found[moments.undefined] = np.nan
        return found

    def mean(self, x: Array, theta: Array) -> Array:
        return self.subjects.kernel.mean(x, self.subjects.typical(theta))

    def followed(self, x: Array, theta: Array) -> Array:
        return self.gradient(x, theta)

    def has_kinks(self, x: Array, theta: Array) -> bool:
        return self.subjects.kernel.switches(x, self.subjects.typical(theta)) is not None

    def gradient(self, x: Array, theta: Array) -> Array:
        subjects = self.subjects
        own = subjects.kernel.gradient(x, subjects.typical(theta))[..., subjects.fixed_effects]
        return np.concatenate([own, np.zeros((*own.shape[:-1], len(subjects.variances)))], axis=-1)

    def explain(self, x: Array, theta: Array) -> str:
        subjects = self.subjects
        values = {name: float(value[0]) for name, value in subjects.named(theta[None]).items()}
        if fault := subjects.variability.fault(values):
            return fault
        typical = subjects.typical(theta[None])
        runs = self.runs_of(x)
        mean, gradient = subjects.kernel.mean_and_gradient(runs, typical)
        fine = np.isfinite(mean + gradient.sum(-1))[0].all(-1)
        return subjects.kernel.explain(runs[fine.argmin()], typical[0])

    def calibrate(self, x: Array, theta: Array) -> None:
        runs = np.concatenate(self.layout.observations(x[None]).runs[0])
        self.subjects.kernel.calibrate(runs, self.subjects.typical(theta))
        self._measure_noise()

    def fresh(self) -> Kernel:
        return self.with_subject(self.subjects.kernel.fresh())

    def fork(self) -> ScheduleKernel:
        return self.with_subject(self.subjects.kernel.fork())

    def with_subject(self, kernel: Kernel) -> ScheduleKernel:
        """The same with another copy of the individual model."""
        if kernel is self.subjects.kernel:
            return self
        other = copy.copy(self)
        other.subjects = copy.copy(self.subjects)
        vars(other.subjects)["kernel"] = kernel
        return other

    def notes(self) -> list[Note]:
        kind = "full" if self.subjects.full else "reduced"
        return [Remark.SUBJECTS(kind=kind), *self.subjects.kernel.notes()]


@np.errstate(all="ignore")
def _triangle(columns: Array, negligible: float) -> Array:
    """The same information as (columns, rows, ...) has, in a row for each column.

    Modified Gram-Schmidt, whose triangle is as accurate as Householder's (Björck and Paige, SIAM
    Journal on Matrix Analysis and Applications 13, 176-190, 1992), overwrites the columns.

    One subject often cannot estimate every parameter. What is then left of a column is a
    `negligible` share of it. That is dropped, since a row along it would point anywhere.
    """
    least = np.maximum(negligible**2 * np.einsum("cr...,cr...->c...", columns, columns), _UNDERFLOW)
    found = np.zeros((len(columns), len(columns), *columns.shape[2:]))
    for k, column in enumerate(columns):
        products = np.einsum("r...,cr...->c...", column, columns[k:])
        inverse = np.where(products[0] > least[k], 1 / products[0], 0)
        found[k:, k] = products * np.sqrt(inverse)
        for later, share in zip(columns[k + 1 :], products[1:] * inverse, strict=True):
            later -= share * column
    return found


def _fewer_rows(columns: Array, negligible: float) -> Array:
    """The `_triangle` of many rows. A few are kept, as it is not smooth where samples coincide."""
    many = columns.shape[1] > max(2 * len(columns), 6)
    return _triangle(columns, negligible) if many or not len(columns) else columns
