"""What the page asks of the library. The arguments and the answers can pass between processes."""

from __future__ import annotations

import io
import re
import tempfile
import traceback
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import optdesign as od
from optdesign._util.advice import advising
from optdesign.app import views
from optdesign.errors import InputError
from optdesign.files.problem_files import (
    Parts,
    ProblemFile,
    plain_data,
    read_design_for,
    read_problem_text,
)
from optdesign.files.problem_parts import Folder
from optdesign.report.documents.equations import model_equations
from optdesign.report.formats.blocks import Block, Heading
from optdesign.result.script import script_of_result
from optdesign.symbolic.model import has_scale

READING = {
    "response": "Column of the response",
    "trials": "Trials of a yes-or-no response (a column or a number)",
    "sheet": "Sheet of the workbook",
    "decimal": "Decimal mark",
    "encoding": "Code page",
}
"""The options for a filled run sheet, with the labels of their fields."""
_OF_EXACT_DESIGNS = ("n", "max_replicates", "spacing")


@dataclass(frozen=True)
class Uploads(Folder):
    """Takes the place of a problem file's folder, so that no other file can be read."""

    tables: Mapping[str, Path] = field(default_factory=dict)

    def locate(self, name: str) -> Path:
        last = re.split(r"[/\\]", name)[-1]
        if (found := self.tables.get(name) or self.tables.get(last)) is None:
            raise InputError(f"The table {name!r} has not been uploaded. Add it with Load files.")
        return found


class Source(NamedTuple):
    """A problem file, and the tables that it may read."""

    text: str
    tables: Mapping[str, Path]

    @property
    def folder(self) -> Uploads:
        """Where it finds them."""
        return Uploads(Path(), [], self.tables)

    def read(self) -> ProblemFile:
        """The problem, and the options of its search."""
        return read_problem_text(self.text, self.folder)


class Answer(NamedTuple):
    """What a call has returned, or else its error; and its warnings."""

    value: Any = None
    error: str = ""
    warnings: tuple[str, ...] = ()


def answer(call: Callable[..., Any], *arguments: Any) -> Answer:
    """Make a call, and catch its error and its warnings for the page to show."""
    value, error = None, ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            value = call(*arguments)
        except od.OptDesignError as fault:
            error = str(fault)
        except KeyboardInterrupt:
            error = "The work was stopped before it had a result."
        except Exception as fault:
            traceback.print_exc()
            error = f"optdesign has met an error of its own: {fault!r}. The terminal has more."
    said = (
        str(each.message) for each in caught if not issubclass(each.category, DeprecationWarning)
    )
    return Answer(value, error, tuple(dict.fromkeys(said)))


def preview(source: Source) -> list[Block]:
    """Read the problem, and show its model."""
    return views.model(source.read().problem)


def equations(source: Source) -> list[Block]:
    """What can be shown of a problem that has a mistake outside its model."""
    return list(model_equations(Parts(plain_data(source.text), source.folder).individual))


def search(source: Source, exact: bool) -> od.Result:
    """The design that the file asks for, or the approximate one of the same problem."""
    file = source.read()
    options = {k: v for k, v in file.options.items() if exact or k not in _OF_EXACT_DESIGNS}
    return _solved(file.problem, options)


def _solved(problem: od.Problem, options: dict[str, Any]) -> od.Result:
    return problem.solve(**dict[str, Any](options, progress=True))


@advising(lambda *_: None)  # the page has no fields for how to read a design
def judge(source: Source, path: Path) -> tuple[od.Result, float]:
    """A user's design with its bound, and its efficiency."""
    problem = source.read().problem
    if path.suffix.lower() == ".json":
        design = od.load(path).design
    else:
        design = read_design_for(path, problem.model, problem.region, {}, problem.structure)
    comparison = problem.compare({"yours": design})
    return comparison.results["yours"], float(comparison.table["efficiency"].iloc[0])


def _as_field(option: str, value: Any) -> str | None:
    return f"“{value}” in the field “{READING[option]}”" if option in READING else None


@advising(_as_field)
def fit(source: Source, sheets: list[Path], reading: dict[str, Any]) -> list[Block]:
    """The report on the fit of each model."""
    found = source.read().problem.fit(sheets, **reading)
    if not isinstance(found, dict):
        return found._document()
    return [b for name, each in found.items() for b in (Heading(name, 1), *each._document())]


@advising(_as_field)
def plan_next(
    source: Source, sheets: list[Path], reading: dict[str, Any], n: Any
) -> tuple[od.Result, float]:
    """The best further runs, and the standard deviation that the results show."""
    file = source.read()
    problem, found = file.problem, file.problem.fit(sheets, **reading)
    sigma = found.sigma if not isinstance(found, dict) and has_scale(problem.model) else 1.0
    options = file.options | {"n": None if n == "" else n}
    return _solved(problem.after(sheets, **reading), options), float(f"{sigma:.4g}") or 1.0


def written(name: str, write: Callable[[Path], Any]) -> bytes:
    """The bytes of a file that the library writes."""
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, name))
        return path.read_bytes()


def script(result: od.Result) -> tuple[str, bytes]:
    """The name and the bytes of the Python that repeats a search, with any large tables."""
    found = script_of_result(result.problem, result._facts(), result._options, "design")
    sheet = 'result.design.write_runs("runs.xlsx")\n' * (result.design.counts is not None)
    code = f"{found.code}\n{sheet}".encode()
    if not found.attachments:
        return "design.py", code
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in [("design.py", code), *((a.filename, a.data) for a in found.attachments)]:
            archive.writestr(name, data)
    return "design.zip", stream.getvalue()
