"""Exact designs: a whole number of runs at each point."""
