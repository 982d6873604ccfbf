"""The sensitivity function of a polynomial model, or of a GLM with a polynomial predictor.

It is w(η)² q(x), with q and η polynomials. On each box a parabola P is fitted under 1/w², so that
w² P ≤ ρ over the range of η. If q ≤ T × P(η) holds for each Bernstein coefficient, the function is
at most Tρ. This needs far fewer boxes than Taylor models do where there are many factors.
"""

from __future__ import annotations

import math

import numpy as np

from optdesign._util.arrays import Array, Index, product
from optdesign.certificate.proof.charts import Chart, chart_of
from optdesign.certificate.proof.variances import Rows, Summed, call_work, exact
from optdesign.intervals import ranges
from optdesign.intervals.bernstein import HIGHEST_DEGREE, Bernstein, nodes, to_parts
from optdesign.intervals.boxes import Boxes
from optdesign.intervals.branching import Bounds, Effort, Function
from optdesign.intervals.functions import square
from optdesign.intervals.interval import TINY, UNIT, Interval
from optdesign.intervals.maxima import highest
from optdesign.intervals.monomials import monomials
from optdesign.intervals.taylor import Enclosure, TaylorModel
from optdesign.symbolic.kernels.base import Factored

_MOST_COEFFICIENTS = 2_000_000  # of all the roots
_FEWEST_VARIABLES = 3  # of a GLM; with fewer, Taylor models are as quick
_BLOCK = 2048  # nodes at which the polynomials are read at once
_CELLS = 12  # into which the range of η is cut, to check the parabola
_STEP = 1e-4  # in η, for the slope of the parabola
_MOST_RECIPROCAL = 1e12  # 1/w² is taken as no larger, relative to its value where it is touched
_UNSEEN_CAUSES = 0.05  # the share of the blame that each axis has in any case
_ALONG_ETA = monomials(1, 3)
_WORK_OF_A_NODE = 0.012  # of reading the polynomials there, for each step
_WORK_OF_A_COEFFICIENT = 0.0014  # for each axis


def polynomial_form(general: Summed, effort: Effort) -> Polynomial | None:
    """The same function for Bernstein's bounds, if it is of that kind and not too large."""
    rows, variables = general.rows, general.domain.variables
    if (chart := chart_of(general.domain)) is None:
        return None
    factored = None
    if max(rows.formulas.degrees(variables)) == np.inf:
        if len(general.theta) == 1 and len(variables) >= _FEWEST_VARIABLES:
            factored = rows.on_region.kernel.factored(rows.plain is not None)
        if factored is None:
            return None
        rows = Rows(rows.on_region, factored.slopes, rows.space)
    parts = [rows.formulas] + ([factored.predictor] if factored else [])
    degrees = 2 * np.max([chart.degrees(part) for part in parts], axis=0)
    if max(degrees) > HIGHEST_DEGREE or np.inf in (max(part.degrees(variables)) for part in parts):
        return None
    size = len(general.roots.root) * math.prod(degree + 1 for degree in degrees)
    steps = rows.formulas.cost(variables) + rows.size * len(general.theta)
    if size > _MOST_COEFFICIENTS or not effort.allows(_WORK_OF_A_NODE * size * steps):
        return None
    squares = Summed(rows, general.theta, general.sides, 0.0)
    return Polynomial(general, chart, squares, [int(degree) for degree in degrees], factored)


class Polynomial(Function):
    """`general` on a chart; `squares` is its q, with the `degrees` that are given."""

    reserve = 1_200_000

    def __init__(
        self,
        general: Summed,
        chart: Chart,
        squares: Summed,
        degrees: list[int],
        factored: Factored | None,
    ) -> None:
        self._general, self._degrees, self._factored = general, degrees, factored
        self.owners, self.levels = general.owners, general.levels
        self._chart, self.roots = chart, chart.roots
        size = math.prod(degree + 1 for degree in degrees)
        self.work_per_call = call_work(25 if factored else 5)
        work = size * _WORK_OF_A_COEFFICIENT * (len(degrees) + 2)
        self.work_per_box = 4 + 3 * work + 20 if factored else 4 + work
        q, eta = self._read(squares, size)
        self._q = Bernstein(q, degrees)
        if eta is not None:
            self._eta, self._eta_squared = Bernstein(eta, degrees), Bernstein(eta.square(), degrees)

    def _read(self, squares: Summed, size: int) -> tuple[Interval, Interval | None]:
        """q and η at the nodes of each root."""
        general = self._general
        places = product([nodes(degree) for degree in self._degrees])
        count = len(general.roots.root) * size
        ends = np.zeros((2, 2, count))
        for start in range(0, count, _BLOCK):
            root, node = np.divmod(np.arange(start, min(start + _BLOCK, count)), size)
            x = self._chart.inputs(places[node], general.roots.low[root])
            found: list[Enclosure] = [squares.at_points(x)]
            if self._factored:
                found += self._factored.predictor([*x, *exact(general.theta)])[:1]
            for row, value in enumerate(found):
                ends[row, 0, start : start + _BLOCK] = value.range.low
                ends[row, 1, start : start + _BLOCK] = value.range.high
        q, eta = (Interval(*pair.reshape(2, -1, size)) for pair in ends)
        return q, eta if self._factored else None

    def values(self, points: Array, roots: Index) -> tuple[Array, Array]:
        return self._general.values(points, roots)

    def bound(self, boxes: Boxes) -> tuple[Bounds, Array]:
        unit = self._chart.in_cube(boxes)
        parts = to_parts(self._degrees, unit)
        q, error = self._q.on(boxes.root, parts)
        q += error
        upper, heights, across = q.max(1), q, 0 * unit.low
        if self._factored:
            upper, heights, across = self._weighted(q, boxes.root, parts)
        total = Interval.outward(0.0, np.maximum(upper, 0)) + self._general.constant
        upper = ranges.log(total).high
        place, bends = self._around(heights, heights.argmax(1))
        points, empty = self._chart.points(boxes, place)
        # The lines through one coefficient can miss a cause, so the width always counts.
        causes = bends + across
        shares = causes / (causes.sum(1, keepdims=True) + TINY) + _UNSEEN_CAUSES
        blame = np.zeros(boxes.low.shape)
        blame[:, self._chart.axes] = np.fmax(shares, _UNSEEN_CAUSES) * (unit.high - unit.low)
        blame[:, self._chart.axes] *= np.array(self._degrees) > 0
        return Bounds.of(boxes, np.where(empty, -np.inf, upper), blame), points

    def _lines(self, tensors: Array, top: Index) -> list[Array]:
        """The coefficients along each axis through the coefficient `top`."""
        lines, stride, rows = [], tensors.shape[1], np.arange(len(top))[:, None]
        for degree in self._degrees:
            stride //= degree + 1
            first = top - top // stride % (degree + 1) * stride
            lines.append(tensors[rows, first[:, None] + stride * np.arange(degree + 1)])
        return lines

    def _around(self, heights: Array, top: Index) -> tuple[Array, Array]:
        """The place (n, k) of the top coefficient, and how far each line through it bulges."""
        index = np.column_stack(np.unravel_index(top, [degree + 1 for degree in self._degrees]))
        bends = [line.max(1) - (line[:, 0] + line[:, -1]) / 2 for line in self._lines(heights, top)]
        inside = (index > 0) & (index < self._degrees)
        return 2 * index / np.maximum(self._degrees, 1) - 1, np.column_stack(bends) * inside

    def _squared_weight(self, eta: Array) -> Array:
        assert self._factored is not None
        weight = self._factored.weight
        return weight.number(weight.outputs[0], {weight.inputs[0]: eta}) ** 2 + np.zeros_like(eta)

    def _weighted(self, q: Array, roots: Index, parts: list[Array]) -> tuple[Array, Array, Array]:
        """The bound, the ratios of the coefficients, and the blame for the parabola's misfit."""
        assert self._factored is not None
        eta, error = self._eta.on(roots, parts)
        squared, squared_error = self._eta_squared.on(roots, parts)
        least, greatest = eta.min(1, keepdims=True), eta.max(1, keepdims=True)
        span = Interval.outward(least - error, greatest + error)
        edges = np.linspace(span.low[:, 0], span.high[:, 0], _CELLS + 1, axis=1)
        guesses = q * self._squared_weight(eta)
        a, b, c = self._parabola(np.take_along_axis(eta, guesses.argmax(1)[:, None], 1), edges)
        size = np.abs(a) + np.abs(b) * span.magnitude + np.abs(c) * span.magnitude**2
        inherited, rounding = np.abs(b) * error + np.abs(c) * squared_error, 4 * UNIT * size
        below = c * squared + b * eta + (a - 2 * inherited - rounding)
        heights = np.where(below > 0, q / below, np.where(q > 0, np.inf, 0))
        ratio = np.maximum(heights.max(1, keepdims=True), 0) * (1 + 4 * UNIT)
        if not (below > 0).all():  # q ≤ T × P(η) must hold for those coefficients too
            ratio[((below <= 0) & ~(q < 2 * ratio * below)).any(1)] = np.inf
        stretches = Interval(edges[:, :-1].reshape(1, -1), edges[:, 1:].reshape(1, -1))
        cells = TaylorModel.variable(_ALONG_ETA, 0, stretches)
        weight: Enclosure = square(self._factored.weight([cells])[0])
        a, b, c = (np.repeat(each, _CELLS) for each in (a, b, c))
        rho = highest((((cells * c + b) * cells + a) * weight)[0])[0].reshape(-1, _CELLS).max(1)
        most = np.broadcast_to(weight.range.high, cells.shape).reshape(-1, _CELLS).max(1)
        upper = np.fmin(ratio[:, 0] * np.maximum(rho, TINY), np.maximum(q.max(1), 0) * most)
        heights = np.where(np.isfinite(ratio), heights, guesses)
        top = heights.argmax(1)
        swings = np.column_stack([np.ptp(line, axis=1) for line in self._lines(eta, top)])
        misfit = np.clip(upper - guesses[np.arange(len(top)), top], 0, guesses.max(1))
        return upper, heights, misfit[:, None] * swings / (swings.sum(1, keepdims=True) + TINY)

    def _parabola(self, touch: Array, edges: Array) -> tuple[Array, Array, Array]:
        """a + bη + cη², which touches 1/w² at one η and lies below it at the edges."""
        before, here, after = (1 / self._squared_weight(touch + h) for h in (-_STEP, 0, _STEP))
        slope, gaps = (after - before) / (2 * _STEP), edges - touch
        at_edges = np.fmin(1 / self._squared_weight(edges), _MOST_RECIPROCAL * here)
        rises = at_edges - here - slope * gaps
        c = np.where(np.abs(gaps) > _STEP, rises / gaps**2, np.inf).min(1, keepdims=True)
        c = np.fmin(c, (before - 2 * here + after) / (2 * _STEP**2))
        parts = here - slope * touch + c * touch**2, slope - 2 * c * touch, c
        usable = np.isfinite(sum(parts))
        return np.where(usable, parts[0], 1), np.where(usable, parts[1], 0), np.where(usable, c, 0)
