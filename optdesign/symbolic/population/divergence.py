"""The lack of fit of a rival at all the samples of a batch or of a subject.

Batches and subjects are independent of one another, so a design's lack of fit is still the weighted
sum of squared residuals over its points, and every bound of the criterion T holds as it stands.

A batch has the residuals of its samples. A subject's are C⁻¹(f − g), where f and g are the typical
curves of the model and of the rival, and CCᵀ = V is the first-order covariance of the samples under
the model. Their squares add up to (f − g)ᵀV⁻¹(f − g), which is twice the Kullback-Leibler
divergence of N(g, V) from N(f, V).
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from functools import partial

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.notes import Note, Remark
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.divergence import Divergence, DivergenceKernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.likelihoods.base import Likelihood
from optdesign.symbolic.population.batch import stacked
from optdesign.symbolic.population.kernel import SampledKernel, ScheduleKernel
from optdesign.symbolic.population.moments import Moments, Observations


class SampledDivergence(Divergence, SampledKernel):
    """`single` is the divergence at one sample. Its `means` are at single runs."""

    def __init__(self, true: SampledKernel, single: DivergenceKernel, free: Index) -> None:
        self.single, self.free = single, free
        self.layout, self.factors = true.layout, true.factors
        self.parameters = (*true.parameters, *single.parameters[len(single.true.parameters) :])
        self.linear, self.closed_form = single.linear, single.closed_form
        self.noise, self.smooth_error = single.noise, single.smooth_error
        self.landmarks = single.landmarks

    @abstractmethod
    def _rows(self, slopes: bool, seen: Observations, theta: Array) -> Array:
        """(s, n, terms, ·): any `slopes` in the free parameters, and then the residual."""

    def _of_single(self, theta: Array) -> Array:
        """The scenarios as `single` takes them."""
        return theta

    def _at_runs(self, slopes: bool, x: Array, theta: Array) -> Array:
        single, own = self.single, self._of_single(theta)
        return single.linearised(x, own) if slopes else single.residuals(x, own)[..., None]

    def residuals(self, x: Array, theta: Array) -> Array:
        return self.layout.rows(partial(self._rows, False), x, theta)[..., 0]

    def linearised(self, x: Array, theta: Array) -> Array:
        return self.layout.rows(partial(self._rows, True), x, theta)

    def information(self, x: Array, theta: Array) -> Array:
        """One row, so that schedules of any length have equally many."""
        found = np.zeros((len(theta), x.shape[-2], 1, theta.shape[1]))
        found[..., 0, 0] = np.linalg.norm(self.residuals(x, theta), axis=-1)
        return found

    def followed(self, x: Array, theta: Array) -> Array:
        return self._at_runs(False, x, theta)

    def means(self, x: Array, theta: Array) -> tuple[Array, Array]:
        return self.single.means(x, self._of_single(theta))

    def explain(self, x: Array, theta: Array) -> str:
        runs, own = self.runs_of(x), self._of_single(theta[None])
        fine = np.isfinite(self.single.linearised(runs, own)[0]).all((1, 2))
        return self.single.explain(runs[fine.argmin()], own[0])

    def fresh(self) -> Kernel:
        other = copy.copy(self)
        vars(other)["single"] = self.single.fresh()
        return other


class BatchDivergence(SampledDivergence):
    """The sum of the divergences of the samples, in any family."""

    def _rows(self, slopes: bool, seen: Observations, theta: Array) -> Array:
        return stacked(seen, self._at_runs(slopes, seen.single_runs, theta), self.single.owner)

    def notes(self) -> list[Note]:
        return [Remark.BATCHES(), *self.single.notes()]


class SubjectDivergence(SampledDivergence):
    """Where samples may be lost, it is the mean over the sets of samples that may be left."""

    def __init__(
        self, true: ScheduleKernel, rival: FormulaKernel, likelihood: Likelihood, free: Index
    ) -> None:
        self._true, self._size = true, len(true.parameters)
        subjects, self._varied = true.subjects, free[free < self._size]
        theirs = free[free >= self._size] - self._size + len(subjects.kernel.parameters)
        super().__init__(true, DivergenceKernel(subjects.kernel, rival, likelihood, theirs), free)
        self.linear &= not len(self._varied)

    def _of_single(self, theta: Array) -> Array:
        typical = self._true.subjects.typical(theta[:, : self._size])
        return np.hstack([typical, theta[:, self._size :]])

    def _rows(self, slopes: bool, seen: Observations, theta: Array) -> Array:
        """V moves with any true values that are free, so their slopes are central differences."""
        columns = []
        for place in self._varied if slopes else ():
            step = np.zeros_like(theta)
            step[:, place] = self._true.subjects.step * np.where(
                theta[:, place], theta[:, place], 1
            )
            above, below = (self._whitened(False, seen, theta + side * step) for side in (1, -1))
            columns.append((above - below) / (2 * step[:, place, None, None, None]))
        return np.concatenate([*columns, self._whitened(slopes, seen, theta)], axis=-1)

    @np.errstate(all="ignore")
    def followed(self, x: Array, theta: Array) -> Array:
        """In residual standard deviations, which show a pole where the error falls to 0."""
        ours, gaps = theta[:, : self._size], super().followed(x, theta)
        mean = self._true.mean(x, ours).transpose(2, 0, 1)
        deviation = self._true.subjects.deviation(mean, np.arange(len(mean)), ours)
        deviation = deviation.transpose(1, 2, 0)[..., None]
        return np.where(deviation <= np.finfo(float).tiny, 0, gaps / deviation)

    @np.errstate(all="ignore")
    def _whitened(self, slopes: bool, seen: Observations, theta: Array) -> Array:
        gaps = stacked(seen, self._at_runs(slopes, seen.single_runs, theta), self.single.owner)
        ours = theta[:, : self._size]
        shared = len(seen.runs) == 1 and (ours == ours[0]).all()  # as in most fits of the rival
        moments = Moments(self._true.subjects, seen, ours[:1] if shared else ours)
        parts = [
            np.sqrt(chance) * moments.whitened(gaps.transpose(3, 2, 0, 1), kept)
            for chance, kept in moments.patterns()
        ]
        found = np.concatenate(parts, axis=1).transpose(2, 3, 1, 0)
        return np.where(moments.undefined[..., None, None], np.nan, found)

    def explain(self, x: Array, theta: Array) -> str:
        ours = theta[: self._size]
        if (
            len(x) == len(self.factors)
            and np.isnan(self._true.information(x[None], ours[None])).any()
        ):
            return self._true.explain(x, ours)
        return super().explain(x, theta)

    def fresh(self) -> Kernel:
        other = super().fresh()
        assert isinstance(other, SubjectDivergence)
        other._true = self._true.with_subject(other.single.true)
        return other

    def notes(self) -> list[Note]:
        return [Remark.TYPICAL_CURVES(), *self.single.notes()]
