"""The set Θ of parameter values, as the search for worst cases sees it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from optdesign.arrays import Array
from optdesign.criteria.base import Aim
from optdesign.errors import InputError
from optdesign.information.scene import Scene
from optdesign.information.setting import Setting
from optdesign.region.atlas import Atlas
from optdesign.region.mesh import plain_mesh
from optdesign.region.space import Space

_BLOCK = 2048


def atlas_of(domain: Space, budget: int) -> Atlas:
    """An atlas of Θ. Zero is a node wherever it is inside, since models often degenerate there."""
    meshes = []
    for low, high in zip(domain.low[domain.axes], domain.high[domain.axes], strict=True):
        mesh = plain_mesh(low, high, 257 if budget > 1000 else 129 if budget > 500 else 65)
        if low < 0 < high:
            mesh[np.argmin(np.abs(mesh[1:-1])) + 1] = 0
        meshes.append(mesh)
    return Atlas(domain, meshes, budget)


def scenes_at(setting: Setting, aim: Aim, theta: Array) -> Iterator[Scene]:
    """The scenes of `theta (s, p)`, a block at a time."""
    step = int(np.clip(200_000 // theta.shape[1] ** 2, 16, _BLOCK))
    return (Scene(setting, aim, theta[None, i : i + step]) for i in range(0, len(theta), step))


def levels_in(scenes: Iterable[Scene], x: Array, w: Array) -> Array:
    """The level of one design at each θ of the scenes."""
    return np.concatenate([scene.levels(x[None], w[None])[0] for scene in scenes])


def check_zeros(setting: Setting, aim: Aim, domain: Space) -> None:
    """Meet a degenerate θ now, so that the error can name it exactly."""
    axes = [axis for axis in domain.axes if domain.low[axis] < 0 < domain.high[axis]]
    theta = np.tile((domain.low + domain.high) / 2, (len(axes), 1))
    theta[np.arange(len(axes)), axes] = 0
    if axes:
        Scene(setting, aim, theta[None])


def check_regular(setting: Setting, aim: Aim, atlas: Atlas, theta: Array) -> None:
    """Refuse a worst case that has climbed to where the model degenerates for every design."""
    steps = 1e-4 * np.eye(len(theta))[atlas.space.axes]
    around = atlas.place((atlas.unit(theta) + np.vstack([steps, -steps])).clip(0, 1))
    scene = Scene(setting, aim, np.vstack([theta, around])[None])
    x = scene.frame.reference
    levels = scene.target.quick_level(
        scene.covariance_root(scene.frame.factors(x), np.ones((1, len(x))))[0]
    )
    if (levels[0, 0] - levels[0, 1:].min()) * (aim.degree or 1) > 15:
        raise InputError(
            f"The parameters cannot be estimated{setting.at(theta)}: the loss of every design "
            "grows without limit there. Keep the box away from such values."
        )


def without_idle_axes(setting: Setting, aim: Aim, domain: Space) -> Space:
    """Hold at its centre each parameter that shifts the level of every design alike.

    Such a parameter, as a scale is for D, has no bearing on regret.
    """
    check_zeros(setting, aim, domain)
    rng, reference = np.random.default_rng(0), setting.reference
    x = np.broadcast_to(reference, (4, *reference.shape))
    w = rng.dirichlet(np.full(len(reference), 0.3), len(x))
    low, high, levels = domain.low.copy(), domain.high.copy(), list(domain.levels)
    for axis in domain.axes:
        theta = np.repeat(domain.project(setting.anchors[-3:])[:, None], 4, axis=1)
        theta[..., axis] = low[axis] + np.array([0, 0.31, 0.72, 1]) * (high[axis] - low[axis])
        found = Scene(setting, aim, theta.reshape(1, -1, len(low))).levels(x, w)
        if np.ptp((found[1:] - found[0]).reshape(-1, 4), axis=1).max() < 1e-11:
            low[axis] = high[axis] = (low[axis] + high[axis]) / 2
            levels[axis] = low[[axis]]
    return replace(domain, low=low, high=high, levels=tuple(levels))
