"""Time the proofs, and try them on hidden peaks: ``python -m benchmarks.proofs``."""

from __future__ import annotations

import argparse
import sys

from joblib import Parallel, delayed

from benchmarks.harness import figure, run_job, show
from benchmarks.proofs import hidden, timed
from optdesign._util.digits import rounded_down


def _row(name: str, seconds: float) -> list[str]:
    job = run_job("benchmarks.proofs.timed:measure", name=name, seconds=seconds)
    found = job.value
    longer = [figure(found["longer"]), rounded_down(found["then"])] if "then" in found else ["", ""]
    times = [figure(found["search"]), figure(max(found["proof"], 0))]
    return [name, *times, rounded_down(found["proved"]), *longer, f"{job.peak_mb:.0f}"]


def _times(seconds: float) -> None:
    header = [
        "Problem",
        "Search s",
        "Proof s",
        "Proved",
        "`prove=True` s",
        "Proved then",
        "Peak MB",
    ]
    show("Proofs", header, (_row(name, seconds) for name in timed.PROBLEMS))
    proved, added = zip(*run_job("benchmarks.proofs.timed:catalogue").value, strict=True)
    print(f"\nCatalogue: {sum(proved)} of {len(proved)} proved, each in under {max(added):.2g} s.")


def _hidden_peaks(cases: int, jobs: int) -> bool:
    """Tell whether every default bound was true."""
    alone, verdicts = (
        Parallel(jobs)(delayed(hidden.run)(seed, prove) for seed in range(cases))
        for prove in (False, "auto")
    )
    rows = []
    for kind in hidden.KINDS:
        own = [each for each in verdicts if each.kind == kind]
        missed = sum(each.kind == kind and each.fault is not None for each in alone)
        counts = (
            len(own),
            missed,
            sum(v.fault is not None for v in own),
            sum(v.proved_bound >= 0.9999 for v in own),
        )
        rows.append([kind, *map(str, counts)])
    show(
        "Hidden peaks",
        ["Kind", "Cases", "False, search alone", "False, by default", "Proved at 0.9999"],
        rows,
    )
    for seed, verdict in enumerate(verdicts):
        if verdict.fault:
            print(f"Seed {seed}: {verdict}")
    return not any(verdict.fault for verdict in verdicts)


def main() -> int:
    """Run both parts; fail if a default bound is above the truth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=500, help="with hidden peaks; 0 for none")
    parser.add_argument("--seconds", type=float, default=20, help="for prove=True; 0 times nothing")
    parser.add_argument("--jobs", type=int, default=2, help="for the hidden peaks")
    arguments = parser.parse_args()
    if arguments.seconds:
        _times(arguments.seconds)
    return int(bool(arguments.cases) and not _hidden_peaks(arguments.cases, arguments.jobs))


if __name__ == "__main__":
    sys.exit(main())
