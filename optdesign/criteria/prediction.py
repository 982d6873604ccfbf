"""I and G: the mean and the largest variance of the fitted mean over a prediction region."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask, triangle
from optdesign.criteria.base import Criterion, CriterionFunction, PreparedCriterion, directions_of
from optdesign.criteria.form import Form
from optdesign.criteria.largest_variance import LargestVariance
from optdesign.criteria.linear import Trace
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.terms import Terms
from optdesign.information.whitened_model import WhitenedModel
from optdesign.quadrature.region import Rule, uniform_rule
from optdesign.region import Levels, Region
from optdesign.region.build import build_space
from optdesign.region.grid import Grid
from optdesign.region.space import Space

_NODES_AN_AXIS, _MOST_LISTED = 4, 100_000  # of a product rule; beyond, terms are integrated apart
# The most nodes of a rule for I: fewer under uncertainty, where it is applied at every scenario.
_LOCAL_NODES, _UNCERTAIN_NODES = 400_000, 10_000
_FEW_PREDICTIONS = 200  # under G, so many are all kept in view, and need no search


@dataclass(frozen=True, init=False)
class _Prediction(Criterion):
    region: Region | None

    def __init__(self, region: Any = None) -> None:
        object.__setattr__(self, "region", None if region is None else Region(region))

    def _where(self) -> str:
        return "the design region" if self.region is None else str(self.region)

    def _grid(self, on_region: ModelOnRegion) -> Grid:
        space = on_region.single_runs
        if self.region is not None:
            region = _completed(Region._for(self.region, space.names), space)
            space = build_space(region, space.names, on_region.levels, "the prediction region")
        return on_region.adapted_grid(space, on_region.anchors, on_region.kernel.gradient)


class I(_Prediction):  # noqa: E742
    """Minimise the mean variance of the fitted mean over a prediction region.

    Parameters
    ----------
    region : dict, DataFrame or Region, optional
        By default the design region. A factor left out keeps its interval or levels.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x", factors=["x"])
    >>> problem = od.Problem(model, {"x": (0, 1)}, criterion=od.criteria.I({"x": (1, 2)}))
    >>> problem.solve().design.weights.round(3)
    array([0.274, 0.726])
    """

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        grid = self._grid(on_region)
        space = grid.space
        if (by_terms := _by_terms(on_region, space)) is not None:
            return by_terms
        probe = WhitenedModel(on_region, on_region.anchors[None, :4])
        budget = _LOCAL_NODES if len(on_region.anchors) == 1 else _UNCERTAIN_NODES

        def moments(rule: Rule) -> Array:
            root = _root_of_moments(probe, space, rule)
            return root @ root.swapaxes(-1, -2)

        rule, error = uniform_rule(grid, moments, budget)

        def bind(whitened: WhitenedModel) -> CriterionFunction:
            return _mean_variance(whitened, _root_of_moments(whitened, space, rule))

        form = Form(summed=True, prediction=grid, rule=rule)
        varies = _varies(on_region)
        return PreparedCriterion(bind, varies=varies, error=error, costly=True, form=form)

    def describe(self) -> tuple[str, str, str]:
        return (
            "I",
            f"mean variance of the fitted mean over {self._where()}",
            f"predict the mean response as precisely as possible, on average over {self._where()}",
        )


class G(_Prediction):
    """Minimise the largest variance of the fitted mean over a prediction region.

    Parameters
    ----------
    region : dict, DataFrame or Region, optional
        By default the design region. A factor left out keeps its interval or levels.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x", factors=["x"])
    >>> problem = od.Problem(model, {"x": (0, 1)}, criterion=od.criteria.G({"x": (1, 2)}))
    >>> round(problem.solve().loss, 4)
    9.0
    """

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        grid = self._grid(on_region)
        first = on_region.landmarks(grid, on_region.anchors, on_region.kernel.gradient)[1]
        if grid.complete and len(grid.points) <= _FEW_PREDICTIONS:
            first = grid.points

        def bind(whitened: WhitenedModel) -> CriterionFunction:
            gradients = whitened.gradients(first, grid.space)
            _require_a_gradient(np.abs(gradients).max((-1, -2, -3)))
            current = whitened.on_region.with_witnesses(grid)
            return LargestVariance(whitened, current, first, gradients)

        form, searched = Form(summed=True, prediction=grid), not grid.space.enumerable
        like_d = self.region is None and on_region.kernel.constant_variance() is not None
        like_d &= not on_region.has_earlier_information
        like_d &= on_region.wanted == on_region.model.parameters
        varies = _varies(on_region)
        return PreparedCriterion(
            bind, varies=varies, searched=searched, costly=True, form=form, like_d=like_d
        )

    def describe(self) -> tuple[str, str, str]:
        return (
            "G",
            f"largest variance of the fitted mean over {self._where()}",
            f"make the least precise prediction over {self._where()} as precise as possible",
        )


def _mean_variance(whitened: WhitenedModel, root: Array) -> Trace:
    _require_a_gradient(np.abs(root).max((-1, -2)))
    return Trace(root, directions_of(root, whitened.noise))


def _by_terms(on_region: ModelOnRegion, space: Space) -> PreparedCriterion | None:
    """I over a product too large to list, from the exact moments of each term of the model."""
    if space.is_cut or space.table is not None or on_region.extended:
        return None
    if space.combinations * _NODES_AN_AXIS ** len(space.axes) <= _MOST_LISTED:
        return None
    terms = Terms.of(on_region.kernel.formulas(gradient=True), space)
    if terms is None or (rule := terms.uniform_rule()) is None:
        return None

    def roots(whitened: WhitenedModel) -> Array | None:
        def gradients(x: Array) -> Array:
            return np.moveaxis(whitened.gradients(x, space), 2, 0).reshape(len(x), -1)

        if (parts := terms.decompose(gradients, rule[0])) is None:
            return None
        rows = parts.effects(rule[1]).rows
        rows = np.moveaxis(rows.reshape(len(rows), *whitened.theta.shape[:2], -1), 0, 2)
        return triangle(rows.reshape(*rows.shape[:2], -1, whitened.size)).swapaxes(-1, -2)

    def bind(whitened: WhitenedModel) -> CriterionFunction:
        root = roots(whitened)
        assert root is not None
        return _mean_variance(whitened, root)

    anchors = on_region.anchors
    if len(anchors) > 1 or roots(WhitenedModel(on_region, anchors[None])) is None:
        return None
    return PreparedCriterion(bind, varies=_varies(on_region), costly=True)


def _root_of_moments(whitened: WhitenedModel, space: Space, rule: Rule) -> Array:
    """K (·, ·, p, p), with K Kᵀ the mean of g gᵀ under a quadrature rule."""
    root: Array = np.zeros((*whitened.theta.shape, whitened.size))
    mass = 0.0
    for nodes, weights in rule.in_blocks(max(64, 40_000 // whitened.theta.size)):
        rows = whitened.gradients(nodes, space) * np.sqrt(weights)[:, None, None]
        root = triangle(np.concatenate([root, rows.reshape(*rows.shape[:2], -1, whitened.size)], 2))
        mass += weights.sum()
    return root.swapaxes(-1, -2) / np.sqrt(mass)


def _require_a_gradient(sizes: Array) -> None:
    if not (sizes > 0).all():
        raise InputError(
            "The mean does not depend on the parameters anywhere in the prediction region, so "
            "every design predicts it perfectly. Choose another prediction region."
        )


def _varies(on_region: ModelOnRegion) -> Mask:
    """The parameters that move the gradient of the mean."""
    theta = on_region.anchors[0]
    moved = np.vstack([theta, theta + np.diag(0.01 * np.abs(theta) + 1e-3)])
    if on_region.kernel.costly or on_region.single_runs is not on_region.space:
        return np.ones(len(theta), dtype=bool)
    gradients = on_region.kernel.gradient(on_region.reference, moved)
    return (gradients[1:] != gradients[0]).any((1, 2, 3))


def _completed(region: Region, space: Space) -> Region:
    """Give the factors that a prediction region leaves out their extent in the design region."""
    if isinstance(region.factors, pd.DataFrame) or space.table is not None or space.constraints:
        return region
    whole: dict[str, Any] = {}
    for axis, (name, levels) in enumerate(zip(space.names, space.levels, strict=True)):
        if levels is None:
            whole[name] = (space.low[axis], space.high[axis])
        elif name in space.labels:
            whole[name] = Levels(space.labels[name][int(code)] for code in levels)
        else:
            whole[name] = Levels(levels)
    return Region(whole | dict(region.factors), region.constraints)
