"""Print the figures on studies in stages of docs/reference/benchmarks.md."""

from __future__ import annotations

import argparse

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import figure, machine, show, timed

_DOSES = {"dose": [0, 10, 25, 50, 75, 100, 150]}
_THETA = {"e0": 0, "emax": 0.4, "ed50": 50, "h": 3}


def main() -> None:
    """Simulate the trials with one worker and with two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials, model = parser.parse_args().trials, od.models.sigmoid_emax()
    first = od.Design(_DOSES, counts=[4] * 7)
    rows = []
    for jobs in (1, 2):
        options = {"stages": [28, 6, 6], "sigma": 0.1, "replicates": trials, "n_jobs": jobs}
        seconds = timed(od.simulate, od.Problem(model, _DOSES, _THETA), first, **options)[1]
        rows.append([f"{trials:,} trials of three stages, n_jobs={jobs}", figure(seconds)])
    print(machine())
    show("A sigmoid Emax curve on 7 doses, after 4 runs at each", ["Work", "Seconds"], rows)


if __name__ == "__main__":
    main()
