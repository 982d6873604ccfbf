"""Print the figures on populations and differential equations in docs/reference/benchmarks.md."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from statistics import median
from typing import Any

import optdesign as od
import optdesign.problem  # now, so that no timed call has to import it
from benchmarks.harness import figure, machine, run_job, show, timed
from benchmarks.peers.populations import optimized, repeated
from optdesign.errors import InputError

_REACHED = 1e-4
_BEST_KNOWN = {
    "warfarin": 56.7172,
    "daily": 30.4968,
    "two_compartments": 42.4613,
    "sparse": 48.5335,
}
_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "with a swarm": {"method": "cso"},
    "swarm alone": {"method": "cso", "polish": False},
}


def _rows(seeds: int) -> Iterator[list[object]]:
    for study, best in _BEST_KNOWN.items():
        for method, options in _METHODS.items():
            try:
                runs = [optimized(study, seed, **options) for seed in range(seeds)]
            except InputError:  # a swarm alone takes no shared times
                continue
            losses, times = zip(*runs, strict=True)
            reached = f"{sum(-loss > best - _REACHED for loss in losses)} of {seeds}"
            yield [study, method, reached, f"{-max(losses):.4f}", figure(median(times))]


def large(seconds: float) -> float:
    """The bound for 30 samples after 100 doses, in a process of its own."""
    problem = od.Problem(*repeated(od.Samples(30, (0, 2400)), 100))
    return problem.solve(time_limit=seconds).certificate.efficiency_bound


def _simulation(elimination: str, **theta: float) -> str:
    states = {"gut": "-ka*gut", "body": f"ka*gut - {elimination}"}
    model = od.Model.ode(states, {"gut": 100, "body": 0}, "body/v")
    problem = od.Problem(model, {"t": (0, 48)}, {"ka": 1, "v": 10} | theta)
    return figure(timed(od.simulate, problem, problem.solve(16), sigma=0.1)[1])


def main() -> None:
    """Compare the methods, and then run the large study and the simulations."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    print(machine())
    columns = ["Study", "Method", "Seeds at the best", "Least log det", "Median s"]
    show("Population designs", columns, _rows(parser.parse_args().seeds))
    print("30 samples and 100 doses:", run_job("benchmarks.populations:large", seconds=300))
    print("1,000 replicates, linear equations:", _simulation("cl/v*body", cl=2), "s")
    print("The same, saturable:", _simulation("vm*body/(km*v + body)", vm=10, km=2), "s")


if __name__ == "__main__":
    main()
