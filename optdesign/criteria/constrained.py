"""One criterion, among the designs that are efficient enough under others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from optdesign._util.columns import is_number
from optdesign.criteria.base import Criterion, PreparedCriterion
from optdesign.criteria.names import as_criterion
from optdesign.errors import InputError
from optdesign.information.model_on_region import ModelOnRegion

_HIGHEST = 0.9999  # an efficiency that can still be told from the optimum's own


@dataclass(frozen=True, init=False)
class Constrained(Criterion):
    """Minimise a criterion among the designs that reach given efficiencies under others.

    Parameters
    ----------
    criterion : str or criterion
    efficiencies : sequence of (criterion, float)
        Each is against the best approximate design for that criterion, under the problem's
        uncertainty and within its budgets, but free of its other rules.

    Examples
    --------
    >>> import optdesign as od
    >>> model = od.Model("a + b*x + c*x^2", factors=["x"])
    >>> slope = od.criteria.Constrained(od.criteria.C("b"), [("D", 0.9)])
    >>> od.Problem(model, {"x": [-1, 0, 1]}, criterion=slope).solve().design.weights.round(3)
    array([0.425, 0.149, 0.425])
    """

    criterion: Criterion
    efficiencies: tuple[tuple[Criterion, float], ...]

    def __init__(self, criterion: Any, efficiencies: Sequence[tuple[Any, float]]) -> None:
        fine = isinstance(efficiencies, Sequence) and len(efficiencies) > 0
        if not fine or not all(map(_is_limit, efficiencies)):
            raise InputError(
                f"Constrained takes a list of pairs (criterion, efficiency), such as [('D', 0.9)], "
                f"with efficiencies above 0 and at most {_HIGHEST}; got {efficiencies!r}."
            )
        pairs = tuple((as_criterion(name), float(least)) for name, least in efficiencies)
        object.__setattr__(self, "criterion", as_criterion(criterion))
        object.__setattr__(self, "efficiencies", pairs)
        held = [self.criterion, *(each for each, _ in pairs)]
        if any(isinstance(each, Constrained) for each in held):
            raise InputError(
                "A Constrained criterion cannot hold another. List all its efficiencies in one."
            )

    def leaves(self) -> list[Criterion]:
        criteria = [self.criterion, *(criterion for criterion, _ in self.efficiencies)]
        return [leaf for each in criteria for leaf in each.leaves()]

    def functions(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.leaves() for name in each.functions()))

    def prepare(self, on_region: ModelOnRegion) -> PreparedCriterion:
        main = self.criterion.prepare(on_region)
        limits = tuple(
            (each.prepare(on_region), least, limit_in_words(each, least))
            for each, least in self.efficiencies
        )
        varies = reduce(np.logical_or, [each.varies for each, _, _ in limits], main.varies)
        doses = (*main.doses, *(dose for each, _, _ in limits for dose in each.doses))
        return replace(main, limits=limits, varies=varies, doses=doses)

    def describe(self) -> tuple[str, str, str]:
        name, loss, purpose = self.criterion.describe()
        limits = " and ".join(limit_in_words(*pair) for pair in self.efficiencies)
        return (
            f"constrained {name}",
            f"{loss}, given {limits}",
            f"{purpose}, while keeping {limits}",
        )


def limit_in_words(criterion: Criterion, least: float) -> str:
    name, loss, _ = criterion.describe()
    named = name if name in ("D", "A", "E") else f"{name} ({loss})"
    return f"an efficiency of at least {least:g} under {named}"


def _is_limit(pair: Any) -> bool:
    is_pair = isinstance(pair, tuple | list) and len(pair) == 2
    return is_pair and is_number(pair[1]) and 0 < pair[1] <= _HIGHEST
