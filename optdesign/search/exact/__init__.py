"""Exact designs: a whole number of runs at each point."""

from optdesign.search.exact.rules import TooFewRuns, TooManyRuns
from optdesign.search.exact.solve import solve_exact

__all__ = ["TooFewRuns", "TooManyRuns", "solve_exact"]
