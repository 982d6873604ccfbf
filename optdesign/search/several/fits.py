"""A working set that holds the rival's fits, in each valley that may be the best.

After each design the rival is linearised afresh. Near the end that happens at the linearised fit,
and not at the true one, as in Osborne and Watson's method for Chebyshev approximation (Computer
Journal 12, 63-68, 1969), which converges quadratically however large the residuals are.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Index, Mask
from optdesign.certificate.dual import Dual
from optdesign.information.rival_fits import Fits, misfits
from optdesign.information.rivalry import Rivalry
from optdesign.objective.aggregators import Aggregator
from optdesign.objective.discrimination import DivergenceObjective, all_runs, log_losses_of
from optdesign.region.peaks import PeakFinder
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

_MOST_CENTRES = 4  # for each true scenario
_MOST_VALLEYS = 10  # from which fits start
_SWARMS = 3  # of the true scenarios, in a thorough search
_ROUGH_STEPS = 8  # of a fit from another valley
_HOPEFUL = 3.0  # times the least misfit, for such a fit to be finished
_CONTENDING = 1.2  # the same, for it to become a centre
_NEARLY_FITTED = 1.05  # the same for a linearised fit, to stand in for the true one
_SAME_CURVE = 1e-3  # of the largest residual


class RivalFits(WorkingSet):
    """For the true `scenarios` (g, P), whose log losses `outer` joins."""

    objective: DivergenceObjective

    def __init__(
        self, on_region: Rivalry, scenarios: Array, outer: Aggregator, context: SearchContext
    ) -> None:
        self._on_region, self._outer, self._context = on_region, outer, context
        self.enumerated = on_region.kernel.linear
        known = on_region.anchors[:1, on_region.kernel.free]
        self._valleys = np.vstack(
            [known, on_region.witnesses(on_region.box)[:3], on_region.valleys]
        )
        x = on_region.reference
        first = on_region.best_of(x, np.full(len(x), 1 / len(x)), scenarios, self._valleys)
        self.best, self.log_losses = first.theta, log_losses_of(first, on_region)
        """Those of each true scenario, for the design that was last assessed."""
        self.objective = DivergenceObjective(
            on_region, first.theta, np.arange(len(scenarios)), outer
        )

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        on_region, before = self._on_region, self.objective
        runs, owners = all_runs(on_region, x, w), before.owners
        fits = on_region.fit(*runs, before.theta[0])
        centres = fits.theta
        if before.linearised:
            stepped = before.stepped(x, w)
            old, new = (misfits(on_region.kernel, *runs, at) for at in (before.theta[0], stepped))
            near = (new <= old) & (new <= _NEARLY_FITTED * fits.misfit)
            others, whose = self._in_other_valleys(runs, thorough, self._least(fits, owners))
            centres = np.vstack([np.where(near[:, None], stepped, centres), others.theta])
            fits = Fits(*map(np.concatenate, zip(fits, others, strict=True)))
            owners = np.r_[owners, whose]
        best = self._least(fits, owners)
        self.best, self.log_losses = best.theta, log_losses_of(best, on_region)
        useful: Mask = np.isfinite(self.log_losses)
        if useful.any():
            # An exact fit to a few points says nothing of the fits that matter.
            kept, old = self._kept(fits, owners, best), ~useful[before.owners]
            kept = kept[useful[owners[kept]]]
            centres, owners = (
                np.vstack([centres[kept], before.theta[0, old]]),
                np.r_[owners[kept], before.owners[old]],
            )
            order = np.argsort(owners, kind="stable")
            self.objective = DivergenceObjective(
                on_region, centres[order], owners[order], self._outer
            )
        return float(self._outer.exact(self.log_losses))

    def own_dual(self, x: Array, w: Array, finder: PeakFinder) -> Dual:
        owners = np.arange(len(self.best))
        exact = DivergenceObjective(self._on_region, self.best, owners, self._outer)
        return Dual.at_design(
            exact if len(self.objective.owners) == len(owners) else self.objective, x, w
        )

    @staticmethod
    def _least(fits: Fits, owners: Index) -> Fits:
        order = np.lexsort([fits.misfit, owners])
        rows = order[np.unique(owners[order], return_index=True)[1]]
        return Fits(*(part[rows] for part in fits))

    def _in_other_valleys(
        self, runs: tuple[Array, Array], thorough: bool, best: Fits
    ) -> tuple[Fits, Index]:
        """Fits from the valleys that are known, and if `thorough` from those that swarms find."""
        on_region, context, valleys = self._on_region, self._context, self._valleys
        if thorough:
            some = best.theta[context.rng.permutation(len(best.theta))[:_SWARMS]]
            found = [on_region.explore(*runs, theta, context.rng, context.swarm) for theta in some]
            valleys = np.vstack([*found, valleys])
        owners = np.repeat(np.arange(len(best.theta)), len(valleys))
        rough = on_region.fit(*runs, on_region.starting(best.theta, valleys), _ROUGH_STEPS)
        hopeful = rough.misfit < _HOPEFUL * best.misfit[owners]
        hopeful[rough.misfit.argmin()] = True
        fits = on_region.fit(*runs, rough.theta[hopeful])
        rough.theta[hopeful], rough.misfit[hopeful] = fits.theta, fits.misfit
        first = rough.theta[owners == 0][np.argsort(rough.misfit[owners == 0], kind="stable")]
        first = np.vstack([best.theta[:1], first])
        kept = on_region.distinct(first, _MOST_VALLEYS, _SAME_CURVE)
        self._valleys = first[kept[1:] or kept][:, on_region.kernel.free]
        return fits, owners[hopeful]

    def _kept(self, fits: Fits, owners: Index, best: Fits) -> Index:
        """The centres that there were and the new contenders, without those that have met."""
        count = len(self.objective.owners)
        contends = (np.arange(len(owners)) < count) | (
            fits.misfit <= _CONTENDING * best.misfit[owners]
        )
        if len(wanted := np.flatnonzero(contends)) == len(best.theta):
            return wanted
        kept: list[int] = []
        for owner in range(len(best.theta)):
            rows = wanted[owners[wanted] == owner]
            rows = rows[self._on_region.distinct(fits.theta[rows], len(rows), _SAME_CURVE)]
            kept += rows[np.argsort(fits.misfit[rows], kind="stable")[:_MOST_CENTRES]].tolist()
        return np.array(kept)
