"""Which factors of a region go along the axes of a plot, and which make its panels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Mask, product
from optdesign.report.plots import canvas
from optdesign.report.plots.maps import is_mixture
from optdesign.report.plots.sensitivity_grid import SensitivityGrid

MOST_PANELS = 12
_FEW_LEVELS = 6


class Slices(NamedTuple):
    """The combinations of the levels of some factors."""

    levels: list[Array]
    members: list[Mask]
    """For each combination, the design's points that have it."""
    captions: list[str]

    @staticmethod
    def of(surface: SensitivityGrid, split: list[int]) -> Slices:
        """Those of the factors in `split`."""
        space, levels = surface.space, [surface.nodes(axis, 0) for axis in split]
        settings = product(levels) if split else np.empty((1, 0))
        slack = 1e-5 * (space.high - space.low)[split]
        members = np.all(np.abs(surface.support[:, split] - settings[:, None]) <= slack, axis=-1)
        return Slices(levels, list(members), [_caption(surface, split, row) for row in settings])


def arrange(surface: SensitivityGrid) -> tuple[list[int], list[int]]:
    """The factors along the axes and those that make panels; neither, for profiles."""
    space, varying = surface.space, surface.varying
    if len(varying) == 1:
        return varying, []
    sizes = {a: math.inf if (v := surface.levels[a]) is None else len(v) for a in varying}
    texts = [axis for axis in varying if space.names[axis] in space.labels]
    few = [axis for axis in varying if axis in texts or sizes[axis] <= _FEW_LEVELS]
    for split in (few, texts, texts[1:]):
        drawn = [axis for axis in varying if axis not in split]
        fits = is_mixture(surface, drawn) or (len(drawn) in (1, 2) and not space.has_faces)
        if fits and math.prod(sizes[axis] for axis in split) <= MOST_PANELS:
            return drawn, split
    return [], []


def _caption(surface: SensitivityGrid, split: list[int], values: Array) -> str:
    parts = []
    for axis, value in zip(split, values, strict=True):
        name = surface.space.names[axis]
        labels = surface.space.labels.get(name)
        level = labels[int(value)] if labels else f"{value:.6g}"
        parts.append(f"{canvas.plain(name, 16)} = {canvas.plain(level, 20)}")
    return (", " if sum(map(len, parts)) < 30 else "\n").join(parts)
