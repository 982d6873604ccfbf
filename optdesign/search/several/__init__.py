"""Solvers for what is no criterion of one information matrix: several models, and rivals."""
