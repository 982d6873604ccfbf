"""Exact designs: a whole number of runs at each point."""

from optdesign.search.exact.solve import (
    against_its_size,
    one_run_each,
    prepare_for_runs,
    solve_exact,
)
from optdesign.search.exchange.rules import TooFewRuns, TooManyRuns

__all__ = [
    "TooFewRuns",
    "TooManyRuns",
    "against_its_size",
    "one_run_each",
    "prepare_for_runs",
    "solve_exact",
]
