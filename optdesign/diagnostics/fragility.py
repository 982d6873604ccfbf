"""Singular designs that estimate their target only if the guess is exactly right."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.combinations import Feature
from optdesign.design import Design
from optdesign.errors import InputError
from optdesign.information.covariance import covariance
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.solve.compiled import CompiledProblem

_STEP = 0.02  # of each parameter, by which the guess is missed


def works_only_at_guess(compiled: CompiledProblem, design: Design) -> bool:
    """Whether a singular design has a loss at the central values, and none just beside them."""
    if compiled.features & {Feature.SEVERAL_MODELS, Feature.T}:
        return False
    x, w, runs = compiled.encode(design, inside=False)
    on_region = compiled.on_region.adding(runs or 1)
    guess = on_region.anchors[0]
    # Unequal irrational steps leave any curve along which the target stays estimable.
    steps = _STEP * np.sin(1 + np.arange(len(guess))) * np.where(guess == 0, 1, guess)

    def has_loss(theta: Array) -> bool:
        losses = ScenarioLosses(on_region, compiled.models.criterion, theta[None, None])
        return bool(np.isfinite(losses.log_losses(x[None], w[None])).all())

    with numerics():
        if np.isfinite(covariance(on_region, x, w, guess).diagonal()).all() or not has_loss(guess):
            return False
        for theta in (guess + steps, guess - steps):
            with suppress(InputError):
                return not has_loss(theta)
    return False
