"""A space as boxes: its pieces and levels, its coordinates as Taylor models, and its limits."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from optdesign._util.arrays import Array, Index, Mask, product
from optdesign.intervals.boxes import Boxes, rows_of
from optdesign.intervals.branching import Function
from optdesign.intervals.interval import TINY, Interval
from optdesign.intervals.monomials import Monomials
from optdesign.intervals.switches import Limit
from optdesign.intervals.taylor import Enclosure, TaylorModel, as_model, choose
from optdesign.region.space import Space, nearest_level

MOST_ROOTS = 4096
"""With more combinations of levels, a box holds a range of levels, as if it were an interval."""

_MOST_PROJECTED = 100  # of one batch
_SLIGHT = 1e-3  # the share of the blame that goes by width, so that no axis is passed over for ever


class Coordinates(NamedTuple):
    """The coordinates of n boxes, each of the shape (1, n)."""

    inputs: list[Enclosure]
    limits: list[Limit]
    empty: Mask
    boxes: Boxes
    """The boxes, less what an equality rules out."""


class Domain:
    """A space, for a function that depends on the coordinates `used`."""

    def __init__(self, space: Space, used: Collection[int]) -> None:
        self.space, boundary = space, space.boundary
        size = len(space.names)
        used = range(size) if space.is_cut else used
        levels = [v if axis in used else space.low[[axis]] for axis, v in enumerate(space.levels)]
        discrete = [axis for axis, values in enumerate(levels) if values is not None]
        choices = [values for values in levels if values is not None]
        pieces = len(boundary) if boundary else 1
        count = pieces * np.prod([len(values) for values in choices], dtype=float)
        self._listed = count <= max(MOST_ROOTS, pieces)
        self.levels = levels
        self.variables = [
            axis for axis, values in enumerate(levels)
            if values is None or (len(values) > 1 and not self._listed)
        ]  # fmt: skip
        """The coordinates that vary within a box."""
        self._discrete = discrete
        low, high = np.tile(space.low, (pieces, 1)), np.tile(space.high, (pieces, 1))
        if boundary:
            low[:, space.axes], high[:, space.axes] = boundary.low, boundary.high
        high[:, discrete] = [values[-1] for values in choices]
        self._piece = np.arange(pieces)
        if self._listed and discrete:
            settings = product(choices)
            self._piece = np.repeat(self._piece, len(settings))
            low, high = low[self._piece], high[self._piece]
            low[:, discrete] = high[:, discrete] = np.tile(settings, (pieces, 1))
            kept = self._allowed(low, self._piece)
            low, high, self._piece = low[kept], high[kept], self._piece[kept]
        self.roots = Boxes.roots(low, high)

    @property
    def cost(self) -> int:
        """The work on the limits of a box, in products."""
        boundary = self.space.boundary
        if boundary is None:
            return 0
        forms = boundary.forms.formulas.cost(self.variables) + 20 * len(boundary.pieces.forms)
        return forms + (forms + 10 * len(self.variables)) * bool(boundary.tied.any())

    def first_boxes(self, roots: Boxes, meshes: Mapping[int, Array], count: int) -> Boxes:
        """Cut roots along the meshes of a grid, into about `count` boxes."""
        axes = [axis for axis in self.variables if axis in meshes]
        parts = int((count / len(roots.root)) ** (1 / max(len(axes), 1)))
        for axis in axes if parts > 2 else ():
            nodes = np.linspace(0, len(meshes[axis]) - 1, parts + 1)[1:-1].round().astype(int)
            roots = roots.along(axis, np.unique(np.r_[-np.inf, meshes[axis][nodes], np.inf]))
        return roots

    def _allowed(self, x: Array, piece: Index) -> Mask:
        allowed, boundary = self.space.levels_allowed(x), self.space.boundary
        if boundary is None:
            return allowed
        return allowed & boundary.pieces.allowed[boundary.pieces.settings.numbers(x), piece]

    def coordinates(self, boxes: Boxes, basis: Monomials) -> Coordinates:
        """Taylor models of the boxes' coordinates, in the first variables of `basis`.

        The boxes may come from copies of the roots, as `OverSpace` makes them.
        """
        low, high = boxes.low.T[:, None], boxes.high.T[:, None]
        piece = self._piece[boxes.root % len(self._piece)]
        inputs: list[Enclosure] = [Interval(values) for values in low]
        for index, axis in enumerate(self.variables):
            inputs[axis] = TaylorModel.variable(basis, index, Interval(low[axis], high[axis]))
        empty = np.zeros(len(piece), dtype=bool)
        if not self._listed and self.space.is_cut:
            single = (boxes.low == boxes.high)[:, self._discrete].all(1)
            empty[single] = ~self._allowed(boxes.low[single], piece[single])
        found = Coordinates(inputs, [], empty, boxes)
        boundary = self.space.boundary
        return self._limited(found, piece, basis) if boundary and boundary.pieces.forms else found

    def _limited(self, found: Coordinates, piece: Index, basis: Monomials) -> Coordinates:
        """Add the limits of the pieces. A linear equality takes the place of one variable."""
        boundary, size = self.space.boundary, len(self.space.axes)
        assert boundary is not None
        inputs, limits, empty, boxes = found
        lower, upper = boundary.pieces.lower[piece, size:].T, boundary.pieces.upper[piece, size:].T
        forms = [as_model(basis, form)[0] for form in boundary.forms.formulas(inputs)]
        for form, low, high in zip(forms, lower, upper, strict=True):
            empty |= (form.range.high < low) | (form.range.low > high)
        tied = (lower == upper) & (boundary.forms.linear & boundary.forms.movable)[size:, None]
        for row in np.flatnonzero(tied.any(1)):
            inputs = self._eliminated(inputs, forms[row] - lower[row], tied[row] & ~empty, piece)
            forms = [as_model(basis, form)[0] for form in boundary.forms.formulas(inputs)]
        lower, upper = np.where(tied, -np.inf, lower), np.where(tied, np.inf, upper)
        candidates = list(zip(forms, lower, upper, strict=True))
        if tied.any():
            ends = boxes.low.copy(), boxes.high.copy()
            for axis in self.space.axes:
                model = as_model(basis, inputs[axis])[0]
                radius = model.norm - np.abs(model.centre) + model.radius
                reach = Interval.around(model.centre, radius)
                free = TaylorModel(basis, model.coefficients, model.radius, reach)
                candidates.append((free, boxes.low[:, axis], boxes.high[:, axis]))
                ends[0][:, axis], ends[1][:, axis] = model.range.low, model.range.high
            boxes = boxes._replace(low=ends[0], high=ends[1])
        for model, low, high in candidates:
            low = np.where(model.range.low < low, low, -np.inf)
            high = np.where(model.range.high > high, high, np.inf)
            if np.isfinite([low, high]).any():
                limits.append(Limit(model, low, high))
        return Coordinates(inputs, limits, empty, boxes)

    def _eliminated(
        self, inputs: list[Enclosure], residual: TaylorModel, where: Mask, piece: Index
    ) -> list[Enclosure]:
        """Solve a linear `residual` = 0 for one variable, and put that into the inputs.

        It is the one with the most room, so that the ends on which a peak lies stay box faces.
        """
        basis, boxes, boundary = residual.basis, np.arange(len(where)), self.space.boundary
        assert boundary is not None
        if len(residual.coefficients) == 1:
            return inputs
        room = np.zeros((len(self.variables), len(where)))
        for column, axis in enumerate(self.space.axes):
            middle, half = inputs[axis].range[0].ball()
            index = self.variables.index(axis)
            low, high = boundary.low[piece, column], boundary.high[piece, column]
            slope = np.abs(residual.coefficients[1 + index]) / (half + TINY)
            room[index] = slope * np.minimum(middle - low, high - middle)
        row = 1 + room.argmax(0)
        pivot = residual.coefficients[row, boxes]
        # Only its linear part counts, so that the inputs stay linear.
        rest = residual.radius + residual.norms[2:].sum(0)
        line = TaylorModel.of(basis, residual.coefficients[: basis.counts[1]], rest)
        changed = list(inputs)
        for axis, model in enumerate(inputs):
            if isinstance(model, TaylorModel):
                multiple = model.coefficients[row, 0, boxes] / pivot
                if (moves := where & np.isfinite(multiple) & (multiple != 0)).any():
                    moved = (model - line * np.where(moves, multiple, 0)).within(model.range)
                    changed[axis] = choose(moves, moved, model)
        return changed

    def points(self, found: Coordinates, place: Array) -> Array:
        """The points (n, k) at a `place` (variables, n) of the cube, moved onto levels."""
        x = found.boxes.low.copy()
        for axis in self.variables:
            model = found.inputs[axis]
            assert isinstance(model, TaylorModel)
            x[:, axis] = model.centre[0] + (model.coefficients[1:, 0] * place).sum(0)
            if (levels := self.levels[axis]) is not None:
                x[:, axis] = nearest_level(levels, x[:, axis])
        return np.clip(x, found.boxes.low, found.boxes.high)

    def blame(self, boxes: Boxes, by_variable: Array) -> Array:
        """Turn the blame (variables, n) into that (n, k) on the axes of the boxes."""
        blame, space = np.zeros(boxes.low.shape), self.space
        widths = ((boxes.high - boxes.low) / (space.high - space.low))[:, self.variables]
        shares = np.nan_to_num(by_variable / by_variable.sum(0)).T
        blame[:, self.variables] = shares + _SLIGHT * np.nan_to_num(widths)
        return blame

    def admitted(self, x: Array) -> tuple[Array, Mask]:
        """Pull points into the space, or a few where that is slow, and tell which have arrived."""
        if not self.space.is_cut:
            return x, np.ones(len(x), dtype=bool)
        x, inside = x.copy(), np.zeros(len(x), dtype=bool)
        some = slice(None, None, 1 + len(x) // _MOST_PROJECTED)
        x[some] = self.space.project(x[some])
        inside[some] = self.space.feasible(x[some])
        return x, inside


class OverSpace(Function):
    """`count` functions of the coordinates `used`, each with its own copy of the space's roots."""

    basis: Monomials | None
    """That of their Taylor models; None if there are too many variables."""

    def __init__(self, space: Space, used: Collection[int], count: int = 1) -> None:
        self.domain = Domain(space, used)
        size = len(self.domain.roots.root)
        copies = rows_of(self.domain.roots, np.tile(np.arange(size), count))
        self.roots = copies._replace(root=np.arange(size * count))
        self.levels, self.owners = self.domain.levels, np.repeat(np.arange(count), size)
