"""How much the interactions that a model leaves out would bias its fit."""

from __future__ import annotations

import numpy as np

from optdesign.objective.base import Objective
from optdesign.search.exchange.rules import Runs

_ORDERS = 4  # of the interactions; that tells resolution V from VI for a model of main effects
_MOST_POINTS = 600  # of a design; the work grows as their square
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
