"""Gathers the facts and the figures of a planned contrast test, for its report."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from optdesign._util.arrays import Array
from optdesign._util.parallel import numerics
from optdesign.analysis.contrasts.largest_t import COARSE
from optdesign.analysis.contrasts.power import Arms
from optdesign.design import Design
from optdesign.report.facts import ModelValues, ProtocolFacts
from optdesign.tables.atomic import FilePath

_SIZES = np.linspace(0.1, 2, 39)  # of the planned one, at which the power is drawn


def write_protocol(arms: Arms, counts: Array, contrasts: pd.DataFrame, path: FilePath) -> None:
    """See `ContrastTest.report`."""
    from optdesign.report.documents.on_contrasts import protocol_document
    from optdesign.report.plots.contrasts import plot_candidates, plot_contrasts, plot_powers
    from optdesign.result.reporting import drawn, report_path, write_document

    target, curves, names = report_path(path), arms.curves, list(arms.curves.members)
    design = Design({curves.factor: arms.doses}, counts=counts)
    with numerics():
        means = curves.link.inverse(curves.predictors(curves.nodes))
        parts = [part for part in _SIZES if arms.df(part * counts) >= 1]
        by_size = [arms.power(part * counts, points=4 * COARSE) for part in parts]
        powers, critical_value = arms.power(counts), arms.critical_value(counts)
    facts = ProtocolFacts(
        models={n: ModelValues(each.model, each.theta) for n, each in curves.members.items()},
        design=design,
        alpha=arms.alpha,
        direction=curves.direction,
        sigma=arms.sigma if curves.family.scaled else None,
        df=arms.df(counts),
        critical_value=critical_value,
        contrasts=contrasts,
        powers=pd.Series(powers, names),
        weights=pd.Series(curves.weights, names),
        efficiencies=curves.efficiencies(design),
    )
    shapes = pd.DataFrame(means.T, pd.Index(curves.nodes, name=curves.factor), names)
    growth = pd.DataFrame(by_size, counts.sum() * np.array(parts), names)
    plots = {
        "curves": partial(plot_candidates, shapes, arms.doses, curves.model.responses[0]),
        "contrasts": partial(plot_contrasts, contrasts.reindex(columns=names)),
        "power": partial(plot_powers, growth, counts.sum()),
    }
    figures = {name: drawn(name, f"The {name} of the test", plot) for name, plot in plots.items()}
    write_document(protocol_document(facts, figures), target)
