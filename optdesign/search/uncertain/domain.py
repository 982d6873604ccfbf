"""The set Θ of parameter values, as the search for worst cases sees it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from optdesign._util.arrays import Array, golden_steps
from optdesign.criteria.base import PreparedCriterion
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.region.grid import Grid
from optdesign.region.mesh import plain_mesh
from optdesign.region.space import Space

_BLOCK = 2048
_BESIDE = 1e-4  # where a worst case is compared, in unit coordinates
_POLE = 15  # a rise of the loss over that distance which only a pole explains
_PROBES = {False: 24, True: 7}  # values of a parameter that may be idle, by whether they are dear
_NO_EFFECT = 1e-11  # on the differences between the log losses of designs


def grid_of(domain: Space, budget: int) -> Grid:
    """A grid of Θ. Zero is a node wherever it is inside, since models often degenerate there."""
    meshes = []
    for low, high in zip(domain.low[domain.axes], domain.high[domain.axes], strict=True):
        mesh = plain_mesh(low, high, 257 if budget > 1000 else 129 if budget > 500 else 65)
        if low < 0 < high:
            mesh[np.argmin(np.abs(mesh[1:-1])) + 1] = 0
        meshes.append(mesh)
    return Grid(domain, meshes, budget)


def lattice_of(domain: Space, count: int) -> Grid:
    """A grid of Θ with `count` even nodes on each axis, and zero too."""
    ends = zip(domain.low[domain.axes], domain.high[domain.axes], strict=True)
    meshes = [np.union1d(np.linspace(a, b, count), np.clip(0, a, b)) for a, b in ends]
    return Grid(domain, meshes, (count + 2) ** len(meshes))


def losses_at(
    on_region: ModelOnRegion, criterion: PreparedCriterion, theta: Array
) -> Iterator[ScenarioLosses]:
    """The losses under `theta (s, p)`, a block at a time."""
    step = int(np.clip(200_000 // theta.shape[1] ** 2, 16, _BLOCK))
    for first in range(0, len(theta), step):
        yield ScenarioLosses(on_region, criterion, theta[None, first : first + step])


def log_losses_in(blocks: Iterable[ScenarioLosses], x: Array, w: Array) -> Array:
    """The log loss of one design at each θ of the blocks."""
    return np.concatenate([losses.log_losses(x[None], w[None])[0] for losses in blocks])


def check_zeros(on_region: ModelOnRegion, criterion: PreparedCriterion, domain: Space) -> None:
    """Meet a degenerate θ now, so that the error can name it exactly."""
    axes = [axis for axis in domain.axes if domain.low[axis] < 0 < domain.high[axis]]
    theta = np.tile((domain.low + domain.high) / 2, (len(axes), 1))
    theta[np.arange(len(axes)), axes] = 0
    if axes:
        ScenarioLosses(on_region, criterion, theta[None])


def check_regular(
    on_region: ModelOnRegion, criterion: PreparedCriterion, grid: Grid, theta: Array
) -> None:
    """Refuse a worst case that has climbed to where the model degenerates for every design."""
    steps = _BESIDE * np.eye(len(theta))[grid.space.axes]
    around = grid.place((grid.unit(theta) + np.vstack([steps, -steps])).clip(0, 1))
    losses = ScenarioLosses(on_region, criterion, np.vstack([theta, around])[None])
    x = losses.whitened.reference
    root = losses.covariance_root(losses.whitened.factors(x), np.ones((1, len(x))))[0]
    values = losses.function.quick_log_loss(root)
    if (values[0, 0] - values[0, 1:].min()) * (criterion.degree or 1) > _POLE:
        raise InputError(
            f"The parameters cannot be estimated{on_region.at(theta)}: the loss of every design "
            "grows without limit there. Keep the box away from such values."
        )


def without_idle_axes(
    on_region: ModelOnRegion, criterion: PreparedCriterion, domain: Space
) -> Space:
    """Hold at its centre each parameter that shifts the log loss of every design alike.

    Such a parameter, as a scale is for D, has no bearing on regret.
    """
    check_zeros(on_region, criterion, domain)
    rng, reference = np.random.default_rng(0), on_region.reference
    x = np.broadcast_to(reference, (4, *reference.shape))
    w = rng.dirichlet(np.full(len(reference), 0.3), len(x))
    low, high, levels = domain.low.copy(), domain.high.copy(), list(domain.levels)
    shares = np.r_[golden_steps(_PROBES[on_region.kernel.costly]), 1]
    for axis in domain.axes:
        theta = np.repeat(domain.project(on_region.anchors[-3:])[:, None], len(shares), axis=1)
        theta[..., axis] = low[axis] + shares * (high[axis] - low[axis])
        losses = ScenarioLosses(on_region, criterion, theta.reshape(1, -1, len(low)))
        found = [losses.log_losses(x, w)]
        if losses.function.nonsmooth:  # one term of a maximum may hide the others in every probe
            root = losses.covariance_root(losses.whitened.factors(x), w)[0]
            found.append(losses.function.expand(root, 1.0).value)
        differences = np.array([each[1:] - each[0] for each in found]).reshape(-1, len(shares))
        if np.ptp(differences, axis=1).max() < _NO_EFFECT:
            low[axis] = high[axis] = (low[axis] + high[axis]) / 2
            levels[axis] = low[[axis]]
    return replace(domain, low=low, high=high, levels=tuple(levels))
