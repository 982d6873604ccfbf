"""How far the quadrature rule of the I criterion can be from the integral that it stands for.

In a basis where the rule's mean of ggᵀ is near the identity, Taylor models enclose the true mean.
The two then bound each other in Loewner's order, and so do the losses of every design.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.proof.design_loss import Cells, EnclosedCriterion
from optdesign.certificate.proof.domain import Domain
from optdesign.certificate.proof.losses import Information
from optdesign.certificate.proof.peaks import Goal
from optdesign.certificate.proof.variances import POINTS, basis_for, call_work, exact, step_work
from optdesign.intervals import ranges
from optdesign.intervals.boxes import Boxes, joined, rows_of
from optdesign.intervals.interval import EVERYTHING, UNIT, Interval
from optdesign.intervals.matrices import each_times, inner, spectrum
from optdesign.intervals.maxima import mean
from optdesign.intervals.taylor import UP, as_model

_NODE_ROUNDING = 1e-9  # allowed for the rounded nodes and weights of a rule that is exact
_WORK_OF_A_NODE = 0.4  # for each parameter
_MOST_ENTRIES = 5_000_000  # of the matrices of all boxes
_BATCH_ENTRIES = 2_000_000  # of the Taylor models that are multiplied at once


def exact_rule_error(criterion: EnclosedCriterion) -> float:
    """The error of a log loss, if the rule is exact; infinite if it is not."""
    assert criterion.form.rule is not None
    rows, degree = criterion.predictions, criterion.form.rule.degree
    if degree == np.inf:
        return 0.0
    needed = 2 * max(rows.formulas.degrees(rows.space.axes.tolist()))
    return _NODE_ROUNDING if needed <= degree else np.inf


def rule_error(criterion: EnclosedCriterion, theta: Array, goal: Goal) -> Interval:
    """At one θ, the log of any design's true loss over its loss by the rule.

    The prediction region must have no limits.
    """
    rows = criterion.predictions
    domain = Domain(rows.space, range(len(rows.space.names)))
    basis = basis_for(len(domain.variables))
    is_box = rows.space.boundary is None and domain.variables == rows.space.axes.tolist()
    if basis is None or not is_box:
        return EVERYTHING
    assert criterion.moments is not None
    cells, (nodes, weights) = Cells(exact(theta[None]), POINTS), criterion.moments.nodes
    if not goal.effort.allows(len(nodes) * rows.size * _WORK_OF_A_NODE):
        return EVERYTHING
    by_rule = Information.of(rows.at(nodes, cells.theta, weights, POINTS))
    ends = spectrum(by_rule.whitened)
    if not ends.low > 0:
        return EVERYTHING
    sides = np.tile(by_rule.triangle[..., 0], (rows.count, 1, 1))
    steps = rows.formulas.cost(domain.variables)
    lengths = Interval(rows.space.high) - rows.space.low

    def enclose(boxes: Boxes) -> tuple[Array, Array, Array]:
        """Each box's part (n, p, p) of the mean, the radius of that, and the blame."""
        x = domain.coordinates(boxes, basis).inputs
        images = each_times(rows(x, cells.theta, basis), sides)
        squares, share = inner(images, images), 1 / Interval(len(domain.roots.root))
        for axis in domain.variables:
            share = share * ((Interval(boxes.high[:, axis]) - boxes.low[:, axis]) / lengths[axis])
        # The cube covers a box up to the rounding of its ends.
        digits = 4 * UNIT * np.maximum(-boxes.low, boxes.high) / (boxes.high - boxes.low)
        rim = digits[:, domain.variables].sum(1)
        middle, radius = mean(squares)
        part = Interval.around(middle, radius + 4 * rim * squares.norm).meet(squares.range) * share
        blame = domain.blame(boxes, squares.variation(len(squares.coefficients)).sum((1, 2)))
        middle, radius = part.ball()
        return np.moveaxis(middle, -1, 0), np.moveaxis(radius, -1, 0), blame

    assert criterion.form.prediction is not None
    per_call, per_box = call_work(steps), step_work(basis) * (steps + 2 * rows.size**2)
    meshes = criterion.form.prediction.meshes
    new = domain.first_boxes(domain.roots, meshes, int(per_call / per_box))
    kept: list[tuple[Boxes, Array, Array, Array]] = []
    error, batch = EVERYTHING, max(_BATCH_ENTRIES // (rows.size**2 * basis.counts[-1] ** 2), 1)
    while goal.effort.allows(per_call + per_box * len(new.root)):
        parts = [rows_of(new, slice(i, i + batch)) for i in range(0, len(new.root), batch)]
        kept += [(part, *enclose(part)) for part in parts]
        boxes = joined([each[0] for each in kept])
        middle, radius, blame = (np.concatenate([each[i] for each in kept]) for i in (1, 2, 3))
        slack = (radius + len(middle) * UNIT * np.abs(middle)).sum(0) * UP
        true = spectrum(as_model(POINTS, Interval.around(middle.sum(0), slack)[..., None]))
        if true.low > 0:
            error = ranges.log(true / ends)[0]
        sizes = np.nan_to_num(radius.max((1, 2)))
        coarse = (sizes >= min(sizes.mean(), sizes.max())) & (blame * boxes.divisible).any(1)
        narrow = slack.sum(1).max() < max(goal.enough, 0.25 * error.magnitude) and true.low > 0
        if narrow or not coarse.any() or len(sizes) * rows.size**2 > _MOST_ENTRIES:
            break
        kept = [(rows_of(boxes, ~coarse), middle[~coarse], radius[~coarse], blame[~coarse])]
        axis = (blame * boxes.divisible)[coarse].argmax(1)
        new = rows_of(boxes, coarse).halves(axis, domain.levels)
    return error
