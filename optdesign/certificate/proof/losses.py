"""Bounds on a criterion at parameter values, or over cells of them, with all rounding enclosed.

From above, the log loss of a design. From below, the *floor* of a matrix S: every information
matrix M has a log loss of at least floor − log trace(SᵀMS). The floor is the log of the polar of
the information function at SSᵀ (Pukelsheim, Optimal Design of Experiments, sections 5.12 and 6.13).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array
from optdesign.certificate.proof.variances import Rows
from optdesign.criteria.form import Form
from optdesign.intervals import ranges
from optdesign.intervals.functions import log, power
from optdesign.intervals.interval import EVERYTHING, TINY, Interval
from optdesign.intervals.matrices import (
    diagonal,
    diagonal_bound,
    flattened,
    identity,
    inner,
    inverse_above,
    log_det,
    singular_vectors,
    squared_norm,
    stretch,
    times,
    transposed,
    whitener,
)
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.taylor import Enclosure, TaylorModel, as_model, choose, stack

_LEAST_RATIO = 1e-12  # in which two eigenvalues share an entry between them


class Information(NamedTuple):
    """A design's information M, as a triangle T of plain numbers with TᵀMT near the identity."""

    triangle: Array
    log_det: Interval
    """log |det T|."""
    whitened: TaylorModel
    """TᵀMT."""

    @staticmethod
    def of(rows: TaylorModel) -> Information:
        triangle, log_determinant = whitener(rows)
        images = times(rows, triangle)
        return Information(triangle, log_determinant, inner(images, images))


def targets(form: Form, theta: Sequence[Enclosure], basis: Monomials) -> TaylorModel:
    """K (p, q, cells), for a criterion on the parameters or on functions of them."""
    size, cells = len(theta), theta[0].range.low.shape[-1]
    if form.targets is None:
        return as_model(basis, np.repeat(identity(size), cells, axis=-1))
    entries = stack(basis, form.targets(theta), (1, cells))
    return entries.map(lambda values: values.reshape(len(values), size, -1, cells))


def gradients(
    rows: Rows, x: Array, weights: Array, theta: Sequence[Enclosure], basis: Monomials
) -> TaylorModel:
    """K (p, q, cells), whose columns are weighted gradients of the mean."""
    return transposed(rows.at(x, theta, weights, basis))


def loss_above(form: Form, information: Information, matrix: TaylorModel) -> TaylorModel:
    """An upper bound (cells,) on the log loss, where K is `matrix`."""
    size, count = matrix.shape[:2]
    if form.power == 0 and form.targets is None:
        logs = -log_det(information.whitened, above=False) + 2 * information.log_det
        return logs * (1 / Interval(size))
    images = inner(as_model(matrix.basis, information.triangle), matrix)
    if form.summed:
        if count > size:  # the trace needs only K Kᵀ
            inverse = inverse_above(information.whitened, as_model(matrix.basis, identity(size)))
            outer = inner(transposed(images), transposed(images))
            return _log_above(flattened(inverse * outer).sum(0))
        return _log_above(diagonal(inverse_above(information.whitened, images)).sum(0))
    if form.power == 0:
        triangle, log_determinant = whitener(images)
        covariance = inverse_above(information.whitened, times(images, triangle))
        return (log_det(covariance, above=True) - 2 * log_determinant) * (1 / Interval(count))
    _, singular, rotation = singular_vectors(images)
    covariance = inverse_above(information.whitened, times(images, rotation))
    values = diagonal(covariance)  # a concave mean is largest where the matrix is diagonal
    if form.power > 1:
        ratios = _ratios(covariance, singular**2 + TINY, form.power)
        values = diagonal_bound(covariance, ratios, above=True)
    mean = _log_power_mean(values, form.power, singular[0] ** 2)
    return mean - ranges.log(stretch(rotation).within(0)).low


def floor_below(form: Form, sides: TaylorModel, matrix: TaylorModel) -> TaylorModel:
    """A lower bound (cells,) on the floor of `sides` (p, q, cells), where K is `matrix`."""
    images, count = inner(sides, matrix), matrix.shape[1]
    if form.power == 0:
        triangle, log_determinant = whitener(images)
        images = times(images, triangle)
        logs = log_det(inner(images, images), above=False) - 2 * log_determinant
        return logs * (1 / Interval(count)) + ranges.log(Interval(count))
    if form.power == math.inf:
        return _log_below(squared_norm(images))
    left, singular, right = singular_vectors(images)
    if form.summed:  # the sum of the singular values is at least any trace(UᵀWV) with U, V short
        trace = diagonal(inner(as_model(sides.basis, left), times(images, right))).sum(0)
        return 2 * _log_below(trace) - ranges.log(stretch(left) * stretch(right)).high
    images, sizes = times(images, right), singular + TINY
    values = diagonal_bound(inner(images, images), sizes[:, None] / sizes, above=False)
    conjugate = float((Interval(form.power) / (Interval(form.power) + 1)).low)
    # By Hölder's inequality; a mean of a lower power is no larger.
    mean = _log_power_mean(_positive_part(values), conjugate, singular[0] ** 2)
    return mean + ranges.log(Interval(count)) - ranges.log(stretch(right)).high


def _ratios(covariance: TaylorModel, values: Array, exponent: float) -> Array:
    """Put an entry off the diagonal mostly on the smaller eigenvalue, which counts less."""
    weights = (values / values[:, None]).clip(max=1) ** (exponent - 1)
    room = len(values) * covariance.range.magnitude / np.abs(values[:, None] - values + TINY)
    ratios = np.fmax(np.sqrt(weights), np.fmin(room, 1))
    return np.fmax(ratios, _LEAST_RATIO).clip(max=1 / _LEAST_RATIO)


def _log_power_mean(values: TaylorModel, exponent: float, unit: Array) -> TaylorModel:
    """log (mean of valuesᵉ)^(1/e) along the first axis; `unit` is near the largest."""
    if exponent == math.inf:
        first, others = values[0], Interval(values.range.high.max(0))
        clear = first.range.low >= values.range.high[1:].max(0, initial=-np.inf)
        return _log_above(choose(clear, first, TaylorModel.constant(values.basis, others, [first])))
    powers = power(values * (1 / Interval(unit)), Interval(exponent))
    mean = powers.sum(0) * (1 / Interval(values.shape[0]))
    return log(mean) * (1 / Interval(exponent)) + ranges.log(Interval(unit))


def _positive_part(values: TaylorModel) -> TaylorModel:
    """For lower bounds on eigenvalues that are known not to be negative."""
    return choose(values.range.low > 0, values, Interval(np.zeros(values.shape)))


def _log_above(value: TaylorModel) -> TaylorModel:
    return choose(value.range.high > 0, log(value), EVERYTHING)


def _log_below(value: TaylorModel) -> TaylorModel:
    return choose(value.range.low > 0, log(value), EVERYTHING)
