"""Print the figures on studies in stages of docs/reference/benchmarks.md."""

from __future__ import annotations

import argparse
from statistics import median

import optdesign as od
from benchmarks.harness import figure, machine, show, timed

_DOSES = {"dose": [0, 10, 25, 50, 75, 100, 150]}
_THETA = {"e0": 0, "emax": 0.4, "ed50": 50, "h": 3}
_CALLS = 30


def main() -> None:
    """The second stage by itself runs on earlier versions too, for a comparison."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="0 leaves out the simulations")
    trials, model = parser.parse_args().trials, od.models.sigmoid_emax()
    first = od.Design(_DOSES, counts=[4] * 7)

    def second_stage() -> od.Result:
        return od.Problem(model, _DOSES, _THETA, existing=first).solve(n=6)

    rows = [["the next 6 runs", figure(median(timed(second_stage)[1] for _ in range(_CALLS)))]]
    for jobs in (1, 2) if trials else ():
        options = {"stages": [28, 6, 6], "sigma": 0.1, "replicates": trials, "n_jobs": jobs}
        seconds = timed(od.simulate, od.Problem(model, _DOSES, _THETA), first, **options)[1]
        rows.append([f"{trials:,} trials of three stages, n_jobs={jobs}", figure(seconds)])
    print(machine())
    show("A sigmoid Emax curve on 7 doses, after 4 runs at each", ["Work", "Seconds"], rows)


if __name__ == "__main__":
    main()
