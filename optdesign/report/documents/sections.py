"""The sections that the reports on a result and on a comparison share."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from optdesign._util.schedules import scheduled
from optdesign.design import Design, columns_of
from optdesign.report.documents.equations import model_section
from optdesign.report.facts import DesignReport, Figures, ProblemFacts, Reproduction
from optdesign.report.formats.blocks import (
    Attachment,
    Block,
    Code,
    Fields,
    Fold,
    Heading,
    Text,
    tabulate,
)
from optdesign.report.text.verdict import percent
from optdesign.report.text.wording import caution_on_guess, plan_of, values_of_each
from optdesign.symbolic.model import population_of
from optdesign.tables.writer import delimited
from optdesign.uncertainty import Minimax

_MOST_ROWS, _MOST_RUNS = 48, 200  # that a page shows at once; that a folded run sheet has
_OF_A_SEQUENCE = (
    "That is for one observation without its random effects. A sequence has the information "
    "XᵀV⁻¹X, where X holds the gradients in its periods and V is their covariance."
)
_OF_A_SET = (
    "Those are the utility and its gradient. The information of a choice set is the covariance of "
    "that gradient, when each alternative counts with its chance of being chosen."
)


def question(problem: ProblemFacts) -> Iterator[Block]:
    """What is asked, in plain words and then in figures."""
    model, loss = problem.own.model, problem.loss_meaning
    if re.search(r"\bM\b", loss):
        loss += f" (M is the information{'' if problem.has_budget else ' per run'})"
    yield Heading("The question")
    factors = [name for name in model.factors if not problem.form or name in problem.region.factors]
    yield Text(
        f"At which settings of {', '.join(factors)} should the runs be made, and how many at "
        f"each? The aim is to {problem.purpose}. {problem.stance}"
    )
    values = values_of_each(problem) or [("Parameters", problem.own.values)]
    given = [("Model", str(model)), ("Region", str(problem.region)), *values, *plan_of(problem)]
    yield Fields([*given, ("Criterion", problem.own.criterion), ("Loss", loss)])
    if problem.existing is not None:
        yield Heading("Runs already made", 3)
        yield Text("They count in the information, and the new runs are chosen to complete them.")
        yield from tabulate(problem.existing._shown(), 60, "problem.existing.to_frame()")
    if (prior := problem.prior) is not None:
        yield Heading("Prior information", 3)
        yield Text("It counts in the information, the loss and the standard errors.")
        table = pd.DataFrame({"precision": prior.plain()} if prior.is_diagonal else prior.plain())
        yield from tabulate(table.reset_index(names="(parameter)"), 60, "problem.prior_information")


def models(problem: ProblemFacts) -> Iterator[Block]:
    """The model and any rival; or each of several."""
    for name, each in problem.models.items():
        title = f"The model: {name}" if name else "The model"
        yield Fold(f"{title}, with its gradient", list(model_section(each.model)))
        if problem.form is not None:
            yield Text(_OF_A_SET if problem.form.is_choice else _OF_A_SEQUENCE)
        elif problem.unit != "run" and not population_of(each.model):
            yield Text(f"That is for one sample. A {problem.unit} has the sum over its samples.")
        for leaf in each.rivals:
            text = f"{leaf.rival}\nwithin {Minimax(leaf.box).describe()[1]}"
            yield Fold("Its rival", [Code(text, "text")])


def pictures(figures: Figures, *names: str) -> list[Block]:
    """Those of the named figures that the report has."""
    return [figures[name] for name in names if name in figures]


def diagnostics(figures: Figures) -> Iterator[Block]:
    """The pictures by which a design in several factors is judged."""
    if found := pictures(figures, "design", "variance", "fds", "aliases"):
        yield Heading("Diagnostics")
        yield from found


def settings(design: Design, expression: str) -> Iterator[Block]:
    """The table of a design, with its settings rounded; any `expression` names it in code."""
    dialled, kept = design._dialled()
    table = dialled._shown(digits := 6 if dialled is design else 10)
    if dialled.counts is not None and dialled.counts.max() == 1:
        table = table.iloc[:, :-1]
    elif design.counts is None:
        table.iloc[:, -1] = [float(f"{weight:.3g}") for weight in dialled.weights]
    rows = tabulate(table, rest=expression and f"{expression}.to_frame()", digits=digits)
    yield from rows if len(table) <= _MOST_ROWS else [Fold(f"The {len(table):,} settings", rows)]
    yield from map(Text, dialled._legend())
    if dialled is not design:
        whole = expression and f" {expression}.write(path) saves all their digits."
        yield Text(
            f"The settings are rounded, which keeps every rule and {percent(kept)} of the "
            f"efficiency.{whole}"
        )


def run_sheet(design: Design, expression: str, name: str) -> Iterator[Block]:
    """The runs of an exact design in their order, folded away; `name` is that of their file."""
    assert design.counts is not None
    if design.counts.sum() > 100_000:
        yield Text("There are too many runs to list. The table gives the count at each point.")
        return
    sheet = design.runs()
    file = Attachment(f"{name}.csv", delimited(design._to_fill_in(), ",", columns_of(design)))
    text = f"Make the runs in this {'order' if design._strata is None else 'random order'}. "
    if design._strata:
        text += "The runs of a block stay together. "
    if design._form is not None:
        text = f"The {design._form.noun}s are in random order. "
    elif scheduled(columns_of(design)):
        unit = sheet.columns[0]
        text = f"Here are the doses and samples of one {unit} of each group. "
        sheet = sheet[sheet[unit].isin(sheet.drop_duplicates("group")[unit])]
        sheet = sheet.sort_values("group", kind="stable").drop(columns=unit)
    text += f'{expression}.write_runs("runs.xlsx") saves the whole sheet.'
    yield Fold("Run sheet", [Text(text), *tabulate(sheet, _MOST_RUNS, digits=10)], file)


def robustness(designs: Mapping[str, DesignReport], figures: Figures) -> Iterator[Block]:
    """Efficiency across the parameter values."""
    if "efficiency" not in figures:
        return
    yield Heading("If the guess is wrong")
    yield Text(
        "At each set of parameter values, the runs are compared with the design that would be "
        "best if those values were known. An efficiency of 0.5 means that twice as many runs are "
        "needed for the same precision."
    )
    for name in (name for name, design in designs.items() if design.fragile):
        yield Text(
            f"{caution_on_guess(name)} Use od.Bayes or od.Minimax, or a Compound criterion with a "
            "little D."
        )
    yield figures["efficiency"]


def reproduction(script: Reproduction) -> Iterator[Block]:
    """The code, the files that it reads, and the versions that ran it."""
    if script.caveat:
        yield Text(script.caveat)
    if script.first_dialect:
        yield Text(
            "The model is the formula as version 0.1 read it, with the parameters listed above. "
            "Unless the code names them, it now declares the model that R would."
        )
    if script.gaps:
        yield Text(f"Where the code has three dots, put {', then '.join(script.gaps)}.")
    yield from script.attachments
    yield Code(script.code)
    yield Text(f"Written by {script.versions}.")
