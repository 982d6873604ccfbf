"""The smooth functions that constraints limit, compiled: values, slopes and rounding errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from optdesign._util.arrays import Array, Index, or_zero
from optdesign.intervals.formulas import Formulas
from optdesign.region.constraints.reading import NEAR_ZERO
from optdesign.region.constraints.splitting import is_linear
from optdesign.region.stencil import Stencil
from optdesign.symbolic.compile.calculus import derivative, symbols_in
from optdesign.symbolic.compile.primitives import Magnitude
from optdesign.symbolic.compile.program import Program
from optdesign.symbolic.definition import symbols

_STEP = 1e-5  # of the local length of an axis, for differences


class Forms:
    """The continuous factors, followed by `expressions` in all the factors."""

    def __init__(
        self,
        expressions: Sequence[sp.Expr],
        names: Sequence[str],
        axes: Index,
        low: Array,
        high: Array,
    ) -> None:
        factors = symbols(names)
        moving = [factors[axis] for axis in axes]
        self._axes, self._low, self._high, self._count = axes, low, high, len(expressions)
        self._span, self._identity = (high - low)[axes], np.eye(len(axes))
        every = [True] * len(axes)
        self.linear = np.array(every + [is_linear(form, moving) for form in expressions])
        """Which are linear at each setting of the levels."""
        self.movable = np.array(every + [not symbols_in(f).isdisjoint(moving) for f in expressions])
        """Which hold a continuous factor."""
        sizes = [sp.Add(*map(Magnitude, sp.Add.make_args(form))) for form in expressions]
        slopes = [derivative(form, axis) for form in expressions for axis in moving]
        self._values = Program(expressions, factors, [])
        self._expansion = Program([*expressions, *sizes, *slopes], factors, [])

    @property
    def formulas(self) -> Formulas:
        """The forms beyond the factors, for enclosures."""
        return self._values.formulas

    def values(self, x: Array) -> Array:
        """The values (..., forms) at `x (..., k)`; NaN where a form is undefined."""
        return np.concatenate([x[..., self._axes], _run(self._values, self._count, x)], axis=-1)

    @np.errstate(all="ignore")
    def expand(self, x: Array) -> tuple[Array, Array, Array]:
        """At `x (n, k)`: the values, the sizes that rounding errors follow, and the slopes.

        A factor has the size 0, since it is put on its limit exactly.
        """
        count, axes, size, here = self._count, self._axes, len(self._axes), x[:, self._axes]
        table = _run(self._expansion, count * (2 + len(axes)), x)
        slopes = table[:, 2 * count :].reshape(len(x), count, len(axes))
        if not np.isfinite(slopes).all():
            slopes = self._by_differences(x, slopes)
        reach = np.abs(here) + NEAR_ZERO * self._span
        sizes = table[:, count : 2 * count] + (np.abs(slopes) @ reach[..., None])[..., 0]
        found = np.zeros((len(x), size + count, 2 + size))
        found[:, :size, 0], found[:, :size, 2:] = here, self._identity
        found[:, size:, 0], found[:, size:, 2:] = table[:, :count], slopes
        found[:, size:, 1] = or_zero(sizes)
        return found[..., 0], found[..., 1], found[..., 2:]

    def _by_differences(self, x: Array, slopes: Array) -> Array:
        """Replace infinite slopes, as of a root at 0, by differences; and undefined ones by 0."""
        if (steep := np.isinf(slopes).any((1, 2))).any():
            axes, span = self._axes, np.tile(self._span, (steep.sum(), 1))
            stencil = Stencil(x[steep], axes, self._low, self._high, span, _STEP, cross=False)
            found = stencil.slope(np.moveaxis(self.values(stencil.points), -1, 0)) / span
            slopes[steep] = found[len(axes) :].swapaxes(0, 1)
        return or_zero(slopes)

    def hessians(self, x: Array, scale: Array) -> Array:
        """The second derivatives (forms, n, axes, axes), per unit of `scale`."""
        stencil = Stencil(x, self._axes, self._low, self._high, scale, _STEP)
        bends = stencil.bend(np.moveaxis(self.values(stencil.points), -1, 0))
        return bends * ~self.linear[:, None, None, None]


@np.errstate(all="ignore")
def _run(program: Program, outputs: int, x: Array) -> Array:
    out = np.empty((outputs, *x.shape[:-1]))
    program.run(x.transpose(-1, *range(x.ndim - 1)), (), out)
    return out.transpose(*range(1, x.ndim), 0)
