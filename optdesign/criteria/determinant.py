"""D and Ds: the log determinant of a covariance matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optdesign._util.arrays import Array
from optdesign.criteria.base import Criterion, CriterionFunction, Expansion, PreparedCriterion
from optdesign.criteria.form import Form
from optdesign.criteria.functions import (
    Function,
    Gradients,
    as_functions,
    label,
    whitened_gradients,
)
from optdesign.criteria.swaps import determinant_ratio, of_several_rows, products, times
from optdesign.errors import InputError
from optdesign.information.directions import Directions
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.whitened_model import WhitenedModel

_DEPENDENT = 1e-14  # a pivot below which a target is a combination of the others


class Determinant(CriterionFunction):
    """ℓ = (log det(Kᵀ M⁻ K) + offset) / q, for orthonormal K; all parameters if K is None."""

    def __init__(self, offset: Array, subset: Array | None = None) -> None:
        self._offset, self.needs = offset, subset

    def expand(self, root: Array, temperature: float) -> Expansion:
        if self.needs is None:
            size = root.shape[-1]
            value = (2 * np.linalg.slogdet(root)[1] + self._offset) / size
            basis = np.zeros_like(root) + np.eye(size) / np.sqrt(size)
            return Expansion(value, value, basis, lambda x, measure: x.form(measure / size))
        size = self.needs.shape[-1]
        basis, upper = np.linalg.qr(root.swapaxes(-1, -2) @ self.needs)
        value = (2 * np.linalg.slogdet(upper)[1] + self._offset) / size

        def curvature(x: Directions, measure: Array) -> Array:
            return (2 * x.form(measure, basis) - x.within(basis).form(measure)) / size

        return Expansion(value, value, basis / np.sqrt(size), curvature)

    def swaps(self, root: Array, old: Array, new: Array) -> Array:
        return self._swapped(root, old, new, lambda u, v: determinant_ratio(*products(u, v)))

    def swaps_of_several_rows(self, root: Array, old: Array, new: Array) -> Array:
        return self._swapped(root, old, new, lambda u, v: of_several_rows(u, v)[0])

    def _swapped(
        self, root: Array, old: Array, new: Array, ratio_of: Callable[[Array, Array], Array]
    ) -> Array:
        here = self.expand(root, 1.0)
        size, ratio = here.root.shape[-1], ratio_of(old, new)
        if self.needs is not None:  # divide by the ratio for the nuisance parameters alone
            nuisance = np.eye(root.shape[-1]) - size * here.root @ here.root.swapaxes(-1, -2)
            ratio = ratio / ratio_of(times(old, nuisance), times(new, nuisance))
        return here.value[..., None, None] - np.log(ratio) / size


@dataclass(frozen=True)
class D(Criterion):
    """Minimise −log det M."""

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        size = len(on_region.model.parameters)
        if len(on_region.wanted) < size:
            return Ds(on_region.wanted).prepare(on_region)
        return PreparedCriterion(
            lambda whitened: Determinant(2 * whitened.log_determinant), degree=size, form=Form(0)
        )

    def describe(self) -> tuple[str, str, str]:
        return "D", "-log det M", "estimate all the parameters together as precisely as possible"


@dataclass(frozen=True, init=False)
class Ds(Criterion):
    """Minimise the log determinant of the covariance of some parameters, or functions of them.

    Parameters
    ----------
    targets : sequence of str
        Names of parameters or functions of them; the other parameters are a nuisance.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x + c*x^2", factors=["x"])
    >>> problem = od.Problem(model, {"x": (-1, 1)}, criterion=od.criteria.Ds(["c"]))
    >>> problem.solve().design.weights.round(4)
    array([0.25, 0.5 , 0.25])
    """

    targets: tuple[Function, ...]

    def __init__(self, targets: Sequence[Any]) -> None:
        object.__setattr__(self, "targets", as_functions(targets))

    def functions(self) -> list[str]:
        return [target for target in self.targets if isinstance(target, str)]

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        gradients = Gradients(self.targets, on_region.model)

        def bind(whitened: WhitenedModel) -> CriterionFunction:
            matrix = whitened_gradients(whitened, gradients, self.targets)
            units = np.abs(matrix).max(-2, keepdims=True)
            basis, upper = np.linalg.qr(matrix / units)
            pivots = np.abs(np.diagonal(upper, axis1=-2, axis2=-1))
            if len(self.targets) > whitened.size or pivots.min() < _DEPENDENT:
                theta = whitened.theta.reshape(-1, whitened.size)[np.argmin(pivots.min(-1))]
                raise InputError(
                    f"The targets of Ds repeat one another{on_region.at(theta)}: one is a "
                    "combination of the others. Leave it out, or use criteria.L."
                )
            offset = 2 * (np.log(pivots).sum(-1) + np.log(units).sum((-1, -2)))
            return Determinant(offset, basis if len(self.targets) < whitened.size else None)

        form = Form(0, targets=gradients.enclose)
        return PreparedCriterion(bind, len(self.targets), gradients.varies, form=form)

    def describe(self) -> tuple[str, str, str]:
        names = ", ".join(map(label, self.targets))
        return (
            "Ds",
            f"log det of the covariance of {names}",
            f"estimate {names} as precisely as possible",
        )
