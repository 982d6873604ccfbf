"""The one study that a running app holds. Every window shows it, so a reload loses nothing."""

from __future__ import annotations

import asyncio
import os
import re
import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from shiny import reactive

import optdesign as od
from optdesign.app import form, jobs, views
from optdesign.app.draft import Draft, Typed, as_value
from optdesign.app.jobs import Answer, Source, answer
from optdesign.app.worker import Worker
from optdesign.errors import InputError
from optdesign.files.problem_files import plain_data
from optdesign.report.formats.blocks import Block, Notice, Text
from optdesign.report.text.verdict import percent
from optdesign.solve.compiled import compiled_of

_SEARCHING = "Searching for the"


class Outcome(NamedTuple):
    """The end of one job, and the problem file that it was for."""

    source: Source
    blocks: Sequence[Block] = ()
    error: str = ""
    result: od.Result | None = None
    sigma: float | None = None
    """One that the results have shown, in place of the user's."""
    n: Any = None
    """The further runs that were asked for."""


class Study:
    """Its reactive values change at once after an edit, and later as each job ends."""

    def __init__(self, source: Source) -> None:
        self.source, self.sigma = reactive.value(source), reactive.value[Any](1)
        self.earlier = reactive.value[tuple[tuple[Source, Any], ...]](())
        """The problems that were open before, each with its σ."""
        self.preview = reactive.value[Sequence[Block]](())
        self.fault = reactive.value(("", ""))
        """The id of the group of fields that is at fault, and the library's message."""
        self.outcomes = defaultdict[str, Any](lambda: reactive.value(None))
        """Under "exact", "approximate", "own", "fit", "next" and, for a search, "refused"."""
        self.busy, self.worker = reactive.value(""), Worker()
        self.sheets: list[Path] = []
        self._shelf: dict[tuple[str, str], Any] = {}
        self._latest = source
        self._places: dict[str, str] = {}
        self._uploads = tempfile.TemporaryDirectory(prefix="optdesign-")
        # Matplotlib's style and the warning filters are shared, so only one thread may use them.
        self._thread, self._turn = ThreadPoolExecutor(1), asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()

    def close(self) -> None:
        """End the work, and delete the uploads."""
        self.worker.close()
        self._thread.shutdown(wait=False, cancel_futures=True)
        self._uploads.cleanup()

    def draft(self) -> Draft | None:
        """None while the file is not TOML."""
        source = self.source()
        try:
            return Draft(source.text, source.folder, self._shelf)
        except InputError:
            return None

    def open(self, source: Source) -> None:
        """Take another problem. The last one can be had back."""
        self.earlier.set((*self.earlier(), (self.source(), self.sigma())))
        self._take(source, 1)

    def go_back(self) -> None:
        """Take the problem before this one again."""
        if earlier := self.earlier():
            self.earlier.set(earlier[:-1])
            self._take(*earlier[-1])

    def _take(self, source: Source, sigma: Any) -> None:
        self._shelf.clear()
        self.sigma.set(sigma)
        self.preview.set(())
        self.change(source, "file")

    def edit(self, group: str, name: str, typed: Typed) -> None:
        """Take what a group of fields now holds."""
        if group == "sigma":
            self.sigma.set(as_value(typed["value"]))
        elif group == "file":
            self.change(self.source()._replace(text=typed["text"]), "file")
        elif (draft := self.draft()) is not None:
            text = draft.changed(group, name, typed)
            self.change(self.source()._replace(text=text), form.id_of(group, name))

    def change(self, source: Source, place: str) -> None:
        """Have the library read it. A new fault is put down to the `place` of the change."""
        self.source.set(source)
        self._later(self._check(source, place, self.draft()))

    def keep(self, name: str, data: Path | str) -> Path:
        """Store an uploaded file, or typed text, under its own name in a new folder."""
        safe = re.sub(r'[\0-\37<>:"|?*]', "_", re.split(r"[/\\]", name)[-1]).strip(". ")[-100:]
        path = Path(tempfile.mkdtemp(dir=self._uploads.name), safe or "table")
        if isinstance(data, Path):
            shutil.copyfile(data, path)
        else:
            path.write_text(data, "utf-8", "replace")
        return path

    def is_stale(self, slot: str) -> bool:
        """Whether the problem has changed since. A fit, say, does not depend on the search."""
        idle = {"solve": None} if slot in ("own", "fit") else {}
        then, now = self.outcomes[slot]().source, self.source()
        try:
            same = plain_data(then.text) | idle == plain_data(now.text) | idle
        except InputError:
            same = then.text == now.text
        return not same or any(now.tables.get(name) != path for name, path in then.tables.items())

    def search(self) -> None:
        """Find the exact design and then the approximate one, in place of any such search."""
        if self.busy().startswith(_SEARCHING):
            self.worker.stop()
        self._later(self._search(self.source()))

    def judge(self, path: Path) -> None:
        """Find the efficiency of a user's design."""

        def shown(source: Source, found: tuple[od.Result, float]) -> Outcome:
            result, efficiency = found
            text = (
                f"Your design is {percent(efficiency, 1)} as efficient as the best approximate one."
            )
            return Outcome(source, [Text(text), *views.design(result)], result=result)

        self._job("own", "Checking your design", shown, jobs.judge, path)

    def fit(self, reading: dict[str, Any], sheets: list[Path]) -> None:
        """Fit the filled run sheets."""
        dropped = sorted({each.name for each in self.sheets} - {each.name for each in sheets})
        notes: list[Block] = [Text(f"This is the fit to {', '.join(p.name for p in sheets)}.")]
        if dropped:
            mend = "To use them too, choose all the files in one upload."
            notes.append(Notice(f"It leaves out {', '.join(dropped)}, from before. {mend}"))
        self.sheets = _require_some(sheets)
        self.outcomes["next"].set(None)

        def shown(source: Source, blocks: list[Block]) -> Outcome:
            return Outcome(source, [*notes, *blocks])

        self._job("fit", "Fitting", shown, jobs.fit, sheets, reading)

    def plan_next(self, reading: dict[str, Any], n: Any) -> None:
        """Learn from them, and find the best further runs."""

        def shown(source: Source, found: tuple[od.Result, float]) -> Outcome:
            return _searched(source, found[0])._replace(sigma=found[1], n=n)

        sheets = _require_some(self.sheets)
        self._job("next", "Planning the next runs", shown, jobs.plan_next, sheets, reading, n)

    async def aside(self, call: Callable[..., Any], *arguments: Any) -> Answer:
        """Do a short piece of work in a thread."""
        return await asyncio.wrap_future(self._thread.submit(answer, call, *arguments))

    async def _check(self, source: Source, place: str, draft: Draft | None) -> None:
        """A later change overtakes it. Nothing moves above the file while a line is half typed."""
        self._latest = source
        found = await self.aside(lambda: jobs.preview(source) if source is self._latest else None)
        if (error := self.plain(found.error)) and place != "file" and draft is not None:
            place = form.place_of(error, draft) or self._places.setdefault(error, place)
            found = await self.aside(jobs.equations, source)
        if source is self._latest:
            shown = {} if error and place == "file" else {self.preview: self._blocks(found)}
            await _publish({self.fault: (place, error), **shown})

    async def _search(self, source: Source) -> None:
        """A search that fails leaves the last designs in their places."""
        async with self._turn:
            stops, shown = self.worker.stops, self.outcomes
            await _publish({self.busy: f"{_SEARCHING} design", shown["refused"]: None})
            first = await self._run(source, _searched, jobs.search, True)
            if first.result is None:
                await _publish({shown["refused"]: first})
            elif first.result.design.counts is None:
                await _publish({shown["exact"]: None, shown["approximate"]: first})
            else:
                stand_in = _no_shares(first)
                await _publish({shown["exact"]: first, shown["approximate"]: stand_in})
                if stand_in is None and self.worker.stops == stops:
                    await _publish({self.busy: f"{_SEARCHING} approximate design"})
                    second = await self._run(source, _searched, jobs.search, False)
                    await _publish({shown["approximate"]: second})
            await _publish({self.busy: ""})

    def _job(self, slot: str, doing: str, shown: Any, job: Any, *arguments: Any) -> None:
        async def in_turn(source: Source) -> None:
            async with self._turn:
                await _publish({self.busy: doing})
                outcome = await self._run(source, shown, job, *arguments)
                await _publish({self.outcomes[slot]: outcome, self.busy: ""})

        self._later(in_turn(self.source()))

    async def _run(self, source: Source, shown: Any, job: Any, *arguments: Any) -> Outcome:
        """The worker does the job. It is drawn here, where a late stop cannot spoil it."""
        found = await self.worker.run(job, source, *arguments)
        if found.error:
            return Outcome(source, self._blocks(found), self.plain(found.error))
        drawn = await self.aside(shown, source, found.value)
        outcome = drawn.value or Outcome(source, error=drawn.error)
        return outcome._replace(blocks=self._blocks(found._replace(value=outcome.blocks)))

    def _blocks(self, found: Answer) -> list[Block]:
        return [*(Notice(self.plain(text)) for text in found.warnings), *(found.value or ())]

    def plain(self, message: str) -> str:
        """Call an upload by its own name, and not by the place where it is stored."""
        folder, mark = re.escape(self._uploads.name), re.escape(os.sep)
        return re.sub(rf"{folder}{mark}\w+{mark}", "", message)

    def _later(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)


def _require_some(sheets: list[Path]) -> list[Path]:
    if not sheets:
        raise InputError("Upload the filled run sheet first.")
    return sheets


def _searched(source: Source, result: od.Result) -> Outcome:
    return Outcome(source, views.design(result), result=result)


def _no_shares(exact: Outcome) -> Outcome | None:
    """What stands in for the approximate design of a problem that has none."""
    assert exact.result is not None
    compiled = compiled_of(exact.result.problem)
    if compiled.layout is None and not compiled.earlier_information:
        return None
    text = "There is none. Blocks, given units, series and earlier information need whole runs."
    return Outcome(exact.source, [Text(text)])


async def _publish(values: dict[Any, Any]) -> None:
    """Change reactive values from outside a session."""
    async with reactive.lock():
        for target, value in values.items():
            target.set(value)
        await reactive.flush()
