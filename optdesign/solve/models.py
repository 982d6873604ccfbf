"""The models of a problem, each with its criterion and its uncertainty, on the problem's units."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np

from optdesign._util.arrays import Array, Mask
from optdesign.combinations import Feature, present
from optdesign.criteria import T
from optdesign.criteria.base import Criterion, PreparedCriterion
from optdesign.criteria.constrained import Constrained
from optdesign.design import Design
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.prior import PriorInformation
from optdesign.information.rivalry import Rivalry
from optdesign.information.whitened_model import WhitenedModel
from optdesign.objective.aggregators import ONE
from optdesign.objective.discrimination import DivergenceObjective
from optdesign.objective.scenario_losses import ScenarioLosses
from optdesign.search.approximate.restricted_weights import Restrictions
from optdesign.search.context import SearchContext
from optdesign.search.several.rivals import RivalSolvers
from optdesign.search.solver import Solver
from optdesign.search.uncertain.solvers import Solvers
from optdesign.solve.discrimination import with_rival
from optdesign.solve.units import UnitSpace
from optdesign.structure.base import Structure
from optdesign.symbolic import Model, likelihood_of
from optdesign.symbolic.likelihoods.normal import Normal
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.model import population_of
from optdesign.symbolic.population.batch import BatchKernel
from optdesign.uncertainty.base import Uncertainty


class Placement(NamedTuple):
    """What a model's numbers were worked out for. Its parts are compared by identity."""

    units: UnitSpace
    existing: Design | None
    earlier: Structure | None = None
    """The layout, if the existing runs share their errors."""

    def matches(self, other: Placement) -> bool:
        """Whether those numbers hold for another."""
        return all(map(operator.is_, self, other))


@dataclass(frozen=True, eq=False)
class Models(ABC):
    """One `Member`, or a blend of `Several`."""

    placement: Placement
    single: ModelOnRegion
    """The model whose parameters are estimated."""
    on_region: ModelOnRegion
    """What a search evaluates: the same, or that beside a rival or beside other models."""
    uncertainty: Uncertainty
    chosen: Criterion | None
    """The criterion as the user chose it; None where each of several models has its own."""
    criterion: PreparedCriterion

    @abstractmethod
    def placed(self, placement: Placement) -> Models:
        """The same on other units, or beside other existing runs."""

    @abstractmethod
    def solver(self, context: SearchContext, runs: int, budgets: Restrictions | None) -> Solver:
        """A search for so many new runs. The optima that it is measured against keep `budgets`."""

    @abstractmethod
    def has_loss(self, x: Array, w: Array, runs: int) -> bool:
        """Whether a design has a loss at the typical parameter values; this takes no search."""

    @property
    @abstractmethod
    def features(self) -> frozenset[Feature]:
        """Those that the table of combinations knows."""

    @property
    def matters(self) -> Mask:
        """The parameters whose values can change a loss."""
        return np.array(self.single.kernel.needs) | self.criterion.varies

    @property
    def central(self) -> Array:
        """The parameter values at the centre of the uncertainty."""
        return self.single.anchors[0]

    def describe(self) -> tuple[str, str, str]:
        """The name of the criterion, what the loss is, and the purpose."""
        assert self.chosen is not None
        return self.chosen.describe()

    def leaves(self) -> list[Criterion]:
        """The plain criteria of all its models."""
        if self.chosen is not None:
            return self.chosen.leaves()
        return [leaf for part in self.parts.values() for leaf in part.leaves()]

    def each(self) -> list[Models]:
        """These models, their members, and the members of those."""
        return [self, *(inner for part in self.parts.values() for inner in part.each())]

    def absolute(self) -> Models:
        """The same, with losses that are not measured against any optimum."""
        criterion = replace(self.criterion, parts=())
        return replace(self, uncertainty=self.uncertainty.absolute(), criterion=criterion)

    def relabelled(self, placement: Placement) -> Models:
        """The same numbers, for a placement that is known to be equal."""
        return replace(self, placement=placement)

    @property
    def parts(self) -> Mapping[str, Models]:
        """The members by name, if there are several."""
        return {}


@dataclass(frozen=True, eq=False)
class Member(Models):
    """One model under one criterion. Prior information is in its parameters, so it lies here."""

    chosen: Criterion
    prior: PriorInformation | None

    @staticmethod
    def of(
        placement: Placement,
        single: ModelOnRegion,
        uncertainty: Uncertainty,
        chosen: Criterion,
        prior: PriorInformation | None,
    ) -> Member:
        """Check the criterion against the model."""
        if isinstance(chosen, T):
            on_region: ModelOnRegion = with_rival(single, uncertainty, chosen)
            criterion = PreparedCriterion(unbound, degree=1, varies=True)
        else:
            on_region, criterion = single, chosen.prepare(single)
        return Member(placement, single, on_region, uncertainty, chosen, criterion, prior)

    def placed(self, placement: Placement) -> Member:
        units, existing, earlier = placement
        single = units.place_again(self.single, self.uncertainty, existing, self.prior)
        single.wanted, single.centred = self.single.wanted, self.single.centred
        single.earlier = earlier
        if units.keeps_criterion and self.on_region is self.single:
            return replace(self, placement=placement, single=single, on_region=single)
        return Member.of(placement, single, self.uncertainty, self.chosen, self.prior)

    def solver(self, context: SearchContext, runs: int, budgets: Restrictions | None) -> Solver:
        on_region = self.on_region.afresh().adding(runs, budgets.allocation if budgets else None)
        menu: Any = RivalSolvers if isinstance(on_region, Rivalry) else Solvers
        solvers = menu(on_region, self.criterion, context)
        return self.uncertainty.solver(solvers, on_region.model.parameters, self.matters)

    def has_loss(self, x: Array, w: Array, runs: int) -> bool:
        on_region = self.on_region.adding(runs)
        if isinstance(on_region, Rivalry):
            objective = DivergenceObjective(on_region, on_region.anchors[:1], np.zeros(1, int), ONE)
            return bool(objective.quick_log_loss(objective.factors(x), w[None])[0] < np.inf)
        losses = ScenarioLosses(on_region, self.criterion, on_region.anchors[None])
        return bool(losses.covariance_root(losses.whitened.factors(x), w[None])[1].all())

    @property
    def features(self) -> frozenset[Feature]:
        prepared = present(CONSTRAINED=self.criterion.limits)
        prepared |= present(BATCHES=isinstance(self.single.kernel, BatchKernel))
        return prepared | features_of(self.single.model, self.uncertainty, self.chosen, self.prior)


def features_of(
    model: Model, uncertainty: Uncertainty, chosen: Criterion, prior: PriorInformation | None
) -> frozenset[Feature]:
    """Those of a member that show before it is compiled."""
    leaves, likelihood = chosen.leaves(), likelihood_of(model)
    return present(
        POPULATION=population_of(model),
        VECTOR_RESPONSE=isinstance(likelihood, VectorLikelihood),
        MODELLED_SD=isinstance(likelihood, Normal),
        T=any(isinstance(leaf, T) for leaf in leaves),
        CONSTRAINED=isinstance(chosen, Constrained),
        REGRET=uncertainty.relative,
        HURWICZ=not uncertainty.convex,
        PRIOR=prior is not None,
    )


def unbound(whitened: WhitenedModel) -> NoReturn:
    """Stands for the `bind` of a criterion that is no function of one information matrix."""
    raise NotImplementedError("The table of combinations refuses whatever would bind it.")
