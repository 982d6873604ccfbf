"""Damaged formulas and files, under caps on time and memory: ``python -m benchmarks.fuzz``.

Each input is a valid one with a few random edits. It must be accepted, or refused with an
`OptDesignError`, within the caps.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import random
import resource
import signal
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import optdesign as od
from benchmarks.harness import ROOT, show
from optdesign.cli import main as command_line

SECONDS, BYTES = 10, 2 * 10**9
_PIECES = (
    *"()^*/+-~,:|&=<>'\"`.;\t\n[]{}#%0x", "**", "9^9^9", "1e999", "1e-999", "exp(", "log(", "C(",
    "I(", "ifelse(", "pmax(", "θ", "\x00", "NA", "(" * 300, "9" * 400, "x^x^x^x", "null", "-1",
)  # fmt: skip


def damage(text: str, rng: random.Random) -> str:
    """Insert, delete or repeat a few stretches."""
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(text))
        end = min(len(text), start + rng.choice([0, 0, 1, 1, 3, 20]))
        middle = rng.choice(["", rng.choice(_PIECES), text[start:end] * rng.choice([2, 50])])
        text = text[:start] + middle + text[end:]
    return text


def _readers(folder: Path) -> dict[str, Callable[[random.Random], object]]:
    formulas = ["y ~ e + m*x^h/(k^h + x^h)", "plogis(a + b*log(x + 1))", "ifelse(x > 1, a, b*x)"]
    design = od.Design({"x": [0, 1.5, 3], "lot": ["a", "b", "a"]}, [0.2, 0.3, 0.5])
    for name in ("design.csv", "design.xlsx"):
        design.write(folder / name)
    od.models.example("emax").solve().save(folder / "result.json")
    problem_file = (ROOT / "examples" / "michaelis_menten.toml").read_text()

    def damaged(name: str, text: str, rng: random.Random) -> Path:
        (folder / name).write_text(damage(text, rng), rng.choice(["utf-8"] * 3 + ["utf-16"]))
        return folder / name

    def formula(rng: random.Random) -> object:
        model = od.Model(damage(rng.choice(formulas), rng), factors=["x"])
        return od.Problem(model, {"x": (0, 2)}, dict.fromkeys(model.parameters, 1.5)).solve()

    def workbook(rng: random.Random) -> object:
        with zipfile.ZipFile(folder / "design.xlsx") as whole:
            parts = {name: whole.read(name).decode() for name in whole.namelist()}
        victim = rng.choice(sorted(parts))
        with zipfile.ZipFile(folder / "bad.xlsx", "w") as broken:
            for name, text in parts.items():
                broken.writestr(name, damage(text, rng) if name == victim else text)
        return od.Design.read(folder / "bad.xlsx")

    def problem(rng: random.Random) -> object:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            if command_line(["solve", str(damaged("bad.toml", problem_file, rng))]):
                raise od.OptDesignError
        return None

    table, saved = ((folder / name).read_text() for name in ("design.csv", "result.json"))
    line = od.Model("a + b*x + c*z", factors=["x", "z"])
    square = {"x": (0, 1), "z": (0, 1)}
    return {
        "Formulas, then solved": formula,
        "R formulas": lambda rng: od.Model.glm(damage("y ~ x * z + I(x**2) + C(lot) - 1", rng)),
        "Constraints": lambda rng: od.Problem(
            line, od.Region(square, [damage("x + z^2 <= 1", rng)])
        ),
        "CSV": lambda rng: od.Design.read(damaged("bad.csv", table, rng)),
        "xlsx": workbook,
        "Saved results": lambda rng: od.load(damaged("bad.json", saved, rng)),
        "Problem files, then solved": problem,
    }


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
    with tempfile.TemporaryDirectory() as scratch:
        header = "Input", "Accepted", "Refused", "Crashed or over a cap", "Longest, s"
        show("Damaged inputs", header, _rows(Path(scratch), parser.parse_args().cases))
