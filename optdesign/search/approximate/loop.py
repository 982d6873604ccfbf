"""The one search loop for approximate designs, under any criterion and uncertainty.

Each round polishes a design, judges it, looks for the peaks of its sensitivity function, and
solves for the best weights on its points and those peaks. A smooth design is certified by its own
tangent. Otherwise the best design and the best dual are kept apart, since any dual bounds every
design, and the interior solutions for the weights supply good duals.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, sums
from optdesign.certificate.dual import Dual
from optdesign.objective.scenarios import State
from optdesign.region.peaks import distinct
from optdesign.search.approximate.incumbent import Incumbent, Solution, peak_finder_for
from optdesign.search.approximate.polish import polish
from optdesign.search.approximate.tidy import RADIUS, flanks, harm, merge, significant, thin, tidy
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

Start = tuple[Array, Array] | None

_MOST_ROUNDS = 200
_MOST_FLANKS = 240
_PATIENCE = 12  # rounds without progress before giving up
_GRACE = 4  # rounds spent on further digits once the wanted bound is reached


def search(
    working_set: WorkingSet, context: SearchContext, start: Start = None, careful: bool = True
) -> Solution:
    """Find the best approximate design; if stopped early, the best so far with its true bound.

    Unless `careful`, the last thorough examination is left out, and the bound is only an estimate.
    """
    loop = _Loop(working_set, context, start)
    with context.interruptible():
        loop.iterate(cold=start is None, careful=careful)
    if context.stopped or loop.best.log_loss == np.inf:
        loop.salvage()
    if careful and not loop.best.examined:
        loop.best.certify(loop.finder, context)
    found = loop.best.solution()
    context.record("approximate", found.log_loss, len(found.w))
    return found


class _Loop:
    """A working design, a pool of further points, and the best design and dual so far."""

    def __init__(self, working_set: WorkingSet, context: SearchContext, start: Start) -> None:
        self.working_set, self.context = working_set, context
        self.on_region = on_region = working_set.objective.losses.on_region
        self.precision = min(
            max(0.01 * context.gap, 1e-7 + 30 * working_set.objective.losses.whitened.noise),
            context.gap,
        )
        self.finder, self.best = (
            peak_finder_for(working_set, context),
            Incumbent(working_set, self.precision),
        )
        self.degenerate = working_set.degenerate
        """Whether duals are sought apart from designs; also true once own tangents have failed."""
        size = len(on_region.start)
        self.x: Array = start[0] if start else on_region.start
        self.w: Array = start[1] if start else np.full(size, 1 / size)
        self.pool = on_region.reference if self.degenerate else self.x[:0]
        self.promise = np.inf
        """The log loss that the last weights reached, before their clusters were merged."""
        self.draft = np.inf
        """The true log loss of those weights, while no clean design is being made of them."""
        self.merged = self.x, self.w
        self.radius, self.harm = RADIUS, 0.0
        """How close points must be to merge, and what the last merging cost."""

    @property
    def gap(self) -> float:
        return min(self.best.log_loss, self.draft) - self.best.lower

    @property
    def drafting(self) -> bool:
        """A large singular or minimax design is slow to polish cold, so that waits for the end."""
        return (
            self.working_set.objective.degenerate
            and len(self.w) * len(self.on_region.space.axes) > 12
        )

    def iterate(self, cold: bool, careful: bool) -> None:
        wanted, reached, stalled, record = self.context.gap, 0, 0, np.inf
        if cold and (self.degenerate or len(self.on_region.anchors) > 1):
            self.reweigh(self.pool)
        for _ in range(_MOST_ROUNDS):
            hopeless = stalled >= _PATIENCE
            ending = hopeless or reached >= _GRACE - 2 * self.drafting
            if self.drafting and self.gap > self.precision and not ending:
                peaks = self.sketch()
            else:
                peaks = self.improve()
                believed = self.gap
                if believed < self.precision or hopeless or (ending and believed < wanted):
                    if careful:
                        peaks = np.vstack([peaks, self.best.certify(self.finder, self.context)])
                    held = self.gap <= max(1.5 * believed, self.precision, 0.1 * wanted)
                    if (held and hopeless) or (self.gap < wanted and (held or ending)):
                        return
                    reached, stalled, record = min(reached, _GRACE - 1), 0, np.inf
            self.context.record(
                "approximate", min(self.best.log_loss, self.draft), len(self.w), self.gap
            )
            self.reweigh(peaks)
            reached += self.gap < wanted
            stalled = 0 if self.gap < 0.9 * record else stalled + 1
            record = min(record, self.gap)
            self.degenerate |= stalled >= 2

    def sketch(self) -> Array:
        """Move the points while it is still warm; return where they came from."""
        before, cold = self.x, float(np.clip(0.03 * self.gap, 1e-6, 1e-3))
        x, w, _ = polish(
            self.working_set.objective, self.x[None], self.w[None], self.context,
            hot=max(10 * cold, self.harm), cold=cold, steps=16,
        )  # fmt: skip
        self.x, self.w = x[w > 0], w[w > 0]
        return before

    def improve(self) -> Array:
        """Polish and judge the working design; return the points that it should try next."""
        objective, context = self.working_set.objective, self.context
        hot = max(float(np.clip(0.01 * self.gap, 1e-5, 1e-3)), self.harm)
        x, w, state = polish(objective, self.x[None], self.w[None], context, hot=hot)
        self.x, self.w, state = tidy(objective, x[0], w[0], state, context)
        if (
            state.value[0] > self.promise + self.precision
        ):  # merging lost what polish did not regain
            self.radius /= 4
        context.draft = self.x, self.w
        dual, peaks = self.explore(state)
        x, w = self._estimable(self.x, self.w, 0.1 * self.precision)
        log_loss, self.draft = self.working_set.assess(x, w, thorough=False), np.inf
        if self.degenerate:
            self.best.offer_design(x, w, log_loss)
            self.best.offer_dual(dual)
        else:
            self.best.offer_pair(x, w, log_loss, dual)
        return peaks

    def explore(self, state: State) -> tuple[Dual, Array]:
        """Search the tangent at a state; return it, and the peaks that could earn a weight."""
        dual = Dual.at(self.working_set.objective, state)
        dual, points, heights = dual.searched(self.finder, self.x, thorough=False)
        high = heights >= min(heights[0], 0.9)
        return dual, points[high][: 2 * self.finder.starts + len(self.x)]

    def reweigh(self, peaks: Array) -> None:
        """Solve for the weights on the working design, the peaks and the pool."""
        objective, size = (
            self.working_set.objective,
            self.working_set.objective.losses.whitened.size,
        )
        hot = float(np.clip(self.gap, 1e-2 if self.degenerate else 1e-4, 0.3))
        cold = max(0.1 * self.precision, min(1e-3 * self.gap, 1e-4))
        lasting = np.vstack([self.x, peaks, self.pool])
        pool, where = np.unique(
            np.vstack([lasting, self._flanks(cold)]), axis=0, return_inverse=True
        )
        w = sums(where.ravel()[: len(self.x)], self.w, len(pool))
        factors = objective.losses.whitened.factors(pool)
        weights, state = optimize_weights(objective, factors, w[None], hot, cold, self.context)
        self._gather(pool, factors, weights, state, cold)
        if not self.degenerate:
            return
        # The highest points pin the dual down exactly; a spread of others keep it from swinging.
        rows = np.unique(where.ravel()[: len(lasting)])
        rows = rows[np.argsort(-state.sensitivity(factors)[0, rows], kind="stable")]
        apart = rows[distinct(self.on_region.grid, pool[rows], 0.1)][: 40 + 8 * size]
        self.pool = pool[np.union1d(rows[: 10 + 3 * len(self.w)], apart)]
        if self.best.dual is not None or self.drafting:
            dual, peaks = self.explore(state)
            self.best.offer_dual(dual)
            self.pool = np.vstack([self.pool, peaks])
        if self.drafting:
            self.draft = self.working_set.assess(pool, weights[0] / weights.sum(), thorough=False)

    def _gather(self, pool: Array, factors: Array, w: Array, state: State, cold: float) -> None:
        """Make the working design of the weights that matter, merging as far as is harmless."""
        objective = self.working_set.objective
        kept = significant(objective, state, factors, w)[0]
        if self.radius < RADIUS / 100:
            kept |= w[0] > cold * self.radius / RADIUS
        self.promise = float(state.value[0] + np.log(w.sum()))
        for radius in self.radius / 4.0 ** np.arange(3):
            x, shares = merge(self.on_region, pool[kept], w[0, kept], radius, factors[0][:, kept])
            if (
                len(shares) > 60
            ):  # where the optimum is not unique, an interior solution spreads out
                x, shares = thin(x, shares, objective.losses.whitened.factors(x)[0])
            self.merged = self.x, self.w = self.context.draft = x, shares / shares.sum()
            self.harm = min(harm(objective, self.x, self.w, self.promise), 0.1)
            if self.harm < 0.02:
                break

    def _flanks(self, cold: float) -> Array:
        """Near the end, the flanks of the heavier points, except across the ends of intervals."""
        x = self.x[
            (self.w > 0.03 / len(self.w)) & (self.working_set.degenerate and self.gap < 0.01)
        ]
        if not len(x):
            return x
        space, beside = self.on_region.space, flanks(self.on_region, x, 0.3 * np.sqrt(cold))
        origin = np.repeat(x, 2 * len(space.axes), axis=0)
        ends = (origin == space.low) | (origin == space.high)
        return beside[((beside != origin) & ~ends).any(1)][:_MOST_FLANKS]

    def _estimable(self, x: Array, w: Array, trace: float) -> tuple[Array, Array]:
        """A design that only nearly estimates the target does so with a trace of all directions."""
        if self.working_set.objective.log_loss(x[None], w[None])[0] < np.inf:
            return x, w
        spanning = self.on_region.start
        w = np.r_[(1 - trace) * w, np.full(len(spanning), trace / len(spanning))]
        return merge(self.on_region, np.vstack([x, spanning]), w, 0.0)

    def salvage(self) -> None:
        """After an early stop, offer the last merged design as it stands."""
        x, w = self._estimable(*self.merged, 1e-3)
        self.best.offer_design(x, w, self.working_set.assess(x, w, thorough=False))
        objective = self.working_set.objective
        state = objective.state(objective.losses.whitened.factors(x), w[None], 1e-4)
        self.best.offer_dual(self.explore(state)[0])
