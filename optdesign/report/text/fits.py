"""A fit in plain text, and the sentences that its report shares."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd

from optdesign.report.facts import FitFacts, StratumFacts
from optdesign.report.text.summary import Summary

_SUSPECT = 0.05  # a p-value of lack of fit that is pointed out


def fit_summary(facts: FitFacts) -> Summary:
    """See `Fit.summary`."""
    table = coefficients(facts).to_string(float_format="{:.5g}".format)
    lines = [heading(facts), *str(facts.model).splitlines()]
    top = "\n".join(textwrap.fill(line, 88, subsequent_indent="  ") for line in lines)
    blocks = [top, table, "\n".join(figures(facts))]
    blocks += [textwrap.fill(sentence, 88) for sentence in (*method(facts), *doubts(facts))]
    return Summary("\n\n".join(filter(None, blocks)))


def heading(facts: FitFacts) -> str:
    """Such as "Fit to 8 runs on 4 points"."""
    named = tuple(facts.responses) != facts.model.responses
    of = f" of {', '.join(facts.responses)}" * named
    if facts.model.family == "choice":
        return f"Conditional logit fit{of} to {facts.runs:,.0f} choices in {facts.points:,} sets"
    runs = "runs" if facts.unit == "block" else "observations"  # a run is then a whole subject
    return f"Fit{of} to {facts.runs:,.0f} {runs} on {facts.points:,} points"


def coefficients(facts: FitFacts) -> pd.DataFrame:
    """The estimates under R's headings; degrees of freedom are shown only if they differ."""
    table, letter = facts.estimates, "z" if np.isinf(facts.estimates["df"]).all() else "t"
    shown = {"Estimate": table["value"], "Std. Error": table["se"]}
    if any(each.ratio is not None for each in facts.strata):
        shown["df"] = table["df"].round(1).where(table["df"] < 1e4, np.inf)
    shown |= {f"{letter} value": table["value"] / table["se"], f"Pr(>|{letter}|)": table["p"]}
    return pd.DataFrame(shown | {"2.5 %": table["low"], "97.5 %": table["high"]})


def figures(facts: FitFacts) -> list[str]:
    """The variances, and the measures of fit."""
    lines = []
    if facts.sigma is not None:
        mixed = any(each.ratio is not None for each in facts.strata)
        on = f" within {facts.unit}s" if mixed else f" on {facts.spare:,.0f} degrees of freedom"
        lines.append(f"sigma = {facts.sigma:.5g}{on}")
    for name, count, ratio, _ in facts.strata:
        if ratio is None:
            lines.append(f"{name}: {count:,} fixed blocks")
        else:
            variance = f"variance {facts.variances[name]:.5g} (ratio {ratio:.3g})"
            lines.append(f"{name}: {count:,} {_members(name, facts.unit)}, with the {variance}")
    measures = {
        "R-squared" + " (against 0, for want of an intercept)" * facts.uncentred: facts.r_squared,
        "AIC": facts.aic,
    }
    if known := [f"{name} = {v:.5g}" for name, v in measures.items() if np.isfinite(v)]:
        lines.append(", ".join(known))
    return lines


def _members(stratum: str, unit: str) -> str:
    """What a random stratum consists of."""
    if unit == "block":
        return "random blocks"
    return f"{unit}s" if stratum == unit else f"periods of {unit}s"


def method(facts: FitFacts) -> list[str]:
    """How the fit was made, unless by plain maximum likelihood."""
    found = []
    if any(each.ratio is not None for each in facts.strata):
        normal = (facts.model.family, facts.model.link) == ("gaussian", "identity")
        by = "REML" if normal else "penalised quasi-likelihood, an approximation"
        found.append(f"The fit is by {by}, and the degrees of freedom are Satterthwaite's.")
    if facts.correlated:
        found.append(
            "The fit is by generalised least squares, with the rate of the correlation as given."
        )
    return found


def doubts(facts: FitFacts) -> list[str]:
    """What a reader must know before trusting the figures."""
    between = "that are hard to change" if facts.unit == "block" else "that differ between them"
    found = [
        f"The variance of {each.name!r} is estimated as 0, so it plays no part in the fit. With "
        f"few {facts.unit}s that can be chance, and tests of factors {between} are then too "
        "lenient."
        for each in facts.strata
        if each.estimated and each.ratio == 0
    ]
    found += cautions(facts.strata, facts.unit)
    if "lack of fit" in facts.anova.index and (p := facts.anova["p"]["lack of fit"]) < _SUSPECT:
        found.append(
            f"The model misses the means of repeated runs by more than chance (p = {p:.2g}). Look "
            "at the residuals, and consider more terms or a transformation."
        )
    if facts.held:
        found.append(f"At a bound, so the tests and intervals are rough: {', '.join(facts.held)}")
    return found


def cautions(strata: Sequence[StratumFacts], unit: str) -> list[str]:
    """The doubts that are also given as warnings."""
    return [
        f"These data say nothing of the variance of {each.name!r}, so its ratio is taken as "
        f"{each.ratio:g}, as planned. The tests between its {unit}s rest on that."
        for each in strata
        if not each.estimated
    ]
