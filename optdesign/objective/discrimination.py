"""The criterion T, with the rival linearised around its fits.

A point's factors are the slopes J of its residuals in the free parameters, and the residuals r.
Then T = min over δ of Σ w (r + Jδ)², within the box: a c criterion of an extended linear model
(Braess and Dette, Annals of Statistics 41, 897-922, 2013). It is exact for a linear rival. For any
other it only guides the search. Losses come from true fits, and minorants from the true divergence
at θ + δ, since any values of the rival's parameters bound T from above.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign._util.least_squares import least_within, restricted
from optdesign.criteria.swaps import change_by_rows, times
from optdesign.information.directions import gram
from optdesign.information.rival_fits import Fits, negligible
from optdesign.information.rivalry import Rivalry
from optdesign.information.whitening import cholesky_inverse
from optdesign.objective.aggregators import Aggregate, Aggregator, Mean, WorstOfEach
from optdesign.objective.base import Minorant, Objective, Tangent
from optdesign.objective.scenarios import EXCHANGE_RIDGE

_RIDGE_PER_TEMPERATURE = 0.1  # of the reference design, which makes each fit unique
_GUARD = 1e-14  # of the trace, for a parameter that no point can tell
_NO_MISFIT = 1e-13  # relative to that of the reference design


@dataclass(frozen=True)
class DivergenceTangent(Tangent):
    """A tangent, with the linearised fits (b, s, ·) behind it."""

    fit: Array
    """δ, and then a 1."""
    misfit: Array
    matrix: Array
    free: Mask
    aggregate: Aggregate

    @property
    def floor(self) -> Array:
        return -(self.measure * np.log(self.misfit)).sum(1) - self.cost

    @property
    def measure(self) -> Array:
        return self.aggregate.measure

    @property
    def cost(self) -> Array:
        return self.aggregate.cost


def all_runs(on_region: Rivalry, x: Array, w: Array) -> tuple[Array, Array]:
    """Designs (..., n, k), (..., n) with any existing runs, in shares of all the runs.

    Under a budget they are all in numbers of runs.
    """
    if on_region.existing is None:
        return x, w
    points, counts = on_region.existing
    total = np.ones_like(w[..., :1]) if on_region.budgets else w.sum(-1, keepdims=True)
    shares = counts / counts.sum() * on_region.made_share * total
    points = np.broadcast_to(points, (*x.shape[:-2], *points.shape))
    return np.concatenate([x, points], -2), np.concatenate([w * on_region.new_share, shares], -1)


class DivergenceObjective(Objective):
    """Each of `theta (s, P)` is a fit to one of the true scenarios that `outer` joins.

    The last of them are so many `cuts`, which stay as they are. The others are the `centres`.
    """

    on_region: Rivalry
    singular = True

    def __init__(
        self, on_region: Rivalry, theta: Array, owners: Index, outer: Aggregator, cuts: int = 0
    ) -> None:
        super().__init__(on_region, theta[None])
        kernel, box = on_region.kernel, on_region.box
        self.owners, self.outer, self.size = owners, outer, len(kernel.free) + 1
        self.centres, self.linearised = theta[: len(theta) - cuts], not kernel.linear
        counts = np.bincount(owners)
        self._groups = np.full((len(counts), counts.max()), -1)
        self._groups[np.arange(counts.max()) < counts[:, None]] = np.argsort(owners, kind="stable")
        one_fit_each = np.array_equal(owners, range(len(counts)))
        self._aggregator = outer if one_fit_each else WorstOfEach(self._groups, outer)
        self.nonsmooth = self._aggregator.nonsmooth
        rows = self._rows(on_region.reference).reshape(len(theta), -1, self.size)
        rows = np.nan_to_num(rows) / np.sqrt(len(on_region.reference))
        sizes = np.linalg.norm(rows, axis=1)
        self._units = np.where(sizes > 0, sizes, 1)
        """Of the factors, such that the reference design has a unit diagonal."""
        rows = rows / self._units[:, None]
        self._reference = rows.swapaxes(1, 2) @ rows
        self._lengths = self._units[:, -1:] / self._units[:, :-1]
        """Those of a unit of δ, in the parameters."""
        place = theta[:, kernel.free]
        self._low = (box.low - place) / self._lengths
        self._high = (box.high - place) / self._lengths
        self._low[len(self.centres) :] = self._high[len(self.centres) :] = 0
        self._scale = np.square(self._units[:, -1])
        self._made = np.zeros_like(self._reference)
        if on_region.existing is not None:
            points, runs = on_region.existing
            rows = self._rows(points) / self._units[:, None, None]
            shares = runs / runs.sum() * on_region.made_share
            self._made = np.einsum("snri,snrj,n->sij", rows, rows, shares)

    def _rows(self, x: Array) -> Array:
        return self.on_region.checked(x, self.theta[0], self.on_region.kernel.linearised)

    def factors(self, x: Array) -> Array:
        rows = self._rows(x.reshape(-1, x.shape[-1]))
        rows = rows * (np.sqrt(self.on_region.new_share) / self._units[:, None, None])
        return rows.reshape(len(rows), -1, x.shape[-2], *rows.shape[2:]).swapaxes(0, 1)

    def _solved(self, factors: Array, w: Array, ridge: float) -> tuple[Array, Array, Array, Mask]:
        """The fits, their misfits, the extended information, and which parameters are free."""
        rows = factors * np.sqrt(w)[:, None, :, None, None]
        rows = rows.reshape(*rows.shape[:2], -1, self.size)
        fixed = ridge * self._reference
        if self.on_region.existing is not None:
            fixed = fixed + self.weight_in_hand(w)[:, None, None, None] * self._made
        matrix = rows.swapaxes(-1, -2) @ rows + fixed
        trace = np.einsum("bsii->bs", matrix)
        if not (finite := np.isfinite(trace)).all():
            matrix[~finite], trace[~finite] = 0, 0
        np.einsum("bsii->bsi", matrix)[...] += _GUARD * (trace[..., None] + _GUARD)
        curvature, slope = matrix[..., :-1, :-1], matrix[..., :-1, -1]
        step, free = least_within(curvature, slope, self._low, self._high)
        fit = np.ones((*matrix.shape[:-1], 1))
        fit[..., :-1, 0] = step
        misfit = np.square(rows @ fit).sum((-1, -2)) + (fit * (fixed @ fit)).sum((-1, -2))
        return fit[..., 0], np.fmax(misfit, _GUARD**2), matrix, free

    def tangent(self, factors: Array, w: Array, temperature: float) -> DivergenceTangent:
        fit, misfit, matrix, free = self._solved(factors, w, _RIDGE_PER_TEMPERATURE * temperature)
        aggregate = self._aggregator.soft(-np.log(misfit * self._scale), temperature)
        root = (fit * np.sqrt(aggregate.measure / misfit)[..., None])[..., None]
        constant = np.zeros(len(w))
        if self.on_region.existing is not None:
            constant = (root * (self._made @ root)).sum((1, 2, 3)) * (self.held or 1)
        parts = aggregate.value, root, constant, fit, misfit * self._scale, matrix, free, aggregate
        return DivergenceTangent(*parts, held=self.held is not None)

    def hessian(self, tangent: Tangent, a: Array, b: Array, share: Array) -> Array:
        assert isinstance(tangent, DivergenceTangent)
        fit, misfit = tangent.fit[:, :, None, :, None], tangent.misfit / self._scale
        moved = (a * (b @ fit) + b * (a @ fit)).sum(-2)
        if self.on_region.existing is not None and not tangent.held:
            moved += share[:, None, :, None] * (self._made[:, None] @ fit)[..., 0]
        slopes = (moved * tangent.fit[:, :, None]).sum(-1) / misfit[..., None]
        inverse = cholesky_inverse(restricted(tangent.matrix[..., :-1, :-1], tangent.free))
        refits = (moved[..., :-1] * tangent.free[:, :, None]) @ inverse
        hessian = gram(slopes, tangent.measure) + gram(refits, 2 * tangent.measure / misfit)
        curvature = tangent.aggregate.curvature
        return hessian if curvature is None else hessian + curvature(slopes)

    def stepped(self, x: Array, w: Array) -> tuple[Array, Array]:
        """The centres' linearised fits to one design, and the log loss that each owner expects."""
        fit, misfit, _, _ = self._solved(self.factors(x), w[None], 0)
        log_losses = self._of_each(-np.log(misfit * self._scale))[0]
        return self._at(fit[0])[: len(self.centres)], log_losses

    def _at(self, fit: Array) -> Array:
        theta, box, free = self.theta[0].copy(), self.on_region.box, self.on_region.kernel.free
        theta[:, free] = (theta[:, free] + fit[:, :-1] * self._lengths).clip(box.low, box.high)
        return theta

    def minorant(self, tangent: Tangent) -> Minorant:
        assert isinstance(tangent, DivergenceTangent)
        on_region, theta, measure = self.on_region, self._at(tangent.fit[0]), tangent.measure[0]
        if self.linearised:  # a long step may end where the rival is undefined
            defined = np.isfinite(on_region.kernel.residuals(on_region.grid.points, theta))
            theta = np.where(np.reshape(defined.all((1, 2)), (-1, 1)), theta, self.theta[0])
        weights, constant = measure / tangent.misfit[0], 0.0
        if on_region.existing is not None:
            x, shares = on_region.existing
            squares = np.square(on_region.kernel.residuals(x, theta)).sum(-1)
            constant = float(weights @ squares @ shares / shares.sum() * on_region.made_share)
            constant *= self.held or 1
        sides = np.zeros((*theta.shape, 1))
        sides[:, 0, 0] = np.sqrt(weights * on_region.new_share)
        floor, cost = float(tangent.floor[0]), float(tangent.cost[0])
        return Minorant(on_region, theta, sides, measure, constant, floor, self.noise, cost, ())

    def log_losses(self, x: Array, w: Array) -> Array:
        """From true local fits, wherever the rival is not linear."""
        each, count = self._quick_log_losses(self.factors(x), w), len(self.centres)
        if self.linearised:
            unit = self.held or 1
            x, w = (part.repeat(count, axis=0) for part in all_runs(self.on_region, x, w / unit))
            fits = self.on_region.fit(x, w, np.tile(self.centres, (len(each), 1)))
            each[:, :count] = log_losses_of(fits, self.on_region).reshape(-1, count) - np.log(unit)
        return self._of_each(each)

    def _of_each(self, log_losses: Array) -> Array:
        return np.where(self._groups >= 0, log_losses[:, self._groups], -np.inf).max(-1)

    def log_loss(self, x: Array, w: Array) -> Array:
        return self.aggregate(self.log_losses(x, w))

    def _quick_log_losses(self, factors: Array, w: Array) -> Array:
        misfit = self._solved(factors, w, 0)[1]
        return np.where(misfit > _NO_MISFIT, -np.log(misfit * self._scale), np.inf)

    def quick_log_loss(self, factors: Array, w: Array) -> Array:
        return self._aggregator.exact(self._quick_log_losses(factors, w))

    def rank(self, factors: Array, w: Array, ridge: float, search: bool = False) -> Array:
        return self._aggregator.exact(-np.log(self._solved(factors, w, ridge)[1] * self._scale))

    @property
    def weights(self) -> Array:
        assert isinstance(self.outer, Mean)
        return self.outer.weights

    def aggregate(self, log_losses: Array) -> Array:
        return self.outer.exact(log_losses)

    def exchanges(self, factors: Array, w: Array, old: Array, new: Array) -> tuple[Array, bool]:
        """By the low-rank formula of c, with the parameters that lie on the box held there."""
        if factors.shape[3] > 1:
            return super().exchanges(factors, w, old, new)
        fit, misfit, matrix, free = self._solved(factors, w, EXCHANGE_RIDGE)
        inverse = cholesky_inverse(restricted(matrix[..., :-1, :-1], free))
        root, side = np.zeros(matrix.shape), np.zeros((*fit.shape, 1))
        root[..., :-1, :-1] = free[..., None] * inverse
        root[..., -1], side[..., -1, 0] = fit / np.sqrt(misfit)[..., None], 1
        change = change_by_rows(side, times(old, root), times(new, root))
        ratio = np.maximum(1 + change, EXCHANGE_RIDGE)
        scores = np.log(ratio / (misfit * self._scale)[..., None, None])
        flat = np.moveaxis(scores, 1, -1).reshape(-1, len(self.owners))
        return self._aggregator.exact(flat).reshape(len(w), *scores.shape[2:]), False


def log_losses_of(fits: Fits, on_region: Rivalry) -> Array:
    """−log of the misfits, which is infinite for a fit that is exact but for rounding."""
    return np.where(fits.misfit > negligible(fits, on_region.kernel), -np.log(fits.misfit), np.inf)
