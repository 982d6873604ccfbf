"""The problems from which a user can start: blank ones, the examples and the catalogue."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit

import optdesign as od
import optdesign.examples
from optdesign.app.draft import Draft
from optdesign.app.jobs import Source
from optdesign.files.problem_files import read_problem_document

FIRST = "example michaelis_menten"
_EXAMPLES = Path(optdesign.examples.__path__[0])
_RUNS = 24  # to begin with; enough for every model on offer, and shared evenly by 2, 3 or 4 points
_TABLES = ("candidates", "existing", "units", "draws", "scenarios", "file", "region")
_BLANK = {
    "formula": '[model]\nmean = "y ~ a * exp(-k * x)"\nfactors = ["x"]\n\n'
    "[region]\nx = { interval = [0, 10] }\n\n[theta]\na = 1\nk = 0.5\n",
    "table": '[model]\nformula = "x1 + x2"\ncoded = true\n\n'
    "[region]\nx1 = { interval = [-1, 1] }\nx2 = { interval = [-1, 1] }\n",
}


def choices() -> dict[str, dict[str, str]]:
    """The key and the label of each, in groups."""
    examples = sorted(_EXAMPLES.glob("*.toml"))
    found = {
        "Your own": {
            "blank formula": "A formula with parameters",
            "blank table": "A table of factors (linear model)",
        },
        "Examples": {f"example {f.stem}": f"Example: {f.stem.replace('_', ' ')}" for f in examples},
    }
    for field, names in od.models.catalogue().groupby("field", sort=False)["name"]:
        found[f"Catalogue: {field}"] = {f"model {n}": n.replace("_", " ") for n in names}
    return found


def start(key: str) -> Source:
    """The problem of one of the `choices`, with a number of runs unless something else sets it."""
    kind, _, name = key.partition(" ")
    if kind == "example":
        source = from_disk({f.stem: f for f in _EXAMPLES.glob("*.toml")}[name])
    else:
        source = Source(_BLANK[name] if kind == "blank" else _of_the_catalogue(name), {})
    draft = Draft(source.text, source.folder, {})
    if "n" in draft.table("solve") or "structure" in draft.data:
        return source
    return source._replace(text=draft.changed("solve", "", {"n": str(_RUNS), "method": ""}))


def from_disk(path: str | Path) -> Source:
    """A file that the user has named. The tables that it names now count as uploaded."""
    text, names = read_problem_document(path), []
    with suppress(ValueError, RecursionError):  # the page will show the mistake
        names = list(_named_tables(tomllib.loads(text)))
    return Source(text, {name: Path(path).resolve().parent / name for name in names})


def _named_tables(data: Any) -> Iterator[str]:
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        if isinstance(value, dict | list):
            yield from _named_tables(value)
        elif key in _TABLES and isinstance(value, str):
            yield value


def _of_the_catalogue(name: str) -> str:
    problem = od.models.example(name)
    region, theta = problem.region, problem.theta or {}
    lines = ["[model]", f'name = "{name}"', "", "[region]"]
    lines += [f"{n} = {{ interval = [{a:g}, {b:g}] }}" for n, (a, b) in region.factors.items()]
    if region.constraints:
        lines.append(tomlkit.dumps({"constraints": list(region.constraints)}).strip())
    lines += ["", "[theta]"] * bool(theta) + [f"{n} = {value:g}" for n, value in theta.items()]
    return "\n".join([*lines, ""])
