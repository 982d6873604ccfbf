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
import traceback
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
    "previous(", "cbind(", "_1", "_0", "_99",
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
_LEFT_SIDES = (
    ("log(y)", "gaussian"),
    ("I(sqrt(y + 1) / n)", "gaussian"),
    ("cbind(dead, n - dead)", "binomial"),
    ("`dead`", "poisson"),
)
_CARRY_OVER = (
    "C(period) + arm + previous(arm) + dose",
    "period + dose + log(previous(dose)) + arm",
    "arm * previous(arm) + C(previous(dose)) + dose",
)
_UTILITIES = ("arm + dose", "arm * dose + I(dose^2)", "chosen ~ C(arm, Sum) + log(dose)")
_PLACES = ("arm_1 == 'A'", "dose_1 != dose_2 | arm_2 == 'B'", "abs(dose_2 - dose_1) <= 1")
#: Problem files with the keys that no example has.
_FILES = {
    "crossover": """
        model = { formula = "y ~ C(period) + arm + previous(arm)", family = "poisson" }
        region = { arm = ["A", "B"] }
        allocation = [{ share = "arm_1 == 'A'", at_least = 0.25 }]
        solve = { n = 12 }
        [theta]
        Intercept = 1
        "C(period)[T.2]" = 0
        "C(period)[T.3]" = 0
        "arm[T.B]" = 0.3
        "previous(arm)[T.B]" = 0
        [structure]
        sequences = "period"
        periods = [1, 2, 3]
        varying = ["arm"]
        variance_ratio = 0.2
        period_ratio = 0.1
        dropout = 0.1
    """,
    "questionnaires": """
        model = { formula = "brand + price", family = "choice" }
        region = { brand = ["a", "b"], price = [1, 2, 3], constraints = ["price_1 <= price_2"] }
        structure = { choice_sets = 3, versions = 2, opt_out = false }
        solve = { n = 8 }
    """,
    "crossed": """
        model = { formula = "y ~ x + lot" }
        region = { x = [0, 1, 2], lot = ["a", "b"] }
        [structure]
        cells = [[1, 1, 2], [1, 1, 1], [1, 1, 1], [1, 1, 0]]
        crossed = [
            { blocks = [4, 3, 3, 2], name = "row", variance_ratio = 1, hard_to_change = ["x"] },
            { blocks = [4, 4, 4], name = "column" },
        ]
    """,
    "batches": """
        model = { mean = ["A ~ feed * exp(-k*t)", "B ~ s * feed * t"], factors = ["t", "feed"] }
        region = { t = { samples = 2, levels = [1, 2, 4], spacing = 1 }, feed = [1, 2, 3] }
        theta = { k = 0.3, s = 0.8 }
        solve = { n = 4 }
    """,
    "dropout": """
        model = { mean = "f * 100 / v * exp(-k*t)", factors = ["t"] }
        region = { t = { samples = 3, levels = [1, 2, 4, 8] } }
        theta = { f = 0.7, v = 10, k = 0.2 }
        solve = { n = 10 }
        [population]
        random = { f = ["logit", 0.2], k = 0.1 }
        error = { additive_sd = 0.2, proportional_sd = 0.1 }
        known = ["v"]
        dropout = 0.05
    """,
    "second_stage": """
        existing = "dilution_series.csv"
        model = { mean = "rate ~ vmax * s / (km + s)", factors = ["s"] }
        region = { s = [10, 50, 100, 200] }
        theta = { vmax = 75, km = 125 }
        allocation = [{ share = "s < 60", at_least = 0.5, of = "all" }, { cost = "1", total = 9 }]
        solve = { n = "auto" }
    """,
}
#: The problems whose results are saved: structures, allocations, several models and populations.
_SAVED = (
    "michaelis_menten", "split_plot", "correlated", "units", "budget", "cap", "candidate_models",
    "population", "stepped_wedge", "choices", *_FILES,
)  # fmt: skip
#: Those whose run sheets are filled in.
_SHEETS = (
    "blocks", "split_plot", "stepped_wedge", "choices", "crossover", "questionnaires", "crossed",
    "batches",
)  # fmt: skip
_CELLS = ("", "0", "-1", "0.5", "99", "1e308", "1e-308", "inf", "NA", "x", "yes", "<1", "TRUE")
_VALUES = (None, True, 0, -1, 0.5, 10**9, 1e308, "", "x", "nan", [], [[]], [0], ["x"], {}, {"x": 1})
_TOML_VALUE = re.compile(r'"[^"\n]*"|(?<== )\[[^][]*\]|\{[^{}]*\}|(?<![\w.])-?\d[\d.]*|true|false')
_NUMBERS = ("0", "1", "2", "7", "13", "101", "5000", "-3", "1e-12", "0.999999", "1e12", "1e300")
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


def _unit_readers() -> dict[str, Reader]:
    """Left sides, and the formulas of sequences and choice sets."""
    data = {"x": [0, 1, 2, 3], "y": [1.2, 2.1, 2.8, 4.5], "dead": [1, 3, 6, 8], "n": [10] * 4}
    levels = {"arm": ["A", "B"], "dose": [1, 2, 3]}
    subjects = od.Sequences("period", [1, 2, 3], varying=list(levels))

    def left_side(rng: random.Random) -> object:
        left, family = rng.choice(_LEFT_SIDES)
        if rng.random() < 0.3:
            return od.fit(od.Model.glm("x", family), data, response=damage(left, rng)).summary()
        return od.fit(od.Model.glm(f"{damage(left, rng)} ~ x", family), data).summary()

    def carry_over(rng: random.Random) -> object:
        model = od.Model.glm(_one_of(_CARRY_OVER, rng))
        return od.Problem(model, levels, structure=subjects).solve()

    def utility(rng: random.Random) -> object:
        model = od.Model.glm(_one_of(_UTILITIES, rng), "choice")
        return od.Problem(
            model, levels, structure=od.ChoiceSets(2, opt_out=rng.random() < 0.5)
        ).solve()

    studies = [
        (od.Model.glm("arm + dose + period + previous(dose)"), subjects),
        (od.Model.glm("arm + dose", "choice"), od.ChoiceSets(2)),
    ]

    def places(rng: random.Random) -> object:
        (model, structure), text = rng.choice(studies), _one_of(_PLACES, rng)
        if rng.random() < 0.5:
            text = rng.choice([text, damage("dose >= previous(dose) | arm == 'A'", rng)])
            return od.Problem(model, od.Region(levels, [text]), structure=structure).solve()
        rule = od.Share(text, at_most=0.4) if rng.random() < 0.5 else od.Budget(f"1 + ({text})", 20)
        return od.Problem(model, levels, structure=structure, allocation=rule).solve()

    return {
        "Left sides, then fitted": left_side,
        "Carry-over, then solved": carry_over,
        "Utilities, then solved": utility,
        "Rules that name places, then solved": places,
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


def _saved_readers(folder: Path, results: dict[str, od.Result]) -> dict[str, Reader]:
    saved, file = [], folder / "result.json"
    for name in _SAVED:
        results[name].save(file)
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


def _damaged_sheet(sheet: pd.DataFrame, file: Path, rng: random.Random) -> Path:
    """Half have damaged text. The others lose rows or a column, or have some cells changed."""
    if rng.random() < 0.5:
        return _written(file, damage(sheet.to_csv(index=False), rng), rng)
    sheet, column = sheet.astype(object), rng.choice(list(sheet))
    rows = rng.sample(range(len(sheet)), rng.choice([1, 1, len(sheet) // 2, len(sheet)]))
    if (roll := rng.random()) < 0.3:
        sheet = sheet.drop(index=rows) if roll < 0.2 else sheet.drop(columns=column)
    else:
        sheet.loc[rows, column] = rng.choice(_CELLS)
    return _written(file, sheet.to_csv(index=False), rng)


def _filled(result: od.Result) -> pd.DataFrame:
    """The run sheet, with made-up results in the column y."""
    sheet = result.design.runs()
    sheet = sheet.dropna(axis=1, how="all").reset_index(drop=True)
    sheet["y"] = np.random.default_rng(0).integers(1, 9, len(sheet))
    return sheet


def _sheet_readers(folder: Path, results: dict[str, od.Result]) -> dict[str, Reader]:
    sheets = [(results[name].problem, _filled(results[name])) for name in _SHEETS]
    test = od.ContrastTest(results["candidate_models"].problem)
    doses = np.repeat([0, 10, 25, 50, 100, 150], 3)
    noise = np.random.default_rng(0).normal(0, 0.1, len(doses))
    trial = pd.DataFrame({"dose": doses, "age": 30 + np.arange(18) % 7})
    trial["y"] = doses / (25 + doses) + noise

    def reader(use: Callable[[od.Problem, Path], object]) -> Reader:
        def read(rng: random.Random) -> object:
            problem, sheet = rng.choice(sheets)
            return use(problem, _damaged_sheet(sheet, folder / "bad.csv", rng))

        return read

    def analysed(rng: random.Random) -> object:
        file = _damaged_sheet(trial, folder / "bad.csv", rng)
        return test.analyse(file, response="y", effect=0.2, covariates=["age"]).models

    return {
        "Results, then fitted": reader(lambda p, file: p.fit(file, response="y").summary()),
        "Results, for the next stage": reader(lambda p, file: p.after(file, response="y")),
        "Run sheets, then evaluated": reader(lambda p, file: p.evaluate(od.Design.read(file))),
        "Results of a contrast test": analysed,
    }


def _one_value_changed(text: str, rng: random.Random) -> str:
    """Most damage to a problem file is not TOML, so here one value gives way to another."""
    spans = [found.span() for found in _TOML_VALUE.finditer(text)]
    numbers = [(start, end) for start, end in spans if text[end - 1].isdigit()]
    if numbers and rng.random() < 0.5:
        (start, end), other = rng.choice(numbers), rng.choice(_NUMBERS)
    else:
        start, end = rng.choice(spans)
        other = rng.choice([*_TOML_VALUES, json.dumps(damage(text[start:end].strip('"'), rng))])
    return text[:start] + other + text[end:]


def _command(*words: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if command_line([*map(str, words)]):
            raise od.OptDesignError


def _problem_readers(folder: Path, texts: dict[str, str]) -> dict[str, Reader]:
    file, plan = folder / "bad.toml", folder / "plan.csv"
    od.Design({"dose": [0, 25, 50, 150]}, counts=[20] * 4).write(plan)

    def changed(names: Sequence[str], rng: random.Random) -> Path:
        return _written(file, _one_value_changed(texts[rng.choice(names)], rng), rng)

    def solved(rng: random.Random) -> object:
        """A changed value may rightly ask for a long search, so this one has a time limit."""
        found = read_problem_file(changed(["stepped_wedge", "choices", *_FILES], rng))
        return found.problem.solve(**found.options | {"time_limit": 3}).summary()

    return {
        "Problem files, then solved": lambda rng: _command(
            "solve", _written(file, damage(texts["michaelis_menten"], rng), rng)
        ),
        "Every example": lambda rng: read_problem_file(
            _written(file, _one_of([*texts.values()], rng), rng)
        ),
        "Every example, with one value changed": lambda rng: read_problem_file(
            changed([*texts], rng)
        ),
        "Studies with one value changed, then solved": solved,
        "Curves of a contrast test, with one value changed": lambda rng: _command(
            "power", changed(["candidate_models"], rng), plan, "--contrast-test"
        ),
    }


def _readers(folder: Path) -> dict[str, Reader]:
    for table in EXAMPLES.glob("*.csv"):
        shutil.copy(table, folder)
    texts = {path.stem: path.read_text() for path in sorted(EXAMPLES.glob("*.toml"))} | _FILES
    results = {}
    for name in {*_SAVED, *_SHEETS}:
        (folder / "good.toml").write_text(texts[name])
        example = read_problem_file(folder / "good.toml")
        results[name] = example.problem.solve(**example.options)
    return (
        _formula_readers()
        | _unit_readers()
        | _table_readers(folder)
        | _sheet_readers(folder, results)
        | _saved_readers(folder, results)
        | _problem_readers(folder, texts)
    )


class _OverTime(BaseException):
    pass


def _cap_memory() -> None:
    """The cap leaves out the gigabyte of addresses that Arrow and Polars reserve and never use."""
    od.fit(od.Model.glm("y ~ x", "poisson"), {"x": [0, 1, 2], "y": [1, 3, 4]})  # loads them both
    reserved, used = map(int, Path("/proc/self/statm").read_text().split()[:2])
    most = BYTES + (reserved - used) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (most, most))


def _rows(folder: Path, seeds: range, only: str) -> Iterator[list[object]]:
    def give_up(*_: object) -> None:
        raise _OverTime

    signal.signal(signal.SIGPROF, give_up)
    readers = _readers(folder)
    _cap_memory()
    for name, read in readers.items():
        if not re.search(only, name):
            continue
        accepted, refused, seconds = 0, 0, []
        for seed in seeds:
            began = time.process_time()
            signal.setitimer(signal.ITIMER_PROF, SECONDS)
            try:
                read(random.Random(seed))
                accepted += 1
            except od.OptDesignError:
                refused += 1
            except (Exception, _OverTime) as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [frame for frame in frames if "optdesign" in Path(frame.filename).parts]
                where = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
                print(f"{name}, seed {seed}: {error!r:.200} {where}", flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            seconds.append(time.process_time() - began)
        failed = len(seeds) - accepted - refused
        yield [name, accepted, refused, failed, f"{np.mean(seconds):.3f}", f"{max(seconds):.1f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2000, help="for each reader")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", default="", help="a pattern for the names of the inputs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", ProofFailure)
    with tempfile.TemporaryDirectory() as scratch:
        header = "Input", "Accepted", "Refused", "Crashed or over a cap", "Mean, s", "Longest, s"
        seeds = range(options.first, options.first + options.cases)
        show("Damaged inputs", header, _rows(Path(scratch), seeds, options.only))
