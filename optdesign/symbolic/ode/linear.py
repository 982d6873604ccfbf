"""Linear equations with constant coefficients, solved by the matrix exponential.

States and sensitivities together obey z′ = Bz, where a last unknown that is always 1 carries any
input. The exponentials of a short panel come from Taylor's series, and those of longer ones from
squaring (Moler and Van Loan, SIAM Review 45, 3-49, 2003). Panels widen as the fast modes die out.
"""

from __future__ import annotations

import numpy as np
from scipy.special import factorial

from optdesign._util import clock
from optdesign._util.arrays import Array
from optdesign.symbolic.ode.panels import NODES, TO_SERIES, Panels
from optdesign.symbolic.ode.sensitivity import System

_HUGE = 2.0**300  # a multiple of an unknown, beside which the input is lost in rounding
_FIRST_PANEL = 1.0  # its width times the norm of the states' matrix
_TERMS = np.arange(21)  # at a norm of 1, the first that is left out is 1 / 21!, or 2e-20
_TAYLOR = ((1 + NODES[:, None]) / 2) ** _TERMS / factorial(_TERMS)
_BLOCK = 8  # panels, after which their width may double
_HIGH_ORDER, _SMOOTH = 8, 1e-10  # it doubles if the coefficients from this order on are this small
_MOST_PANELS = 2000
# A rate times the length of a span; the count of its first panels must be a float.
_STIFFEST = 1e150
_CLEAR = 1e-11  # of a sensitivity's natural size
_NEGLIGIBLE = 1e-3  # of that size too: a smaller sensitivity need not be smooth in relative terms
_UNDERFLOW = 1e-280  # nor need any unknown that is smaller than this


@np.errstate(all="ignore")
def solve_linear(
    system: System, settings: Array, start: float, end: float, initial: Array
) -> Panels | None:
    """As `Batch.solve`; None if the solution overflows, or swings too fast for the panels."""
    matrix, count = _matrix(system, settings, (start + end) / 2), len(system.states)
    norm = np.abs(matrix[:, :count, :count]).sum(1).max() * (end - start)
    if not (np.isfinite(matrix.sum() + initial.sum()) and norm < _STIFFEST):
        return None
    total = 2 ** int(np.ceil(np.log2(max(norm / _FIRST_PANEL, 1))))
    growth = _Exponentials(matrix * ((end - start) / total))
    z = np.c_[initial, np.ones(len(initial))][..., None]
    edges, width, values = [0], 1, []
    while edges[-1] < total:
        clock.check()
        lefts, step, nodes = [], growth.value[-1], growth.value
        for _ in range(min(_BLOCK + edges[-1] // width % 2, (total - edges[-1]) // width)):
            lefts.append(z)
            z = step @ z
            edges.append(edges[-1] + width)
        values.append(nodes[:, :, system.observed] @ np.concatenate(lefts, axis=-1))
        if len(edges) > _MOST_PANELS or not np.isfinite(z.sum()):
            return None
        last = np.tensordot(TO_SERIES, values[-1][..., -1], 1)
        if _is_smooth(system, settings, last):
            growth.square()
            width *= 2
    found = np.concatenate(values, axis=-1).transpose(3, 0, 1, 2)
    times = start + (end - start) * np.array([edge / total for edge in edges])
    times[-1] = end
    clear = _CLEAR * _natural(system, settings, np.abs(found).max((0, 1)))
    return Panels.through(times, found, z[:, :-1, 0], clear) if (np.diff(times) > 0).all() else None


def _matrix(system: System, settings: Array, time: float) -> Array:
    size = len(system.unknowns)
    probes = _HUGE * np.eye(size, size + 1)
    rates = np.zeros((size + 1, len(settings), size + 1))
    system.rates.run(probes, [*settings.T[..., None], np.float64(time)], rates)
    rates[..., :-1] = (rates[..., :-1] - rates[..., -1:]) / _HUGE
    return rates.swapaxes(0, 1)


class _Exponentials:
    """The matrices (nodes, settings, m, m) that lead from a panel's left edge to its nodes.

    The diagonal is also kept less 1, so that squaring spoils neither slow modes nor dead ones.
    """

    def __init__(self, matrix: Array) -> None:
        powers = [matrix]
        for _ in _TERMS[2:]:
            powers.append(powers[-1] @ matrix)
        self.value = np.tensordot(_TAYLOR[:, 1:], np.array(powers), 1)
        self._excess = self._diagonal.copy()
        self._diagonal[...] += 1

    @property
    def _diagonal(self) -> Array:
        return np.einsum("...ii->...i", self.value)

    def square(self) -> None:
        off = self.value * (1 - np.eye(self.value.shape[-1]))
        self._excess = self._excess * (2 + self._excess) + np.einsum("...ij,...ji->...i", off, off)
        self.value = self.value @ self.value
        np.copyto(self._diagonal, 1 + self._excess, where=np.abs(self._excess) < 0.5)


def _natural(system: System, settings: Array, sizes: Array) -> Array:
    """`System.natural` for the observed unknowns alone."""
    whole = np.zeros((len(sizes), len(system.unknowns)))
    whole[:, system.observed] = sizes
    return system.natural(whole, settings)[:, system.observed]


def _is_smooth(system: System, settings: Array, series: Array) -> bool:
    """Whether the series (orders, settings, observed) would do for a panel twice as wide."""
    sizes = np.abs(series).max(0)
    sizes = sizes + _NEGLIGIBLE * _natural(system, settings, sizes) + _UNDERFLOW
    return bool((np.abs(series[_HIGH_ORDER:]).max(0) <= _SMOOTH * sizes).all())
