"""Solvers for parameter values that are uncertain: a set of them, or a prior."""
