"""A true model and its rival on a region: what the criterion T searches on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion, spanning
from optdesign.information.rival_fits import (
    MOST_STEPS,
    Fits,
    fitted,
    grid_of_a_box,
    negligible,
    swarm_fits,
)
from optdesign.region.grid import Grid
from optdesign.region.space import Space
from optdesign.swarm.options import Method
from optdesign.symbolic.kernels.divergence import Divergence

_SPREAD = 40  # points of the grid on which the first fits are made, beside the model's own
_ANCHORS = 8  # true scenarios that the meshes follow; each needs a fit
_VALLEYS = 5  # fits that a swarm hands on
_SAME_CURVE = 0.02  # of the largest residual: rough fits this close lie in one valley


class Rivalry(ModelOnRegion):
    """Each of the `scenarios` (s, P) gives the fixed entries, and the `box` the free ones."""

    kernel: Divergence

    def __init__(
        self, truth: ModelOnRegion, kernel: Divergence, box: Space, scenarios: Array
    ) -> None:
        self.truth, self.box, self._box_grid = truth, box, grid_of_a_box(box)
        model, space, levels, existing = truth.model, truth.space, truth.levels, truth.existing
        anchors = scenarios[:_ANCHORS]
        super().__init__(model, space, levels, anchors, existing, len(anchors), kernel=kernel)

    def _examine(self) -> None:
        points = self.truth.grid.points
        spread = points[np.linspace(0, len(points) - 1, _SPREAD).astype(int)]
        self.reference = x = np.unique(np.vstack([self.truth.reference, spread]), axis=0)
        w, rng = np.full(len(x), 1 / len(x)), np.random.default_rng(0)
        self.valleys = self.explore(x, w, self.anchors[0], rng)
        """The free entries of good fits that differ, from which later ones start."""
        best = self.best_of(x, w, self.anchors, self.valleys)
        if (best.misfit <= negligible(best, self.kernel)).any():
            x, w = points, np.full(len(points), 1 / len(points))
            starts = np.vstack([best.theta[:, self.kernel.free], self.valleys])
            self._require_a_difference(best := self.best_of(x, w, self.anchors, starts))
        # A second scenario has every dual examined on a mesh that follows its own fits.
        self.anchors = np.vstack([best.theta, best.theta[:1]])
        self._budget = min(self._budget, self.truth.grid.budget)
        self.grid = self.adapted_grid(self.space, best.theta)
        self.start, self.reference = self.landmarks(self.grid, best.theta)
        self.rows, self.deficient = self.kernel.residuals(x[:1], best.theta[:1]).shape[-1], False
        self.jitter = float((best.rounding / np.sqrt(best.misfit)).max())
        self.condition = self.jitter / self.kernel.noise

    def _require_a_difference(self, fits: Fits) -> None:
        for theta in fits.theta[fits.misfit <= negligible(fits, self.kernel)][:1]:
            raise InputError(
                f"The rival matches the model everywhere in the region{self.at(theta)}, so no "
                "design can tell them apart. Take the larger model as the true one, or keep the "
                "rival's box away from those values."
            )

    def fit(self, x: Array, w: Array, starts: Array, steps: int = MOST_STEPS) -> Fits:
        """Local fits on the runs `x` with the shares `w`."""
        return fitted(self.kernel, x, w, starts, (self.box.low, self.box.high), steps)

    def starting(self, scenarios: Array, valleys: Array) -> Array:
        """Each of the scenarios with each of some free entries, as (scenarios × valleys, P)."""
        starts = np.repeat(scenarios, len(valleys), axis=0)
        starts[:, self.kernel.free] = np.tile(valleys, (len(scenarios), 1))
        return starts

    def best_of(self, x: Array, w: Array, scenarios: Array, valleys: Array) -> Fits:
        """The best fit for each scenario, from those starts."""
        fits = self.fit(x, w, self.starting(scenarios, valleys))
        best = fits.misfit.reshape(len(scenarios), -1).argmin(1)
        return Fits(*(part[best + len(valleys) * np.arange(len(scenarios))] for part in fits))

    def explore(
        self,
        x: Array,
        w: Array,
        theta: Array,
        rng: np.random.Generator,
        swarm: Method | None = None,
    ) -> Array:
        """The free entries of the best rough fits that differ, by a swarm over the whole box."""
        free, box = self.kernel.free, self.box
        if self.kernel.linear:
            return np.clip(0, box.low, box.high)[None]
        found = swarm_fits(partial(self.fit, x, w), theta, free, self._box_grid, rng, swarm)
        return found[self.distinct(found, _VALLEYS, _SAME_CURVE)][:, free]

    def distinct(self, theta: Array, most: int, tolerance: float) -> list[int]:
        """The first of some fits, passing over those whose curve an earlier one has."""
        curves = np.nan_to_num(self.kernel.residuals(self.reference, theta)).reshape(len(theta), -1)
        left, kept = np.arange(len(theta)), list[int]()
        while len(left) and len(kept) < most:
            kept.append(int(left[0]))
            apart = np.abs(curves[left] - curves[left[0]]).max(1)
            left = left[apart > tolerance * np.abs(curves[left[0]]).max()]
        return kept

    def landmarks(
        self, grid: Grid, theta: Array, of: Callable[..., Array] | None = None
    ) -> tuple[Array, Array]:
        """Points on which the rival cannot follow the model, and a wider set around them."""
        values = self.checked(grid.points, theta, self.kernel.linearised)
        start = grid.points[np.unique(np.concatenate([spanning(each) for each in values]))]
        return start, np.unique(np.vstack([start, self.reference]), axis=0)

    def named(self, theta: Array) -> dict[str, Any]:
        return dict(zip(self.kernel.parameters, theta.tolist(), strict=True))
