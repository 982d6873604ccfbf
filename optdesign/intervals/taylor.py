"""Taylor models: a polynomial, and a radius within which it follows a function on a box.

The method is that of Makino and Berz (International Journal of Pure and Applied Mathematics 4,
379-456, 2003). Each variable runs from −1 to 1 over the box. The error of a model of order n falls
as the width of the box to the power n + 1, where that of plain intervals falls as the width. Each
model also keeps the range that plain intervals give, and falls back on it where that is narrower.
Every operation adds a bound on its own rounding to the radius (Higham, Accuracy and Stability of
Numerical Algorithms, section 3.1).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np

from optdesign._util.arrays import Array
from optdesign.intervals.interval import EVERYTHING, TINY, UNIT, Interval
from optdesign.intervals.monomials import Monomials, applied

UP = 1 + 2.0**-32
"""Covers the rounding of a sum of up to a million positive numbers."""

HUGE = 1e100
"""Stands for infinity in the blame, which only steers the splitting."""

Bilinear: TypeAlias = Callable[[Array, Array], Array]
Sources: TypeAlias = Sequence[tuple["TaylorModel", Any]]


class TaylorModel:
    """An array of models, with the boxes along its last axis.

    Attributes
    ----------
    coefficients : (monomials, ...)
    radius : (...)
    range : Interval
    blame : (variables, ...) or None
        An estimate of the part of the radius that each variable causes, if there are several.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        basis: Monomials,
        coefficients: Array,
        radius: Array,
        range: Interval,
        blame: Array | None = None,
    ) -> None:
        self.basis, self.coefficients, self.radius = basis, coefficients, radius
        self.range, self.blame = range, blame

    @staticmethod
    def constant(basis: Monomials, value: Interval, causes: Sequence[Any] = ()) -> TaylorModel:
        """Any function with this range. Its width is blamed on what moves the `causes`."""
        middle, radius = value.ball()
        model = TaylorModel(basis, middle[None], radius, value)
        sources = [(cause, None) for cause in causes if isinstance(cause, TaylorModel)]
        return model._blamed(sources) if sources else model

    @staticmethod
    def variable(basis: Monomials, index: int, value: Interval) -> TaylorModel:
        """The coordinate that runs through `value` as the variable `index` does from −1 to 1."""
        coefficients = np.zeros((basis.counts[1], *value.low.shape))
        coefficients[0], coefficients[1 + index] = value.ball()
        return TaylorModel(basis, coefficients, np.zeros(value.low.shape), value)

    @staticmethod
    def of(
        basis: Monomials,
        coefficients: Array,
        radius: Array,
        known: Interval = EVERYTHING,
        sources: Sources = (),
    ) -> TaylorModel:
        """Finish an operation, whose result is `known` to lie in a range.

        `sources` are its operands, each with the blame that it hands down.
        """
        radius = radius * UP + TINY
        reach = (np.abs(coefficients[1:]).sum(0) + radius) * UP
        values = Interval.around(coefficients[0], reach).meet(known)
        if not (kept := 2 * radius <= (values.high - values.low) * (reach < np.inf)).all():
            middle, half = values.ball()
            coefficients = np.where(kept, coefficients, 0.0)
            coefficients[0] = np.where(kept, coefficients[0], middle)
            radius = np.where(kept, radius, half)
        return TaylorModel(basis, coefficients, radius, values)._blamed(sources)

    def _blamed(self, sources: Sources) -> TaylorModel:
        if self.basis.variables < 2 or not sources:
            return self
        radius = np.minimum(self.radius, HUGE)
        blame: Any = sum(handed for _, handed in sources if handed is not None)
        total = blame.sum(0) if np.ndim(blame) else 0.0
        shares = [_over(model.shares, self.radius.ndim) for model, _ in sources]
        own = sum(shares) * (np.maximum(radius - total, 0) / len(shares))
        self.blame = np.fmax(own + blame * np.fmin(radius / total, 1), 0)
        return self

    def handed(self, gain: Any, ndim: int) -> Array | None:
        """The blame that passes to a result of `ndim` axes whose error is `gain` times ours."""
        return None if self.blame is None else _over(self.blame, ndim) * np.fmin(gain, HUGE)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.radius.shape

    @property
    def centre(self) -> Array:
        """The polynomial at the centre of the box."""
        return self.coefficients[0]

    @cached_property
    def norms(self) -> Array:
        """(degrees, ...): the sum of the absolute coefficients of each degree."""
        count = len(self.coefficients)
        rows = self.basis.degrees[count - 1] + 1
        return applied(self.basis.by_degree[:rows, :count], np.abs(self.coefficients))

    @cached_property
    def norm(self) -> Array:
        """The most that the polynomial can reach."""
        return self.norms.sum(0)

    def variation(self, first: int = 1) -> Array:
        """(variables, ...): the blame, plus each one's part of the monomials from `first` on."""
        weights = self.basis.by_variable[:, first : len(self.coefficients)]
        total: Array = np.zeros((self.basis.variables, *self.shape))
        if weights.size:
            total = applied(weights, np.abs(self.coefficients[first:]))
        if self.basis.variables == 1:
            return total + np.minimum(self.radius, HUGE)
        return total if self.blame is None else total + self.blame

    @cached_property
    def shares(self) -> Array:
        """(variables, ...): how much of its variation each variable causes."""
        variation = self.variation()
        return variation / (variation.sum(0) + TINY)

    def map(self, rearrange: Callable[[Array], Array]) -> TaylorModel:
        """Move the entries about, by a function that leaves the first axis of an array alone."""
        radius, low, high = (
            rearrange(v[None])[0] for v in (self.radius, self.range.low, self.range.high)
        )
        coefficients = rearrange(self.coefficients)
        blame = None if self.blame is None else rearrange(self.blame)
        return TaylorModel(self.basis, coefficients, radius, Interval(low, high), blame)

    def __getitem__(self, index: Any) -> TaylorModel:
        index = (slice(None), *(index if isinstance(index, tuple) else (index,)))
        return self.map(lambda values: values[index])

    def embedded(self, basis: Monomials) -> TaylorModel:
        """The same in a basis whose last variables are ours."""
        count = min(len(self.coefficients), self.basis.counts[: basis.order + 1][-1])
        extra = basis.variables - self.basis.variables
        exponents = np.pad(self.basis.exponents[:count], ((0, 0), (extra, 0)))
        rows = (basis.exponents == exponents[:, None]).all(-1).argmax(1)
        coefficients = np.zeros((basis.counts[self.basis.degrees[count - 1]], *self.shape))
        coefficients[rows] = self.coefficients[:count]
        radius = (self.radius + np.abs(self.coefficients[count:]).sum(0)) * UP
        blame = np.zeros((basis.variables, *self.shape))
        blame[extra:] = np.minimum(radius, HUGE) / max(self.basis.variables, 1)
        return TaylorModel(
            basis, coefficients, radius, self.range, blame if len(blame) > 1 else None
        )

    def within(self, known: Interval) -> TaylorModel:
        """Use a range that is known by other means."""
        known, sources = self.range.meet(known), [(self, self.blame)]
        return TaylorModel.of(self.basis, self.coefficients, self.radius, known, sources)

    def __neg__(self) -> TaylorModel:
        return TaylorModel(self.basis, -self.coefficients, self.radius, -self.range, self.blame)

    def __add__(self, other: Any) -> TaylorModel:
        a, b = _aligned(self, other)
        a, b = (a, b) if len(a.coefficients) >= len(b.coefficients) else (b, a)
        radius = a.radius + b.radius + UNIT * (a.norm + b.norm)
        coefficients = np.empty((len(a.coefficients), *radius.shape))
        coefficients[...] = a.coefficients
        coefficients[: len(b.coefficients)] += b.coefficients
        sources = [(a, a.blame), (b, b.blame)]
        return TaylorModel.of(a.basis, coefficients, radius, a.range + b.range, sources)

    def __sub__(self, other: Any) -> TaylorModel:
        return self + -other

    def __rsub__(self, other: Any) -> TaylorModel:
        return -self + other

    def __mul__(self, other: Any) -> TaylorModel:
        a, b = _aligned(self, other)
        known = a.range.square() if other is self else a.range * b.range
        coefficients, radius = product(a, b)
        ndim = radius.ndim
        sources = [(a, a.handed(b.norm + b.radius, ndim)), (b, b.handed(a.norm + a.radius, ndim))]
        return TaylorModel.of(a.basis, coefficients, radius, known, sources)

    __radd__, __rmul__ = __add__, __mul__

    def sum(self, axis: int) -> TaylorModel:
        """Add along an axis."""
        radius = (self.radius + UNIT * self.shape[axis] * self.norm).sum(axis)
        coefficients = self.coefficients.sum(axis + 1)
        total = TaylorModel.of(self.basis, coefficients, radius, self.range.sum(axis))
        total.blame = None if self.blame is None else self.blame.sum(axis + 1)
        return total

    def compose(self, series: Callable[[Interval, int], list[Interval]]) -> TaylorModel:
        """Apply a function, given enclosures of its Taylor coefficients over any interval.

        The remainder is Lagrange's, around a point of the range.
        """
        order, span = self.basis.order if len(self.coefficients) > 1 else 0, self.range
        at = np.minimum(np.maximum(self.centre, span.low), span.high)
        terms = series(Interval(np.stack([at, span.low]), np.stack([at, span.high])), order + 1)
        if not order:
            return TaylorModel.constant(self.basis, terms[0][1], [self])
        shift = self.coefficients.copy()
        shift[0] -= at
        step = TaylorModel(self.basis, shift, self.radius + UNIT * np.abs(shift[0]), EVERYTHING)
        reach = np.maximum(span.high - at, at - span.low)
        coefficients = np.zeros((self.basis.counts[-1], *self.shape))
        coefficients[0], radius = terms[0][0].ball()
        rounding = (order + 2) * UNIT
        remainder = terms[-1][1].magnitude * reach ** (order + 1)
        radius = radius + rounding * np.abs(coefficients[0]) + remainder
        power = step
        for degree in range(1, order + 1):
            if degree > 1:
                polynomial, rest = product(power, step)
                power = TaylorModel(self.basis, polynomial, rest * UP + TINY, EVERYTHING)
            middle, error = terms[degree][0].ball()
            coefficients[: len(power.coefficients)] += middle * power.coefficients
            size = np.abs(middle)
            radius += (size + error) * power.radius + (error + rounding * size) * power.norm
        sources = [(self, self.handed(terms[1][0].magnitude, radius.ndim))]
        return TaylorModel.of(self.basis, coefficients, radius, terms[0][1], sources)


Enclosure: TypeAlias = Interval | TaylorModel


def product(
    a: TaylorModel, b: TaylorModel, times: Bilinear = np.multiply, terms: int = 1
) -> tuple[Array, Array]:
    """The coefficients and the radius of a product, in which `times` adds up so many `terms`."""
    basis = a.basis
    dropped: Any = 0.0
    if len(a.coefficients) == 1 or len(b.coefficients) == 1:
        coefficients = times(a.coefficients, b.coefficients)
    else:
        pairs = basis.product(len(a.coefficients), len(b.coefficients))
        coefficients = times(a.coefficients[pairs.left], b.coefficients[pairs.right])
        coefficients, terms = applied(pairs.gather, coefficients), terms + pairs.terms
        for degree in range(max(basis.order + 2 - len(b.norms), 1), len(a.norms)):
            dropped += times(a.norms[degree], b.norms[basis.order + 1 - degree :].sum(0))
    radius = times(a.norm, b.radius + (terms * UNIT) * b.norm) + times(a.radius, b.norm + b.radius)
    return coefficients, radius + dropped


def as_model(basis: Monomials, value: Any) -> TaylorModel:
    """A model of a number, an array, an interval or a model."""
    if isinstance(value, TaylorModel):
        return value
    return TaylorModel.constant(basis, value if isinstance(value, Interval) else Interval(value))


def choose(chosen: Any, yes: Enclosure, no: Enclosure) -> Any:
    """The one where `chosen`, and the other elsewhere."""
    if isinstance(yes, Interval) and isinstance(no, Interval):
        return yes.where(chosen, no)
    shape = np.broadcast_shapes(np.shape(chosen), yes.range.low.shape, no.range.low.shape)
    basis = next(each.basis for each in (yes, no) if isinstance(each, TaylorModel))
    return stack(basis, [yes, no], shape).map(lambda both: np.where(chosen, both[:, 0], both[:, 1]))


def stack(basis: Monomials, parts: Sequence[Any], shape: tuple[int, ...]) -> TaylorModel:
    """Broadcast enclosures to a shape, and join them along a new first axis."""
    models = [as_model(basis, part) for part in parts]
    return _assembled(basis, models, range(len(models)), (len(models), *shape))


def concatenated(models: Sequence[TaylorModel]) -> TaylorModel:
    """Join models along their first axis; the others are broadcast."""
    if len(models) == 1:
        return models[0]
    rest = np.broadcast_shapes(*(model.shape[1:] for model in models))
    ends = [0, *accumulate(model.shape[0] for model in models)]
    places = [slice(start, stop) for start, stop in pairwise(ends)]
    return _assembled(models[0].basis, models, places, (ends[-1], *rest))


def _assembled(
    basis: Monomials, models: Sequence[TaylorModel], places: Sequence[Any], shape: tuple[int, ...]
) -> TaylorModel:
    """An array of that shape, with each of the models at its place along the first axis."""
    coefficients = np.zeros((max(len(model.coefficients) for model in models), *shape))
    radius, low, high = np.empty((3, *shape))
    blame = np.zeros((basis.variables, *shape)) if basis.variables > 1 else None
    for place, model in zip(places, models, strict=True):
        ndim = radius[place].ndim
        coefficients[: len(model.coefficients), place] = _over(model.coefficients, ndim)
        radius[place], low[place], high[place] = model.radius, model.range.low, model.range.high
        if blame is not None and model.blame is not None:
            blame[:, place] = _over(model.blame, ndim)
    return TaylorModel(basis, coefficients, radius, Interval(low, high), blame)


def _over(values: Array, ndim: int) -> Array:
    """Give an array `ndim` axes after its first, as broadcasting would."""
    missing = ndim + 1 - values.ndim
    return values.reshape(len(values), *(1,) * missing, *values.shape[1:]) if missing else values


def _aligned(a: TaylorModel, other: Any) -> tuple[TaylorModel, TaylorModel]:
    b = as_model(a.basis, other)
    if (ndim := max(a.radius.ndim, b.radius.ndim)) > a.radius.ndim:
        a = a.map(lambda values: _over(values, ndim))
    return a, b if ndim == b.radius.ndim else b.map(lambda values: _over(values, ndim))
