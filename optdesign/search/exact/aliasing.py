"""How much the interactions that a model leaves out would bias its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.base import Objective
from optdesign.search.exchange.rules import Runs

_ORDERS = 4  # of the interactions; that tells resolution V from VI for a model of main effects
_MOST_POINTS = 600  # of a design; the work grows as their square
_MOST_CELLS = 5e6  # in the columns of the interactions that are looked through
_ROUNDING = 1e-9  # of a correlation
_DIGITS = 6  # to which two designs must agree to be equally aliased


def aliasing(objective: Objective, design: Runs) -> tuple[float, ...]:
    """The mean square of all interactions of two, three and four factors that the model absorbs.

    Designs are compared by these in turn, which for two levels is minimum aberration (Tang and
    Deng, Annals of Statistics 27, 1914-1926, 1999). No interaction is listed: the products of
    two runs over those of one order add up to an elementary symmetric polynomial.
    """
    on_region, (x, _) = objective.on_region, design
    space = on_region.space
    if on_region.terms is None or on_region.rows > 1 or len(x) > _MOST_POINTS:
        return ()
    roots = np.sqrt(design.w)[:, None]
    rows = roots * objective.factors(x)[0, 0, :, 0]
    hat = roots * (rows @ np.linalg.pinv(rows)) * roots.T
    totals = np.zeros((_ORDERS + 1, len(x), len(x)))
    totals[0] = 1
    for axis in np.flatnonzero(space.high > space.low):
        if labels := space.labels.get(space.names[axis]):
            products = len(labels) * (x[:, [axis]] == x[:, axis]) - 1.0
        else:
            coded = np.interp(x[:, axis], (space.low[axis], space.high[axis]), (-1, 1))
            products = np.outer(coded, coded)
        totals[1:] += products * totals[:-1]
    return tuple((totals[2:] * hat).sum((1, 2)).round(_DIGITS).tolist())


def least_aliased(objective: Objective, tied: Sequence[Runs]) -> Runs:
    """The first of the designs with the least aliasing. A lone design is not measured."""
    return tied[0] if len(tied) == 1 else min(tied, key=partial(aliasing, objective))


def fully_aliased(on_region: ModelOnRegion, x: Array) -> list[tuple[str, str]]:
    """Each term of a linear model whose column is that of an interaction of at most the next order.

    Factors are coded from −1 to 1, and runs already made count too.
    """
    space, terms = on_region.space, on_region.terms
    if terms is None or terms.nodes() is None or on_region.rows > 1:
        return []
    x = x if on_region.existing is None else np.vstack([x, on_region.existing[0]])
    coded = (2 * x - space.low - space.high) / np.maximum(space.high - space.low, 1e-300)
    simple = [len(space.labels.get(name, ())) <= 2 for name in space.names]
    axes = np.flatnonzero((space.high > space.low) & simple).tolist()
    orders = range(2, max(map(len, terms.terms)) + 2)
    if len(axes) < 3 or len(x) * sum(math.comb(len(axes), order) for order in orders) > _MOST_CELLS:
        return []
    own = [term for term in terms.terms if term and {*term} <= {*axes}]
    others = sorted({s for order in orders for s in combinations(axes, order)} - {*own}, key=_rank)
    if not (own and others):
        return []
    columns = (np.column_stack([coded[:, term].prod(1) for term in some]) for some in (own, others))
    ours, theirs = (each - each.mean(0) for each in columns)
    lengths = np.outer(*(np.linalg.norm(each, axis=0) for each in (ours, theirs)))
    same = np.abs(ours.T @ theirs) > lengths * (1 - _ROUNDING) + _ROUNDING
    pairs = sorted(((own[i], others[j]) for i, j in np.argwhere(same)), key=lambda p: _rank(p[0]))
    named = [":".join(space.names[axis] for axis in term) for pair in pairs for term in pair]
    return list(zip(named[::2], named[1::2], strict=True))


def _rank(term: tuple[int, ...]) -> tuple[int, ...]:
    return len(term), *term
