"""The design that is returned when the time limit has cut a search off.

No time is left to search. So the last designs of the search are tried, then points that span the
model, and then those with random points beside them. The first that keeps every rule is taken.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optdesign._util import clock
from optdesign._util.apportion import Undecided, apportion_within
from optdesign._util.arrays import Array, sums
from optdesign.allocation.compiled import Allocation
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.search.context import SearchContext
from optdesign.search.exact.starts import packings, rounded
from optdesign.search.exchange.rules import Rules
from optdesign.search.options import Options
from optdesign.search.support import Shares
from optdesign.solve.compiled import CompiledProblem

_FINE_RUNS = 277_200  # stand for shares; they make whole any percentage, and thirds to twelfths
# The random points of each try, in multiples of the points that a design needs.
_RANDOM_POINTS = (0, 1, 1, 1, 2, 2, 2, 4, 4, 16)
_SECONDS = 0.25  # for all the tries; the first two are made however late it is
_SHUFFLES = 4  # of the runs of each try, among the places of a layout


def last_design(compiled: CompiledProblem, context: SearchContext, options: Options) -> Design:
    """A design that keeps every rule and has a loss; an error if none is at hand."""
    deadline = clock.now() + _SECONDS
    exact = options.n is not None or compiled.layout is not None
    for x, amounts in _candidates(compiled, context, options, deadline):
        with suppress(InputError):  # which says how a design breaks its layout or the region
            design = compiled.decode(x, counts=amounts) if exact else compiled.decode(x, amounts)
            if _will_do(compiled, context, design, deadline):
                return design
    raise InputError(
        f"The time limit of {options.time_limit:g} s ran out before any design was found that "
        "keeps the rules and can estimate all that the criterion asks for. Allow more time."
    )


def _will_do(
    compiled: CompiledProblem, context: SearchContext, design: Design, deadline: float
) -> bool:
    # A layout mixes the settings of several points, and a table may lack the mixture.
    x, w, runs = compiled.encode(design, inside=compiled.layout is not None)
    if not compiled.units.space.feasible(x).all() or compiled.breach(x, design):
        return False
    if not compiled.models.criterion.limits:
        return compiled.models.has_loss(x, w, runs or 1)
    # The efficiencies that are demanded are known only once the search has found their optima.
    if context.solver is not None and (rules := context.solver.restrictions) is not None:
        with clock.until(deadline):
            kept = not rules.excess(x, compiled.amounts(x, w, design), thorough=True).any()
            return kept and compiled.models.has_loss(x, w, runs or 1)
    return False


def _candidates(
    compiled: CompiledProblem, context: SearchContext, options: Options, deadline: float
) -> Iterator[Shares]:
    """Points with their weights or their runs, the most promising first."""
    layout, allocation = compiled.layout, compiled.feasible.allocation
    n = options.runs if layout is None else layout.size(options.runs)
    if (answer := context.answer) is not None and n in (None, answer[1].sum()):
        yield answer
    rules = Rules.read(
        compiled.on_region, options.max_replicates, options.spacing, compiled.on_region.start
    ).on_at_most(options.support, n)
    rules = rules if layout is None else rules.in_layout(layout)
    rng = np.random.default_rng(options.seed)
    exact = options.n is not None or layout is not None
    for x, w in _approximate_designs(compiled, context.draft, (n or 0) / rules.cap, rng, deadline):
        if not exact:
            yield x, w
        found: list[Shares] = []
        if allocation is not None:
            with clock.until(deadline):
                found = _within(allocation, rules, x, w, n, exact)
        elif n is not None:
            found = [rounded(x, w, n), *(packings(rules, x, w, n) if rules.capped else ())]
        for points, counts in found:
            if n is not None and counts.sum() != n:
                continue
            if layout is None:
                yield points, counts
                continue
            runs = points.repeat(counts.astype(int), axis=0)
            for _ in range(_SHUFFLES):
                yield layout.conforming(rng.permutation(runs)[None])[0], np.ones(len(runs))


def _approximate_designs(
    compiled: CompiledProblem,
    draft: Shares | None,
    needed: float,
    rng: np.random.Generator,
    deadline: float,
) -> Iterator[Shares]:
    """The `draft` and a design that spans the model, with ever more random points beside them.

    They have no more points than the support allows, and any times that must be shared.
    """
    on_region, allocation = compiled.on_region, compiled.feasible.allocation
    space, x, points = on_region.space, on_region.start, on_region.grid.points
    if allocation is not None:
        x = np.vstack([x, allocation.enough])
        if (caps := allocation.caps) is not None:
            points, needed = caps.points, max(needed, 2 / caps.limits.mean())  # room to round
    bases = [*([draft] if draft else []), (x, np.ones(len(x)))]
    shared = np.arange(x.shape[1]) < compiled.units.shared_times
    for made, times in enumerate(_RANDOM_POINTS):
        if made >= 2 and clock.now() > deadline:
            return
        count = times * int(max(needed + 1, len(on_region.start)))
        more = points[rng.permutation(len(points))[:count]]
        if len(space.axes) and count > len(more):
            anywhere = on_region.grid.place(rng.random((count - len(more), x.shape[1])))
            more = np.vstack([more, anywhere[space.feasible(anywhere)]])
        for x, w in bases:
            x, w = np.vstack([x, more]), np.r_[w, w.min() * rng.uniform(0.5, 1, len(more))]
            odds = w * rng.random(len(w)) if times else w  # so that each try has other points
            kept = np.argsort(-odds, kind="stable")[: compiled.feasible.support]
            x = space.settled(np.where(shared, x[w.argmax()], x[kept]))
            x, same = np.unique(x + 0.0, axis=0, return_inverse=True)
            yield x, sums(same.ravel(), w[kept]) / w[kept].sum()


def _within(
    allocation: Allocation, rules: Rules, x: Array, w: Array, n: int | None, exact: bool
) -> list[Shares]:
    """Runs near the weights `w` that keep an allocation; unless `exact`, they stand for shares."""
    quotas, found = allocation.quotas(x), []
    if not exact:  # a budget buys some runs in any shares
        quotas, n = quotas._replace(costs=quotas.costs[:0]), _FINE_RUNS
    amounts = n * w if n else allocation.affordable(x, w)
    # With few runs, the nearest counts may leave out a point that the model needs.
    for least in (0, 1) if amounts.min() < 1 and len(x) <= amounts.sum() else (0,):
        with suppress(Undecided):
            if (counts := apportion_within(amounts, quotas, n, rules.room(x), least)) is not None:
                found.append((x[counts > 0], counts[counts > 0]))
    return found
