"""The reports on a contrast test: its plan, for a protocol, and its analysis."""

from __future__ import annotations

import math
from collections.abc import Iterator

import pandas as pd

from optdesign.report.facts import Figures, ProtocolFacts, TrialFacts
from optdesign.report.formats.blocks import Block, Fields, Heading, Notice, Text, tabulate
from optdesign.report.text import contrasts as words
from optdesign.report.text.wording import listed_values
from optdesign.symbolic import to_spec
from optdesign.symbolic.display import brief_lines

_HEADINGS = {"aic": "AIC", "weight": "Weight", "target_dose": "Target dose"}
_SOURCES = (
    "The method is MCP-Mod: Bretz, Pinheiro and Branson, Biometrics 61, 738-748, 2005; and "
    "Pinheiro, Bornkamp, Glimm and Bretz, Statistics in Medicine 33, 1646-1661, 2014."
)


def protocol_document(facts: ProtocolFacts, drawn: Figures) -> Iterator[Block]:
    """Every block of the report on a plan."""
    arms, powers = facts.design.to_frame(), facts.powers[facts.weights > 0]
    model = next(iter(facts.models.values())).model
    n, dispersion = facts.design.counts, to_spec(model).get("dispersion")
    assert n is not None
    least = math.floor(1000 * powers.min()) / 1000
    yield Heading(f"Dose-finding trial of {n.sum():,} patients in {len(n)} arms", 1)
    yield Text(
        f"A multiple contrast test decides whether the response {words.way(facts.direction)} with "
        f"the dose. Its power is at least {least:.1%} under each candidate curve, and "
        f"{facts.weights @ facts.powers:.1%} on average."
    )
    fields = [
        ("Level", f"{facts.alpha:g}, one-sided"),
        ("Response", f"{model.family}, {model.link} link"),
    ]
    fields += [("Standard deviation", f"{facts.sigma:g}")] if facts.sigma is not None else []
    yield Fields(fields + ([("Dispersion", f"{dispersion:g}")] if dispersion else []))
    yield from map(Notice, words.inestimable(facts.efficiencies))
    yield Heading("Arms")
    yield from tabulate(arms.set_axis([model.factors[0], "Share", "Patients"], axis=1), digits=4)
    yield Heading("Candidate curves")
    yield drawn["curves"]
    rows = [
        (name, "; ".join(brief_lines(str(each.model))), listed_values(each.theta))
        for name, each in facts.models.items()
    ]
    yield from tabulate(pd.DataFrame(rows, columns=["Curve", "Formula", "Values"]))
    yield Heading("Contrasts")
    yield Text(
        "Each is the weighted sum of the arms' means that best detects its curve. The trial "
        f"succeeds if the largest of their t statistics exceeds {facts.critical_value:.3f}, the "
        f"critical value from {words.distribution(facts.df)}. The analysis computes both again, "
        "for the patients and the variances that it finds."
    )
    yield from tabulate(facts.contrasts.round(4).reset_index(allow_duplicates=True))
    yield drawn["contrasts"]
    yield Heading("Power")
    yield Text(
        "The power is the chance of success if that curve is true. The D-efficiency compares these "
        "arms with the best ones for estimating that curve alone: at 0.5, those would need half as "
        "many patients."
    )
    columns = {"Weight": facts.weights, "Power": facts.powers, "D-efficiency": facts.efficiencies}
    yield from tabulate(pd.DataFrame(columns).round(3).reset_index(names="Curve"))
    yield drawn["power"]
    if model.family != "gaussian":
        yield Text("For this response the power is a large-sample value. Few events make it rough.")
    yield Heading("Analysis")
    yield Text(
        "Each curve whose contrast is significant is fitted by maximum likelihood, within bounds. "
        "The fits are averaged with weights from their AIC. A bootstrap gives the intervals of "
        "that average, and of the dose at which it reaches the wanted effect. The level holds for "
        "one analysis of arms that were fixed beforehand."
    )
    yield Text(_SOURCES)


def trial_document(facts: TrialFacts, picture: Block) -> Iterator[Block]:
    """Every block of the report on the results."""
    yield Heading(words.trial_heading(facts), 1)
    yield from map(Text, (words.verdict(facts), *words.target_dose(facts)))
    yield from map(Notice, facts.doubts)
    yield picture
    yield Heading("Arms")
    yield Text("Each mean has a 95% confidence interval.")
    yield from tabulate(facts.arms.reset_index(allow_duplicates=True), digits=4)
    yield Heading("Contrasts")
    yield Text(f"Each p allows for there being several contrasts. {words.trial_method(facts)}")
    yield from tabulate(facts.tests.reset_index(names="Curve"), digits=4)
    if len(facts.models):
        yield Heading("Fitted curves")
        yield Text(
            "These are the curves with a significant contrast. Their weights in the average come "
            "from their AIC. A target dose is left empty where the curve does not reach the effect."
        )
        table = words.models_shown(facts).rename(columns=_HEADINGS)
        values = {name: listed_values(theta) for name, theta in facts.estimates.items()}
        table["Estimates"] = [values.get(name, "") for name in table.index]
        yield from tabulate(table.reset_index(names="Curve"), digits=5)
    yield Text(_SOURCES)
