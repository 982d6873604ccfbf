"""The sections that the reports on a result and on a comparison share."""

from __future__ import annotations

import io
import platform
import re
from collections.abc import Callable, Iterator, Mapping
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
from optdesign.report.canvas import Sheet
from optdesign.report.document import Block, Code, Facts, Heading, Picture, Text, tabulate
from optdesign.report.equations import model_section
from optdesign.report.fragility import caution, works_only_at_guess
from optdesign.report.script import Script
from optdesign.report.sweep import MANY
from optdesign.result.summary import loss_meaning, plan_of, values_of_each
from optdesign.solve.across import Across
from optdesign.solve.compiled import compiled_of
from optdesign.solve.several import Several, rivalries
from optdesign.symbolic.model import population_of
from optdesign.uncertainty import Minimax

if TYPE_CHECKING:
    from optdesign.problem import Problem

_LIBRARIES = ("NumPy", "SciPy", "SymPy", "pandas", "Matplotlib")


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
        yield from tabulate(problem.existing._readable(), 60, "problem.existing.to_frame()")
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
    yield from model_section(problem.model, title)
    for leaf in compiled_of(problem).chosen.leaves():
        if isinstance(leaf, T):
            yield Heading("Its rival", 3)
            yield Code(f"{leaf.rival}\nwithin {Minimax(leaf.box).describe()[1]}", "text")


def run_sheet(design: Design, expression: str) -> Iterator[Block]:
    """The runs of an exact design in random order; `expression` names the design in code."""
    assert design.counts is not None
    if design.counts.sum() > 100_000:
        yield Text(
            "There are too many runs to list. The table above gives the count at each point."
        )
        return
    if scheduled(columns_of(design)):
        sheet = design.runs()
        subjects = sheet.drop_duplicates("group")["subject"]
        yield Text(
            "Here is one subject of each group. "
            f'{expression}.write_runs("runs.xlsx") saves all of them, in random order.'
        )
        sheet = sheet[sheet["subject"].isin(subjects)].sort_values("group", kind="stable")
        yield from tabulate(sheet.drop(columns="subject"), 200, f"{expression}.runs()")
        return
    yield Text(
        f"Make the runs in this {'order' if design._strata is None else 'random order'}. "
        + "The runs of a block stay together. " * bool(design._strata)
        + f'{expression}.write_runs("runs.xlsx") saves it as a spreadsheet.'
    )
    yield from tabulate(design.runs(), 500, f"{expression}.runs()")


def robustness(problem: Problem, designs: Design | Mapping[str, Design]) -> Iterator[Block]:
    """Efficiency across the parameter values."""
    if isinstance(compiled_of(problem), Several) or rivalries(compiled_of(problem)):
        return
    yield Heading("Efficiency across parameter values")
    mattering = np.count_nonzero(compiled_of(problem).matters)
    if compiled_of(problem).has_budget:
        yield Text("It is measured for each run, and so is left out under a budget.")
        return
    if not mattering:
        yield Text("The parameter values make no difference to the efficiency of a design here.")
        return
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
        example = f"{{{problem.model.parameters[-1]!r}: (low, high)}}"
        yield Text(
            f"With {mattering} parameters that takes many long searches, so it is left out here. "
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
