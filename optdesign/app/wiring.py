"""What each control of one window does, and what each of its outputs shows."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Any

from htmltools import HTML, TagChild, TagList, tags
from shiny import Inputs, Session, reactive, render, ui
from shiny.types import SilentException

from optdesign.app import form, jobs, starts, views
from optdesign.app.draft import as_value
from optdesign.app.study import Outcome, Study
from optdesign.errors import InputError, OptDesignError
from optdesign.files.problem_files import read_problem_document
from optdesign.report.formats.blocks import Block, Heading, tabulate
from optdesign.report.formats.page import as_html, as_page

_TICK = 0.5  # seconds between lines of progress
_SHOWN_RUNS = 60
_STALE = "The problem has changed since this was made. It is for the earlier one."
_WAITING = {
    "exact": "Give the number of runs, and press Find the design.",
    "fit": "It will appear here once a sheet is uploaded.",
}


class Window:
    """One session of Shiny."""

    def __init__(self, study: Study, inputs: Inputs, session: Session) -> None:
        self.study, self.inputs, self.session = study, inputs, session
        self._describe()
        self._design()
        self._take_away()
        self._come_back()

    def _on(self, key: str, action: Callable[[], Any]) -> None:
        """Act when a control is used. A refusal is shown, and the page goes on."""

        @reactive.effect(priority=1)
        @reactive.event(self.inputs[key])
        def _() -> None:
            try:
                action()
            except OptDesignError as error:
                ui.notification_show(self.study.plain(str(error)), type="error", duration=None)

    def _show(self, key: str, content: Callable[[], TagChild]) -> None:
        render.ui(_named(key, lambda: content()))

    def _uploaded(self, key: str) -> list[Path]:
        return [self.study.keep(f["name"], Path(f["datapath"])) for f in self.inputs[key]()]

    def _offer(self, key: str, name: Any, make: Callable[[], Callable[[], bytes]]) -> None:
        """A download. `make` reads the study, and returns the work that writes the file."""

        async def download() -> AsyncIterator[bytes]:
            if (found := await self.study.aside(make())).error:
                ui.notification_show(found.error, type="error", duration=None, session=self.session)
                raise SilentException
            yield found.value

        render.download_button(_named(key, download), filename=name)

    def _describe(self) -> None:
        study, inputs = self.study, self.inputs
        self._on("edit", lambda: study.edit(*itemgetter("group", "name", "typed")(inputs.edit())))
        self._on("open", lambda: study.open(starts.start(inputs.start())))
        self._on("back", study.go_back)
        self._on("load", self._load)
        self._offer("problem", "problem.toml", lambda: study.source().text.encode)
        self._show("preview", lambda: _html(study.preview()))
        back = ui.input_action_button("back", "Back to the problem before")
        self._show("way_back", lambda: back if study.earlier() else None)

        @render.text
        def tables() -> str:
            return f"Tables at hand: {', '.join(names)}" if (names := study.source().tables) else ""

        @reactive.effect
        async def _fields() -> None:
            draft, edits = study.draft(), inputs.edit()["number"] if inputs.edit.is_set() else 0
            mend = tags.p("The form comes back once the problem file is mended.")
            message = {
                "described": str(TagList(*form.described(draft)) if draft else mend),
                "searched": str(TagList(*form.searched(draft, study.sigma()))) if draft else "",
                "file": study.source().text,
                "edits": edits,
            }
            await self.session.send_custom_message("fields", message)

        @reactive.effect
        async def _fault() -> None:
            place, text = study.fault()
            await self.session.send_custom_message("fault", {"place": place, "text": text})

    def _load(self) -> None:
        files, source = self._uploaded("load"), self.study.source()
        if outputs := [f.name for f in files if f.suffix.lower() in (".json", ".html", ".py")]:
            raise InputError(
                f"{outputs[0]} is no problem file and no table. Load the file that Save the "
                "problem gives. A saved result can be checked as a design of your own in step 2."
            )
        tables = {f.name: f for f in files if f.suffix.lower() != ".toml"}
        source = source._replace(tables={**source.tables, **tables})
        if problems := [f for f in files if f.name not in tables]:
            self.study.open(source._replace(text=read_problem_document(problems[0])))
        else:
            self.study.change(source, "file")

    def _design(self) -> None:
        study, inputs = self.study, self.inputs
        self._on("find", study.search)
        self._on("find_first", study.search)
        self._on("find_first", lambda: ui.update_navset("step", "2"))
        self._on("stop", study.worker.stop)
        self._on("judge", lambda: study.judge(study.keep("your design", inputs.typed())))
        self._on("own_file", lambda: study.judge(self._uploaded("own_file")[0]))
        self._show("blocked", self._refusal)
        for slot in ("approximate", "exact", "own"):
            self._show(slot, partial(self._outcome, slot))
        stop = ui.input_action_button("stop", "Stop, and keep the best so far", class_="btn-light")
        bar = tags.div(ui.output_text("progress"), stop, class_="activity", role="status")
        self._show("activity", lambda: bar if study.busy() else None)

        @render.text
        def progress() -> str:
            if study.busy():
                reactive.invalidate_later(_TICK)
            return ": ".join(filter(None, [study.busy(), study.worker.progress]))

    def _refusal(self) -> TagChild:
        """Why the problem as it stands has no design."""
        refused = self.study.outcomes["refused"]()
        last = refused.error if refused and not self.study.is_stale("refused") else ""
        return _fault(self.study.fault()[1] or last)

    def _outcome(self, slot: str, *more: TagChild) -> TagChild:
        found: Outcome | None = self.study.outcomes[slot]()
        if found is None:
            return None if self.study.busy() else tags.p(_WAITING.get(slot), class_="hint")
        blocks, error = list(found.blocks), found.error
        if found.result is not None:
            exact = self.study.outcomes["exact"]() if slot == "approximate" else None
            sigma, n = found.sigma or self.study.sigma(), exact and exact.result and exact.result.n
            try:
                blocks += views.precision(found.result, sigma, n)
            except OptDesignError as fault:
                error = str(fault)
        body = _fault(error), _html(blocks), *(() if found.error else more)
        return self._marked(slot, *body)

    def _marked(self, slot: str, *body: TagChild) -> TagChild:
        asked = self.study.outcomes[slot]().n
        if self.study.is_stale(slot) or (
            asked is not None and asked != as_value(self.inputs.more())
        ):
            return tags.div(
                tags.p(_STALE, class_="notice outdated"), tags.div(*body, class_="stale")
            )
        return TagList(*body)

    def _best(self) -> str | None:
        """The slot of the design to take away."""
        found = ((slot, self.study.outcomes[slot]()) for slot in ("exact", "approximate"))
        return next((slot for slot, outcome in found if outcome and outcome.result), None)

    def _take_away(self) -> None:
        def outcome(slot: str | None = None) -> Any:
            return self.study.outcomes[slot or self._best() or ""]()

        def result(slot: str | None = None) -> Any:
            return outcome(slot).result

        @reactive.calc
        def script() -> tuple[str, bytes]:
            return jobs.script(result())

        def offer(key: str, name: str, write: Any, slot: str | None = None) -> None:
            def make() -> Callable[[], bytes]:
                found, sigma = result(slot), self.study.sigma()
                return lambda: jobs.written(name, lambda path: write(found, path, sigma))

            self._offer(key, name, make)

        def sheet(found: Any, path: Path, _sigma: float) -> None:
            found.design.write_runs(path, found._options.get("seed", 0))

        for ending in ("xlsx", "csv"):
            offer(ending, f"runs.{ending}", sheet)
            offer(f"next_{ending}", f"next-runs.{ending}", sheet, "next")
        offer("report", "report.html", lambda r, path, s: r.report(path, views.scale_of(r, s)))
        offer("saved", "result.json", lambda found, path, _: found.save(path))
        self._offer("script", lambda: script()[0], lambda: partial(bytes, script()[1]))
        self._offer("its_problem", "problem.toml", lambda: outcome().source.text.encode)
        self._show("take_away", lambda: self._files(result() if self._best() else None))

    def _files(self, result: Any) -> TagChild:
        if result is None:
            return tags.p("Find a design in step 2 first.", class_="hint")
        files = {
            "its_problem": (
                "Problem file",
                "Keep it, and load it when you come back with results.",
            ),
            "report": ("Report", "One page for colleagues, which works offline."),
            "saved": ("Saved result", "The design with its problem and its bound."),
            "script": ("Python script", "It finds the same design without this page."),
        }
        runs: list[Block] = []
        if result.design.counts is not None:
            files = {
                "xlsx": ("Run sheet for Excel", "Make the runs in this order, and fill it in."),
                "csv": ("Run sheet as CSV", "The same, for any other program."),
            } | files
            sheet = result.design._to_fill_in(result._options.get("seed", 0))
            runs = [Heading("The run sheet"), *tabulate(sheet, _SHOWN_RUNS, "The file", digits=10)]
        rows = (tags.li(ui.download_button(k, label), text) for k, (label, text) in files.items())
        return self._marked(self._best() or "", tags.ul(*rows, class_="files"), _html(runs))

    def _come_back(self) -> None:
        study, inputs = self.study, self.inputs

        def reading() -> dict[str, Any]:
            given = {key: text for key in jobs.READING if (text := inputs[key]().strip())}
            return given | ({"trials": as_value(given["trials"])} if "trials" in given else {})

        def report() -> Callable[[], bytes]:
            return as_page(study.outcomes["fit"]().blocks).encode

        self._on("sheets", lambda: study.fit(reading(), self._uploaded("sheets")))
        self._on("refit", lambda: study.fit(reading(), study.sheets))
        self._on("plan", lambda: study.plan_next(reading(), as_value(inputs.more())))
        self._offer("fit_report", "fit.html", report)
        self._show("fit", lambda: self._outcome("fit", ui.download_button("fit_report", "Report")))
        sheets = {"next_xlsx": "Next run sheet for Excel", "next_csv": "Next run sheet as CSV"}
        buttons = tags.div(
            *(ui.download_button(*each) for each in sheets.items()), class_="in-a-row"
        )
        self._show("next", lambda: self._outcome("next", buttons))


def _named(key: str, function: Any) -> Any:
    """Shiny takes the id of an output from the name of its function."""
    function.__name__ = key
    return function


def _fault(text: str) -> TagChild:
    return tags.p(text, class_="fault", role="alert") if text else None


def _html(blocks: Iterable[Block]) -> TagChild:
    """A report's headings go below those of the page."""
    lowered = [replace(b, level=3) if isinstance(b, Heading) else b for b in blocks]
    return tags.div(HTML(as_html(lowered)), class_="document")
