"""A, c and L: sums of variances, which differ only in their matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import (
    Criterion,
    CriterionFunction,
    Expansion,
    PreparedCriterion,
    compress,
    directions_of,
)
from optdesign.criteria.form import Form
from optdesign.criteria.functions import (
    Function,
    Gradients,
    as_function,
    as_functions,
    label,
    whitened_gradients,
)
from optdesign.criteria.swaps import of_several_rows, trace_change
from optdesign.information.directions import Directions, gram
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel


class Trace(CriterionFunction):
    """ℓ = log trace(Kᵀ M⁻ K)."""

    def __init__(self, matrix: Array, needs: Array | None) -> None:
        unit = np.abs(matrix).max((-1, -2))
        self.matrix = compress(matrix / unit[..., None, None])
        self._offset = 2 * np.log(unit)
        self.needs = needs

    def expand(self, root: Array, temperature: float) -> Expansion:
        image = root.swapaxes(-1, -2) @ self.matrix
        total = np.einsum("bspq,bspq->bs", image, image)
        side = image / np.sqrt(total)[..., None, None]
        value = np.log(total) + self._offset

        def curvature(x: Directions, measure: Array) -> Array:
            hessian = x.form(2 * measure, side)
            hessian -= gram(x.diagonal(side).sum(-1), measure)
            return hessian

        def thin(x: Directions) -> Array:
            images, unit = x.times(side)[..., 0], side.swapaxes(-1, -2)
            return np.sqrt(2) * images + (1 - np.sqrt(2)) * (images @ side) * unit

        return Expansion(value, value, side, curvature, thin if side.shape[-1] == 1 else None)

    def swaps(self, root: Array, old: Array, new: Array) -> Array:
        here = self.expand(root, 1.0)
        return _changed(here.value, trace_change(old, new, here.root))

    def swaps_of_several_rows(self, root: Array, old: Array, new: Array) -> Array:
        here = self.expand(root, 1.0)
        return _changed(here.value, of_several_rows(old, new, here.root)[1])


def _changed(log_loss: Array, change: Array) -> Array:
    """After a relative change of the trace. Only rounding could take that below 0."""
    return log_loss[..., None, None] + np.log(np.where(change > -1, 1 + change, np.inf))


def variance_function(
    whitened: WhitenedModel, gradients: Callable[[Array], Array], functions: Sequence[Function]
) -> Trace:
    """The sum of the variances of some functions, whose `gradients` map (s, p) to (s, p, q)."""
    matrix = whitened_gradients(whitened, gradients, functions)
    units = matrix / np.abs(matrix).max(-2, keepdims=True)
    return Trace(matrix, directions_of(units, whitened.noise))


def _variances(functions: Sequence[Function], on_region: ModelOnRegion) -> PreparedCriterion:
    gradients = Gradients(functions, on_region.model)
    bind = partial(variance_function, gradients=gradients, functions=functions)
    form = Form(summed=True, targets=gradients.enclose)
    return PreparedCriterion(bind, varies=gradients.varies, form=form)


@dataclass(frozen=True)
class A(Criterion):
    """Minimise the trace of M⁻¹."""

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        if on_region.wanted != on_region.model.parameters:
            return _variances(on_region.wanted, on_region)

        def bind(whitened: WhitenedModel) -> Trace:
            return Trace(whitened.targets(np.eye(whitened.size)), None)

        return PreparedCriterion(bind, form=Form(summed=True))

    def describe(self) -> tuple[str, str, str]:
        return (
            "A",
            "trace of M^-1",
            "make the sum of the parameters' variances as small as possible",
        )


@dataclass(frozen=True, init=False)
class C(Criterion):
    """Minimise the variance of one function of the parameters.

    Parameters
    ----------
    target : str or sequence of float
        The function, or its gradient c with an entry for each parameter.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x + c*x^2", factors=["x"])
    >>> od.Problem(model, {"x": (-1, 1)}, criterion=od.criteria.C("b")).solve().design
    Approximate design on 2 points
     x  weight
    -1     0.5
     1     0.5
    """

    target: Function

    def __init__(self, target: str | Sequence[float]) -> None:
        object.__setattr__(self, "target", as_function(target))

    def functions(self) -> list[str]:
        return [target for target in [self.target] if isinstance(target, str)]

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        return _variances([self.target], on_region)

    def describe(self) -> tuple[str, str, str]:
        name = label(self.target)
        return "c", f"variance of {name}", f"estimate {name} as precisely as possible"


@dataclass(frozen=True, init=False)
class L(Criterion):
    """Minimise the sum of the variances of several functions of the parameters.

    Parameters
    ----------
    targets : sequence
        Each is what `C` takes: a function as text, or its gradient.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x", factors=["x"])
    >>> ends = od.criteria.L(["a - b", "a + b"])
    >>> round(od.Problem(model, {"x": (-1, 1)}, criterion=ends).solve().loss, 6)
    4.0
    """

    targets: tuple[Function, ...]

    def __init__(self, targets: Sequence[Any]) -> None:
        object.__setattr__(self, "targets", as_functions(targets))

    def functions(self) -> list[str]:
        return [target for target in self.targets if isinstance(target, str)]

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        return _variances(self.targets, on_region)

    def describe(self) -> tuple[str, str, str]:
        names = ", ".join(map(label, self.targets))
        return (
            "L",
            f"sum of the variances of {names}",
            f"make the sum of the variances of {names} as small as possible",
        )
