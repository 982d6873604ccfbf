"""An upper bound on a Taylor model over the part of its box that some limits leave.

Whatever is never negative on that part may be added to the model. Two such things flatten it: a
multiple of each limit's slack, as Lagrange's multipliers do, and a sum of squares that cancels the
concave part around the peak (Makino and Berz, WSEAS Transactions on Systems 4, 1801-1809, 2005).
Both are chosen in plain numbers, since any choice is valid. Between the two, each variable in which
the polynomial only rises or only falls is fixed at its end. The terms are then bounded one by one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optdesign._util.arrays import Array
from optdesign.intervals.interval import SQUARABLE, TINY, UNIT
from optdesign.intervals.monomials import Monomials, applied
from optdesign.intervals.switches import Limit
from optdesign.intervals.taylor import UP, TaylorModel

_SWEEPS = 3  # of coordinate steps, for the multipliers and for the peak
_MOST_FOR_FACES = 5  # variables; with more, a model is seldom shown to be monotone


def highest(model: TaylorModel, limits: Sequence[Limit] = ()) -> tuple[Array, Array]:
    """The bound (boxes,), and a place (variables, boxes) in the cube where the model is high."""
    size, models = model.basis.variables, [model, *(limit.model for limit in limits)]
    if not size:
        return model.range.high, np.empty((0, *model.shape))
    # A curved limit may have a higher degree than the model. Its basis begins with the model's.
    basis = max((each.basis for each in models), key=lambda each: each.order)
    count = max(basis.counts[2], *(len(each.coefficients) for each in models))
    coefficients = np.zeros((count, *model.shape))
    coefficients[: len(model.coefficients)] = model.coefficients
    usable = np.isfinite(coefficients.sum(0)) & (model.radius < np.inf)
    coefficients[:, ~usable] = 0
    plain = _termwise(basis, coefficients) + model.radius
    allowance = model.radius + _add_slacks(coefficients, limits)
    faces = np.zeros((size, *model.shape))
    if 1 < size <= _MOST_FOR_FACES:
        allowance = allowance + _move_to_faces(basis, coefficients, faces)
    slope, bend = coefficients[1 : size + 1].copy(), _quadratic_form(basis, coefficients)
    place = np.where(faces, faces, _peak(slope, bend))
    relaxed = _termwise(basis, coefficients) + allowance if limits or faces.any() else plain
    allowance = allowance + _add_squares(basis, coefficients, bend, place)
    bound = np.fmin(np.fmin(plain, relaxed), _termwise(basis, coefficients) + allowance)
    bound = np.where(usable, bound + 4 * UNIT * (np.abs(bound) + allowance), np.inf)
    return np.fmin(bound, model.range.high), place


def _termwise(basis: Monomials, coefficients: Array) -> Array:
    """Take each variable's linear and square terms together, and every other term by itself."""
    size, count = basis.variables, len(coefficients)
    squares = np.flatnonzero((basis.exponents[: basis.counts[2]] == 2).any(1))
    slope, bend = np.abs(coefficients[1 : size + 1]), coefficients[squares]
    along = np.where(slope < -2 * bend, slope * (slope / (-4 * bend)), slope + bend)
    others = np.ones(count)
    others[: size + 1] = others[squares] = 0
    even = others * (basis.means[:count] > 0)
    sizes = np.abs(coefficients)
    rest = even @ np.maximum(coefficients, 0) + (others - even) @ sizes
    return coefficients[0] + along.sum(0) + rest + (count + 8) * UNIT * sizes.sum(0)


def _add_slacks(coefficients: Array, limits: Sequence[Limit]) -> Array | float:
    """Add multiples of the limits that minimise the linear part's bound; return their error."""
    if not limits:
        return 0.0
    size, boxes = limits[0].model.basis.variables, np.arange(coefficients.shape[1])
    limits = [limit for limit in limits if len(limit.model.coefficients) > 1]
    slope, multipliers = coefficients[1 : size + 1].copy(), np.zeros((len(limits), len(boxes)))
    for _ in range(_SWEEPS if len(limits) > 1 else 1):
        for row, (model, low, high) in enumerate(limits):
            normal = model.coefficients[1 : size + 1]
            slope -= multipliers[row] * normal
            trials = np.vstack([np.zeros(len(boxes)), -slope / normal])
            rest = model.radius + model.norms[2:].sum(0)
            slack = np.where(trials > 0, model.centre - low, high - model.centre) + rest
            bounds = np.abs(slope + trials[:, None] * normal).sum(1)
            bounds[1:] += (np.abs(trials) * slack)[1:]
            best = np.where(np.isfinite(bounds), bounds, np.inf).argmin(0)
            multipliers[row] = trials[best, boxes]
            slope += multipliers[row] * normal
    error = np.zeros(len(boxes))
    for multiplier, (model, low, high) in zip(multipliers, limits, strict=True):
        end = np.where(multiplier > 0, low, np.where(multiplier < 0, high, 0))
        coefficients[: len(model.coefficients)] += multiplier * model.coefficients
        coefficients[0] -= multiplier * end
        rounding = 3 * UNIT * (model.norm + np.abs(end))
        error += np.where(multiplier == 0, 0, np.abs(multiplier) * (model.radius + rounding))
        error += 2 * UNIT * np.abs(coefficients).sum(0)
    return error * UP


def _move_to_faces(basis: Monomials, coefficients: Array, faces: Array) -> Array:
    """Fix each variable in which the polynomial is monotone at its higher end; return the error.

    That end, −1 or 1, is noted in `faces`.
    """
    count, rounding = len(coefficients), np.abs(coefficients).sum(0) * UP
    for i, powers in enumerate(basis.powers):
        slope, steepest = coefficients[1 + i], basis.exponents[:count, i] @ np.abs(coefficients)
        monotone = 2 * np.abs(slope) > steepest * UP + TINY  # the slope outweighs all other terms
        if not monotone.any():
            continue
        faces[i] = np.where(monotone, np.sign(slope), 0)
        for power, (rows, without) in enumerate(powers, 1):
            rows = rows[rows < count]
            terms = coefficients[rows]
            coefficients[without[: len(rows)]] += terms * faces[i] ** power
            coefficients[rows] = terms * ~monotone
    return basis.variables * (basis.order + 1) * UNIT * rounding


def _quadratic_form(basis: Monomials, coefficients: Array) -> Array:
    """The symmetric matrices (variables, variables, boxes) of the terms of degree 2."""
    size = basis.variables
    rows, columns = np.triu_indices(size)
    half = np.zeros((size, size, coefficients.shape[1]))
    half[rows, columns] = coefficients[size + 1 : basis.counts[2]] / 2
    return half + half.swapaxes(0, 1)


def _peak(slope: Array, bend: Array) -> Array:
    """Climb the quadratic part within the cube, one variable at a time."""
    place = np.zeros_like(slope)
    for _ in range(_SWEEPS if len(slope) > 1 else 1):
        for i in range(len(slope)):
            place[i] = 0
            rise = slope[i] + 2 * (bend[i] * place).sum(0)
            place[i] = rise / np.maximum(np.maximum(-2 * bend[i, i], np.abs(rise)), TINY)
    return np.nan_to_num(place)


def _add_squares(basis: Monomials, coefficients: Array, bend: Array, place: Array) -> Array:
    """Add |Rᵀ(s − place)|², with −RRᵀ the concave part; return its rounding error."""
    size = basis.variables
    by_box = np.nan_to_num(np.moveaxis(bend, -1, 0)).clip(-SQUARABLE, SQUARABLE)
    values, vectors = np.linalg.eigh(by_box)
    root = vectors * np.sqrt(np.maximum(-values, 0))[:, None]
    square = np.moveaxis(root @ root.swapaxes(1, 2), 0, -1)
    pull, (rows, columns) = (square * place).sum(1), np.triu_indices(size)
    coefficients[0] += (pull * place).sum(0)
    coefficients[1 : size + 1] -= 2 * pull
    occurrences = np.where(rows < columns, 2, 1)[:, None]
    coefficients[size + 1 : basis.counts[2]] += square[rows, columns] * occurrences
    reach = 4 * np.square(np.abs(root).sum(1)).sum(1)
    return (3 * size + 4) * UNIT * (reach + np.abs(coefficients).sum(0)) * UP


def mean(model: TaylorModel) -> tuple[Array, Array]:
    """The mean over each box, as a middle and a radius."""
    count = len(model.coefficients)
    middle = applied(model.basis.means[None, :count], model.coefficients)[0]
    rounding = (count + 2 * model.basis.variables + 2) * UNIT
    return middle, (model.radius + rounding * model.norm) * UP
