"""Solutions of differential equations, kept as piecewise Chebyshev series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from optdesign._util.arrays import Array, Index

_DEGREE = 12
_ORDERS = np.arange(_DEGREE + 1)
NODES = -np.cos(np.pi * _ORDERS / _DEGREE)
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, _DEGREE))


@dataclass(frozen=True, eq=False)
class Panels:
    """The observed unknowns between two times, and all the unknowns at the later one."""

    edges: Array
    #: Shape (setting, panel, order, unknown); order 0 holds the value at the left edge.
    series: Array
    final: Array
    #: Shape (setting, unknown): the size from which a value stands clear of its error.
    clear: Array

    @staticmethod
    def through(edges: Array, values: Array, final: Array, clear: Array) -> Panels:
        """From the values (panel, node, setting, unknown) at the Chebyshev points."""
        series = np.tensordot(TO_SERIES * (-2 * (-1.0) ** _ORDERS)[:, None], values, (1, 1))
        series[0] = values[:, 0]
        return Panels(edges, np.ascontiguousarray(series.transpose(2, 1, 0, 3)), final, clear)

    def at(self, rows: Index, times: Array) -> Array:
        """Return the values for each setting in `rows` at the matching time."""
        return self.within(rows, self.edges[1:-1].searchsorted(times, side="right"), times)

    def within(self, rows: Index | int, panel: Index, times: Array) -> Array:
        """The same, where each time's panel is known."""
        left = self.edges[panel]
        share = (times - left) / (self.edges[panel + 1] - left)
        # T_k(u) − T_k(−1) = ∓2 sin²(kφ) with sin²φ = (1 + u)/2 is accurate at the left edge too.
        basis = np.sin(np.arcsin(np.sqrt(share))[:, None] * _ORDERS) ** 2
        basis[:, 0] = 1
        return np.matmul(basis[:, None], self.series[rows, panel])[:, 0]


Place = tuple[Panels, int]
"""A span of solutions that were integrated together, and a row of it."""


class Chain:
    """The consecutive spans of one solution, joined so that a time is found in one step."""

    def __init__(self, places: list[Place]) -> None:
        self.last, self.end = places[-1], places[-1][0].edges[-1]
        self._ends = np.array([span.edges[-1] for span, _ in places])
        self._last_panels = np.cumsum([len(span.edges) - 1 for span, _ in places]) - 1
        self._clear = np.array([span.clear[row] for span, row in places])
        edges = np.concatenate([*(span.edges[:-1] for span, _ in places), [self.end]])
        series = np.concatenate([span.series[row] for span, row in places])
        self._panels = Panels(edges, series[None], self.last[0].final, self._clear)

    def at(self, times: Array) -> tuple[Array, Array]:
        """The values, and their `Panels.clear`. A time at the end of a span belongs to it."""
        span = self._ends.searchsorted(times)
        panel = self._panels.edges[1:-1].searchsorted(times, side="right")
        panel = np.minimum(panel, self._last_panels[span])
        return self._panels.within(0, panel, times), self._clear[span]
