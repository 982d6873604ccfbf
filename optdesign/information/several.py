"""Several models on one region, as one.

A scenario is that of one of the models, padded with zeros, and ends with that model's number. So a
dual of several models is a dual like any other.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.notes import Note
from optdesign.region.grid import Grid
from optdesign.symbolic import Kernel, Model


class SeveralKernel(Kernel):
    """The information of each scenario's own model."""

    def __init__(self, members: Sequence[ModelOnRegion]) -> None:
        self.members = list(members)
        kernels = [member.kernel for member in members]
        self.width = 1 + max(member.anchors.shape[1] for member in members)
        self.rows = max(member.rows for member in members)
        self.factors, self.parameters = kernels[0].factors, ("",) * self.width
        roughest = max(kernels, key=lambda kernel: kernel.noise)
        self.noise, self.source_of_noise = roughest.noise, roughest.source_of_noise
        self.smooth_error = roughest.smooth_error
        self.costly = any(kernel.costly for kernel in kernels)
        self.landmarks = tuple({mark: None for kernel in kernels for mark in kernel.landmarks})

    def lifted(self, place: int, theta: Array) -> Array:
        """The scenarios (..., p) of one model, as ours."""
        found = np.zeros((*theta.shape[:-1], self.width))
        found[..., : theta.shape[-1]], found[..., -1] = theta, place
        return found

    def own(self, theta: Array) -> tuple[ModelOnRegion, Array]:
        """The model of one scenario, and its parameter values."""
        member = self.members[int(theta[-1])]
        return member, theta[: member.anchors.shape[1]]

    def information(self, x: Array, theta: Array) -> Array:
        found = np.zeros((len(theta), x.shape[-2], self.rows, self.width))
        for member, rows, at in self._each(x, theta):
            values = np.asarray(member.evaluate(*at), dtype=float)
            found[rows, :, : values.shape[2], : values.shape[3]] = values
        return found

    def loadings(self, x: Array, theta: Array) -> Array:
        each = [(rows, member.kernel.loadings(*at)) for member, rows, at in self._each(x, theta)]
        found = np.zeros((len(theta), len(x), self.rows, max(v.shape[3] for _, v in each)))
        for rows, values in each:
            found[rows, :, : values.shape[2], : values.shape[3]] = values
        return found

    def shape_of_mean(self, x: Array, theta: Array) -> Array:
        found = np.zeros((len(theta), x.shape[-2], 1))
        for member, rows, at in self._each(x, theta):
            found[rows] = member.kernel.shape_of_mean(*at)[..., :1].sum(-1, keepdims=True)
        return found

    def switches(self, x: Array, theta: Array) -> Array | None:
        found = [member.kernel.switches(*at) for member, _, at in self._each(x, theta)]
        some = [each.swapaxes(0, 1).reshape(len(x), -1) for each in found if each is not None]
        return np.hstack(some)[None] if some else None

    def noise_at(self, x: Array, theta: Array) -> float:
        return max(self.noise, *(m.kernel.noise_at(*at) for m, _, at in self._each(x, theta)))

    def notes(self) -> list[Note]:
        return list({note: None for member in self.members for note in member.kernel.notes()})

    def _each(
        self, x: Array, theta: Array
    ) -> Iterator[tuple[ModelOnRegion, Mask, tuple[Array, Array]]]:
        for place, member in enumerate(self.members):
            if (rows := theta[:, -1] == place).any():
                own = theta[rows, : member.anchors.shape[1]]
                yield member, rows, (x if x.ndim == 2 else x[rows], own)


class ModelsOnRegion(ModelOnRegion):
    """The `members` have the same region, in the same coordinates, and the same existing runs."""

    kernel: SeveralKernel

    def __init__(self, model: Model, members: Mapping[str, ModelOnRegion]) -> None:
        kernel, self.names = SeveralKernel(list(members.values())), list(members)
        first, anchors = kernel.members[0], [member.anchors for member in kernel.members]
        lifted = np.vstack([kernel.lifted(*pair) for pair in enumerate(anchors)])
        prior = next((m.prior for m in kernel.members if m.prior is not None), None)
        super().__init__(
            model, first.space, first.levels, lifted, first.existing, len(lifted), prior, kernel
        )

    def _examine(self) -> None:
        members = self.kernel.members
        self.earlier = members[0].earlier
        self._budget = min(self._budget, *(member.grid.budget for member in members))
        self.grid = members[0].grid
        if len(self.space.axes):
            self.grid = self.adapted_grid(self.space, self.anchors)
        self.start, self.reference = self.landmarks(self.grid, self.anchors)
        self.rows, self.deficient = self.kernel.rows, False
        self.condition = max(member.condition for member in members)
        self.jitter = max(member.jitter for member in members)

    def with_members(self, members: Mapping[int, ModelOnRegion]) -> ModelsOnRegion:
        """A copy in which some of the models are those of one search."""
        other = copy.copy(self)
        chosen = [members.get(place, own) for place, own in enumerate(self.kernel.members)]
        other.kernel = other._examined = SeveralKernel(chosen)
        return other

    def landmarks(
        self, grid: Grid, theta: Array, of: Callable[..., Array] | None = None
    ) -> tuple[Array, Array]:
        members = self.kernel.members
        start = np.unique(np.vstack([member.start for member in members]), axis=0)
        return start, np.unique(np.vstack([start, members[0].reference]), axis=0)

    def centred_at(self, theta: Array) -> Mask:
        return np.array([m.centred_at(own[None])[0] for m, own in map(self.kernel.own, theta)])

    def named(self, theta: Array) -> dict[str, Any]:
        member, own = self.kernel.own(theta)
        name, inner = self.names[int(theta[-1])], member.named(own)
        return inner | {"(model)": f"{name}, {inner['(model)']}" if "(model)" in inner else name}

    def at(self, theta: Array) -> str:
        member, own = self.kernel.own(theta)
        return f" under {self.names[int(theta[-1])]}{member.at(own)}"

    def undefined(self, point: Array, theta: Array, why: str | None = None) -> NoReturn:
        member, own = self.kernel.own(theta)
        try:
            member.undefined(point, own, why)
        except InputError as error:
            raise InputError(f"{self.names[int(theta[-1])]}: {error}") from None
