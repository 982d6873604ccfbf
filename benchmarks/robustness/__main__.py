"""Run seeded random problems: ``python -m benchmarks.robustness [--cases 1000]``."""

from __future__ import annotations

import argparse
import signal
import sys
import traceback
from collections import Counter

import numpy as np
from joblib import Parallel, delayed

from benchmarks.robustness.check import Outcome, run
from benchmarks.robustness.generate import draw
from benchmarks.robustness.studies.check import run as run_study
from benchmarks.robustness.studies.generate import draw as draw_study

_EVERY = 4  # of so many seeds, one is a problem in rescaled units, and the others are studies


def guarded(seed: int, seconds: int) -> Outcome:
    """Run one case under a cap on processor time."""

    def give_up(*_: object) -> None:
        raise TimeoutError

    drawn, checked = (draw_study, run_study) if seed % _EVERY else (draw, run)
    case = drawn(seed)
    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return checked(case)
    except TimeoutError:
        frames = traceback.format_exc().splitlines()
        return Outcome(
            str(case),
            "over the cap",
            seconds,
            " ".join(f.split()[-1] for f in frames if ", in " in f),
        )
    except Exception:
        return Outcome(str(case), "crashed", 0, traceback.format_exc(limit=-3))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def main() -> None:
    """Print every case that was not certified or was slow, and then the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="run these cases alone")
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cap", type=int, default=300, help="seconds for a case and its check")
    parser.add_argument("--slow", type=float, default=30, help="list cases that take longer")
    options = parser.parse_args()
    seeds = options.seeds or range(options.first, options.first + options.cases)
    outcomes = []
    workers = Parallel(options.jobs, return_as="generator_unordered", batch_size=1)
    for outcome in workers(delayed(guarded)(seed, options.cap) for seed in seeds):
        outcomes.append(outcome)
        if len(outcomes) % 50 == 0:
            print(f"{len(outcomes)} done", file=sys.stderr, flush=True)
        if (
            outcome.status not in ("certified", "unidentified")
            or outcome.seconds > options.slow
            or options.seeds
        ):
            print(
                f"{outcome.status:9} {outcome.seconds:6.1f} s  {outcome.case}: {outcome.detail}",
                flush=True,
            )
    print(
        ", ".join(
            f"{count} {status}"
            for status, count in Counter(o.status for o in outcomes).most_common()
        )
    )
    median, high, most = np.percentile([o.seconds for o in outcomes], [50, 90, 100])
    print(f"Seconds to solve: median {median:.2f}, 90th percentile {high:.1f}, longest {most:.0f}")
    posed = [o.seconds <= options.slow for o in outcomes if o.status != "unidentified"]
    print(f"{sum(posed)} of the {len(posed)} well-posed ones took {options.slow:g} s or less")


if __name__ == "__main__":
    main()
