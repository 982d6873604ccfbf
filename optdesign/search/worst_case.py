"""A goal over a set of parameter values: a working set of θ that gains each worst case found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optdesign.arrays import Array, Index
from optdesign.certificate.climb import climb
from optdesign.certificate.peaks import Scout, distinct, shared
from optdesign.criteria.base import Aim
from optdesign.information.blend import ONE, Blend, Hedged, Mean, Worst
from optdesign.information.objective import Objective
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.region.space import Space
from optdesign.search.baseline import Baseline
from optdesign.search.domain import atlas_of, check_regular, check_zeros, levels_in, scenes_at
from optdesign.search.goal import Goal
from optdesign.search.run import Run

_ALL_AT_ONCE = 64  # a table this short is the working set


class WorstGoal(Goal):
    """The largest level above a baseline; or, once `hope` is set, its mix with one other.

    With `loosely`, local optima are never pinned down, and more doubt remains.
    """

    def __init__(
        self,
        setting: Setting,
        aim: Aim,
        domain: Space,
        baseline: Baseline,
        run: Run,
        loosely: bool = False,
    ) -> None:
        self.setting, self.aim, self.domain, self.baseline = setting, aim, domain, baseline
        self._run, self._loosely = run, loosely
        slow = baseline.costly or setting.kernel.costly or aim.costly
        self._roughly = Scene(setting, aim, setting.anchors[None, :1]).target.rough or bool(
            aim.parts
        )
        """Whether local optima are so slow to pin down that the survey takes wide brackets."""
        budget = 2500 if not slow else 250 if baseline.costly and self._roughly else 650
        self.atlas = atlas_of(domain, 130 if loosely else budget)
        starts = (4 if slow else 10) + 2 * len(domain.axes)
        self._scout = Scout(self.atlas, run.rng, starts, adapted=False, costly=slow)
        self._surveyed: list[Scene] = []
        self.enumerated = domain.enumerable
        self.hope: Array | None = None
        self._mean = ONE
        self.whole = self.atlas.complete and len(self.atlas.points) <= _ALL_AT_ONCE
        first = setting.anchors if domain.table is not None else domain.project(setting.anchors)
        self.theta = self.atlas.points if self.whole else np.unique(first, axis=0)
        self.worst = self.theta[:1]
        """The peaks over Θ of the design that was last assessed, the worst first."""
        self._rebuild(self.theta, None)
        check_zeros(setting, aim, domain)

    @property
    def rough(self) -> bool:
        return not self.whole or self.objective.rough

    def hoping(self, theta: Array | None, mean: Mean) -> None:
        """Fix the optimistic θ of the Hurwicz criterion, which leaves a convex problem."""
        sources = np.arange(len(self.theta) + (theta is not None)).clip(max=len(self.theta) - 1)
        self.hope, self._mean = theta, mean
        self._rebuild(self.theta, sources)

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        self.worst, tops, self.doubt = self.extremes(x, w, 1, thorough)
        if not self.enumerated:
            check_regular(self.setting, self.aim, self.atlas, self.worst[0])
        if not self.whole:
            self._extend(x, w, tops)
        level = super().assess(x, w, thorough)
        return level if self.hope is not None else max(level, float(tops[0]))

    def extremes(self, x: Array, w: Array, sign: int, thorough: bool) -> tuple[Array, Array, float]:
        """The peaks over Θ of sign × (level − baseline), their heights, and the doubt in them."""

        def excess(theta: Array) -> Array:
            if theta is not self.atlas.points:
                return levels_in(scenes_at(self.setting, self.aim, theta), x, w)
            self._surveyed = self._surveyed or list(scenes_at(self.setting, self.aim, theta))
            return levels_in(self._surveyed, x, w)

        return self.peaks(excess, sign, thorough)

    def peaks(
        self, levels: Callable[[Array], Array], sign: int, thorough: bool
    ) -> tuple[Array, Array, float]:
        """Search Θ for the peaks of sign × (levels − baseline)."""
        baseline, scout, loosely = self.baseline, self._scout, self._loosely

        def height(theta: Array, offset: Callable[[Array], Array]) -> Array:
            self._run.tick()
            flat = theta if theta.ndim == 2 else theta.reshape(-1, theta.shape[-1])
            return (
                (sign * (levels(flat) - offset(flat))).clip(-1e150, 1e150).reshape(theta.shape[:-1])
            )

        def certified(theta: Array, roughly: bool = loosely) -> Array:
            return height(theta, lambda flat: baseline.bracket(flat, roughly)[1])

        def estimated(theta: Array) -> Array:
            return height(theta, baseline.estimate)

        def quick(theta: Array) -> Array:
            if theta.ndim == 2:
                return certified(theta, loosely or self._roughly)
            return guess(theta) if self._roughly and not loosely else estimated(theta)

        def guess(theta: Array) -> Array:
            return height(theta, lambda flat: baseline.estimate(flat, polished=False))

        scene = self.objective.scene
        solved = 1e-8 if scene.target.creased else 1e-9 if scene.target.rough else 1e-12
        noise = max(scene.frame.noise, baseline.costly * solved)
        seeds = self.worst[: scout.starts] if sign > 0 else self.theta[:0]
        theta, tops = scout.peaks(quick, seeds, noise, thorough, guess)
        theta, tops, doubt = theta[: 3 * scout.starts], tops[: 3 * scout.starts], 0.0
        if baseline.costly:
            tops = certified(theta, loosely or self._roughly)
            near = tops >= tops.max() - 0.02
            tops[near] = certified(theta[near])
            if thorough and not loosely:
                # An estimate can miss a change of support, and a guess more, so finish on better.
                rows = np.flatnonzero(near)[np.argsort(-tops[near], kind="stable")]
                rows = rows[distinct(self.atlas, theta[rows], 0.02)]
                exact = not self._roughly or not len(self.setting.space.axes)
                finer, owners = certified if exact else estimated, np.zeros(len(rows), dtype=int)
                theta[rows] = climb(shared(finer), self.atlas, theta[rows], owners, noise)[0]
                tops[rows] = certified(theta[rows])
            order = np.argsort(-tops, kind="stable")
            theta, tops = theta[order], tops[order]
            least, most = baseline.bracket(theta, roughly=True)
            doubt = float((tops - tops[0] + most - least).max())
            if loosely:
                doubt += float(np.ptp(baseline.bracket(self.atlas.points, True), axis=0).max())
        return theta, np.where(tops < 1e150, tops, np.inf), doubt

    def _extend(self, x: Array, w: Array, tops: Array) -> None:
        """Add the new peaks that matter, and let go of the scenarios that no longer do."""
        blend = self.objective.blend
        count = len(self.theta)
        known = self.objective.scene.levels(x[None], w[None])[0, :count] - self._offsets
        known = np.minimum(known, 1e150)
        distances = np.abs(self.atlas.unit(self.worst)[:, None] - self.atlas.unit(self.theta))
        nearest = distances.max(-1).argmin(1)
        apart = distances.max(-1).min(1)
        tops = np.minimum(tops, 1e150)
        new = (tops > known.max() + 1e-10) | ((apart > 0.02) & (tops > known[nearest] + 1e-6))
        new &= (apart > 0) & (tops > known.max() - 0.1)
        if new.any():
            room = 40 + 6 * len(w) + 10 * len(self.domain.axes)
            kept = np.sort(np.argsort(-known, kind="stable")[:room])
            sources = np.r_[kept, nearest[new], [count] * isinstance(blend, Hedged)].astype(int)
            self._rebuild(np.vstack([self.theta[kept], self.worst[new]]), sources)

    def _rebuild(self, theta: Array, sources: Index | None) -> None:
        offsets = self.baseline.bracket(theta, self._loosely)[1]
        rows, blend = theta, Worst(offsets)
        mixed: Blend = blend
        if self.hope is not None:
            rows = np.vstack([theta, self.hope])
            mixed = Hedged(blend, float(self.baseline.bracket(self.hope[None])[1][0]), self._mean)
        scene = Scene(self.setting, self.aim, rows[None])
        if sources is not None:
            scene.target.adopt(self.objective.scene.target, sources)
        self.theta, self._offsets, self.objective = theta, offsets, Objective(scene, mixed)
