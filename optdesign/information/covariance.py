"""The covariance of the estimates that a design gives, singular designs included.

The information is never formed: a QR factorisation of its weighted rows gives a root of its
inverse with half the loss of digits (Golub and Van Loan, Matrix Computations, section 5.3). Where
it is singular, a function is estimable if its gradient lies in the range of the information
(Pukelsheim, Optimal Design of Experiments, section 2.4), and the pseudo-inverse gives its variance.
"""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array, Mask, or_zero, triangle
from optdesign.information.arrangement import weighted_rows
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.information.whitening import triangular_inverse

_NOTHING = 1e-150  # a smaller row or pivot counts as 0, since its square is close to underflow
# A singular value counts as 0 below this share of the largest, or this multiple of the noise.
_LEAST_SHARE, _CLEAR_OF_NOISE = 1e-13, 30
_ILL_CONDITIONED = 1e6  # beyond this, the rank is examined
_IN_RANGE = 1e-8  # the part of a target that may lie outside the range of the information
# However noisy the model is. The part that is missed adds no variance, so a target that was missed
# altogether would get a standard error of 0.
_MOST_MISSED = 1e-3


def covariance(
    on_region: ModelOnRegion, x: Array, w: Array, theta: Array, gradients: Array | None = None
) -> Array:
    """M⁻ at one θ, or KᵀM⁻K for the `gradients` K of some functions.

    What cannot be estimated has an infinite variance, and NaN covariances.
    """
    whitened = WhitenedModel(on_region, theta[None, None])
    factors = whitened.factors(x)
    wanted = whitened.targets(np.eye(whitened.size) if gradients is None else gradients)
    root, regular = covariance_root(whitened, factors, w[None], None)
    known = np.full(wanted.shape[-1], regular[0, 0] and whitened.null is None)
    if not known.all():
        units = wanted / np.abs(wanted).max(-2, keepdims=True)
        for column in range(len(known)):
            partial, estimable = covariance_root(whitened, factors, w[None], units[..., [column]])
            known[column] = estimable[0, 0]
            root = partial if known[column] else root
    images = wanted[0, 0].T @ root[0, 0]
    matrix = np.where(known[:, None] & known, images @ images.T, np.nan)
    matrix[~known, ~known] = np.inf
    return matrix


def covariance_root(
    whitened: WhitenedModel, factors: Array, w: Array, needs: Array | None
) -> tuple[Array, Mask]:
    """Factor the information by QR, and look closely only where it is nearly singular."""
    size = whitened.size
    rows = weighted_rows(whitened, factors, w)
    if whitened.existing is not None:
        made = np.broadcast_to(whitened.existing, (*rows.shape[:2], *whitened.existing.shape[2:]))
        rows = np.concatenate([rows, made], axis=2)
    if rows.shape[2] < size:
        rows = np.concatenate([rows, np.zeros((*rows.shape[:2], size - rows.shape[2], size))], 2)
    rows = or_zero(rows)
    upper = triangle(rows)
    root = triangular_inverse(upper)
    largest = np.abs(upper).max((-1, -2))
    tiny = max(_LEAST_SHARE, _CLEAR_OF_NOISE * whitened.noise)
    estimable = np.abs(root).max((-1, -2)) * largest < min(_ILL_CONDITIONED, 0.01 / tiny)
    estimable &= largest > _NOTHING
    if not estimable.all():
        close = ~estimable
        if needs is None:
            root[close], estimable[close] = _graded_root(rows[close], tiny)
        else:
            wanted = np.broadcast_to(needs, (*close.shape, *needs.shape[2:]))[close]
            root[close], estimable[close] = _singular_root(upper[close], wanted, tiny)
        root[~estimable] = np.eye(size)
    return root, estimable


def _graded_root(rows: Array, tiny: float) -> tuple[Array, Mask]:
    """Runs may differ in information by many decades and still span every parameter."""
    lengths = np.abs(rows).max(-1, keepdims=True)
    spectrum = np.linalg.svd(rows / np.where(lengths > _NOTHING, lengths, np.inf), compute_uv=False)
    ordered = np.take_along_axis(rows, np.argsort(-lengths, axis=1), axis=1)
    upper = triangle(ordered)
    spans = spectrum[:, -1] > tiny * spectrum[:, 0]
    spans &= np.abs(np.diagonal(upper, axis1=1, axis2=2)).min(1) > _NOTHING
    upper[~spans] = np.eye(rows.shape[-1])
    return np.linalg.inv(upper), spans


def _singular_root(upper: Array, needs: Array, tiny: float) -> tuple[Array, Mask]:
    """The pseudo-inverse serves where the target lies in the range of the information."""
    _, spectrum, directions = np.linalg.svd(upper)
    kept = spectrum > np.maximum(tiny * spectrum[:, :1], _NOTHING)
    missed = np.abs((directions * ~kept[..., None]) @ needs).max((1, 2))
    root = directions.swapaxes(1, 2) / np.where(kept, spectrum, np.inf)[:, None, :]
    return root, missed < min(_IN_RANGE + tiny, _MOST_MISSED)
