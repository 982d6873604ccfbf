"""Products of matrices of Taylor models, and bounds on determinants, inverses and eigenvalues.

A matrix has the axes (row, column, box). Each bound holds at every point of the box. It is sharp
where the matrix is near the identity or near a diagonal, so callers first change the basis with a
matrix of plain numbers, which need not be accurate.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, triangle
from optdesign.intervals import ranges
from optdesign.intervals.interval import EVERYTHING, SQUARABLE, TINY, UNIT, Interval
from optdesign.intervals.monomials import applied, monomials
from optdesign.intervals.taylor import HUGE, UP, Bilinear, TaylorModel, as_model, product


def _by_box(a: Array, b: Array) -> Array:
    """aᵀb for each box. Swapping axes is far quicker than `moveaxis`, which small proofs feel."""
    left, right = a.swapaxes(-1, -3), b.swapaxes(-1, -3).swapaxes(-1, -2)
    result = np.ascontiguousarray(left) @ np.ascontiguousarray(right)
    return result.swapaxes(-3, -2).swapaxes(-2, -1)


def inner(a: TaylorModel, b: TaylorModel | Array) -> TaylorModel:
    """aᵀb."""
    return _bilinear(a, as_model(a.basis, b), _by_box, a.shape[0])


def times(a: TaylorModel, b: TaylorModel | Array) -> TaylorModel:
    """ab."""
    return inner(transposed(a), b)


def each_times(rows: TaylorModel, matrices: Array) -> TaylorModel:
    """Multiply each row (rows, p, boxes) by its own matrix (rows, p, q), the same for all boxes."""
    return _bilinear(as_model(rows.basis, matrices.swapaxes(1, 2)), rows, np.matmul, rows.shape[1])


def _bilinear(a: TaylorModel, b: TaylorModel, multiply: Bilinear, terms: int) -> TaylorModel:
    coefficients, radius = product(a, b, multiply, terms)
    known = EVERYTHING
    if len(coefficients) > 1:
        (x, dx), (y, dy) = a.range.ball(), b.range.ball()
        error = multiply(np.abs(x), dy + terms * UNIT * np.abs(y)) + multiply(dx, np.abs(y) + dy)
        known = Interval.around(multiply(x, y), error * UP + TINY)
    result = TaylorModel.of(a.basis, coefficients, radius, known)
    if a.basis.variables > 1:
        sizes = [np.minimum(model.norm + model.radius, HUGE) for model in (a, b)]
        rough = min(len(a.coefficients), len(b.coefficients)) > 1
        blames = [
            model.variation(1 + a.basis.variables) if rough else model.blame for model in (a, b)
        ]
        blame = np.zeros((a.basis.variables, *result.shape))
        blame += 0 if blames[0] is None else multiply(blames[0], sizes[1])
        blame += 0 if blames[1] is None else multiply(sizes[0], blames[1])
        scale = np.minimum(result.radius, HUGE) / (blame.sum(0) + TINY)
        result.blame = blame * scale.clip(max=HUGE)
    return result


def transposed(a: TaylorModel) -> TaylorModel:
    return a.map(lambda values: values.swapaxes(1, 2))


def diagonal(a: TaylorModel) -> TaylorModel:
    return a[np.arange(a.shape[0]), np.arange(a.shape[0])]


def flattened(a: TaylorModel) -> TaylorModel:
    """All entries in a row: (entries, boxes)."""
    return a.map(lambda values: values.reshape(len(values), -1, values.shape[-1]))


def squared_norm(a: TaylorModel) -> TaylorModel:
    """The sum of the squares of all entries."""
    column = flattened(a)[:, None]
    return inner(column, column)[0, 0]


def whole_squared_norm(a: TaylorModel) -> TaylorModel:
    """The same at twice the order, so that no term of the squares is dropped."""
    a = flattened(a)
    count, entries = len(a.coefficients), a.shape[0]
    basis = monomials(a.basis.variables, max(2 * int(a.basis.degrees[count - 1]), 2))
    by_box = np.ascontiguousarray(a.coefficients.transpose(2, 0, 1))
    pairs = basis.product(count, count)
    squares = (by_box @ by_box.swapaxes(1, 2)).reshape(len(by_box), -1).T
    size = np.minimum(a.norm, a.range.magnitude + a.radius)
    gain = 2 * size + a.radius
    radius = (gain * a.radius + (entries + pairs.terms) * UNIT * a.norm**2).sum(0)
    # A plain model: one that fell back on its range would lose the terms that place the peak.
    known = a.range.square().sum(0)
    blame = None if a.blame is None else (a.blame * np.minimum(gain, HUGE)).sum(1)
    return TaylorModel(basis, applied(pairs.gather, squares), radius * UP + TINY, known, blame)


def images_at_points(left: Array, rows: TaylorModel) -> tuple[Array, Array]:
    """left @ rows, for rows (r, p, points) without variables, and the error of each entry.

    The error is itself rounded, which the caller covers with `UP` and `TINY`.
    """
    errors = np.abs(left) @ (rows.radius + rows.shape[1] * UNIT * np.abs(rows.centre))
    return left @ rows.centre, errors


def squares_at_points(rows: TaylorModel, matrices: Array) -> Interval:
    """The squared norm of `each_times`, for rows without variables, in far fewer operations."""
    images, errors = images_at_points(matrices.swapaxes(1, 2), rows)
    length, error = (np.sqrt(np.einsum("sqn,sqn->n", each, each)) for each in (images, errors))
    rounding = (images[..., 0].size + 4) * UNIT
    radius = error * UP + rounding * length + np.sqrt(TINY)
    return Interval.around(length, radius).within(0).square()


def identity(size: int) -> Array:
    return np.eye(size)[..., None]


def spectrum(a: TaylorModel) -> Interval:
    """Holds every eigenvalue of a symmetric matrix, by Gershgorin's discs."""
    rows = np.arange(a.shape[0])
    others = np.where(identity(len(rows)), 0, a.range.magnitude).sum(1) * UP
    discs = a.range[rows, rows] + Interval(-others, others)
    return Interval(discs.low.min(0), discs.high.max(0))


def stretch(matrix: Array) -> Interval:
    """Holds the squared singular values of plain matrices with nearly orthonormal columns."""
    model = as_model(monomials(0, 0), matrix)
    return spectrum(inner(model, model))


def log_det(a: TaylorModel, above: bool) -> TaylorModel:
    """A bound on log det of a symmetric matrix near the identity, positive definite if `above`.

    With the eigenvalues 1 + x, log(1 + x) = x − x² / (2 m) for some m between 1 and 1 + x. Over a
    box x is not tiny, so the series goes on: x − x² / 2 + x³ / 3 − x⁴ / (4 m), for another such m.
    """
    change, ends = a - identity(a.shape[0]), spectrum(a)
    mean = Interval(np.maximum(ends.high, 1) if above else np.minimum(ends.low, 1))
    factor = (0.5 / mean).where(mean.low > 0, EVERYTHING)
    if not a.basis.variables:
        return diagonal(change).sum(0) - squared_norm(change) * factor
    square = inner(change, change)
    higher = change * (1 / Interval(3)) - square * (0.5 * factor) - 0.5 * identity(a.shape[0])
    return diagonal(change + inner(square, higher)).sum(0)


def inverse_above(a: TaylorModel, sides: TaylorModel) -> TaylorModel:
    """A matrix above sidesᵀ a⁻¹ sides in Loewner's order, for `a` near the identity.

    With a = 1 + x, the inverse is 1 − x + x a⁻¹ x. Over a box, the same is used for the inner a⁻¹.
    """
    least, change = Interval(spectrum(a).low), a - identity(a.shape[0])
    factor = (1 / least).where(least.low > 0, EVERYTHING)
    image = inner(change, sides)
    total = inner(sides, sides - image)
    if a.basis.variables:
        sides, image = image, inner(change, image)
        total = total + inner(sides, sides - image)
    return total + inner(image, image) * factor


def diagonal_bound(a: TaylorModel, ratios: Array, above: bool) -> TaylorModel:
    """The diagonal of a diagonal matrix above or below a symmetric one.

    Each entry off the diagonal is shared by its row and its column in the given `ratios`, of which
    those above the diagonal are read: 2|uv| ≤ ratio × u² + v² / ratio.
    """
    upper = Interval(np.where(np.tri(a.shape[0], dtype=bool)[..., None], 0, a.range.magnitude))
    shift = ((upper * ratios).sum(1) + (upper / ratios).sum(0)).high
    return diagonal(a) + (shift if above else -shift)


def whitener(rows: TaylorModel) -> tuple[Array, Interval]:
    """A triangle T (p, p, boxes) that makes the centre of `rows` orthonormal, and log |det T|."""
    centre = np.moveaxis(rows.centre, -1, 0)
    size = centre.shape[-1]
    centre = np.concatenate([centre, np.zeros((len(centre), size, size))], axis=1)
    # Long rows first, so that short ones keep their digits (Cox and Higham, 1998).
    order = np.argsort(-np.abs(centre / (np.abs(centre).max(1, keepdims=True) + TINY)).max(2), 1)
    upper = triangle(np.take_along_axis(centre, order[..., None], 1))
    pivots = np.abs(np.diagonal(upper, axis1=1, axis2=2))
    upper[~((pivots > TINY).all(1) & np.isfinite(upper).all((1, 2)))] = np.eye(size)
    inverse = np.triu(np.nan_to_num(np.linalg.inv(upper)))
    logs = ranges.log(Interval(np.abs(np.diagonal(inverse, axis1=1, axis2=2))))
    return np.moveaxis(inverse, 0, -1), logs.sum(1)


def singular_vectors(a: TaylorModel) -> tuple[Array, Array, Array]:
    """U (rows, r, boxes), σ (r, boxes) and V (columns, r, boxes) of the centre, unenclosed."""
    centre = np.nan_to_num(np.moveaxis(a.centre, -1, 0)).clip(-SQUARABLE, SQUARABLE)
    left, values, right = np.linalg.svd(centre, full_matrices=False)
    return np.moveaxis(left, 0, -1), values.T, right.T
