"""Nodes along one axis, placed where the model changes.

The model's gradient traces a curve as a factor moves. Half of the nodes are spread evenly along
the axis and half along that curve, so a feature a millionth of the range wide gets as many nodes
as a broad one. A peak of a sensitivity function cannot hide between them, and units do not matter.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from optdesign._util.arrays import Array

Features = Callable[[Array], Array]
"""Maps points (n, k) to vectors (scenarios, n, length); NaN where a point is not allowed."""

# Distances from an end, as shares of the range, at which a first look is taken.
_LADDER = np.concatenate([np.geomspace(1e-13, 1e-5, 9), np.geomspace(3e-5, 1e-2, 12)])
_EVEN = np.linspace(0, 1, 65)
_LONGEST_CHORD = 0.25  # a gap is split if the features move by more across it; see `_chords`
_SPLIT = np.arange(1, 8) / 8  # where a gap gets its new nodes
_MOST_NODES = 6000
_FAINTEST = 1e-12  # a direction of the features, relative to the strongest, that is followed
_CLEAR_OF_NOISE = 10  # it must also be so many times as strong as the noise
_LAST_DIGITS = 1e-13  # a gap between nodes, relative to them, that is not split again
_UNRESOLVED = 1e-11  # a change within so short a gap is a jump or a pole
_ASIDE, _POLE_GROWTH = 1e6, 10  # a pole is so many times as high as it is so many gaps away


class Pole(Exception):
    """The features grow without limit near `point`."""

    def __init__(self, point: Array, scenario: int) -> None:
        self.point, self.scenario = point, scenario


def plain_mesh(low: float, high: float, size: int = 257) -> Array:
    """Even nodes; where the range spans decades, half of them even on a log scale."""
    if low * high <= 0 or 0.1 <= low / high <= 10:
        return np.linspace(low, high, size)
    nodes = np.union1d(np.linspace(low, high, size), np.geomspace(low, high, size))
    share = (nodes - low) / (high - low) + np.log(nodes / low) / np.log(high / low)
    return _equalise(nodes, share, size)


def adapted_mesh(
    features: Features,
    lines: Array,
    axis: int,
    low: float,
    high: float,
    hints: Sequence[float],
    noise: float,
) -> Array:
    """Follow the features along `axis` through each of the points `lines (l, k)`.

    `noise` is their relative error, which is not followed.
    """

    def along(nodes: Array) -> Array:
        points = np.repeat(lines[None], len(nodes), axis=0)
        points[..., axis] = nodes[:, None]
        values = features(points.reshape(-1, lines.shape[1]))
        return values.reshape(len(values), len(nodes), len(lines), -1)

    nodes = _first_nodes(low, high, hints)
    values = along(nodes)
    for _ in range(16):
        chords = _chords(values, noise)
        widths = np.diff(nodes)
        rough = chords > _LONGEST_CHORD
        split = rough & (widths > _LAST_DIGITS * np.abs(nodes[1:]))
        if not split.any() or len(nodes) + len(_SPLIT) * split.sum() > _MOST_NODES:
            break
        added = (nodes[:-1][split, None] + widths[split, None] * _SPLIT).ravel()
        order = np.argsort(np.concatenate([nodes, added]), kind="stable")
        nodes = np.concatenate([nodes, added])[order]
        values = np.concatenate([values, along(added)], axis=1)[:, order]
    else:
        chords = _chords(values, noise)
    if (chords > _LONGEST_CHORD).any():
        _check_bounded(values, nodes, chords, lines, axis, along)
    # A jump has no width, so it gets few nodes.
    steps = np.minimum(chords, _LONGEST_CHORD)
    length = np.concatenate([[0], np.cumsum(steps)])
    share = length + max(length[-1], 1e-9) * (nodes - low) / (high - low)
    return _equalise(nodes, share, 2 * int(np.clip(24 * length[-1], 96, 2048)) + 1)


def _first_nodes(low: float, high: float, hints: Sequence[float]) -> Array:
    span = high - low
    parts: list[Any] = [low + span * _EVEN[:-1], [high], hints]
    parts += [low + span * _LADDER, high - span * _LADDER]
    parts.append(np.convolve(np.unique([low, *hints]), [0.5, 0.5], "same")[1:])
    if low < 0 < high:
        parts += [[0.0], span * _LADDER, -span * _LADDER]
    elif low * high > 0 and not 0.01 < low / high < 100:
        parts.append(np.geomspace(low, high, int(4 * abs(np.log10(high / low))) + 2))
    nodes = np.unique(np.concatenate(parts))
    return nodes[(nodes >= low) & (nodes <= high)]


def _chords(values: Array, noise: float) -> Array:
    """Distances between neighbouring nodes, in a basis in which no direction dominates."""
    scenarios, nodes, lines, length = values.shape
    allowed = np.isfinite(values.sum(-1))
    rows = np.where(allowed[..., None], values, 0).reshape(scenarios, -1, length)
    rows = rows / np.maximum(np.abs(rows).max(1, keepdims=True), 1e-300)
    basis, spectrum, _ = np.linalg.svd(rows, full_matrices=False)
    followed = spectrum > max(_FAINTEST, _CLEAR_OF_NOISE * noise) * spectrum[:, :1]
    basis = basis * followed[:, None, :]
    longest = np.einsum("snl,snl->sn", basis, basis).max(1)[:, None, None]
    moves = np.diff(basis.reshape(scenarios, nodes, lines, -1), axis=1)
    squares = np.einsum("snlf,snlf->snl", moves, moves) / np.maximum(longest, 1e-300)
    return np.sqrt((squares * (allowed[:, 1:] & allowed[:, :-1])).max((0, 2)))


def _check_bounded(
    values: Array,
    nodes: Array,
    chords: Array,
    lines: Array,
    axis: int,
    along: Callable[[Array], Array],
) -> None:
    """Where refinement cannot resolve a change, tell a pole from a jump."""
    at = int(np.argmax(chords))
    width = nodes[at + 1] - nodes[at]
    if width > _UNRESOLVED * max(abs(nodes[at]), 1e-3 * (nodes[-1] - nodes[0])):
        return
    near = np.nan_to_num(np.abs(values[:, at : at + 2])).max(1)
    aside = (nodes[at] + np.array([-_ASIDE, _ASIDE]) * width).clip(nodes[0], nodes[-1])
    away = np.nan_to_num(np.abs(along(aside))).max(1)
    growth = np.where(away > 0, near / np.maximum(away, 1e-300), 0).max(-1)
    if growth.max() > _POLE_GROWTH:
        scenario, line = np.unravel_index(np.argmax(growth), growth.shape)
        point = lines[line].copy()
        point[axis] = nodes[at]
        raise Pole(point, int(scenario))


def _equalise(nodes: Array, share: Array, size: int) -> Array:
    """Place `size` nodes at equal steps of `share`, which rises along the given `nodes`."""
    mesh = np.interp(np.linspace(share[0], share[-1], size), share, nodes)
    mesh[0], mesh[-1] = nodes[0], nodes[-1]
    return np.unique(mesh)


def part_of(mesh: Array, first: float, last: float) -> Array:
    """As many nodes between `first` and `last` as the whole mesh has, and spaced like it."""
    numbers = np.arange(len(mesh))
    start, stop = np.interp([first, last], mesh, numbers)
    places = np.linspace(start, stop, len(mesh))
    return np.unique([first, *np.interp(places[1:-1], numbers, mesh).clip(first, last), last])
