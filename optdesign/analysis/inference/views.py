"""What the plots and the report of a fit show, gathered from its numbers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array, Mask
from optdesign._util.parallel import numerics
from optdesign.analysis.estimating.families import exponential_family
from optdesign.analysis.estimating.solution import Solution
from optdesign.analysis.inference.goodness import has_residuals, residuals, rows_of
from optdesign.analysis.inference.prediction import confidence, means, names_of_means
from optdesign.errors import InputError, nearest
from optdesign.report.facts import FitFacts, Profile, StratumFacts
from optdesign.report.formats.blocks import Block
from optdesign.symbolic import likelihood_of, to_spec
from optdesign.symbolic.likelihoods.categorical import Categorical
from optdesign.symbolic.likelihoods.exponential import Gaussian
from optdesign.symbolic.model import numeric_categories

KINDS = {
    "response": "The fitted mean, with the data",
    "residuals": "The residuals",
    "effects": "The estimates, in standard errors",
}
_MOST_FACTORS = 12  # that get a panel
_NODES = 201  # of a curve
_CONSTANT = 1e-3  # the variance of a sum of standardised factors; shares typed to 1% leave less


def strata_of(fit: Solution) -> list[StratumFacts]:
    """The blocks of a fit."""
    if fit.in_blocks is not None:
        labels = {name: fit.data.blocks.get(name, [1]) for name in fit.in_blocks[1]}
        return [StratumFacts(name, len({*own}), None, True) for name, own in labels.items()]
    if (linearised := fit.linearised) is None:
        return []
    ratios = linearised.ratios
    free = dict(zip(ratios, linearised.model.is_free.tolist(), strict=True))
    return [
        StratumFacts(name, int(block.max()) + 1, ratios.get(name), free.get(name, True))
        for name, block, *_ in linearised.runs.dependence.strata
    ]


def unit_of(fit: Solution) -> str:
    """The user's word for one block."""
    return form.unit if (form := fit.data.form) and not form.is_choice else "block"


def plot(fit: Solution, estimates: pd.DataFrame, kind: str, ax: Any) -> Any:
    """See `Fit.plot`."""
    from optdesign.report.plots.fits import plot_effects, plot_profiles, plot_residuals

    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"kind is one of {', '.join(KINDS)}; got {kind!r}.{nearest(kind, KINDS)}")
    with numerics():
        if kind == "response":
            return plot_profiles(*_profiles(fit), ax)
        if kind == "effects":
            return plot_effects(estimates, ax)
        return plot_residuals(_standardised(fit), ax)


def document(fit: Solution, facts: FitFacts) -> list[Block]:
    """The parts of a fit's report."""
    from optdesign.report.documents.on_fit import fit_document
    from optdesign.result.reporting import drawn

    kinds = [kind for kind in KINDS if kind != "residuals" or has_residuals(fit)]
    figures = {k: drawn(k, KINDS[k], partial(plot, fit, facts.estimates, k)) for k in kinds}
    return list(fit_document(facts, figures))


def _standardised(fit: Solution) -> dict[str, Array]:
    rows, values, data = rows_of(fit), residuals(fit), fit.data
    is_deviance = not isinstance(exponential_family(fit.runs.model), Gaussian | None)
    values = values / np.sqrt(fit.scale * (1 if is_deviance else rows.variance))
    places = np.arange(1, len(values) + 1)
    return {
        name: np.array([rows.fitted[seen, i], values[seen, i], places[seen]])
        for i, (name, seen) in enumerate(zip(data.names, data.observed.T, strict=True))
        if seen.any()
    }


def _profiles(fit: Solution) -> tuple[list[list[Profile]], str]:
    """The mean along each factor, with the others at the middle of the data or the first level."""
    runs, model = fit.runs, fit.runs.model
    assert fit.responses.single is not None
    x, numeric = runs.x[fit.responses.single[0]], numeric_categories(model)
    levels = {name: np.array(some, dtype=float) for name, some in numeric.items()}
    levels |= {name: np.arange(len(some), dtype=float) for name, some in runs.labels.items()}
    ends = zip(model.factors, x.min(0), x.max(0), strict=True)
    centre = np.array([levels[n][0] if n in levels else (low + high) / 2 for n, low, high in ends])
    unused = to_spec(model).get("unused", ())
    axes = [k for k, name in enumerate(model.factors) if np.ptp(x[:, k]) and name not in unused]
    tied = _tied(x, np.array([name not in levels for name in model.factors]))
    centre[tied], misses, columns = x[:, tied].mean(0), _misses(fit), []
    for axis in (axes := axes[:_MOST_FACTORS] or [0]):
        name, own = model.factors[axis], x[:, axis]
        nodes = levels.get(name, np.linspace(own.min(), own.max(), _NODES))
        if name not in levels and 0 <= own.min() < own.max():  # the axis may be logarithmic
            nodes = np.union1d(nodes, np.geomspace(own[own > 0].min(), own.max(), _NODES))
        along = np.where(np.arange(len(centre)) == axis, np.r_[nodes, own][:, None], centre)
        if tied[axis]:  # the others follow it as they do in the data, which keeps their total
            slopes = (own - centre[axis]) @ (x - centre) / (len(x) * own.var())
            along[:, tied] = centre[tied] + (along[:, [axis]] - centre[axis]) * slopes[tied]
        at = replace(runs, x=along, counts=np.ones(len(along)), observed=None, sets=None)
        curves = np.array(confidence(fit, replace(at, x=along[: len(nodes)]), 0.95))
        y = means(fit, at)[len(nodes) :] + misses
        texts = [f"{v:g}" for v in nodes] if name in numeric else runs.labels.get(name, ())
        if name in numeric:
            nodes, own = np.arange(len(nodes)), pd.Index(nodes).get_indexer(own)
        columns.append(
            [
                Profile(name, output, texts, nodes, curves[..., i], np.array([own, y[:, i]]))
                for i, output in enumerate(names_of_means(fit))
            ]
        )
    aside = ["the other factors (held at their middles)"] * (len(axes) > 1)
    aside += [f"the {unit_of(fit)}s"] * bool(strata_of(fit))
    note = f"The points are the data, adjusted for {' and for '.join(aside)}." if aside else ""
    note += " As one share of the mixture moves, the others make up for it." * bool(tied.any())
    note = note if runs.sets is None else "Utilities, with the other attributes at their middles."
    return [list(row) for row in zip(*columns, strict=True)], note


def _tied(x: Array, numeric: Mask) -> Mask:
    """The factors that have a constant weighted sum in the data, as the shares of a mixture do."""
    tied, varying = np.zeros_like(numeric), numeric & (np.ptp(x, axis=0) > 0)
    if len(np.unique(x[:, varying], axis=0)) > varying.sum() > 1:
        spectrum, basis = np.linalg.eigh(np.corrcoef(x[:, varying].T))
        tied[varying] = np.linalg.norm(basis[:, spectrum < _CONSTANT], axis=1) > _CONSTANT**0.25
    return tied


def _misses(fit: Solution) -> Array:
    """Each row less its fitted means. Outcomes of 0 or 1 are averaged by point first."""
    assert fit.responses.single is not None
    point, likelihood = fit.responses.single[0], likelihood_of(fit.runs.model)
    if isinstance(likelihood, Categorical):
        fitted = means(fit, fit.runs)[point]
        found = (fit.data.y == 1 + np.arange(fitted.shape[1])) - fitted
    elif has_residuals(fit) and fit.runs.sets is None:  # a share cannot be set beside a utility
        found = np.where(fit.data.observed, fit.data.y - rows_of(fit).fitted, np.nan)
    else:
        return np.full((len(point), 1), np.nan)
    if isinstance(likelihood, Categorical) or likelihood.name == "binomial":
        totals = pd.DataFrame(found * fit.data.counts[:, None]).groupby(point).sum(min_count=1)
        return np.asarray(totals.to_numpy() / fit.runs.counts[:, None])[point]
    return found
