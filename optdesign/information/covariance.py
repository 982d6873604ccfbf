"""The covariance of the estimates that a design gives, singular designs included."""

from __future__ import annotations

import numpy as np

from optdesign.arrays import Array
from optdesign.information.frame import Frame
from optdesign.information.scene import covariance_root
from optdesign.information.setting import Setting


def covariance(
    setting: Setting, x: Array, w: Array, theta: Array, gradients: Array | None = None
) -> Array:
    """M⁻ at one θ, or KᵀM⁻K for the `gradients` K of some functions.

    What cannot be estimated has an infinite variance, and NaN covariances.
    """
    frame = Frame(setting, theta[None, None])
    factors = frame.factors(x)
    wanted = frame.targets(np.eye(frame.size) if gradients is None else gradients)
    root, regular = covariance_root(frame, factors, w[None], None)
    known = np.full(wanted.shape[-1], regular[0, 0] and frame.null is None)
    if not known.all():
        units = wanted / np.abs(wanted).max(-2, keepdims=True)
        for column in range(len(known)):
            partial, estimable = covariance_root(frame, factors, w[None], units[..., [column]])
            known[column] = estimable[0, 0]
            root = partial if known[column] else root
    images = wanted[0, 0].T @ root[0, 0]
    matrix = np.where(known[:, None] & known, images @ images.T, np.nan)
    matrix[~known, ~known] = np.inf
    return matrix
