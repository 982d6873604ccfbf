"""Polynomials on boxes in Bernstein's form, whose coefficients enclose their range.

The coefficients at the corners are values, and the others approach values as the square of the
width (Garloff, Lecture Notes in Computer Science 212, 37-56, 1986). Those of a first box come from
values on a grid, and those of its parts from de Casteljau's algorithm.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache

import numpy as np

from optdesign._util.arrays import Array, Index
from optdesign.intervals.interval import TINY, UNIT, Interval
from optdesign.intervals.taylor import UP

HIGHEST_DEGREE = 12
"""In one variable. Rounding errors double with each degree."""

_NODE_STEP = 2.0**-10  # nodes are multiples of this, which keeps their fractions short


def nodes(degree: int) -> Array:
    """Where on the unit interval a polynomial is read: close to Chebyshev's extrema."""
    places = np.sin(np.linspace(0, np.pi / 2, degree + 1)) ** 2
    return np.round(places / _NODE_STEP) * _NODE_STEP


@cache
def _from_values(degree: int) -> Array:
    """The Bernstein coefficients of Lagrange's polynomials, as columns, worked out in fractions."""
    places, columns = list(map(Fraction, nodes(degree))), []
    for place in places:
        scaled = [Fraction(1)]  # times the binomial coefficients
        for other in places:
            if other != place:
                start, end = -other / (place - other), (1 - other) / (place - other)
                pairs = zip([*scaled, Fraction(0)], [Fraction(0), *scaled], strict=True)
                scaled = [a * start + b * end for a, b in pairs]
        columns.append([float(value / math.comb(degree, i)) for i, value in enumerate(scaled)])
    return np.array(columns).T


def to_parts(degrees: Sequence[int], parts: Interval) -> list[Array]:
    """For each axis, the matrices that give the coefficients on parts (n, k) of the unit cube."""
    matrices = {}
    for degree in set(degrees):
        rows = np.zeros((*parts.low.shape, degree + 1, degree + 2))
        rows[..., 1] = 1
        for step in range(degree):
            at_high = np.arange(degree + 1)[:, None] > step
            share = np.where(at_high, parts.high[..., None, None], parts.low[..., None, None])
            rows[..., 1:] = rows[..., 1:] * (1 - share) + rows[..., :-1] * share
        matrices[degree] = rows[..., 1:]
    return [np.ascontiguousarray(matrices[degree][:, axis]) for axis, degree in enumerate(degrees)]


def _transformed(tensors: Array, matrices: Sequence[Array]) -> Array:
    """Apply a matrix along each axis of flat tensors (n, size); each turn moves an axis last."""
    for matrix in matrices:
        tensors = tensors.reshape(len(tensors), matrix.shape[-1], -1).swapaxes(1, 2)
        tensors = tensors @ matrix.swapaxes(-1, -2)
    return tensors.reshape(len(tensors), -1)


class Bernstein:
    """Polynomials of some `degrees` on the unit cube, from `values` (roots, size) at the nodes."""

    def __init__(self, values: Interval, degrees: Sequence[int]) -> None:
        middle, radius = values.ball()
        matrices = [_from_values(degree) for degree in degrees]
        self._coefficients = _transformed(middle, matrices)
        steps = sum(degree + 2 for degree in degrees)
        errors = _transformed(radius + steps * UNIT * np.abs(middle), [np.abs(m) for m in matrices])
        sizes = np.abs(self._coefficients).max(1)
        self._error = (errors.max(1) + 5 * steps * UNIT * sizes) * UP + TINY

    def on(self, roots: Index, parts: Sequence[Array]) -> tuple[Array, Array]:
        """The coefficients (n, size) on some `to_parts`, and a bound (n, 1) on their error."""
        return _transformed(self._coefficients[roots], parts), self._error[roots, None]
