"""Run seeded random problems: ``python -m benchmarks.robustness [--cases 1000]``."""

from __future__ import annotations

import argparse
import signal
import sys
import time
import traceback

from joblib import Parallel, delayed

from benchmarks.robustness.check import run
from benchmarks.robustness.generate import draw
from benchmarks.robustness.outcome import SOUND, Outcome, tables
from benchmarks.robustness.studies.check import run as run_study
from benchmarks.robustness.studies.generate import draw as draw_study

KINDS = (
    "rescaled", "pair", "triple", "sequences", "choice sets", "piecewise", "triple",
    "rescaled", "pair", "crossed", "batches", "population", "second stage",
)  # fmt: skip
"""Seeds take these in turn."""


class _OverTheCap(BaseException):
    """Not an `Exception`, which the library might catch."""


def guarded(seed: int, seconds: int) -> Outcome:
    """Run one case under a cap on processor time."""

    def give_up(*_: object) -> None:
        raise _OverTheCap

    kind, began = KINDS[seed % len(KINDS)], time.process_time()
    case = draw(seed) if kind == "rescaled" else draw_study(seed, kind)
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        outcome = (run if kind == "rescaled" else run_study)(case)
    except _OverTheCap:
        frames = [
            line.split()[-1] for line in traceback.format_exc().splitlines() if ", in " in line
        ]
        outcome = Outcome(str(case), "over the cap", seconds, " ".join(frames))
    except Exception:
        outcome = Outcome(str(case), "crashed", 0, traceback.format_exc(limit=-3))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    outcome.kind, outcome.total = kind, time.process_time() - began
    return outcome


def main() -> None:
    """Print every case that was not sound or was slow, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="run these cases alone")
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kind", choices=sorted({*KINDS}), help="skip the seeds of other kinds")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cap", type=int, default=60, help="seconds for a case and its checks")
    parser.add_argument("--slow", type=float, default=15, help="list solves that take longer")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.cases)
    seeds = [seed for seed in seeds if options.kind in (None, KINDS[seed % len(KINDS)])]
    outcomes = []
    workers = Parallel(options.jobs, return_as="generator_unordered", batch_size=1)
    for outcome in workers(delayed(guarded)(seed, options.cap) for seed in seeds):
        outcomes.append(outcome)
        if len(outcomes) % 50 == 0:
            print(f"{len(outcomes)} done", file=sys.stderr, flush=True)
        if outcome.status not in SOUND or outcome.seconds > options.slow or options.seeds:
            print(outcome, flush=True)
    print(*tables(outcomes, options.slow), sep="\n")


if __name__ == "__main__":
    main()
