"""Writing a report: its facts are gathered, its figures drawn, and then its document composed."""

from __future__ import annotations

import io
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from optdesign.combinations import Feature, refusal
from optdesign.criteria import G, I
from optdesign.diagnostics.fragility import works_only_at_guess
from optdesign.diagnostics.power import Hypothesis, check_sigma, number_of_runs, power_of
from optdesign.diagnostics.precision import usual_size
from optdesign.diagnostics.prediction import Prediction
from optdesign.diagnostics.whole_runs import WholeRuns, whole_runs
from optdesign.errors import InputError, OptDesignError
from optdesign.information.groups import GroupsOnRegion
from optdesign.quadrature.region import uniform_points
from optdesign.report.documents.on_comparison import comparison_document
from optdesign.report.documents.on_result import result_document
from optdesign.report.facts import DesignReport, Reproduction
from optdesign.report.formats.blocks import Block, Picture, Text
from optdesign.report.formats.markdown import as_markdown
from optdesign.report.formats.page import as_page
from optdesign.report.plots.canvas import Sheet, varying
from optdesign.report.plots.designs import plot_comparison
from optdesign.report.plots.efficiency import plot_efficiency
from optdesign.report.plots.kinds import plot
from optdesign.report.plots.sensitivity import plot_sensitivity, reading
from optdesign.report.plots.shown import Shown
from optdesign.report.plots.sweep import MANY
from optdesign.result.gathering import precision_of, under_each
from optdesign.solve.compiled import CompiledProblem
from optdesign.symbolic import to_spec
from optdesign.symbolic.model import is_linear_formula, terms_of
from optdesign.tables.atomic import FilePath, as_path, check_target, write_atomically

_HTML, _MARKDOWN = (".html", ".htm"), (".md", ".markdown")
_PREDICTION_POINTS = 1024  # of the region; enough for a mean that is shown to two digits
_DESCRIPTIONS = {
    "response": "The expected response, with the design and the confidence band",
    "design": "Where the runs lie",
    "variance": "The variance of the fitted mean across the region",
    "fds": "The fraction of the region in which that variance is below each value",
    "aliases": "The correlations between the terms",
}


def report_path(path: FilePath) -> Path:
    """Refuse a bad path before any work is done."""
    target = as_path(path)
    if target.suffix.lower() not in _HTML + _MARKDOWN:
        raise InputError(
            f"A report is written as .html or .md, but {target.name!r} ends otherwise. "
            "For a PDF, print the HTML page from a browser."
        )
    check_target(target.resolve(), path)
    return target


def sizes_of(designs: Mapping[str, Shown], sigma: float, n: int | None) -> dict[str, float]:
    """The runs of each design. One that has only shares gets as many as the largest other."""
    first, own = next(iter(designs.values())), {name: d.facts.n for name, d in designs.items()}
    check_sigma(first.compiled, sigma)
    usual = max(filter(None, own.values()), default=usual_size(first.design))
    return {name: number_of_runs(first.compiled, runs or usual, n) for name, runs in own.items()}


def write_result(
    shown: Shown,
    target: Path,
    sigma: float,
    runs: float,
    heading: str | None,
    powers: Mapping[str, float],
    code: Reproduction,
) -> None:
    """See `Result.report`."""
    compiled, design, _, facts = shown
    figures = _common_figures({"": shown}, sigma, None if runs == facts.n else int(runs))
    evidence = partial(plot_sensitivity, shown)
    if compiled.layout is not None:
        figures["evidence"] = drawn("layout", "The settings of each run", evidence)
    elif facts.problem.form is not None:
        figures["evidence"] = drawn(
            "design", f"The settings of each {facts.problem.unit}", evidence
        )
    elif facts.problem.unit == "batch":
        figures["design"] = drawn("samples", "The samples of each group", evidence)
    elif facts.problem.unit == "run" and facts.origin != "evaluate":
        caption = f"Sensitivity function. {reading(shown)}"
        figures["evidence"] = drawn("sensitivity", caption, evidence)
    document = result_document(
        _design_report(shown, sigma, runs),
        under_each(compiled, design),
        _prediction_errors(shown, sigma, runs),
        _whole_runs(shown, runs),
        figures,
        code,
        heading,
        powers,
    )
    write_document(document, target)


def write_comparison(
    designs: Mapping[str, Shown],
    table: pd.DataFrame,
    target: Path,
    sigma: float,
    n: int | None,
    code: Reproduction,
) -> None:
    """See `Comparison.report`."""
    sizes, figures = sizes_of(designs, sigma, n), _common_figures(designs, sigma, n)
    draw = partial(plot_comparison, designs, table["efficiency"])
    figures["designs"] = drawn("designs", "The designs side by side", draw)
    for number, (name, shown) in enumerate(designs.items(), 1):
        kind = "Settings" if shown.facts.problem.structure else "Sensitivity function"
        key = f"sensitivity{number}"
        figures[key] = drawn(key, f"{kind} of {name}", partial(plot_sensitivity, shown))
    reports = {name: _design_report(shown, sigma, sizes[name]) for name, shown in designs.items()}
    write_document(comparison_document(reports, table, figures, code), target)


def write_document(document: Iterable[Block], target: Path) -> None:
    """As a page or as Markdown, by the ending of the name."""
    blocks, is_page = list(document), target.suffix.lower() in _HTML
    text, files = (as_page(blocks), {}) if is_page else as_markdown(blocks, target.stem)
    for name, data in files.items():
        write_atomically(target.with_name(name), data)
    write_atomically(target, text.encode("utf-8", "replace"))


def _design_report(shown: Shown, sigma: float, runs: float) -> DesignReport:
    compiled, design, _, facts = shown
    model, space, power = compiled.on_region.model, compiled.units.space, None
    if not facts.problem.has_rival and all(
        is_linear_formula(each.models.single.model) or not each.has_values
        for each in compiled.each_model().values()
    ):
        # Nobody tests a constant, nor the terms that stand for it in a mixture.
        constants = model.factors if space.has_faces and "Intercept" not in model.parameters else ()
        hypothesis = Hypothesis(0.0, 0.05, "two-sided")
        power = power_of(compiled, design, runs, None, sigma, hypothesis, None)
        power = power.drop(["Intercept", *constants], errors="ignore")
    off_centre = (
        is_linear_formula(model)
        and not ("coded" in to_spec(model) or space.has_faces)
        and any(re.search(r":|\^|\*|poly", term) for term in terms_of(model))
        and any(map(sum, space.ranges(compiled.on_region.levels).values()))
    )
    precision = precision_of(compiled, design, sigma, runs)
    return DesignReport(facts, precision, power, off_centre, works_only_at_guess(compiled, design))


def _whole_runs(shown: Shown, runs: float) -> WholeRuns | None:
    """None where no approximate design stands for a given number of runs."""
    compiled, design, _, facts = shown
    tied = compiled.layout is not None or compiled.units.shared_times or facts.problem.has_budget
    if tied or facts.origin == "evaluate" or facts.loss == np.inf:
        return None
    return whole_runs(compiled, design, int(runs), facts.restrictions, facts.origin == "solve")


def _prediction_errors(shown: Shown, sigma: float, runs: float) -> tuple[float, ...]:
    """Under I and G, the standard error of a prediction on average; under G, also at most."""
    (compiled, design, _, facts), chosen = shown, shown.compiled.models.chosen
    if not isinstance(chosen, I | G) or chosen.region is not None or facts.loss == np.inf:
        return ()
    points = uniform_points(compiled.models.single.single_runs, _PREDICTION_POINTS)
    variances = Prediction(compiled, design, runs, sigma).variance(points)
    mean = float(np.nanmean(variances) ** 0.5)
    if isinstance(chosen, I) or variances.shape[1] > 1 or facts.problem.values_vary:
        return (mean,)
    per_run = facts.loss * (
        (facts.n or 1) + compiled.existing_runs if facts.problem.has_budget else 1
    )
    return mean, sigma * (per_run / (runs + compiled.existing_runs)) ** 0.5


def _common_figures(designs: Mapping[str, Shown], sigma: float, n: int | None) -> dict[str, Block]:
    """The response, the diagnostics of a design in several factors, and the efficiency."""
    compiled = next(iter(designs.values())).compiled
    model, several_factors = compiled.on_region.model, len(varying(compiled.units.space)) > 1
    kinds = ["response"] if compiled.has_values or not several_factors else []
    if several_factors and not isinstance(compiled.on_region, GroupsOnRegion):
        kinds += ["design", "variance", "fds", *(["aliases"] if len(model.parameters) > 2 else [])]
    figures: dict[str, Block] = {}
    for kind in kinds:
        size: dict[str, Any] = {} if kind in ("design", "aliases") else {"sigma": sigma, "n": n}
        try:
            figures[kind] = drawn(kind, _DESCRIPTIONS[kind], partial(plot, designs, kind, **size))
        except OptDesignError as error:
            figures[kind] = Text(f"The plot of the {kind} could not be drawn. {error}")
    mattering = int(compiled.models.matters.sum())
    if mattering and not refusal({Feature.EFFICIENCY_ACROSS}, compiled.features):
        figures["efficiency"] = _efficiency(compiled, designs, mattering)
    return figures


def _efficiency(compiled: CompiledProblem, designs: Mapping[str, Shown], mattering: int) -> Block:
    model = compiled.on_region.model
    if mattering > MANY or isinstance(compiled.on_region, GroupsOnRegion):
        example = f"{{{model.parameters[0]!r}: (low, high)}}"
        return Text(
            f"For this model that takes many long searches, so it is left out here. "
            f"problem.plot_efficiency(design, {example}) draws it for the parameters that you name."
        )
    draw = partial(plot_efficiency, compiled, {name: d.design for name, d in designs.items()}, None)
    try:
        return drawn("efficiency", "Efficiency across parameter values", draw)
    except OptDesignError as error:
        return Text(f"The plot could not be drawn. {error}")


def drawn(name: str, description: str, draw: Callable[[Axes], Any]) -> Picture:
    """Draw a plot outside pyplot, in Matplotlib's own style whatever the user has set."""
    with matplotlib.style.context("default"), io.BytesIO() as stream:
        sheet = Sheet()
        draw(sheet.add_subplot())
        sheet.savefig(stream, format="png", dpi=160, metadata={"Software": None})
        return Picture(name, description, stream.getvalue())
