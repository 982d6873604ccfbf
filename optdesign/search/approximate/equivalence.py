"""G by way of D, whose search is smooth and far quicker.

Under a constant variance σ², the D-optimal design also has the least largest variance over the
design region, which is σ² times the number of parameters (Kiefer and Wolfowitz, Canadian Journal
of Mathematics 12, 363-366, 1960).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optdesign.criteria.determinant import D
from optdesign.criteria.form import Part
from optdesign.information.model_on_region import ModelOnRegion
from optdesign.objective.scenarios import ScenarioObjective, objective_at
from optdesign.search.approximate.incumbent import Solution
from optdesign.search.approximate.loop import Start, search
from optdesign.search.approximate.working_set import WorkingSet
from optdesign.search.context import SearchContext


def least_largest_variance(on_region: ModelOnRegion) -> float:
    """The best log loss of G, at any θ where all the parameters can be estimated."""
    variance = on_region.kernel.constant_variance()
    assert variance is not None
    return float(np.log(variance * on_region.anchors.shape[1]))


def by_way_of_d(working_set: WorkingSet, context: SearchContext, start: Start) -> Solution | None:
    """Solve a local problem under G; None if there is no D-optimal design."""
    objective = working_set.objective
    assert isinstance(objective, ScenarioObjective)
    on_region, rounds = objective.on_region, len(context.history)
    if objective.whitened.null is not None:
        return None
    under_d = WorkingSet(objective_at(on_region, D().prepare(on_region), objective.theta))
    with context.coarser(0.5):  # the peak of the variance is in both the loss and the bound
        found = search(under_d, context, start)
    del context.history[rounds:]
    x, w, log_loss = found.x, found.w, working_set.assess(found.x, found.w, thorough=True)
    context.record("approximate", log_loss, len(w))
    # The design is itself the least favourable measure on the predictions.
    part = Part(found.dual.sides.shape[-1], x[None], w[None])
    # A tangent at weights that sum to more than 1 peaks below 1, which must not raise the bound.
    floor = least_largest_variance(on_region) + min(np.log(found.dual.height), 0)
    dual = replace(found.dual, floor=floor, parts=(part,))
    if log_loss - dual.lower > context.gap and not context.stopped:  # G is the more exacting
        return search(working_set, context, (x, w))
    return Solution(x, w, log_loss, dual)
