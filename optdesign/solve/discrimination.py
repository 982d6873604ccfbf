"""The rival of the criterion T: its check against the model, and its first fit."""

from __future__ import annotations

import numpy as np

from optdesign.criteria.discrimination import T
from optdesign.errors import InputError, UnknownName
from optdesign.information.groups import GroupsOnRegion, RivalryOnGroups
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.information.rivalry import Rivalry
from optdesign.region.space import Space
from optdesign.solve.units import require_no_theta
from optdesign.symbolic import Model, bind, kernel_of, likelihood_of, to_spec
from optdesign.symbolic.kernels.base import Kernel
from optdesign.symbolic.kernels.divergence import Divergence, DivergenceKernel
from optdesign.symbolic.kernels.formula import FormulaKernel
from optdesign.symbolic.likelihoods.vector import VectorLikelihood
from optdesign.symbolic.model import individual_of, population_of, with_ranges
from optdesign.symbolic.population.batch import BatchKernel
from optdesign.symbolic.population.divergence import BatchDivergence, SubjectDivergence
from optdesign.symbolic.population.kernel import SampledKernel, ScheduleKernel
from optdesign.uncertainty import Minimax
from optdesign.uncertainty.base import Uncertainty
from optdesign.uncertainty.boxes import OverBox


def with_rival(truth: ModelOnRegion, uncertainty: Uncertainty, chosen: T) -> Rivalry:
    """The divergence of the rival from the true model, on the region of that."""
    model, whole, true = truth.model, truth.kernel, _of_single_runs(truth.kernel)
    if uncertainty.given is None:
        require_no_theta(model, np.ones(len(model.parameters), dtype=bool))
    rival = _bound(chosen.rival, truth)
    other = kernel_of(rival)
    if not isinstance(true, FormulaKernel) or not isinstance(other, FormulaKernel):
        raise InputError("T needs two models with a family. Use Model.function, not a kernel.")
    theirs, anchors = Minimax(chosen.box).space(rival.parameters), truth.anchors
    low, high = np.r_[anchors[0], theirs.low], np.r_[anchors[0], theirs.high]
    ours = uncertainty.space(model.parameters) if isinstance(uncertainty, OverBox) else None
    if ours is not None and ours.table is None:
        low, high = np.r_[ours.low, theirs.low], np.r_[ours.high, theirs.high]
        anchors = anchors[:1]
    free, centre = np.flatnonzero(low < high), (theirs.low + theirs.high)[None] / 2
    runs, likelihood = truth.reference, likelihood_of(model)
    if isinstance(whole, SampledKernel):
        runs = whole.layout.observations(runs[None]).single_runs
    other.calibrate(runs[:, [model.factors.index(f) for f in rival.factors]], centre)
    kernel: Divergence
    if isinstance(whole, ScheduleKernel):
        kernel = SubjectDivergence(whole, other, likelihood, free)
    else:
        kernel = DivergenceKernel(true, other, likelihood, free)
        kernel = BatchDivergence(whole, kernel, free) if isinstance(whole, BatchKernel) else kernel
    names = tuple(kernel.parameters[i] for i in free)
    box = Space(names, low[free], high[free], (None,) * len(free))
    scenarios = np.hstack([anchors, centre.repeat(len(anchors), axis=0)])
    if isinstance(truth, GroupsOnRegion):
        return RivalryOnGroups(truth.single_runs, truth.sources, truth, kernel, box, scenarios)
    return Rivalry(truth, kernel, box, scenarios)


def _of_single_runs(kernel: Kernel) -> Kernel:
    if isinstance(kernel, ScheduleKernel):
        return kernel.subjects.kernel
    return kernel.single if isinstance(kernel, BatchKernel) else kernel


def _bound(rival: Model, truth: ModelOnRegion) -> Model:
    """The rival on the model's region, if the two can be compared."""
    model = individual_of(truth.model)
    if population_of(truth.model):
        rival = individual_of(rival)
        if not rival._declaration.family.is_plain or "variance" in to_spec(rival):
            raise InputError(
                "The rival of a population is a typical curve, which is judged by the population's "
                "own errors. Give it normal responses, and no variance= or sd=."
            )
    elif population_of(rival):
        raise InputError(
            "The rival is a population model, but the model is not. Give the rival's individual "
            "model, or make the model a population too."
        )
    if strange := [name for name in rival.factors if name not in model.factors]:
        raise UnknownName(
            f"The rival has the factor {strange[0]!r}, which the model lacks. Take the model with "
            "more factors as the true one, or fix that factor with constants={...}."
        )
    rival = with_ranges(rival, truth.single_runs.ranges(truth.levels))
    rival = bind(rival, {name: v for name, v in truth.levels.items() if name in rival.factors})
    ours, theirs = to_spec(model), to_spec(rival)
    kernels = _of_single_runs(truth.kernel), kernel_of(rival)
    means = [kernel.distributions() for kernel in kernels if isinstance(kernel, FormulaKernel)]
    same = type(likelihood_of(model)) is type(likelihood_of(rival))
    same &= len({tuple(map(len, each)) for each in means}) < 2
    if not same or any(ours.get(key) != theirs.get(key) for key in ("dispersion", "censor")):
        raise InputError(
            "The rival must describe the same responses as the model, with the same family, "
            "categories, dispersion and censoring. If one has an sd=, give the other one too."
        )
    ours_at = {name: place for place, name in enumerate(model.responses)}
    if any(ours_at.get(name, place) != place for place, name in enumerate(rival.responses)):
        raise InputError(
            f"The rival lists its responses as {', '.join(rival.responses)}, and the model as "
            f"{', '.join(model.responses)}. List them in the same order."
        )
    plain = model.family == "gaussian" or isinstance(likelihood_of(model), VectorLikelihood)
    if not plain and "variance" in ours | theirs:
        raise InputError(f"T cannot be used with variance= in the {model.family} family.")
    return rival
