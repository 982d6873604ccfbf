"""The approximate optimum of a large model, where it serves only to bound exact designs.

Its support can hold thousands of points, which are slow to find and are never run. A bound needs
just a tangent. That comes from the best product of weights on each factor's levels, which is often
optimal (Schwabe, Optimum Designs for Multi-Factor Models, 1996), or from weights on a list of
points. Both are improved by the multiplicative algorithm (Silvey, Titterington and Torsney,
Communications in Statistics A7, 1379-1389, 1978).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from optdesign._util import clock
from optdesign._util.arrays import Array, product
from optdesign.certificate.dual import Dual
from optdesign.objective.base import Objective, Tangent
from optdesign.region.peaks import highest
from optdesign.search.approximate.incumbent import Solution, examine, peak_finder_for
from optdesign.search.approximate.weights import optimize_weights
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext

_FEWEST_PARAMETERS = 12  # with fewer, the search loop is as quick
_FEW = 40  # parameters, for which weights on a list are quick however many the factors
_MOST_LISTED = 2000  # points of a product design; a larger one is represented by a sample
_MOST_FOR_NEWTON = 1200  # points; on more, the weights take multiplicative steps
_MOST_STEPS = 150  # for the weights of a product
_STALLED = 1e-3  # times the square of the precision: a change of the log loss that is none
_LONGER, _SHORTER = 1.2, 0.4  # such a step, after one that gains and after one that does not
_WORK = 2e10  # products of numbers in all the multiplicative steps on a list, roughly
_SLOWER_UNDER_A_PRIOR = 6  # is each of those, because the matrices are small
_KEPT = (40, 400)  # under a prior, the fewest and the most points that a round hands on
_IN_MEMORY = 5e6  # numbers that the factors of those points may fill
_SAMPLED = 20  # fresh points for each one that joins those
_ROUNDS = 4  # in which peaks join the list
_PRECISION_SHARE = 0.01  # of the wanted gap, below which there is nothing more to gain
_LEAST_WEIGHT = 1e-9  # of a level, so that a multiplicative step can bring it back
_NO_SHARE = 1e-3  # of an equal share; a lighter point is left out of the design
_FOR_THE_WEIGHTS, _FOR_THE_BOUND = 0.3, 0.5  # shares of a time limit, by which each is given up
_COLD = 1e-9  # a temperature that smooths nothing, since these objectives are not degenerate


def relaxed(working_set: WorkingSet, context: SearchContext, roughly: bool) -> Solution | None:
    """A certified solution, or if `roughly` any; None leaves the work to the search loop."""
    objective = working_set.objective
    alone = objective.theta.shape[1] == 1  # there is one scenario
    if working_set.degenerate or not (roughly or (alone and objective.size >= _FEWEST_PARAMETERS)):
        return None
    grid, precision = objective.on_region.grid, _PRECISION_SHARE * context.gap
    found = _product_design(objective, context, precision) if alone else None
    if found is not None and found.dual(grid.points).max() > 1 + precision:
        found = found if roughly and not grid.complete and objective.size > _FEW else None
    if found is None and roughly:
        found = _weights_on_a_list(working_set, context, precision)
    if found is None:
        return None
    finder = peak_finder_for(working_set, context)
    dual = found.dual  # until its peak is found, it bounds nothing
    with clock.until(clock.share_of_limit(_FOR_THE_BOUND)):
        dual = examine(dual, finder, found.x[np.argsort(-found.w)[: finder.starts]], context)[0]
    if not roughly and found.log_loss - dual.lower > context.gap:
        return None
    context.record("approximate", found.log_loss, len(found.w))
    return replace(found, dual=dual, sampled=True)


def _step(objective: Objective) -> float:
    """The power of the sensitivity with which a multiplicative step is sure to gain."""
    form = None if objective.degenerate else objective.simple_loss()
    return 1.0 if form is not None and not len(form.targets) else 0.5


def _product_design(
    objective: Objective, context: SearchContext, precision: float
) -> Solution | None:
    on_region = objective.on_region
    space, terms = on_region.space, on_region.terms
    if terms is None or space.is_cut or space.table is not None:
        return None
    parts = terms.decompose(lambda x: objective.factors(x).reshape(len(x), -1), terms.nodes())
    if parts is None:
        return None
    weights = [np.full(len(levels), 1 / len(levels)) for levels in parts.levels]

    def expand(weights: list[Array]) -> tuple[Tangent, list[Array]]:
        effects = parts.effects(weights)
        rows = effects.rows.reshape(1, 1, 1, -1, objective.size)
        tangent = objective.tangent(rows, np.ones((1, 1)), _COLD)
        root = np.kron(np.eye(on_region.rows), tangent.root[0, 0])
        return tangent, effects.excess_by_level(root)

    # A factor governs only some of the parameters, so a step may be longer than is usual.
    (tangent, excess), power = expand(weights), _step(objective) * len(weights) / 2
    with clock.until(clock.share_of_limit(_FOR_THE_WEIGHTS)), context.interruptible():
        for _ in range(_MOST_STEPS):
            if sum(each.max() for each in excess) < precision:
                break
            context.tick()
            pairs = zip(weights, excess, strict=True)
            trial = [np.maximum(w * (1 + each) ** power, _LEAST_WEIGHT) for w, each in pairs]
            trial = [w / w.sum() for w in trial]
            after = expand(trial)
            if (gain := tangent.value[0] - after[0].value[0]) > 0:
                weights, (tangent, excess), power = trial, after, _LONGER * power
            elif gain > -_STALLED * precision**2:
                break
            else:
                power *= _SHORTER
    x, w = _points_of(parts.levels, weights, on_region.start, context.rng)
    return Solution(x, w, float(tangent.value[0]), Dual.at(objective, tangent))


def _points_of(
    levels: Sequence[Array], weights: list[Array], spanning: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The whole of a product design, or a sample of it with points that span the model."""
    if math.prod(map(len, levels)) <= _MOST_LISTED:
        return product(levels), reduce(np.multiply.outer, weights).ravel()
    shares = (np.arange(_MOST_LISTED) + 0.5) / _MOST_LISTED
    picks = [np.searchsorted(np.cumsum(w)[:-1], shares) for w in weights]
    sample = [rng.permutation(values[rows]) for values, rows in zip(levels, picks, strict=True)]
    x = np.vstack([spanning, np.column_stack(sample)])
    return x, np.full(len(x), 1 / len(x))


def _weights_on_a_list(
    working_set: WorkingSet, context: SearchContext, precision: float
) -> Solution:
    objective, finder = working_set.objective, peak_finder_for(working_set, context)
    grid = objective.on_region.grid
    x = np.unique(np.vstack([objective.on_region.start, grid.points]), axis=0)
    alone = objective.theta.shape[1] == 1
    most = int(np.clip(_IN_MEMORY / (objective.theta.size * objective.on_region.rows), *_KEPT))
    if not alone:
        x = np.vstack([objective.on_region.start, context.rng.permutation(x)[: 2 * most]])
    w, rounds = np.full(len(x), 1 / len(x)), 1 if grid.complete and alone else _ROUNDS
    tangent = objective.tangent(objective.factors(x), w[None], _COLD)
    found = Solution(x, w, float(tangent.value[0]), Dual.at(objective, tangent))
    with clock.until(clock.share_of_limit(_FOR_THE_WEIGHTS)), context.interruptible():
        for turn in range(rounds):
            if turn:
                peaks = found.dual.searched(finder, found.x[:0], thorough=False)[1]
                if not alone:
                    peaks = np.vstack([peaks, _high_points(found.dual, most, context.rng)])
                x = np.vstack([found.x, peaks])
                w = np.r_[found.w, np.full(len(peaks), 1 / len(x))]
            w, tangent = _reweighted(objective, x, w / w.sum(), context, precision, _WORK / rounds)
            kept = w > _NO_SHARE / len(w)
            if not alone and turn < rounds - 1:
                kept &= w >= np.sort(w)[-most:][0]
            dual = Dual.at(objective, tangent)
            found = Solution(x[kept], w[kept] / w[kept].sum(), float(tangent.value[0]), dual)
    return found


def _high_points(dual: Dual, count: int, rng: np.random.Generator) -> Array:
    """The best of a fresh sample of the region."""
    x = np.unique(dual.on_region.grid.scatter(rng, _SAMPLED * count), axis=0)
    return x[highest(dual(x), count)]


def _reweighted(
    objective: Objective, x: Array, w: Array, context: SearchContext, precision: float, work: float
) -> tuple[Array, Tangent]:
    factors = objective.factors(x)
    if len(x) <= _MOST_FOR_NEWTON and objective.theta.shape[1] == 1:
        w = optimize_weights(objective, factors, w[None], 0.1, precision, context)[0][0]
        return w / w.sum(), objective.tangent(factors, w[None] / w.sum(), _COLD)
    work /= 1 if objective.theta.shape[1] == 1 else _SLOWER_UNDER_A_PRIOR
    for _ in range(max(2, int(work / (factors.size * objective.size)))):
        context.tick()
        tangent = objective.tangent(factors, w[None], _COLD)
        sensitivity = tangent.sensitivity(factors)[0]
        if sensitivity.max() < 1 + precision:
            break
        w = w * sensitivity ** _step(objective)
        w /= w.sum()
    return w, tangent
