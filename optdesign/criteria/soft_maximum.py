"""A smooth stand-in for a maximum (Nesterov, Mathematical Programming 103, 127-152, 2005)."""

from __future__ import annotations

import numpy as np

from optdesign._util.arrays import Array


def soft_maximum(values: Array, temperature: float) -> tuple[Array, Array]:
    """Return τ log Σ exp(values/τ) along the last axis, and its gradient."""
    top = values.max(-1, keepdims=True)
    terms = np.exp(np.maximum((values - top) / temperature, -200))
    total = terms.sum(-1, keepdims=True)
    return (top + temperature * np.log(total))[..., 0], terms / total
