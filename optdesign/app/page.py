"""The layout of the page, in its four steps."""

from __future__ import annotations

from htmltools import Tag, TagChild, tags
from shiny import ui

from optdesign.app import starts
from optdesign.app.jobs import READING

_TABLES = [".csv", ".tsv", ".txt", ".xlsx"]
_HOW_TO_TYPE = (
    "Type a line with the names of the factors, and then a line for each run, with commas between. "
    "A column “count” may give repeats. Cells pasted from a spreadsheet work too."
)


def page() -> Tag:
    """The whole page. What depends on the study is filled in later."""
    steps = {
        "1. Describe": _describe(),
        "2. Design": _design(),
        "3. Take away": [ui.output_ui("take_away")],
        "4. Come back": _come_back(),
    }
    panels = (ui.nav_panel(name, *parts, value=name[0]) for name, parts in steps.items())
    return ui.page_fluid(
        ui.head_content(
            tags.link(rel="stylesheet", href="app.css"),
            tags.link(rel="icon", href="data:,"),
            tags.script(src="app.js", defer=True),
        ),
        tags.header(tags.h1("optdesign"), tags.p("Plan an experiment, and see how good it is.")),
        tags.main(ui.navset_underline(*panels, id="step")),
        ui.output_ui("activity"),
        title="optdesign",
        lang="en",
    )


def _button(key: str, label: str, main: bool = False) -> Tag:
    return ui.input_action_button(key, label, class_="btn-primary" if main else None)


def _row(*parts: TagChild) -> Tag:
    return tags.div(*parts, class_="in-a-row")


def _describe() -> list[Tag]:
    choices = ui.input_select("start", "Start from", starts.choices(), selected=starts.FIRST)
    text = tags.textarea(name="text", rows=16, spellcheck="false", aria_label="Problem file")
    fault = tags.p(id="file-fault", class_="fault", role="alert")
    load = ui.input_file("load", "Load files: a problem, and its tables", multiple=True)
    left = tags.div(tags.div(id="described"), _button("find_first", "Find the design", True))
    right = tags.div(
        ui.output_ui("preview"),
        tags.h2("The problem file"),
        tags.p("It follows the form. Whatever the form lacks can be written here.", class_="hint"),
        tags.fieldset(text, fault, id="file", data_group="file", aria_describedby="file-fault"),
        _row(load, ui.download_button("problem", "Save the problem")),
        ui.output_text("tables"),
    )
    top = _row(choices, _button("open", "Open"), ui.output_ui("way_back"))
    return [top, tags.div(left, right, class_="side-by-side")]


def _design() -> list[Tag]:
    own = tags.details(
        tags.summary("Check a design of your own"),
        ui.input_text_area("typed", _HOW_TO_TYPE, width="100%", rows=5),
        _row(_button("judge", "Check this design")),
        ui.input_file(
            "own_file", "Or upload a table or a saved result", accept=[*_TABLES, ".json"]
        ),
        ui.output_ui("own"),
    )
    return [
        _row(tags.div(id="searched"), _button("find", "Find the design", True)),
        ui.output_ui("blocked"),
        tags.div(
            tags.section(tags.h2("Approximate: shares of the runs"), ui.output_ui("approximate")),
            tags.section(tags.h2("Exact: whole runs"), ui.output_ui("exact")),
            class_="side-by-side",
        ),
        own,
    ]


def _come_back() -> list[Tag]:
    label = "Upload the filled run sheet, or all of them if there have been several"
    options = (ui.input_text(key, text) for key, text in READING.items())
    plan = _row(ui.input_text("more", "Runs to add", "6"), _button("plan", "Plan them", True))
    return [
        ui.input_file("sheets", label, multiple=True, accept=_TABLES, width="32rem"),
        tags.details(tags.summary("How to read it"), _row(*options, _button("refit", "Fit again"))),
        tags.div(
            tags.section(tags.h2("The fit"), ui.output_ui("fit")),
            tags.section(tags.h2("The next runs"), plan, ui.output_ui("next")),
            class_="side-by-side",
        ),
    ]
