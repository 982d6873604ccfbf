"""Damaged formulas and files, under caps on time and memory: ``python -m benchmarks.fuzz``.

Each input is a valid one with a few random edits. It must be accepted, or refused with an
`OptDesignError`, within the caps.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import random
import re
import resource
import shutil
import signal
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import optdesign as od
from benchmarks.harness import ROOT, show
from optdesign.cli import main as command_line
from optdesign.errors import ProofFailure
from optdesign.files.problem_files import read_problem_file
from optdesign.files.results import checksum

Reader = Callable[[random.Random], object]

EXAMPLES = ROOT / "examples"
SECONDS, BYTES = 10, 2 * 10**9
_PIECES = (
    *"()^*/+-~,:|&=<>'\"`.;\t\n[]{}#%0x", "**", "9^9^9", "1e999", "1e-999", "exp(", "log(", "C(",
    "I(", "ifelse(", "pmax(", "θ", "\x00", "NA", "(" * 300, "9" * 400, "x^x^x^x", "null", "-1",
    "%in%", "%%", "%/%", " and ", " or ", "not ", "!", " in ", "c(", "quad(", "poly(", "TRUE", "mu",
)  # fmt: skip
_MEANS = (
    "y ~ e + m*x^h/(k^h + x^h)",
    "plogis(a + b*log(x + 1))",
    "ifelse(x > 1, a, b*x)",
    "a + b*(x %% 1) + d*(x %/% 1)",
    "a*x + b*(x > 1 and not x %in% c(1.5, 2) or x < 0.2)",
)
_SPREADS = ("sigma * mu^power", "sqrt(s^2 + (p*mu)^2)", "0.1 + x / 10")
_TERMS = (
    "y ~ x * z + I(x**2) + C(lot) - 1",
    "quad(x, z) + C(lot, Sum)",
    "poly(x, 3, raw=TRUE) + z %in% lot",
    "poly(x, z, degree=2, raw=TRUE) + offset(log(x))",
)
_CONDITIONS = (
    "x + z^2 <= 1",
    "x %in% c(0, 1) | z <= 0.5",
    "not (x > 0.5 and z > 0.5) or x in [1, 2]",
    "x %% 2 < 0.5 & z %/% 1 <= 1",
)
_CLINIC_HOURS = ("t <= 8 or t >= 48", "t %% 24 <= 8", "t_2 - t_1 >= 2 and t_3 %in% c(24, 72)")
_DOSE = {"amount": "f * 100", "time": "0.25 + lag", "every": "2 * 6", "duration": "1 / 2"}
#: The examples whose results are saved: structures, allocations, several models and a population.
_SAVED = (
    "michaelis_menten", "split_plot", "correlated", "units", "budget", "cap", "candidate_models",
    "population",
)  # fmt: skip
_VALUES = (None, True, 0, -1, 0.5, 10**9, 1e308, "", "x", "nan", [], [[]], [0], ["x"], {}, {"x": 1})
_TOML_VALUE = re.compile(r'"[^"\n]*"|(?<== )\[[^][]*\]|\{[^{}]*\}|(?<![\w.])-?\d[\d.]*|true|false')
_TOML_VALUES = (
    "true", "0", "-1", "0.5", "1000000000", "1e308", "1e-308", "nan", "inf", "2020-01-01", '""',
    '"x"', "[]", "[[]]", "[0]", '["x"]', "[{}]", "{}", "{ x = 1 }",
)  # fmt: skip


def damage(text: str, rng: random.Random) -> str:
    """Insert, delete or repeat a few stretches."""
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(text))
        end = min(len(text), start + rng.choice([0, 0, 1, 1, 3, 20]))
        middle = rng.choice(["", rng.choice(_PIECES), text[start:end] * rng.choice([2, 50])])
        text = text[:start] + middle + text[end:]
    return text


def _one_of(texts: Sequence[str], rng: random.Random) -> str:
    return damage(rng.choice(texts), rng)


def _written(file: Path, text: str, rng: random.Random) -> Path:
    file.write_text(text, rng.choice(["utf-8"] * 3 + ["utf-16"]))
    return file


def _formula_readers() -> dict[str, Reader]:
    def solved(model: od.Model) -> object:
        return od.Problem(model, {"x": (0, 2)}, dict.fromkeys(model.parameters, 1.5)).solve()

    def spread(rng: random.Random) -> object:
        return solved(od.Model("a * exp(-k*x)", factors=["x"], sd=_one_of(_SPREADS, rng)))

    def terms(rng: random.Random) -> object:
        model = od.Model.glm(_one_of(_TERMS, rng), coded=rng.random() < 0.5)
        extents = {name: ["a", "b"] if name == "lot" else (1, 2) for name in model.factors}
        return od.Problem(model, extents)

    line = od.Model("a + b*x + c*z", factors=["x", "z"])
    square, grid = {"x": (0, 1), "z": (0, 1)}, {"x": [0, 1, 2], "z": [0, 1, 2]}

    def constraint(rng: random.Random) -> object:
        return od.Problem(line, od.Region(rng.choice([square, grid]), [_one_of(_CONDITIONS, rng)]))

    def allocation(rng: random.Random) -> object:
        rule = rng.choice([
            lambda: od.Share(_one_of(_CONDITIONS, rng), at_most=0.6),
            lambda: od.Cap(damage("0.2 + ifelse(x %in% c(0, 2), 0.1, z / 10)", rng)),
            lambda: od.Budget(damage("10 + 5*x + z %/% 2", rng), 200),
        ])()  # fmt: skip
        return od.Problem(line, grid, allocation=rule).solve()

    def dose(rng: random.Random) -> object:
        given: dict[str, Any] = dict(_DOSE)
        victim = rng.choice(sorted(given))
        given[victim] = damage(given[victim], rng)
        doses = [od.Dose("c", **given, count=3)]
        model = od.Model.ode({"c": "-k * c"}, initial={"c": 0}, observe="c", doses=doses)
        theta = dict.fromkeys(model.parameters, 0.5)
        return od.Problem(model, {"t": [1, 3, 5, 8, 14, 30]}, theta).solve()

    subjects = read_problem_file(EXAMPLES / "population.toml").problem

    def clinic(rng: random.Random) -> object:
        region = od.Region(subjects.region.factors, [_one_of(_CLINIC_HOURS, rng)])
        return od.Problem(subjects.model, region, subjects.theta)

    return {
        "Formulas, then solved": lambda rng: solved(od.Model(_one_of(_MEANS, rng), factors=["x"])),
        "Standard deviations, then solved": spread,
        "R formulas": terms,
        "Constraints": constraint,
        "Shares, caps and budgets, then solved": allocation,
        "Doses, then solved": dose,
        "Constraints on sampling times": clinic,
    }


def _table_readers(folder: Path) -> dict[str, Reader]:
    def csv(designs: list[od.Design]) -> Reader:
        texts = []
        for design in designs:
            design.write(folder / "design.csv")
            texts.append((folder / "design.csv").read_text())
        return lambda rng: od.Design.read(_written(folder / "bad.csv", _one_of(texts, rng), rng))

    plain = od.Design({"x": [0, 1.5, 3], "lot": ["a", "b", "a"]}, [0.2, 0.3, 0.5])
    plain.write(folder / "design.xlsx")
    schedules = [
        od.Design({"t": [(0.5, 2, 8), (1, 24)], "dose": [50, 100]}, counts=[12, 20]),
        od.Design({"t": [{"conc": (1, 4), "effect": (8,)}, {"conc": (2,)}]}, [0.4, 0.6]),
    ]

    def workbook(rng: random.Random) -> object:
        with zipfile.ZipFile(folder / "design.xlsx") as whole:
            parts = {name: whole.read(name).decode() for name in whole.namelist()}
        victim = rng.choice(sorted(parts))
        with zipfile.ZipFile(folder / "bad.xlsx", "w") as broken:
            for name, text in parts.items():
                broken.writestr(name, damage(text, rng) if name == victim else text)
        return od.Design.read(folder / "bad.xlsx")

    return {"CSV": csv([plain]), "CSV of schedules": csv(schedules), "xlsx": workbook}


def _places(data: Any) -> Iterator[tuple[Any, Any]]:
    """Each container and key in JSON data; of a long list, only the first few."""
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(min(len(data), 3)):
            yield data, key
            yield from _places(data[key])


def _saved_readers(folder: Path) -> dict[str, Reader]:
    saved, file = [], folder / "result.json"
    for name in _SAVED:
        example = read_problem_file(EXAMPLES / f"{name}.toml")
        example.problem.solve(**example.options).save(file)
        saved.append(file.read_text())

    def one_value(rng: random.Random) -> object:
        """The checksum stops nearly all damage to the text, so here it is made to match."""
        content = json.loads(rng.choice(saved))
        del content["checksum"]
        holder, key = rng.choice(list(_places(rng.choice([content, content["problem"]]))))
        if rng.random() < 0.2:
            del holder[key]
        elif isinstance(holder[key], str) and rng.random() < 0.5:
            holder[key] = damage(holder[key], rng)
        else:
            holder[key] = rng.choice(_VALUES)
        file.write_text(json.dumps(content | {"checksum": checksum(content)}))
        return od.load(file)

    return {
        "Saved results": lambda rng: od.load(_written(file, _one_of(saved, rng), rng)),
        "Saved results with a matching checksum": one_value,
    }


def _problem_readers(folder: Path) -> dict[str, Reader]:
    for table in EXAMPLES.glob("*.csv"):
        shutil.copy(table, folder)
    texts = {path.stem: path.read_text() for path in sorted(EXAMPLES.glob("*.toml"))}
    file = folder / "bad.toml"

    def solved(rng: random.Random) -> object:
        _written(file, damage(texts["michaelis_menten"], rng), rng)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if command_line(["solve", str(file)]):
                raise od.OptDesignError
        return None

    def one_value(rng: random.Random) -> object:
        """Most damage to the text is not TOML, so here one value gives way to another."""
        text = rng.choice([*texts.values()])
        start, end = rng.choice([found.span() for found in _TOML_VALUE.finditer(text)])
        other = rng.choice([*_TOML_VALUES, json.dumps(damage(text[start:end].strip('"'), rng))])
        return read_problem_file(_written(file, text[:start] + other + text[end:], rng))

    return {
        "Problem files, then solved": solved,
        "Every example": lambda rng: read_problem_file(
            _written(file, _one_of([*texts.values()], rng), rng)
        ),
        "Every example, with one value changed": one_value,
    }


def _readers(folder: Path) -> dict[str, Reader]:
    files = _table_readers(folder) | _saved_readers(folder) | _problem_readers(folder)
    return _formula_readers() | files


class _OverTime(BaseException):
    pass


def _rows(folder: Path, cases: int) -> Iterator[list[object]]:
    def give_up(*_: object) -> None:
        raise _OverTime

    signal.signal(signal.SIGPROF, give_up)
    for name, read in _readers(folder).items():
        accepted, refused, longest = 0, 0, 0.0
        for seed in range(cases):
            began = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, SECONDS)
            try:
                read(random.Random(seed))
                accepted += 1
            except od.OptDesignError:
                refused += 1
            except (Exception, _OverTime) as error:
                print(f"{name}, seed {seed}: {error!r:.200}")
            signal.setitimer(signal.ITIMER_PROF, 0)
            longest = max(longest, time.process_time() - began)
        yield [name, accepted, refused, cases - accepted - refused, f"{longest:.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000, help="for each reader")
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ProofFailure)
    with tempfile.TemporaryDirectory() as scratch:
        header = "Input", "Accepted", "Refused", "Crashed or over a cap", "Longest, s"
        show("Damaged inputs", header, _rows(Path(scratch), parser.parse_args().cases))
