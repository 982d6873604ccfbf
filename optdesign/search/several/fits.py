"""A working set that holds the rival's fits, in each valley that may be the best.

After each design the rival is linearised afresh. Near the end that happens at the linearised fit,
and not at the true one, as in Osborne and Watson's method for Chebyshev approximation (Computer
Journal 12, 63-68, 1969), which converges quadratically however large the residuals are.

A fit that the linearisations had not foreseen is also kept as it is, as a *cut*. No design has a
larger T than at any cut, so the search cannot return to a design that it has left for that reason.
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

_MOST_CENTRES = 8  # for each true scenario
_MOST_CUTS = 120  # in all; each is one more scenario in every step
_CUTS_AT_ONCE = 6  # for each true scenario, after one design
_MOST_VALLEYS = 10  # from which fits start
_SWARMS = 3  # of the true scenarios, in a thorough search
_ROUGH_STEPS = 8  # of a fit from another valley
_HOPEFUL = 3.0  # times the least misfit, for such a fit to be finished, and for a centre to stay
_CONTENDING = 1.2  # the same, for it to become a centre
_NEARLY_FITTED = 1.05  # the same for a linearised fit, to stand in for the true one
_UNFORESEEN = 0.02  # the excess of a true log loss over the linearised one
_SAME_CURVE = 1e-3  # of the largest residual: finished fits this close are one


class RivalFits(WorkingSet):
    """For the true `scenarios` (g, P), whose log losses `outer` joins."""

    objective: DivergenceObjective

    def __init__(
        self, on_region: Rivalry, scenarios: Array, outer: Aggregator, context: SearchContext
    ) -> None:
        self._on_region, self._outer, self._context = on_region, outer, context
        self.enumerated = on_region.kernel.linear
        known = on_region.anchors[:1, on_region.kernel.free], on_region.witnesses(on_region.box)[:3]
        self._valleys = np.vstack([*known, on_region.valleys])
        x = on_region.reference
        first = on_region.best_of(x, np.full(len(x), 1 / len(x)), scenarios, self._valleys)
        self.best, self.log_losses = first.theta, log_losses_of(first, on_region)
        """Those of each true scenario, for the design that was last assessed."""
        self._cuts, self._cut_owners = first.theta[:0], np.empty(0, dtype=int)
        self._rugged = False
        """Whether the best fit has been seen to lie in another valley than was known."""
        self.objective = self.at_the_best()

    def at_the_best(self) -> DivergenceObjective:
        """The rival linearised at its best fits alone."""
        owners = np.arange(len(self.best))
        return DivergenceObjective(self._on_region, self.best, owners, self._outer)

    def assess(self, x: Array, w: Array, thorough: bool) -> float:
        on_region, before = self._on_region, self.objective
        runs, old = all_runs(on_region, x, w), before.centres
        owners = before.owners[: len(old)]
        fits = on_region.fit(*runs, old)
        centres, best = fits.theta, _least(fits, owners)
        if before.linearised:
            stepped, believed = before.stepped(x, w)
            start, end = (misfits(on_region.kernel, *runs, at) for at in (old, stepped))
            near = (end <= start) & (end <= _NEARLY_FITTED * fits.misfit)
            others, whose = self._in_other_valleys(runs, thorough or self._rugged, best)
            centres = np.vstack([np.where(near[:, None], stepped, centres), others.theta])
            fits = Fits(*map(np.concatenate, zip(fits, others, strict=True)))
            owners = np.r_[owners, whose]
            known, best = best, _least(fits, owners)
            foreseen = log_losses_of(known, on_region) + _UNFORESEEN
            self._rugged |= bool((log_losses_of(best, on_region) > foreseen).any())
            self._cut(fits, owners, -np.log(fits.misfit) > believed[owners] + _UNFORESEEN)
        self.best, self.log_losses = best.theta, log_losses_of(best, on_region)
        # An exact fit to a few points says nothing of the fits that matter.
        useful, earlier = np.isfinite(self.log_losses), before.owners[: len(old)]
        limits = np.where(np.arange(len(owners)) < len(old), _HOPEFUL, _CONTENDING)
        wanted = useful[owners] & ~(fits.misfit > limits * best.misfit[owners])
        kept, stale = self._distinct(fits, owners, wanted, _MOST_CENTRES), ~useful[earlier]
        centres = np.vstack([centres[kept], old[stale], self._cuts])
        owners = np.concatenate([owners[kept], earlier[stale], self._cut_owners])
        cuts = len(self._cuts)
        self.objective = DivergenceObjective(on_region, centres, owners, self._outer, cuts)
        return float(self._outer.exact(self.log_losses))

    def own_dual(self, x: Array, w: Array, finder: PeakFinder) -> Dual:
        single = len(self.objective.centres) == len(self.best)
        return Dual.at_design(self.at_the_best() if single else self.objective, x, w)

    def _in_other_valleys(
        self, runs: tuple[Array, Array], with_swarms: bool, best: Fits
    ) -> tuple[Fits, Index]:
        """Fits from the valleys that are known, and from any that swarms find."""
        on_region, context, valleys = self._on_region, self._context, self._valleys
        if with_swarms:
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

    def _cut(self, fits: Fits, owners: Index, unforeseen: Mask) -> None:
        """Add cuts, and let go of the oldest where they grow too many."""
        on_region = self._on_region
        if unforeseen.any():
            everywhere = on_region.kernel.residuals(on_region.grid.points, fits.theta[unforeseen])
            unforeseen[unforeseen] = np.isfinite(everywhere).all((1, 2))
        rows = self._distinct(fits, owners, unforeseen, _CUTS_AT_ONCE)
        self._cuts = np.vstack([self._cuts, fits.theta[rows]])[-_MOST_CUTS:]
        self._cut_owners = np.r_[self._cut_owners, owners[rows]][-_MOST_CUTS:]

    def _distinct(self, fits: Fits, owners: Index, wanted: Mask, most: int) -> Index:
        """The best of the wanted fits of each owner, without those that have met an earlier one."""
        crowded = np.bincount(owners[wanted], minlength=len(self.best)) > 1
        kept = np.flatnonzero(wanted & ~crowded[owners]).tolist()
        for owner in np.flatnonzero(crowded):
            rows = np.flatnonzero(wanted & (owners == owner))
            rows = rows[self._on_region.distinct(fits.theta[rows], len(rows), _SAME_CURVE)]
            kept += rows[np.argsort(fits.misfit[rows], kind="stable")[:most]].tolist()
        return np.array(kept, dtype=int)


def _least(fits: Fits, owners: Index) -> Fits:
    order = np.lexsort([fits.misfit, owners])
    rows = order[np.unique(owners[order], return_index=True)[1]]
    return Fits(*(part[rows] for part in fits))
