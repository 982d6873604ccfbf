"""The candidate curves of a contrast test, checked, and their means at any doses."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign.analysis.estimating.families import exponential_family, link_of
from optdesign.analysis.estimating.runs import predictor_of
from optdesign.design import Design
from optdesign.errors import InputError, warn
from optdesign.problem import Problem
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.symbolic import Model, kernel_of, to_spec
from optdesign.symbolic.model import population_of
from optdesign.uncertainty.base import Known

FLAT = 1e-9
"""A change of a curve below this part of its size is put down to rounding."""
_NODES = 201  # of a drawn curve


class Curves:
    """The curves of a `Problem.average`. One of weight 0 gives no contrast, and is not fitted."""

    def __init__(self, given: Any) -> None:
        self.problem = _as_one_problem(given)
        assert isinstance(self.problem.criterion, Across)
        candidates = self.problem.criterion.candidates
        self.members: dict[str, Problem] = {each.name: each.problem for each in candidates}
        weights = np.array([each.weight for each in candidates])
        self.weights, self.tested = weights / weights.sum(), weights > 0
        self.model: Model = candidates[0].problem.model
        for name, member in self.members.items():
            _check(name, member, self.model)
        for name in ("existing", "structure"):
            if getattr(self.problem, name) is not None:
                raise InputError(
                    f"The contrast test is for one stage of independent patients, so it takes no "
                    f"{name}=. Give it the curves alone."
                )
        family = exponential_family(self.model)
        assert family is not None
        self.family, self.link, self.factor = family, link_of(self.model), self.model.factors[0]
        self.space = compiled_of(self.problem).units.space
        if self.space.labels:
            raise InputError(f"The levels of {self.factor!r} are text. Give the doses as numbers.")
        self.direction = self._direction()

    @cached_property
    def nodes(self) -> Array:
        """Doses from placebo, as TD defines it, to the highest; closer where curves are steep."""
        low, high = self.space.low[0], self.space.high[0]
        at_zero = (_at_its_guess(member, np.zeros(1)) for member in self.members.values())
        low = min(low, 0) if all(map(np.isfinite, at_zero)) else low
        return low + (high - low) * np.linspace(0, 1, _NODES) ** 2

    def predictors(self, doses: Array) -> Array:
        """Each curve (curves, doses), on the scale of the link."""
        rows = []
        for name, member in self.members.items():
            rows.append(_at_its_guess(member, doses))
            for dose in doses[~np.isfinite(rows[-1])][:1]:
                raise InputError(
                    f"The curve {name} is undefined at {self.factor} = {dose:g}. Keep to doses "
                    f"from {self.space.low[0]:g} to {self.space.high[0]:g}."
                )
        return np.array(rows)

    def precisions(self, predictors: Array) -> Array:
        """The information of one patient about each of those values, for σ = 1."""
        means = self.link.inverse(predictors)
        return np.asarray(1 / (self.family.variance(means) * self.link.deriv(means) ** 2))

    def efficiencies(self, design: Design) -> pd.Series:
        """The D-efficiency of a design for each curve."""
        plain = {
            n: Problem(each.model, each.region, each.theta) for n, each in self.members.items()
        }
        return Problem.average(plain).evaluate(design).efficiencies()["efficiency"]

    def check_doses(self, doses: Array, owner: str, on_levels: bool = False) -> None:
        """Warn of doses beyond the region; if they must be `on_levels`, also of any between."""
        if doses.dtype == object:
            raise InputError(f"The column {self.factor!r} holds text. Give the doses as numbers.")
        given, space = np.unique(doses), self.space
        nearest = space.nearest_levels(given[:, None])[:, 0] if on_levels else given
        inside = np.isclose(nearest.clip(space.low[0], space.high[0]), given, atol=0)
        if len(strays := given[~inside]):
            warn(
                f"{owner} {self.factor} = {', '.join(f'{dose:g}' for dose in strays[:10])}, which "
                f"the region of the curves, from {space.low[0]:g} to {space.high[0]:g}, lacks. "
                "Check the numbers and their units."
            )

    def _direction(self) -> int:
        """Whether the means rise (1) or fall (−1) at first; a parabola may turn back later."""
        means = self.link.inverse(self.predictors(self.nodes))[self.tested]
        names = {}
        for name, row in zip(np.array(list(self.members))[self.tested], means, strict=True):
            changes = (row - row[0])[np.abs(row - row[0]) > FLAT * np.abs(row).max()]
            if not len(changes):
                raise InputError(
                    f"The curve {name} is flat, so it gives no contrast. Leave it out."
                )
            names[int(np.sign(changes[0]))] = name
        if len(names) > 1:
            raise InputError(
                f"The curve {names[1]} rises and {names[-1]} falls, but the test is one-sided. "
                "Give all of them an effect of the same sign."
            )
        return next(iter(names))


def predicted(model: Model, doses: Array, thetas: Array) -> Array:
    """A curve (values of θ, doses), on the scale of its link."""
    if (predictor := predictor_of(model)) is not None:
        return predictor.mean(doses[:, None], thetas)[..., 0]
    return np.asarray(link_of(model)(kernel_of(model).mean(doses[:, None], thetas)[..., 0]))


def _as_one_problem(given: Any) -> Problem:
    if isinstance(given, Problem):
        return given if isinstance(given.criterion, Across) else Problem.average({"curve": given})
    listed = list(given.values()) if isinstance(given, Mapping) else given
    is_list = isinstance(listed, list | tuple)
    if not is_list or not all(isinstance(each, Problem | tuple | list) for each in listed):
        raise InputError(
            "Each curve is a problem with its doses and values, as in {'emax': "
            "od.models.candidate('emax', [0, 25, 50, 100], max_effect=0.4, ed50=25)}."
        )
    return Problem.average(given)


def _at_its_guess(member: Problem, doses: Array) -> Array:
    return predicted(member.model, doses, compiled_of(member).models.central[None])[0]


def _check(name: str, member: Problem, first: Model) -> None:
    model = member.model
    if isinstance(member.criterion, Across):
        raise InputError(f"{name} is itself several models. List each of its curves by itself.")
    if len(model.factors) > 1 or len(model.responses) > 1 or population_of(model):
        raise InputError(
            f"A curve of a contrast test has one response for each patient, and the dose as its "
            f"only factor, which {name} has not. Covariates go to analyse()."
        )
    if exponential_family(model) is None or "variance" in (spec := to_spec(model)):
        raise InputError(
            f"The contrast test takes the families of generalized linear models, with their own "
            f"variances, and {name} has another. Use 'gaussian', 'binomial' or one for counts."
        )
    if member.theta is None or not isinstance(compiled_of(member).models.uncertainty, Known):
        raise InputError(
            f"A contrast needs one value for each parameter of {name}. To cover a range, list the "
            "curve several times with different values, as od.models.candidate makes them."
        )
    for key in ("family", "link", "dispersion"):
        if spec.get(key) != to_spec(first).get(key):
            raise InputError(f"The {key} of {name} differs from that of the first curve. Use one.")
    if model.responses != first.responses and "y" not in (*model.responses, *first.responses):
        raise InputError(
            f"{name} is for {model.responses[0]}, and the first curve is not. Rename it."
        )
