"""The report on a fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optdesign.report.documents.sections import pictures
from optdesign.report.facts import Figures, FitFacts
from optdesign.report.formats.blocks import Block, Code, Heading, Notice, Text, tabulate
from optdesign.report.text.fits import coefficients, doubts, figures, heading, method

_CLEAR = 0.05  # the p-value below which a term is named in the opening


def fit_document(facts: FitFacts, drawn: Figures) -> Iterator[Block]:
    """Every block of the report."""
    terms = facts.anova.drop(index="lack of fit", errors="ignore")
    clear = ", ".join(terms.index[terms["p"] < _CLEAR]) or "none"
    yield Heading(heading(facts), 1)
    yield Code(str(facts.model), "text")
    yield Text(f"Terms that differ clearly from 0, at the 5% level: {clear}.")
    yield from map(Text, (*figures(facts), *method(facts)))
    yield from map(Notice, doubts(facts))
    yield from pictures(drawn, "response")
    yield Heading("Estimates")
    yield Text("Each has a test against 0, and a 95% confidence interval.")
    yield from tabulate(coefficients(facts).reset_index(names="Parameter"), 500, digits=5)
    yield from pictures(drawn, "effects")
    if len(facts.anova):
        yield Heading("Tests of the terms")
        yield Text(
            "Each term is tested after all the terms that do not contain it. A small p for lack of "
            "fit means that the model misses something which repeated runs show."
        )
        table = facts.anova.rename(columns={"residual_df": "Residual df"})
        table = table.drop(columns="Residual df") if np.isinf(table["Residual df"]).all() else table
        yield from tabulate(table.reset_index(names="Term"), 500, digits=4)
    if found := pictures(drawn, "residuals"):
        yield Heading("Residuals")
        yield Text(
            "If the model holds, they form an even band around 0, and follow the line of the "
            "normal scores. A funnel calls for a transformation, a curve for more terms, and a "
            "drift across the rows for blocks."
        )
        yield from found
