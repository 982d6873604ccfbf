"""The covariance of the estimates that a design gives, singular designs included."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel
from optdesign.objective.scenario_losses import covariance_root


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
