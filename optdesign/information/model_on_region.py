"""A model on a region: checked evaluations, and the points from which every search starts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn, Self

import numpy as np
import scipy.linalg

from optdesign._util import clock
from optdesign._util.arrays import Array, Index, Mask, golden_steps, or_zero
from optdesign._util.precision.double_double import EPSILON, DoubleDouble
from optdesign.allocation.compiled import Allocation
from optdesign.errors import InputError, OptDesignError
from optdesign.information.terms import Terms
from optdesign.information.whitening import Whitening, stacked, whiten
from optdesign.region.grid import Grid
from optdesign.region.mesh import Pole
from optdesign.region.space import Space
from optdesign.region.surfaces import Surfaces
from optdesign.structure.base import Evaluated, Structure
from optdesign.symbolic import Kernel, Model, kernel_of

_LARGEST_EXTENDED = 1e299  # beyond this, the halves of a product overflow
_ILL_CONDITIONED = 1e6  # beyond this loss of digits, the model is evaluated with more of them
_EDGE_CHECKS = 8  # points on an edge, of one call, at which a failure is looked into
_DEPTHS = (1e-11, 1e-6)  # from the edge; a model that grows between them has a pole there
_MOST_GROWTH = 1.1  # between those depths; a smooth model changes far less
_POLE = 1e3  # times the information at the central values; more is blamed on the other values
_MOST_WITNESSES = 1500  # points from proofs that join a grid, which they must not swamp
_HINTING_WITNESSES = 4  # of those, around which the meshes are refined
_KINKED_SCENARIOS = 6  # whose kinks are followed; each adds a search along its own
_GRID_VALUES = 2e6  # of the model on a grid, over all the scenarios, which take a few milliseconds
_SMALLEST_GRID, _LARGEST_GRID = 700, 5000  # in points; slow models get the smallest
_SPARE_REFERENCES = 24  # points, so that the reference design spans the model at other θ too
_JITTER_STEP = 1e-7  # in local lengths; the model's own third difference is then 1e-21
_TYPICAL = 16  # points on which a numerical kernel is tuned, before there is a grid


class ModelOnRegion:
    """Everything about a problem that no criterion and no search changes.

    Parameters
    ----------
    anchors
        A few typical parameter values (s, p), to which the meshes are adapted.
    existing
        The points and counts of runs already made.
    scenarios
        How many parameter values a search will carry at once; the grid shrinks to match.
    prior
        A root (rows, p) of the total information that is in hand beside them.
    kernel
        In place of the model's own, where a point stands for several runs.
    """

    def __init__(
        self,
        model: Model,
        space: Space,
        levels: Mapping[str, tuple[Any, ...]],
        anchors: Array,
        existing: tuple[Array, Array] | None = None,
        scenarios: int = 1,
        prior: Array | None = None,
        kernel: Kernel | None = None,
    ) -> None:
        self.model, self.space, self.levels = model, space, levels
        self.anchors, self.existing, self.prior = anchors, existing, prior
        self.kernel = kernel or kernel_of(model)
        self.single_runs = space
        """Where the mean is predicted, if a point stands for several runs."""
        self.wanted = model.parameters
        """Those that D, A, E and Φ are about: all but a constant that fixed blocks absorb."""
        self.centred = False
        """Whether the model has such a constant, so that the effects of the blocks sum to 0."""
        self.earlier: Structure | None = None
        """The layout, if the runs already made share their errors."""
        self.observed: Array | None = None
        """(existing points, r): weights of their rows, where it is known which were observed."""
        self._witnesses: dict[Space, Array] = {}
        """Points of each space that a search had missed, as a proof has found them."""
        self.new_share = 1.0
        """The share of all runs that a design adds to those already made."""
        self.made_share = 0.0
        """The weight of all the runs already made: the rest, or under budgets their number."""
        self.budgets: Allocation | None = None
        """Under these, weights are numbers of runs, and a loss is of the total information."""
        self.all_runs = 1.0
        """The number of old and new runs, where information in hand makes it matter."""
        self.extended = False
        """Whether the model is evaluated in extended precision, for want of conditioning."""
        affordable = _GRID_VALUES / (scenarios * anchors.shape[1])
        self._budget = int(np.clip(affordable, _SMALLEST_GRID, _LARGEST_GRID))
        self._examine()
        self._examined = self.kernel.fork()

    def _examine(self) -> None:
        """Lay the grid, pick the points that span the model, and measure its conditioning."""
        space, anchors = self.space, self.anchors
        if self.kernel.numerical:
            self.kernel.calibrate(Grid(space).scatter(np.random.default_rng(0), _TYPICAL), anchors)
        if self.kernel.costly:
            self._budget = _SMALLEST_GRID
        self.grid = self.adapted_grid(space, anchors)
        self.start, self.reference = self.landmarks(self.grid, anchors)
        self.kernel.calibrate(self.reference, anchors)
        self.rows: int = self.evaluate(self.start[:1], anchors[:1]).shape[2]
        """How many rows of information one run has."""
        whitening = self.whitening(anchors, self.reference)
        if whitening.null is not None and space.enumerable and not self.grid.complete:
            self._span_all_candidates()
            whitening = self.whitening(anchors, self.reference)
        doubtful = whitening.null is not None or whitening.condition.max() > _ILL_CONDITIONED
        # Points meet an equality only to rounding, which more digits would take for information.
        has_equality = space.boundary is not None and space.boundary.tied.any()
        tied = whitening.null is not None and has_equality
        if doubtful and not tied and self.kernel.extensible and self._fits_extended_precision():
            self.extended = True
            whitening = self.whitening(anchors, self.reference)
        self.deficient, self.condition = whitening.null is not None, whitening.condition.max()
        self.jitter = self._measure_jitter(whitening.matrix)
        """The rounding error seen in whitened information factors."""

    def _fits_extended_precision(self) -> bool:
        values = self.evaluate(self.reference, self.anchors)
        return not (np.abs(values) > _LARGEST_EXTENDED).any()

    @property
    def precision(self) -> float:
        """The relative accuracy of the model's values."""
        return 4 * EPSILON if self.extended else self.kernel.noise

    @property
    def has_earlier_information(self) -> bool:
        """Whether some information is there already, so that the best design depends on n."""
        return self.existing is not None or self.prior is not None

    @cached_property
    def terms(self) -> Terms | None:
        """Which factors meet in the information, if few do at a time."""
        return None if self.extended else Terms.of(self.kernel.formulas(), self.space)

    def adding(self, runs: float, budgets: Allocation | None = None) -> Self:
        """A copy for `runs` new runs beside those already made, or for any that `budgets` buy."""
        other = copy.copy(self)
        made = 0.0 if self.existing is None else float(self.existing[1].sum())
        if budgets is not None:
            other.budgets, other.made_share = budgets, made
        elif self.has_earlier_information:
            other.all_runs = runs + made
            other.new_share = runs / other.all_runs
            other.made_share = 1 - other.new_share
        return other

    def afresh(self) -> Self:
        """A copy, with a kernel whose last digits owe nothing to any earlier search."""
        other = copy.copy(self)
        other.kernel = self._examined.fork()
        return other

    def near(self, theta: Array) -> ModelOnRegion:
        """A copy, with meshes and reference points that follow other anchors."""
        other = copy.copy(self)
        if len(self.space.axes) or self.grid.complete:
            other.anchors, other.grid = theta, self.adapted_grid(self.space, theta)
            other.start, other.reference = self.landmarks(other.grid, theta)
        return other

    def learn(self, witnesses: Mapping[Space, Array]) -> None:
        """Let all later grids hold these points, the most telling first."""
        known = self._witnesses
        new = {space: np.vstack([x, known.get(space, x[:0])]) for space, x in witnesses.items()}
        self._witnesses = known | {space: x[:_MOST_WITNESSES] for space, x in new.items()}
        if self.space in witnesses:
            self.grid = self.adapted_grid(self.space, self.anchors)
            self.start, self.reference = self.landmarks(self.grid, self.anchors)

    def witnesses(self, space: Space) -> Array:
        """The points that have been learnt of a space."""
        return self._witnesses.get(space, np.empty((0, len(space.names))))

    def with_witnesses(self, grid: Grid) -> Grid:
        """A grid with the points that have been learnt of its space."""
        points = self.witnesses(grid.space)
        return grid if not len(points) or grid.complete else grid.including(points)

    def surfaces(self, theta: Array, grid: Grid | None = None) -> Surfaces | None:
        """Where the model has kinks or jumps at some θ. On a single axis, the mesh finds them."""
        grid, theta = grid or self.grid, theta[:_KINKED_SCENARIOS]
        if len(grid.space.axes) < 2 or self.kernel.switches(grid.points[:1], theta) is None:
            return None

        def quantities(x: Array) -> Array:
            return np.asarray(self.kernel.switches(x, theta)).swapaxes(0, 1).reshape(len(x), -1)

        found = Surfaces(grid, quantities)
        return found if found.count else None

    def evaluate(self, x: Array, theta: Array, of: Callable[..., Array] | None = None) -> Array:
        """The information factors (s, n, r, p), or another output of the kernel."""
        clock.check()
        points: Any = DoubleDouble.of(x) if self.extended else x
        return (of or self.kernel.information)(points, theta)

    def loadings(self, x: Array, theta: Array, structure: Structure | None = None) -> Array:
        """Those (b, s, n, r, e) of runs (b, n, k), unless a `structure` has no use for them."""
        if structure is not None and not structure.loaded:
            return np.ones((len(x), 1, x.shape[1], 1, 1))
        values = np.asarray(self.kernel.loadings(x.reshape(-1, x.shape[-1]), theta), dtype=float)
        return values.reshape(len(theta), *x.shape[:2], *values.shape[2:]).swapaxes(0, 1)

    def centred_at(self, theta: Array) -> Mask:
        """`centred`, for each scenario."""
        return np.full(len(theta), self.centred)

    def rows_in_hand(self, factors: Callable[[Array], Array], theta: Array) -> Array:
        """Rows (·, ·, m, r, p) whose squares add up to the information of the runs already made.

        `factors` gives those (·, ·, n, r, p) of points (n, k), at `theta (·, ·, p)`.
        """
        assert self.existing is not None
        if self.earlier is None or (x := self.earlier.earlier) is None:
            weights = self.existing[1][:, None] * (1 if self.observed is None else self.observed)
            return factors(self.existing[0]) * np.sqrt(weights)[..., None]
        found = self.loadings(x[None], theta.reshape(-1, theta.shape[-1]), self.earlier)
        loadings = (
            found.reshape(*theta.shape[:2], *found.shape[2:]) if found.shape[1] > 1 else found
        )
        return self.earlier.in_hand(Evaluated(x[None].repeat(len(theta), 0), factors(x), loadings))

    def checked(
        self,
        x: Array,
        theta: Array,
        of: Callable[..., Array] | None = None,
        space: Space | None = None,
    ) -> Array:
        """Like `evaluate`, but a point of the region where the model is undefined is an error."""
        values = self.evaluate(x, theta, of)
        if not np.isfinite(np.add.reduce(values, None)):
            space = space or self.space
            bad = ~np.isfinite(values).all((-1, -2))
            inside = bad & space.feasible(x, strictly=True)
            on_edge = bad & space.feasible(x) & ~inside if space.boundary is not None else inside
            for scenario, row in np.argwhere(inside if inside.any() else on_edge)[:_EDGE_CHECKS]:
                point = x[row] if x.ndim == 2 else x[scenario, row]
                if inside.any() or not self._has_a_limit(space, point, theta[scenario], of):
                    self.undefined(point, theta[scenario])
        return values

    def _has_a_limit(
        self, space: Space, point: Array, theta: Array, of: Callable[..., Array] | None
    ) -> bool:
        """Whether the model fails on the edge of a constraint only by rounding, as a root can."""
        assert space.boundary is not None
        x = np.vstack([space.boundary.inward(point[None], depth) for depth in _DEPTHS])
        nearer, near = np.abs(np.asarray(self.evaluate(x, theta[None], of)))[0]
        return bool((nearer <= _MOST_GROWTH * near + _DEPTHS[1] * near.max()).all())

    def undefined(self, point: Array, theta: Array, why: str | None = None) -> NoReturn:
        """Refuse the problem because of what the model does at one point."""
        why = why or self.kernel.explain(point, theta)
        raise InputError(
            f"The model cannot be used at {self.describe(point)}{self.at(theta)}: "
            f"{why.rstrip('.')}.{self._on_the_values(point, theta)}"
        )

    def _on_the_values(self, point: Array, theta: Array) -> str:
        """Blame parameter values that are not the central ones, if those would do at this point."""
        central = self.anchors[0]
        if np.shape(point) != self.space.low.shape or theta.shape != central.shape:
            return ""
        if (theta == central).all():
            return ""
        try:
            usual, here = np.abs(self.kernel.information(point[None], np.array([central, theta])))
        except OptDesignError:
            return ""
        if not np.isfinite(usual).all() or here.max() < _POLE * usual.max():
            return ""
        turned = [name for name, v in self.named(theta * central).items() if v <= 0]
        sign = f" They change the sign of {', '.join(turned)}." if turned else ""
        return (
            " The model is fine there at the central parameter values, so the fault may lie with "
            f"these values of the box or the prior.{sign} If they are impossible, leave them out "
            "instead; after a pilot study, od.fit(..., bounds=) does that."
        )

    def describe(self, point: Array) -> str:
        """Name a point in a message."""
        return self.space.describe(point)

    def pole(self, point: Array, theta: Array) -> NoReturn:
        """Refuse the problem because the information grows without limit near a point."""
        why = (
            "the information grows without limit there (a pole, or a variance that reaches 0), "
            "so no design is best. Keep the region away from that point"
        )
        self.undefined(point, theta, why)

    def at(self, theta: Array) -> str:
        """Name parameter values in a message, unless they make no difference."""
        if not any(self.kernel.needs) and (theta == 1).all():
            return ""
        pairs = self.named(theta).items()
        return " when " + ", ".join(f"{name} = {value:.8g}" for name, value in pairs)

    def named(self, theta: Array) -> dict[str, Any]:
        """One scenario, by the names of its entries."""
        return dict(zip(self.model.parameters, theta.tolist(), strict=True))

    def adapted_grid(
        self,
        space: Space,
        theta: Array,
        of: Callable[..., Array] | None = None,
        marks: Sequence[float] = (),
    ) -> Grid:
        """Make a grid of `space` that follows the model at the parameter values `theta`."""

        def features(x: Array) -> Array:
            values = np.asarray(self.checked(x, theta, of, space), dtype=float)
            values = values.reshape(len(theta), len(x), -1)
            # The mean leads to a steep step even where the information underflows to zero.
            mean = np.nan_to_num(self.kernel.shape_of_mean(x, theta))
            spread = np.ptp(mean, axis=1, keepdims=True)
            values = np.concatenate([values, mean * (spread > 0)], axis=-1)
            if space.is_cut:
                values[:, ~space.feasible(x, strictly=True)] = np.nan
            return values

        hints = [*theta[:8].ravel(), *self.kernel.landmarks, *marks]
        hints += self.witnesses(space)[:_HINTING_WITNESSES].ravel().tolist()
        noise = self.kernel.noise if self.kernel.numerical else 0.0
        try:
            return self.with_witnesses(Grid.following(space, features, hints, self._budget, noise))
        except Pole as pole:
            self.pole(pole.point, theta[pole.scenario])

    def landmarks(
        self, grid: Grid, theta: Array, of: Callable[..., Array] | None = None
    ) -> tuple[Array, Array]:
        """Pick grid points that span the model at each θ, and a wider set around them."""
        values = np.asarray(self.checked(grid.points, theta, of, grid.space))
        picks = np.unique(np.concatenate([spanning(v) for v in values]))
        count = len(grid.points)
        spread = golden_steps(min(count, 2 * theta.shape[1] + _SPARE_REFERENCES))
        wider = np.union1d(picks, (spread * count).astype(int))
        return grid.points[picks], grid.points[wider]

    def whitening(self, theta: Array, reference: Array) -> Whitening:
        """Find for each θ the basis in which the reference points have unit information."""
        if self.existing is not None:
            reference = np.vstack([reference, self.existing[0]])
        values = self.checked(reference, theta)
        rows = or_zero(values) / np.sqrt(len(reference))
        rows = rows.reshape(len(theta), -1, theta.shape[1])
        if self.prior is not None:
            prior = np.broadcast_to(self.prior, (len(theta), *self.prior.shape))
            rows = stacked(rows, prior / np.sqrt(len(reference)))
        return whiten(rows, self.precision)

    def _span_all_candidates(self) -> None:
        """Find the rare candidates that the grid of a large table has missed."""
        for block in self.space.blocks(65536):
            pool = np.vstack([self.start, block])
            picks = [spanning(np.asarray(v, float)) for v in self.checked(pool, self.anchors[:2])]
            self.start = pool[np.unique(np.concatenate(picks))]
        self.reference = np.unique(np.vstack([self.reference, self.start]), axis=0)

    def _typical_points(self) -> Array:
        """Where the rounding of the model is measured."""
        return self.reference

    def _measure_jitter(self, matrix: Array) -> float:
        """Take third differences over steps so short that only rounding survives in them.

        They are those of the lengths of the factors' columns. The rows of a run may be rotated at
        will, so they can jump where the information does not.
        """
        axes = self.space.axes
        if not len(axes):
            return 0.0
        points = self._typical_points()
        x = np.repeat(points[None], 4, axis=0)
        inward = np.where(2 * x[0] < self.space.low + self.space.high, 1, -1)[:, axes]
        step = 2.0 ** np.round(np.log2(_JITTER_STEP * self.grid.scale(points)))
        x[..., axes] += np.arange(4)[:, None, None] * inward * step
        values = self.evaluate(x.reshape(-1, x.shape[-1]), self.anchors[:1])[0] @ matrix[0]
        a, b, c, d = np.linalg.norm(np.asarray(values), axis=1).reshape(4, len(points), -1)
        return float(np.median(np.nan_to_num(np.abs(a - 3 * b + 3 * c - d)).max(1)))


def spanning(factors: Array) -> Index:
    """Choose greedily the points whose factors (n, r, p) enclose the largest volume."""
    rows = np.nan_to_num(factors).reshape(-1, factors.shape[-1])
    rows = rows / np.maximum(np.abs(rows).max(0), 1e-300)
    basis, spectrum, _ = np.linalg.svd(rows, full_matrices=False)
    rank = max(1, int((spectrum > 1e-15 * spectrum[0]).sum()))
    order = scipy.linalg.qr(basis[:, :rank].T, mode="r", pivoting=True, check_finite=False)[1]
    return order[:rank] // factors.shape[1]
