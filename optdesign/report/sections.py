"""The sections that the reports on a result and on a comparison share."""

from __future__ import annotations

import io
import platform
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib import metadata
from typing import TYPE_CHECKING, Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

import optdesign
from optdesign._util.schedules import scheduled
from optdesign.criteria import T
from optdesign.design import Design, columns_of
from optdesign.errors import OptDesignError
from optdesign.report.canvas import Sheet, varying
from optdesign.report.document import (
    Attachment,
    Block,
    Code,
    Facts,
    Fold,
    Heading,
    Picture,
    Text,
    tabulate,
)
from optdesign.report.equations import model_section
from optdesign.report.fragility import caution, works_only_at_guess
from optdesign.report.script import Script
from optdesign.report.sweep import MANY
from optdesign.result.summary import loss_meaning, plan_of, values_of_each
from optdesign.result.verdict import percent
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.solve.several import Several, has_values, rivalries
from optdesign.symbolic.model import population_of
from optdesign.tables.writer import delimited
from optdesign.uncertainty import Minimax

if TYPE_CHECKING:
    from optdesign.problem import Problem

_LIBRARIES = ("NumPy", "SciPy", "SymPy", "pandas", "Matplotlib")
_MOST_ROWS, _MOST_RUNS = 48, 200  # that a page shows at once; that a folded run sheet has
_DESCRIPTIONS = {
    "response": "The expected response, with the design and the confidence band",
    "design": "Where the runs lie",
    "variance": "The variance of the fitted mean across the region",
    "fds": "The fraction of the region in which that variance is below each value",
    "aliases": "The correlations between the terms",
}


def picture(name: str, description: str, draw: Callable[[Axes], Any]) -> Picture:
    """Draw a plot outside pyplot, in Matplotlib's own style whatever the user has set."""
    with matplotlib.style.context("default"), io.BytesIO() as stream:
        sheet = Sheet()
        draw(sheet.add_subplot())
        sheet.savefig(stream, format="png", dpi=160, metadata={"Software": None})
        return Picture(name, description, stream.getvalue())


def question(problem: Problem) -> Iterator[Block]:
    """What is asked, in plain words and then in figures."""
    compiled = compiled_of(problem)
    name, _, purpose = compiled.chosen.describe()
    factors = ", ".join(problem.model.factors)
    stance = compiled.uncertainty.stance
    if not np.any(compiled.matters):
        stance = "The answer does not depend on the values of the parameters."
    loss = loss_meaning(problem)
    of_m = f" (M is the information{' per run' * (not compiled.has_budget)})"
    yield Heading("The question")
    yield Text(
        f"At which settings of {factors} should the runs be made, and how many at each? "
        f"The aim is to {purpose}. {stance}"
    )
    yield Facts(
        [
            ("Model", str(problem.model)),
            ("Region", str(problem.region)),
            *(
                values_of_each(problem.criterion)
                if isinstance(problem.criterion, Across)
                else [("Parameters", compiled.uncertainty.describe()[1])]
            ),
            *plan_of(problem),
            ("Criterion", name),
            ("Loss", loss + of_m * bool(re.search(r"\bM\b", loss))),
        ]
    )
    if problem.existing is not None:
        yield Heading("Runs already made", 3)
        yield Text("They count in the information, and the new runs are chosen to complete them.")
        yield from tabulate(problem.existing._shown(), 60, "problem.existing.to_frame()")
    if (prior := problem.prior_information) is not None:
        yield Heading("Prior information", 3)
        yield Text("It counts in the information, the loss and the standard errors.")
        table = pd.DataFrame({"precision": prior}) if isinstance(prior, dict) else prior
        yield from tabulate(table.reset_index(names="(parameter)"), 60, "problem.prior_information")


def models(problem: Problem, title: str = "The model") -> Iterator[Block]:
    """The model and any rival; or each of several."""
    if isinstance(problem.criterion, Across):
        for name, _, each in problem.criterion.candidates:
            yield from models(each, f"{title}: {name}")
        return
    yield from folded(model_section(problem.model, f"{title}, with its gradient"))
    for leaf in compiled_of(problem).chosen.leaves():
        if isinstance(leaf, T):
            text = f"{leaf.rival}\nwithin {Minimax(leaf.box).describe()[1]}"
            yield Fold("Its rival", [Code(text, "text")])


def folded(section: Iterator[Block]) -> Iterator[Block]:
    """A section under its own first heading, to be opened by those who want it."""
    heading, *blocks = section
    assert isinstance(heading, Heading)
    yield Fold(heading.text, blocks)


def drawn(name: str, draw: Callable[[Axes], Any]) -> Iterator[Block]:
    """A plot of one of the kinds, unless the model lacks what it takes."""
    try:
        yield picture(name, _DESCRIPTIONS[name], draw)
    except OptDesignError as error:
        yield Text(f"The plot of the {name} could not be drawn. {error}")


def _has_one_factor(problem: Problem) -> bool:
    """Whether the region fixes all the others."""
    return len(varying(compiled_of(problem).on_region.space)) == 1


def has_response(problem: Problem) -> bool:
    """Whether a picture of it says more than that of its variance."""
    return has_values(compiled_of(problem)) or _has_one_factor(problem)


def diagnostics(
    problem: Problem, plot: Callable[..., Any], sigma: float, n: Any
) -> Iterator[Block]:
    """The pictures by which a design in several factors is judged."""
    if population_of(problem.model) or _has_one_factor(problem):
        return
    yield Heading("Diagnostics")
    yield from drawn("design", partial(plot, kind="design"))
    for kind in ("variance", "fds"):
        yield from drawn(kind, partial(plot, kind=kind, sigma=sigma, n=n))
    if len(problem.model.parameters) > 2:
        yield from drawn("aliases", partial(plot, kind="aliases"))


def settings(design: Design, expression: str) -> Iterator[Block]:
    """The table of a design, with its settings rounded; `expression` names it in code."""
    dialled, kept = design._dialled()
    table = dialled._shown(digits := 6 if dialled is design else 10)
    if dialled.counts is not None and dialled.counts.max() == 1:
        table = table.iloc[:, :-1]
    elif design.counts is None:
        table.iloc[:, -1] = [float(f"{weight:.3g}") for weight in dialled.weights]
    rows = tabulate(table, rest=f"{expression}.to_frame()", digits=digits)
    yield from rows if len(table) <= _MOST_ROWS else [Fold(f"The {len(table):,} settings", rows)]
    yield from map(Text, dialled._legend())
    if dialled is not design:
        yield Text(
            f"The settings are rounded, which keeps every rule and {percent(kept)} of the "
            f"efficiency. {expression}.write(path) saves all their digits."
        )


def run_sheet(design: Design, expression: str, name: str) -> Iterator[Block]:
    """The runs of an exact design in their order, folded away; `name` is that of their file."""
    assert design.counts is not None
    if design.counts.sum() > 100_000:
        yield Text("There are too many runs to list. The table gives the count at each point.")
        return
    sheet = design.runs()
    file = Attachment(f"{name}.csv", delimited(sheet, ",", columns_of(design)))
    text = f"Make the runs in this {'order' if design._strata is None else 'random order'}. "
    text += "The runs of a block stay together. " * bool(design._strata)
    if scheduled(columns_of(design)):
        text = "Here are the doses and samples of one subject of each group. "
        sheet = sheet[sheet["subject"].isin(sheet.drop_duplicates("group")["subject"])]
        sheet = sheet.sort_values("group", kind="stable").drop(columns="subject")
    text += f'{expression}.write_runs("runs.xlsx") saves the whole sheet.'
    yield Fold("Run sheet", [Text(text), *tabulate(sheet, _MOST_RUNS, digits=10)], file)


def robustness(problem: Problem, designs: Design | Mapping[str, Design]) -> Iterator[Block]:
    """Efficiency across the parameter values."""
    compiled = compiled_of(problem)
    # Efficiency at other values is measured per run, which a budget leaves free.
    if isinstance(compiled, Several) or rivalries(compiled) or compiled.has_budget:
        return
    if not (mattering := np.count_nonzero(compiled.matters)):
        return
    yield Heading("If the guess is wrong")
    yield Text(
        "At each set of parameter values, the runs are compared with the design that would be "
        "best if those values were known. An efficiency of 0.5 means that twice as many runs are "
        "needed for the same precision."
    )
    for name, design in (designs if isinstance(designs, Mapping) else {"": designs}).items():
        if works_only_at_guess(problem, design):
            yield Text(
                f"{caution(name)} Use od.Bayes or od.Minimax, or a Compound criterion with a "
                "little D."
            )
    if mattering > MANY or population_of(problem.model):
        example = f"{{{problem.model.parameters[0]!r}: (low, high)}}"
        yield Text(
            f"For this model that takes many long searches, so it is left out here. "
            f"problem.plot_efficiency(design, {example}) draws it for the parameters that you name."
        )
        return
    try:
        yield picture(
            "efficiency",
            "Efficiency across parameter values",
            lambda ax: problem.plot_efficiency(designs, ax=ax),
        )
    except OptDesignError as error:
        yield Text(f"The plot could not be drawn. {error}")


def reproduction(script: Script, caveat: str = "") -> Iterator[Block]:
    """The code, the files that it reads, and the versions that ran it."""
    yield Heading("Reproducing it")
    if caveat:
        yield Text(caveat)
    if script.first_dialect:
        yield Text(
            "The model is the formula as version 0.1 read it, with the parameters listed above. "
            "Unless the code names them, it now declares the model that R would."
        )
    if script.gaps:
        yield Text(f"Where the code has three dots, put {', then '.join(script.gaps)}.")
    yield from script.attachments
    yield Code(str(script))
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    yield Text(
        f"Written by optdesign {optdesign.__version__} on Python {platform.python_version()}, "
        f"with {libraries}."
    )
